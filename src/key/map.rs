//! A value for every key, kept as ranges that share one.

use serde::{Deserialize, Deserializer, Serialize, de};

use super::{Key, Range};

/// Sorted ranges that do not overlap. Keys in none of them have the default value, which takes no room.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct RangeMap<V>(Vec<(Range, V)>);

impl<V: Clone + Default + PartialEq> RangeMap<V> {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The ranges whose value is not the default.
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (&Range, &V)> {
        self.0.iter().map(|(range, value)| (range, value))
    }

    /// `None` stands for the default.
    pub(crate) fn get(&self, key: &Key) -> Option<&V> {
        let (range, value) = self.0.get(self.first_from(key))?;
        range.contains(key).then_some(value)
    }

    /// The one value of the whole range around `key`.
    pub(crate) fn get_mut(&mut self, key: &Key) -> Option<&mut V> {
        let at = self.first_from(key);
        self.0.get_mut(at).filter(|(range, _)| range.contains(key)).map(|(_, value)| value)
    }

    /// As [`Self::iter`], cut to `range`.
    pub(crate) fn within<'a>(&'a self, range: &'a Range) -> impl Iterator<Item = (Range, &'a V)> {
        let from_start = self.0[self.first_from(range.start())..].iter();
        from_start.map_while(|(own, value)| Some((own.intersect(range)?, value)))
    }

    pub(crate) fn cut_to(&self, range: &Range) -> Self {
        Self(self.within(range).map(|(part, value)| (part, value.clone())).collect())
    }

    /// Applies `change` to the value of every key of `range`. Returns whether any is different.
    pub(crate) fn update(&mut self, range: &Range, mut change: impl FnMut(&mut V)) -> bool {
        let mut parts: Vec<(Range, V)> = Vec::new();
        let mut rest = Some(range.clone());
        for (part, value) in self.within(range) {
            let [before, after] = rest.map_or([None, None], |rest| rest.without(&part));
            parts.extend(before.map(|gap| (gap, V::default())));
            parts.push((part, value.clone()));
            rest = after;
        }
        parts.extend(rest.map(|gap| (gap, V::default())));

        let mut is_different = false;
        for (_, value) in &mut parts {
            let before = value.clone();
            change(value);
            is_different |= *value != before;
        }
        if is_different {
            self.replace(range, parts);
        }
        is_different
    }

    fn replace(&mut self, range: &Range, mut parts: Vec<(Range, V)>) {
        let first = self.first_from(range.start());
        let end = first + self.within(range).count();
        let overlapped = &self.0[first..end];
        let outside =
            |(own, value): &(Range, V), side: usize| Some((own.without(range)[side].take()?, value.clone()));
        let below = overlapped.first().and_then(|lowest| outside(lowest, 0));
        let above = overlapped.last().and_then(|highest| outside(highest, 1));
        parts.retain(|(_, value)| *value != V::default());
        self.0.splice(first..end, below.into_iter().chain(parts).chain(above));
        self.0.dedup_by(|(next, next_value), (kept, value)| {
            let continues = kept.precedes(next) && value == next_value;
            if continues {
                *kept = kept.hull(next);
            }
            continues
        });
    }

    /// The index of the range that holds `key`, or else of the first after it.
    fn first_from(&self, key: &Key) -> usize {
        self.0.partition_point(|(range, _)| range.end().is_some_and(|end| end <= key))
    }
}

impl<'de, V: Deserialize<'de>> Deserialize<'de> for RangeMap<V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let parts = Vec::<(Range, V)>::deserialize(deserializer)?;
        let apart =
            parts.is_sorted_by(|(lower, _), (upper, _)| lower.end().is_some_and(|end| end <= upper.start()));
        if apart { Ok(Self(parts)) } else { Err(de::Error::custom("ranges that are out of order")) }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        #[test]
        fn behaves_as_a_value_for_each_key(steps: Vec<(u8, Option<u8>, u8)>) {
            let (mut map, mut model) = (RangeMap::<u8>::default(), [0; 256]);
            for (start, end, added) in steps {
                let Some(range) = Range::new([start].into(), end.map(|end| [end].into())) else { continue };
                let add = |value: &mut u8| *value = (*value + added % 3) % 3;
                model[start as usize..end.map_or(256, usize::from)].iter_mut().for_each(add);
                prop_assert_eq!(map.update(&range, add), added % 3 != 0);
            }
            for byte in 0..=255u8 {
                prop_assert_eq!(map.get(&[byte].into()).copied(), Some(model[byte as usize]).filter(|&value| value > 0));
            }
            prop_assert_eq!(map.iter().len(), model.chunk_by(u8::eq).filter(|run| run[0] > 0).count());
        }
    }
}
