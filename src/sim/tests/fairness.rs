//! What each built-in rule set means by balance. A settled overlay must meet it, and not only be quiet.

use std::collections::BTreeSet;

use crate::key::Range;
use crate::rules::Rules;
use crate::sim::census::{Census, Resident};

/// Keys cannot be divided, so small overlays miss any ratio by a few.
const FEW_KEYS: f64 = 6.0;
/// The most that one key of a trial counts for under `load = "space"`.
const KEY_SPACE: f64 = 70.0;

pub(super) fn check(rules: &Rules, census: &Census) -> Result<(), String> {
    let parameter = |name| rules.parameter(name).unwrap();
    // A scheme balances what it gives out, and the further copies follow.
    let fill = |peer: &Resident| peer.own_load / peer.card.capacity;
    let fullest = census.peers.iter().map(fill).fold(0.0, f64::max);
    let emptiest = census.peers.iter().map(fill).fold(f64::INFINITY, f64::min);
    let capacity: f64 = census.peers.iter().map(|peer| peer.card.capacity).sum();
    let mean = census.peers.iter().map(|peer| peer.own_load).sum::<f64>() / capacity;
    let at_most = |limit: f64| {
        let is_within = fullest <= limit + FEW_KEYS;
        is_within
            .then_some(())
            .ok_or(format!("the fullest peer has {fullest} a unit, and the limit is {limit:.1}"))
    };
    let require = |holds: bool, otherwise: &str| holds.then_some(()).ok_or(otherwise.to_owned());
    let all_own_something = census.peers.iter().all(|peer| !peer.card.ranges.is_empty());
    // With few keys, these two have no use for some peers.
    if !["buckets", "pgrid-cluster"].contains(&rules.name()) {
        require(all_own_something, "a peer owns nothing")?;
    }
    match rules.name() {
        "pgrid" => {
            require(
                census.replicas().all(|owners| owners < 2.0 * parameter("replicas")),
                "a group has not split",
            )?;
            // A group bears what its smallest member can, so with mixed capacities the mean is out of reach.
            at_most(
                parameter("heavy")
                    * mean
                    * census.peers.iter().map(|peer| peer.card.capacity).fold(1.0, f64::max),
            )
        }
        "pgrid-cluster" => check_cluster(rules, census),
        "pgrid-eager" | "pgrid-paper" => {
            let should_split = |keepers: &[usize], range: &Range| {
                let mut owners =
                    keepers.iter().map(|&at| &census.peers[at]).filter(|peer| peer.card.has_range(range));
                owners.nth(1).is_some_and(|owner| owner.own_load > 2.0 * parameter("delta_max"))
            };
            // With `alpha` under 1 a split is only likely, so it may be yet to come.
            let is_certain = rules.parameter("alpha").is_none();
            require(
                !(is_certain && census.ranges.iter().any(|(range, keepers)| should_split(keepers, range))),
                "a full path has not split",
            )
        }
        "hashing" => {
            let has_its_addresses = |peer: &Resident| {
                peer.card.ranges.len() as f64 >= parameter("virtual_nodes") * peer.card.capacity
            };
            require(census.peers.iter().all(has_its_addresses), "a peer lacks some of its addresses")
        }
        // The range that wraps round the ring counts twice.
        "slots" | "slots-largest" => {
            require(census.ranges.len() <= census.peers.len() + 1, "a peer holds two slots")
        }
        "items" | "items-ordered" => at_most(emptiest.max(mean) / parameter("epsilon")),
        "virtual-servers" => at_most(2.0 * mean / parameter("utilisation")),
        "partitions" => {
            let share =
                |peer: &Resident| peer.card.ranges.iter().map(Range::width).sum::<f64>() / peer.card.capacity;
            require(
                census.peers.iter().all(|peer| share(peer) * capacity < 1.5),
                "a peer has too many partitions",
            )
        }
        // A bucket holds a threshold at most, which is under eight times the average bucket.
        "buckets" => at_most((8.0 * mean).max(parameter("least") * parameter("buckets"))),
        other => Err(format!("nothing says what balance is under {other}")),
    }
}

/// Exactly `replicas` copies, in as many zones as there are, and no peer much fuller than its share. Zones
/// and large peers can put the mean out of reach, so a share is of the peers that a copy could move to.
fn check_cluster(rules: &Rules, census: &Census) -> Result<(), String> {
    let copies = rules.settings().replicas.min(census.peers.len());
    let zones_of = |peers: &mut dyn Iterator<Item = &Resident>| {
        BTreeSet::from_iter(peers.map(|peer| peer.card.zone.clone())).len()
    };
    let zones = zones_of(&mut census.peers.iter()).min(copies);
    for (range, keepers) in &census.ranges {
        if keepers.len() != copies || zones_of(&mut keepers.iter().map(|&at| &census.peers[at])) != zones {
            return Err(format!("{range:?} is on {keepers:?}"));
        }
    }
    let has_room = |peer: &&Resident| !peer.card.keeps_everything();
    for peer in &census.peers {
        let alike = || census.peers.iter().filter(|other| other.card.zone == peer.card.zone).filter(has_room);
        let usage = |peers: &mut dyn Iterator<Item = &Resident>| {
            let (load, capacity) = peers
                .fold((0.0, 0.0), |(load, capacity), peer| (load + peer.load, capacity + peer.card.capacity));
            load / capacity
        };
        let share = usage(&mut alike().chain([peer])).max(usage(&mut census.peers.iter()));
        // A range may be half as large again as its aim, and cannot be smaller than one key.
        let limit = share * (1.0 + 1.5 / rules.parameter("pieces").unwrap()).max(1.1) + KEY_SPACE;
        if peer.load / peer.card.capacity > limit {
            return Err(format!(
                "peer {} has {}, and the limit is {limit:.0} a unit",
                peer.card.id, peer.load
            ));
        }
    }
    Ok(())
}
