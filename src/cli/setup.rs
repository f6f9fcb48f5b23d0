//! The options that describe a simulated run.

use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::Failure;
use super::rule_options::{self, Override};
use super::style::count;
use crate::input::{Format, Layout, Notes, Quotes, Tally, ValueColumn};
use crate::rules::Rules;
use crate::sim::{Distribution, Encoding, Incident, NetworkKind, Requests, Simulation, Values, Workload};

/// The time to live of keys that expire.
const LIVING_ROUNDS: u64 = 20;
/// How long restarted peers are down, and how long churn lasts.
const DOWN_ROUNDS: u64 = 20;
const CHURN_ROUNDS: u64 = 100;

#[derive(Args)]
pub(super) struct SetupArgs {
    /// Change a parameter of the rules; may be repeated
    #[arg(long, value_name = "PARAM=VALUE", value_parser = rule_options::parse_override)]
    pub set: Vec<Override>,
    /// How many peers
    #[arg(long, value_name = "N", default_value_t = 256)]
    peers: usize,
    /// The peers' capacities, taken in turn, as in 1,2
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "1")]
    capacities: Vec<f64>,
    /// Put peer i in zone i mod N
    #[arg(long, value_name = "N")]
    zones: Option<usize>,
    /// The same seed gives the same result
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    /// Threads to simulate on; the result does not depend on it
    #[arg(long, value_name = "N", default_value_t = 1)]
    threads: usize,
    /// How long messages take: 10 to 30 ms, or a quarter of a millisecond and in order
    #[arg(long, value_name = "KIND", default_value = "wan", value_parser = named::<NetworkKind>(&["wan", "lan"]))]
    network: NetworkKind,
    /// Skip construction: start from ranges of equal load, with full routing tables
    #[arg(long)]
    ready_made: bool,
    /// Give up if the overlay has not settled after this many rounds
    #[arg(long, value_name = "N", default_value_t = 3000)]
    max_rounds: u64,
    /// How many keys to look up at the end
    #[arg(long, value_name = "N", default_value_t = 2000)]
    lookups: usize,

    /// A file with a key on each line, or CSV, TSV or JSON Lines; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["items", "distribution"], help_heading = "Keys")]
    pub keys: Option<PathBuf>,
    /// The file's format; by default from its extension, or else its first line
    #[arg(long, requires = "keys", value_parser = input_formats(), help_heading = "Keys")]
    format: Option<Format>,
    /// The column or field with the keys [default: key]
    #[arg(long, value_name = "NAME", requires = "keys", help_heading = "Keys")]
    column: Option<String>,
    /// The table has no header; --column is then a number, from 1
    #[arg(long, requires = "keys", help_heading = "Keys")]
    no_header: bool,
    /// Whether a quote that opens a cell is part of it, or encloses it [default: strip in CSV]
    #[arg(long, value_name = "WHAT", requires = "keys", value_parser = quotes(), help_heading = "Keys")]
    quotes: Option<Quotes>,
    /// The file's encoding, if it is not UTF-8 and has no byte-order mark; `bytes` takes it as it is
    #[arg(long, value_name = "NAME", requires = "keys", help_heading = "Keys")]
    encoding: Option<Encoding>,
    /// How many keys to generate [default: 15 for each peer]
    #[arg(long, value_name = "N", help_heading = "Keys")]
    items: Option<usize>,
    /// How generated keys are spread
    #[arg(long, value_name = "KIND", default_value = "zipf", value_parser = named::<Distribution>(&["zipf", "uniform", "ascending"]), help_heading = "Keys")]
    distribution: Distribution,
    /// What is stored: the key; a Pareto weight in a value of that size, or of an independent one; or 1 byte to 16 KiB
    #[arg(long, value_name = "KIND", default_value = "key", value_parser = named::<Values>(&["key", "weighted", "independent", "mixed"]), help_heading = "Keys")]
    values: Values,
    /// Insert the keys in order into a running overlay, instead of dealing them at the start
    #[arg(long, help_heading = "Keys")]
    ingest: bool,
    /// Keys to ingest in a round [default: a thousandth of them]
    #[arg(long, value_name = "N", requires = "ingest", help_heading = "Keys")]
    rate: Option<usize>,
    /// Once the keys are in, have clients read them: all alike, a few far more, or 90% from an adjacent tenth
    #[arg(long, value_name = "KIND", value_parser = named::<Requests>(&["uniform", "zipf", "hot-prefix"]), help_heading = "Keys")]
    requests: Option<Requests>,
    /// Once settled, have this share of the keys expire, all next to each other
    #[arg(long, value_name = "FRACTION", help_heading = "Keys")]
    expire: Option<f64>,

    /// The chance that a message is lost
    #[arg(long, value_name = "P", default_value_t = 0.0, help_heading = "Faults")]
    loss: f64,
    /// The chance that a message arrives twice
    #[arg(long, value_name = "P", default_value_t = 0.0, help_heading = "Faults")]
    duplicate: f64,
    /// The chance that a message is held back for up to two rounds
    #[arg(long, value_name = "P", default_value_t = 0.0, help_heading = "Faults")]
    reorder: f64,
    /// How far clocks may be off
    #[arg(long, value_name = "SECONDS", default_value_t = 0.0, help_heading = "Faults")]
    skew: f64,
    /// Once settled, replace this share of the peers in each of 100 rounds
    #[arg(long, value_name = "FRACTION", help_heading = "Faults")]
    churn: Option<f64>,
    /// Once settled, take this share of the peers down for 20 rounds
    #[arg(long, value_name = "FRACTION", help_heading = "Faults")]
    restart: Option<f64>,
    /// Once settled, cut the network in half for this long
    #[arg(long, value_name = "ROUNDS", help_heading = "Faults")]
    partition: Option<u64>,
    /// Once settled, remove this share of the peers for good
    #[arg(long, value_name = "FRACTION", help_heading = "Faults")]
    crash: Option<f64>,
}

