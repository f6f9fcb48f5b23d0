//! The reports of all nodes, and whether they add up to a whole cluster.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::shard::{Shard, Trouble, shards};
use super::{NodeName, Status, by_number, printable};

const NAMED_NODES: usize = 4;

/// What one node learns by asking all that it knows. For operators only: no peer acts on it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Cluster {
    /// The node that asked comes first.
    pub nodes: Vec<Status>,
    /// Those that are connected and did not answer in time, as they last were, if that is known.
    pub not_answering: Vec<Status>,
    pub down: Vec<NodeName>,
    /// Those that count as gone, since an operator has removed them or a new node has taken their address.
    pub removed: Vec<NodeName>,
    /// Nodes beyond the number that are asked.
    pub unasked: usize,
}

impl Cluster {
    /// Those that are not down.
    pub(crate) fn running(&self) -> impl Iterator<Item = &Status> + Clone {
        self.nodes.iter().chain(&self.not_answering)
    }

    /// The whole key space, in order.
    pub(crate) fn shards(&self) -> Vec<Shard<'_>> {
        shards(self.running(), self.copies_wanted())
    }

    /// As the rules ask, unless there are fewer nodes.
    pub(crate) fn copies_wanted(&self) -> usize {
        let size = self.running().count() + self.down.len();
        self.nodes.first().map_or(0, |own| own.replicas.min(size))
    }

    /// What is wrong with `node`, beyond its state.
    pub(crate) fn remarks(&self, node: &Status) -> impl Iterator<Item = &str> {
        let is_slow =
            self.nodes.iter().flat_map(|other| &other.laggards).any(|laggard| laggard.id == node.id);
        [is_slow.then_some("slow"), node.disk_is_full.then_some("disk full")].into_iter().flatten()
    }

    /// Why the cluster is not whole, or is copying keys.
    pub(crate) fn shortcomings(&self) -> Vec<String> {
        let mut by_state: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        self.down.iter().for_each(|node| by_state.entry("down").or_default().push(&node.address));
        for node in self.running() {
            let state = Some(&*node.state).filter(|&state| state != "serving");
            for state in state.into_iter().chain(self.remarks(node)) {
                by_state.entry(state).or_default().push(&node.address);
            }
        }
        by_state.values_mut().for_each(|nodes| nodes.sort_by_key(|address| by_number(address)));
        let nodes =
            by_state.iter().map(|(state, nodes)| format!("{}: {}", state.escape_debug(), some_of(nodes)));
        let mut found = Vec::from_iter(nodes.chain(self.troubled_ranges()));
        let behind =
            self.nodes.iter().flat_map(Status::groups_led).filter(|it| it.has_a_member_behind()).count();
        found.extend((behind > 0).then(|| format!("ranges with a replica that is catching up: {behind}")));
        if found.is_empty() {
            found.extend(self.disagreement());
        }
        found
    }

    fn troubled_ranges(&self) -> impl Iterator<Item = String> {
        let mut counts: BTreeMap<Trouble, usize> = BTreeMap::new();
        // The nodes that were not asked may have what seems to be lacking.
        let is_sure =
            |trouble: &Trouble| self.unasked == 0 || matches!(trouble, Trouble::Lost | Trouble::InDoubt);
        for trouble in self.shards().iter().filter_map(|shard| shard.trouble).filter(is_sure) {
            *counts.entry(trouble).or_default() += 1;
        }
        counts.into_iter().map(|(trouble, count)| format!("ranges {}: {count}", trouble.name()))
    }

    /// All may be well, and some node not know it yet.
    fn disagreement(&self) -> Option<String> {
        let (wanted, running) =
            (self.copies_wanted(), BTreeSet::from_iter(self.nodes.iter().map(|node| node.id)));
        let misses_others = |node: &&Status| {
            node.fewest_copies < wanted || node.peers_down.iter().any(|peer| running.contains(&peer.id))
        };
        let unaware = Vec::from_iter(self.nodes.iter().filter(misses_others).map(|node| &*node.address));
        if !unaware.is_empty() {
            return Some(format!("out of touch with other nodes: {}", some_of(&unaware)));
        }
        let digests = self.nodes.iter().map(|node| &node.rules_digest);
        (BTreeSet::from_iter(digests).len() > 1).then(|| "the nodes run different rules".to_owned())
    }
}

