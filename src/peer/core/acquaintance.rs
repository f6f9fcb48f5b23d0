//! What a peer knows of others, and how it comes to doubt and forget it.

use std::sync::Arc;

use super::Core;
use crate::key::Range;
use crate::peer::Envelope;
use crate::peer::lineage::{Lineage, Origin, Standing, is_far_behind};
use crate::peer::message::Message;
use crate::routing::{Card, PeerId, Reference};
use crate::rules::Merging;

/// Older hearsay is not taken, so that references to the dead die out.
const HEARSAY_ROUNDS: u64 = 128;

impl Core {
    /// Takes in what every message says of its sender.
    pub(in crate::peer) fn hear(&mut self, envelope: &Envelope) -> Standing {
        let &Envelope { from, clock, origin, horizon, .. } = envelope;
        self.clock.observe(clock);
        self.detector.last_heard = Some(self.clock.now());
        if self.detector.clear(from) {
            // Perhaps the only link across a partition that has just healed.
            let oldest: Vec<PeerId> = self.contacts.all().iter().take(1).copied().collect();
            self.contacts.swap(&oldest, [from]);
        }
        self.contacts.top_up(from);

        let absorbs = self.rules.settings().merging == Merging::Absorb;
        let ours = self.lineage.origin;
        if std::mem::take(&mut self.is_hermit) && ![Origin::NONE, ours].contains(&origin) {
            self.lineage.origin = Origin::NONE;
        }
        if origin > self.lineage.origin {
            return if absorbs && origin != Origin::NONE { Standing::Foreign } else { Standing::Current };
        }
        if origin < self.lineage.origin {
            self.emigrate(ours);
            (self.lineage, self.unsaved) = (Lineage { origin, horizon }, true);
            if absorbs {
                self.abdicate();
            }
        } else if is_far_behind(horizon, self.lineage.horizon, self.grace()) {
            return Standing::Stale;
        }
        self.lineage.horizon = self.lineage.horizon.max(horizon);
        Standing::Current
    }

    /// Takes a peer's own word of itself.
    pub(in crate::peer) fn meet(&mut self, card: &Arc<Card>) {
        self.file(card, true);
    }

    /// Meets a peer that may take us for its neighbour, and tells it who has our place.
    pub(in crate::peer) fn greet(&mut self, card: &Arc<Card>) {
        self.meet(card);
        let successors = self.forwarding.beside(card);
        if !successors.is_empty() {
            self.send(card.id, Message::References(successors));
        }
    }

    /// Takes another's word of a peer. If it is a new mate, it is asked to confirm.
    pub(in crate::peer) fn hear_of(&mut self, card: &Arc<Card>) {
        let known = self.mates.get(card.id).map(|mate| mate.card.version);
        if known >= Some(card.version) {
            return;
        } else if known.is_some() || !self.detector.is_missing(card.id) {
            self.file(card, false);
        }
        if known.is_none() && self.mates.get(card.id).is_some() {
            self.suspect(card.id);
        }
    }

    pub(in crate::peer) fn learn(&mut self, references: Vec<Reference>) {
        let oldest = self.clock.shared().saturating_sub(self.clock.rounds(HEARSAY_ROUNDS));
        for reference in references {
            if reference.peer != self.id
                && reference.seen >= oldest
                && !self.detector.is_missing(reference.peer)
            {
                self.table.offer(reference);
            }
        }
    }

    pub(in crate::peer) fn suspect(&mut self, peer: PeerId) {
        if peer != self.id && self.detector.suspect(peer, self.clock.now()) {
            self.send(peer, Message::Hello(self.card.clone()));
        }
    }

    pub(in crate::peer) fn suspect_mate(&mut self, peer: PeerId) {
        if self.mates.get(peer).is_some() {
            self.suspect(peer);
        }
    }

    /// Whether `peer` has ignored a whole round of probes.
    pub(in crate::peer) fn is_silent(&self, peer: PeerId) -> bool {
        self.detector
            .suspected_since(peer)
            .is_some_and(|since| self.clock.since(since) > self.clock.rounds(1))
    }

    /// Whether anyone has spoken lately. A peer that hears nobody must not conclude that the
    /// others are dead and their ranges its own.
    pub(in crate::peer) fn is_in_touch(&self) -> bool {
        self.detector.last_heard.is_some_and(|heard| self.clock.since(heard) < self.clock.rounds(2))
    }

    pub(in crate::peer) fn probe_suspects(&mut self) {
        for (peer, since) in self.detector.suspects().to_vec() {
            let waited = self.clock.since(since);
            if waited > self.patience() {
                self.give_up_on(peer);
            } else if !self.is_silent(peer) || (waited / self.clock.beats(1)).is_multiple_of(4) {
                self.send(peer, Message::Hello(self.card.clone()));
            }
        }
    }

    pub(in crate::peer) fn forget(&mut self, peer: PeerId) {
        self.table.forget(peer);
        self.contacts.forget(peer);
        self.forwarding.forget(peer);
        self.detector.clear(peer);
        self.drop_mate(peer);
    }

    /// Files `card` among the mates, the references, or both.
    pub(super) fn file(&mut self, card: &Arc<Card>, first_hand: bool) {
        if card.id == self.id || self.mates.get(card.id).is_some_and(|mate| mate.card.version > card.version)
        {
            return;
        }
        let shared = |range: &Range| self.serving.overlaps(range) || self.filling.overlaps(range);
        if !card.held().any(shared) {
            self.drop_mate(card.id);
        } else if self.mates.put(card, first_hand) {
            (self.group, self.unsaved) = (None, true);
            self.note_group_size();
        }
        if first_hand {
            self.unsaved |= self.knowledge.doubts.account_for(card, self.id);
            self.table.update(card, self.clock.shared());
        } else if !card.ranges.is_empty() {
            self.table.offer_card(card, card.version);
        }
    }

    pub(super) fn note_group_size(&mut self) {
        let floor = self.rules.settings().replicas;
        if self.peak < floor && !self.card.ranges.is_empty() {
            let has_split = !self.card.range().is_some_and(Range::is_all);
            self.peak = self.peak.max(if has_split { floor } else { 1 + self.replicas().count() });
        }
    }

    fn give_up_on(&mut self, peer: PeerId) {
        let was_mate = self.mates.get(peer).is_some_and(|mate| mate.confirmed);
        if let Some(mate) =
            self.mates.get(peer).filter(|mate| mate.is_vouched_for).map(|mate| mate.card.clone())
        {
            self.miss(&mate);
            let ranges = mate.held().flat_map(|range| self.held_within(range)).collect::<Vec<_>>();
            ranges.iter().for_each(|range| _ = self.knowledge.ledger.pin(range));
        }
        self.forget(peer);
        self.detector.give_up(peer);
        if was_mate {
            tracing::info!(peer = self.id.0, replica = peer.0, "a replica stopped answering");
            self.tell_each(self.mates.cards().map(|mate| mate.id).collect(), &Message::Suspect(peer));
        }
    }

    fn drop_mate(&mut self, peer: PeerId) {
        let Some(card) = self.mates.remove(peer) else { return };
        (self.group, self.unsaved) = (None, true);
        if card.leaving && self.card.range().is_some_and(Range::is_all) && self.doubted().is_empty() {
            // The overlay was shrunk on purpose, so those who remain may go on writing.
            self.peak -= usize::from(self.peak > 1 + self.mates.cards().len());
        }
    }
}
