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
    pub key_space: KeySpace,
    pub state: String,
    pub ready: bool,
    pub uptime_seconds: u64,
    pub capacity: f64,
    pub ranges: Vec<Bounds>,
    /// For each of `ranges`.
    pub holdings: Vec<Holding>,
    pub lost_ranges: Vec<Bounds>,
    pub key_count: u64,
    pub bytes: u64,
    pub tombstones: u64,
    /// How many copies the rules ask for.
    pub replicas: usize,
    /// How many a write needs just now.
    pub write_quorum: usize,
    /// The other owners of this node's ranges that answer.
    pub replica_peers: Vec<u64>,
    pub peers_known: usize,
    pub peers_down: Vec<Absentee>,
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
    pub messages_sent: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub keys_moved_in: u64,
    pub syncs: u64,
}

/// What one node learns by asking all that it knows. For operators only: no peer acts on it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Cluster {
    /// The node that asked comes first.
    pub nodes: Vec<Status>,
    pub down: Vec<Absentee>,
    /// Nodes beyond the number that are asked.
    pub unasked: usize,
}

/// A range, with the holding of its fullest owner.
pub(crate) struct Shard<'a> {
    pub bounds: &'a Bounds,
    pub holding: &'a Holding,
    pub owners: Vec<&'a Status>,
}

impl Cluster {
    /// In key order, which is the order of their hex.
    pub(crate) fn shards(&self) -> Vec<Shard<'_>> {
        let mut shards: BTreeMap<&Bounds, Shard<'_>> = BTreeMap::new();
        for node in &self.nodes {
            for (bounds, holding) in node.ranges.iter().zip(&node.holdings) {
                let shard = shards.entry(bounds).or_insert(Shard { bounds, holding, owners: Vec::new() });
                shard.holding = if holding.keys > shard.holding.keys { holding } else { shard.holding };
                shard.owners.push(node);
            }
        }
        shards.into_values().collect()
    }
}

impl Shard<'_> {
    /// The first key of the range and the first after it, for people to read.
    pub(crate) fn span(&self) -> [String; 2] {
        let is_hashed = self.owners.iter().any(|owner| owner.key_space != KeySpace::Ordered);
        let show =
            |bound: &str| if is_hashed { format!("0x{}", bound.escape_debug()) } else { readable(bound) };
        let (start, end) = self.bounds;
        [
            if start.is_empty() { "(start)".to_owned() } else { show(start) },
            end.as_deref().map_or("(end)".to_owned(), show),
        ]
    }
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
