//! The sorted map under a store.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};

use super::Record;
use crate::key::{Key, Range};

/// A sorted map of records.
///
/// Nothing here returns an error. A backend that can fail remembers the failure, and whoever runs
/// the peer must check for it before letting any of the peer's effects out.
pub(crate) trait Backend: Send {
    fn get(&self, key: &Key) -> Option<Record>;
    fn insert(&mut self, key: Key, record: Record);
    fn remove(&mut self, key: &Key);
    /// Shows `visit` the records of `range` in key order, until it breaks.
    fn scan(&self, range: &Range, visit: &mut dyn FnMut(&Key, &Record) -> ControlFlow<()>);
}

impl Backend for BTreeMap<Key, Record> {
    fn get(&self, key: &Key) -> Option<Record> {
        BTreeMap::get(self, key).cloned()
    }

    fn insert(&mut self, key: Key, record: Record) {
        BTreeMap::insert(self, key, record);
    }

    fn remove(&mut self, key: &Key) {
        BTreeMap::remove(self, key);
    }

    fn scan(&self, range: &Range, visit: &mut dyn FnMut(&Key, &Record) -> ControlFlow<()>) {
        let bounds = (Bound::Included(range.start()), range.end().map_or(Bound::Unbounded, Bound::Excluded));
        let _ = self.range::<Key, _>(bounds).try_for_each(|(key, record)| visit(key, record));
    }
}
