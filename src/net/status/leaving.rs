//! What a node that wants to leave makes of the others' reports.

use super::cluster::some_of;
use super::{Cluster, Status};

impl Status {
    fn has_begun_to_leave(&self) -> bool {
        ["leaving", "left"].contains(&&*self.state)
    }
}

impl Cluster {
    /// How many nodes, beside the one that asked, are running and mean to stay.
    pub(crate) fn others_staying(&self) -> usize {
        self.others_sure_to_stay() + self.not_answering.iter().filter(|node| !node.wants_to_leave).count()
    }

    /// The same, of those that have just said so.
    pub(crate) fn others_sure_to_stay(&self) -> usize {
        let is_staying = |node: &&Status| !node.wants_to_leave && !node.disk_has_failed;
        self.nodes.iter().skip(1).filter(is_staying).count() + self.unasked
    }

    pub(crate) fn deciding_to_leave(&self) -> impl Iterator<Item = &Status> {
        self.nodes.iter().filter(|node| node.wants_to_leave && !node.has_begun_to_leave())
    }

    /// The other running nodes that stay, or still may.
    pub(crate) fn possible_successors(&self) -> impl Iterator<Item = &Status> {
        self.running().skip(1).filter(|node| !node.has_begun_to_leave() && !node.disk_has_failed)
    }

    /// What may keep the other nodes from taking the keys of the one that asked.
    pub(crate) fn obstacles_to_leaving(&self) -> Option<String> {
        let others_with = |has: fn(&Status) -> bool| {
            Vec::from_iter(self.nodes.iter().skip(1).filter(|node| has(node)).map(|node| &*node.address))
        };
        let obstacles = [
            ("these have a full disk", others_with(|node| node.disk_is_full)),
            ("these have a failed disk", others_with(|node| node.disk_has_failed)),
            ("these do not answer", self.not_answering.iter().map(|node| &*node.address).collect()),
            (
                "these are down, and must return or be removed",
                self.down.iter().map(|node| &*node.address).collect(),
            ),
        ];
        let found = obstacles.iter().filter(|(_, nodes)| !nodes.is_empty());
        let found = Vec::from_iter(found.map(|(what, nodes)| format!("{what}: {}", some_of(nodes))));
        let is_copying = self.nodes.iter().any(|node| !node.ranges_arriving.is_empty());
        match (found.is_empty(), is_copying) {
            (false, _) => Some(found.join("; ")),
            (true, false) => Some("the rules have found no node to take them".to_owned()),
            (true, true) => None,
        }
    }
}
