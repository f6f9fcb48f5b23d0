//! Things that happen to a settled overlay.

use serde::{Deserialize, Serialize};

use super::Distribution;

/// Something that happens to an overlay once it has settled. It is then left to settle again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "lowercase", deny_unknown_fields)]
#[non_exhaustive]
pub enum Incident {
    /// New peers arrive, all at once.
    Join {
        /// How many.
        peers: usize,
    },
    /// Peers hand everything over and go.
    Leave {
        /// Their share of all peers.
        share: f64,
    },
    /// Peers vanish for good.
    Crash {
        /// Their share of all peers.
        share: f64,
    },
    /// Peers crash, and come back with what they had on disk.
    Restart {
        /// Their share of all peers.
        share: f64,
        /// How long they are down.
        rounds: u64,
    },
    /// Peers restart with another capacity.
    Resize {
        /// Their share of all peers.
        share: f64,
        /// What their capacities are multiplied by.
        factor: f64,
    },
    /// The network splits in two, and heals.
    Partition {
        /// The share of the peers on one side.
        share: f64,
        /// How long it lasts.
        rounds: u64,
    },
    /// Peers are replaced by new ones, round after round. Half crash and half leave.
    Churn {
        /// The share of the peers replaced in each round.
        rate: f64,
        /// How long it lasts.
        rounds: u64,
    },
    /// Every key is deleted, and as many others are inserted.
    Shift {
        /// How the new keys are spread.
        to: Distribution,
    },
    /// A burst of keys arrives in one round, all next to one existing key.
    Impulse {
        /// How many.
        items: usize,
    },
    /// Keys that are next to each other get a deadline, and expire.
    Expire {
        /// Their share of all keys.
        share: f64,
        /// Their time to live.
        rounds: u64,
    },
}

impl Incident {
    /// What is wrong with its figures, if anything.
    pub(crate) fn check(&self) -> Result<(), String> {
        match *self {
            Self::Leave { share }
            | Self::Crash { share }
            | Self::Restart { share, .. }
            | Self::Resize { share, .. }
            | Self::Partition { share, .. }
            | Self::Churn { rate: share, .. }
                if !(0.0..1.0).contains(&share) =>
            {
                Err(format!("{}: a share of the peers must be from 0 to below 1, not {share}", self.name()))
            }
            Self::Expire { share, .. } if !(0.0..=1.0).contains(&share) => {
                Err(format!("expiry: a share of the keys must be from 0 to 1, not {share}"))
            }
            Self::Restart { rounds, .. }
            | Self::Partition { rounds, .. }
            | Self::Churn { rounds, .. }
            | Self::Expire { rounds, .. } => super::within("rounds", rounds as usize, 0, super::MAX_ROUNDS),
            Self::Resize { factor, .. } if !(1e-3..=1e3).contains(&factor) => {
                Err(format!("factor must be from 0.001 to 1000, not {factor}"))
            }
            Self::Join { peers } => super::within("peers", peers, 0, super::MAX_PEERS),
            Self::Impulse { items } => super::within("items", items, 0, super::MAX_ITEMS),
            _ => Ok(()),
        }
    }

    pub(super) fn restarts_peers(&self) -> bool {
        matches!(self, Self::Restart { .. } | Self::Resize { .. })
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Join { .. } => "joins",
            Self::Leave { .. } => "leaves",
            Self::Crash { .. } => "crash",
            Self::Restart { .. } => "restarts",
            Self::Resize { .. } => "resizing",
            Self::Partition { .. } => "partition",
            Self::Churn { .. } => "churn",
            Self::Shift { .. } => "key shift",
            Self::Impulse { .. } => "impulse",
            Self::Expire { .. } => "expiry",
        }
    }
}
