//! What the simulator's work costs, against bare actix in the same run.
#![allow(clippy::disallowed_methods, reason = "a benchmark reads the clock")]

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use actix::prelude::*;
use criterion::{Criterion, SamplingMode};
use pgrid::Rules;
use pgrid::sim::{Distribution, Simulation, Workload};

/// As in the `pgrid` command.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PEERS: usize = 10_000;
/// From the default rules. In a balanced overlay it is false, so all of it is evaluated.
const CONDITION: &str = "p_heavy || p_short || p_spread > like";

struct Relay {
    next: usize,
    all: Rc<OnceCell<Vec<Addr<Relay>>>>,
    left: Rc<Cell<u32>>,
}

struct Empty;

impl Message for Empty {
    type Result = ();
}

impl Actor for Relay {
    type Context = Context<Self>;
}

impl Handler<Empty> for Relay {
    type Result = ();

    fn handle(&mut self, _: Empty, _: &mut Context<Self>) {
        match (self.left.replace(self.left.get().saturating_sub(1)), self.all.get()) {
            (0, _) | (_, None) => {}
            (1, _) => System::current().stop(),
            (_, Some(all)) => all[self.next].do_send(Empty),
        }
    }
}

/// Seconds for one message, while every actor has one to pass on.
fn bare_message() -> f64 {
    const MESSAGES: u32 = 2_000_000;
    let (system, all, left) = (System::new(), Rc::new(OnceCell::new()), Rc::new(Cell::new(MESSAGES)));
    system.block_on(async {
        let relay =
            |nth| Relay { next: (nth * 7919 + 1) % PEERS, all: all.clone(), left: left.clone() }.start();
        all.get_or_init(|| (0..PEERS).map(relay).collect()).iter().for_each(|relay| relay.do_send(Empty));
    });
    let start = Instant::now();
    system.run().expect("the system stops cleanly");
    start.elapsed().as_secs_f64() / f64::from(MESSAGES)
}

/// With no rest, one round is like the next.
fn awake(rules: Rules) -> Rules {
    rules.set("rest_rounds", 1).expect("a parameter of the default rules")
}

/// After each round of a ready-made overlay: its phase, and the seconds, messages and invitations so far.
fn rounds(rules: Rules, peers: usize, rounds: u64, lookups: usize) -> Vec<(&'static str, [f64; 3])> {
    let workload = Workload::generated(Distribution::Uniform, 10 * peers);
    let simulation = Simulation::new(rules)
        .peers(peers)
        .workload(workload)
        .ready_made(true)
        .max_rounds(rounds)
        .lookups(lookups);
    let (start, mut seen) = (Instant::now(), Vec::new());
    let outcome = simulation.run_watched(|at| {
        seen.push((at.phase, [start.elapsed().as_secs_f64(), at.messages as f64, at.interactions as f64]))
    });
    assert_eq!(outcome.expect("a valid set-up").report().lookups.found, lookups);
    seen
}

fn between(first: &(&str, [f64; 3]), last: &(&str, [f64; 3])) -> [f64; 3] {
    std::array::from_fn(|figure| last.1[figure] - first.1[figure])
}

/// With its question, its answer, its rules and its share of the rounds' upkeep.
fn invitation() -> f64 {
    let seen = rounds(awake(Rules::default()), PEERS, 6, 0);
    let [seconds, _, invitations] = between(&seen[2], &seen[5]);
    seconds / invitations
}

/// What lookups add to their rounds, over the messages that they add. The first round is left out,
/// since the time before it is the report's.
fn lookup_message() -> f64 {
    let seen = rounds(awake(Rules::default()), PEERS, 4, 30 * PEERS);
    let (idle, busy) = (between(&seen[2], &seen[3]), between(&seen[4], &seen[5]));
    (busy[0] - idle[0]) / (busy[1] - idle[1])
}

/// What many copies of one rule add to a round.
fn condition() -> f64 {
    const COPIES: usize = 2000;
    let (peers, plain) = (99, Rules::default());
    let text = plain.text().to_owned()
        + &format!("[[rule]]\non = \"round\"\nif = \"{CONDITION}\"\ndo = \"depart\"\n").repeat(COPIES);
    let laden = Rules::parse("laden", &text, &pgrid::rules::Catalog::standard()).expect("valid rules");
    // By round 35 gossip has found the aim, so no branch is skipped for the want of it.
    let [plain, laden] = [plain, laden]
        .map(|rules| rounds(awake(rules), peers, 46, 0))
        .map(|seen| between(&seen[35], &seen[45])[0]);
    (laden - plain) / (10 * peers * COPIES) as f64
}

fn main() {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_nanos(1))
        .measurement_time(Duration::from_nanos(1))
        .configure_from_args();
    let mut group = criterion.benchmark_group("one");
    group.sampling_mode(SamplingMode::Flat);
    let cases = [
        ("bare actix message", bare_message as fn() -> f64),
        ("lookup message", lookup_message),
        ("invitation", invitation),
        ("condition", condition),
    ];
    let medians = cases.map(|(name, measure)| {
        let mut samples = Vec::new();
        group.bench_function(name, |bencher| {
            bencher.iter_custom(|count| {
                Duration::from_secs_f64(samples.push_mut(measure()).max(1e-9) * count as f64)
            });
        });
        samples.sort_by(f64::total_cmp);
        samples.get(samples.len() / 2).copied().unwrap_or(f64::NAN)
    });
    group.finish();
    for ((name, _), seconds) in cases.into_iter().zip(medians) {
        println!("{name:<20}{:>9.0} ns{:>8.2} bare messages", 1e9 * seconds, seconds / medians[0]);
    }
}
