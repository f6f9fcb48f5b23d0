//! Today's simulator beside that of the first release, on the same commands. `benches/simulator.sh` builds
//! the release and runs this.
#![allow(clippy::disallowed_methods, reason = "a benchmark reads the clock")]

mod run;

use std::path::Path;

use pgrid::Rules;
use run::{MIB, Run};

const WORDS: &str = "--keys /usr/share/dict/words";
/// Enough to tell hops apart to a hundredth or two.
const LOOKUPS: &str = "--lookups 10000";
/// The round of the last move, and so the time, differs much from seed to seed.
const SPEED_SEEDS: u64 = 3;
/// One recovery in ten takes three times as long as the others, so a few seeds say little.
const FAULT_SEEDS: u64 = 48;

/// The release's run, and today's.
fn both(flags: &str) -> [Run; 2] {
    let released = std::env::var_os("PGRID_RELEASED").expect("PGRID_RELEASED names the released program");
    [Path::new(&released), run::todays_program()].map(|program| run::sim(program, flags))
}

fn compare(flags: &str) {
    let (released, today): (Vec<Run>, Vec<Run>) =
        (1..=SPEED_SEEDS).map(|seed| both(&format!("{flags} {LOOKUPS} --seed {seed}")).into()).unzip();
    let mean =
        |runs: &[Run], figure: fn(&Run) -> f64| runs.iter().map(figure).sum::<f64>() / SPEED_SEEDS as f64;
    let speed_up = mean(&released, |run| run.seconds) / mean(&today, |run| run.seconds);
    println!("pgrid sim {flags}: {speed_up:.2} times as fast");
    for (name, runs) in [("released", &released), ("today", &today)] {
        println!(
            "  {name:<8}{:>6.1} s{:>5.0} MiB{:>5.0} rounds{:>6.0} messages a peer  max/mean {:.2}  {:.2} hops{}",
            mean(runs, |run| run.seconds),
            mean(runs, |run| run.peak_bytes / MIB),
            mean(runs, |run| run.report.rounds as f64),
            mean(runs, |run| run.report.messages as f64 / run.report.peers as f64),
            mean(runs, |run| run.report.load.imbalance()),
            mean(runs, |run| run.report.lookups.mean_hops),
            if runs.iter().all(|run| run.report.converged) { "" } else { "  not settled" },
        );
    }
}

fn speed() {
    println!("The mean of {SPEED_SEEDS} seeds");
    compare("--distribution uniform --peers 10000 --items 100000");
    compare(&format!("--rules pgrid-paper --peers 1024 {WORDS}"));
    // The release has no `pgrid-cluster`.
    for name in Rules::built_in_names().filter(|&name| name != "pgrid-cluster") {
        compare(&format!("--rules {name} {WORDS}"));
    }
}

fn faults() {
    println!("Rounds from a fault to the last move, among 256 peers; the mean of {FAULT_SEEDS} seeds");
    let faults =
        ["--crash 0.004", "--crash 0.1", "--crash 0.3", "--restart 0.1", "--partition 40", "--churn 0.005"];
    for fault in faults {
        let (mut rounds, mut unsettled) = ([0.0; 2], [0; 2]);
        for seed in 1..=FAULT_SEEDS {
            for (at, Run { report, .. }) in both(&format!("{fault} --seed {seed}")).into_iter().enumerate() {
                rounds[at] += report.recoveries.iter().sum::<u64>() as f64 / FAULT_SEEDS as f64;
                unsettled[at] += u64::from(!report.converged);
            }
        }
        let [released, today] = rounds;
        let ratio = today / released;
        println!(
            "  {fault:<16}released {released:>5.1}  today {today:>5.1}  × {ratio:.2}  unsettled {unsettled:?}"
        );
    }
}

fn main() {
    if std::env::var_os("PGRID_RELEASED").is_none() {
        return eprintln!("Skipped: run benches/simulator.sh, which builds the release to compare with.");
    }
    run::chosen(&[("speed", speed), ("faults", faults)]);
}
