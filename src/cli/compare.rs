//! `pgrid compare`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use clap::Args;

use super::pages::{self, PageArgs};
use super::setup::SetupArgs;
use super::style::{progress_bar, write_paragraph, write_table};
use super::{Failure, rule_options};
use crate::lab::compare::Comparison;
use crate::lab::costs;
use crate::rules::{Rules, unknown};
use crate::sim::Report;

#[derive(Args)]
#[command(after_help = "\
Examples:
  pgrid compare pgrid hashing buckets --keys /usr/share/dict/words --report compared.html
  pgrid compare pgrid mine.toml --seeds 5 --crash 0.1")]
pub(super) struct CompareArgs {
    /// Built-in rule sets or rule files. --set applies to those that have the parameter
    #[arg(value_name = "NAME|FILE", required = true, num_args = 1..=32)]
    rules: Vec<PathBuf>,
    /// Run so many seeds from --seed on, and show means with confidence intervals
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=1000))]
    seeds: u64,
    #[command(flatten)]
    setup: SetupArgs,
    /// Print a JSON list, with an object for each run as `sim` prints it
    #[arg(long, help_heading = "Output")]
    json: bool,
    /// Write the peers of each rule set's first run to FILE.1, FILE.2 and so on
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    dump: Option<PathBuf>,
    #[command(flatten)]
    pages: PageArgs,
}

pub(super) fn run(args: CompareArgs) -> Result<(), Failure> {
    super::start_logging("error");
    let entrants = load(&args.rules, &args.setup.set)?;
    let base = args.setup.simulation(Rules::default())?;
    let inputs: Vec<&Path> = args.setup.keys.iter().chain(&args.rules).map(PathBuf::as_path).collect();
    let dump = |nth: usize| {
        args.dump
            .as_ref()
            .map(|path| pages::create(&path.with_added_extension(nth.to_string()), &inputs))
            .transpose()
    };
    let dumps = Mutex::new((1..=entrants.len()).map(dump).collect::<Result<Vec<_>, _>>()?);
    let (pages, dumped) = (args.pages.open(&inputs)?, std::sync::OnceLock::new());

    let progress = progress_bar(entrants.len() * args.seeds as usize, "runs");
    let comparison = Comparison::run(&base, &entrants, args.seeds, |outcome, entrant, nth_seed| {
        let file = dumps.lock().unwrap_or_else(PoisonError::into_inner)[entrant].take_if(|_| nth_seed == 0);
        if let Some(Err(error)) = file.map(|mut file| outcome.dump(&mut file).and_then(|()| file.finish())) {
            let _ = dumped.set(error);
        }
        progress.inc(1);
    })?;
    drop(progress);
    pages.map(|pages| pages.write(comparison.document())).transpose()?;

    let mut out = io::stdout().lock();
    if args.json {
        let runs: Vec<&Report> = comparison.0.iter().flat_map(|entrant| &entrant.runs).collect();
        writeln!(out, "{}", serde_json::to_string(&runs).map_err(io::Error::from)?)?;
        comparison.caveats().iter().for_each(|caveat| eprintln!("note: {caveat}"));
    } else {
        writeln!(out, "{}\n", comparison.headline())?;
        write_table(&mut out, &comparison.table())?;
        [Comparison::legend()]
            .into_iter()
            .chain(comparison.caveats())
            .try_for_each(|text| write_paragraph(&mut out, &text))?;
        if let Some(table) = comparison.costs() {
            writeln!(out)?;
            write_table(&mut out, &table)?;
            write_paragraph(&mut out, costs::LEGEND)?;
        }
    }
    comparison.0.iter().for_each(|entrant| rule_options::warn_of_idle_rules(&entrant.rules, &entrant.runs));
    dumped.into_inner().map_or(Ok(()), |error| Err(error.into()))
}

fn load(names: &[PathBuf], overrides: &[rule_options::Override]) -> Result<Vec<Rules>, Failure> {
    let plain: Vec<Rules> = names.iter().map(Rules::open).collect::<Result<_, _>>()?;
    if let Some((name, _)) =
        overrides.iter().find(|(name, _)| !plain.iter().any(|rules| rules.has_setting(name)))
    {
        return Err(Failure::usage(unknown("parameter", name, plain.iter().flat_map(Rules::setting_names))));
    }
    let adjusted = |rules: Rules| {
        let own: Vec<_> = overrides.iter().filter(|(name, _)| rules.has_setting(name)).cloned().collect();
        rule_options::adjust(rules, &own)
    };
    plain.into_iter().map(adjusted).collect()
}
