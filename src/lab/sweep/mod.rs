//! Sweeps: every rule set, at every point of a grid, with every seed.
//!
//! Each run's result is a file of its own, and the tables are made from those files alone. That is
//! what lets a sweep be interrupted, shared out and merged without changing a digit.

mod directory;
mod experiment;
mod plan;
mod results;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use rayon::prelude::*;

pub(crate) use directory::Directory;
pub(crate) use plan::Plan;
pub(crate) use results::Results;

use crate::sim::{Report, Simulation};

/// Does `runs` on all cores, and tells `finished` of each, with its error if it failed.
pub(crate) fn perform(
    plan: &Plan,
    directory: &Directory,
    runs: &[usize],
    finished: impl Fn(usize, Option<&str>) + Sync,
) -> io::Result<()> {
    runs.iter().par_bridge().try_for_each(|&run| {
        let (cell, seed) = plan.run(run);
        let outcome = attempt(&cell.simulation.clone().seed(seed))
            .map(|report| Report { rules: plan.rule_sets[cell.rule_set].0.clone(), ..report });
        directory.save(run, &outcome)?;
        finished(run, outcome.as_ref().err().map(String::as_str));
        Ok(())
    })
}

fn attempt(simulation: &Simulation) -> Result<Report, String> {
    match catch_unwind(AssertUnwindSafe(|| simulation.run().map(|outcome| outcome.report))) {
        Ok(outcome) => outcome.map_err(|error| error.to_string()),
        Err(panic) => {
            Err(panic.downcast::<String>().map_or("the run panicked".to_owned(), |message| *message))
        }
    }
}

#[test]
fn a_run_that_fails_is_reported_and_the_others_are_kept() {
    let files = tempfile::tempdir().unwrap();
    let experiment = files.path().join("experiment.toml");
    std::fs::write(&experiment, "rules = [\"pgrid\", \"hashing\"]\nseeds = 2\n[setup]\npeers = 4").unwrap();
    let mut plan = Plan::read(&experiment).unwrap();
    let mut catalog = crate::rules::Catalog::standard();
    catalog.action("fail", |_| panic!("as planned"));
    plan.cells[0].simulation.rules =
        crate::Rules::parse("", "[[rule]]\non = \"round\"\ndo = \"fail\"", &catalog).unwrap();

    let directory = Directory::open(&files.path().join("out"), &plan).unwrap();
    perform(&plan, &directory, &[0, 1, 2, 3], |run, error| assert_eq!(error.is_some(), run < 2)).unwrap();
    let results = Results::gather(&plan, &directory).unwrap();
    results.write(&directory).unwrap();
    let runs = std::fs::read_to_string(files.path().join("out/runs.csv")).unwrap();
    assert!(
        runs.lines().map(|line| line.contains("a peer panicked")).eq([false, true, true, false, false]),
        "{runs}"
    );
    assert_eq!((results.failures().len(), directory.lacking(0..4)), (2, vec![0, 1]));
}
