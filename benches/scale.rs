//! The simulator at scale. Each run takes minutes, so each is made once, by the `pgrid` command.
//! Name `growth` or `million` after `--` to run only that part.
#![allow(clippy::disallowed_methods, reason = "a benchmark reads the clock")]

mod run;

use pgrid::sim::Report;
use run::{MIB, Run};

fn sim(peers: usize, keys_a_peer: usize, flags: &str) -> Run {
    let flags = format!("--distribution uniform --peers {peers} --items {} {flags}", peers * keys_a_peer);
    let run = run::sim(&flags);
    let Report { converged, rounds, messages, lookups, load, .. } = &run.report;
    println!("pgrid sim {flags}");
    println!("  {:.1} s, {:.0} MiB, {:.0} MiB at most", run.seconds, run.bytes / MIB, run.peak_bytes / MIB);
    println!(
        "  {rounds} rounds, settled: {converged}, {messages} messages, max/mean load {:.2}",
        load.imbalance()
    );
    println!("  {} of {} lookups found, in {:.2} hops", lookups.found, lookups.count, lookups.mean_hops);
    run
}

fn growth() {
    let [few, many] = [5, 15].map(|keys| sim(30_000, keys, "--ready-made --max-rounds 3"));
    let bytes_a_copy = (many.bytes - few.bytes) / (many.report.copies - few.report.copies) as f64;
    let [small, large, parallel] =
        [(10_000, ""), (100_000, ""), (100_000, "--threads 2")].map(|(peers, flags)| sim(peers, 10, flags));
    let growth = |figure: fn(&Run) -> f64| figure(&large) / figure(&small);
    println!("From 10,000 to 100,000 peers:");
    println!("  time per peer     × {:.2}", growth(|run| run.seconds / run.report.peers as f64));
    println!("  time per message  × {:.2}", growth(|run| run.seconds / run.report.messages as f64));
    println!(
        "  messages per peer × {:.2}",
        growth(|run| run.report.messages as f64 / run.report.peers as f64)
    );
    let beside_keys = (large.bytes - bytes_a_copy * large.report.copies as f64) / large.report.peers as f64;
    println!(
        "  memory of a peer, beside keys of {bytes_a_copy:.0} bytes a copy: {:.2} KiB",
        beside_keys / 1024.0
    );
    println!(
        "Two threads are {:.2} times as fast; same output: {}",
        large.seconds / parallel.seconds,
        large.json == parallel.json
    );
}

fn million() {
    sim(1_000_000, 1, "--lookups 100000 --threads 2");
}

fn main() {
    run::chosen(&[("growth", growth), ("million", million)]);
}
