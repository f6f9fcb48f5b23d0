//! Cutting a range into parts that are small enough to compare entry by entry.

use crate::key::{Key, Range};
use crate::peer::data::CHUNK;
use crate::store::{Store, Summary};

/// Up to so many entries are compared one by one.
pub(super) const FEW: u64 = 128;
const FAN_OUT: u64 = 16;
/// Fewer parts than this would add too many steps to a comparison.
const MIN_PARTS: u64 = 4;

pub(super) fn is_few(summary: &Summary) -> bool {
    summary.entries() <= 1 || (summary.entries() <= FEW && summary.bytes <= CHUNK.bytes as u64)
}

/// `range` in parts of about equally many entries.
pub(super) fn divide(store: &Store, range: &Range) -> Vec<Range> {
    let entries = store.summary(range).entries();
    let count = entries.div_ceil(FEW / 2).clamp(2, FAN_OUT);
    let cut_at = |boundary_above: &dyn Fn(u64) -> Option<Key>| {
        let (mut parts, mut rest) = (Vec::new(), range.clone());
        for boundary in (1..count).filter_map(|nth| boundary_above(entries * nth / count)) {
            if let Some((part, after)) = rest.split_at(&boundary) {
                parts.push(part);
                rest = after;
            }
        }
        parts.push(rest);
        parts
    };
    // Bounds from the index cost no reading, if it has enough of them.
    let by_index = cut_at(&|below| store.boundary_near(range, below));
    if by_index.len() as u64 >= MIN_PARTS.min(count / 2 + 1) {
        return by_index;
    }
    cut_at(&|below| store.key_at(range, below, Summary::entries))
}
