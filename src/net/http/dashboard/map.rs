//! Who has which keys: a row for each node, by zone, with the key space running across.
//!
//! All shards are equally wide, since a gap has no size that anyone knows.

use std::collections::BTreeMap;
use std::fmt::Write;

use maud::{Markup, html};

use super::units::{bytes, count, rate};
use crate::net::status::{Bounds, Cluster, NodeName, Sample, Shard, Status, Trouble, by_number};

const LABELS: usize = 4;
/// These are drawn through every row, to show whose they are.
const GRAVE: [Trouble; 3] = [Trouble::InDoubt, Trouble::Unknown, Trouble::Lost];

#[derive(Default)]
struct Zone<'a> {
    running: Vec<&'a Status>,
    down: Vec<&'a NodeName>,
}

struct Map<'a> {
    cluster: &'a Cluster,
    shards: &'a [Shard<'a>],
    /// What all the nodes' addresses end in. It is left out, to make room.
    domain: &'a str,
    /// What is behind every row.
    troubles: Markup,
}

pub(super) fn render(cluster: &Cluster, shards: &[Shard<'_>]) -> Markup {
    let mut zones: BTreeMap<Option<&str>, Zone<'_>> = BTreeMap::new();
    cluster.running().for_each(|node| zones.entry(node.zone.as_deref()).or_default().running.push(node));
    cluster.down.iter().for_each(|node| zones.entry(node.zone.as_deref()).or_default().down.push(node));
    let troubles = html! {
        @for trouble in GRAVE {
            path class={ "behind " (style(Some(trouble))) } d=(bands(shards.iter().map(|shard| shard.trouble == Some(trouble)))) {}
        }
    };
    let (map, has_zones) = (
        Map { cluster, shards, domain: common_domain(cluster), troubles },
        zones.keys().any(Option::is_some),
    );
    html! {
        h2 { "Key space" }
        (legend())
        .scroll { table.map {
            tr {
                th { "Node" } th { "Clients" } th.across { (map.labels()) } th { "State" }
                th.number { "Keys" } th.number { "Size" } th.number { "Requests/s" }
            }
            tr { td.quiet colspan="2" { "Keys in each range" } td.across { (map.profile()) } td colspan="4" {} }
            @for (name, zone) in &zones {
                @if has_zones { (map.zone(*name, zone)) }
                (map.nodes(zone))
            }
        } }
    }
}

fn legend() -> Markup {
    html! {
        p {
            span.key { i.held {} "has it" }
            span.key { i.arriving {} "copying it in" }
            span.key { i.departing {} "handing it over" }
            span.key { i.short {} "short of copies" }
            span.key { i.doubt {} "in doubt" }
            span.key { i.unknown {} "unknown: on no node that answers" }
            span.key { i.lost {} "without a majority, or lost" }
        }
    }
}

impl Map<'_> {
    fn labels(&self) -> Markup {
        let parts = LABELS.min(self.shards.len());
        let firsts = Vec::from_iter((0..=parts).map(|nth| nth * self.shards.len() / parts));
        html! {
            .labels {
                @for part in firsts.windows(2) {
                    @let [start, _] = self.shards[part[0]].ends();
                    code style={ "flex: " (part[1] - part[0]) } title=(start) { (start) }
                }
            }
        }
    }

    /// A bar for each shard. One in trouble is never too low to see.
    fn profile(&self) -> Markup {
        let fullest = self.shards.iter().map(|shard| shard.holding.keys).max().unwrap_or(0).max(1);
        self.picture(html! {
            @for (at, shard) in self.shards.iter().enumerate() {
                @let least = match shard.trouble { None => 0.03, Some(Trouble::Short) => 0.2, Some(_) => 1.0 };
                @let height = (shard.holding.keys as f64 / fullest as f64).max(least);
                path class=(style(shard.trouble)) d=(format!("M{at} 1h1v-{height:.2}h-1z")) {
                    title { (shard.ends().join(" to ")) ": " (count(shard.holding.keys)) " keys, " (shard.copies) " copies" }
                }
            }
        })
    }

    fn zone(&self, name: Option<&str>, Zone { running, down }: &Zone<'_>) -> Markup {
        let sum = |figure: fn(&Status) -> u64| {
            running.iter().fold(0, |sum: u64, node| sum.saturating_add(figure(node)))
        };
        html! {
            tr.zone {
                td colspan="2" { @if let Some(name) = name { "Zone " (name) } @else { "No zone" } }
                td.across { (self.picture(self.shape("zone", running.iter().flat_map(|node| &node.ranges)))) }
                td.bad[!down.is_empty()] { (running.len()) " of " (running.len() + down.len()) " up" }
                (figures(sum(|node| node.key_count), sum(|node| node.bytes), sum(requests)))
            }
        }
    }

    fn nodes(&self, Zone { running, down }: &Zone<'_>) -> Markup {
        let running = running.iter().map(|node| (&node.address, self.node(node)));
        let down = down.iter().map(|NodeName { address, .. }| {
            (address, html! { tr { (self.name(address)) td {} td.across.down { (self.picture(html! {})) } td.bad colspan="4" { "down" } } })
        });
        let mut rows = Vec::from_iter(running.chain(down));
        rows.sort_by_key(|&(address, _)| by_number(address));
        html! { @for (_, row) in rows { (row) } }
    }

    fn node(&self, node: &Status) -> Markup {
        let shapes = html! {
            (self.shape("held", &node.ranges))
            (self.shape("arriving", &node.ranges_arriving))
            (self.shape("departing", &node.ranges_departing))
            (self.shape("doubt", &node.ranges_in_doubt))
            (self.shape("lost", &node.lost_ranges))
        };
        html! {
            tr {
                (self.name(&node.address))
                td { (node.client_address.as_deref().unwrap_or_default()) }
                td.across { (self.picture(shapes)) }
                td.bad[!node.ready] { (node.state) @for remark in self.cluster.remarks(node) { span.bad { ", " (remark) } } }
                (figures(node.key_count, node.bytes, requests(node)))
            }
        }
    }

    fn name(&self, address: &str) -> Markup {
        html! { td title=(address) { (address.strip_suffix(self.domain).unwrap_or(address)) } }
    }

    fn shape<'a>(&self, style: &str, ranges: impl IntoIterator<Item = &'a Bounds>) -> Markup {
        let mut is_covered = vec![false; self.shards.len()];
        ranges.into_iter().for_each(|bounds| is_covered[Shard::places(self.shards, bounds)].fill(true));
        let bands = bands(is_covered.into_iter());
        html! { @if !bands.is_empty() { path class=(style) d=(bands) {} } }
    }

    /// A shard is one unit wide and high.
    fn picture(&self, shapes: Markup) -> Markup {
        html! { svg viewBox={ "0 0 " (self.shards.len()) " 1" } preserveAspectRatio="none" { (self.troubles) (shapes) } }
    }
}

