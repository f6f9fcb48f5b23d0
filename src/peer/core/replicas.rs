//! Who the replicas of each range are, and how many of them a write needs.

use std::sync::Arc;

use super::Core;
use crate::key::{Key, Range, RangeSet};
use crate::routing::{Card, Owners};
use crate::rules::Roster;

impl Core {
    /// How many copies a write needs. Fewer than a majority only if the overlay never had as many.
    pub(crate) fn quorum(&self) -> usize {
        self.rules.settings().majority().min(self.peak)
    }

    /// Our ranges, and our further copies cut at the bounds that their first owners have. In key order.
    pub(crate) fn kept_ranges(&self) -> Vec<Range> {
        let (mut ranges, mut rest) = (self.card().ranges.to_vec(), self.card().copies.clone());
        for range in self.known.mates.confirmed().flat_map(|mate| &mate.ranges) {
            if rest.covers(range) {
                rest.remove(range);
                ranges.push(range.clone());
            }
        }
        ranges.extend(rest);
        ranges.sort_by(|a, b| a.start().cmp(b.start()));
        ranges
    }

    /// The others that keep all of `range`, and are not silent.
    pub(crate) fn answering_replicas<'a>(&'a self, range: &'a Range) -> impl Iterator<Item = &'a Arc<Card>> {
        self.known.mates.confirmed().filter(|mate| mate.keeps(range) && !self.is_silent(mate.id))
    }

    #[cfg(test)]
    pub(crate) fn has_mate(&self, peer: crate::routing::PeerId) -> bool {
        self.known.mates.get(peer).is_some()
    }

    /// What an answer about `key` says of its owners, if the rules keep shortcuts.
    pub(in crate::peer) fn owners_of(&self, key: &Key) -> Option<Box<Owners>> {
        if self.rules.settings().shortcuts == 0 {
            return None;
        }
        let mut range = self.card().kept_around(key)?.clone();
        let mut peers = vec![self.id];
        for mate in self.known.mates.confirmed().filter(|mate| !self.is_silent(mate.id)) {
            if let Some(shared) = mate.kept_around(key).and_then(|kept| kept.intersect(&range)) {
                range = shared;
                peers.push(mate.id);
            }
        }
        Some(Box::new(Owners { range, peers, leader: None }))
    }

    /// `None` unless the rules look at single ranges.
    pub(in crate::peer) fn roster(&mut self) -> Option<Arc<Roster>> {
        let of_now = || Arc::new(Roster::of(self.held.card(), self.known.mates.vouched_for()));
        self.rules.is_by_range().then(|| self.portrait.roster_or(of_now))
    }

    /// The mates that own exactly what we own.
    pub(in crate::peer) fn group_mates(&self) -> impl Iterator<Item = &Arc<Card>> {
        let ours = &self.card().ranges;
        self.known.mates.confirmed().filter(move |mate| !mate.ranges.is_empty() && mate.ranges == *ours)
    }

    /// What we serve of that which `mate` keeps.
    pub(in crate::peer) fn shared_with(&self, mate: &Card) -> RangeSet {
        self.held.serving().intersect(&mate.kept().cloned().collect())
    }

    /// An overlay in which a peer can do without some keys has grown beyond one set of replicas.
    pub(super) fn raise_peak(&mut self) {
        let wanted = self.rules.settings().replicas;
        if self.peak >= wanted || self.card().ranges.is_empty() {
            return;
        }
        let with_everything = || self.known.mates.confirmed().filter(|mate| mate.keeps_everything()).count();
        let replicas = if self.card().keeps_everything() { 1 + with_everything() } else { wanted };
        self.peak = self.peak.max(replicas);
    }

    /// A mate has left. If the overlay was shrunk on purpose, those who remain may go on writing.
    pub(super) fn lower_peak(&mut self) {
        let remaining = 1 + self.known.mates.cards().len();
        let peak = self.peak.min(self.rules.settings().replicas);
        if peak > remaining && self.card().keeps_everything() && self.held.lost().is_empty() {
            self.peak = peak - 1;
        }
    }
}
