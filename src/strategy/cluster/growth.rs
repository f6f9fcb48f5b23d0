//! Ranges that grow at one end, as under timestamps or counters.
//!
//! Left alone, every key would land on the same replicas and then move. So when such a range is full, the
//! empty stretch ahead of its newest key is cut off and given to the lightest peers of the sample. The
//! keys then land where they will stay. That stretch is marked with its direction, for when it is full too.

use std::sync::Arc;

use super::sample::candidates;
use crate::key::{Key, Range};
use crate::routing::Card;
use crate::rules::{Plan, Scene, View};
use crate::store::Summary;
use crate::strategy::deal::Deal;
use crate::strategy::replica_set::ReplicaSet;

/// A range is read at so many steps to see whether it grows.
const PROBES: u64 = 8;
/// So many of the steps in a row must lead to later writes. By chance that is one range in 120.
const RISING_PROBES: u64 = 4;
/// In rounds. Writes this close together may have overtaken each other.
const JITTER: f64 = 1.0;
/// In rounds. A range whose newest key is older has stopped growing.
const STILL_GROWING: f64 = 4.0;

/// The number is the range's mark.
#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Up = 1,
    Down = 2,
}

/// A range's keys, counted in the direction in which it may grow.
struct Run<'s, 'a> {
    scene: &'s Scene<'a>,
    range: &'s Range,
    direction: Direction,
    len: u64,
}

pub(super) fn cut_growing_end(scene: &mut Scene<'_>) -> Option<Plan> {
    let is_full = |set: &ReplicaSet<'_>| set.load > 0.0 && set.load >= scene.argument(0) * set.capacity();
    let mut full = ReplicaSet::all(scene).filter(|set| is_full(set) && set.is_steady(scene));
    let (set, direction, ahead) = full.find_map(|set| {
        [Direction::Up, Direction::Down].into_iter().find_map(|direction| {
            let run =
                Run { scene, range: set.range, direction, len: scene.store.summary(set.range).entries() };
            let newest =
                if set.mark == direction as u32 { run.len.checked_sub(1)? } else { run.end_of_rise()? };
            Some((set, direction, run.gap_after(newest)?))
        })
    })?;
    let mut deal = Deal::default();
    for member in set.members() {
        deal.give(member, set.range.clone(), 0).take(member, &ahead);
    }
    let lightest = lightest(scene);
    let homes = if lightest.len() < set.len() { set.members().collect() } else { lightest };
    homes.into_iter().for_each(|home| _ = deal.give(home, ahead.clone(), direction as u32));
    deal.plan_by_range(None)
}

impl Run<'_, '_> {
    fn key(&self, nth: u64) -> Option<Key> {
        let from_start = if self.direction == Direction::Up { nth } else { self.len.checked_sub(nth + 1)? };
        self.scene.store.key_at(self.range, from_start, Summary::entries)
    }

    /// In rounds.
    fn age(&self, nth: u64) -> Option<f64> {
        Some((self.scene.age_of)(self.scene.store.head(&self.key(nth)?)?.stamp))
    }

    /// The place of the newest key, if the keys up to it were written in their order, and lately. Older
    /// keys may follow it, as when the growing ones share a prefix.
    fn end_of_rise(&self) -> Option<u64> {
        let last = self.len.checked_sub(1).filter(|&last| last >= PROBES)?;
        let (oldest, place) = (self.age(0)?, |step: u64| last * step / PROBES);
        let (mut steps, mut youngest) = (0, oldest);
        while steps < PROBES && self.age(place(steps + 1))? <= youngest + JITTER {
            steps += 1;
            youngest = youngest.min(self.age(place(steps))?);
        }
        if steps < RISING_PROBES || oldest - youngest <= JITTER {
            return None;
        }
        let (mut rising, mut beyond) = (place(steps), place(steps + 1).min(self.len));
        while rising + 1 < beyond {
            let middle = rising.midpoint(beyond);
            if self.age(middle)? <= youngest + JITTER { rising = middle } else { beyond = middle }
        }
        (self.age(rising)? < STILL_GROWING).then_some(rising)
    }

    /// The stretch from the key at `nth` to the next, or else to the end of the range.
    fn gap_after(&self, nth: u64) -> Option<Range> {
        let (key, next) = (self.key(nth)?, self.key(nth + 1));
        match self.direction {
            Direction::Up => Range::new(key.successor(), next.or(self.range.end().cloned())),
            Direction::Down => {
                Range::new(next.map_or(self.range.start().clone(), |next| next.successor()), Some(key))
            }
        }
    }
}

/// As many as a range needs, in as many zones as can be had.
fn lightest<'s>(scene: &'s Scene<'_>) -> Vec<&'s Arc<Card>> {
    let mut peers: Vec<&View> =
        candidates(scene).chain([scene.p()]).filter(|peer| !peer.card.leaving).collect();
    peers.sort_by(|a, b| a.usage().total_cmp(&b.usage()));
    let mut chosen: Vec<&Arc<Card>> = Vec::new();
    while chosen.len() < scene.settings.replicas && !peers.is_empty() {
        let is_apart = |peer: &&View| chosen.iter().all(|other| !other.shares_zone_with(&peer.card));
        chosen.push(peers.remove(peers.iter().position(is_apart).unwrap_or(0)).card());
    }
    chosen
}
