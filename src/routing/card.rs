//! How peers name and describe themselves.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, de};

use crate::key::{Key, Range, RangeSet, Ranges, common_bits};
use crate::store::Stamp;

/// A peer's identity. It has nothing to do with the keys the peer owns, and never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PeerId(pub u64);

impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a peer says about itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Card {
    pub(crate) id: PeerId,
    /// Of two cards of one peer, the greater version is the later.
    pub(crate) version: Stamp,
    /// What the peer owns, in key order. It may still be copying some of it.
    #[serde(deserialize_with = "in_order")]
    pub(crate) ranges: Ranges,
    /// What the strategy has written on each range. Missing marks are 0.
    pub(crate) marks: Vec<u32>,
    /// What it keeps *further copies* of, under a strategy that gives each range one first owner. It
    /// overlaps none of `ranges`. The strategy and the routing tables know nothing of it.
    #[serde(default)]
    pub(crate) copies: RangeSet,
    /// What it no longer keeps, but serves until the new owners have it.
    pub(crate) surplus: RangeSet,
    pub(crate) capacity: f64,
    pub(crate) leaving: bool,
    /// Its disk has no room for more values.
    #[serde(default)]
    pub(crate) is_full: bool,
    #[serde(default)]
    pub(crate) zone: Option<Arc<str>>,
}

fn in_order<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Ranges, D::Error> {
    // A `SmallVec` would make room for as many as the sender claims to have.
    let ranges = Vec::<Range>::deserialize(deserializer)?;
    let apart = ranges.is_sorted_by(|lower, upper| lower.end().is_some_and(|end| end <= upper.start()));
    if apart { Ok(ranges.into()) } else { Err(de::Error::custom("ranges that are out of order")) }
}

impl Card {
    /// Of a peer that owns nothing.
    pub(crate) fn new(id: PeerId, capacity: f64) -> Self {
        let (ranges, marks, copies, surplus) = Default::default();
        Self {
            id,
            version: 0,
            ranges,
            marks,
            copies,
            surplus,
            capacity,
            leaving: false,
            is_full: false,
            zone: None,
        }
    }

    /// The peer that this card describes.
    pub fn id(&self) -> PeerId {
        self.id
    }

    /// The ranges that the peer owns, in key order.
    pub fn ranges(&self) -> &[Range] {
        &self.ranges
    }

    /// The peer's range, if it owns exactly one.
    pub fn range(&self) -> Option<&Range> {
        match self.ranges.as_slice() {
            [only] => Some(only),
            _ => None,
        }
    }

    /// How much load the peer can bear, relative to others.
    pub fn capacity(&self) -> f64 {
        self.capacity
    }

    /// Whether the peer has been asked to leave.
    pub fn is_leaving(&self) -> bool {
        self.leaving
    }

    /// The peers that can fail together with this one have the same zone.
    pub fn zone(&self) -> Option<&str> {
        self.zone.as_deref()
    }

    /// Peers with no zone share none.
    pub(crate) fn shares_zone_with(&self, other: &Self) -> bool {
        self.zone.is_some() && self.zone == other.zone
    }

    pub(crate) fn marked_ranges(&self) -> impl Iterator<Item = (&Range, u32)> {
        self.ranges.iter().zip(self.marks.iter().copied().chain(std::iter::repeat(0)))
    }

    pub(crate) fn owns_the_same_as(&self, other: &Self) -> bool {
        self.ranges == other.ranges && self.marks == other.marks
    }

    pub(crate) fn keeps_the_same_as(&self, other: &Self) -> bool {
        self.owns_the_same_as(other) && self.copies == other.copies
    }

    /// As [`Self::keeps_the_same_as`], of what overlaps `scope`.
    pub(crate) fn agrees_within(&self, other: &Self, scope: &RangeSet) -> bool {
        let is_inside = |(range, _): &(&Range, u32)| scope.overlaps(range);
        self.marked_ranges().filter(is_inside).eq(other.marked_ranges().filter(is_inside))
            && self.copies.intersect(scope) == other.copies.intersect(scope)
    }

    /// Gives the peer these ranges and marks, which must be in order.
    pub(crate) fn set_marked_ranges(&mut self, marked: Vec<(Range, u32)>) {
        (self.ranges, self.marks) = marked.into_iter().unzip();
        self.marks.truncate(self.marks.iter().rposition(|&mark| mark != 0).map_or(0, |last| last + 1));
    }

    /// The indices of the own ranges that overlap `range`.
    pub(crate) fn places_of(&self, range: &Range) -> std::ops::Range<usize> {
        let first = self.first_from(range.start());
        first..first + self.ranges[first..].iter().take_while(|own| own.overlaps(range)).count()
    }

