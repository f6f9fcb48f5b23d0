//! The byte string behind keys and values.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const INLINE_LEN: usize = 22;

/// An immutable byte string that is cheap to clone.
#[derive(Clone, PartialEq, Eq)]
pub struct Bytes(Repr);

/// Comparing keys is most of what a peer does. Short ones are padded with zeros so that they
/// compare as a few integers, where the small-string crates call `memcmp`.
#[derive(Clone, PartialEq, Eq)]
enum Repr {
    Inline { padded: [u8; INLINE_LEN], len: u8 },
    Shared(Arc<[u8]>),
}

/// A key, or a boundary between keys.
pub type Key = Bytes;

impl Bytes {
    /// The first key after this one.
    pub(crate) fn successor(&self) -> Self {
        Self::joined(self, &[0])
    }

    /// The first four bytes, padded with zeros. A lesser head means a lesser key.
    #[inline]
    pub(crate) fn head(&self) -> u32 {
        let bytes: &[u8] = match &self.0 {
            Repr::Inline { padded, .. } => padded,
            Repr::Shared(bytes) => bytes,
        };
        bytes.first_chunk().map_or(0, |&head| u32::from_be_bytes(head))
    }

    pub(crate) fn joined(head: &[u8], tail: &[u8]) -> Self {
        let len = head.len() + tail.len();
        if len > INLINE_LEN {
            return Self(Repr::Shared(if tail.is_empty() {
                head.into()
            } else {
                [head, tail].concat().into()
            }));
        }
        let mut padded = [0; INLINE_LEN];
        padded[..head.len()].copy_from_slice(head);
        padded[head.len()..len].copy_from_slice(tail);
        Self(Repr::Inline { padded, len: len as u8 })
    }
}

impl Ord for Bytes {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let (Repr::Inline { padded: a, len: a_len }, Repr::Inline { padded: b, len: b_len }) =
            (&self.0, &other.0)
        else {
            return (**self).cmp(other);
        };
        let word = |bytes: &[u8; INLINE_LEN], at: usize| {
            bytes[at..].first_chunk().map_or(0, |&word| u64::from_be_bytes(word))
        };
        let at = |at: usize| word(a, at).cmp(&word(b, at));
        at(0).then_with(|| at(8)).then_with(|| at(INLINE_LEN - 8)).then(a_len.cmp(b_len))
    }
}

impl PartialOrd for Bytes {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Bytes {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl Default for Bytes {
    fn default() -> Self {
        Self::joined(&[], &[])
    }
}

impl Deref for Bytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Repr::Inline { padded, len } => &padded[..usize::from(*len)],
            Repr::Shared(bytes) => bytes,
        }
    }
}

impl AsRef<[u8]> for Bytes {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Bytes {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Self {
        Self::joined(bytes, &[])
    }
}

impl<const N: usize> From<[u8; N]> for Bytes {
    fn from(bytes: [u8; N]) -> Self {
        bytes.as_slice().into()
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(bytes: Vec<u8>) -> Self {
        bytes.as_slice().into()
    }
}

impl From<&str> for Bytes {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl From<String> for Bytes {
    fn from(text: String) -> Self {
        text.as_bytes().into()
    }
}

/// Printable ASCII as it is and everything else escaped, so that a key cannot forge a log line.
impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct BytesVisitor;

        impl Visitor<'_> for BytesVisitor {
            type Value = Bytes;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a byte string")
            }

            fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Bytes, E> {
                Ok(bytes.into())
            }
        }

        deserializer.deserialize_bytes(BytesVisitor)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
            #![proptest_config(crate::seeded_cases(2000))]

            #[test]
            fn orders_as_its_bytes_do(shared in vec(0..2u8, 0..25), a in vec(0..2u8, 0..4), b in vec(0..2u8, 0..4)) {
                let (left, right) = (Bytes::joined(&shared, &a), Bytes::joined(&shared, &b));
                prop_assert_eq!(left.cmp(&right), a.cmp(&b));
                prop_assert_eq!(left == right, a == b);
    prop_assert!(left.head() == right.head() || left.head().cmp(&right.head()) == a.cmp(&b));
                prop_assert_eq!(left.to_vec(), [shared, a].concat());
            }
        }
}
