//! Sets of keys made of ranges.

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

use super::{Key, Range};

/// A set of keys, as sorted ranges that neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Range>")]
pub(crate) struct RangeSet(Ranges);

/// Most lists have a range or two, which take no more room than a pointer to them would.
pub(crate) type Ranges = SmallVec<[Range; 2]>;

impl RangeSet {
    pub(crate) fn of(range: &Range) -> Self {
        Self(smallvec![range.clone()])
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> std::slice::Iter<'_, Range> {
        self.0.iter()
    }

    /// The range that holds `key`, or else the first one after it.
    pub(crate) fn at_or_after(&self, key: &Key) -> Option<&Range> {
        self.0.get(self.0.partition_point(|range| range.end().is_some_and(|end| end <= key)))
    }

    pub(crate) fn around(&self, key: &Key) -> Option<&Range> {
        self.at_or_after(key).filter(|range| range.start() <= key)
    }

    pub(crate) fn contains(&self, key: &Key) -> bool {
        self.around(key).is_some()
    }

    pub(crate) fn covers(&self, range: &Range) -> bool {
        self.around(range.start()).is_some_and(|own| own.covers(range))
    }

    pub(crate) fn overlaps(&self, range: &Range) -> bool {
        self.at_or_after(range.start()).is_some_and(|own| own.overlaps(range))
    }

    pub(crate) fn insert(&mut self, range: Range) {
        let first = self.0.partition_point(|own| own.end().is_some_and(|end| end < range.start()));
        let last = self.0.partition_point(|own| range.end().is_none_or(|end| own.start() <= end));
        let merged = self.0[first..last].iter().fold(range, |merged, own| merged.hull(own));
        self.0.drain(first..last);
        self.0.insert(first, merged);
    }

    pub(crate) fn remove(&mut self, range: &Range) {
        let first = self.0.partition_point(|own| own.end().is_some_and(|end| end <= range.start()));
        let last = self.0.partition_point(|own| range.end().is_none_or(|end| own.start() < end));
        if let (Some(lowest), Some(highest)) = (self.0[first..last].first(), self.0[first..last].last()) {
            let rest = [lowest.until(range.start()), range.end().and_then(|end| highest.from(end))];
            self.0.drain(first..last);
            rest.into_iter().flatten().rev().for_each(|rest| self.0.insert(first, rest));
        }
    }

    pub(crate) fn minus<'a>(&self, ranges: impl IntoIterator<Item = &'a Range>) -> Self {
        let mut rest = self.clone();
        ranges.into_iter().for_each(|range| rest.remove(range));
        rest
    }

    pub(crate) fn within(&self, range: &Range) -> Self {
        Self(self.0.iter().filter_map(|own| own.intersect(range)).collect())
    }

    pub(crate) fn intersect(&self, other: &Self) -> Self {
        let parts_of = |range: &Range| {
            let first = other.0.partition_point(|part| part.end().is_some_and(|end| end <= range.start()));
            let range = range.clone();
            other.0[first..].iter().map_while(move |part| part.intersect(&range))
        };
        Self(self.0.iter().flat_map(parts_of).collect())
    }

    pub(crate) fn complement(&self) -> Self {
        Self(smallvec![Range::all()]).minus(self)
    }
}

impl<'a> IntoIterator for &'a RangeSet {
    type Item = &'a Range;
    type IntoIter = std::slice::Iter<'a, Range>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl IntoIterator for RangeSet {
    type Item = Range;
    type IntoIter = smallvec::IntoIter<[Range; 2]>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl Extend<Range> for RangeSet {
    fn extend<I: IntoIterator<Item = Range>>(&mut self, ranges: I) {
        ranges.into_iter().for_each(|range| self.insert(range));
    }
}

impl FromIterator<Range> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range>>(ranges: I) -> Self {
        let mut ranges = Ranges::from_iter(ranges);
        if ranges.len() < 2 {
            return Self(ranges);
        }
        ranges.sort_by(|a, b| a.start().cmp(b.start()));
        // Each run of ranges with no gap between them is its first, and the one that ends last.
        let mut runs: SmallVec<[(&Range, &Range); 4]> = SmallVec::new();
        for range in &ranges {
            match runs.last_mut() {
                Some((_, last)) if last.end().is_none_or(|end| range.start() <= end) => {
                    *last = if last.ends_before(range) { range } else { last };
                }
                _ => runs.push((range, range)),
            }
        }
        Self(
            runs.into_iter()
                .map(|(first, last)| if first == last { first.clone() } else { first.hull(last) })
                .collect(),
        )
    }
}

impl From<Vec<Range>> for RangeSet {
    fn from(ranges: Vec<Range>) -> Self {
        ranges.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        #[test]
        fn behaves_as_a_set_of_keys(steps: Vec<(bool, u8, Option<u8>)>) {
            let mut set = RangeSet::default();
            let mut model = [false; 256];
            for (insert, start, end) in steps {
                let Some(range) = Range::new([start].into(), end.map(|end| [end].into())) else { continue };
                model[start as usize..end.map_or(256, usize::from)].fill(insert);
                if insert { set.insert(range) } else { set.remove(&range) }
            }
            for byte in 0..=255u8 {
                prop_assert_eq!(set.contains(&[byte].into()), model[byte as usize]);
                prop_assert_eq!(set.complement().contains(&[byte].into()), !model[byte as usize]);
            }
            let lower = RangeSet::of(&Range::new([9].into(), Some([99].into())).unwrap()).complement();
            prop_assert_eq!(set.intersect(&lower), set.minus(&lower.complement()));
            prop_assert!(set.0.windows(2).all(|pair| pair[0].end().unwrap() < pair[1].start()));
        }
    }
}
