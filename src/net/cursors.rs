//! `SCAN` cursors. Clients want a small integer, and a scan goes on from a key, so the node that gives a
//! cursor keeps the key, until it restarts. The cursor's high bits say which node that is.

use std::collections::BTreeMap;

use crate::key::Key;
use crate::routing::PeerId;

/// Of each kind. Beyond this, the oldest is forgotten.
const MAX_CURSORS: usize = 8192;
/// Together as many as JavaScript holds exactly.
const ISSUER_BITS: u32 = 20;
const SERIAL_BITS: u32 = 33;

/// Where each goes on. The two kinds are kept apart, so that a fast scan does not push out the cursor of a slow one.
pub(super) struct Cursors {
    unused: BTreeMap<u64, Key>,
    used: BTreeMap<u64, Key>,
    issuer: PeerId,
    last_serial: u64,
}

impl Cursors {
    /// Serials start anywhere, so that a cursor from before a restart is an error and not a wrong place.
    pub(super) fn new(issuer: PeerId, random: u32) -> Self {
        Self { unused: BTreeMap::new(), used: BTreeMap::new(), issuer, last_serial: random.into() }
    }

    pub(super) fn resume(&mut self, cursor: u64) -> Option<Key> {
        if let Some(position) = self.unused.remove(&cursor) {
            keep(&mut self.used, cursor, position);
        }
        self.used.get(&cursor).cloned()
    }

    pub(super) fn issue(&mut self, position: Key) -> u64 {
        if self.last_serial + 1 == 1 << SERIAL_BITS {
            *self = Self::new(self.issuer, 0);
        }
        self.last_serial += 1;
        let cursor = tag_of(self.issuer) << SERIAL_BITS | self.last_serial;
        keep(&mut self.unused, cursor, position);
        cursor
    }
}

/// Now and then that holds of two nodes.
pub(super) fn may_have_issued(node: PeerId, cursor: u64) -> bool {
    cursor >> SERIAL_BITS == tag_of(node)
}

fn tag_of(node: PeerId) -> u64 {
    node.0 % (1 << ISSUER_BITS)
}

fn keep(cursors: &mut BTreeMap<u64, Key>, cursor: u64, position: Key) {
    if cursors.len() >= MAX_CURSORS {
        cursors.pop_first();
    }
    cursors.insert(cursor, position);
}

#[test]
fn a_cursor_outlives_its_successors_and_a_slow_scan_outlives_a_fast_one() {
    let mut cursors = Cursors::new(PeerId(7), 0);
    let slow = cursors.issue("slow".into());
    let mut step = |nth: usize| {
        let cursor = cursors.issue(nth.to_be_bytes().into());
        cursors.resume(cursor).map(|_| cursor).unwrap()
    };
    let fast: Vec<u64> = (0..2 * MAX_CURSORS).map(&mut step).collect();
    assert_eq!(cursors.resume(fast[MAX_CURSORS]), Some(MAX_CURSORS.to_be_bytes().into()));
    assert_eq!((cursors.resume(fast[0]), cursors.resume(slow)), (None, Some("slow".into())));
}
