//! Ordered, versioned storage.

mod backend;
mod count;
mod deferred;
mod demand;
#[cfg(feature = "node")]
mod disk;
mod entry;
#[cfg(feature = "node")]
mod error;
#[cfg(feature = "node")]
mod format;
#[cfg(fuzzing)]
pub(crate) mod fuzz;
mod gist;
mod index;
#[cfg(feature = "node")]
mod journal;
#[cfg(feature = "node")]
mod keyspace;
#[cfg(feature = "node")]
mod lately;
mod lifetime;
mod memory;
mod read;
#[cfg(feature = "node")]
mod recovery;
#[cfg(feature = "node")]
mod salvage;
mod search;
#[cfg(feature = "node")]
mod sweep;
#[cfg(feature = "node")]
mod tables;
#[cfg(feature = "node")]
mod vault;

use std::cmp::Ordering;
use std::ops::ControlFlow;

pub(crate) use backend::{Backend, Extent, Records};
pub(crate) use count::{Count, Counted};
pub(crate) use deferred::Read;
pub(crate) use demand::Demand;
#[cfg(feature = "node")]
pub(crate) use disk::{Batch, Disk};
pub(crate) use entry::{Cohort, Entry, Head, LARGE_VALUE_LEN, LoadUnit, Record, Summary, Value};
#[cfg(feature = "node")]
pub(crate) use error::OpenError;
pub(crate) use gist::Gist;
use index::{MAX_SKIPPED, SEGMENT_ENTRIES, Segment, index};
pub(crate) use lifetime::{Date, Deadlines, Lifetime, NEVER, Stamp};
pub(crate) use memory::Memory;
use read::Route;
pub(crate) use read::{Budget, Direction, Reader, Sought, Take};
#[cfg(feature = "node")]
pub(crate) use salvage::salvage;
#[cfg(feature = "node")]
pub(crate) use tables::Resources;
#[cfg(feature = "node")]
pub(crate) use vault::sync_directory;

use crate::key::{Key, Range};
use crate::prefetch::prefetch;

/// About the most records that one step of expiry reads, lest queries wait.
const EXPIRY_STEP: u64 = 4096;
/// Of the values that a discard has in memory at once.
const DISCARD_BYTES: usize = 8 << 20;

pub(crate) struct Store {
    backend: Box<dyn Backend>,
    /// Sorted by start. Each runs to the start of the next, and the first starts at the lowest key.
    segments: Vec<Segment>,
    /// The place of the one that changed last, where the next key of a run is likely to lie.
    latest: usize,
    total: Gist,
    changes: u64,
    expiries: u64,
}

/// The record that an entry finds in its place.
#[derive(Clone, Copy)]
pub(crate) struct Incumbent {
    pub changed_at: Stamp,
    /// When its value expires, if it has one.
    pub alive_until: Option<Date>,
    /// `Greater` if it wins over the entry.
    pub order: Ordering,
}

impl Store {
    pub(crate) fn in_memory() -> Self {
        Self::open(Box::new(Memory::default()))
    }

    /// Reads `backend` once to index it, unless it has saved the index.
    pub(crate) fn open(mut backend: Box<dyn Backend>) -> Self {
        let saved = backend.saved_segments().into_iter().map(|(start, gist)| Segment { start, gist });
        let mut segments = Vec::from_iter(saved);
        if segments.first().is_none_or(|first| !first.start.is_empty()) {
            segments.iter().for_each(|segment| backend.save_segment(&segment.start, None));
            segments = index(&*backend);
            segments.iter().for_each(|segment| backend.save_segment(&segment.start, Some(segment.gist)));
        }
        let mut total = Gist::default();
        segments.iter().for_each(|segment| total += segment.gist);
        Self { backend, segments, latest: 0, total, changes: 0, expiries: 0 }
    }

    pub(crate) fn prefetch(&self) {
        prefetch(&*self.backend);
        prefetch(&self.segments[..self.segments.len().min(4)]);
    }

    /// How many records have been stored or removed, or other changes noted, since the store was opened.
    pub(crate) fn changes(&self) -> u64 {
        self.changes
    }

    /// How many values have expired here.
    pub(crate) fn expiries(&self) -> u64 {
        self.expiries
    }

    pub(crate) fn total(&self) -> Summary {
        self.total.summary
    }