/// One of `names`, spelt as in experiment files.
pub(super) fn named<T>(names: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: serde::de::DeserializeOwned + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(names).try_map(|name| serde_json::from_value(name.into()))
}

pub(super) fn input_formats() -> impl TypedValueParser<Value = Format> {
    named(&["csv", "tsv", "jsonl", "lines"])
}

pub(super) fn quotes() -> impl TypedValueParser<Value = Quotes> {
    named(&["keep", "strip"])
}

impl SetupArgs {
    pub(super) fn simulation(&self, rules: Rules) -> Result<Simulation, Failure> {
        let incidents = [
            self.churn.map(|rate| Incident::Churn { rate, rounds: CHURN_ROUNDS }),
            self.restart.map(|share| Incident::Restart { share, rounds: DOWN_ROUNDS }),
            self.partition.map(|rounds| Incident::Partition { share: 0.5, rounds }),
            self.crash.map(|share| Incident::Crash { share }),
            self.expire.map(|share| Incident::Expire { share, rounds: LIVING_ROUNDS }),
        ];
        let simulation = Simulation::new(rules)
            .workload(self.workload()?)
            .values(self.values)
            .peers(self.peers)
            .capacities(self.capacities.clone())
            .zones(self.zones)
            .requests(self.requests)
            .seed(self.seed)
            .threads(self.threads)
            .max_rounds(self.max_rounds)
            .lookups(self.lookups)
            .ready_made(self.ready_made)
            .ingest(self.ingest)
            .rate(self.rate)
            .network(self.network)
            .loss(self.loss)
            .duplicate(self.duplicate)
            .reorder(self.reorder)
            .skew(self.skew);
        let simulation = incidents.into_iter().flatten().fold(simulation, Simulation::then);
        simulation.check()?;
        Ok(simulation)
    }

    fn workload(&self) -> Result<Workload, Failure> {
        let Some(path) = &self.keys else {
            return Ok(Workload::generated(
                self.distribution,
                self.items.unwrap_or(self.peers.saturating_mul(15)),
            ));
        };
        let layout = Layout {
            format: self.format,
            encoding: self.encoding.unwrap_or_default(),
            quotes: self.quotes,
            key: self.column.as_deref(),
            value: ValueColumn::Unwanted,
            has_header: !self.no_header,
        };
        let workload = Workload::read(path, layout)?;
        if workload.duplicates() > 0 {
            eprintln!("note: {}: duplicate keys left out: {}", path.display(), count(workload.duplicates()));
        }
        if let Some(notes) = workload.notes() {
            print_notes(path, notes);
        }
        Ok(workload)
    }
}

pub(super) fn print_notes(path: &Path, notes: &Notes) {
    for (remark, tally) in notes.iter() {
        let advice = remark.advice().map(|advice| format!("; {advice}")).unwrap_or_default();
        eprintln!("note: {}: {}: {}{advice}", path.display(), remark.subject(), with_lines(tally));
    }
    let unused = Vec::from_iter(notes.unused().map(|name| format!("`{}`", name.escape_debug())));
    if !unused.is_empty() {
        eprintln!("note: {}: fields that are not used: {}", path.display(), unused.join(", "));
    }
}

/// As in `2 (line 3, 8)`.
pub(super) fn with_lines(tally: &Tally) -> String {
    let lines: Vec<String> = tally.first_lines.iter().map(u64::to_string).collect();
    let more = if tally.rows > lines.len() { ", …" } else { "" };
    format!("{} (line {}{more})", count(tally.rows), lines.join(", "))
}
