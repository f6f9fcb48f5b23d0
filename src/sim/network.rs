//! The simulated network: how long a message takes, and whether it arrives.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::RngExt;

use crate::peer::Micros;
use crate::routing::PeerId;
use crate::rules::Random;

/// One round of virtual time.
pub(crate) const ROUND: Micros = 1_000_000;

/// No message is faster, so nothing sent within a window of this length can arrive in it.
pub(super) const MIN_LATENCY: Micros = 10_000;
pub(super) const MAX_LATENCY: Micros = 30_000;
/// The longest that a delayed message or a duplicate is held back.
const MAX_DELAY: Micros = 2 * ROUND;

#[derive(Clone, Debug, Default)]
pub(crate) struct Network {
    pub loss: f64,
    pub duplicate: f64,
    /// The chance that a message is held back, and so overtaken by many others.
    pub reorder: f64,
    /// The peers on one side of a partition.
    pub cut_off: Arc<BTreeSet<PeerId>>,
    /// Whether to note where gets go.
    pub tapped: bool,
}

impl Network {
    /// After how long a message arrives, and its duplicate.
    pub(super) fn transit(&self, from: PeerId, to: PeerId, rng: &mut Random) -> [Option<Micros>; 2] {
        let mut happens = |chance: f64| chance > 0.0 && rng.random::<f64>() < chance;
        if self.cut_off.contains(&from) != self.cut_off.contains(&to) || happens(self.loss) {
            return [None, None];
        }
        let (delayed, repeated) = (happens(self.reorder), happens(self.duplicate));
        let mut latency = |longest| rng.random_range(MIN_LATENCY..longest);
        [Some(latency(if delayed { MAX_DELAY } else { MAX_LATENCY })), repeated.then(|| latency(MAX_DELAY))]
    }
}
