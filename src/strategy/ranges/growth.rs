//! Ranges that grow at one end, as under timestamps or counters.
//!
//! Left alone, every key would land on the same replicas and then move. So the empty stretch
//! ahead of its newest key can be cut off, and given to the peers that the rule chooses. The
//! keys then land where they will stay. That stretch is marked with its direction, for when it is full too.

use super::copies::require_whole;
use crate::key::{Key, Range};
use crate::rules::{Change, Hindrance, Part, Proposal, RangeView, Scene, Turn};
use crate::store::Summary;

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

pub(super) fn split_ahead(turn: &mut Turn<'_, '_>) -> Result<Proposal, Hindrance> {
    let range = require_whole(turn)?;
    let (direction, ahead) = stretch_ahead(turn.scene, range)
        .ok_or(Hindrance::Because("the range's latest keys were not written in their order"))?;
    let mut future =
        RangeView { bounds: ahead.clone(), load: 0.0, rate: 0.0, replicas: Vec::new(), ..*range };
    let mut first_choice = None;
    while future.replicas.len() < range.replicas.len() {
        let peers = turn.takers().chain([turn.scene.p()]);
        let free = peers.filter(|peer| !peer.card.leaving && !future.is_kept_by(peer.card.id));
        let Ok(choice) = turn.choose(&future, free, |_| None) else {
            future.replicas.clone_from(&range.replicas);
            break;
        };
        future.replicas.push(choice.peer.card.clone());
        first_choice.get_or_insert(choice);
    }
    let [below, above] = range.bounds.without(&ahead).map(|rest| {
        rest.map(|rest| Part { start: rest.start().clone(), mark: 0, keepers: range.keepers().collect() })
    });
    let ahead =
        Part { start: ahead.start().clone(), mark: direction as u32, keepers: future.keepers().collect() };
    Ok(Proposal::of(Change::into_parts([below, Some(ahead), above].into_iter().flatten()), first_choice))
}

fn stretch_ahead(scene: &Scene<'_>, range: &RangeView) -> Option<(Direction, Range)> {
    [Direction::Up, Direction::Down].into_iter().find_map(|direction| {
        let run =
            Run { scene, range: &range.bounds, direction, len: scene.store.summary(&range.bounds).entries() };
        let newest =
            if range.mark == direction as u32 { run.len.checked_sub(1)? } else { run.end_of_rise()? };
        Some((direction, run.gap_after(newest)?))
    })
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
