//! The cluster as one node sees it, on a page with no script.

mod charts;
mod map;
mod tables;
mod units;

use std::collections::BTreeMap;

use maud::{Markup, html};

use crate::net::status::{Cluster, Shard};
use crate::output::page;
use crate::rules::Rules;
use charts::History;
use units::{bytes, count, latency, rate};

const REFRESH_SECONDS: u32 = 5;
const SHOWN_WARNINGS: usize = 6;

pub(super) fn render(cluster: &Cluster, rules: &Rules) -> Markup {
    let Some(own) = cluster.nodes.first() else { return Markup::default() };
    let (shards, history) = (cluster.shards(), History::of(&cluster.nodes));
    let body = html! {
        p.quiet {
            "Seen from " (own.address) ", with the rules " a href="#rules" { (own.edition()) } ". It refreshes every " (REFRESH_SECONDS) " seconds. "
            a href="status" { "Status" } " · " a href="cluster" { "Cluster" } " · " a href="metrics" { "Metrics" }
        }
        (verdict(cluster))
        (tiles(cluster, &shards, &history))
        (warnings(cluster))
        (charts::render(&history))
        (map::render(cluster, &shards))
        (tables::hottest(&shards))
        (tables::changes(&cluster.nodes))
        (tables::nodes(cluster))
        (tables::rules(rules, own))
        (tables::ranges(&shards))
    };
    page(format!("pgrid {}", own.cluster).trim(), Some(REFRESH_SECONDS), include_str!("style.css"), body)
}

fn verdict(cluster: &Cluster) -> Markup {
    let shortcomings = cluster.shortcomings();
    html! {
        @if shortcomings.is_empty() {
            p.verdict.whole { "Every node is serving, and every range has its copies." }
        } @else {
            ul.verdict { @for shortcoming in shortcomings { li { (shortcoming) } } }
        }
    }
}

fn tiles(cluster: &Cluster, shards: &[Shard<'_>], history: &History) -> Markup {
    let size = shards.iter().fold(0, |size: u64, shard| size.saturating_add(shard.holding.bytes));
    let latest = history.latest();
    html! {
        .tiles {
            div { b { (cluster.nodes.len()) } "nodes up" }
            @if !cluster.not_answering.is_empty() { div { b.bad { (cluster.not_answering.len()) } "not answering" } }
            div { b.bad[!cluster.down.is_empty()] { (cluster.down.len()) } "nodes down" }
            div { b { (count(shards.len() as u64)) } "ranges" }
            div { b { (count(Shard::total_keys(shards))) } "keys" }
            div { b { (bytes(size)) } "in one copy" }
            div { b { (rate(latest.requests())) } "requests a second" }
            div { b { (latest.latency_quantile(0.99).map_or("–".to_owned(), latency)) } "99th percentile" }
        }
    }
}

/// Many nodes have the same, so each is shown once.
fn warnings(cluster: &Cluster) -> Markup {
    let mut nodes_with: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for node in &cluster.nodes {
        node.warnings.iter().for_each(|warning| nodes_with.entry(warning).or_default().push(&node.address));
    }
    html! {
        @for (warning, nodes) in nodes_with.iter().take(SHOWN_WARNINGS) {
            p.warning title=(nodes.join(", ")) {
                b { "At " @if let [only] = nodes[..] { (only) } @else { (nodes.len()) " nodes" } ": " } (warning) "."
            }
        }
        @if nodes_with.len() > SHOWN_WARNINGS { p.warning { "And " (nodes_with.len() - SHOWN_WARNINGS) " more warnings." } }
        @if cluster.unasked > 0 { p.warning { (cluster.unasked) " more nodes were not asked, so ranges may look short of copies." } }
    }
}
