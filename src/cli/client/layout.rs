//! A running cluster as a forecast needs it: who has which ranges, and their sizes and rates. No key or value is read.

use std::collections::{BTreeMap, BTreeSet};

use super::remote::Remote;
use crate::cli::Failure;
use crate::key::{Key, Range};
use crate::net::status::{Cluster, Group, Holding, NodeName, Shard, Trouble, by_number, range_of};
use crate::sim::forecast::{Host, Layout, Stretch};
use crate::store::Summary;

/// Or else why there is none. The stretches are also cut at the ends of `prefixes`.
pub(super) fn of(
    cluster: &Cluster,
    prefixes: &[Range],
    remote: &mut Remote,
) -> Result<Result<Layout, &'static str>, Failure> {
    let shards = cluster.shards();
    if cluster.unasked > 0 {
        return Ok(Err("the cluster has more nodes than are asked for their status"));
    } else if shards.iter().any(|shard| shard.trouble >= Some(Trouble::Unknown)) {
        return Ok(Err("some ranges are lost, or on no node that answers"));
    } else if cluster.nodes.iter().any(|node| node.consistency == "converting") {
        return Ok(Err("the cluster is being converted"));
    }
    let ends = BTreeSet::from_iter(prefixes.iter().flat_map(Range::bounds));
    let mut stretches = Vec::new();
    for shard in &shards {
        let Some(mut rest) = stretch_of(shard) else { continue };
        for &end in &ends {
            stretches.extend(cut_off_below(&mut rest, end, remote)?);
        }
        stretches.push(rest);
    }
    Ok(Ok(Layout { hosts: hosts(cluster, &shards), stretches }))
}

/// A node that is down and still has votes is taken to return, and to have the usual capacity.
fn hosts(cluster: &Cluster, shards: &[Shard<'_>]) -> Vec<Host> {
    let mut votes: BTreeMap<u64, Vec<Range>> = BTreeMap::new();
    for (shard, range) in shards.iter().filter_map(|shard| Some((shard, range_of(&shard.bounds)?))) {
        for &voter in shard.group().into_iter().flat_map(Group::next_voters) {
            votes.entry(voter).or_default().push(range.clone());
        }
    }
    let usual = cluster.nodes.iter().map(|node| node.capacity).sum::<f64>() / cluster.nodes.len() as f64;
    let host = |NodeName { id, address, zone }: NodeName| Host {
        name: address,
        zone,
        capacity: usual,
        is_full: false,
        is_leaving: false,
        ranges: votes.get(&id).cloned().unwrap_or_default(),
    };
    let running = cluster.running().map(|node| {
        let host = host(node.name());
        Host {
            capacity: if node.capacity > 0.0 { node.capacity } else { usual },
            is_full: node.disk_is_full,
            is_leaving: node.state == "leaving",
            ranges: if votes.is_empty() {
                node.ranges.iter().filter_map(range_of).collect()
            } else {
                host.ranges
            },
            ..host
        }
    });
    let down = cluster.down.iter().cloned().map(host).filter(|host| !host.ranges.is_empty());
    let mut hosts = Vec::from_iter(running.chain(down));
    hosts.sort_by(|a, b| by_number(&a.name).cmp(&by_number(&b.name)));
    hosts
}

fn stretch_of(shard: &Shard<'_>) -> Option<Stretch> {
    let Holding { keys, bytes, weight, .. } = shard.holding;
    let size = Summary { keys, bytes, weight, ..Summary::default() };
    Some(Stretch { range: range_of(&shard.bounds)?, size, rate: shard.requests_per_round })
}

/// Takes what is below `key` out of `stretch`. Its keys are counted, and the rest is shared out as they are.
fn cut_off_below(stretch: &mut Stretch, key: &Key, remote: &mut Remote) -> Result<Option<Stretch>, Failure> {
    let Some((range, rest)) = stretch.range.split_at(key) else { return Ok(None) };
    let keys: u64 = remote.ask(redis::cmd("COUNTRANGE").arg(&range.start()[..]).arg(&key[..]))?;
    let share = keys.min(stretch.size.keys) as f64 / stretch.size.keys.max(1) as f64;
    let [keys, bytes, weight] = [stretch.size.keys, stretch.size.bytes, stretch.size.weight]
        .map(|whole| (whole as f64 * share).round() as u64);
    let below = Stretch {
        range,
        size: Summary { keys, bytes, weight, ..Summary::default() },
        rate: stretch.rate * share,
    };
    (stretch.range, stretch.rate) = (rest, stretch.rate - below.rate);
    stretch.size -= below.size;
    Ok(Some(below))
}
