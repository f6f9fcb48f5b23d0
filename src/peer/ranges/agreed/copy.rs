//! How far a replica has got with the keys of a snapshot.

use serde::{Deserialize, Serialize};

use crate::key::{Range, RangeSet};
use crate::peer::io::{Attempts, Id};
use crate::routing::PeerId;

/// What an incomplete replica has yet to do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Copy {
    pub missing: RangeSet,
    /// The index that it must have applied.
    pub ahead: u64,
    #[serde(skip)]
    pub pull: Option<OpenPull>,
    /// Its last pull came to nothing, so the next waits for a beat.
    #[serde(skip)]
    pub is_resting: bool,
    /// How many in a row have gone unanswered.
    #[serde(skip)]
    pub failures: u32,
}

#[derive(Clone, Debug)]
pub(super) struct OpenPull {
    pub id: Id,
    pub source: PeerId,
    pub stretch: Range,
    pub attempts: Attempts,
}

impl Copy {
    pub(super) fn of(missing: RangeSet) -> Option<Self> {
        (!missing.is_empty()).then_some(Self {
            missing,
            ahead: 0,
            pull: None,
            is_resting: false,
            failures: 0,
        })
    }

    /// As it is after a restart.
    pub(super) fn at_rest(self) -> Self {
        Self { pull: None, ..self }
    }

    pub(super) fn is_pulling(&self) -> bool {
        self.pull.is_some()
    }

    pub(super) fn into_missing(self) -> RangeSet {
        self.missing
    }

    /// Returns what is missing of `piece`. No source was beyond the split, so the rest of it is exact.
    pub(super) fn split_off(&mut self, piece: &Range) -> RangeSet {
        let missing = self.missing.within(piece);
        self.missing.remove(piece);
        missing
    }
}
