//! What a plan's assignments mean for agreed ranges. They come from a program's own actions.

use crate::key::{Key, Range, RangeSet};
use crate::routing::{Card, PeerId};
use crate::rules::{Assignment, Change, Order, Part, RangeView};

/// What it takes for the `parties` to own what they are assigned of `ranges`.
pub(super) fn orders(rule: usize, parties: &[Assignment], ranges: &[RangeView]) -> Vec<Order> {
    let outcomes = Vec::from_iter(parties.iter().map(Assignment::outcome));
    let is_concerned = |range: &&RangeView| {
        let scope = RangeSet::of(&range.bounds);
        parties.iter().zip(&outcomes).any(|(party, outcome)| !party.card.agrees_within(outcome, &scope))
    };
    let order = |range: &RangeView| {
        let change = change_for(range, &outcomes)?;
        Some(Order { rule, range: range.bounds.clone(), change, taker: None, facts: String::new() })
    };
    ranges.iter().filter(is_concerned).filter_map(order).collect()
}

fn change_for(range: &RangeView, outcomes: &[Card]) -> Option<Change> {
    let bounds = &range.bounds;
    let bystanders =
        Vec::from_iter(range.keepers().filter(|&peer| outcomes.iter().all(|card| card.id != peer)));
    let assigned = outcomes.iter().flat_map(|card| &card.ranges[card.places_of(bounds)]);
    let ends = assigned.clone().flat_map(Range::bounds);
    let mut starts: Vec<&Key> = ends.filter(|key| bounds.contains(key)).chain([bounds.start()]).collect();
    starts.sort();
    starts.dedup();
    let part = |start: &Key| {
        let owners = outcomes.iter().filter(|card| card.owned_around(start).is_some()).map(|card| card.id);
        let keepers: Vec<PeerId> = owners.chain(bystanders.iter().copied()).collect();
        Part { start: start.clone(), mark: 0, keepers }
    };
    // A range that is to be merged into the one below has no change of its own.
    let is_absorbed = assigned.clone().any(|own| own.start() < bounds.start());
    let merges = starts.len() == 1 && assigned.into_iter().any(|own| bounds.ends_before(own));
    // Only a plan that names all the replicas can change their bounds.
    let is_partial = starts.len() > 1 && !bystanders.is_empty();
    (!is_absorbed && !is_partial)
        .then(|| Change { merges, ..Change::into_parts(starts.into_iter().map(part)) })
}
