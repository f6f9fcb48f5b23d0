//! Three pgrid nodes beside three etcd members, and pgrid as its data grows. Run `benches/node.sh`.
#![allow(clippy::disallowed_methods, reason = "a benchmark reads the clock")]

mod client;
mod load;
#[path = "../memory/mod.rs"]
mod memory;
mod servers;

use std::time::{Duration, Instant};

use load::{Figures, Operation};
use servers::Servers;

const OPERATIONS: [Operation; 3] = [Operation::Put, Operation::Get, Operation::Scan];
const TRIAL: Duration = Duration::from_secs(8);

async fn trial(servers: &Servers, operation: Operation, keys: u64) -> Figures {
    let start = Instant::now();
    let figures = load::drive(servers, operation, keys, move || start.elapsed() > TRIAL).await;
    println!("{:<6}{keys:>9} keys  {:<5}{figures}", servers.name, format!("{operation:?}"));
    figures
}

async fn beside() {
    const KEYS: u64 = 50_000;
    let mut results = Vec::new();
    for start in [Servers::etcd, Servers::pgrid] {
        let servers = start();
        load::fill(&servers, 0..KEYS).await;
        for operation in OPERATIONS {
            results.push(trial(&servers, operation, KEYS).await);
        }
    }
    trial(&Servers::redis(), Operation::Put, KEYS).await;
    for (operation, (etcd, pgrid)) in OPERATIONS.iter().zip(results.iter().zip(&results[3..])) {
        println!(
            "{operation:?}: {:.2} times etcd's rate, at {:.2} times its p99",
            pgrid.rate / etcd.rate,
            pgrid.p99 / etcd.p99
        );
    }
    println!("etcd's guarantee is stronger: it is linearizable, and pgrid is not.");
}

async fn growth() {
    let (mut servers, mut results) = (Servers::pgrid(), Vec::new());
    for keys in [0..500_000, 500_000..5_000_000] {
        load::fill(&servers, keys.clone()).await;
        for operation in OPERATIONS {
            results.push(trial(&servers, operation, keys.end).await);
        }
        println!(
            "the largest node has had {:.0} MiB, with a cache of 128",
            servers.peak_memory() / 1048576.0
        );
    }
    for (operation, (small, large)) in OPERATIONS.iter().zip(results.iter().zip(&results[3..])) {
        println!("{operation:?}: {:.2} of the rate is left with ten times the keys", large.rate / small.rate);
    }
    let usual = trial(&servers, Operation::Mixed, 5_000_000).await;
    let (start, is_ready) = (Instant::now(), servers.add_pgrid_node());
    let joining = load::drive(&servers, Operation::Mixed, 5_000_000, is_ready).await;
    println!(
        "while a node joins, which took {:.0} s: {joining}, {:.2} times the usual p99",
        start.elapsed().as_secs_f64(),
        joining.p99 / usual.p99
    );
    println!("the largest node has had {:.0} MiB", servers.peak_memory() / 1048576.0);
}

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let wants = |name: &str| wanted.is_empty() || wanted.iter().any(|word| word == name);
    actix_rt::System::new().block_on(async {
        if wants("beside") {
            beside().await;
        }
        if wants("growth") {
            growth().await;
        }
    });
}
