//! `SCAN` cursors. Clients want a small integer, and a scan goes on from a key, so the node keeps
//! the keys. A cursor works on any connection to this node, until the node restarts.

use std::collections::BTreeMap;

use crate::key::Key;

/// Of each kind. Beyond this, the oldest is forgotten.
const MAX_CURSORS: usize = 8192;

/// Where each goes on. The two kinds are kept apart, so that a fast scan does not push out the cursor of a slow one.
pub(super) struct Cursors {
    unused: BTreeMap<u64, Key>,
    used: BTreeMap<u64, Key>,
    last: u64,
}

impl Cursors {
    /// Numbers start anywhere, so that a cursor from another node is an error and not a wrong place.
    pub(super) fn starting_after(last: u64) -> Self {
        Self { unused: BTreeMap::new(), used: BTreeMap::new(), last }
    }

    pub(super) fn resume(&mut self, cursor: u64) -> Option<Key> {
        if let Some(position) = self.unused.remove(&cursor) {
            keep(&mut self.used, cursor, position);
        }
        self.used.get(&cursor).cloned()
    }

    pub(super) fn issue(&mut self, position: Key) -> u64 {
        self.last += 1;
        keep(&mut self.unused, self.last, position);
        self.last
    }
}

fn keep(cursors: &mut BTreeMap<u64, Key>, cursor: u64, position: Key) {
    if cursors.len() >= MAX_CURSORS {
        cursors.pop_first();
    }
    cursors.insert(cursor, position);
}

#[test]
fn a_cursor_outlives_its_successors_and_a_slow_scan_outlives_a_fast_one() {
    let mut cursors = Cursors::starting_after(0);
    let slow = cursors.issue("slow".into());
    let mut step = |nth: usize| {
        let cursor = cursors.issue(nth.to_be_bytes().into());
        cursors.resume(cursor).map(|_| cursor).unwrap()
    };
    let fast: Vec<u64> = (0..2 * MAX_CURSORS).map(&mut step).collect();
    assert_eq!(cursors.resume(fast[MAX_CURSORS]), Some(MAX_CURSORS.to_be_bytes().into()));
    assert_eq!((cursors.resume(fast[0]), cursors.resume(slow)), (None, Some("slow".into())));
}
