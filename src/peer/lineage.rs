//! Which overlay a peer belongs to.
//!
//! The *horizon* is kept for nodes of the first release, which have no ledger. They collect tombstones
//! below it. One whose horizon is more than half of `tombstone_rounds` behind takes itself for *stale*,
//! and hands back its keys. Other peers decide nothing by their own horizon, and take any later one.

use serde::{Deserialize, Serialize};

use super::Micros;
use crate::routing::PeerId;
use crate::store::Stamp;

/// When and by whom an overlay was founded. When two meet, the lesser origin lives on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Origin(pub Stamp, pub PeerId);

impl Origin {
    /// Of a peer that has not found an overlay yet.
    pub(crate) const NONE: Self = Self(Stamp::MAX, PeerId(u64::MAX));
}

/// What to make of the sender of a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Current,
    Stale,
    /// It is of an overlay that ours absorbs, and does not know yet.
    Foreign,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Lineage {
    pub origin: Origin,
    pub horizon: Stamp,
}

impl Lineage {
    pub(super) const NONE: Self = Self { origin: Origin::NONE, horizon: 0 };

    pub(super) fn founded(origin: Origin, grace: Micros) -> Self {
        Self { origin, horizon: origin.0.saturating_sub(grace) }
    }

    /// Moves the horizon on by one round of being in touch. It catches up at no more than twice
    /// the speed of time, so neither a clock that jumps nor a cluster that was switched off for a
    /// month makes anyone stale.
    pub(super) fn advance(&mut self, shared_time: Stamp, round: Micros, grace: Micros) {
        let furthest = shared_time.saturating_sub(grace).max(self.horizon);
        self.horizon = self.horizon.saturating_add(2 * round).min(furthest);
    }
}

pub(super) fn is_far_behind(horizon: Stamp, other: Stamp, grace: Micros) -> bool {
    other.saturating_sub(horizon) > grace / 2
}
