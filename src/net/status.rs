//! What a node reports of itself, and the picture that the reports of all nodes make.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::key::KeySpace;

/// Two bounds in hex, `None` being the open end.
pub(crate) type Bounds = (String, Option<String>);

/// The body of `/status`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Status {
    pub id: u64,
    pub version: String,
    pub address: String,
    pub cluster: String,
    pub rules: String,
    /// Of the cluster's rules. 0 until the cluster keeps a version, and from a node of the first release.
    pub rules_version: u64,
    /// The same on nodes that run the same rules with the same parameters.
    pub rules_digest: String,
    pub key_space: KeySpace,
    pub state: String,
    pub ready: bool,
    pub uptime_seconds: u64,
    pub capacity: f64,
    pub zone: Option<String>,
    /// What the rules balance: bytes or keys.
    pub load: u64,
    /// With its further copies, under rules that have them.
    pub ranges: Vec<Bounds>,
    /// For each of `ranges`.
    pub holdings: Vec<Holding>,
    pub lost_ranges: Vec<Bounds>,
    pub ranges_in_doubt: Vec<Bounds>,
    /// The replicas that it has given up, and still waits for.
    pub replicas_missing: Vec<Absentee>,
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
    pub peers_down: Vec<Absentee>,
    /// The replicas that answer, but so slowly that this node's writes do not wait for them.
    pub laggards: Vec<Absentee>,
    /// What its tables take, and what the file system has left.
    pub disk_bytes: u64,
    pub disk_free_bytes: u64,
    /// So nearly that it refuses values.
    pub disk_is_full: bool,
    pub warnings: Vec<String>,
    pub rules_fired: BTreeMap<String, u64>,
    /// The last few that changed ranges, the latest first.
    pub recent_firings: Vec<Firing>,
    pub counters: Counters,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Holding {
    pub keys: u64,
    pub bytes: u64,
    /// What this node serves there, under rules that keep track of it.
    pub requests_per_round: f64,
    /// In hex.
    pub first_key: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Absentee {
    pub id: u64,
    pub address: String,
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
#[serde(default)]
pub(crate) struct Counters {
    pub queries: u64,
    pub queries_failed: u64,
    /// Reads answered here, whichever node was asked.
    pub reads_served: u64,
    pub messages_sent: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub keys_moved_in: u64,
    /// Of the copies on this node.
    pub keys_expired: u64,
    pub syncs: u64,
}

/// What one node learns by asking all that it knows. For operators only: no peer acts on it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Cluster {
    /// The node that asked comes first.
    pub nodes: Vec<Status>,
    /// Those that are connected and did not answer in time, as they last were, if that is known.
    #[serde(default)]
    pub not_answering: Vec<Status>,
    pub down: Vec<Absentee>,
    /// Nodes beyond the number that are asked.
    pub unasked: usize,
}

/// A range, with the holding of its fullest owner. It has none if no node has told of it.
pub(crate) struct Shard<'a> {
    pub bounds: Bounds,
    pub holding: Holding,
    key_space: KeySpace,
    pub owners: Vec<&'a Status>,
}

impl Cluster {
    /// In key order, which is the order of their hex, and with no gap between them.
    pub(crate) fn shards(&self) -> Vec<Shard<'_>> {
        let key_space = self.nodes.first().map(|node| node.key_space).unwrap_or_default();
        let unowned = |bounds| Shard { bounds, holding: Holding::default(), key_space, owners: Vec::new() };
        let mut known: BTreeMap<&Bounds, Shard<'_>> = BTreeMap::new();
        for node in self.nodes.iter().chain(&self.not_answering) {
            for (bounds, holding) in node.ranges.iter().zip(&node.holdings) {
                let shard = known.entry(bounds).or_insert_with(|| unowned(bounds.clone()));
                if shard.owners.is_empty() || holding.keys > shard.holding.keys {
                    shard.holding = holding.clone();
                }
                shard.owners.push(node);
            }
        }
        let (mut shards, mut covered) = (Vec::new(), Some(String::new()));
        for shard in known.into_values() {
            let (start, end) = shard.bounds.clone();
            shards.extend(
                covered.clone().filter(|covered| *covered < start).map(|from| unowned((from, Some(start)))),
            );
            covered = covered.zip(end).map(|(covered, end)| covered.max(end));
            shards.push(shard);
        }
        shards.extend(covered.map(|from| unowned((from, None))));
        shards
    }

    /// What is wrong with `node`, beyond its state.
    pub(crate) fn remarks(&self, node: &Status) -> impl Iterator<Item = &'static str> {
        let is_slow =
            self.nodes.iter().flat_map(|other| &other.laggards).any(|laggard| laggard.id == node.id);
        [is_slow.then_some("slow"), node.disk_is_full.then_some("disk full")].into_iter().flatten()
    }
}

impl Shard<'_> {
    pub(crate) fn span(&self) -> [String; 2] {
        span(&self.bounds, self.key_space)
    }

    /// "unknown" with no owner. "lost" or "in doubt", if some of it is at one of its owners.
    pub(crate) fn trouble(&self) -> Option<&'static str> {
        if self.owners.is_empty() {
            return Some("unknown");
        }
        let (start, end) = &self.bounds;
        let is_below = |key: &String, end: &Option<String>| end.as_ref().is_none_or(|end| key < end);
        let overlaps =
            |(other_start, other_end): &Bounds| is_below(start, other_end) && is_below(other_start, end);
        if self.owners.iter().flat_map(|owner| &owner.lost_ranges).any(overlaps) {
            return Some("lost");
        }
        self.owners.iter().flat_map(|owner| &owner.ranges_in_doubt).any(overlaps).then_some("in doubt")
    }
}

impl Status {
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

/// The first key of a range and the first after it, for people to read.
pub(crate) fn span((start, end): &Bounds, key_space: KeySpace) -> [String; 2] {
    let is_ordered = key_space == KeySpace::Ordered;
    let show = |bound: &str| if is_ordered { readable(bound) } else { format!("0x{}", bound.escape_debug()) };
    [
        if start.is_empty() { "(start)".to_owned() } else { show(start) },
        end.as_deref().map_or("(end)".to_owned(), show),
    ]
}

/// A key given in hex, as text. A long one is cut short.
pub(crate) fn readable(hex_key: &str) -> String {
    const SHOWN: usize = 48;
    let key = hex::decode(hex_key).unwrap_or_default();
    printable(&key[..key.len().min(SHOWN)]) + if key.len() > SHOWN { "…" } else { "" }
}

/// Text as it is, with control characters, backslashes and stray bytes escaped.
pub(crate) fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() || character == '\\' {
                text.extend(character.escape_debug())
            } else {
                text.push(character)
            }
        }
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}
