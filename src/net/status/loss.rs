//! What the replicas of all nodes leave of a range that is lost.

use super::group::range_of;
use super::{Bounds, Cluster};
use crate::key::RangeSet;
use crate::peer::Remnant;
use crate::routing::PeerId;

impl Cluster {
    /// Those of the `named` ranges that some node still reports as lost.
    pub(in crate::net) fn lost_among(&self, named: &[Bounds]) -> RangeSet {
        let lost = self.nodes.iter().flat_map(|node| &node.lost_ranges);
        RangeSet::from_iter(lost.filter_map(range_of)).intersect(&named.iter().filter_map(range_of).collect())
    }

    pub(in crate::net) fn remnants(&self) -> Vec<Remnant> {
        let mut remnants = Vec::new();
        for node in &self.nodes {
            let strays = |bounds| {
                let (peer, range) = (PeerId(node.id), range_of(bounds)?);
                Some(Remnant { peer, range, has_leader: false, rank: None, is_complete: false })
            };
            remnants.extend(node.stray_ranges.iter().filter_map(strays));
            remnants.extend(node.groups.iter().filter_map(|group| {
                let (has_leader, rank) = (group.leader == Some(node.id), Some((group.epoch, group.last)));
                Some(Remnant { has_leader, rank, is_complete: group.is_complete, ..strays(&group.range)? })
            }));
        }
        remnants
    }
}
