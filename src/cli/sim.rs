//! `pgrid sim`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Args;

use super::pages::{self, PageArgs};
use super::setup::SetupArgs;
use super::style::{count, spinner};
use super::trace::TraceArgs;
use super::{Failure, route, rule_options, summary};
use crate::lab::history::History;
use crate::lab::single;

#[derive(Args)]
#[command(after_help = "\
Examples:
  pgrid sim --keys /usr/share/dict/words --peers 1024 --report run.html
  pgrid sim --rules pgrid-paper --set alpha=0.5 --json
  pgrid sim --distribution ascending --items 100000 --ingest
  pgrid sim --crash 0.1 --loss 0.05
  pgrid sim --peers 16 --trace-peer 3                 why one peer did what it did
  RUST_LOG=pgrid::rules=debug pgrid sim --peers 8     every rule that fires, at any peer")]
pub(super) struct SimArgs {
    /// A built-in rule set, or a rule file
    #[arg(long, value_name = "NAME|FILE", default_value = "pgrid")]
    rules: PathBuf,
    #[command(flatten)]
    setup: SetupArgs,
    /// Print the result as one JSON object
    #[arg(long, help_heading = "Output")]
    json: bool,
    /// Write each peer's ranges and keys to a file, as JSON lines
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    dump: Option<PathBuf>,
    #[command(flatten)]
    pages: PageArgs,
    /// At the end, look this key up and show its route
    #[arg(long, value_name = "KEY", help_heading = "Why did that happen")]
    trace_key: Option<OsString>,
    #[command(flatten)]
    trace: TraceArgs,
}

pub(super) fn run(args: SimArgs) -> Result<(), Failure> {
    super::start_logging("error");
    let rules = rule_options::load(&args.rules, &args.setup.set)?;
    let mut simulation = args.setup.simulation(rules.clone())?;
    let mut tracer = args.trace.tracer(&mut simulation)?;
    let inputs: Vec<&Path> = args.setup.keys.iter().chain([&args.rules]).map(PathBuf::as_path).collect();
    let dump = args.dump.as_deref().map(|path| pages::create(path, &inputs)).transpose()?;
    let pages = args.pages.open(&inputs)?;

    // JSON has standard output to itself.
    let mut trace: Box<dyn Write> = if args.json { Box::new(io::stderr()) } else { Box::new(io::stdout()) };
    let (spinner, mut ranges, mut history, mut traced) = (spinner(), 1, History::default(), Ok(()));
    let mut outcome = simulation.run_watched(|progress| {
        if pages.is_some() {
            history.record(progress);
        }
        if let Some(tracer) = tracer.as_mut().filter(|_| traced.is_ok()) {
            traced = spinner.suspend(|| tracer.print_round(progress.last_round, &mut trace));
        }
        if !spinner.is_hidden() {
            ranges = if progress.round.is_multiple_of(10) { progress.ranges() } else { ranges };
            let (phase, round, moved) = (progress.phase, progress.round, count(progress.items_moved));
            spinner
                .set_message(format!("{phase}: round {round}, {} ranges, {moved} keys moved", count(ranges)));
        }
    })?;
    drop(spinner);

    dump.map(|mut file| outcome.dump(&mut file).and_then(|()| file.finish())).transpose()?;
    pages.map(|pages| pages.write(single::document(&outcome, &history))).transpose()?;
    traced?;
    tracer.map(|tracer| tracer.print_counts(&mut trace)).transpose()?;
    let mut out = io::stdout();
    if args.json {
        serde_json::to_writer(&mut out, outcome.report()).map_err(io::Error::from)?;
        writeln!(out)?;
    } else {
        summary::print(&outcome, &mut out)?;
    }
    rule_options::warn_of_idle_rules(&rules, std::slice::from_ref(outcome.report()));
    args.trace_key
        .map(|key| route::print(&mut outcome, &key.as_encoded_bytes().into(), &mut trace))
        .transpose()?;
    Ok(())
}
