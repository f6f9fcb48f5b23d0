//! Ordered, versioned storage.

mod backend;
mod demand;
#[cfg(feature = "node")]
mod disk;
mod entry;
#[cfg(feature = "node")]
mod format;
#[cfg(fuzzing)]
pub(crate) mod fuzz;
mod index;
#[cfg(feature = "node")]
mod journal;
#[cfg(feature = "node")]
mod lately;
mod memory;
mod read;
#[cfg(feature = "node")]
mod recovery;
#[cfg(feature = "node")]
mod sweep;
#[cfg(feature = "node")]
mod tables;
#[cfg(feature = "node")]
mod vault;

use std::cmp::Ordering;
use std::ops::ControlFlow;

pub(crate) use backend::{Backend, Extent, Records};
pub(crate) use demand::Demand;
#[cfg(feature = "node")]
pub(crate) use disk::{Batch, Disk};
pub(crate) use entry::{Cohort, Entry, Head, LARGE_VALUE_LEN, LoadUnit, Record, Stamp, Summary, Term, Value};
use index::{MAX_SKIPPED, SEGMENT_ENTRIES, Segment, index};
pub(crate) use memory::Memory;
pub(crate) use read::{Budget, Read, Reader, Sought, Take};
#[cfg(feature = "node")]
pub(crate) use recovery::OpenError;
#[cfg(feature = "node")]
pub(crate) use tables::Resources;

use crate::key::{Key, Range};

pub(crate) struct Store {
    backend: Box<dyn Backend>,
    /// Sorted by start. Each runs to the start of the next, and the first starts at the lowest key.
    segments: Vec<Segment>,
    total: Summary,
    changes: u64,
    removals: u64,
}

/// The record that an entry finds in its place.
#[derive(Clone, Copy)]
pub(crate) struct Incumbent {
    pub stamp: Stamp,
    pub has_value: bool,
    /// `Greater` if it is another write than the entry, and wins over it.
    pub as_write: Ordering,
    /// The same, but two cohorts' tries of one write differ too.
    pub as_record: Ordering,
}

impl Store {
    pub(crate) fn in_memory() -> Self {
        Self::open(Box::new(Memory::default()))
    }

    /// Reads `backend` once to index it, unless it has saved the index.
    pub(crate) fn open(mut backend: Box<dyn Backend>) -> Self {
        let saved = backend.saved_segments().into_iter().map(|(start, summary)| Segment { start, summary });
        let mut segments = Vec::from_iter(saved);
        if segments.first().is_none_or(|first| !first.start.is_empty()) {
            segments.iter().for_each(|segment| backend.save_segment(&segment.start, None));
            segments = index(&*backend);
            segments.iter().for_each(|segment| backend.save_segment(&segment.start, Some(segment.summary)));
        }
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

    pub(crate) fn head(&self, key: &Key) -> Option<Head> {
        self.backend.head(key)
    }

    pub(crate) fn get(&self, key: &Key) -> Option<Record> {
        self.fetch(key).wait()
    }

    /// Only a large value is left pending.
    pub(crate) fn fetch(&self, key: &Key) -> Read<Option<Record>> {
        let Some(head) = self.head(key) else { return Read::Done(None) };
        let is_apart = matches!(head.value, Some(Value::Apart(_)));
        match is_apart.then(|| self.backend.snapshot(&Range::only(key))).flatten() {
            None => Read::Done(Some(self.backend.complete(key, head))),
            Some(snapshot) => {
                let key = key.clone();
                Read::Pending(Box::new(move || Some(snapshot.complete(&key, head))))
            }
        }
    }

    pub(crate) fn incumbent(&self, entry: &Entry) -> Option<Incumbent> {
        self.head(&entry.key).map(|old| self.compare(&old, entry))
    }

    pub(crate) fn write_ahead(&self, entry: &Entry) -> Read<()> {
        self.backend.write_ahead(entry)
    }

    /// Stores `entry` unless a record that wins over it is there. Returns what was there.
    pub(crate) fn merge(&mut self, entry: &Entry) -> Option<Incumbent> {
        let old = self.head(&entry.key);
        let incumbent = old.as_ref().map(|old| self.compare(old, entry));
        if incumbent.is_some_and(|incumbent| incumbent.as_record.is_ge()) {
            return incumbent;
        }
        let at = self.segment_of(&entry.key);
        if let Some(old) = &old {
            self.deduct(at, &entry.key, old);
        }
        let added = Summary::of(&entry.key, &entry.record.clone().into());
        self.segments[at].summary += added;
        self.total += added;
        self.changes += 1;
        self.backend.insert(entry.key.clone(), entry.record.clone());
        self.save_segment(at);
        if self.segments[at].is_oversized(self.segment_limit()) {
            self.halve_segment(at);
        }
        incumbent
    }

    pub(crate) fn remove(&mut self, key: &Key) {
        self.remove_all(Vec::from_iter(self.head(key).map(|head| (key.clone(), head))));
    }

    /// Removes up to `limit` entries from the start of `range`. Returns the rest, if it has more.
    pub(crate) fn discard(&mut self, range: &Range, limit: usize) -> Option<Range> {
        let (mut doomed, mut rest) = (Vec::new(), None);
        self.scan(range, |key, record| {
            if doomed.len() < limit {
                doomed.push((key.clone(), record.clone()));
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
                    doomed.push((key.clone(), record.clone()));
                }
                true
            });
        }
        let next = segments.next().map(|at| self.segments[at].start.clone());
        self.remove_all(doomed);
        next
    }

