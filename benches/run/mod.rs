//! One run of `pgrid sim`, timed and weighed from outside.

#[path = "../memory/mod.rs"]
mod memory;

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use pgrid::sim::Report;

pub(crate) const MIB: f64 = 1048576.0;

pub(crate) struct Run {
    pub report: Report,
    pub json: Vec<u8>,
    pub seconds: f64,
    /// The median of its resident memory, which leaves out the start and the measuring at the end.
    pub bytes: f64,
    pub peak_bytes: f64,
}

pub(crate) fn sim(flags: &str) -> Run {
    let (start, mut command) = (Instant::now(), Command::new(env!("CARGO_BIN_EXE_pgrid")));
    command.args(["sim", "--json"]).args(flags.split_whitespace()).stdout(Stdio::piped());
    let child = command.spawn().expect("pgrid starts");
    let (process, mut samples, mut peak_bytes) = (child.id(), Vec::new(), 0.0);
    let ended = std::thread::spawn(move || (child.wait_with_output().expect("pgrid ends"), start.elapsed()));
    while let [Some(now), Some(most)] = ["VmRSS", "VmHWM"].map(|figure| memory::read(process, figure)) {
        samples.push(now);
        peak_bytes = most;
        std::thread::sleep(Duration::from_millis(50));
    }
    let (output, took) = ended.join().expect("waiting does not panic");
    samples.sort_by(f64::total_cmp);
    Run {
        report: serde_json::from_slice(&output.stdout).expect("a report"),
        json: output.stdout,
        seconds: took.as_secs_f64(),
        bytes: samples.get(samples.len() / 2).copied().unwrap_or(f64::NAN),
        peak_bytes,
    }
}

/// Runs the parts that are named on the command line, or else all.
pub(crate) fn chosen(parts: &[(&str, fn())]) {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for (name, part) in parts {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            part();
        }
    }
}
