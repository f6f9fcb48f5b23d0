//! How a peer's agreed ranges stand, for status pages and measurement.

use super::descriptor::{Descriptor, Position};
use crate::key::{Key, RangeSet};
use crate::peer::ranges::holdings::ReplicaState;
use crate::routing::PeerId;

/// It is at most a beat out of date.
#[derive(Clone, Debug, Default)]
pub(crate) struct Health {
    /// In key order.
    pub replicas: Vec<ReplicaHealth>,
    /// Our ranges that have had no leader for `patience` rounds, and those beside them that have no known replica.
    pub lost: RangeSet,
    /// Where we have keys and no replica.
    pub strays: RangeSet,
    /// Whether we can reach the majority of some range, or could a moment ago.
    pub is_in_touch: bool,
    /// Whether some range has yet to bring us what it committed before we started.
    pub is_catching_up: bool,
    /// Whether a command has reached any of our logs. Unlike the rest, this is never out of date.
    pub is_written: bool,
    /// About how much memory the logs of all its replicas take.
    pub log_bytes: usize,
    pub counts: Counts,
}

#[derive(Clone, Debug)]
pub(crate) struct ReplicaHealth {
    pub descriptor: Descriptor,
    pub leader: Option<PeerId>,
    pub last: Position,
    /// At the leader: by how many committed entries the furthest of the other voters is behind, if it answers.
    pub lag: u64,
    /// Likewise, how many members are still copying it.
    pub copying: usize,
    /// And those that answer slowly.
    pub slow_followers: Vec<PeerId>,
    pub state: ReplicaState,
    /// Those that this replica has lately served in a round.
    pub requests: f64,
}

/// Since the peer started.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    /// Those that it has won.
    pub elections: u64,
    pub snapshots: u64,
    /// Stretches that it has compared as a leader, and those in which its own records were found to differ.
    pub scrubs: u64,
    pub repairs: u64,
}

impl Health {
    pub(crate) fn replica_around(&self, key: &Key) -> Option<&ReplicaHealth> {
        let after = self.replicas.partition_point(|it| it.descriptor.range.start() <= key);
        self.replicas[..after].last().filter(|it| it.descriptor.range.contains(key))
    }

    /// Whether the peer `own` takes part in its ranges, and has what they committed while it was down.
    pub(crate) fn has_caught_up(&self, own: PeerId) -> bool {
        let votes = |it: &ReplicaHealth| it.leader.is_some() && it.descriptor.members.voters.contains(&own);
        (self.replicas.is_empty() || self.replicas.iter().any(votes))
            && self.is_in_touch
            && !self.is_catching_up
    }

    /// Whether every range has a leader, and none is changing.
    pub(crate) fn is_at_rest(&self) -> bool {
        self.replicas.iter().all(|replica| replica.leader.is_some() && replica.state == ReplicaState::Serving)
    }
}
