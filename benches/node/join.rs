//! What clients feel while a fourth node joins.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::cluster::{Cluster, LONGEST_MOVE, Node, POLL};
use crate::figures::{Figures, mib};
use crate::load::{self, CLIENTS, Load};
use crate::status::Status;
use crate::workload::Workload;

const KEYS: u64 = 500_000;
/// Four fifths of a fourth node's share of three copies. The rules leave the rest to chance.
const ENOUGH_KEYS: u64 = KEYS * 3 / 5;

pub(crate) fn run() {
    let mut cluster = Cluster::start(3, "");
    let (target, load) = (cluster.target(), Load { workload: Workload::Mixed, clients: CLIENTS, keys: KEYS });
    load::fill(&target, 0..KEYS);
    let usual = load.measure(&target);
    println!("{:8}{}\nusual   {usual}", "", Figures::HEADING);

    cluster.grow_to(4);
    let (start, newcomer, is_over) = (Instant::now(), &cluster.nodes[3], Arc::new(AtomicBool::new(false)));
    let (joining, [ready, filled]) = std::thread::scope(|scope| {
        let flag = Arc::clone(&is_over);
        let clients = scope.spawn(move || {
            load.drive(&target, 3, move |elapsed| flag.load(Ordering::Relaxed) || elapsed > LONGEST_MOVE)
        });
        // A node is ready with its first ranges, and most of the copying comes after that.
        let stages: [fn(Status) -> bool; 2] = [|it| it.ready, |it| it.key_count >= ENOUGH_KEYS];
        let times = stages.map(|is_reached| time_until(newcomer, start, is_reached));
        is_over.store(true, Ordering::Relaxed);
        (clients.join().expect("every request succeeds"), times)
    });

    println!("joining {joining}");
    println!(
        "That is {:.2} of the rate, at {:.2} times the p99.",
        joining.rate / usual.rate,
        joining.p99_ms / usual.p99_ms
    );
    for (stage, time) in [("is ready", ready), ("has four fifths of its share", filled)] {
        let time = time.map_or(format!("over {LONGEST_MOVE:?}"), |time| format!("{time:.1?}"));
        println!("The new node {stage} after {time}.");
    }
    println!("Peak memory is {:.0} MiB.", mib(cluster.peak_memory()));
}

fn time_until(node: &Node, start: Instant, is_reached: fn(Status) -> bool) -> Option<Duration> {
    while start.elapsed() < LONGEST_MOVE {
        if node.status().is_some_and(is_reached) {
            return Some(start.elapsed());
        }
        std::thread::sleep(POLL);
    }
    None
}
