//! The simulator at scale. Each run takes minutes, so each is made once, by the `pgrid` command.
//! Name `growth` or `million` after `--` to run only that part.
#![allow(clippy::disallowed_methods, reason = "a benchmark reads the clock")]

mod memory;

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use pgrid::sim::Report;

const MIB: f64 = 1048576.0;

struct Run {
    json: Vec<u8>,
    report: Report,
    seconds: f64,
    /// The median of its resident memory, which leaves out the start and the measuring at the end.
    bytes: f64,
}

fn sim(peers: usize, keys_a_peer: usize, flags: &str) -> Run {
    let line =
        format!("sim --json --distribution uniform --peers {peers} --items {} {flags}", peers * keys_a_peer);
    let (start, mut command) = (Instant::now(), Command::new(env!("CARGO_BIN_EXE_pgrid")));
    let child = command.args(line.split_whitespace()).stdout(Stdio::piped()).spawn().expect("pgrid starts");
    let (mut samples, mut peak) = (Vec::new(), 0.0);
    while let [Some(now), Some(most)] = ["VmRSS", "VmHWM"].map(|figure| memory::read(child.id(), figure)) {
        samples.push(now);
        peak = most;
        std::thread::sleep(Duration::from_millis(50));
    }
    let (json, seconds) =
        (child.wait_with_output().expect("pgrid ends").stdout, start.elapsed().as_secs_f64());
    samples.sort_by(f64::total_cmp);
    let (bytes, report): (f64, Report) =
        (samples[samples.len() / 2], serde_json::from_slice(&json).expect("a report"));
    let Report { converged, rounds, messages, lookups, load, .. } = &report;
    println!("pgrid {line}\n  {seconds:.1} s, {:.0} MiB, {:.0} MiB at most", bytes / MIB, peak / MIB);
    println!(
        "  {rounds} rounds, settled: {converged}, {messages} messages, max/mean load {:.2}",
        load.imbalance()
    );
    println!("  {} of {} lookups found, in {:.2} hops", lookups.found, lookups.count, lookups.mean_hops);
    Run { json, report, seconds, bytes }
}

fn growth() {
    let [few, many] = [5, 15].map(|keys| sim(30_000, keys, "--ready-made --max-rounds 3"));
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
