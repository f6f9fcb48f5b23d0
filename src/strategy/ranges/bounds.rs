//! Splitting a range, and merging it with the one above.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::copies::{require_steady, require_whole};
use super::growth;
use crate::key::{Key, Range, shortest_between};
use crate::routing::Card;
use crate::rules::{Change, Hindrance, Part, Proposal, RangeView, Scene, Turn};
use crate::strategy::deal::MAX_RANGES;

pub(super) const WAYS_TO_SPLIT: [&str; 4] = ["load", "rate", "prefix", "growth"];
/// In one split.
const MAX_PARTS: usize = 32;
/// By what share of a part a boundary may miss, to be shorter.
const SLACK: f64 = 0.1;

pub(super) fn split(turn: &mut Turn<'_, '_>) -> Result<Proposal, Hindrance> {
    let (scene, range) = (&*turn.scene, require_steady(turn.range)?);
    if range.replicas.iter().any(|replica| replica.ranges.len() + MAX_PARTS > MAX_RANGES) {
        return Err(Hindrance::Because("a replica has as many ranges as a peer may have"));
    }
    let (mut boundaries, otherwise) = match WAYS_TO_SPLIT[scene.argument(0) as usize] {
        "load" => (by_load(scene, range), "the range has too few keys, or `parts` is under 2"),
        "rate" => (by_rate(scene, range), "the range has requests for fewer than two keys"),
        "prefix" => (by_prefix(scene), "no prefix that the rules name starts or ends inside the range"),
        _ => return growth::split_ahead(turn),
    };
    boundaries.retain(|boundary| range.bounds.contains(boundary) && boundary != range.bounds.start());
    if boundaries.is_empty() {
        return Err(Hindrance::Because(otherwise));
    }
    let starts = [range.bounds.start().clone()].into_iter().chain(boundaries).take(MAX_PARTS);
    let parts = starts.map(|start| Part { start, mark: 0, keepers: range.keepers().collect() });
    Ok(Proposal::of(Change::into_parts(parts), None))
}

/// The range moves to the replicas of the one above, and then takes that in.
pub(super) fn merge(turn: &mut Turn<'_, '_>) -> Result<Proposal, Hindrance> {
    let (range, occasion) = (require_whole(turn)?, turn.scene.occasion);
    let end = range.bounds.end().ok_or(Hindrance::Because("it is the last range"))?;
    if turn.scene.prefixes.iter().any(|prefix| prefix.bounds().any(|bound| bound == end)) {
        return Err(Hindrance::Because("a prefix that the rules name starts or ends where the range ends"));
    }
    let met = occasion.partner.as_ref().filter(|_| occasion.focus.as_ref() == Some(end));
    let above =
        met.and_then(|owner| Some((owner, owner.card.owned_around(end).filter(|it| it.start() == end)?)));
    let (owner, above) = above.ok_or_else(|| Hindrance::MustVisit(end.clone()))?;

    // The owner leaves us out of the replicas that it names.
    let named = occasion.other_replicas.iter().chain([owner.card(), turn.scene.p().card()]);
    let replicas: Vec<&Arc<Card>> = named.filter(|card| card.has_range(above)).collect();
    let keepers = BTreeSet::from_iter(replicas.iter().map(|replica| replica.id));
    if keepers.len() != range.replicas.len() || replicas.iter().any(|replica| replica.leaving) {
        return Err(Hindrance::Because(
            "the range above has another number of copies, or one that is leaving",
        ));
    }
    let choice = turn.choose(range, [owner], |_| None)?;
    Ok(Proposal::of(Change { merges: true, ..Change::to_keepers(range, keepers) }, Some(choice)))
}

fn by_load(scene: &Scene<'_>, range: &RangeView) -> BTreeSet<Key> {
    let keys = scene.store.summary(&range.bounds).keys as usize;
    let parts = (scene.argument(1).round() as usize).min(MAX_PARTS).min(keys);
    let part = range.load / parts as f64;
    let boundary =
        |nth: usize| scene.boundary(&range.bounds, part * (nth as f64 - SLACK), part * (nth as f64 + SLACK));
    (1..parts).filter_map(boundary).collect()
}

fn by_rate(scene: &Scene<'_>, range: &RangeView) -> BTreeSet<Key> {
    scene
        .demand
        .middle(&range.bounds)
        .map(|(below, above)| shortest_between(below, above))
        .into_iter()
        .collect()
}

fn by_prefix(scene: &Scene<'_>) -> BTreeSet<Key> {
    scene.prefixes.iter().flat_map(Range::bounds).cloned().collect()
}
