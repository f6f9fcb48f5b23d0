//! `pgrid reproduce`.

use std::io::{self, Write};

use clap::Args;
use clap::builder::PossibleValuesParser;
use rayon::prelude::*;

use super::Failure;
use super::pages::PageArgs;
use super::style::{progress_bar, write_table};
use crate::lab::reproduce::{self, Claim, Findings, PAPERS, Paper, Size};
use crate::rules::unknown;

#[derive(Args)]
#[command(after_help = "\
Examples:
  pgrid reproduce --report papers.html
  pgrid reproduce partitions --json
  pgrid reproduce virtual-servers --only V-B --full")]
pub(super) struct ReproduceArgs {
    /// One paper, instead of all five
    #[arg(value_parser = PossibleValuesParser::new(PAPERS.map(|paper| paper.name)))]
    paper: Option<String>,
    /// One experiment of that paper, such as table-2, lemma-1, V-B or 5.2
    #[arg(long, value_name = "NAME", requires = "paper")]
    only: Option<String>,
    /// Use the papers' sizes, which takes hours on two cores
    #[arg(long)]
    full: bool,
    /// The same seed gives the same result
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    /// Print the claims as a JSON list
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pages: PageArgs,
}

pub(super) fn run(args: ReproduceArgs) -> Result<(), Failure> {
    let papers: Vec<&Paper> =
        PAPERS.iter().filter(|paper| args.paper.as_ref().is_none_or(|name| name == paper.name)).collect();
    let names = || papers.iter().flat_map(|paper| paper.experiments).map(|&(name, _)| name);
    let wanted = |name: &str| args.only.as_ref().is_none_or(|only| only.eq_ignore_ascii_case(name));
    let experiments = names().filter(|name| wanted(name)).count();
    if experiments == 0 {
        return Err(Failure::usage(unknown("experiment", args.only.as_deref().unwrap_or_default(), names())));
    }

    let pages = args.pages.open(&[])?;
    let (size, progress) =
        (Size { seed: args.seed, full: args.full }, progress_bar(experiments, "experiments"));
    let reproduce = |&paper: &&'static Paper| (paper, paper.reproduce(size, &wanted, &|| progress.inc(1)));
    let results: Vec<(&Paper, Findings)> = papers.par_iter().map(reproduce).collect();
    drop(progress);
    pages.map(|pages| pages.write(reproduce::document(&results, size))).transpose()?;

    let mut out = io::stdout().lock();
    let claims: Vec<&Claim> = results.iter().flat_map(|(_, found)| &found.claims).collect();
    if args.json {
        serde_json::to_writer(&mut out, &claims).map_err(io::Error::from)?;
        return Ok(writeln!(out)?);
    }
    for (paper, found) in &results {
        writeln!(out, "{}\n", paper.citation)?;
        let (rows, reasons) = found.table();
        write_table(&mut out, &rows)?;
        (1..)
            .zip(reasons)
            .try_for_each(|(nth, reason)| writeln!(out, "  ({nth}) Likely reason: {reason}."))?;
        writeln!(out)?;
    }
    Ok(writeln!(out, "{}", reproduce::verdict(&results, size))?)
}
