//! What rules have done with agreed ranges and why, for people to read.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::group::range_of;
use super::{Bounds, Cluster, Holding, NodeName, Status, printable, span};
use crate::key::{Key, KeySpace};
use crate::peer::{Decision, Micros, Outcome};
use crate::routing::PeerId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Operation {
    pub seconds_ago: u64,
    /// As it was then.
    pub range: Bounds,
    /// As in "move a copy from db1:7600 to db2:7600".
    pub what: String,
    pub rule: String,
    /// The node at which the rule ran: its `p`.
    pub node: String,
    pub facts: String,
}

/// Where a key belongs, and how its range came to be there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Explanation {
    pub key_space: KeySpace,
    pub range: Bounds,
    pub first_key: Option<String>,
    pub keys: u64,
    pub bytes: u64,
    pub requests_per_second: f64,
    pub trouble: Option<String>,
    pub replicas: Vec<Replica>,
    /// The latest first.
    pub operations: Vec<Operation>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Replica {
    #[serde(flatten)]
    pub node: NodeName,
    /// `leader`, `voter` or `learner` in an agreed range, and else `replica`.
    pub role: String,
    pub answers: bool,
}

impl Operation {
    pub(in crate::net) fn of(
        Decision { at, range, outcome, cause }: &Decision,
        now: Micros,
        space: KeySpace,
        address_of: impl Fn(PeerId) -> String,
    ) -> Self {
        let all = |peers: &[PeerId]| Vec::from_iter(peers.iter().map(|&peer| address_of(peer))).join(" and ");
        let what = match outcome {
            Outcome::Split { parts } => format!("split into {parts} ranges"),
            Outcome::Merge => "merge with the range above".to_owned(),
            Outcome::Lead(peer) => format!("move the lead to {}", address_of(*peer)),
            Outcome::Copies { added, dropped } => match (added.is_empty(), dropped.is_empty()) {
                (false, false) => format!("move a copy from {} to {}", all(dropped), all(added)),
                (false, true) => format!("add a copy on {}", all(added)),
                (true, false) => format!("drop the copy on {}", all(dropped)),
                (true, true) => "keep the same copies".to_owned(),
            },
        };
        Self {
            seconds_ago: now.saturating_sub(*at) / 1_000_000,
            range: space.hex_bounds(range),
            what,
            rule: cause.rule.clone(),
            node: address_of(cause.peer),
            facts: cause.facts.clone(),
        }
    }

    pub(crate) fn span(&self, space: KeySpace) -> String {
        span(&self.range, space)
    }
}

/// All but its time, its range and its facts.
impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [what, rule, node] = [&self.what, &self.rule, &self.node].map(|text| printable(text.as_bytes()));
        write!(f, "{what}, by the rule `{rule}` at {node}")
    }
}

impl Cluster {
    /// Without its operations, which only the replicas know.
    pub(in crate::net) fn explain(&self, key: &Key) -> Option<Explanation> {
        let (key_space, shards) = (self.nodes.first()?.key_space, self.shards());
        let holds =
            |bounds: &Bounds| range_of(bounds).is_some_and(|range| range.contains(&key_space.position(key)));
        let shard = shards.iter().find(|shard| holds(&shard.bounds))?;
        let members = match shard.group() {
            Some(group) => {
                let role =
                    |id| if shard.leader.is_some_and(|leader| leader.id == id) { "leader" } else { "voter" };
                let voters = group.voters.iter().map(|&id| (id, role(id)));
                Vec::from_iter(voters.chain(group.learners.iter().map(|&id| (id, "learner"))))
            }
            None => shard.owners.iter().map(|owner| (owner.id, "replica")).collect(),
        };
        let replica = |(id, role): (u64, &str)| Replica {
            node: self.name_of(id),
            role: role.to_owned(),
            answers: self.nodes.iter().any(|node| node.id == id),
        };
        let Holding { keys, bytes, ref first_key, .. } = shard.holding;
        Some(Explanation {
            key_space,
            range: shard.bounds.clone(),
            first_key: first_key.clone(),
            keys,
            bytes,
            requests_per_second: shard.requests_per_second,
            trouble: shard.trouble.map(|trouble| trouble.name().to_owned()),
            replicas: members.into_iter().map(replica).collect(),
            operations: Vec::new(),
        })
    }

    fn name_of(&self, id: u64) -> NodeName {
        let mut known =
            self.running().map(Status::name).chain(self.down.iter().chain(&self.removed).cloned());
        known.find(|node| node.id == id).unwrap_or(NodeName { id, address: format!("node {id}"), zone: None })
    }
}
