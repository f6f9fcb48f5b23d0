//! A half-open range of keys.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, de};

use super::Key;
use crate::prefetch::prefetch;

/// The keys from `start`, included, to `end`, excluded. Never empty, and cheap to clone.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct Range(Arc<(Key, Option<Key>)>);

impl Range {
    /// The range from `start` to `end`, where no `end` leaves it open. `None` if it would be empty.
    pub fn new(start: Key, end: Option<Key>) -> Option<Self> {
        below(&start, end.as_ref()).then(|| Self(Arc::new((start, end))))
    }

    /// Every key.
    pub fn all() -> Self {
        Self::starting_at(Key::default())
    }

    /// Every key from `start` on.
    pub fn starting_at(start: Key) -> Self {
        Self(Arc::new((start, None)))
    }

    pub(crate) fn only(key: &Key) -> Self {
        Self(Arc::new((key.clone(), Some(key.successor()))))
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: &[u8]) -> Self {
        let end = prefix.iter().rposition(|&byte| byte != 0xff);
        let end = end.map(|last| Key::joined(&prefix[..last], &[prefix[last] + 1]));
        Self(Arc::new((prefix.into(), end)))
    }

    /// The first key of the range.
    #[inline]
    pub fn start(&self) -> &Key {
        &self.0.0
    }

    /// The first key after the range, if there is one.
    #[inline]
    pub fn end(&self) -> Option<&Key> {
        self.0.1.as_ref()
    }

    #[inline]
    pub(crate) fn prefetch(&self) {
        prefetch(&*self.0);
    }

    /// Whether this is the whole key space.
    pub fn is_all(&self) -> bool {
        self.start().is_empty() && self.end().is_none()
    }

    /// Whether `key` lies in the range.
    #[inline]
    pub fn contains(&self, key: &Key) -> bool {
        self.start() <= key && below(key, self.end())
    }

    /// Whether every key of `other` lies in the range.
    pub fn covers(&self, other: &Self) -> bool {
        self.start() <= other.start() && !self.ends_before(other)
    }

    /// Whether some key lies in both ranges.
    #[inline]
    pub fn overlaps(&self, other: &Self) -> bool {
        below(self.start(), other.end()) && below(other.start(), self.end())
    }

    /// Whether `other` starts exactly where this range ends.
    #[inline]
    pub fn precedes(&self, other: &Self) -> bool {
        self.end() == Some(other.start())
    }

    /// Whether the two ranges share a boundary and no key.
    pub fn touches(&self, other: &Self) -> bool {
        self.precedes(other) || other.precedes(self)
    }

    /// The keys that lie in both ranges.
    pub fn intersect(&self, other: &Self) -> Option<Self> {
        let (earlier, later) = if self.start() < other.start() { (self, other) } else { (other, self) };
        if earlier.ends_before(later) { earlier.from(later.start()) } else { Some(later.clone()) }
    }

    /// The smallest range that covers both.
    pub fn hull(&self, other: &Self) -> Self {
        let last_to_end = if self.ends_before(other) { other } else { self };
        let start = self.start().min(other.start()).clone();
        Self(Arc::new((start, last_to_end.end().cloned())))
    }

    /// The part below `boundary` and the part from it on, if both have keys.
    pub fn split_at(&self, boundary: &Key) -> Option<(Self, Self)> {
        Some((self.until(boundary)?, self.from(boundary)?))
    }

    /// What is left below `other`, and what is left above it.
    pub fn without(&self, other: &Self) -> [Option<Self>; 2] {
        [self.until(other.start()), other.end().and_then(|end| self.from(end))]
    }

    /// The part of the range from `key` on.
    pub(crate) fn from(&self, key: &Key) -> Option<Self> {
        if key <= self.start() {
            return Some(self.clone());
        }
        below(key, self.end()).then(|| Self(Arc::new((key.clone(), self.end().cloned()))))
    }

    /// The part of the range below `key`.
    pub(crate) fn until(&self, key: &Key) -> Option<Self> {
        if !below(key, self.end()) {
            return Some(self.clone());
        }
        (self.start() < key).then(|| Self(Arc::new((self.start().clone(), Some(key.clone())))))
    }

    /// A key of the range that few others come after. There is no last one, since keys can be made longer.
    pub(crate) fn near_end(&self) -> Key {
        const HIGH: [u8; 8] = [0xff; 8];
        let near = match self.end().and_then(|end| end.split_last()) {
            None => HIGH.into(),
            Some((0, last)) => last.into(),
            Some((&byte, head)) => Key::from([head, &[byte - 1], &HIGH].concat()),
        };
        near.max(self.start().clone())
    }

    /// The key half-way through the range, for when there is no data to go by.
    pub(crate) fn middle(&self) -> Option<Key> {
        let len = self.start().len().max(self.end().map_or(0, |end| end.len())) + 1;
        let byte =
            |key: Option<&Key>, at: usize| key.and_then(|key| key.get(at)).map_or(0, |&byte| u32::from(byte));
        // Each digit of the sum, halved: its low bit is worth half a unit of the next.
        let mut digits = vec![0; len];
        digits[0] = if self.end().is_none() { 128 } else { 0 };
        for at in 0..len - 1 {
            let sum = byte(Some(self.start()), at) + byte(self.end(), at);
            digits[at] += sum / 2;
            digits[at + 1] += sum % 2 * 128;
        }
        for at in (1..len).rev() {
            digits[at - 1] += digits[at] / 256;
        }
        let bytes: Vec<u8> = digits.into_iter().map(|digit| digit as u8).collect();
        Some(bytes[..=bytes.iter().rposition(|&byte| byte != 0)?].into())
    }

    /// The share of the 64-bit hash space that the range covers.
    pub(crate) fn width(&self) -> f64 {
        let end = self.end().map_or(1 << 64, |end| u128::from(end.point()));
        (end - u128::from(self.start().point())) as f64 / 64f64.exp2()
    }

    /// Its start, and its end if it has one.
    pub(crate) fn bounds(&self) -> impl Iterator<Item = &Key> + Clone {
        [self.start()].into_iter().chain(self.end())
    }

    #[inline]
    pub(crate) fn ends_after(&self, key: &Key) -> bool {
        below(key, self.end())
    }

    pub(crate) fn ends_before(&self, other: &Self) -> bool {
        self.end().is_some_and(|end| below(end, other.end()))
    }
}

#[inline]
fn below(key: &Key, end: Option<&Key>) -> bool {
    end.is_none_or(|end| key < end)
}

impl fmt::Debug for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}..", self.start())?;
        self.end().map_or(Ok(()), |end| end.fmt(f))
    }
}

impl<'de> Deserialize<'de> for Range {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (start, end) = Deserialize::deserialize(deserializer)?;
        Self::new(start, end).ok_or_else(|| de::Error::custom("a range that ends before it starts"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_middle_is_half_way() {
        let between = |start: &[u8], end: &[u8]| Range::new(start.into(), Some(end.into())).unwrap().middle();
        assert_eq!(Range::all().middle(), Some([0x80].into()));
        assert_eq!(Range::starting_at([0xff].into()).middle(), Some([0xff, 0x80].into()));
        assert_eq!(between(&[1, 0xff], &[2, 0x03]), Some([2, 1].into()));
    }
}