    /// How many of its values have a deadline.
    pub(crate) fn expiring(&self) -> u64 {
        self.total.deadlines.count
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
        if incumbent.is_none_or(|incumbent| incumbent.order.is_lt()) {
            self.replace(&entry.key, old.as_ref(), entry.record.clone());
        }
        incumbent
    }

    /// Stores `record`, whatever is there. Returns whether anything was.
    pub(crate) fn set(&mut self, key: &Key, record: Record) -> bool {
        let old = self.head(key);
        self.replace(key, old.as_ref(), record);
        old.is_some()
    }

    /// The record that `head` of `key` stands for. It may wait for the disk.
    pub(crate) fn complete(&self, key: &Key, head: Head) -> Record {
        self.backend.complete(key, head)
    }

    /// Counts a change to something that is synced with the records. Returns the new count of changes.
    pub(crate) fn note_change(&mut self) -> u64 {
        self.changes += 1;
        self.changes
    }

    pub(crate) fn note_expiries(&mut self, count: usize) {
        self.expiries += count as u64;
    }

    /// Up to `limit` of the keys in `range` whose deadlines have come by `date`.
    pub(crate) fn due(&mut self, range: &Range, date: Date, limit: usize) -> Vec<Key> {
        let mut due = Vec::new();
        for at in self.segments_of(range) {
            if due.len() >= limit {
                break;
            } else if self.segments[at].gist.deadlines.soonest > date {
                continue;
            }
            let mut soonest = NEVER;
            self.scan(&self.segment_range(at), |key, head| {
                soonest = soonest.min(head.deadline());
                due.extend((head.deadline() <= date && range.contains(key)).then(|| key.clone()));
                true
            });
            self.segments[at].gist.deadlines.soonest = soonest;
        }
        due.truncate(limit);
        due
    }

    /// Whether some value's deadline may have come by `date`.
    pub(crate) fn has_due(&self, date: Date) -> bool {
        self.expiring() > 0 && self.segments.iter().any(|segment| segment.gist.deadlines.soonest <= date)
    }

    /// Puts tombstones in place of some of the values whose deadlines have come by `date`.
    pub(crate) fn expire(&mut self, date: Date) {
        let (mut due, mut read) = (Vec::new(), 0);
        for at in 0..self.segments.len() {
            if self.segments[at].gist.deadlines.soonest > date {
                continue;
            } else if read >= EXPIRY_STEP {
                break;
            }
            let mut soonest = NEVER;
            self.scan(&self.segment_range(at), |key, head| {
                if head.deadline() <= date {
                    due.push((key.clone(), head.clone()));
                } else {
                    soonest = soonest.min(head.deadline());
                }
                true
            });
            read += self.segments[at].entries();
            self.segments[at].gist.deadlines.soonest = soonest;
        }
        self.expiries += due.len() as u64;
        due.iter().for_each(|(key, head)| self.replace(key, Some(head), head.expire(key)));
    }

    /// Returns whether it was there.
    pub(crate) fn remove(&mut self, key: &Key) -> bool {
        let old = self.head(key).map(|head| (key.clone(), head));
        self.remove_all(old.as_slice());
        old.is_some()
    }

    /// Removes up to `limit` entries from the start of `range`. Returns the rest, if it has more.
    pub(crate) fn discard(&mut self, range: &Range, mut limit: usize) -> Option<Range> {
        let mut left = range.clone();
        loop {
            let (mut doomed, mut bytes, mut rest) = (Vec::new(), 0, None);
            self.scan(&left, |key, head| {
                if doomed.len() < limit && bytes < DISCARD_BYTES {
                    bytes += head.value_len();
                    doomed.push((key.clone(), head.clone()));
                } else {
                    rest = range.from(key);
                }
                rest.is_none()
            });
            self.remove_all(&doomed);
            (left, limit) = (rest?, limit - doomed.len());
            if limit == 0 {
                return Some(left);
            }
        }
    }

    /// Removes some tombstones from `start` on. Returns where to go on, if it stopped early.
    pub(crate) fn remove_tombstones(&mut self, start: &Key) -> Option<Key> {
        let (mut doomed, mut read) = (Vec::new(), 0);
        let mut segments = (self.segment_of(start)..self.segments.len())
            .filter(|&at| self.segments[at].gist.summary.tombstones > 0);
        while read < MAX_SKIPPED
            && let Some(at) = segments.next()
        {
            read += self.segments[at].entries();
            self.scan(&self.segment_range(at), |key, record| {
                if record.value.is_none() {
                    doomed.push((key.clone(), record.clone()));
                }
                true
            });
        }
        let next = segments.next().map(|at| self.segments[at].start.clone());
        self.remove_all(&doomed);
        next
    }

