//! Cutting and joining ranges. All the replicas of a range change its bounds together.
//!
//! `aim` and `hot_aim` are the load and the requests that a range should have, for each unit of its
//! smallest member's capacity. What is cut is well above them and what is joined is below, so neither
//! undoes the other.

use std::sync::Arc;

use crate::key::{Key, Range, shortest_between};
use crate::routing::Card;
use crate::rules::{Plan, Scene, Step};
use crate::strategy::deal::Deal;
use crate::strategy::replica_set::ReplicaSet;

/// A range is cut above so many times its aim, which leaves each piece three quarters of it or more.
const TOO_LARGE: f64 = 1.5;
const MAX_PIECES: f64 = 32.0;
/// By what share of a piece a boundary may miss, to be shorter.
const SLACK: f64 = 0.1;
/// A small range looks at its neighbour once in so many rounds.
const TURNS: usize = 16;
/// Less is gossip's noise.
const LEAST_GROWTH: f64 = 0.005;

/// Cuts the largest range that can be cut into pieces of about `aim`.
pub(super) fn cut_large(scene: &mut Scene<'_>) -> Option<Plan> {
    let size = |set: &ReplicaSet<'_>| set.load / (scene.argument(0) * set.capacity());
    let mut large: Vec<ReplicaSet<'_>> = ReplicaSet::all(scene).filter(|set| size(set) > TOO_LARGE).collect();
    large.sort_by(|a, b| b.load.total_cmp(&a.load));
    large.iter().filter(|set| set.is_steady(scene)).find_map(|set| {
        let pieces = size(set).round().min(MAX_PIECES);
        let piece = set.load / pieces;
        let boundary = |nth: usize| {
            scene.boundary(set.range, piece * (nth as f64 - SLACK), piece * (nth as f64 + SLACK))
        };
        cut(set, (1..pieces as usize).filter_map(boundary))
    })
}

/// Cuts the busiest range that can be cut where that halves its requests.
pub(super) fn cut_hot(scene: &mut Scene<'_>) -> Option<Plan> {
    let is_hot = |set: &ReplicaSet<'_>| set.rate > TOO_LARGE * scene.argument(0) * set.capacity();
    let mut hot: Vec<ReplicaSet<'_>> = ReplicaSet::all(scene).filter(is_hot).collect();
    hot.sort_by(|a, b| b.rate.total_cmp(&a.rate));
    hot.iter().filter(|set| set.is_steady(scene)).find_map(|set| {
        let (below, above) = scene.demand.middle(set.range)?;
        cut(set, [shortest_between(below, above)])
    })
}

/// Visits the owners of the ranges above those of ours that are under half of `aim`. They take turns, so
/// that every join that can be made is made soon.
pub(super) fn seek_above(scene: &mut Scene<'_>) -> Option<Plan> {
    let in_turn = ReplicaSet::all(scene).skip(scene.now as usize % TURNS).step_by(TURNS);
    let ends = in_turn.filter(|set| is_small(scene, set)).filter_map(|set| set.range.end());
    Plan::of_steps(ends.map(|end| Step::Visit(end.clone(), "above")))
}

/// Makes a small range part of the partner's above it, whose replicas so take over its few keys.
pub(super) fn join_small(scene: &mut Scene<'_>) -> Option<Plan> {
    let (q, boundary) = (scene.q()?, scene.visited()?);
    let small =
        ReplicaSet::all(scene).find(|set| set.range.end() == Some(boundary) && is_small(scene, set))?;
    let (at, (above, mark)) =
        q.card.marked_ranges().enumerate().find(|(_, (range, _))| range.start() == boundary)?;
    // The partner leaves us out of the replicas that it names.
    let named = scene.occasion.other_replicas.iter().chain([q.card(), small.own]);
    let mut new_owners: Vec<&Arc<Card>> = named.filter(|card| card.has_range(above)).collect();
    new_owners.dedup_by_key(|new_owner| new_owner.id);

    let capacity = new_owners.iter().map(|new_owner| new_owner.capacity).fold(f64::INFINITY, f64::min);
    let is_light = small.load + q.loads.get(at)? <= scene.argument(0) * capacity;
    let is_cool = small.rate + q.rates.get(at)? <= scene.argument(1) * capacity;
    if new_owners.len() != scene.settings.replicas
        || new_owners.iter().any(|new_owner| new_owner.leaving)
        || !(is_light && is_cool)
    {
        return None;
    }
    let mut deal = Deal::default();
    small.members().for_each(|member| _ = deal.take(member, small.range));
    new_owners.into_iter().for_each(|new_owner| _ = deal.give(new_owner, small.range.hull(above), mark));
    deal.plan_by_range(None)
}

/// Cuts our ranges wherever one of a replica's starts or ends inside them. As it does the same, the two
/// come to have the same bounds, and what they share is a range with too many copies.
pub(super) fn align(scene: &mut Scene<'_>) -> Option<Plan> {
    ReplicaSet::all(scene).filter(|set| !set.is_aligned()).find_map(|set| {
        let theirs = set.answering(scene).flat_map(|member| &member.ranges[member.places_of(set.range)]);
        let mut bounds: Vec<Key> =
            theirs.flat_map(|range| [Some(range.start()), range.end()]).flatten().cloned().collect();
        bounds.sort();
        cut(&ReplicaSet { other_replicas: &[], ..set }, bounds)
    })
}

/// A gap is for the replicas of the range below it to take, so that the two sides do not both.
pub(super) fn adopt_gap(scene: &mut Scene<'_>) -> Option<Plan> {
    let gap = scene.gap()?;
    let is_beside = |range: &Range| range.precedes(gap) || (gap.start().is_empty() && gap.precedes(range));
    let beside = ReplicaSet::all(scene).find(|set| is_beside(set.range))?;
    let mut deal = Deal::default();
    beside.answering(scene).for_each(|member| _ = deal.give(member, gap.clone(), 0));
    deal.plan_by_range(None)
}

/// The end of a growing range is small only for now.
fn is_small<'a>(scene: &Scene<'a>, set: &ReplicaSet<'a>) -> bool {
    let may_grow = set.mark != 0 && scene.growth > LEAST_GROWTH;
    set.load <= scene.argument(0) * set.capacity() / 2.0 && !may_grow && set.is_steady(scene)
}

/// `boundaries` are in order. Those that are not inside the range are passed over.
fn cut(set: &ReplicaSet<'_>, boundaries: impl IntoIterator<Item = Key>) -> Option<Plan> {
    let (mut deal, mut rest) = (Deal::default(), set.range.clone());
    for boundary in boundaries {
        let Some((piece, after)) = rest.split_at(&boundary) else { continue };
        set.members()
            .for_each(|member| _ = deal.give(member, piece.clone(), 0).give(member, after.clone(), 0));
        rest = after;
    }
    deal.plan_by_range(None)
}
