//! Keys, ranges of keys, and the bit paths that name some of those ranges.
//!
//! Keys are byte strings in byte order. Every strategy comes down to peers owning [`Range`]s of
//! them; a P-Grid [`Path`] is the range of keys that start with its bits.

mod bytes;
mod map;
mod path;
mod range;
mod set;
mod space;

pub use bytes::{Bytes, Key};
pub(crate) use map::RangeMap;
pub use path::Path;
pub(crate) use path::{common_bits, shortest_between};
pub use range::Range;
pub(crate) use set::{RangeSet, Ranges};
pub use space::KeySpace;

/// The longest key, in bytes.
pub const MAX_KEY_LEN: usize = 4 << 10;

/// The longest value, in bytes.
pub const MAX_VALUE_LEN: usize = 4 << 20;

/// The longest position or boundary: a key, with room for its hash and for cuts between keys.
pub(crate) const MAX_BOUND_LEN: usize = 2 * MAX_KEY_LEN;
