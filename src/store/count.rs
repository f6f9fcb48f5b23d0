//! Counting the live keys of a range, by the index where it can tell.

use std::ops::{AddAssign, ControlFlow};

use serde::{Deserialize, Serialize};

use super::index::MAX_SKIPPED;
use super::read::Route;
use super::{Date, Deadlines, Direction, Read, Reader, Store};
use crate::key::{Key, Range};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Count {
    pub keys: u64,
    pub deadlines: Deadlines,
}

/// Of the start of a range.
pub(crate) struct Counted {
    pub count: Count,
    /// Where the range goes on, if there is more of it.
    pub next: Option<Key>,
    /// The latest deadline of a value that is still stored, and was left out as expired.
    pub passed: Date,
}

impl AddAssign for Count {
    fn add_assign(&mut self, other: Self) {
        self.keys = self.keys.saturating_add(other.keys);
        self.deadlines += other.deadlines;
    }
}

impl Store {
    /// The keys that are alive on `date`. It stops before the segment that could take it past `limit`.
    pub(crate) fn count(&self, range: &Range, date: Date, limit: u64) -> Read<Counted> {
        let mut route = Route { stretches: Vec::new(), next: None, direction: Direction::Forward };
        let (places, mut count, mut most, mut to_read) = (self.segments_of(range), Count::default(), 0, 0);
        for at in places.clone() {
            let segment = &self.segments[at];
            let (keys, deadlines) = (segment.gist.summary.keys, segment.gist.deadlines);
            most += keys;
            if most > limit || to_read > MAX_SKIPPED {
                route.next = Some(range.start().max(&segment.start).clone());
                break;
            } else if keys > 0 && (deadlines.soonest <= date || self.is_cut_by(range, &places, at)) {
                to_read += segment.entries();
                route.stretches.extend(self.stretch_of(at, range));
            } else {
                count += Count { keys, deadlines };
            }
        }
        self.read_along(route, move |Reader { records, route }| {
            let mut passed = 0;
            route.scan(records, &mut |_, head| {
                if head.is_alive_on(date) {
                    count += Count { keys: 1, deadlines: Deadlines::of(head.deadline()) };
                } else if head.value.is_some() {
                    passed = head.deadline().max(passed);
                }
                ControlFlow::Continue(())
            });
            Counted { count, next: route.next, passed }
        })
    }
}
