//! The report on one run.

use super::chart::{Chart, Point};
use super::document::Document;
use super::figures::{Estimate, fixed, number};
use super::history::History;
use super::{costs, key_space};
use crate::key::{Key, common_bits};
use crate::rules::Rules;
use crate::sim::{Outcome, Report};
use crate::strategy::review;

/// With more ranges than this, a column or a leaf stands for several.
const MAX_COLUMNS: usize = 512;
const ACROSS: &str = "ranges, by where they start";

pub(crate) fn document(outcome: &Outcome, history: &History) -> Document {
    let (report, rules) = (outcome.report(), &outcome.world.rules);
    let count = |things: usize| fixed(things as f64, 0);
    let mut document = Document::new(format!(
        "{}: {} peers, {} keys",
        report.rules,
        count(report.peers),
        count(report.items)
    ));
    document.text(rules.description()).warnings(&warnings(report)).tiles(&[
        (format!("{} of {}", count(report.lookups.found), count(report.lookups.count)), "lookups found"),
        (count(report.items_lost), "keys lost"),
        (count(report.min_copies), "copies of a key, at least"),
        (fixed(report.imbalance(), 2), "fullest peer over its share"),
        (fixed(report.lookups.mean_hops, 2), "hops a lookup"),
        (count(report.ranges), "ranges"),
        (count(report.settled_at as usize), "rounds until the last change"),
        (count(report.items_moved as usize), "copies moved"),
    ]);
    if is_a_users_variant(rules) {
        document.quotation(rules.name(), rules.as_written());
    }
    costs::add_section(&mut document, &[("", std::slice::from_ref(report))]);

    let ranges = outcome.ranges();
    let starts: Vec<&Key> = ranges.iter().map(|(range, ..)| range.start()).collect();
    let labels = key_space::labels(outcome, &starts);
    let (unit, stride) = (rules.settings().load_unit.noun(), ranges.len().div_ceil(MAX_COLUMNS).max(1));
    let across = if stride == 1 {
        ACROSS.to_owned()
    } else {
        format!("{ACROSS}; each column is the highest of {stride}")
    };
    let columns = |title, unit, height: fn(f64, usize) -> f64| {
        let highest = ranges
            .chunks(stride)
            .map(|some| some.iter().map(|&(_, load, owners)| height(load, owners)).fold(0.0, f64::max));
        Chart::columns(title, &across, unit, (0..).map(f64::from).zip(highest))
            .across(labels.iter().step_by(stride).cloned())
    };
    let hops = (0..).map(f64::from).zip(report.lookups.by_hops.iter().map(|&lookups| lookups as f64));
    document.heading("The overlay at the end").charts(&[
        Chart::tree(
            "The trie of the ranges' lower bounds",
            ACROSS,
            "branchings from the root",
            trie(&starts, stride),
        )
        .across(labels.iter().cloned()),
        columns("Load across the key space", unit, |load, _| load),
        columns("Replicas across the key space", "peers", |_, owners| owners as f64),
        Chart::columns("Hops of the lookups", "hops", "lookups", hops),
    ]);

    if let Some(requests) = &report.requests {
        let shares = requests.shares.iter().map(|&(peer, share)| (peer as f64, 100.0 * share));
        let (hops, busiest) = (number(requests.mean_hops), number(requests.served.imbalance()));
        document
            .heading("The clients' reads")
            .text(&format!(
                "They took {hops} hops on average. The busiest peer served {busiest} times the mean."
            ))
            .charts(&[Chart::columns("Each peer's share", "peer", "percent of the reads", shares)]);
    }

    let firings = firings(report).map(|(rule, times)| (rule.to_owned(), Estimate::exactly(times as f64)));
    document.heading("How it got there").charts(&[
        Chart::lines("Load over time", "round", &format!("{unit} a peer"))
            .with("fullest", history.over_time(|sample| sample.load.max as f64))
            .with("mean", history.over_time(|sample| sample.load.mean))
            .with("emptiest", history.over_time(|sample| sample.load.min as f64)),
        Chart::lines("Replicas over time", "round", "peers a range")
            .with("most", history.over_time(|sample| sample.replicas.max as f64))
            .with("mean", history.over_time(|sample| sample.replicas.mean))
            .with("fewest", history.over_time(|sample| sample.replicas.min as f64))
            .logarithmic(),
        Chart::lines(
            "Balance against movement",
            "copies of keys moved so far",
            "fullest peer over its share",
        )
        .with("", history.curve(|sample| (sample.items_moved as f64, sample.imbalance)))
        .logarithmic(),
        Chart::bars("Rule firings", "times carried out", firings),
    ]);
    let idle = idle_rules(rules, std::slice::from_ref(report));
    if !idle.is_empty() {
        document.warnings(&[format!("Never fired: {}.", idle.join("; "))]);
    }
    document.listing("The rule file", rules.text());
    document
}

