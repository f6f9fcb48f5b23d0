//! Where the keys of a model are at one moment.

use std::collections::BTreeSet;

use serde::Serialize;

use super::stand_ins::{StandIn, StandIns};
use crate::key::{Key, Range, RangeSet};
use crate::routing::PeerId;
use crate::sim::World;
use crate::store::Summary;

/// A peer, as the overlay has it.
pub(crate) struct Host {
    pub name: String,
    pub zone: Option<String>,
    pub capacity: f64,
    pub is_full: bool,
    pub is_leaving: bool,
    /// In key order.
    pub ranges: Vec<Range>,
}

#[derive(Serialize)]
pub(crate) struct Standing {
    pub ranges: usize,
    /// The highest load for a unit of capacity, over that of all together.
    pub imbalance: f64,
    /// Of the keys under each prefix that the rules name, and then of the others.
    pub placements: Vec<Placement>,
    pub nodes: Vec<Share>,
}

#[derive(Serialize)]
pub(crate) struct Placement {
    pub prefix: Option<String>,
    pub keys: u64,
    /// These two are the fewest and the most that any of the keys has.
    pub copies: [usize; 2],
    pub zones: [usize; 2],
    pub zones_used: Vec<String>,
}

#[derive(Serialize)]
pub(crate) struct Share {
    pub name: String,
    pub zone: Option<String>,
    pub keys: u64,
    pub bytes: u64,
    pub load: u64,
}

#[derive(Clone)]
pub(super) struct Holdings {
    /// In the order of the hosts.
    by_peer: Vec<RangeSet>,
    ranges: usize,
}

impl Holdings {
    /// A host that has left holds nothing.
    pub(super) fn of(world: &World) -> Self {
        let (cards, mut by_peer) =
            (world.inspect(|peer| peer.card().clone()), vec![RangeSet::default(); world.next_peer as usize]);
        cards.iter().for_each(|card| by_peer[card.id.0 as usize] = card.ranges.iter().cloned().collect());
        let starts = BTreeSet::from_iter(cards.iter().flat_map(|card| &card.ranges).map(Range::start));
        Self { ranges: starts.len(), by_peer }
    }

    pub(super) fn has(&self, peer: PeerId, key: &Key) -> bool {
        self.by_peer.get(peer.0 as usize).is_some_and(|own| own.contains(key))
    }

    /// Once for each peer that has gained it.
    pub(super) fn gained_since<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = Range> + 'a {
        self.by_peer.iter().zip(&earlier.by_peer).flat_map(|(now, then)| now.minus(then))
    }

    pub(super) fn standing(&self, hosts: &[Host], stand_ins: &StandIns, prefixes: &[Range]) -> Standing {
        let share = |(host, own): (&Host, &RangeSet)| {
            let Summary { keys, bytes, weight: load, .. } =
                own.iter().map(|range| stand_ins.size_of(range)).sum();
            Share { name: host.name.clone(), zone: host.zone.clone(), keys, bytes, load }
        };
        let nodes = Vec::from_iter(hosts.iter().zip(&self.by_peer).map(share));
        let usage = nodes.iter().map(|it| it.load as f64).sum::<f64>()
            / hosts.iter().filter(|it| !it.is_leaving).map(|it| it.capacity).sum::<f64>();
        let highest =
            nodes.iter().zip(hosts).map(|(node, host)| node.load as f64 / host.capacity).fold(0.0, f64::max);

        let named = prefixes.iter().enumerate().filter(|&(nth, prefix)| !prefixes[..nth].contains(prefix));
        let named = named
            .map(|(_, keys)| (Some(String::from_utf8_lossy(keys.start()).into_owned()), RangeSet::of(keys)));
        let others = (None, RangeSet::from_iter(prefixes.iter().cloned()).complement());
        let placements = named.chain([others]).map(|(prefix, keys)| {
            self.placement(
                prefix,
                &Vec::from_iter(keys.iter().flat_map(|range| stand_ins.within(range))),
                hosts,
            )
        });
        let imbalance = if usage > 0.0 { highest / usage } else { 1.0 };
        Standing { ranges: self.ranges, imbalance, placements: placements.collect(), nodes }
    }

    /// How many have fewer copies than `earlier`, and how many are in fewer zones.
    pub(super) fn keys_less_safe_than(
        &self,
        earlier: &Self,
        hosts: &[Host],
        stand_ins: &StandIns,
    ) -> [u64; 2] {
        let mut counts = [0; 2];
        for StandIn { key, size, .. } in stand_ins.within(&Range::all()) {
            let [(copies, zones), (earlier_copies, earlier_zones)] =
                [self, earlier].map(|it| it.spread_of(key, hosts));
            counts[0] += size.keys * u64::from(copies < earlier_copies);
            counts[1] += size.keys * u64::from(zones.len() < earlier_zones.len());
        }
        counts
    }

    fn placement(&self, prefix: Option<String>, stand_ins: &[&StandIn], hosts: &[Host]) -> Placement {
        let spreads = Vec::from_iter(stand_ins.iter().map(|stand_in| self.spread_of(&stand_in.key, hosts)));
        let fewest_and_most = |counts: Vec<usize>| {
            [counts.iter().min(), counts.iter().max()].map(|it| it.map_or(0, |&count| count))
        };
        let zones_used = BTreeSet::from_iter(spreads.iter().flat_map(|(_, zones)| zones));
        Placement {
            prefix,
            keys: stand_ins.iter().map(|stand_in| stand_in.size.keys).sum(),
            copies: fewest_and_most(spreads.iter().map(|&(copies, _)| copies).collect()),
            zones: fewest_and_most(spreads.iter().map(|(_, zones)| zones.len()).collect()),
            zones_used: zones_used.into_iter().map(|&zone| zone.to_owned()).collect(),
        }
    }

    /// How many copies `key` has, and in which zones.
    fn spread_of<'h>(&self, key: &Key, hosts: &'h [Host]) -> (usize, BTreeSet<&'h str>) {
        let keepers = hosts.iter().zip(&self.by_peer).filter(|(_, own)| own.contains(key));
        (keepers.clone().count(), keepers.filter_map(|(host, _)| host.zone.as_deref()).collect())
    }
}
