//! The sorted map under a store.

use std::ops::ControlFlow;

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
