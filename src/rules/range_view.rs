//! One agreed range, as the rules at one of its replicas see it.

use std::sync::Arc;

use crate::key::Range;
use crate::routing::{Card, PeerId};

#[derive(Clone)]
pub(crate) struct RangeView {
    pub bounds: Range,
    /// What the strategy has written on it.
    pub mark: u32,
    pub load: f64,
    /// The requests that this replica serves there in a round.
    pub rate: f64,
    /// The load that it has lately gained in a round.
    pub growth: f64,
    /// Its voters in order of id, but for those that have been given up.
    pub replicas: Vec<Arc<Card>>,
    /// How many of those do not answer.
    pub silent: usize,
    pub leader: PeerId,
    /// Whom a rule has chosen to lead it.
    pub chosen_leader: Option<PeerId>,
}

impl RangeView {
    pub(crate) fn keepers(&self) -> impl Iterator<Item = PeerId> + Clone {
        self.replicas.iter().map(|replica| replica.id)
    }

    pub(crate) fn is_kept_by(&self, peer: PeerId) -> bool {
        self.keepers().any(|keeper| keeper == peer)
    }
}
