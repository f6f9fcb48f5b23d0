//! Whether a peer may have missed writes while it was stopped or frozen.

use super::Micros;
use crate::routing::PeerId;

#[derive(Default)]
pub(super) enum Freshness {
    #[default]
    Current,
    /// It answers no read until it has pulled from every mate that answers.
    CatchingUp { since: Micros, pulled_from: Vec<PeerId> },
    /// No mate answered. It serves, but is not ready until its keys have been compared with one's.
    Unchecked,
}

impl Freshness {
    pub(super) fn is_catching_up(&self) -> bool {
        matches!(self, Self::CatchingUp { .. })
    }

    pub(super) fn note_pull(&mut self, mate: PeerId) {
        if let Self::CatchingUp { pulled_from, .. } = self {
            pulled_from.push(mate);
        }
    }

    /// There is nobody left to pull from.
    pub(super) fn finish_catching_up(&mut self) {
        let met_nobody = matches!(self, Self::CatchingUp { pulled_from, .. } if pulled_from.is_empty());
        *self = if met_nobody { Self::Unchecked } else { Self::Current };
    }

    /// Our keys have been compared with a mate's.
    pub(super) fn note_check(&mut self) {
        if matches!(self, Self::Unchecked) {
            *self = Self::Current;
        }
    }
}
