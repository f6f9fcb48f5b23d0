//! `SCAN` cursors. Clients want a small integer, and a scan goes on from a key, so the node keeps
//! the keys. A cursor works on any connection to this node, until the node restarts.

use std::collections::BTreeMap;

use crate::key::Key;

/// Beyond this, the oldest is forgotten.
const MAX_CURSORS: usize = 8192;

pub(super) struct Cursors {
    /// Where each goes on, and the cursor that it followed.
    open: BTreeMap<u64, (Key, u64)>,
    last: u64,
}

impl Cursors {
    /// Numbers start anywhere, so that a cursor from another node is an error and not a wrong place.
    pub(super) fn starting_after(last: u64) -> Self {
        Self { open: BTreeMap::new(), last }
    }

    /// A cursor can be used again, as when a reply was lost, until the one after it is.
    pub(super) fn resume(&mut self, cursor: u64) -> Option<Key> {
        let (position, earlier) = self.open.get(&cursor)?.clone();
        self.open.remove(&earlier);
        Some(position)
    }

    pub(super) fn issue(&mut self, position: Key, after: u64) -> u64 {
        if self.open.len() >= MAX_CURSORS {
            self.open.pop_first();
        }
        self.last += 1;
        self.open.insert(self.last, (position, after));
        self.last
    }
}
