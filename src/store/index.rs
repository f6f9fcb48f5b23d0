//! The index of segments.
//!
//! Balancing asks for the load of a range and the key that halves it; repair asks for its digest.
//! To answer without reading everything, the store cuts its keys into segments of up to a few
//! hundred, and keeps the [`Gist`] of each in memory. This index also tells a scan where nothing is
//! alive, and where something may have expired. A disk saves it with the records, so a start need not read those.

use std::ops::ControlFlow;

use super::read::Route;
use super::search::last_up_to;
use super::{Direction, Extent, Gist, Records, Sought, Store, Summary};
use crate::key::{Key, MAX_BOUND_LEN, Range};

pub(super) const SEGMENT_ENTRIES: u64 = 256;
/// A small store can afford finer segments, which make digests cheaper.
const FINEST_SEGMENT: u64 = 32;
/// The most records that one step passes over, lest a sea of tombstones make queries wait.
pub(super) const MAX_SKIPPED: u64 = 16_384;
const SEGMENT_BYTES: u64 = 1 << 20;
/// The most separate stretches that one page reads.
const MAX_STRETCHES: usize = 256;

#[derive(Default)]
pub(super) struct Segment {
    pub start: Key,
    pub gist: Gist,
}

impl Segment {
    pub(super) fn entries(&self) -> u64 {
        self.gist.summary.entries()
    }

    pub(super) fn is_oversized(&self, limit: u64) -> bool {
        self.entries() > limit || (self.entries() > 1 && self.gist.summary.bytes > SEGMENT_BYTES)
    }
}

pub(super) fn index(records: &dyn Records) -> Vec<Segment> {
    let (mut segments, mut open) = (Vec::with_capacity(1), Segment::default());
    records.scan(&Range::all(), &mut |key, head| {
        if open.entries() >= SEGMENT_ENTRIES / 2 || open.gist.summary.bytes >= SEGMENT_BYTES / 2 {
            let next = Segment { start: key.clone(), gist: Gist::default() };
            segments.push(std::mem::replace(&mut open, next));
        }
        open.gist += Gist::of(key, head);
        ControlFlow::Continue(())
    });
    segments.push(open);
    segments
}

impl Store {
    pub(crate) fn summary(&self, range: &Range) -> Summary {
        let mut places = self.segments_of(range);
        let all = places.clone();
        let outer: Summary = [places.next(), places.next_back()]
            .into_iter()
            .flatten()
            .map(|at| self.piece(range, &all, at))
            .sum();
        self.segments[places].iter().map(|inner| inner.gist.summary).chain([outer]).sum()
    }

    /// Of the whole segments that overlap `range`. That is at least what it holds, and costs no reading.
    pub(crate) fn summary_around(&self, range: &Range) -> Summary {
        self.segments[self.segments_of(range)].iter().map(|segment| segment.gist.summary).sum()
    }

    /// Cuts the segments at the bounds of `ranges`, so that summing those reads nothing, and joins
    /// small segments that earlier bounds had kept apart.
    pub(crate) fn align(&mut self, ranges: &[Range]) {
        let bounds: Vec<&Key> =
            ranges.iter().flat_map(|range| [Some(range.start()), range.end()]).flatten().collect();
        let limit = self.segment_limit();
        self.segments.dedup_by(|next, kept| {
            let mut joined = kept.gist;
            joined += next.gist;
            let small = joined.summary.entries() <= limit / 2 && joined.summary.bytes <= SEGMENT_BYTES / 4;
            let join = small && bounds.binary_search(&&next.start).is_err();
            if join {
                kept.gist = joined;
                self.backend.save_segment(&next.start, None);
                self.backend.save_segment(&kept.start, Some(joined));
            }
            join
        });
        bounds.into_iter().for_each(|bound| self.cut(bound));
        self.segments.shrink_to_fit();
    }

    /// Sums the segments that overlap `range` anew, from their records.
    pub(crate) fn reindex(&mut self, range: &Range) {
        for at in self.segments_of(range) {
            let gist = self.read_gist(&self.segment_range(at));
            self.total -= std::mem::replace(&mut self.segments[at].gist, gist);
            self.total += gist;
            self.save_segment(at);
        }
    }