/// With its dot and the port. Empty if there is none, as with IP addresses.
fn common_domain(cluster: &Cluster) -> &str {
    let addresses =
        cluster.running().map(|node| &node.address).chain(cluster.down.iter().map(|node| &node.address));
    let own = cluster.nodes.first().map_or("", |own| &own.address);
    let mut domains = own.match_indices('.').map(|(at, _)| &own[at..]);
    let shared = domains.find(|domain| addresses.clone().all(|address| address.ends_with(domain)));
    shared.filter(|domain| domain.contains(char::is_alphabetic)).unwrap_or_default()
}

fn requests(node: &Status) -> u64 {
    node.samples.first().map_or(0, Sample::requests)
}

fn figures(keys: u64, size: u64, requests: u64) -> Markup {
    html! { td.number { (count(keys)) } td.number { (bytes(size)) } td.number { (rate(requests)) } }
}

/// A rectangle for each run of shards that are covered.
fn bands(is_covered: impl Iterator<Item = bool>) -> String {
    let (mut path, mut at) = (String::new(), 0);
    for run in Vec::from_iter(is_covered).chunk_by(bool::eq) {
        if run[0] {
            let _ = write!(path, "M{at} 0h{0}v1h-{0}z", run.len());
        }
        at += run.len();
    }
    path
}

fn style(trouble: Option<Trouble>) -> &'static str {
    match trouble {
        None => "held",
        Some(Trouble::Short) => "short",
        Some(Trouble::InDoubt) => "doubt",
        Some(Trouble::Unknown) => "unknown",
        Some(Trouble::Leaderless | Trouble::Lost) => "lost",
    }
}
