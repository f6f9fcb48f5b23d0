//! What each rule did at one simulated peer, and why.

use std::io::{self, Write};
use std::ops::RangeInclusive;

use clap::Args;

use super::Failure;
use super::style::{count, write_table};
use crate::peer::Trace;
use crate::routing::PeerId;
use crate::rules::{Rules, Verdict, unknown};
use crate::sim::{ROUND, Simulation, Tally};

const COLUMNS: [&str; 5] = ["Fired", "Refused", "Held back", "Did not apply", "Condition false"];

#[derive(Args)]
#[command(next_help_heading = "Why did that happen")]
pub(super) struct TraceArgs {
    /// Show each rule that fires at this peer, with the facts that it saw, and count the firings. Peers count from 0
    #[arg(long, value_name = "ID")]
    trace_peer: Option<u64>,
    /// Show the rules that do not fire there too, and why not
    #[arg(long, requires = "trace_peer")]
    trace_all: bool,
    /// Show only this rule; may be repeated
    #[arg(long, value_name = "NAME", requires = "trace_peer")]
    trace_rule: Vec<String>,
    /// Show only these rounds, as in 40, 40-60 or 40-
    #[arg(long, value_name = "ROUNDS", requires = "trace_peer", value_parser = parse_rounds)]
    trace_rounds: Option<RangeInclusive<u64>>,
}

pub(super) struct Tracer<'a> {
    args: &'a TraceArgs,
    rules: Rules,
    /// By rule, and by column.
    counts: Vec<[u64; COLUMNS.len()]>,
}

impl TraceArgs {
    /// Has `simulation` trace the peer, if one is named.
    pub(super) fn tracer(&self, simulation: &mut Simulation) -> Result<Option<Tracer<'_>>, Failure> {
        let (Some(peer), rules) = (self.trace_peer, simulation.rules.clone()) else { return Ok(None) };
        let names = || (0..rules.rule_count()).map(|rule| rules.name_of_rule(rule));
        if peer >= simulation.peers as u64 {
            return Err(Failure::usage(format!("--trace-peer must be from 0 to {}", simulation.peers - 1)));
        } else if let Some(name) = self.trace_rule.iter().find(|&name| names().all(|known| known != name)) {
            return Err(Failure::usage(unknown("rule", name, names())));
        }
        simulation.explained = Some(PeerId(peer));
        Ok(Some(Tracer { args: self, counts: vec![Default::default(); rules.rule_count()], rules }))
    }
}

impl Tracer<'_> {
    pub(super) fn print_round(&mut self, round: &Tally, out: &mut impl Write) -> io::Result<()> {
        for (at, Trace { rule, verdict, text }) in &round.explanations {
            let is_in_time =
                self.args.trace_rounds.as_ref().is_none_or(|rounds| rounds.contains(&(at / ROUND)));
            if !is_in_time || !self.is_wanted(*rule) {
                continue;
            }
            rule.iter().for_each(|&rule| self.counts[rule][column_of(*verdict)] += 1);
            if self.args.trace_all || matches!(verdict, Verdict::Fired | Verdict::Proposed | Verdict::Refused)
            {
                writeln!(
                    out,
                    "round {:<7.2} {}",
                    *at as f64 / ROUND as f64,
                    text.replace('\n', "\n                ")
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn print_counts(&self, out: &mut impl Write) -> io::Result<()> {
        let mut rows = vec![Vec::from_iter(["Rule"].into_iter().chain(COLUMNS).map(str::to_owned))];
        for (rule, counts) in self.counts.iter().enumerate().filter(|&(rule, _)| self.is_wanted(Some(rule))) {
            let name = format!("{} {}", rule + 1, self.rules.name_of_rule(rule).escape_debug());
            rows.push([name].into_iter().chain(counts.map(|times| count(times).to_string())).collect());
        }
        writeln!(out, "\nThe rules at peer {}", self.args.trace_peer.unwrap_or_default())?;
        write_table(out, &rows)?;
        writeln!(out)
    }

    fn is_wanted(&self, rule: Option<usize>) -> bool {
        let names = &self.args.trace_rule;
        names.is_empty()
            || rule.is_some_and(|rule| names.iter().any(|name| name == self.rules.name_of_rule(rule)))
    }
}

fn column_of(verdict: Verdict) -> usize {
    match verdict {
        Verdict::Fired | Verdict::Proposed => 0,
        Verdict::Refused => 1,
        Verdict::Busy | Verdict::Preempted | Verdict::AsksFirst => 2,
        Verdict::Inapplicable | Verdict::Hindered(_) => 3,
        Verdict::ConditionFalse => 4,
    }
}

fn parse_rounds(text: &str) -> Result<RangeInclusive<u64>, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let last = if last.is_empty() { Ok(u64::MAX) } else { last.trim().parse() };
    let rounds = first.trim().parse().ok().zip(last.ok()).map(|(first, last)| first..=last);
    rounds
        .filter(|rounds| !rounds.is_empty())
        .ok_or("expected a round or two in order, as in 40, 40-60 or 40-")
}