    /// A key with about `below` of the entries of `range` before it, give or take a segment. Nothing need be
    /// read to find it, or to sum up to it.
    pub(crate) fn boundary_near(&self, range: &Range, below: u64) -> Option<Key> {
        let mut passed = 0;
        let mut segments = self.segments[self.segment_of(range.start())..].iter();
        let found = segments.find(|segment| {
            let is_far_enough = passed >= below;
            passed += segment.entries();
            is_far_enough
        });
        found.map(|segment| segment.start.clone())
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

    /// It leaves out the segments that have nothing `sought`. Those may be full of tombstones, or of
    /// removed keys that a disk has yet to forget.
    pub(super) fn route(&self, range: &Range, sought: Sought, enough: u64) -> Route {
        let (direction, count): (_, fn(&Summary) -> u64) = match sought {
            Sought::LiveKeys(direction) => (direction, |summary| summary.keys),
            Sought::Entries => (Direction::Forward, Summary::entries),
        };
        let (places, mut runs) = (self.segments_of(range), Vec::<(usize, usize)>::new());
        let (mut counted, mut skipped, mut next) = (0, 0, None);
        for nth in 0..places.len() {
            let is_forward = direction == Direction::Forward;
            let at = if is_forward { places.start + nth } else { places.end - 1 - nth };
            let summary = &self.segments[at].gist.summary;
            if count(summary) == 0 {
                continue;
            } else if counted > enough || skipped > MAX_SKIPPED || runs.len() > MAX_STRETCHES {
                next = Some(self.segments[if is_forward { at } else { at + 1 }].start.clone());
                break;
            }
            // All of the first may lie outside the range.
            counted += if nth > 0 { count(summary) } else { 0 };
            skipped += summary.entries() - count(summary);
            match runs.last_mut() {
                Some((_, last)) if *last + 1 == at && sought == Sought::Entries => *last = at,
                _ => runs.push((at, at)),
            }
        }
        let stretch = |(first, last): (usize, usize)| {
            if sought != Sought::Entries {
                return self.stretch_of(first, range);
            }
            Some((self.segment_range(first).hull(&self.segment_range(last)).intersect(range)?, None))
        };
        Route { stretches: runs.into_iter().filter_map(stretch).collect(), next, direction }
    }

    /// The part of one segment that lies in `range`, for a client to read.
    pub(super) fn stretch_of(&self, at: usize, range: &Range) -> Option<(Range, Option<Extent>)> {
        let whole = self.segment_range(at);
        let part = if range.covers(&whole) { whole.clone() } else { whole.intersect(range)? };
        Some((part, Some(Extent { range: whole, summary: self.segments[at].gist.summary })))
    }

    /// The places of those that overlap `range`.
    pub(super) fn segments_of(&self, range: &Range) -> std::ops::Range<usize> {
        let first = self.segment_of(range.start());
        let later = &self.segments[first + 1..];
        let is_inside = |segment: &Segment| range.ends_after(&segment.start);
        let more = if later.first().is_some_and(is_inside) { later.partition_point(is_inside) } else { 0 };
        first..first + 1 + more
    }

    /// Whether the segment `at`, which is among the `places` that overlap `range`, lies partly outside it.
    pub(super) fn is_cut_by(&self, range: &Range, places: &std::ops::Range<usize>, at: usize) -> bool {
        (at == places.start && self.segments[at].start != *range.start())
            || (at + 1 == places.end && self.segments.get(at + 1).map(|next| &next.start) != range.end())
    }

    /// What each segment holds of `range`. Only the two outer ones may have to be read.
    fn pieces<'a>(&'a self, range: &'a Range) -> impl Iterator<Item = (usize, Summary)> + 'a {
        let places = self.segments_of(range);
        places.clone().map(move |at| (at, self.piece(range, &places, at)))
    }

    fn piece(&self, range: &Range, places: &std::ops::Range<usize>, at: usize) -> Summary {
        let segment = &self.segments[at];
        let partial = segment.entries() > 0 && self.is_cut_by(range, places, at);
        let piece = partial.then(|| self.segment_range(at).intersect(range)).flatten();
        piece.map_or(segment.gist.summary, |piece| self.read_gist(&piece).summary)
    }

    /// `range` lies within one segment, which is not empty.
    fn read_gist(&self, range: &Range) -> Gist {
        let mut gist = Gist::default();
        self.backend.scan(range, &mut |key, head| {
            gist += Gist::of(key, head);
            ControlFlow::Continue(())
        });
        gist
    }

    pub(super) fn segment_limit(&self) -> u64 {
        (self.total().entries() / 1024).clamp(FINEST_SEGMENT, SEGMENT_ENTRIES)
    }

    pub(super) fn segment_of(&self, key: &Key) -> usize {
        last_up_to(key, &self.segments, |segment| &segment.start, self.latest)
    }

    pub(super) fn segment_range(&self, at: usize) -> Range {
        let end = self.segments.get(at + 1).map(|next| next.start.clone());
        Range::new(self.segments[at].start.clone(), end).expect("segments are strictly sorted")
    }

    pub(super) fn halve_segment(&mut self, at: usize) {
        let (mut to_pass, mut middle) = (self.segments[at].entries() / 2, None);
        self.scan(&self.segment_range(at), |key, _| {
            middle = (to_pass == 0).then(|| key.clone());
            to_pass = to_pass.saturating_sub(1);
            middle.is_none()
        });
        if let Some(middle) = middle {
            self.cut(&middle);
        }
    }

    fn cut(&mut self, boundary: &Key) {
        let at = self.segment_of(boundary);
        let parts = self.segment_range(at).split_at(boundary).filter(|_| boundary.len() <= MAX_BOUND_LEN);
        let Some((_, upper)) = parts else { return };
        let gist = if self.segments[at].entries() > 0 { self.read_gist(&upper) } else { Gist::default() };
        self.segments[at].gist -= gist;
        self.segments.insert(at + 1, Segment { start: upper.start().clone(), gist });
        (at..=at + 1).for_each(|at| self.save_segment(at));
    }

    pub(super) fn save_segment(&mut self, at: usize) {
        self.backend.save_segment(&self.segments[at].start, Some(self.segments[at].gist));
    }
}
