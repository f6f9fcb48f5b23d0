//! What a peer says of itself at a meeting.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::range_view::RangeView;
use crate::key::{Path, Range, RangeSet};
use crate::routing::Card;
use crate::store::Summary;

/// The peers that own the same ranges, as far as one of them knows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Group {
    pub members: Vec<Arc<Card>>,
    /// The load of each member.
    pub load: f64,
    /// The one that knows still serves a range that it gave away, or a former owner serves one of its own.
    pub handing_over: bool,
}

impl Group {
    fn of_one(card: &Arc<Card>, load: f64) -> Arc<Self> {
        Arc::new(Self { members: vec![card.clone()], load, handing_over: false })
    }

    pub(crate) fn range(&self) -> Option<&Range> {
        self.members.first()?.range()
    }

    /// Every member holds the whole range, so the smallest sets the limit.
    pub(crate) fn capacity(&self) -> f64 {
        self.members.iter().map(|card| card.capacity).fold(f64::INFINITY, f64::min)
    }
}

/// A peer's account of itself at a meeting.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct View {
    pub(crate) card: Arc<Card>,
    pub(crate) group: Arc<Group>,
    /// Of the keys in its ranges.
    pub(crate) summary: Summary,
    /// The load in each of its ranges, if the rules need that.
    pub(crate) loads: Vec<f64>,
    /// Likewise the requests that it serves in each, in a round.
    pub(crate) rates: Vec<f64>,
    /// And the reads of its own clients that it answers itself, if there are any.
    pub(crate) local_rate: Option<f64>,
    /// The groups directly below and above it, as it last met them.
    pub(crate) sides: [Option<Arc<Group>>; 2],
    pub(crate) lost: RangeSet,
    /// It cannot take on new ranges now.
    pub(crate) busy: bool,
    /// Rounds since its ranges changed or it last copied keys.
    pub(crate) calm: u64,
}

impl View {
    /// Who the peer is and what it owns.
    pub fn card(&self) -> &Arc<Card> {
        &self.card
    }

    /// The peer and the replicas that it knows of.
    pub fn group(&self) -> &[Arc<Card>] {
        &self.group.members
    }

    /// The keys or bytes in the peer's ranges.
    pub fn load(&self) -> f64 {
        self.group.load
    }

    /// Its load for each unit of its own capacity.
    pub(crate) fn usage(&self) -> f64 {
        self.load() / self.card.capacity
    }

    /// The requests that it serves in a round, for each unit of its own capacity.
    pub(crate) fn rate(&self) -> f64 {
        self.rates.iter().fold(self.local_rate.unwrap_or(0.0), |sum, rate| sum + rate) / self.card.capacity
    }

    /// The peer's range, if it owns exactly one.
    pub fn range(&self) -> Option<&Range> {
        self.card.range()
    }

    /// The peer's path, if its range is one.
    pub fn path(&self) -> Option<Path> {
        Path::of(self.range()?)
    }

    /// Gives `range` the load and the rate that it has here. Returns whether the peer has it.
    pub(crate) fn measure(&self, range: &mut RangeView) -> bool {
        let at = self.card.places_of(&range.bounds).start;
        let measures =
            self.loads.get(at).zip(self.rates.get(at)).filter(|_| self.card.has_range(&range.bounds));
        measures.inspect(|&(&load, &rate)| (range.load, range.rate) = (load, rate)).is_some()
    }

    /// Of a peer of which only the card is known, and whose load is taken to be `usage` for each unit of capacity.
    pub(super) fn presumed(card: &Arc<Card>, usage: f64) -> Self {
        let (summary, loads, rates, local_rate, sides, lost, busy, calm) = Default::default();
        let group = Group::of_one(card, usage * card.capacity);
        Self { card: card.clone(), group, summary, loads, rates, local_rate, sides, lost, busy, calm }
    }

    /// Makes it what it will be once the peer has a copy of `range`.
    pub(super) fn gain(&mut self, range: &RangeView) {
        let at = self.card.places_of(&range.bounds).start;
        Arc::make_mut(&mut self.card).ranges.insert(at, range.bounds.clone());
        for (measures, measure) in [(&mut self.loads, range.load), (&mut self.rates, range.rate)] {
            measures.insert(at.min(measures.len()), measure);
        }
        self.group = Group::of_one(&self.card, self.load() + range.load);
    }

    /// Likewise once it has none.
    pub(super) fn lose(&mut self, range: &RangeView) {
        let places = self.card.places_of(&range.bounds);
        Arc::make_mut(&mut self.card).ranges.drain(places.clone());
        for measures in [&mut self.loads, &mut self.rates] {
            measures.drain(places.start.min(measures.len())..places.end.min(measures.len()));
        }
        self.group = Group::of_one(&self.card, self.load() - range.load);
    }
}