    /// Shows `visit` the heads of `range` in key order, for as long as it returns true.
    pub(crate) fn scan(&self, range: &Range, mut visit: impl FnMut(&Key, &Head) -> bool) {
        let mut visit = |key: &Key, head: &Head| {
            if visit(key, head) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let mut rest = Some(range.clone());
        while let Some(range) = rest {
            let route = self.route(&range, Sought::Entries, 4 * SEGMENT_ENTRIES);
            let has_ended = route.scan(&*self.backend, &mut visit);
            rest = route.next.filter(|_| has_ended).and_then(|next| range.from(&next));
        }
    }

    /// Has `job` read the start of `range`. It is shown `enough` of what is `sought`, if there
    /// are as many and they are not too far apart, and may be shown others.
    pub(crate) fn read<T>(
        &self,
        range: &Range,
        sought: Sought,
        enough: usize,
        job: impl FnOnce(Reader<'_>) -> T + Send + 'static,
    ) -> Read<T> {
        let route = self.route(range, sought, enough as u64);
        let waits = |(_, extent): &(_, Option<Extent>)| {
            !extent.as_ref().is_some_and(|extent| self.backend.has_at_hand(extent))
        };
        let whole = |(stretch, extent): &(Range, Option<Extent>)| {
            extent.as_ref().map_or(stretch, |extent| &extent.range).clone()
        };
        let hull = || Some(whole(route.stretches.first()?).hull(&whole(route.stretches.last()?)));
        match route.stretches.iter().any(waits).then(|| self.backend.snapshot(&hull()?)).flatten() {
            Some(snapshot) => Read::Pending(Box::new(move || job(Reader { records: &*snapshot, route }))),
            None => Read::Done(job(Reader { records: &*self.backend, route })),
        }
    }

    pub(crate) fn first_key(&self, range: &Range) -> Option<Key> {
        let mut first = None;
        self.scan(range, |key, _| {
            first = Some(key.clone());
            false
        });
        first
    }

    fn compare(&self, old: &Head, Entry { key, record }: &Entry) -> Incumbent {
        let by_value = || {
            let is_repeat = old.fingerprint(key) == Head::from(record.clone()).fingerprint(key);
            if is_repeat {
                Ordering::Equal
            } else {
                self.backend.complete(key, old.clone()).value.cmp(&record.value)
            }
        };
        let as_write = old.stamp.cmp(&record.stamp).then_with(by_value);
        let as_record = as_write.then(old.cohort.cmp(&record.cohort));
        Incumbent { stamp: old.stamp, has_value: old.value.is_some(), as_write, as_record }
    }

    fn remove_all(&mut self, doomed: Vec<(Key, Head)>) {
        for (key, head) in doomed {
            self.removals += 1;
            self.changes += 1;
            let at = self.segment_of(&key);
            self.deduct(at, &key, &head);
            self.backend.remove(&key);
            // One empty segment may stay, since it can mark the bound of a range.
            let is_empty =
                |at: usize| self.segments.get(at).is_some_and(|segment| segment.summary.entries() == 0);
            if at > 0 && is_empty(at) && is_empty(at - 1) {
                self.backend.save_segment(&self.segments.remove(at).start, None);
            } else {
                self.save_segment(at);
            }
        }
    }

    fn deduct(&mut self, at: usize, key: &Key, head: &Head) {
        let summary = Summary::of(key, head);
        self.backend.release(key, head);
        self.segments[at].summary -= summary;
        self.total -= summary;
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn read_unindexed(store: &Store, range: &Range) -> Summary {
        let mut summary = Summary::default();
        store.backend.scan(range, &mut |key, head| {
            summary += Summary::of(key, head);
            ControlFlow::Continue(())
        });
        summary
    }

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
            let summary = read_unindexed(&store, &range);
            assert_eq!(store.summary(&range), summary, "step {step}");
            assert_eq!(store.total(), read_unindexed(&store, &Range::all()));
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
    fn a_sea_of_tombstones_is_skipped_by_a_page_and_collected_in_steps() {
        let mut store = Store::in_memory();
        for nth in 0..=40_000u32 {
            let record = Record::new(1, (nth == 40_000).then(|| "last".into()));
            store.merge(&Entry { key: nth.to_be_bytes().into(), record });
        }
        let first_value = |reader: Reader<'_>| {
            let mut shown = 0;
            let page = reader.page(Budget { entries: 1, bytes: 1 }, |_, head| {
                shown += 1;
                if head.value.is_some() { Take::All } else { Take::Nothing }
            });
            (page.0.len(), page.1, shown <= SEGMENT_ENTRIES)
        };
        assert_eq!(store.read(&Range::all(), Sought::LiveKeys, 1, first_value).wait(), (1, None, true));
        let start = Some(Key::default());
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
            order.into_iter().for_each(|entry| _ = store.merge(entry));
            assert_eq!(store.get(&put.key), Some(delete.record.clone()));
        }
    }
}
