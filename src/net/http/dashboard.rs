//! The cluster as one node sees it, on a page with no script.

use maud::{Markup, html};

use crate::net::status::{Cluster, Shard, Status, Trouble, readable};
use crate::output::page;

const REFRESH_SECONDS: u32 = 5;
const SHOWN_RANGES: usize = 256;
const SHOWN_FIRINGS: usize = 20;

pub(super) fn render(cluster: &Cluster) -> Markup {
    let Some(own) = cluster.nodes.first() else { return Markup::default() };
    let shards = cluster.shards();
    let keys = shards.iter().fold(0, |keys: u64, shard| keys.saturating_add(shard.holding.keys));
    let body = html! {
        p.quiet {
            "Seen from " (own.address) ", with the rules " code { (own.rules) } ". It refreshes every " (REFRESH_SECONDS) " seconds. "
            a href="status" { "Status" } " · " a href="metrics" { "Metrics" }
        }
        .tiles {
            div { b { (cluster.nodes.len()) } "nodes up" }
            @if !cluster.not_answering.is_empty() { div { b.bad { (cluster.not_answering.len()) } "not answering" } }
            div { b.bad[!cluster.down.is_empty()] { (cluster.down.len()) } "nodes down" }
            div { b { (shards.len()) } "ranges" }
            div { b { (keys) } "keys" }
        }
        @for warning in &own.warnings { p.warning { "Warning: " (warning) "." } }
        @if cluster.unasked > 0 { p.warning { (cluster.unasked) " more nodes were not asked." } }
        (key_space(&shards, own.replicas))
        (nodes(cluster))
        (firings(&cluster.nodes))
    };
    page(format!("pgrid {}", own.cluster).trim(), Some(REFRESH_SECONDS), body)
}

fn key_space(shards: &[Shard<'_>], wanted: usize) -> Markup {
    let fullest = shards.iter().map(|shard| shard.holding.keys).max().unwrap_or(0).max(1);
    let shown = &shards[..shards.len().min(SHOWN_RANGES)];
    html! {
        h2 { "Key space" }
        .strip {
            @for shard in shown {
                @let keys = if shard.owners.is_empty() { fullest } else { shard.holding.keys };
                @let height = format!("height: {:.1}%", 100.0 * keys as f64 / fullest as f64);
                div.short[shard.owners.len() < wanted || shard.trouble.is_some()] style=(height) title=(shard.span().join(" to ")) {}
            }
        }
        p.quiet { "Keys in each range, in order, up to " (fullest) ". An orange range has fewer than " (wanted) " replicas, or is lost, in doubt or unknown." }
        .scroll { table {
            tr { th { "From" } th { "Up to" } th { "First key" } th.number { "Keys" } th.number { "Bytes" } th.number { "Replicas" } th { "On" } th {} }
            @for shard in shown {
                tr {
                    @for bound in shard.span() { td { code { (bound) } } }
                    td { code { (shard.holding.first_key.as_deref().map(readable).unwrap_or_default()) } }
                    td.number { (shard.holding.keys) }
                    td.number { (shard.holding.bytes) }
                    td.number.bad[shard.owners.len() < wanted] { (shard.owners.len()) }
                    td { (shard.owners.iter().map(|owner| owner.address.as_str()).collect::<Vec<_>>().join(", ")) }
                    td.bad { (shard.trouble.map_or("", Trouble::name)) }
                }
            }
        } }
        @if shards.len() > shown.len() { p.quiet { "And " (shards.len() - shown.len()) " more ranges." } }
    }
}

fn nodes(cluster: &Cluster) -> Markup {
    let mut nodes: Vec<&Status> = cluster.nodes.iter().chain(&cluster.not_answering).collect();
    nodes.sort_by_key(|node| &node.address);
    html! {
        h2 { "Nodes" }
        .scroll { table {
            tr { th { "Address" } th { "Id" } th { "Zone" } th { "State" } th.number { "Ranges" } th.number { "Keys" } th.number { "Bytes" } th.number { "Capacity" } th.number { "Up for" } th { "Rules" } }
            @for node in &cluster.down { tr { td { (node.address) } td { (node.id) } td {} td.bad colspan="7" { "down" } } }
            @for node in nodes {
                tr {
                    td { (node.address) }
                    td { (node.id) }
                    td { (node.zone.as_deref().unwrap_or_default()) }
                    td.bad[!node.ready] { (node.state) @for remark in cluster.remarks(node) { span.bad { ", " (remark) } } @if !node.lost_ranges.is_empty() { span.bad { ", with lost ranges" } } }
                    td.number { (node.ranges.len()) }
                    td.number { (node.key_count) }
                    td.number { (node.bytes) }
                    td.number { (node.capacity) }
                    td.number { (duration(node.uptime_seconds)) }
                    td { (node.edition()) }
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

fn duration(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}
