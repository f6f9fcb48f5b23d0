//! One client's writes, before and while another of three nodes crawls.

use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::cluster::{Cluster, Node, POLL};
use crate::figures::Figures;
use crate::writer::write_small;

const TRIAL: Duration = Duration::from_secs(10);
const PAUSED: Duration = Duration::from_millis(300);
const RUNNING: Duration = Duration::from_millis(5);

pub(crate) fn run() {
    let cluster = Cluster::start(3, "");
    let (healthy, laggard) = (&cluster.nodes[..2], &cluster.nodes[2]);
    let id = laggard.status().expect("a status").id;
    let write = || write_small(&cluster.target(), Duration::ZERO, |elapsed| elapsed > TRIAL);
    let usual = write();
    let (slowed, named_after) = std::thread::scope(|scope| {
        scope.spawn(|| crawl(laggard));
        let watcher = scope.spawn(|| time_until_named(healthy, id));
        (write(), watcher.join().expect("a watcher"))
    });

    println!("{:12}{}  errors", "", Figures::HEADING);
    for (name, writes) in [("all healthy", &usual), ("one crawls", &slowed)] {
        println!("{name:<12}{}{:>8}", writes.figures, writes.errors.len());
    }
    if let Some(error) = usual.errors.iter().chain(&slowed.errors).next() {
        println!("first error: {error}");
    }
    println!("{:.3} of the rate is left.", slowed.figures.rate / usual.figures.rate);
    match named_after {
        Some(time) => println!("The status names the laggard after {:.1} s.", time.as_secs_f64()),
        None => println!("The status does not name the laggard."),
    }
}

pub(crate) fn crawl(node: &Node) {
    let start = Instant::now();
    while start.elapsed() < TRIAL {
        node.process.signal(Signal::STOP);
        sleep(PAUSED);
        node.process.signal(Signal::CONT);
        sleep(RUNNING);
    }
}

fn time_until_named(witnesses: &[Node], id: u64) -> Option<Duration> {
    let start = Instant::now();
    while start.elapsed() < TRIAL {
        if witnesses
            .iter()
            .filter_map(Node::status)
            .any(|status| status.laggards.iter().any(|laggard| laggard.id == id))
        {
            return Some(start.elapsed());
        }
        sleep(POLL);
    }
    None
}