    /// Shows `visit` the heads of `range` in key order, for as long as it returns true.
    pub(crate) fn scan(&self, range: &Range, mut visit: impl FnMut(&Key, &Head) -> bool) {
        let mut visit = |key: &Key, head: &Head| {
            if visit(key, head) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let places = self.segments_of(range);
        if let [only] = &self.segments[places] {
            if only.entries() > 0 {
                self.backend.scan(range, &mut visit);
            }
            return;
        }
        let mut rest = Some(range.clone());
        while let Some(range) = rest {
            let route = self.route(&range, Sought::Entries, 4 * SEGMENT_ENTRIES);
            let has_ended = route.scan(&*self.backend, &mut visit);
            rest = route.next.filter(|_| has_ended).and_then(|next| range.from(&next));
        }
    }

    /// Has `job` read the first part of `range`. It is shown `enough` of what is `sought`, if there
    /// are as many and they are not too far apart, and may be shown others.
    pub(crate) fn read<T>(
        &self,
        range: &Range,
        sought: Sought,
        enough: usize,
        job: impl FnOnce(Reader<'_>) -> T + Send + 'static,
    ) -> Read<T> {
        self.read_along(self.route(range, sought, enough as u64), job)
    }

    /// Has `job` read `range` itself, with no regard to the index.
    pub(crate) fn read_whole<T>(
        &self,
        range: &Range,
        job: impl FnOnce(Reader<'_>) -> T + Send + 'static,
    ) -> Read<T> {
        self.read_along(
            Route { stretches: vec![(range.clone(), None)], next: None, direction: Direction::Forward },
            job,
        )
    }

    fn read_along<T>(&self, route: Route, job: impl FnOnce(Reader<'_>) -> T + Send + 'static) -> Read<T> {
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
        let order = old.rank().cmp(&record.rank()).then_with(by_value);
        let alive_until = old.value.as_ref().map(|_| old.deadline());
        Incumbent { changed_at: old.changed_at(), alive_until, order }
    }

    fn replace(&mut self, key: &Key, old: Option<&Head>, record: Record) {
        let at = self.segment_of(key);
        self.latest = at;
        if let Some(old) = old {
            self.backend.release(key, old);
            self.deduct(at, Gist::of(key, old));
        }
        let added = Gist::of(key, &record.clone().into());
        self.segments[at].gist += added;
        self.total += added;
        self.changes += 1;
        self.backend.insert(key.clone(), record);
        self.save_segment(at);
        if self.segments[at].is_oversized(self.segment_limit()) {
            self.halve_segment(at);
        }
    }

    /// `doomed` is in key order.
    fn remove_all(&mut self, doomed: &[(Key, Head)]) {
        self.changes += doomed.len() as u64;
        // From the back, since a list then has least to close up.
        for (key, head) in doomed.iter().rev() {
            self.backend.release(key, head);
            self.backend.remove(key);
        }
        let mut rest = doomed;
        while let Some((first, _)) = rest.first() {
            let at = self.segment_of(first);
            let end = self.segments.get(at + 1).map(|next| &next.start);
            let (inside, beyond) =
                rest.split_at(rest.iter().take_while(|(key, _)| end.is_none_or(|end| key < end)).count());
            self.remove_from_segment(at, inside);
            rest = beyond;
        }
    }

    fn remove_from_segment(&mut self, at: usize, doomed: &[(Key, Head)]) {
        self.latest = at;
        if doomed.len() as u64 == self.segments[at].entries() {
            self.deduct(at, self.segments[at].gist);
        } else {
            doomed.iter().for_each(|(key, head)| self.deduct(at, Gist::of(key, head)));
        }
        // One empty segment may stay, since it can mark the bound of a range.
        if at > 0 && self.segments[at].entries() == 0 && self.segments[at - 1].entries() == 0 {
            self.backend.save_segment(&self.segments.remove(at).start, None);
        } else {
            self.save_segment(at);
        }
    }

    fn deduct(&mut self, at: usize, gist: Gist) {
        self.segments[at].gist -= gist;
        self.total -= gist;
    }
}

#[cfg(test)]
mod tests;
