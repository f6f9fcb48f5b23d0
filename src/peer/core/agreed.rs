//! What agreed ranges need of the rest of a peer.

use std::sync::Arc;

use rand::seq::IndexedRandom;

use super::Core;
use crate::key::{Key, Range, RangeSet};
use crate::peer::Micros;
use crate::peer::agreed::{Activity, Counts, Remnant, ReplicaHealth};
use crate::routing::{Card, PeerId};

impl Core {
    /// Whether its ranges are agreed. While they are being converted, only its rules are.
    pub(crate) fn is_agreed(&self) -> bool {
        self.health.is_some()
    }

    pub(crate) fn is_converting(&self) -> bool {
        self.rules.is_agreed() && !self.is_agreed()
    }

    /// Whether it has stored a write, or has promised to.
    pub(crate) fn is_written(&self) -> bool {
        self.store.total().entries() > 0 || self.health.as_ref().is_some_and(|health| health.is_written)
    }

    /// What it has of agreed ranges, for an operator who accepts a loss.
    pub(crate) fn remnants(&self) -> Vec<Remnant> {
        let Some(health) = &self.health else { return Vec::new() };
        let of_replica = |replica: &ReplicaHealth| Remnant {
            peer: self.id,
            range: replica.descriptor.range.clone(),
            has_leader: replica.leader == Some(self.id),
            rank: Some((replica.descriptor.epoch, replica.last)),
            is_complete: replica.activity != Activity::Copying,
        };
        let of_strays = |range: &Range| Remnant {
            peer: self.id,
            range: range.clone(),
            has_leader: false,
            rank: None,
            is_complete: false,
        };
        health.replicas.iter().map(of_replica).chain(health.strays.iter().map(of_strays)).collect()
    }

    pub(in crate::peer) fn note_written(&mut self) {
        self.health.iter_mut().for_each(|health| health.is_written = true);
    }

    pub(in crate::peer) fn count(&mut self, count: impl FnOnce(&mut Counts)) {
        if let Some(health) = &mut self.health {
            count(&mut health.counts);
        }
    }

    /// Whether `peer` is silent, or has been given up.
    pub(in crate::peer) fn is_absent(&self, peer: PeerId) -> bool {
        self.is_silent(peer) || self.known.detector.is_missing(peer)
    }

    /// As of its last beat.
    pub(crate) fn replica_around(&self, key: &Key) -> Option<&ReplicaHealth> {
        self.health.as_ref()?.replica_around(key)
    }

    pub(in crate::peer) fn leads(&self, key: &Key) -> bool {
        self.replica_around(key).is_some_and(|replica| replica.leader == Some(self.id))
    }

    /// Whether it has left nothing unanswered.
    pub(in crate::peer) fn trusts(&self, peer: PeerId) -> bool {
        self.known.detector.trusts(peer) && !self.known.detector.is_missing(peer)
    }

    /// Other than this one.
    pub(in crate::peer) fn any_trusted(&mut self, peers: impl Iterator<Item = PeerId>) -> Option<PeerId> {
        Vec::from_iter(peers.filter(|&peer| peer != self.id && self.trusts(peer)))
            .choose(&mut self.rng)
            .copied()
    }

    pub(in crate::peer) fn has_suspected(&self, peer: PeerId, span: Micros) -> bool {
        self.known.detector.suspected_since(peer).is_some_and(|since| self.clock.since(since) >= span)
    }

    pub(in crate::peer) fn has_heard_within(&self, rounds: u64) -> bool {
        self.known
            .detector
            .last_heard
            .is_some_and(|heard| self.clock.since(heard) < self.clock.rounds(rounds))
    }

    /// Ours, or a mate's.
    pub(in crate::peer) fn card_of(&self, peer: PeerId) -> Option<&Arc<Card>> {
        if peer == self.id { Some(self.card()) } else { self.known.mates.get(peer).map(|mate| &mate.card) }
    }

    /// Has the card list these ranges and marks. We have all the keys of those that are `complete`.
    pub(in crate::peer) fn advertise(&mut self, marked: Vec<(Range, u32)>, complete: RangeSet) {
        let mut card = Card::clone(self.card());
        card.set_marked_ranges(marked);
        if card.owns_the_same_as(self.card()) && complete == *self.held.serving() {
            return;
        }
        self.held.serve_only(complete, &RangeSet::default());
        self.outbox.save();
        if card.owns_the_same_as(self.card()) {
            self.held.reissue(card, self.card().version);
        } else {
            self.keep_as(&card);
        }
    }
}
