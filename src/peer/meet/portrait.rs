//! The parts of a peer's view of itself that are kept from one meeting to the next.

use std::sync::Arc;

use crate::key::Range;
use crate::peer::ranges::Holdings;
use crate::prefetch::prefetch;
use crate::routing::Card;
use crate::rules::{Group, Survey};
use crate::store::{Demand, LoadUnit, Store};

#[derive(Default)]
pub(super) struct Portrait {
    /// All the rest is of the ranges that we had after so many changes.
    rearrangements: u64,
    /// The load in each range, as of so many changes to the store.
    loads: Option<Box<(u64, Vec<f64>)>>,
    /// Likewise. It is large, and so kept only for the round.
    survey: Option<(u64, Arc<Survey>)>,
    /// The requests in each range, as of this round.
    rates: Option<Box<[f64]>>,
    /// The groups directly below and above ours, as we last met them.
    sides: [Option<Arc<Group>>; 2],
}

impl Portrait {
    /// Starts afresh if our ranges have changed.
    pub(super) fn of(&mut self, holdings: &Holdings) -> &mut Self {
        if self.rearrangements != holdings.rearrangements() {
            *self = Self { rearrangements: holdings.rearrangements(), ..Self::default() };
        }
        self
    }

    pub(super) fn forget_measures(&mut self) {
        (self.loads, self.survey, self.rates) = Default::default();
    }

    pub(super) fn end_round(&mut self) {
        (self.survey, self.rates) = (None, None);
    }

    pub(super) fn loads(&mut self, card: &Card, store: &Store, unit: LoadUnit) -> Vec<f64> {
        self.loads.take_if(|known| known.0 != store.changes());
        let load = |range| store.summary(range).load(unit) as f64;
        let measure = || Box::new((store.changes(), card.ranges.iter().map(load).collect()));
        self.loads.get_or_insert_with(measure).1.clone()
    }

    pub(super) fn rates(&mut self, card: &Card, demand: &Demand) -> Vec<f64> {
        self.rates
            .get_or_insert_with(|| card.ranges.iter().map(|range| demand.rate(range)).collect())
            .to_vec()
    }

    pub(super) fn survey(&mut self, range: &Range, store: &Store, unit: LoadUnit) -> Arc<Survey> {
        self.survey.take_if(|known| known.0 != store.changes());
        self.survey
            .get_or_insert_with(|| (store.changes(), Arc::new(Survey::of(store, range, unit))))
            .1
            .clone()
    }

    pub(super) fn sides(&self) -> [Option<Arc<Group>>; 2] {
        self.sides.clone()
    }

    /// Returns whether the side has another range or load than when we last met it.
    pub(super) fn note_side(&mut self, above: bool, group: &Arc<Group>) -> bool {
        let before = self.sides[usize::from(above)].replace(group.clone());
        before.is_some_and(|before| before.load != group.load || before.range() != group.range())
    }

    pub(super) fn prefetch(&self) {
        self.sides.iter().flatten().for_each(|group| prefetch(&**group));
    }
}
