//! What a rule wants of one agreed range. The range's leader decides whether that is safe.

use std::sync::Arc;

use super::range_view::RangeView;
use crate::key::{Key, Range};
use crate::routing::{Card, PeerId};

/// The most ranges that one peer's rules have changing at a time.
pub(crate) const MAX_ORDERS: usize = 16;

pub(crate) struct Order {
    pub rule: usize,
    pub range: Range,
    pub change: Change,
    /// The peer that is to take a copy, as it was when it was chosen. It refuses if it has changed since.
    pub taker: Option<Arc<Card>>,
    /// What the rule saw.
    pub facts: String,
}

pub(crate) struct Change {
    /// In key order. More than one make a split.
    pub parts: Vec<Part>,
    /// Once it has its new replicas, it takes in the range above.
    pub merges: bool,
    pub leader: Option<PeerId>,
}

pub(crate) struct Part {
    pub start: Key,
    pub mark: u32,
    pub keepers: Vec<PeerId>,
}

impl Change {
    pub(crate) fn into_parts(parts: impl IntoIterator<Item = Part>) -> Self {
        Self { parts: parts.into_iter().collect(), merges: false, leader: None }
    }

    /// `range` keeps its bounds, and has these replicas.
    pub(crate) fn to_keepers(range: &RangeView, keepers: impl IntoIterator<Item = PeerId>) -> Self {
        let (start, keepers) = (range.bounds.start().clone(), keepers.into_iter().collect());
        Self::into_parts([Part { start, mark: range.mark, keepers }])
    }

    /// Whether `peer` has all of the range afterwards.
    pub(super) fn leaves_all_with(&self, peer: PeerId) -> bool {
        self.parts.iter().all(|part| part.keepers.contains(&peer))
    }
}
