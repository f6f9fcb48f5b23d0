//! Where a key is placed: at itself, or at its hash.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{Key, Range};

const HASH_LEN: usize = 8;

/// How keys map to the positions that peers own ranges of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum KeySpace {
    /// A key is its own position, so ranges of keys can be scanned.
    #[default]
    Ordered,
    /// A key sits at its XXH3 hash. The key follows the hash, so that collisions are harmless.
    Hashed,
}

impl KeySpace {
    pub(crate) fn position(self, key: &Key) -> Key {
        match self {
            Self::Ordered => key.clone(),
            Self::Hashed => Key::joined(&xxh3_64(key).to_be_bytes(), key),
        }
    }

    /// The key that sits at `position`.
    pub(crate) fn key(self, position: &Key) -> Key {
        match self {
            Self::Ordered => position.clone(),
            Self::Hashed => position.get(HASH_LEN..).unwrap_or_default().into(),
        }
    }

    /// A range as dumps and status pages write it: two bounds in hex, `None` being the open end.
    pub(crate) fn hex_bounds(self, range: &Range) -> (String, Option<String>) {
        let to_hex = |bound: &Key| {
            let width = if self == Self::Hashed && !bound.is_empty() { 2 * HASH_LEN } else { 0 };
            format!("{:0<width$}", hex::encode(bound))
        };
        (to_hex(range.start()), range.end().map(to_hex))
    }
}

impl std::fmt::Display for KeySpace {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == Self::Ordered { "ordered" } else { "hashed" })
    }
}

impl Key {
    /// The boundary at `point` of the 64-bit hash space.
    pub(crate) fn at_point(point: u64) -> Self {
        super::path::trimmed(&point.to_be_bytes())
    }

    /// The first 64 bits.
    pub(crate) fn point(&self) -> u64 {
        let mut head = [0; HASH_LEN];
        let len = self.len().min(HASH_LEN);
        head[..len].copy_from_slice(&self[..len]);
        u64::from_be_bytes(head)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashed_positions_never_change() {
        // The published XXH3 value of the empty input. Stored data depends on it.
        assert_eq!(hex::encode(KeySpace::Hashed.position(&"".into())), "2d06800538d394c2");
        assert_eq!(KeySpace::Hashed.key(&KeySpace::Hashed.position(&"a".into())), "a".into());
    }
}
