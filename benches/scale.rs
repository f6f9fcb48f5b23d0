//! The simulator at scale. Each run takes minutes, so each is made once, by the `pgrid` command.
//! Name `growth` or `million` after `--` to run only that part.
#![allow(clippy::disallowed_methods, reason = "a benchmark reads the clock")]

mod memory;

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use pgrid::sim::Report;

struct Run {
    json: Vec<u8>,
    report: Report,
    seconds: f64,
    bytes: f64,
}

fn sim(peers: usize, keys_a_peer: usize, flags: &str) -> Run {
    let line =
        format!("sim --json --distribution uniform --peers {peers} --items {} {flags}", peers * keys_a_peer);
    let (start, mut command, mut bytes) = (Instant::now(), Command::new(env!("CARGO_BIN_EXE_pgrid")), 0.0);
    let child = command.args(line.split_whitespace()).stdout(Stdio::piped()).spawn().expect("pgrid starts");
    while let Some(peak) = memory::peak(child.id()) {
        bytes = peak;
        std::thread::sleep(Duration::from_millis(20));
    }
    let (json, seconds) =
        (child.wait_with_output().expect("pgrid ends").stdout, start.elapsed().as_secs_f64());
    let report: Report = serde_json::from_slice(&json).expect("a report");
    let Report { converged, rounds, messages, lookups, .. } = &report;
    println!(
        "pgrid {line}\n  {seconds:.1} s, {:.0} MiB, {rounds} rounds, settled: {converged}, {messages} messages",
        bytes / 1048576.0
    );
    println!("  {} of {} lookups found, in {:.2} hops", lookups.found, lookups.count, lookups.mean_hops);
    Run { json, report, seconds, bytes }
}

fn growth() {
    let [few, many] = [10, 20].map(|keys| sim(100_000, keys, "--ready-made --max-rounds 1"));
    let bytes_a_copy = (many.bytes - few.bytes) / (many.report.copies - few.report.copies) as f64;
    let [small, large, parallel] =
        [(10_000, ""), (100_000, ""), (100_000, "--threads 2")].map(|(peers, flags)| sim(peers, 10, flags));
    let growth = |figure: fn(&Run) -> f64| figure(&large) / figure(&small);
    println!("From 10,000 to 100,000 peers:");
    println!("  time per message  × {:.2}", growth(|run| run.seconds / run.report.messages as f64));
    println!(
        "  messages per peer × {:.2}",
        growth(|run| run.report.messages as f64 / run.report.peers as f64)
    );
    let beside_keys = (large.bytes - bytes_a_copy * large.report.copies as f64) / large.report.peers as f64;
    println!(
        "  peak memory of a peer, beside keys of {bytes_a_copy:.0} bytes a copy: {:.2} KiB",
        beside_keys / 1024.0
    );
    println!(
        "Two threads are {:.2} times as fast; same output: {}",
        large.seconds / parallel.seconds,
        large.json == parallel.json
    );
}

fn million() {
    sim(1_000_000, 1, "--ready-made --max-rounds 1 --lookups 100000 --threads 2");
}

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for (name, part) in [("growth", growth as fn()), ("million", million)] {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            part();
        }
    }
}