/// The rules that fired, the most frequent first.
pub(crate) fn firings(report: &Report) -> impl Iterator<Item = (&str, u64)> {
    let mut firings = Vec::from_iter(report.firings_by_rule.iter().map(|(rule, &times)| (&rule[..], times)));
    firings.sort_by_key(|&(_, times)| std::cmp::Reverse(times));
    firings.into_iter().filter(|&(_, times)| times > 0)
}

/// Such a file is short, and is what its report is about.
pub(super) fn is_a_users_variant(rules: &Rules) -> bool {
    rules.extends_another() && !Rules::is_built_in(rules.name())
}

/// The labels of the user's own rules that fired in none of `runs`.
pub(crate) fn idle_rules(rules: &Rules, runs: &[Report]) -> Vec<String> {
    let labels = review::novel_rules(rules).into_iter().map(|rule| rules.label_of(rule));
    labels.filter(|label| runs.iter().all(|run| run.rules_never_fired.contains(label))).collect()
}

pub(super) fn warnings(report: &Report) -> Vec<String> {
    let (name, missed) = (&report.rules, report.lookups.count - report.lookups.found);
    let warnings = [
        report.why_unsettled().map(|why| format!("{name} did not settle with seed {}: {why}.", report.seed)),
        (report.items_lost > 0)
            .then(|| format!("{name} lost {} keys with seed {}.", report.items_lost, report.seed)),
        (missed > 0).then(|| format!("{name} failed {missed} lookups with seed {}.", report.seed)),
    ];
    warnings.into_iter().flatten().collect()
}

/// The edges of the binary trie over sorted `starts`, with bits that do not branch left out. A
/// subtree of up to `leaf` ranges is drawn as one.
fn trie(starts: &[&Key], leaf: usize) -> Vec<[Point; 2]> {
    let place = |span: &std::ops::Range<usize>, depth: usize| {
        ((span.start + span.end - 1) as f64 / 2.0, depth as f64)
    };
    let (mut edges, mut open) = (Vec::new(), vec![(0..starts.len(), 0)]);
    while let Some((span, depth)) = open.pop() {
        let fork = (span.start + 1..span.end).min_by_key(|&at| common_bits(starts[at - 1], starts[at]));
        let Some(fork) = fork.filter(|_| span.len() > leaf) else { continue };
        for child in [span.start..fork, fork..span.end] {
            edges.push([place(&span, depth), place(&child, depth + 1)]);
            open.push((child, depth + 1));
        }
    }
    edges
}

#[test]
fn the_trie_forks_where_the_bits_do() {
    let starts = [Key::default(), [0x80].into(), [0xc0].into()];
    let edges = [
        [(1.0, 0.0), (0.0, 1.0)],
        [(1.0, 0.0), (1.5, 1.0)],
        [(1.5, 1.0), (1.0, 2.0)],
        [(1.5, 1.0), (2.0, 2.0)],
    ];
    assert_eq!(trie(&starts.each_ref(), 1), edges);
}
