//! The details, to look things up in.

use std::cmp::Reverse;

use maud::{Markup, html};

use super::units::{bytes, count, duration};
use crate::net::status::{Cluster, Shard, Status, Trouble, by_number, readable};
use crate::rules::Rules;

const SHOWN_RANGES: usize = 256;
const SHOWN_FIRINGS: usize = 10;
const SHOWN_RULES: usize = 128;

pub(super) fn firings(nodes: &[Status]) -> Markup {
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
                tr.quiet[rules.is_switched_off(rule)] { td.number { (rule + 1) } td { code { (rules.gist_of(rule)) } } }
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
                    @for bound in shard.span() { td { code { (bound) } } }
                    td { code { (shard.holding.first_key.as_deref().map(readable).unwrap_or_default()) } }
                    td.number { (count(shard.holding.keys)) }
                    td.number { (bytes(shard.holding.bytes)) }
                    td.number { (shard.copies) }
                    td { (shard.leader.map_or("", |leader| &leader.address)) }
                    td { (shard.owners.iter().map(|owner| owner.address.as_str()).collect::<Vec<_>>().join(", ")) }
                    td.bad { (shard.trouble.map_or("", Trouble::name)) }
                }
            }
        } }
        @if shards.len() > shown.len() { p.quiet { "And " (shards.len() - shown.len()) " more ranges." } }
    }
}
