//! What each built-in rule set means by balance. A settled overlay must meet it, and not only be quiet.

use crate::key::Range;
use crate::rules::Rules;
use crate::sim::census::{Census, Resident};

/// Keys cannot be divided, so small overlays miss any ratio by a few.
const FEW_KEYS: f64 = 6.0;

pub(super) fn check(rules: &Rules, census: &Census) -> Result<(), String> {
    let parameter = |name| rules.parameter(name).unwrap();
    let fill = |peer: &Resident| peer.load / peer.card.capacity;
    let fullest = census.peers.iter().map(fill).fold(0.0, f64::max);
    let emptiest = census.peers.iter().map(fill).fold(f64::INFINITY, f64::min);
    let capacity: f64 = census.peers.iter().map(|peer| peer.card.capacity).sum();
    let mean = census.loads().sum::<f64>() / capacity;
    let at_most = |limit: f64| {
        let is_within = fullest <= limit + FEW_KEYS;
        is_within
            .then_some(())
            .ok_or(format!("the fullest peer has {fullest} a unit, and the limit is {limit:.1}"))
    };
    let require = |holds: bool, otherwise: &str| holds.then_some(()).ok_or(otherwise.to_owned());
    let all_own_something = census.peers.iter().all(|peer| !peer.card.ranges.is_empty());
    if rules.name() != "buckets" {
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
        "pgrid-eager" | "pgrid-paper" => {
            let should_split = |owners: &[usize]| {
                owners.len() > 1 && census.peers[owners[0]].load > 2.0 * parameter("delta_max")
            };
            // With `alpha` under 1 a split is only likely, so it may be yet to come.
            let is_certain = rules.parameter("alpha").is_none();
            require(
                !(is_certain && census.ranges.iter().any(|(_, owners)| should_split(owners))),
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
