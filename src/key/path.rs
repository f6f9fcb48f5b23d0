//! Keys as bit strings, padded with zeros: paths, common prefixes and short boundaries.

use std::fmt;

use smallvec::SmallVec;

use super::{Key, MAX_KEY_LEN, Range};

/// Where a key is put together. Few paths are so long that it must allocate.
type Draft = SmallVec<[u8; 32]>;

/// A string of bits, which stands for the range of keys that start with it.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Path {
    /// The bits, without trailing zero bytes: the first key of the range.
    start: Key,
    len: usize,
}

impl Path {
    /// The path that names `range`, if one does.
    pub fn of(range: &Range) -> Option<Self> {
        let len = significant_bits(range.start()).max(range.end().map_or(0, |end| significant_bits(end)));
        let path = Self::prefix_of(range.start(), len);
        (path.start == *range.start() && path.end().as_ref() == range.end()).then_some(path)
    }

    /// The first `len` bits of `key`.
    pub fn prefix_of(key: &[u8], len: usize) -> Self {
        let mut bytes = Draft::from_slice(&key[..key.len().min(len.div_ceil(8))]);
        if let Some(partial) = bytes.get_mut(len / 8) {
            *partial &= !(0xff >> (len % 8));
        }
        Self { start: trimmed(&bytes), len }
    }

    /// The number of bits.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether this is the empty path, which covers every key.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The bit at `level`, counted from 0.
    pub fn bit(&self, level: usize) -> bool {
        bit(&self.start, level)
    }

    /// The path extended by one bit. `None` once it is as long as the longest key.
    pub fn child(&self, bit: bool) -> Option<Self> {
        let start = if bit { with_bit(&self.start, self.len) } else { self.start.clone() };
        (self.len < 8 * MAX_KEY_LEN).then_some(Self { start, len: self.len + 1 })
    }

    /// The path without its last bit.
    pub fn parent(&self) -> Option<Self> {
        Some(Self::prefix_of(&self.start, self.len.checked_sub(1)?))
    }

    /// The path with its last bit inverted.
    pub fn sibling(&self) -> Option<Self> {
        self.parent()?.child(!self.bit(self.len - 1))
    }

    /// The length of the prefix that the two paths share.
    pub fn common_len(&self, other: &Self) -> usize {
        common_bits(&self.start, &other.start).min(self.len).min(other.len)
    }

    /// The keys that start with this path.
    pub fn range(&self) -> Range {
        Range::new(self.start.clone(), self.end()).expect("setting a clear bit gives a greater key")
    }

    fn end(&self) -> Option<Key> {
        let last_zero = (0..self.len).rfind(|&level| !self.bit(level))?;
        Some(with_bit(&Self::prefix_of(&self.start, last_zero).start, last_zero))
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_empty() {
            return f.write_str("ε");
        }
        (0..self.len).try_for_each(|level| write!(f, "{}", u8::from(self.bit(level))))
    }
}

impl fmt::Debug for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// How many leading bits two keys share; `usize::MAX` if they differ only by trailing zeros.
#[inline]
pub(crate) fn common_bits(a: &[u8], b: &[u8]) -> usize {
    let same = a.iter().zip(b).take_while(|(a, b)| a == b).count();
    let byte = |key: &[u8], at: usize| key.get(at).copied().unwrap_or(0);
    (same..a.len().max(b.len()))
        .map(|at| (at, byte(a, at) ^ byte(b, at)))
        .find(|&(_, difference)| difference != 0)
        .map_or(usize::MAX, |(at, difference)| 8 * at + difference.leading_zeros() as usize)
}

/// The shortest bit string that is above `low` and not above `high`, given `low < high`.
pub(crate) fn shortest_between(low: &Key, high: &Key) -> Key {
    match common_bits(low, high) {
        usize::MAX => high.clone(),
        shared => Path::prefix_of(high, shared + 1).start,
    }
}

fn bit(key: &[u8], level: usize) -> bool {
    key.get(level / 8).is_some_and(|byte| byte & (0x80 >> (level % 8)) != 0)
}

fn with_bit(key: &[u8], level: usize) -> Key {
    let mut bytes = Draft::from_slice(key);
    bytes.resize(bytes.len().max(level / 8 + 1), 0);
    bytes[level / 8] |= 0x80 >> (level % 8);
    bytes.as_slice().into()
}

pub(super) fn trimmed(key: &[u8]) -> Key {
    key[..significant_bits(key).div_ceil(8)].into()
}

/// The length of `key` up to its last set bit.
fn significant_bits(key: &[u8]) -> usize {
    let last = key.iter().rposition(|&byte| byte != 0);
    last.map_or(0, |at| 8 * (at + 1) - key[at].trailing_zeros() as usize)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn keys() -> impl Strategy<Value = Key> {
        prop::collection::vec(prop::sample::select(vec![0u8, 1, 0x7f, 0x80, 0xff]), 0..4).prop_map(Key::from)
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(512))]

        #[test]
        fn a_path_is_the_range_of_keys_with_its_bits(bits in keys(), len in 0..30usize, key in keys()) {
            let path = Path::prefix_of(&bits, len);
            prop_assert_eq!(path.range().contains(&key), common_bits(&bits, &key) >= len);
            prop_assert_eq!(Path::of(&path.range()), Some(path.clone()));
            let [low, high] = [false, true].map(|bit| path.child(bit).unwrap());
            prop_assert_eq!(path.range().split_at(high.range().start()), Some((low.range(), high.range())));
            prop_assert_eq!(low.sibling(), Some(high));
        }

        #[test]
        fn a_boundary_separates_its_keys(low in keys(), high in keys()) {
            prop_assume!(low < high);
            let boundary = shortest_between(&low, &high);
            prop_assert!(low < boundary && boundary <= high);
        }
    }

    #[test]
    fn most_ranges_are_not_paths() {
        assert_eq!(Path::of(&Range::new([0x40].into(), Some([0xc0].into())).unwrap()), None);
        assert_eq!(shortest_between(&"apple".into(), &"melon".into()), "h".into());
    }
}
