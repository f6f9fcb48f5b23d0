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

/// Comparing keys is most of what a peer does. Short ones are padded with zeros, and end in their length,
/// so that they compare as integers, where the small-string crates call `memcmp`.
#[derive(Clone, PartialEq, Eq)]
enum Repr {
    Inline(Padded),
    Shared(Arc<[u8]>),
}

type Padded = [u8; INLINE_LEN + 1];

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
            Repr::Inline(padded) => padded,
            Repr::Shared(bytes) => bytes,
        };
        bytes.first_chunk().map_or(0, |&head| u32::from_be_bytes(head))
    }

    /// The first eight bytes, if it is short.
    #[inline]
    fn front(&self) -> Option<u64> {
        let Repr::Inline(padded) = &self.0 else { return None };
        padded.first_chunk().map(|&bytes| u64::from_be_bytes(bytes))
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
        let mut padded = [0; INLINE_LEN + 1];
        padded[..head.len()].copy_from_slice(head);
        padded[head.len()..len].copy_from_slice(tail);
        padded[INLINE_LEN] = len as u8;
        Self(Repr::Inline(padded))
    }
}

impl Ord for Bytes {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match (self.front(), other.front()) {
            (Some(ours), Some(theirs)) if ours != theirs => ours.cmp(&theirs),
            _ => compare_in_full(self, other),
        }
    }
}

/// Kept apart, so that the usual case is small enough to be inlined.
#[inline(never)]
fn compare_in_full(ours: &Bytes, theirs: &Bytes) -> Ordering {
    let (Repr::Inline(ours), Repr::Inline(theirs)) = (&ours.0, &theirs.0) else {
        return (**ours).cmp(theirs);
    };
    // The first eight bytes are equal.
    let rest = |padded: &Padded| padded.last_chunk().map_or(0, |&bytes| u128::from_be_bytes(bytes));
    rest(ours).cmp(&rest(theirs))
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
            Repr::Inline(padded) => &padded[..usize::from(padded[INLINE_LEN])],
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
