//! Counting the rows of a file that have the key of an earlier one.

use std::collections::BTreeSet;

use xxhash_rust::xxh3::xxh3_64;

use super::{Row, Tally};

pub(crate) struct Repeats {
    /// Hashes, so that long keys cost no more. Among millions, two collide in under one file in a million.
    seen: BTreeSet<u64>,
    room: usize,
    is_overfull: bool,
    tally: Tally,
}

impl Repeats {
    /// Remembers the first `room` distinct keys.
    pub(crate) fn among_first(room: usize) -> Self {
        Self { seen: BTreeSet::new(), room, is_overfull: false, tally: Tally::default() }
    }

    pub(crate) fn add(&mut self, row: &Row) {
        let hash = xxh3_64(&row.key);
        if self.seen.contains(&hash) {
            self.tally.add(row.line);
        } else if self.seen.len() < self.room {
            self.seen.insert(hash);
        } else {
            self.is_overfull = true;
        }
    }

    pub(crate) fn tally(&self) -> &Tally {
        &self.tally
    }

    /// Whether there were keys whose repeats would go unnoticed.
    pub(crate) fn is_overfull(&self) -> bool {
        self.is_overfull
    }
}

#[test]
fn keys_past_the_limit_are_not_remembered_and_earlier_ones_still_are() {
    let mut repeats = Repeats::among_first(2);
    for (line, key) in (1..).zip(["a", "b", "a", "c", "c", "b"]) {
        repeats.add(&Row { line, key: key.into(), value: "".into(), deadline: None });
        assert_eq!(repeats.is_overfull(), line >= 4);
    }
    assert_eq!((repeats.seen.len(), &repeats.tally().first_lines[..]), (2, &[3, 6][..]));
}
