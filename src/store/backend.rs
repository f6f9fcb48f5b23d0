//! The sorted map under a store.

use std::ops::ControlFlow;

use super::{Entry, Gist, Head, Read, Record, Summary, Value};
use crate::key::{Bytes, Key, Range};

/// A segment of the store's index, as it is just now.
#[cfg_attr(not(feature = "node"), expect(dead_code, reason = "only a disk keeps segments at hand"))]
pub(crate) struct Extent {
    pub range: Range,
    pub summary: Summary,
}

/// A sorted map of records, to read.
///
/// Nothing here returns an error. A backend that can fail remembers the failure, and whoever runs
/// the peer must check for it before letting any of the peer's effects out.
pub(crate) trait Records {
    fn head(&self, key: &Key) -> Option<Head>;

    /// Shows `visit` the heads of `range` in key order, until it breaks.
    fn scan(&self, range: &Range, visit: &mut dyn FnMut(&Key, &Head) -> ControlFlow<()>);

    /// The same, for `part` of a segment that clients are scanning, and may scan again.
    fn scan_segment(&self, _: &Extent, part: &Range, visit: &mut dyn FnMut(&Key, &Head) -> ControlFlow<()>) {
        self.scan(part, visit);
    }

    /// The value of a head that says [`Value::Apart`].
    fn value_apart(&self, _: &Key, _: &Head) -> Bytes {
        Bytes::default()
    }

    fn complete(&self, key: &Key, head: Head) -> Record {
        let value = match head.value {
            None => None,
            Some(Value::Here(bytes)) => Some(bytes),
            Some(Value::Apart(_)) => Some(self.value_apart(key, &head)),
        };
        Record { stamp: head.stamp, lifetime: head.lifetime, value, cohort: head.cohort }
    }
}

/// The same, to write. The methods with a default are for a backend that is not all in memory.
pub(crate) trait Backend: Records + Send {
    fn insert(&mut self, key: Key, record: Record);
    fn remove(&mut self, key: &Key);

    /// Work that spares the batch which stores a large `entry` from writing its value.
    fn write_ahead(&self, _: &Entry) -> Read<()> {
        Read::Done(())
    }

    /// `head` is about to be replaced or removed.
    fn release(&mut self, _: &Key, _head: &Head) {}

    /// Keeps the gist of the store's segment at `start` with the records, or with `None` forgets it.
    fn save_segment(&mut self, _start: &Key, _: Option<Gist>) {}

    /// In key order.
    fn saved_segments(&self) -> Vec<(Key, Gist)> {
        Vec::new()
    }

    /// Whether [`Records::scan_segment`] would not have to wait, nor meet a value that is apart.
    fn has_at_hand(&self, _: &Extent) -> bool {
        true
    }

    /// The records of `range` as they are now, for another thread to read. `None` if reading never waits.
    fn snapshot(&self, _: &Range) -> Option<Box<dyn Records + Send>> {
        None
    }
}
