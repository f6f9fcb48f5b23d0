//! Ordered, versioned storage.
//!
//! Balancing asks for the load of a range and the key that halves it; repair asks for its digest.
//! To answer without reading everything, the store cuts its keys into segments of up to a few
//! hundred, and keeps a [`Summary`] of each in memory.

mod backend;
mod demand;
#[cfg(feature = "node")]
mod disk;
mod entry;
#[cfg(feature = "node")]
mod journal;
mod memory;
#[cfg(feature = "node")]
mod recovery;

use std::ops::ControlFlow;

pub(crate) use backend::Backend;
pub(crate) use demand::Demand;
#[cfg(feature = "node")]
pub(crate) use disk::{Batch, Disk};
pub(crate) use entry::{Cohort, Entry, LoadUnit, Record, Stamp, Summary, Term};
pub(crate) use memory::Memory;
#[cfg(feature = "node")]
pub(crate) use recovery::OpenError;

use crate::key::{Key, Range};

const SEGMENT_ENTRIES: u64 = 256;
/// A small store can afford finer segments, which make digests cheaper.
const FINEST_SEGMENT: u64 = 32;
/// The most records that one step passes over, lest a sea of tombstones make queries wait.
const MAX_SKIPPED: u64 = 16_384;
const SEGMENT_BYTES: u64 = 1 << 20;

/// How much one read may return. The first entry is returned whatever its size.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub entries: usize,
    pub bytes: usize,
}

pub(crate) struct Store {
    backend: Box<dyn Backend>,
    /// Sorted by start. Each runs to the start of the next, and the first starts at the lowest key.
    segments: Vec<Segment>,
    total: Summary,
    changes: u64,
    removals: u64,
}

#[derive(Default)]
struct Segment {
    start: Key,
    summary: Summary,
}

impl Segment {
    fn is_oversized(&self, limit: u64) -> bool {
        let entries = self.summary.entries();
        entries > limit || (entries > 1 && self.summary.bytes > SEGMENT_BYTES)
    }
}

impl Store {
    pub(crate) fn in_memory() -> Self {
        Self::open(Box::new(Memory::default()))
    }

    /// Reads `backend` once, to index it.
    pub(crate) fn open(backend: Box<dyn Backend>) -> Self {
        let mut segments = Vec::with_capacity(1);
        let mut open = Segment::default();
        backend.scan(&Range::all(), &mut |key, record| {
            if open.summary.entries() >= SEGMENT_ENTRIES / 2 || open.summary.bytes >= SEGMENT_BYTES / 2 {
                let next = Segment { start: key.clone(), summary: Summary::default() };
                segments.push(std::mem::replace(&mut open, next));
            }
            open.summary += Summary::of(key, record);
            ControlFlow::Continue(())
        });
        segments.push(open);
        let total = segments.iter().map(|segment| segment.summary).sum();
        Self { backend, segments, total, changes: 0, removals: 0 }
    }

    /// How many records have been stored or removed since the store was opened.
    pub(crate) fn changes(&self) -> u64 {
        self.changes
    }

    /// How many of those were removed.
    pub(crate) fn removals(&self) -> u64 {
        self.removals
    }

    pub(crate) fn total(&self) -> Summary {
        self.total
    }

    pub(crate) fn get(&self, key: &Key) -> Option<Record> {
        self.backend.get(key)
    }

    /// Stores `entry` unless a record that wins over it is there. Returns what was there.
    pub(crate) fn merge(&mut self, entry: &Entry) -> Option<Record> {
        let old = self.backend.get(&entry.key);
        if old.as_ref().is_some_and(|old| *old >= entry.record) {
            return old;
        }
        let at = self.segment_of(&entry.key);
        if let Some(old) = &old {
            self.deduct(at, Summary::of(&entry.key, old));
        }
        let added = Summary::of(&entry.key, &entry.record);
        self.segments[at].summary += added;
        self.total += added;
        self.changes += 1;
        self.backend.insert(entry.key.clone(), entry.record.clone());
        if self.segments[at].is_oversized(self.segment_limit()) {
            self.halve_segment(at);
        }
        old
    }

    pub(crate) fn remove(&mut self, key: &Key) {
        self.remove_all(Vec::from_iter(self.get(key).map(|record| (key.clone(), Summary::of(key, &record)))));
    }

    /// Removes up to `limit` entries from the start of `range`. Returns the rest, if it has more.
    pub(crate) fn discard(&mut self, range: &Range, limit: usize) -> Option<Range> {
        let (mut doomed, mut rest) = (Vec::new(), None);
        self.scan(range, |key, record| {
            if doomed.len() < limit {
                doomed.push((key.clone(), Summary::of(key, record)));
            } else {
                rest = range.from(key);
            }
            rest.is_none()
        });
        self.remove_all(doomed);
        rest
    }

