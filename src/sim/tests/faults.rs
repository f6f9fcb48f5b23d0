//! The fault simulation: a seed picks the set-up, the clients and the faults.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::history::Weather;
use super::trial::Trial;
use super::*;
use crate::peer::Start;
use crate::routing::PeerId;
use crate::rules::Random;

/// Short enough for tombstones to be collected within a trial.
const TOMBSTONE_ROUNDS: u64 = 160;

fn trial(seed: u64) -> Result<(), String> {
    let mut rng = Random::seed_from_u64(seed);
    let skew = *[0.0, 0.0, 3.0, 20.0].choose(&mut rng).unwrap();
    let weather = [Weather::Calm, Weather::Faulty, Weather::Outage((2e6 * skew) as u64)][seed as usize % 3];
    let distribution =
        *[Distribution::Uniform, Distribution::Zipf, Distribution::Ascending].choose(&mut rng).unwrap();
    let mut simulation = Simulation::new(Rules::default().set("tombstone_rounds", TOMBSTONE_ROUNDS).unwrap())
        .seed(seed)
        .peers(rng.random_range(4..24))
        .workload(Workload::generated(distribution, rng.random_range(20..200)))
        .capacities(if rng.random_ratio(1, 4) { vec![1.0, 2.0] } else { vec![1.0] })
        .skew(skew);
    if weather != Weather::Calm {
        let mut chance = || *[0.0, 0.02, 0.1].choose(&mut rng).unwrap();
        simulation = simulation.loss(chance()).duplicate(chance()).reorder(chance());
    }
    let mut trial = Trial::start(&simulation);
    // A write has two copies or more, so one peer may be lost for good.
    let mut may_lose_a_peer = true;
    for _ in 0..rng.random_range(3..10) {
        let live = trial.run.world.live().to_vec();
        let staying = live.len() - trial.run.world.leaving();
        let one = trial.run.world.any_peer().unwrap();
        let count = rng.random_range(1..=live.len());
        let several: Vec<PeerId> = live.sample(&mut rng, count).copied().collect();
        let kinds = match weather {
            Weather::Calm => 2,
            Weather::Faulty => 4,
            Weather::Outage(_) => 8,
        };
        match rng.random_range(0..kinds) {
            0 => (0..rng.random_range(1..6)).for_each(|_| _ = trial.run.world.spawn(Start::Join, Vec::new())),
            1 if staying > 4 => trial.run.world.leave(one),
            2 if staying > 4 && std::mem::take(&mut may_lose_a_peer) => trial.run.world.crash(one, false),
            3 => restart(&mut trial, &[one], rng.random_range(0..20)),
            4 => restart(&mut trial, &several, rng.random_range(0..25)),
            5 => partition(&mut trial, &several, rng.random_range(1..40)),
            6 if staying > 4 && may_lose_a_peer => restart(&mut trial, &[one], 2 * TOMBSTONE_ROUNDS),
            7 if staying > 4 && may_lose_a_peer => partition(&mut trial, &[one], 2 * TOMBSTONE_ROUNDS),
            _ => {}
        }
        trial.work(rng.random_range(1..25));
    }
    trial.verify(weather)
}

/// Clients keep working for the first part of a long fault.
fn endure(trial: &mut Trial, rounds: u64) {
    let busy = if trial.run.world.live().is_empty() { 0 } else { rounds.min(40) };
    trial.work(busy);
    trial.wait(rounds - busy);
}

pub(super) fn restart(trial: &mut Trial, peers: &[PeerId], rounds: u64) {
    peers.iter().for_each(|&peer| trial.run.world.crash(peer, true));
    endure(trial, rounds);
    peers.iter().for_each(|&peer| trial.run.world.restart(peer));
}

pub(super) fn partition(trial: &mut Trial, side: &[PeerId], rounds: u64) {
    let side: BTreeSet<PeerId> = side.iter().copied().collect();
    trial.run.world.change_network(|network| network.cut_off = Arc::new(side));
    endure(trial, rounds);
    trial.run.world.change_network(|network| network.cut_off = Arc::default());
}

/// Runs `seeds`, or those in the variable `SEEDS`, on two threads.
fn check(seeds: std::ops::Range<u64>) {
    let chosen = std::env::var("SEEDS").ok().map(|text| {
        let (first, last) = text.split_once('-').unwrap_or((&text, &text));
        first.parse().unwrap()..last.parse::<u64>().unwrap() + 1
    });
    let seeds = chosen.unwrap_or(seeds);
    let failed =
        |seed: u64| trial(seed).err().map(|why| format!("SEEDS={seed} cargo test --lib a_few_seeds: {why}"));
    let failures: Vec<String> = std::thread::scope(|scope| {
        let half = |skip| seeds.clone().skip(skip).step_by(2).filter_map(failed).take(10).collect::<Vec<_>>();
        let other = scope.spawn(move || half(1));
        [half(0), other.join().unwrap()].concat()
    });
    assert!(failures.is_empty(), "replay with\n{}", failures.join("\n"));
}

#[test]
fn the_guarantees_hold_for_a_few_seeds() {
    check(0..90);
}

#[test]
#[ignore = "takes minutes"]
fn the_guarantees_hold_for_two_thousand_seeds() {
    check(0..2000);
}
