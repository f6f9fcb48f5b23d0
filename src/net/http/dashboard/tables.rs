//! The details, to look things up in.

use std::cmp::Reverse;

use maud::{Markup, html};

use super::units::{bytes, count};
use crate::key::KeySpace;
use crate::net::status::{Cluster, Shard, Status, Trouble, by_number, duration, readable};
use crate::rules::Rules;

const SHOWN_RANGES: usize = 256;
const SHOWN_FIRINGS: usize = 10;
const SHOWN_HOT_RANGES: usize = 5;
const SHOWN_RULES: usize = 128;

/// A bound is only as long as it must be to part two keys, and may end in half a letter. So these go by their first keys.
pub(super) fn hottest(shards: &[Shard<'_>]) -> Markup {
    let first_key_from =
        |at: usize| shards.get(at..)?.iter().find_map(|it| it.holding.first_key.as_deref()).map(readable);
    let mut hot =
        Vec::from_iter(shards.iter().enumerate().filter(|(_, shard)| shard.requests_per_second >= 0.5));
    hot.sort_by(|(_, a), (_, b)| b.requests_per_second.total_cmp(&a.requests_per_second));
    let total: f64 = shards.iter().map(|shard| shard.requests_per_second).sum();
    html! {
        @if !hot.is_empty() {
            h2 { "Hottest ranges" }
            p.quiet { "Reads and writes, counted at the replicas that serve them." }
            .scroll { table {
                tr { th { "From" } th { "Up to" } th.number { "Requests/s" } th.number { "Of all" } th.number { "Keys" } th { "On" } }
                @for (at, shard) in hot.into_iter().take(SHOWN_HOT_RANGES) {
                    @let [start, end] = shard.ends();
                    @let is_ordered = shard.owners.iter().all(|owner| owner.key_space == KeySpace::Ordered);
                    tr {
                        td { code { (shard.holding.first_key.as_deref().filter(|_| is_ordered).map_or(start, readable)) } }
                        td { code { (first_key_from(at + 1).filter(|_| is_ordered).unwrap_or(end)) } }
                        td.number { (count(shard.requests_per_second.round() as u64)) }
                        td.number { (format!("{:.0}%", 100.0 * shard.requests_per_second / total)) }
                        td.number { (count(shard.holding.keys)) }
                        td { (owners(shard)) }
                    }
                }
            } }
        }
    }
}

/// What the rules have lately done with ranges.
pub(super) fn changes(nodes: &[Status]) -> Markup {
    if nodes.iter().any(|node| node.consistency == "agreed") { operations(nodes) } else { firings(nodes) }
}

fn operations(nodes: &[Status]) -> Markup {
    let mut operations =
        Vec::from_iter(nodes.iter().flat_map(|node| node.recent_operations.iter().map(move |it| (it, node))));
    operations.sort_by_key(|(operation, _)| operation.seconds_ago);
    html! {
        h2 { "Recent operations" }
        p.quiet { @if operations.is_empty() { "No rule has changed a range since these nodes started." } @else { "Each with the facts that its rule saw." } }
        .scroll { table {
            @for (operation, leader) in operations.iter().take(SHOWN_FIRINGS) {
                tr {
                    td.number { (duration(operation.seconds_ago)) " ago" }
                    td { code { (operation.span(leader.key_space)) } }
                    td {
                        (operation.what) ", by " code { (operation.rule) } " at " (operation.node)
                        p.facts.quiet { (operation.facts) }
                    }
                }
            }
        } }
    }
}

fn firings(nodes: &[Status]) -> Markup {
    let mut firings: Vec<_> =
        nodes.iter().flat_map(|node| node.recent_firings.iter().map(move |firing| (firing, node))).collect();
    firings.sort_by_key(|(firing, _)| firing.seconds_ago);
    html! {
        h2 { "Recent rule firings" }
        p.quiet { @if firings.is_empty() { "No rule has changed a range since these nodes started." } @else { "Those that changed ranges." } }
        table {
            @for (firing, node) in firings.iter().take(SHOWN_FIRINGS) {
                tr {
                    td.number { (duration(firing.seconds_ago)) " ago" }
                    td { code { (firing.action) } }
                    td { "rule " (firing.rule) }
                    td { "at " (node.address) }
                }
            }
        }
    }
}

pub(super) fn nodes(cluster: &Cluster) -> Markup {
    let mut nodes = Vec::from_iter(cluster.running());
    nodes.sort_by_key(|node| by_number(&node.address));
    html! {
        h2 { "Nodes" }
        .scroll { table {
            tr {
                th { "Node" } th { "Id" } th.number { "Capacity" } th.number { "Ranges" } th.number { "Leads" } th.number { "Elections won" }
                th.number { "Lag" } th.number { "On disk" } th.number { "Free" }
                th.number { "Clock" } th.number { "Up for" } th { "Release" } th { "Rules" }
            }
            @for node in &cluster.down { tr { td { (node.address) } td { (node.id) } td.bad colspan="11" { "down" } } }
            @for node in nodes {
                tr {
                    td { (node.address) }
                    td { (node.id) }
                    td.number { (node.capacity) }
                    td.number { (node.ranges.len()) }
                    @for figure in [node.ranges_led as u64, node.counters.elections, node.replica_lag] {
                        td.number { @if node.consistency == "agreed" { (count(figure)) } }
                    }
                    td.number { (bytes(node.disk_bytes)) }
                    td.number.bad[node.disk_is_full] { (bytes(node.disk_free_bytes)) }
                    td.number { (format!("{:+} ms", (node.clock_offset_seconds * 1e3).round() as i64)) }
                    td.number { (duration(node.uptime_seconds)) }
                    td { (node.version) }
                    td { (node.edition()) }
                }
            }
        } }
    }
}

pub(super) fn rules(rules: &Rules, own: &Status) -> Markup {
    html! {
        h2 #rules { "Rules in force" }
        p { b { (own.edition()) } ". " (rules.description()) " " a href="rules" { "The whole file" } }
        p { @for (name, value) in rules.parameters() { code.parameter { (name) " = " (value) } " " } }
        .scroll { table {
            @for rule in 0..rules.rule_count().min(SHOWN_RULES) {
                tr.quiet[rules.is_switched_off(rule)] { td.number { (rule + 1) } td { (rules.name_of_rule(rule)) } td { code { (rules.gist_of(rule)) } } }
            }
        } }
        @if rules.rule_count() > SHOWN_RULES { p.quiet { "And " (rules.rule_count() - SHOWN_RULES) " more rules." } }
    }
}

pub(super) fn ranges(shards: &[Shard<'_>]) -> Markup {
    let mut shown = Vec::from_iter(shards);
    shown.sort_by_key(|shard| Reverse(shard.trouble));
    shown.truncate(SHOWN_RANGES);
    html! {
        h2 { "Ranges" }
        p.quiet { "Those in trouble come first." }
        .scroll { table {
            tr { th { "From" } th { "Up to" } th { "First key" } th.number { "Keys" } th.number { "Size" } th.number { "Copies" } th { "Leader" } th { "On" } th {} }
            @for shard in &shown {
                tr {
                    @for bound in shard.ends() { td { code { (bound) } } }
                    td { code { (shard.holding.first_key.as_deref().map(readable).unwrap_or_default()) } }
                    td.number { (count(shard.holding.keys)) }
                    td.number { (bytes(shard.holding.bytes)) }
                    td.number { (shard.copies) }
                    td { (shard.leader.map_or("", |leader| &leader.address)) }
                    td { (owners(shard)) }
                    td.bad { (shard.trouble.map_or("", Trouble::name)) }
                }
            }
        } }
        @if shards.len() > shown.len() { p.quiet { "And " (shards.len() - shown.len()) " more ranges." } }
    }
}

fn owners(shard: &Shard<'_>) -> String {
    Vec::from_iter(shard.owners.iter().map(|owner| owner.address.as_str())).join(", ")
}
