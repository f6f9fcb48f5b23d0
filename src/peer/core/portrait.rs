//! How a peer describes itself, to its partners and its own rules.

use std::sync::Arc;

use super::Core;
use crate::rules::{Group, View};

/// The most members that a view lists.
const MAX_GROUP: usize = 128;

/// The parts of a view that are kept from one to the next.
#[derive(Default)]
pub(in crate::peer) struct Portrait {
    group: Option<Arc<Group>>,
    /// The groups directly below and above ours, as we last met them.
    sides: [Option<Arc<Group>>; 2],
}

impl Portrait {
    /// Our card or a mate's has changed.
    pub(super) fn forget_group(&mut self) {
        self.group = None;
    }

    pub(super) fn forget_sides(&mut self) {
        self.sides = [None, None];
    }

    pub(in crate::peer) fn note_side(&mut self, above: bool, group: Arc<Group>) {
        self.sides[usize::from(above)] = Some(group);
    }
}

impl Core {
    pub(in crate::peer) fn view(&mut self) -> View {
        let summary = self.summary();
        let unit = self.rules.settings().load_unit;
        let weighed = if self.rules.needs_loads() { self.card().ranges() } else { &[] };
        let loads = weighed.iter().map(|range| self.store.summary(range).load(unit) as f64).collect();
        View {
            card: self.card().clone(),
            group: self.group(summary.load(unit) as f64),
            summary,
            loads,
            sides: self.portrait.sides.clone(),
            lost: self.held.lost().clone(),
            busy: self.is_busy(),
            calm: self.clock.since(self.activity.calm_since) / self.clock.rounds(1),
        }
    }

    fn group(&mut self, load: f64) -> Arc<Group> {
        if let Some(group) = self.portrait.group.as_ref().filter(|group| group.load == load) {
            return group.clone();
        }
        let replicas = self.replicas().take(MAX_GROUP - 1);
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
