//! Whether a peer may have missed writes while it was stopped or frozen.

use std::collections::BTreeMap;

use crate::key::{Range, RangeSet};
use crate::peer::io::Micros;
use crate::routing::PeerId;

type Pulled = BTreeMap<PeerId, RangeSet>;

#[derive(Default)]
pub(super) enum Freshness {
    #[default]
    Current,
    /// It answers no read until it has pulled what it shares with each mate that answers.
    CatchingUp { since: Micros, pulled: Box<Pulled> },
    /// No mate answered. It serves, but is not ready until its keys have been compared with one's.
    Unchecked,
}

impl Freshness {
    pub(super) fn is_current(&self) -> bool {
        matches!(self, Self::Current)
    }

    pub(super) fn is_catching_up(&self) -> bool {
        matches!(self, Self::CatchingUp { .. })
    }

    /// A pull that `began` too early may not have found all that was missed.
    pub(super) fn note_pull(&mut self, mate: PeerId, range: Range, began: Micros) {
        if let Self::CatchingUp { since, pulled } = self
            && began >= *since
        {
            pulled.entry(mate).or_default().insert(range);
        }
    }

    /// There is nobody left to pull from.
    pub(super) fn finish_catching_up(&mut self) {
        let met_nobody = matches!(self, Self::CatchingUp { pulled, .. } if pulled.is_empty());
        *self = if met_nobody { Self::Unchecked } else { Self::Current };
    }

    /// Our keys have been compared with a mate's.
    pub(super) fn note_check(&mut self) {
        if matches!(self, Self::Unchecked) {
            *self = Self::Current;
        }
    }
}