pub(super) fn some_of(addresses: &[&str]) -> String {
    let (named, rest) = addresses.split_at(addresses.len().min(NAMED_NODES));
    let named = printable(named.join(", ").as_bytes());
    if rest.is_empty() { named } else { format!("{named} and {} more", rest.len()) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::status::{Bounds, Holding};

    fn bounds(start: &str, end: &str) -> Bounds {
        (start.to_owned(), Some(end.to_owned()).filter(|end| !end.is_empty()))
    }

    /// Each range has its two bounds and its keys.
    fn node(id: u64, ranges: &[(&str, &str, u64)]) -> Status {
        Status {
            id,
            address: format!("n{id}"),
            state: "serving".into(),
            replicas: 2,
            fewest_copies: 2,
            ranges: ranges.iter().map(|(start, end, _)| bounds(start, end)).collect(),
            holdings: ranges.iter().map(|&(.., keys)| Holding { keys, ..Holding::default() }).collect(),
            ..Status::default()
        }
    }

    /// Its replicas do not all cut the key space in the same places.
    fn whole() -> Cluster {
        let nodes = vec![node(0, &[("", "", 11)]), node(1, &[("", "61", 3)]), node(2, &[("61", "", 8)])];
        Cluster { nodes, not_answering: Vec::new(), down: Vec::new(), removed: Vec::new(), unasked: 0 }
    }

    #[test]
    fn overlapping_ranges_are_counted_once() {
        let cluster = whole();
        let shards = Vec::from_iter(cluster.shards().iter().map(|shard| (shard.holding.keys, shard.copies)));
        assert_eq!((shards, cluster.shortcomings()), (vec![(3, 2), (8, 2)], Vec::new()));
    }

    #[test]
    fn each_way_of_not_being_whole_is_named() {
        let absent = |id| NodeName { id, address: format!("n{id}"), zone: None };
        type Spoil<'a> = &'a dyn Fn(&mut Cluster);
        let cases: [(Spoil<'_>, &str); 10] = [
            (&|cluster| cluster.down.push(absent(3)), "down: n3"),
            (&|cluster| cluster.nodes[1].state = "catching up".into(), "catching up: n1"),
            (&|cluster| cluster.nodes[0].laggards.push(absent(2)), "slow: n2"),
            (&|cluster| cluster.nodes[2].ranges_arriving.push(bounds("70", "")), "ranges short of copies: 1"),
            (&|cluster| cluster.nodes[2].ranges_in_doubt.push(bounds("70", "71")), "ranges in doubt: 1"),
            (&|cluster| cluster.nodes[0].lost_ranges.push(bounds("", "")), "ranges lost: 2"),
            (&|cluster| cluster.nodes = vec![node(1, &[("", "61", 3)])], "ranges unknown: 1"),
            (&|cluster| cluster.nodes[0].peers_down.push(absent(1)), "out of touch with other nodes: n0"),
            (&|cluster| cluster.nodes[1].fewest_copies = 1, "out of touch with other nodes: n1"),
            (
                &|cluster| cluster.nodes.iter_mut().for_each(|node| node.rules_digest = node.id.to_string()),
                "the nodes run different rules",
            ),
        ];
        for (spoil, said) in cases {
            let mut cluster = whole();
            spoil(&mut cluster);
            assert_eq!(cluster.shortcomings(), [said]);
        }
    }

    #[test]
    fn a_range_that_ends_before_it_starts_is_passed_over() {
        let mut cluster = whole();
        cluster.nodes.push(node(3, &[("70", "61", 5), ("61", "61", 5)]));
        assert_eq!(cluster.shards().iter().map(|shard| shard.holding.keys).sum::<u64>(), 11);
    }
}
