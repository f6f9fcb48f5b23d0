//! Who the replicas of each range are, and how many of them a write needs. All of it follows from the mates' cards.

use std::sync::Arc;

use super::Members;
use crate::key::Range;
use crate::peer::io::Io;
use crate::routing::Card;
use crate::rules::{Group, Roster};

/// The most members that a group lists.
const MAX_GROUP: usize = 128;

impl Members {
    /// How many copies a write to an eventual range needs. Fewer than a majority only if the overlay never had as many.
    pub(crate) fn quorum(&self, io: &Io) -> usize {
        io.settings().majority().min(self.peak)
    }

    pub(crate) fn peak(&self) -> usize {
        self.peak
    }

    pub(crate) fn set_peak(&mut self, peak: usize) {
        self.peak = peak;
    }

    /// An overlay in which a peer can do without some keys has grown beyond one set of replicas.
    pub(crate) fn raise_peak(&mut self, io: &Io) {
        let wanted = io.settings().replicas;
        if self.peak >= wanted || self.card.ranges.is_empty() {
            return;
        }
        let with_everything = || self.mates.confirmed().filter(|mate| mate.keeps_everything()).count();
        let replicas = if self.card.keeps_everything() { 1 + with_everything() } else { wanted };
        self.peak = self.peak.max(replicas);
    }

    /// A mate has left. If the overlay was shrunk on purpose, those who remain may go on writing.
    pub(super) fn lower_peak(&mut self, io: &Io) {
        let peak = self.peak.min(io.settings().replicas);
        if peak > 1 + self.mates.cards().len() && self.card.keeps_everything() {
            self.peak = peak - 1;
        }
    }

    /// Our ranges, and our further copies cut at the bounds that their first owners have. In key order.
    pub(crate) fn kept_ranges(&self) -> Vec<Range> {
        let (mut ranges, mut rest) = (self.card.ranges.to_vec(), self.card.copies.clone());
        for range in self.mates.confirmed().flat_map(|mate| &mate.ranges) {
            if rest.covers(range) {
                rest.remove(range);
                ranges.push(range.clone());
            }
        }
        ranges.extend(rest);
        ranges.sort_by(|a, b| a.start().cmp(b.start()));
        ranges
    }

    /// The mates that have given us their own word, and are not silent.
    pub(crate) fn answering_mates<'a>(&'a self, io: &'a Io) -> impl Iterator<Item = &'a Arc<Card>> {
        self.mates.confirmed().filter(|mate| !self.is_silent(io, mate.id))
    }

    /// Who keeps each of our ranges. `None` unless the rules look at single ranges.
    pub(crate) fn roster(&mut self, io: &Io) -> Option<Arc<Roster>> {
        let of_now = || Arc::new(Roster::of(&self.card, self.mates.vouched_for()));
        io.rules().is_by_range().then(|| self.roster.get_or_insert_with(of_now).clone())
    }

    /// We and the mates that own exactly what we own, which has this `load`.
    pub(crate) fn group(&mut self, load: f64) -> Arc<Group> {
        if let Some(group) = self.group.as_ref().filter(|group| group.load == load) {
            return group.clone();
        }
        let is_alike = |mate: &&Arc<Card>| !mate.ranges.is_empty() && mate.ranges == self.card.ranges;
        let replicas = self.mates.confirmed().filter(is_alike).take(MAX_GROUP - 1);
        let members = [&self.card].into_iter().chain(replicas).cloned().collect();
        let group = Arc::new(Group { members, load, handing_over: self.is_handing_over() });
        self.group.insert(group).clone()
    }

    fn is_handing_over(&self) -> bool {
        let mut left_behind = self.mates.cards().flat_map(|mate| &mate.surplus);
        !self.card.surplus.is_empty()
            || left_behind.any(|range| self.card.ranges.iter().any(|own| own.overlaps(range)))
    }
}
