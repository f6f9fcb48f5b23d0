//! What a peer knows of others, and how it comes to doubt and forget it.

use std::sync::Arc;

use super::Core;
use crate::peer::Envelope;
use crate::peer::lineage::Origin;
use crate::peer::message::Message;
use crate::peer::timeouts::{IN_TOUCH_ROUNDS, SILENT_PROBE_BEATS};
use crate::routing::{Card, PeerId, Reference};
use crate::rules::Merging;

/// Older hearsay is not taken, so that references to the dead die out.
const HEARSAY_ROUNDS: u64 = 128;

impl Core {
    /// Takes in what every message says of its sender. Returns whether that is of our overlay.
    pub(in crate::peer) fn hear(&mut self, envelope: &Envelope) -> bool {
        let &Envelope { from, clock, origin, wall, date, is_deaf, .. } = envelope;
        self.clock.observe(clock);
        self.timekeeper.hear(&self.clock, from, wall, date);
        self.known.detector.last_heard = Some(self.clock.now());
        if is_deaf {
            self.known.detector.note_deaf(from, self.clock.now());
            self.suspect(from);
        } else if self.known.detector.clear(from) {
            // Perhaps the only link across a partition that has just healed.
            let oldest: Vec<PeerId> = self.known.contacts.all().iter().take(1).copied().collect();
            self.known.contacts.swap(&oldest, [from]);
        }
        self.known.contacts.top_up(from);

        let absorbs = self.rules.settings().merging == Merging::Absorb || self.is_agreed();
        if origin > self.origin {
            return !absorbs || origin == Origin::NONE;
        } else if origin < self.origin {
            // Agreed ranges that have been written to cannot be merged with any others.
            if self.is_agreed() && self.has_joined() && self.is_written() {
                return false;
            }
            self.origin = origin;
            self.outbox.save();
            if absorbs {
                self.abdicate();
            }
        }
        true
    }

    /// Leaves our overlay, in which nothing was ever written, for the one founded at `origin`.
    pub(in crate::peer) fn enlist(&mut self, origin: Origin) {
        self.origin = origin;
        self.abdicate();
        self.outbox.save();
    }

    /// Takes a peer's own word of itself.
    pub(in crate::peer) fn meet(&mut self, card: &Arc<Card>) {
        self.file(card, true);
    }

    /// Meets a peer that may take us for its neighbour, and tells it who has our place.
    pub(in crate::peer) fn greet(&mut self, card: &Arc<Card>) {
        self.meet(card);
        let successors = self.known.forwarding.beside(card);
        if !successors.is_empty() {
            self.send(card.id, Message::References(successors));
        }
    }

    /// Takes another's word of a peer. If it is a new mate, it is asked to confirm.
    pub(in crate::peer) fn hear_of(&mut self, card: &Arc<Card>) {
        let known = self.known.mates.get(card.id).map(|mate| mate.card.version);
        if known >= Some(card.version) {
            return;
        } else if known.is_some() || !self.known.detector.is_missing(card.id) {
            self.file(card, false);
        }
        if known.is_none() && self.known.mates.get(card.id).is_some() {
            self.suspect(card.id);
        }
    }

    /// The source of our copy has the word of this mate, so we count it.
    pub(in crate::peer) fn vouch_for(&mut self, mate: PeerId) {
        self.known.mates.vouch_for(mate);
        self.note_change_of(mate);
    }

    pub(in crate::peer) fn learn(&mut self, references: Vec<Reference>) {
        let oldest = self.clock.shared().saturating_sub(self.clock.rounds(HEARSAY_ROUNDS));
        for reference in references {
            if reference.peer != self.id
                && reference.seen >= oldest
                && !self.known.detector.is_missing(reference.peer)
            {
                self.known.table.offer(reference);
            }
        }
    }

    pub(in crate::peer) fn suspect(&mut self, peer: PeerId) {
        if peer != self.id && self.known.detector.suspect(peer, self.clock.now()) {
            self.send(peer, Message::Hello(self.card().clone()));
        }
    }

