//! Replicas for the strategies that give a range one first owner.
//!
//! A range's *further copies* are on its *successors*: the owners of the ranges after it, wrapping round
//! and skipping repeats. The first owner walks from the end of its range through the cards of the peers
//! that have the copies. Once those are the successors, the walk needs no message. Where it comes to a key
//! that none of them owns, it visits that key's owner, and gives it a copy.
//!
//! Say A, B and C own three ranges in a row, so that B and C have copies of A's. D joins, and takes the
//! upper half of B's range. A's walk passes B, and finds no card for the next key. It visits the key,
//! meets D, and gives it a copy. Now the walk ends at D, and A takes C's copy away.

use std::sync::Arc;

use rand::seq::IteratorRandom;

use super::deal::Deal;
use super::replica_set::ReplicaSet;
use crate::key::Key;
use crate::routing::Card;
use crate::rules::{BuiltInFile, Catalog, Plan, Scene, Step};

pub(crate) const RULES: BuiltInFile =
    BuiltInFile { name: "further-copies", text: include_str!("../../rules/shared/further-copies.toml") };

pub(super) fn register(catalog: &mut Catalog) {
    catalog.copy_rules(RULES);
    catalog.event("successor");
    catalog.action("seekSuccessor", seek_successor).by_range();
    catalog.action("placeCopies", place_copies).by_range();
    catalog.action("seekFirstOwner", seek_first_owner).by_range();
}

/// Who should keep a range, as far as the cards at hand show.
struct Walk<'a> {
    keepers: Vec<&'a Arc<Card>>,
    /// The key whose owner must be met for the walk to go on.
    stuck_at: Option<Key>,
}

/// `None` if the range must be left alone for now: a replica is being waited for, or a rival owns part of it.
fn walk<'a>(scene: &Scene<'a>, set: &ReplicaSet<'a>, partner: Option<&'a Arc<Card>>) -> Option<Walk<'a>> {
    let wanted = scene.settings.replicas;
    let is_rival = |other: &Arc<Card>| !other.places_of(set.range).is_empty() && !other.has_range(set.range);
    if (set.len() >= wanted && set.is_waiting(scene)) || set.other_replicas.iter().any(is_rival) {
        return None;
    }
    let candidates = || set.answering(scene).chain(partner.filter(|partner| !set.includes(partner)));
    let mut keepers: Vec<&Arc<Card>> = candidates().filter(|card| card.has_range(set.range)).collect();
    let (mut key, mut steps) = (set.range.end().cloned().unwrap_or_default(), 0);
    // Cards that are out of date could lead round in circles.
    let longest: usize = candidates().map(|card| card.ranges.len()).sum();
    while keepers.len() < wanted && !set.range.contains(&key) && steps < longest {
        let Some((owner, range)) = candidates().find_map(|card| Some((card, card.owned_around(&key)?)))
        else {
            return Some(Walk { keepers, stuck_at: Some(key) });
        };
        if keepers.iter().all(|keeper| keeper.id != owner.id) {
            keepers.push(owner);
        }
        (key, steps) = (range.end().cloned().unwrap_or_default(), steps + 1);
    }
    // With too few owners on the whole ring, any peer will do.
    for spare in candidates().filter(|card| !card.leaving) {
        if keepers.len() < wanted && keepers.iter().all(|keeper| keeper.id != spare.id) {
            keepers.push(spare);
        }
    }
    Some(Walk { keepers, stuck_at: None })
}

fn seek_successor(scene: &mut Scene<'_>) -> Option<Plan> {
    if scene.p().busy {
        return None;
    }
    let stuck: Vec<Key> =
        ReplicaSet::all(scene).filter_map(|set| walk(scene, &set, None)?.stuck_at).collect();
    Plan::of_steps([Step::Visit(stuck.into_iter().choose(scene.rng)?, "successor")])
}

/// Only first owners decide, so those that keep their copies need not be asked. No copy is taken away until
/// every range has those that it should have. A peer with many to give up is then asked once.
fn place_copies(scene: &mut Scene<'_>) -> Option<Plan> {
    if scene.is_busy() {
        return None;
    }
    let partner = scene.q().map(|q| q.card());
    let (mut giving, mut taking, mut is_stuck) = (Deal::default(), Deal::default(), false);
    for set in ReplicaSet::all(scene) {
        let Some(Walk { keepers, stuck_at }) = walk(scene, &set, partner) else { continue };
        let owners = || set.answering(scene).filter(|member| member.has_range(set.range));
        for keeper in keepers.iter().filter(|keeper| !keeper.keeps(set.range)) {
            giving.witness(owners(), set.range).give_copy(keeper, set.range);
        }
        is_stuck |= stuck_at.is_some();
        let is_needless =
            |member: &&Arc<Card>| !is_stuck && keepers.iter().all(|keeper| keeper.id != member.id);
        for other in set.answering(scene).filter(is_needless) {
            taking.witness(owners(), set.range).take_copy(other, set.range);
        }
    }
    giving.plan_by_range().or_else(|| taking.plan_by_range().filter(|_| !is_stuck))
}

/// A peer that takes over a dead one's range does not know who has the copies, so they call on it.
fn seek_first_owner(scene: &mut Scene<'_>) -> Option<Plan> {
    let orphan = scene.roster.orphans(scene.p().card()).into_iter().choose(scene.rng)?;
    Plan::of_steps([Step::Visit(orphan.start().clone(), "replica")])
}
