//! How a peer describes itself, to its partners and its own rules.

use std::sync::Arc;

use super::Core;
use crate::prefetch::prefetch;
use crate::routing::{Card, PeerId};
use crate::rules::{Group, Roster, Survey, View};

/// The most members that a view lists.
const MAX_GROUP: usize = 128;

/// The parts of a view that are kept from one to the next.
#[derive(Default)]
pub(in crate::peer) struct Portrait {
    group: Option<Arc<Group>>,
    roster: Option<Arc<Roster>>,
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
    pub(in crate::peer) fn prefetch(&self) {
        self.sides.iter().chain([&self.group]).flatten().for_each(|group| prefetch(&**group));
    }

    /// Our card has changed, but not what we keep.
    pub(super) fn forget_group(&mut self) {
        self.group = None;
    }

    /// What we keep has changed, or our rules have.
    pub(super) fn forget_members(&mut self) {
        (self.group, self.roster, self.loads, self.survey, self.rates) = Default::default();
    }

    pub(in crate::peer) fn forget_rates(&mut self) {
        self.rates = None;
    }

    pub(in crate::peer) fn end_round(&mut self) {
        (self.survey, self.rates) = (None, None);
    }

    /// The card of `mate` has changed. It is `listed` if it counts as a replica.
    pub(super) fn revise(&mut self, own: &Card, mate: PeerId, listed: Option<&Arc<Card>>) {
        self.group = None;
        if let Some(roster) = self.roster.as_mut().map(Arc::make_mut) {
            roster.remove(mate);
            listed.into_iter().for_each(|card| roster.add(own, card));
        }
    }

    pub(super) fn roster_or(&mut self, make: impl FnOnce() -> Arc<Roster>) -> Arc<Roster> {
        self.roster.get_or_insert_with(make).clone()
    }

    pub(super) fn forget_sides(&mut self) {
        self.sides = [None, None];
    }

    /// Returns whether the side has another range or load than when we last met it.
    pub(in crate::peer) fn note_side(&mut self, above: bool, group: &Arc<Group>) -> bool {
        let before = self.sides[usize::from(above)].replace(group.clone());
        before.is_some_and(|before| before.load != group.load || before.range() != group.range())
    }
}

impl Core {
    pub(in crate::peer) fn view(&mut self) -> View {
        let summary = self.summary();
        let unit = self.rules.settings().load_unit;
        View {
            card: self.card().clone(),
            group: self.group(summary.load(unit) as f64),
            summary,
            loads: if self.rules.needs_loads() { self.loads() } else { Vec::new() },
            rates: if self.rules.is_by_range() { self.rates() } else { Vec::new() },
            local_rate: Some(self.activity.demand.local_rate()).filter(|&rate| rate > 0.0),
            sides: self.portrait.sides.clone(),
            lost: self.held.lost().clone(),
            busy: self.is_busy(),
            calm: self.clock.since(self.activity.calm_since) / self.clock.rounds(1),
        }
    }

    /// `None` unless we have one range. Also while we are busy, since no plan could then come of it.
    pub(in crate::peer) fn survey(&mut self) -> Option<Arc<Survey>> {
        let range = self.held.card().range().filter(|_| !self.is_busy())?;
        let (changes, unit) = (self.store.changes(), self.rules.settings().load_unit);
        self.portrait.survey.take_if(|known| known.0 != changes);
        let measure = || (changes, Arc::new(Survey::of(&self.store, range, unit)));
        Some(self.portrait.survey.get_or_insert_with(measure).1.clone())
    }

    fn loads(&mut self) -> Vec<f64> {
        let (changes, unit) = (self.store.changes(), self.rules.settings().load_unit);
        self.portrait.loads.take_if(|known| known.0 != changes);
        let load = |range| self.store.summary(range).load(unit) as f64;
        let measure = || Box::new((changes, self.held.card().ranges.iter().map(load).collect()));
        self.portrait.loads.get_or_insert_with(measure).1.clone()
    }

    fn rates(&mut self) -> Vec<f64> {
        let measure =
            || self.held.card().ranges.iter().map(|range| self.activity.demand.rate(range)).collect();
        self.portrait.rates.get_or_insert_with(measure).to_vec()
    }

    fn group(&mut self, load: f64) -> Arc<Group> {
        if let Some(group) = self.portrait.group.as_ref().filter(|group| group.load == load) {
            return group.clone();
        }
        let replicas = self.group_mates().take(MAX_GROUP - 1);
        let members = [self.card()].into_iter().chain(replicas).cloned().collect();
        let group = Arc::new(Group { members, load, handing_over: self.is_handing_over() });
        self.portrait.group.insert(group).clone()
    }

    fn is_handing_over(&self) -> bool {
        let mut left_behind = self.known.mates.cards().flat_map(|mate| &mate.surplus);
        !self.card().surplus.is_empty()
            || left_behind.any(|range| self.card().ranges.iter().any(|own| own.overlaps(range)))
    }
}
