//! The simulated network: how long a message takes, and whether it arrives.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::peer::Micros;
use crate::routing::PeerId;
use crate::rules::Random;

/// One round of virtual time.
pub(crate) const ROUND: Micros = 1_000_000;

/// Of a wide-area network.
pub(super) const MIN_LATENCY: Micros = 10_000;
pub(super) const MAX_LATENCY: Micros = 30_000;
const LAN_LATENCY: Micros = 250;
/// The longest that a delayed message or a duplicate is held back.
const MAX_DELAY: Micros = 2 * ROUND;

/// Slow enough to hold up every write, and not to count as silent.
const CRAWL: Micros = ROUND * 3 / 10;
/// Longer than it takes to have another peer sync the same.
const SLOW_SYNC: Micros = ROUND / 5;

/// How long messages take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NetworkKind {
    /// From 10 to 30 ms each, so they overtake each other.
    #[default]
    Wan,
    /// A quarter of a millisecond each, so they arrive in order and no jitter breaks a tie.
    Lan,
}

impl NetworkKind {
    /// No message is faster, so nothing sent within a step of this length can arrive in it.
    pub(super) fn least_latency(self) -> Micros {
        match self {
            Self::Wan => MIN_LATENCY,
            Self::Lan => LAN_LATENCY,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Network {
    pub kind: NetworkKind,
    pub loss: f64,
    pub duplicate: f64,
    /// The chance that a message is held back, and so overtaken by many others.
    pub reorder: f64,
    /// The peers on one side of a partition.
    pub cut_off: Arc<BTreeSet<PeerId>>,
    /// Further pairs of which the first cannot reach the second.
    pub severed: Arc<BTreeSet<(PeerId, PeerId)>>,
    /// A peer whose every message is late, on its way in and on its way out.
    pub crawler: Option<PeerId>,
    /// A peer whose every sync is late.
    pub slow_disk: Option<PeerId>,
    /// Whether to note where gets go.
    pub tapped: bool,
}

impl Network {
    /// How long the disk of `peer` takes to sync. A sound one takes about as long as a round trip.
    pub(super) fn sync_time(&self, peer: PeerId) -> Micros {
        if self.slow_disk == Some(peer) { SLOW_SYNC } else { 2 * self.kind.least_latency() }
    }

    /// After how long a message arrives, and its duplicate.
    pub(super) fn transit(&self, from: PeerId, to: PeerId, rng: &mut Random) -> [Option<Micros>; 2] {
        let mut happens = |chance: f64| chance > 0.0 && rng.random::<f64>() < chance;
        let is_cut =
            self.cut_off.contains(&from) != self.cut_off.contains(&to) || self.severed.contains(&(from, to));
        if is_cut || happens(self.loss) {
            return [None, None];
        }
        let (delayed, repeated) = (happens(self.reorder), happens(self.duplicate));
        let mut up_to = |longest| rng.random_range(self.kind.least_latency()..longest);
        let latency = match self.kind {
            _ if delayed => up_to(MAX_DELAY),
            NetworkKind::Wan => up_to(MAX_LATENCY),
            NetworkKind::Lan => LAN_LATENCY,
        };
        let crawl = if self.crawler.is_some_and(|crawler| [from, to].contains(&crawler)) { CRAWL } else { 0 };
        [Some(latency + crawl), repeated.then(|| up_to(MAX_DELAY))]
    }
}
