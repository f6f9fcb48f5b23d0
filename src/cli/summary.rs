//! A run's result, for a reader who has not seen one before.

use std::io::{self, Write};

use super::style::{count, sparkline, write_table};
use crate::lab::figures::fixed;
use crate::lab::{costs, key_space, single};
use crate::sim::Outcome;

const WIDTH: usize = 64;

pub(super) fn print(outcome: &Outcome, out: &mut impl Write) -> io::Result<()> {
    let report = outcome.report();
    let (load, replicas, lookups) = (&report.load, &report.replicas, &report.lookups);
    let unit = outcome.world.rules.settings().load_unit.noun();
    writeln!(
        out,
        "{}: {} peers, {} keys, seed {}",
        report.rules,
        count(report.peers),
        count(report.items),
        report.seed
    )?;
    match report.why_unsettled() {
        None => writeln!(
            out,
            "Settled into {} ranges after {} rounds.",
            count(report.ranges),
            count(report.settled_at)
        )?,
        Some(why) => writeln!(
            out,
            "Did not settle in {} rounds: {why}. It has {} ranges.",
            count(report.rounds),
            count(report.ranges)
        )?,
    }
    writeln!(out)?;
    let mut row = |label: &str, text: String| writeln!(out, "  {label:<10}{text}");
    row(
        "Load",
        format!(
            "{} to {} {unit} a peer, {} on average; the fullest has {:.2} times its share",
            count(load.min),
            count(load.max),
            fixed(load.mean, 1),
            report.imbalance()
        ),
    )?;
    if report.load_by_capacity.len() > 1 {
        let loads = report
            .load_by_capacity
            .iter()
            .take(6)
            .map(|(capacity, load)| format!("{} at capacity {capacity}", fixed(*load, 1)));
        row("", loads.collect::<Vec<_>>().join(", "))?;
    }
    row(
        "Replicas",
        format!("{} to {} peers a range, {:.1} on average", replicas.min, replicas.max, replicas.mean),
    )?;
    row(
        "Keys",
        match report.items_lost {
            0 => format!("none lost; each is on {} or more peers", report.min_copies),
            lost => format!("{} LOST; the others are on {} or more peers", count(lost), report.min_copies),
        },
    )?;
    row(
        "Lookups",
        format!(
            "{} of {} found, in {:.2} hops on average and {} at most",
            count(lookups.found),
            count(lookups.count),
            lookups.mean_hops,
            lookups.max_hops
        ),
    )?;
    if let Some(requests) = &report.requests {
        row(
            "Requests",
            format!(
                "{} reads, {} failed, in {:.2} hops on average; the busiest peer served {:.2} times the mean",
                count(requests.count),
                count(requests.failed),
                requests.mean_hops,
                requests.served.imbalance()
            ),
        )?;
        let shares: Vec<f64> = requests.shares.iter().map(|&(_, share)| share).collect();
        let largest = 100.0 * shares.iter().copied().fold(0.0, f64::max);
        row("", format!("{}  each peer's share, up to {largest:.1}%", sparkline(&shares, WIDTH)))?;
    }
    row(
        "Work",
        format!(
            "{} meetings, {} messages, {} copies of keys moved",
            count(report.interactions),
            count(report.messages),
            count(report.items_moved)
        ),
    )?;
    if let Some(table) = costs::table(&[("", std::slice::from_ref(report))]) {
        writeln!(out, "\n{}", costs::HEADING)?;
        write_table(out, &table)?;
    }

    let ranges = outcome.ranges();
    let (loads, owners): (Vec<f64>, Vec<f64>) =
        ranges.iter().map(|&(_, load, owners)| (load, owners as f64)).unzip();
    let labels = key_space::labels(outcome, &Vec::from_iter(ranges.iter().map(|(range, ..)| range.start())));
    let (first, last) = (labels.first().map_or("", String::as_str), labels.last().map_or("", String::as_str));
    writeln!(out, "\nAcross the key space, from the range at `{first:.32}` to that at `{last:.32}`")?;
    writeln!(out, "  Load      {}  up to {}", sparkline(&loads, WIDTH), count(load.max))?;
    writeln!(out, "  Replicas  {}  up to {}", sparkline(&owners, WIDTH), replicas.max)?;

    writeln!(out, "\nRules fired")?;
    for (rule, times) in single::firings(report) {
        writeln!(out, "  {:<20}{:>12}", rule.escape_debug().to_string(), count(times).to_string())?;
    }
    Ok(())
}
