//! Who else has each of a peer's ranges.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::key::{Range, RangeSet};
use crate::routing::{Card, PeerId};

/// It is of one card of the peer's, and follows the changes of its mates' cards. It lists silent peers
/// too, until they are given up.
#[derive(Clone, Default)]
pub(crate) struct Roster {
    /// For each own range, the others that keep any of it, in order of id.
    other_replicas: Vec<Vec<Arc<Card>>>,
    /// Which of the peer's further copies each mate is the first owner of.
    first_owners: BTreeMap<PeerId, RangeSet>,
}

impl Roster {
    pub(crate) fn of<'a>(own: &Card, mates: impl Iterator<Item = &'a Arc<Card>>) -> Self {
        let mut roster = Self { other_replicas: vec![Vec::new(); own.ranges.len()], ..Self::default() };
        mates.for_each(|mate| roster.add(own, mate));
        roster
    }

    /// `mate` is not on it.
    pub(crate) fn add(&mut self, own: &Card, mate: &Arc<Card>) {
        for (range, other_replicas) in own.ranges.iter().zip(&mut self.other_replicas) {
            if mate.keeps_some_of(range) {
                other_replicas
                    .insert(other_replicas.partition_point(|other| other.id < mate.id), mate.clone());
            }
        }
        if own.copies.is_empty() {
            return;
        }
        let copied: RangeSet =
            mate.ranges.iter().filter(|range| own.copies.overlaps(range)).cloned().collect();
        if !copied.is_empty() {
            self.first_owners.insert(mate.id, copied);
        }
    }

    pub(crate) fn remove(&mut self, mate: PeerId) {
        self.other_replicas
            .iter_mut()
            .for_each(|other_replicas| other_replicas.retain(|other| other.id != mate));
        self.first_owners.remove(&mate);
    }

    /// Each range of `own`, with the others that keep any of it.
    pub(crate) fn by_range<'a>(
        &'a self,
        own: &'a Card,
    ) -> impl Iterator<Item = (&'a Range, &'a [Arc<Card>])> {
        own.ranges.iter().zip(self.other_replicas.iter().map(Vec::as_slice))
    }

    /// Of all own ranges, with repeats.
    pub(crate) fn other_replicas(&self) -> impl Iterator<Item = &Arc<Card>> {
        self.other_replicas.iter().flatten()
    }

    /// How many peers keep each own range, the peer itself included.
    pub(crate) fn copies(&self) -> impl Iterator<Item = usize> {
        self.other_replicas.iter().map(|other_replicas| 1 + other_replicas.len())
    }

    /// The further copies of `own` that have no first owner that it knows of.
    pub(crate) fn orphans(&self, own: &Card) -> RangeSet {
        own.copies.minus(self.first_owners.values().flatten())
    }
}
