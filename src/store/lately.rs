//! What has been read lately: single heads, and the live keys of whole segments.

use std::ops::ControlFlow;
use std::sync::Arc;

use quick_cache::{Weighter, sync, unsync};

use super::{Extent, Head, Records, Summary, Value};
use crate::key::{Key, Range};

/// About what a head in a cache takes beside its key and value, alone and in a segment.
const LONE_OVERHEAD: u64 = 192;
const LISTED_OVERHEAD: u64 = 96;
/// About what a segment takes.
const SEGMENT_BYTES: u64 = 16 << 10;

/// `None` if there is no such key.
pub(super) type Heads = unsync::Cache<Key, Option<Head>, BySize>;

/// By their starts. A write changes its segment's summary, and so needs to tell nobody.
pub(super) struct Segments(sync::Cache<Key, Arc<Listing>, BySize>);

struct Listing {
    summary: Summary,
    live: Vec<(Key, Head)>,
}

#[derive(Clone)]
pub(super) struct BySize;

pub(super) fn heads(bytes: u64) -> Heads {
    Heads::with_weighter((bytes / (2 * LONE_OVERHEAD)) as usize, bytes, BySize)
}

impl Segments {
    pub(super) fn new(bytes: u64) -> Self {
        Self(sync::Cache::with_weighter((bytes / SEGMENT_BYTES) as usize, bytes, BySize))
    }

    pub(super) fn has(&self, extent: &Extent) -> bool {
        self.find(extent).is_some()
    }

    /// Shows `visit` the live keys in `part` of the segment, which is read from `records` if it is not here.
    pub(super) fn scan(
        &self,
        records: &dyn Records,
        extent: &Extent,
        part: &Range,
        visit: &mut dyn FnMut(&Key, &Head) -> ControlFlow<()>,
    ) {
        let listing = self.find(extent).unwrap_or_else(|| self.load(records, extent));
        let before = |bound: &Key| listing.live.partition_point(|(key, _)| key < bound);
        let within = &listing.live[before(part.start())..part.end().map_or(listing.live.len(), before)];
        let _ = within.iter().try_for_each(|(key, head)| visit(key, head));
    }

    fn find(&self, extent: &Extent) -> Option<Arc<Listing>> {
        self.0.get(extent.range.start()).filter(|listing| listing.summary == extent.summary)
    }

    fn load(&self, records: &dyn Records, Extent { range, summary }: &Extent) -> Arc<Listing> {
        let mut live = Vec::new();
        records.scan(range, &mut |key, head| {
            live.extend(head.value.is_some().then(|| (key.clone(), head.clone())));
            ControlFlow::Continue(())
        });
        let is_all_here = live
            .iter()
            .all(|(_, head)| matches!(head.value, Some(Value::Here(_))) && head.large_value().is_none());
        let listing = Arc::new(Listing { summary: *summary, live });
        if is_all_here {
            self.0.insert(range.start().clone(), listing.clone());
        }
        listing
    }
}

impl Weighter<Key, Option<Head>> for BySize {
    fn weight(&self, key: &Key, head: &Option<Head>) -> u64 {
        let value =
            if let Some(Head { value: Some(Value::Here(value)), .. }) = head { value.len() } else { 0 };
        (key.len() + value) as u64 + LONE_OVERHEAD
    }
}

impl Weighter<Key, Arc<Listing>> for BySize {
    fn weight(&self, start: &Key, listing: &Arc<Listing>) -> u64 {
        start.len() as u64
            + LONE_OVERHEAD
            + listing.summary.bytes
            + listing.live.capacity() as u64 * LISTED_OVERHEAD
    }
}
