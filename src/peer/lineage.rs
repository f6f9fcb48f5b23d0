//! Which overlay a peer belongs to.

use serde::{Deserialize, Serialize};

use crate::routing::PeerId;
use crate::store::Stamp;

/// When and by whom an overlay was founded. When two meet, the lesser origin lives on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Origin(pub Stamp, pub PeerId);

impl Origin {
    /// Of a peer that has not found an overlay yet.
    pub(crate) const NONE: Self = Self(Stamp::MAX, PeerId(u64::MAX));
}