    /// Removes the tombstones that `expired` picks, from `start` on. Returns where to go on, if it
    /// stopped early.
    pub(crate) fn collect_tombstones(
        &mut self,
        start: &Key,
        mut expired: impl FnMut(&Key, Stamp) -> bool,
    ) -> Option<Key> {
        let (mut doomed, mut read) = (Vec::new(), 0);
        let mut segments = (self.segment_of(start)..self.segments.len())
            .filter(|&at| self.segments[at].summary.tombstones > 0);
        while read < MAX_SKIPPED
            && let Some(at) = segments.next()
        {
            read += self.segments[at].summary.entries();
            self.scan(&self.segment_range(at), |key, record| {
                if record.value.is_none() && expired(key, record.stamp) {
                    doomed.push((key.clone(), Summary::of(key, record)));
                }
                true
            });
        }
        let next = segments.next().map(|at| self.segments[at].start.clone());
        self.remove_all(doomed);
        next
    }

    /// Shows `visit` the records of `range` in key order, for as long as it returns true.
    pub(crate) fn scan(&self, range: &Range, mut visit: impl FnMut(&Key, &Record) -> bool) {
        self.backend.scan(range, &mut |key, record| {
            if visit(key, record) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
    }

    /// The first entries of `range` that `wanted` picks, and the key to go on from if it may have more.
    pub(crate) fn page(
        &self,
        range: &Range,
        budget: Budget,
        mut wanted: impl FnMut(&Key, &Record) -> bool,
    ) -> (Vec<Entry>, Option<Key>) {
        let (mut entries, mut bytes, mut skipped, mut next) = (Vec::new(), 0, 0, None);
        self.scan(range, |key, record| {
            if !wanted(key, record) {
                skipped += 1;
                next = (skipped > MAX_SKIPPED).then(|| key.clone());
                return next.is_none();
            }
            bytes += record.size(key);
            if !entries.is_empty() && (entries.len() >= budget.entries || bytes > budget.bytes) {
                next = Some(key.clone());
                return false;
            }
            entries.push(Entry { key: key.clone(), record: record.clone() });
            true
        });
        (entries, next)
    }

    pub(crate) fn first_key(&self, range: &Range) -> Option<Key> {
        let mut first = None;
        self.scan(range, |key, _| {
            first = Some(key.clone());
            false
        });
        first
    }

    pub(crate) fn summary(&self, range: &Range) -> Summary {
        self.pieces(range).map(|(_, summary)| summary).sum()
    }

    /// Cuts the segments at the bounds of `ranges`, so that summing those reads nothing, and joins
    /// small segments that earlier bounds had kept apart.
    pub(crate) fn align(&mut self, ranges: &[Range]) {
        let bounds: Vec<&Key> =
            ranges.iter().flat_map(|range| [Some(range.start()), range.end()]).flatten().collect();
        let limit = self.segment_limit();
        self.segments.dedup_by(|next, kept| {
            let mut joined = kept.summary;
            joined += next.summary;
            let small = joined.entries() <= limit / 2 && joined.bytes <= SEGMENT_BYTES / 4;
            let join = small && bounds.binary_search(&&next.start).is_err();
            kept.summary = if join { joined } else { kept.summary };
            join
        });
        bounds.into_iter().for_each(|bound| self.cut(bound));
        self.segments.shrink_to_fit();
    }

    /// The key of `range` at which the running sum of `weight` first exceeds `below`.
    pub(crate) fn key_at(&self, range: &Range, below: u64, weight: impl Fn(&Summary) -> u64) -> Option<Key> {
        let mut passed = 0;
        let (at, _) = self.pieces(range).find(|(_, summary)| {
            let reached = passed + weight(summary) > below;
            passed += if reached { 0 } else { weight(summary) };
            reached
        })?;
        let mut found = None;
        self.scan(&self.segment_range(at).intersect(range)?, |key, record| {
            passed += weight(&Summary::of(key, record));
            found = (passed > below).then(|| key.clone());
            found.is_none()
        });
        found
    }

    /// What each segment holds of `range`. Only the two outer ones may have to be read.
    fn pieces<'a>(&'a self, range: &'a Range) -> impl Iterator<Item = (usize, Summary)> + 'a {
        let first = self.segment_of(range.start());
        let end = range
            .end()
            .map_or(self.segments.len(), |end| self.segments.partition_point(|segment| segment.start < *end));
        (first..end).map(move |at| {
            let segment = &self.segments[at];
            let cut_below = at == first && segment.start != *range.start();
            let cut_above = at + 1 == end && self.segments.get(end).map(|next| &next.start) != range.end();
            let partial = (cut_below || cut_above) && segment.summary.entries() > 0;
            let piece = partial.then(|| self.segment_range(at).intersect(range)).flatten();
            (at, piece.map_or(segment.summary, |piece| self.read_summary(&piece)))
        })
    }

    fn read_summary(&self, range: &Range) -> Summary {
        let mut summary = Summary::default();
        self.scan(range, |key, record| {
            summary += Summary::of(key, record);
            true
        });
        summary
    }

    fn segment_limit(&self) -> u64 {
        (self.total.entries() / 1024).clamp(FINEST_SEGMENT, SEGMENT_ENTRIES)
    }

    fn segment_of(&self, key: &Key) -> usize {
        self.segments.partition_point(|segment| segment.start <= *key) - 1
    }

    fn segment_range(&self, at: usize) -> Range {
        let end = self.segments.get(at + 1).map(|next| next.start.clone());
        Range::new(self.segments[at].start.clone(), end).expect("segments are strictly sorted")
    }

    fn halve_segment(&mut self, at: usize) {
        let half = self.segments[at].summary.entries() / 2;
        if let Some(middle) = self.key_at(&self.segment_range(at), half, Summary::entries) {
            self.cut(&middle);
        }
    }

    fn cut(&mut self, boundary: &Key) {
        let at = self.segment_of(boundary);
        let Some((_, upper)) = self.segment_range(at).split_at(boundary) else { return };
        let summary = self.read_summary(&upper);
        self.segments[at].summary -= summary;
        self.segments.insert(at + 1, Segment { start: upper.start().clone(), summary });
    }

    fn remove_all(&mut self, doomed: Vec<(Key, Summary)>) {
        for (key, summary) in doomed {
            self.backend.remove(&key);
            self.removals += 1;
            self.changes += 1;
            let at = self.segment_of(&key);
            self.deduct(at, summary);
            // One empty segment may stay, since it can mark the bound of a range.
            let is_empty =
                |at: usize| self.segments.get(at).is_some_and(|segment| segment.summary.entries() == 0);
            if at > 0 && is_empty(at) && is_empty(at - 1) {
                self.segments.remove(at);
            }
        }
    }

    fn deduct(&mut self, at: usize, summary: Summary) {
        self.segments[at].summary -= summary;
        self.total -= summary;
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_index_agrees_with_the_data_through_writes_and_removals() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut store = Store::in_memory();
        let key = |rng: &mut Xoshiro256PlusPlus| Key::from(rng.random_range(0..6000u16).to_be_bytes());
        for step in 0..30_000 {
            let value = rng.random_bool(0.8).then(|| vec![0; rng.random_range(0..9)].into());
            let record = Record::new(rng.random_range(0..1000), value);
            store.merge(&Entry { key: key(&mut rng), record });
            let Some(range) = Range::new(key(&mut rng), Some(key(&mut rng))).filter(|_| step % 200 == 0)
            else {
                continue;
            };
            let summary = store.read_summary(&range);
            assert_eq!(store.summary(&range), summary, "step {step}");
            assert_eq!(store.total(), store.read_summary(&Range::all()));
            if let Some(median) = store.key_at(&range, summary.keys / 2, |summary| summary.keys) {
                let below = range.until(&median).map_or(0, |lower| store.summary(&lower).keys);
                assert_eq!(below, summary.keys / 2);
            }
            store.align(std::slice::from_ref(&range));
            assert_eq!(store.summary(&range), summary);
            assert_eq!(store.discard(&range, 400).is_none(), summary.entries() <= 400);
            store.collect_tombstones(&Key::default(), |_, stamp| stamp < 100);
        }
        assert!(store.segments.len() > 3);
        let total = store.total();
        assert_eq!(Store::open(store.backend).total(), total);
    }

    #[test]
    fn a_sea_of_tombstones_is_crossed_and_collected_in_steps() {
        let mut store = Store::in_memory();
        for nth in 0..=40_000u32 {
            let record = Record::new(1, (nth == 40_000).then(|| "last".into()));
            store.merge(&Entry { key: nth.to_be_bytes().into(), record });
        }
        let (budget, start) = (Budget { entries: 1, bytes: 1 }, Some(Key::default()));
        let page = |from: &Key| {
            store.page(&Range::starting_at(from.clone()), budget, |_, record| record.value.is_some())
        };
        let found = std::iter::successors(start.clone(), |from| page(from).1).map(|from| page(&from).0.len());
        assert_eq!(found.collect::<Vec<_>>(), [0, 0, 1]);
        assert_eq!(
            std::iter::successors(start, |from| store.collect_tombstones(from, |_, _| true)).count(),
            3
        );
        assert_eq!(store.total().entries(), 1);
    }

    #[test]
    fn the_later_record_wins_in_either_order() {
        let put = Entry { key: "k".into(), record: Record::new(1, Some("v".into())) };
        let delete = Entry { key: "k".into(), record: Record::new(2, None) };
        for order in [[&put, &delete], [&delete, &put]] {
            let mut store = Store::in_memory();
            order.into_iter().for_each(|entry| drop(store.merge(entry)));
            assert_eq!(store.get(&put.key), Some(delete.record.clone()));
        }
    }
}
