//! `pgrid sweep`.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;

use super::Failure;
use super::pages::PageArgs;
use super::style::{progress_bar, write_paragraph, write_table};
use crate::lab::sweep::{self, Directory, Plan, Results};

#[derive(Args)]
#[command(after_help = "\
Examples:
  pgrid sweep examples/alpha.toml --out alpha --report alpha.html
  pgrid sweep big.toml --out shared/big --shard $SLURM_ARRAY_TASK_ID/16
  pgrid sweep big.toml --out all --merge part-1 --merge part-2")]
pub(super) struct SweepArgs {
    /// The experiment
    #[arg(value_name = "FILE.toml")]
    file: PathBuf,
    /// Where the results go. The same command again goes on where it stopped
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Do only share I of N. Shares may count from 0 or from 1
    #[arg(long, value_name = "I/N", value_parser = parse_shard)]
    shard: Option<(usize, usize)>,
    /// Take the runs that a shard left in another directory; may be repeated
    #[arg(long, value_name = "DIR")]
    merge: Vec<PathBuf>,
    #[command(flatten)]
    pages: PageArgs,
}

fn parse_shard(text: &str) -> Result<(usize, usize), &'static str> {
    let numbers = text.split_once('/').and_then(|(index, count)| index.parse().ok().zip(count.parse().ok()));
    numbers
        .filter(|&(index, count)| count > 0 && index <= count)
        .ok_or("expected I/N with I from 0 to N, as in 1/4")
}

pub(super) fn run(args: SweepArgs) -> Result<(), Failure> {
    super::start_logging("error");
    let plan = Plan::read(&args.file)?;
    let directory = Directory::open(&args.out, &plan).map_err(Failure::usage)?;
    let pages = args.pages.open(&[&args.file, plan.key_file.as_ref().unwrap_or(&args.file)])?;
    for other in &args.merge {
        eprintln!("Took {} runs from {}.", directory.merge(other).map_err(Failure::usage)?, other.display());
    }

    let (index, shards) = args.shard.unwrap_or((0, 1));
    let ours = (index % shards..plan.runs()).step_by(shards);
    let (total, runs) = (ours.len(), directory.lacking(ours));
    if runs.len() < total {
        eprintln!(
            "{} of {total} runs are already in {}, and are kept. Running the other {}.",
            total - runs.len(),
            args.out.display(),
            runs.len()
        );
    }
    let progress = progress_bar(runs.len(), "runs");
    sweep::perform(&plan, &directory, &runs, |run, error| {
        error.inspect(|error| {
            progress.suspend(|| eprintln!("warning: the run {} failed: {error}", plan.describe(run)))
        });
        progress.inc(1);
    })?;
    drop(progress);

    let mut out = io::stdout().lock();
    if let Some(results) = Results::gather(&plan, &directory) {
        results.write(&directory)?;
        pages.map(|pages| pages.write(results.document())).transpose()?;
        write_table(&mut out, &results.table())?;
        write_paragraph(&mut out, &results.legend())?;
        writeln!(out, "\nWrote runs.csv, summary.csv and results.json in {}.", args.out.display())?;
    } else {
        let lacking = directory.lacking(0..plan.runs()).len();
        writeln!(
            out,
            "This shard is done. {lacking} of {} runs are not in {} yet.",
            plan.runs(),
            args.out.display()
        )?;
        writeln!(
            out,
            "The last shard to finish there writes the tables and any report. For shards in other directories, use --merge."
        )?;
    }
    match directory.lacking(runs.into_iter()).len() {
        0 => Ok(()),
        failed => Err(Failure::other(format!("{failed} runs failed; the same command tries them again"))),
    }
}