    /// The index of the own range that holds `key`, or else of the first after it.
    fn first_from(&self, key: &Key) -> usize {
        self.ranges.partition_point(|own| own.end().is_some_and(|end| end <= key))
    }

    pub(crate) fn owned_around(&self, key: &Key) -> Option<&Range> {
        let after = self.ranges.partition_point(|range| range.start() <= key);
        self.ranges[..after].last().filter(|range| range.contains(key))
    }

    /// Whether `range` is one of the peer's, bound for bound.
    pub(crate) fn has_range(&self, range: &Range) -> bool {
        self.range().or_else(|| self.owned_around(range.start())) == Some(range)
    }

    /// What the peer is meant to have: its ranges and its further copies.
    pub(crate) fn kept(&self) -> impl Iterator<Item = &Range> {
        self.ranges.iter().chain(&self.copies)
    }

    pub(crate) fn kept_around(&self, key: &Key) -> Option<&Range> {
        self.owned_around(key).or_else(|| self.copies.around(key))
    }

    pub(crate) fn keeps(&self, range: &Range) -> bool {
        self.kept_around(range.start()).is_some_and(|kept| kept.covers(range))
    }

    pub(crate) fn keeps_some_of(&self, range: &Range) -> bool {
        let first = self.ranges.get(self.first_from(range.start()));
        first.is_some_and(|own| own.overlaps(range)) || self.copies.overlaps(range)
    }

    pub(crate) fn keeps_nothing(&self) -> bool {
        self.ranges.is_empty() && self.copies.is_empty()
    }

    pub(crate) fn keeps_everything(&self) -> bool {
        RangeSet::from_iter(self.kept().cloned()).covers(&Range::all())
    }

    /// Everything that writes must reach this peer for.
    pub(crate) fn held(&self) -> impl Iterator<Item = &Range> {
        self.kept().chain(&self.surplus)
    }

    pub(crate) fn holds_some_of(&self, range: &Range) -> bool {
        self.keeps_some_of(range) || self.surplus.overlaps(range)
    }

    pub(crate) fn holdings(&self) -> RangeSet {
        self.held().cloned().collect()
    }

    pub(crate) fn holdings_within(&self, range: &Range) -> RangeSet {
        let others = self.copies.iter().chain(&self.surplus);
        self.ranges[self.places_of(range)]
            .iter()
            .chain(others)
            .filter_map(|held| held.intersect(range))
            .collect()
    }

    pub(crate) fn held_around(&self, key: &Key) -> Option<&Range> {
        self.kept_around(key).or_else(|| self.surplus.around(key))
    }

    /// It goes through the shorter card, as one peer may have thousands of ranges and the other a few.
    pub(crate) fn shares_keys_with(&self, other: &Self) -> bool {
        let is_shorter = self.held().size_hint().0 <= other.held().size_hint().0;
        let (shorter, longer) = if is_shorter { (self, other) } else { (other, self) };
        shorter.held().any(|range| longer.holds_some_of(range))
    }

    pub(crate) fn holds(&self, key: &Key) -> bool {
        self.held_around(key).is_some()
    }

    pub(crate) fn references(&self, seen: Stamp) -> impl Iterator<Item = Reference> {
        self.ranges.iter().map(move |range| self.reference(range, seen))
    }

    pub(super) fn reference(&self, range: &Range, seen: Stamp) -> Reference {
        Reference { peer: self.id, range: range.clone(), seen, sole: self.ranges.len() == 1, head: 0 }
    }
}

/// Word that a peer owned a range at some time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Reference {
    pub peer: PeerId,
    pub range: Range,
    /// When the peer itself last said so.
    pub seen: Stamp,
    /// It owned nothing else then, so older word of it is void.
    pub sole: bool,
    /// The first bytes of the range's start, which a table fills in. They settle most comparisons,
    /// and in a large simulation the range itself is a cache miss away.
    #[serde(skip)]
    pub(super) head: u32,
}

impl Reference {
    /// To a peer that may have other ranges too.
    pub(crate) fn new(peer: PeerId, range: Range, seen: Stamp) -> Self {
        Self { peer, range, seen, sole: false, head: 0 }
    }

    /// How many leading bits the starts of the two ranges share.
    #[inline]
    pub(super) fn nearness_to(&self, other: &Self) -> usize {
        match self.head ^ other.head {
            0 => common_bits(self.range.start(), other.range.start()),
            difference => difference.leading_zeros() as usize,
        }
    }

    /// How many leading bits the start of the range shares with `key`.
    #[inline]
    pub(super) fn nearness(&self, key: &Key) -> usize {
        match self.head ^ key.head() {
            0 => common_bits(self.range.start(), key),
            difference => difference.leading_zeros() as usize,
        }
    }
}
