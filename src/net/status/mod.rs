//! What a node reports of itself, and the picture that the reports of all nodes make.

mod cluster;
mod group;
mod leaving;
mod loss;
mod operation;
mod sample;
mod shard;
mod text;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::key::KeySpace;
pub(crate) use cluster::Cluster;
pub(crate) use group::{Group, range_of};
pub(crate) use operation::{Explanation, Operation};
pub(crate) use sample::{LATENCY_BOUNDS, SAMPLE_TIME, SAMPLES_KEPT, Sample};
pub(crate) use shard::{Shard, Trouble};
pub(crate) use text::{by_number, duration, printable, readable, span};

/// Two bounds in hex, `None` being the open end.
pub(crate) type Bounds = (String, Option<String>);

/// The body of `/status`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Status {
    pub id: u64,
    pub version: String,
    pub address: String,
    /// Where it serves the Redis protocol, if it does.
    pub client_address: Option<String>,
    pub cluster: String,
    pub rules: String,
    /// Of the cluster's rules. 0 until the node has founded or met a cluster.
    pub rules_version: u64,
    /// The same on nodes that run the same rules with the same parameters.
    pub rules_digest: String,
    pub key_space: KeySpace,
    /// `agreed`, `eventual`, or `converting` from the one to the other.
    pub consistency: String,
    pub state: String,
    pub ready: bool,
    /// From when it is told to, and so also while it finds out whether it may.
    pub wants_to_leave: bool,
    /// Why its leave has made no progress for a while.
    pub leave_held_up_by: Option<String>,
    pub uptime_seconds: u64,
    pub round_ms: u64,
    pub capacity: f64,
    pub zone: Option<String>,
    /// What the rules balance: bytes or keys.
    pub load: u64,
    /// With its further copies, under rules that have them.
    pub ranges: Vec<Bounds>,
    /// For each of `ranges`.
    pub holdings: Vec<Holding>,
    /// Likewise, if the ranges are agreed.
    pub groups: Vec<Group>,
    /// How many of those it leads, and how many have no leader that it can reach.
    pub ranges_led: usize,
    pub ranges_without_majority: usize,
    /// The greatest `lag` of those that it leads.
    pub replica_lag: u64,
    /// Where it has keys that belong to none of its agreed ranges.
    pub stray_ranges: Vec<Bounds>,
    /// The parts of `ranges` that it has yet to copy.
    pub ranges_arriving: Vec<Bounds>,
    /// What it has given away, and serves until the new owners have it.
    pub ranges_departing: Vec<Bounds>,
    /// How many of `ranges` are on fewer answering nodes than the rules ask for.
    pub ranges_short_of_copies: usize,
    pub lost_ranges: Vec<Bounds>,
    /// Its eventual ranges of which too few replicas answer for a write. The others may have later values.
    pub ranges_in_doubt: Vec<Bounds>,
    pub key_count: u64,
    /// Those of them that have a deadline.
    pub expiring_keys: u64,
    pub bytes: u64,
    pub tombstones: u64,
    /// How many copies the rules ask for.
    pub replicas: usize,
    /// How many a write needs just now.
    pub write_quorum: usize,
    /// The fewest answering nodes that have any one of its ranges, itself included.
    pub fewest_copies: usize,
    /// The others that answer and have one of its ranges.
    pub replica_peers: Vec<u64>,
    pub peers_known: usize,
    pub peers_down: Vec<NodeName>,
    /// The replicas that answer, but so slowly that this node's writes do not wait for them.
    pub laggards: Vec<NodeName>,
    /// What its tables take, and what the file system has left.
    pub disk_bytes: u64,
    pub disk_free_bytes: u64,
    /// With less than this left it refuses values.
    pub disk_reserved_bytes: u64,
    /// Of the whole file system.
    pub disk_size_bytes: u64,
    /// So nearly that it refuses values.
    pub disk_is_full: bool,
    /// A file could not be read or written, so it serves nothing.
    pub disk_has_failed: bool,
    /// How far its clock is ahead of the median of those that it hears, and how far each of those is ahead of its own.
    pub clock_offset_seconds: f64,
    pub peer_clock_offsets: BTreeMap<String, f64>,
    pub warnings: Vec<String>,
    pub rules_fired: BTreeMap<String, u64>,
    /// The last few that changed ranges, the latest first.
    pub recent_firings: Vec<Firing>,
    /// The last few that it has taken up as the leader of an agreed range, the latest first.
    pub recent_operations: Vec<Operation>,
    pub counters: Counters,
    /// The latest first. Only a view of the whole cluster has them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub samples: Vec<Sample>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub keys: u64,
    pub bytes: u64,
    /// Its load under `load = "weight"`.
    pub weight: u64,
    /// The rate that rules go by, if they keep track of it.
    pub requests_per_round: f64,
    /// All that this node serves there, if the range is agreed.
    pub requests_per_second: f64,
    /// In hex.
    pub first_key: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeName {
    pub id: u64,
    pub address: String,
    pub zone: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Firing {
    pub seconds_ago: u64,
    /// Its place in the rule file, from 1.
    pub rule: usize,
    pub action: String,
}

/// Since the node started.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Counters {
    /// Without those that it has missed, while it was frozen or overloaded.
    pub rounds: u64,
    pub queries: u64,
    pub queries_failed: u64,
    /// Reads answered here, whichever node was asked.
    pub reads_served: u64,
    pub messages_sent: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub keys_moved_in: u64,
    pub bytes_moved_in: u64,
    /// Of the copies on this node.
    pub keys_expired: u64,
    pub syncs: u64,
    /// Those that it has won.
    pub elections: u64,
    /// Those that it has taken.
    pub snapshots: u64,
    /// Stretches that it has had compared, and those in which its own records differed and were copied again.
    pub scrubs: u64,
    pub repairs: u64,
}

impl Status {
    pub(crate) fn name(&self) -> NodeName {
        NodeName { id: self.id, address: self.address.clone(), zone: self.zone.clone() }
    }

    /// As in "pgrid, version 2".
    pub(crate) fn edition(&self) -> String {
        let name = self.rules.escape_debug();
        if self.rules_version == 0 {
            name.to_string()
        } else {
            format!("{name}, version {}", self.rules_version)
        }
    }
}
