//! The global view of an overlay at one moment. Only measurement uses it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use super::World;
use crate::key::{Key, Range, RangeSet};
use crate::peer::Peer;
use crate::routing::Card;
use crate::store::Summary;

pub(crate) struct Resident {
    pub card: Arc<Card>,
    /// Its ranges and further copies, each with the summary of its keys there.
    pub kept: Vec<(Range, Summary)>,
    pub load: f64,
    /// Without its further copies.
    #[cfg(test)]
    pub own_load: f64,
    pub at_rest: bool,
    pub lost: RangeSet,
    pub references: usize,
}

pub(crate) struct Census {
    /// In order of id.
    pub peers: Vec<Resident>,
    /// Each distinct range in key order, with those that keep it as indices into `peers`.
    pub ranges: Vec<(Range, Vec<usize>)>,
    /// How many copies of each there should be.
    pub wanted: usize,
}

impl Resident {
    fn digest_of(&self, range: &Range) -> Option<u64> {
        self.summary_of(range).map(|summary| summary.digest)
    }

    pub(super) fn summary_of(&self, range: &Range) -> Option<Summary> {
        let at = self.kept.binary_search_by_key(&range.start(), |(kept, _)| kept.start()).ok()?;
        Some(self.kept[at].1)
    }
}

impl Census {
    pub(crate) fn of(world: &World) -> Self {
        let peers = world.inspect(|peer| Resident {
            card: peer.card().clone(),
            kept: peer
                .kept_ranges()
                .into_iter()
                .map(|range| (range.clone(), peer.store().summary(&range)))
                .collect(),
            load: peer.store().total().load(peer.rules().settings().load_unit) as f64,
            #[cfg(test)]
            own_load: peer.summary().load(peer.rules().settings().load_unit) as f64,
            at_rest: peer.is_at_rest(),
            lost: peer.lost().clone(),
            references: peer.references().len(),
        });
        let mut ranges: BTreeMap<(Key, Option<Key>), (Range, Vec<usize>)> = BTreeMap::new();
        for (index, peer) in peers.iter().enumerate() {
            for (range, _) in &peer.kept {
                let bounds = (range.start().clone(), range.end().cloned());
                ranges.entry(bounds).or_insert_with(|| (range.clone(), Vec::new())).1.push(index);
            }
        }
        let wanted = world.rules.settings().replicas.min(peers.len());
        Self { peers, ranges: ranges.into_values().collect(), wanted }
    }

    /// What keeps this from being a finished overlay, if anything does.
    pub(crate) fn defect(&self) -> Option<&'static str> {
        let ranges = || self.ranges.iter().map(|(range, _)| range);
        let pairs = || ranges().zip(ranges().skip(1));
        let agree = |(range, owners): &(Range, Vec<usize>)| {
            owners.iter().all(|&at| self.peers[at].digest_of(range) == self.peers[owners[0]].digest_of(range))
        };
        let is_owned = |(range, keepers): &(Range, Vec<usize>)| {
            keepers.iter().any(|&at| self.peers[at].card.has_range(range))
        };
        let open_ended = ranges().next().is_some_and(|first| first.start().is_empty())
            && ranges().next_back().is_some_and(|last| last.end().is_none());
        if pairs().any(|(lower, upper)| lower.overlaps(upper)) {
            Some("some ranges overlap")
        } else if !open_ended
            || !pairs().all(|(lower, upper)| lower.precedes(upper))
            || !self.ranges.iter().all(is_owned)
        {
            Some("part of the key space has no owner")
        } else if !self.peers.iter().all(|peer| peer.at_rest) {
            Some("keys are still on their way to their owners")
        } else if !self.ranges.iter().all(agree) {
            Some("replicas hold different keys")
        } else if self.ranges.iter().any(|(_, owners)| owners.len() < self.wanted) {
            Some("some ranges have too few copies")
        } else {
            None
        }
    }

    pub(crate) fn lost(&self) -> impl Iterator<Item = Range> {
        self.peers.iter().flat_map(|peer| peer.lost.iter().cloned())
    }

    pub(crate) fn loads(&self) -> impl Iterator<Item = f64> + Clone {
        self.peers.iter().map(|peer| peer.load)
    }

    /// The highest load for a unit of capacity, over that of all peers together.
    pub(crate) fn imbalance(&self) -> f64 {
        let usage = self.loads().sum::<f64>() / self.peers.iter().map(|peer| peer.card.capacity).sum::<f64>();
        let highest = self.peers.iter().map(|peer| peer.load / peer.card.capacity).fold(0.0, f64::max);
        if usage > 0.0 { highest / usage } else { 1.0 }
    }

    pub(crate) fn replicas(&self) -> impl Iterator<Item = f64> + Clone {
        self.ranges.iter().map(|(_, owners)| owners.len() as f64)
    }
}

pub(crate) fn keys_of(peer: &Peer) -> Vec<Key> {
    let mut keys = Vec::with_capacity(peer.store().total().keys as usize);
    peer.store().scan(&Range::all(), |position, record| {
        keys.extend(record.value.as_ref().map(|_| peer.rules().key_space().key(position)));
        true
    });
    keys
}

/// Each stored key in order, and how many live peers have it.
pub(crate) fn copies(world: &World) -> Vec<(Key, usize)> {
    // Counted peer by peer, since a list of all the copies would be the peak of a large run's memory.
    let counts = Arc::new(Mutex::new(BTreeMap::<Key, usize>::new()));
    let shared = counts.clone();
    world.inspect(move |peer| {
        let (keys, mut counts) = (keys_of(peer), shared.lock().unwrap_or_else(PoisonError::into_inner));
        keys.into_iter().for_each(|key| *counts.entry(key).or_default() += 1);
    });
    let counts = std::mem::take(&mut *counts.lock().unwrap_or_else(PoisonError::into_inner));
    counts.into_iter().collect()
}
