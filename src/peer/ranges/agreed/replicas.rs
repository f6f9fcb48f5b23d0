//! A peer's replicas, by id and in key order. No two overlap.

use std::collections::BTreeMap;

use super::descriptor::RangeId;
use super::invariant::check;
use super::replica::Replica;
use crate::key::{Key, Range};

#[derive(Default)]
pub(super) struct Replicas {
    by_id: BTreeMap<RangeId, Box<Replica>>,
    /// A range never changes its first key.
    by_start: BTreeMap<Key, RangeId>,
    /// Bounds, members or completeness have changed since this was last taken.
    is_reshaped: bool,
}

impl Replicas {
    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(super) fn get(&self, id: RangeId) -> Option<&Replica> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    pub(super) fn get_mut(&mut self, id: RangeId) -> Option<&mut Replica> {
        self.by_id.get_mut(&id).map(Box::as_mut)
    }

    /// In key order.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Replica> + Clone {
        self.by_start.values().filter_map(|&id| self.get(id))
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Replica> {
        self.by_id.values_mut().map(Box::as_mut)
    }

    pub(super) fn ids(&self) -> Vec<RangeId> {
        self.by_start.values().copied().collect()
    }

    pub(super) fn around(&self, key: &Key) -> Option<&Replica> {
        let (_, &id) = self.by_start.range::<Key, _>(..=key).next_back()?;
        self.get(id).filter(|replica| replica.range().contains(key))
    }

    pub(super) fn overlapping<'a>(&'a self, range: &'a Range) -> impl Iterator<Item = &'a Replica> {
        let first = self.around(range.start()).map_or(range.start(), |replica| replica.range().start());
        let from_first = self.by_start.range::<Key, _>(first..).filter_map(|(_, &id)| self.get(id));
        from_first.take_while(|replica| replica.range().overlaps(range))
    }

    /// The one that ends where `range` starts.
    pub(super) fn below(&self, range: &Range) -> Option<&Replica> {
        let (_, &id) = self.by_start.range::<Key, _>(..range.start()).next_back()?;
        self.get(id).filter(|replica| replica.range().precedes(range))
    }

    /// The one that starts where `range` ends.
    pub(super) fn above(&self, range: &Range) -> Option<&Replica> {
        self.get(*self.by_start.get(range.end()?)?)
    }

    /// The first that starts at `key` or after it, wrapping round.
    pub(super) fn from(&self, key: &Key) -> Option<&Replica> {
        self.get(*self.by_start.range::<Key, _>(key..).chain(&self.by_start).next()?.1)
    }

    pub(super) fn insert(&mut self, replica: Replica) {
        if !check(self.overlapping(replica.range()).next().is_none(), "two replicas overlap") {
            return;
        }
        self.by_start.insert(replica.range().start().clone(), replica.id());
        self.by_id.insert(replica.id(), Box::new(replica));
        self.is_reshaped = true;
    }

    pub(super) fn remove(&mut self, id: RangeId) -> Option<Replica> {
        let replica = self.by_id.remove(&id)?;
        self.by_start.remove(replica.range().start());
        self.is_reshaped = true;
        Some(*replica)
    }

    pub(super) fn note_reshaping(&mut self) {
        self.is_reshaped = true;
    }

    pub(super) fn take_reshaping(&mut self) -> bool {
        std::mem::take(&mut self.is_reshaped)
    }
}