    /// Mates that rest would be slow to find out for themselves.
    pub(in crate::peer) fn suspect_with_mates(&mut self, peer: PeerId) {
        self.suspect(peer);
        if self.known.mates.get(peer).is_some() {
            self.warn_mates_of(peer);
        }
    }

    pub(in crate::peer) fn suspect_mate(&mut self, peer: PeerId) {
        if self.known.mates.get(peer).is_some() {
            self.suspect(peer);
        }
    }

    /// Whether `peer` has ignored a whole round of probes.
    pub(in crate::peer) fn is_silent(&self, peer: PeerId) -> bool {
        self.known.detector.is_silent(peer, &self.clock)
    }

    /// Whether anyone has spoken lately. A peer that hears nobody must not conclude that the
    /// others are dead and their ranges its own.
    pub(in crate::peer) fn is_in_touch(&self) -> bool {
        self.known
            .detector
            .last_heard
            .is_some_and(|heard| self.clock.since(heard) < self.clock.rounds(IN_TOUCH_ROUNDS))
    }

    pub(in crate::peer) fn probe_suspects(&mut self) {
        for (peer, since) in self.known.detector.suspects().to_vec() {
            let waited = self.clock.since(since);
            if waited > self.patience() {
                self.give_up_on(peer);
            } else if !self.is_silent(peer)
                || (waited / self.clock.beats(1)).is_multiple_of(SILENT_PROBE_BEATS)
            {
                self.send(peer, Message::Hello(self.card().clone()));
            }
            // The others may follow it in ranges that are idle, and would be slow to find out.
            let has_just_fallen_silent = self.is_silent(peer) && waited <= self.time_to_fall_silent();
            if has_just_fallen_silent && self.is_agreed() && self.known.mates.get(peer).is_some() {
                self.warn_mates_of(peer);
            }
        }
    }

    pub(in crate::peer) fn forget(&mut self, peer: PeerId) {
        self.known.forget(peer);
        self.note_news();
        self.timekeeper.forget(&self.clock, peer);
        self.drop_mate(peer);
    }

    /// Files `card` among the mates, the references, or both.
    pub(super) fn file(&mut self, card: &Arc<Card>, first_hand: bool) {
        let earlier = self.known.mates.get(card.id).map(|mate| mate.card.clone());
        if card.id == self.id || earlier.as_ref().is_some_and(|earlier| earlier.version > card.version) {
            return;
        }
        if !self.card().shares_keys_with(card) {
            self.drop_mate(card.id);
        } else if self.known.mates.put(card, first_hand) {
            self.note_change_of(card.id);
            self.raise_peak();
        }
        // With many ranges a mate changes often, and little each time.
        let earlier = earlier.filter(|earlier| self.rules.is_by_range() && earlier.version < card.version);
        if first_hand {
            self.known.table.update(card, self.clock.shared(), earlier.as_deref());
        } else if !card.ranges.is_empty() {
            self.known.table.offer_card(card, card.version, earlier.as_deref());
        }
    }

    fn note_change_of(&mut self, peer: PeerId) {
        let listed = self.known.mates.get(peer).filter(|mate| mate.is_vouched_for).map(|mate| &mate.card);
        self.portrait.revise(self.held.card(), peer, listed);
        self.note_news();
        self.outbox.save();
    }

    /// Stops waiting for `peer`, so that the rules replace its copies.
    pub(in crate::peer) fn give_up_on(&mut self, peer: PeerId) {
        let was_mate = self.known.mates.get(peer).is_some_and(|mate| mate.confirmed);
        self.forget(peer);
        self.known.detector.give_up(peer, self.clock.now());
        if was_mate {
            tracing::info!(peer = self.id.0, replica = peer.0, "a replica stopped answering");
            self.warn_mates_of(peer);
        }
    }

    fn warn_mates_of(&mut self, peer: PeerId) {
        let others = self.known.mates.cards().map(|mate| mate.id).filter(|&mate| mate != peer);
        self.tell_each(others.collect(), &Message::Suspect(peer));
    }

    pub(in crate::peer) fn drop_mate(&mut self, peer: PeerId) {
        let Some(card) = self.known.mates.remove(peer) else { return };
        self.note_change_of(peer);
        if card.leaving {
            self.lower_peak();
        }
    }
}
