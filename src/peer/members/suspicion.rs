//! Probing the peers that leave messages unanswered, and giving them up. The `detector` keeps the lists.

use super::{Members, Message};
use crate::peer::io::timeouts::{IN_TOUCH_ROUNDS, SILENT_PROBE_BEATS};
use crate::peer::io::{Io, Micros, Timer};
use crate::routing::PeerId;

impl Members {
    /// A message has come from `peer`, which may say that it `is_deaf` to ours.
    pub(crate) fn hear(&mut self, io: &mut Io, peer: PeerId, is_deaf: bool) {
        self.detector.last_heard = Some(io.now());
        if is_deaf {
            self.detector.note_deaf(peer, io.now());
            self.suspect(io, peer);
        } else if self.detector.clear(peer) {
            // Perhaps the only link across a partition that has just healed.
            let oldest = self.contacts.all().first().copied();
            self.contacts.swap(oldest.as_slice(), [peer]);
        }
        self.contacts.top_up(peer);
    }

    pub(crate) fn suspect(&mut self, io: &mut Io, peer: PeerId) {
        if peer != self.id && self.detector.suspect(peer, io.now()) {
            self.call(peer);
            io.arm(Timer::Probes);
        }
    }

    /// Tells our other mates if `peer` is one, since those that rest would be slow to find out for themselves.
    pub(crate) fn warn_mates_of(&mut self, peer: PeerId) {
        if self.mates.get(peer).is_some() {
            let others = self.mates.cards().map(|mate| mate.id).filter(|&mate| mate != peer);
            self.outbox.send_to_all(others.collect(), &Message::Suspect(peer));
        }
    }

    /// Returns the suspects that are now to be given up.
    pub(crate) fn probe(&mut self, io: &mut Io) -> Vec<PeerId> {
        let mut hopeless = Vec::new();
        for (peer, since) in self.detector.suspects().to_vec() {
            let (waited, is_silent) = (io.since(since), self.is_silent(io, peer));
            if waited > io.patience() {
                hopeless.push(peer);
                continue;
            }
            io.arm(Timer::Probes);
            if !is_silent || (waited / io.beats(1)).is_multiple_of(SILENT_PROBE_BEATS) {
                self.call(peer);
            }
            // The others may follow it in ranges that are idle.
            if is_silent && waited <= io.time_to_fall_silent() && io.rules().is_agreed() {
                self.warn_mates_of(peer);
            }
        }
        hopeless
    }

    /// Stops waiting for `peer`, so that the rules replace its copies.
    pub(crate) fn give_up_on(&mut self, io: &mut Io, peer: PeerId) {
        if self.mates.confirmed().any(|mate| mate.id == peer) {
            tracing::info!(peer = self.id.0, replica = peer.0, "a replica stopped answering");
            self.warn_mates_of(peer);
        }
        self.forget(io, peer);
        self.detector.give_up(peer, io.now());
    }

    /// The answer of `peer` to a request has come when another had given it already.
    pub(crate) fn note_late(&mut self, io: &Io, peer: PeerId) {
        self.detector.note_late(peer, io.now());
    }

    pub(crate) fn was_late(&self, io: &Io, peer: PeerId) -> bool {
        self.detector.was_late(peer, io.clock())
    }

    /// Whether `peer` has left a message unanswered, and has not been given up.
    pub(crate) fn is_suspect(&self, peer: PeerId) -> bool {
        self.detector.suspected_since(peer).is_some()
    }

    pub(crate) fn has_suspected(&self, io: &Io, peer: PeerId, span: Micros) -> bool {
        self.detector.suspected_since(peer).is_some_and(|since| io.since(since) >= span)
    }

    /// Whether `peer` has ignored a whole round of probes.
    pub(crate) fn is_silent(&self, io: &Io, peer: PeerId) -> bool {
        self.detector.is_silent(peer, io.clock())
    }

    /// Whether `peer` has been given up.
    pub(crate) fn is_missing(&self, peer: PeerId) -> bool {
        self.detector.is_missing(peer)
    }

    pub(crate) fn is_absent(&self, io: &Io, peer: PeerId) -> bool {
        self.is_silent(io, peer) || self.is_missing(peer)
    }

    pub(crate) fn trusts(&self, peer: PeerId) -> bool {
        !self.is_suspect(peer) && !self.is_missing(peer)
    }

    /// Whether to tell `peer` that we do not hear it.
    pub(crate) fn is_deaf_to(&self, io: &Io, peer: PeerId) -> bool {
        self.detector.is_unheard(peer, io.clock())
    }

    pub(crate) fn suspects(&self) -> impl ExactSizeIterator<Item = PeerId> {
        self.detector.suspects().iter().map(|&(peer, _)| peer)
    }

    /// The last few that were given up.
    pub(crate) fn missing(&self) -> impl Iterator<Item = PeerId> {
        self.detector.missing()
    }

    pub(crate) fn last_given_up(&self) -> Option<Micros> {
        self.detector.last_given_up
    }

    /// A peer that hears nobody must not conclude that the others are dead and their ranges its own.
    pub(crate) fn is_in_touch(&self, io: &Io) -> bool {
        self.has_heard_within(io, IN_TOUCH_ROUNDS)
    }

    pub(crate) fn has_heard_within(&self, io: &Io, rounds: u64) -> bool {
        self.detector.last_heard.is_some_and(|heard| io.since(heard) < io.rounds(rounds))
    }

    /// Whether we have only ever run alone.
    pub(crate) fn knows_nobody(&self) -> bool {
        self.seeds.is_empty() && self.detector.last_heard.is_none()
    }
}
