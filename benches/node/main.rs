//! Real nodes on loopback: beside etcd, under pressure, and as their data grows. Run `benches/node.sh`.
#![allow(clippy::disallowed_methods, reason = "a benchmark reads the clock")]

// The parts.
mod beside;
mod failover;
mod growth;
mod join;
mod laggard;
mod large;
mod space;

// The servers.
mod cluster;
#[path = "../memory/mod.rs"]
mod memory;
mod process;
mod rivals;
mod status;

// The clients.
mod client;
mod data;
mod grpc;
mod load;
mod resp;
mod workload;
mod writer;

// The command line, and what is printed.
mod figures;
mod words;

use std::process::ExitCode;

use words::Words;

#[derive(Clone, Copy)]
struct Part {
    run: fn(&Words),
    /// Those that narrow it.
    words: fn() -> Vec<&'static str>,
}

const PARTS: [(&str, Part); 7] = [
    ("beside", Part { run: beside::run, words: beside::words }),
    ("large", Part { run: large::run, words: large::words }),
    ("laggard", Part { run: |_| laggard::run(), words: Vec::new }),
    ("failover", Part { run: failover::run, words: failover::words }),
    ("space", Part { run: space::run, words: space::words }),
    ("growth", Part { run: growth::run, words: growth::words }),
    ("join", Part { run: |_| join::run(), words: Vec::new }),
];

fn main() -> ExitCode {
    let words = Words::given();
    let parts = words.choose(&PARTS);
    let known =
        Vec::from_iter(parts.iter().flat_map(|(name, part)| (part.words)().into_iter().chain([*name])));
    if let Some(word) = words.first_not_in(&known) {
        eprintln!("Cannot use '{word}'. These are the parts, with the words that narrow each:");
        PARTS.iter().for_each(|(name, part)| eprintln!("  {name:<9}{}", (part.words)().join(" ")));
        return ExitCode::FAILURE;
    }
    let mut code = ExitCode::SUCCESS;
    for (name, part) in parts {
        println!("\n== {name}");
        // A part that fails has said why, and should not cost a long run the others.
        if std::panic::catch_unwind(|| (part.run)(&words)).is_err() {
            code = ExitCode::FAILURE;
        }
    }
    code
}
