//! The fault simulation of agreed ranges: a seed picks the set-up, the clients and the faults.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::clients::Clients;
use super::storm::{Coverage, Policy, Storm};
use crate::peer::Micros;
use crate::rules::{Random, Rules};
use crate::sim::tests::{dealt, rules, seeds};
use crate::sim::{Distribution, NetworkKind, ROUND, Simulation, Workload};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Weather {
    /// One peer or one link fails at a time, and the others must go on serving.
    Single,
    /// Any peers and links fail, in outages that overlap.
    Outages,
}

fn trial(seed: u64, base: &Rules, policy: Policy) -> Result<Coverage, String> {
    let mut rng = Random::seed_from_u64(seed);
    let mut choose = |choices: &[f64]| *choices.choose(&mut rng).unwrap();
    let settings = [
        // Outages are shorter than the one patience and longer than the other.
        ("patience", choose(&[6.0, 40.0])),
        ("replicas", choose(&[3.0, 3.0, 3.0, 5.0])),
        ("pieces", choose(&[3.0, 3.0, 6.0])),
        ("shortcuts", choose(&[0.0, 1024.0, 1024.0, 1024.0])),
        ("idle", 2.0),
        ("burst", 2.0),
    ];
    let adjust = |base: &Rules| {
        let known = settings.iter().filter(|(name, _)| base.has_setting(name));
        known.fold(base.clone(), |rules, (name, value)| rules.set(name, value).unwrap())
    };
    // Under `buckets` a peer has several ranges, each with other replicas.
    let (before_conversion, rules) =
        (adjust(&rules(if seed % 16 == 7 { "pgrid" } else { "buckets" })), adjust(base));
    let (skew, converts) = (choose(&[0.0, 0.0, 3.0, 20.0]), seed % 8 == 7 && base.is_agreed());
    let weather = if seed % 4 == 1 { Weather::Single } else { Weather::Outages };
    let network = *[NetworkKind::Wan, NetworkKind::Wan, NetworkKind::Lan].choose(&mut rng).unwrap();
    let distribution =
        *[Distribution::Uniform, Distribution::Zipf, Distribution::Ascending].choose(&mut rng).unwrap();
    let simulation = Simulation::new(if converts { before_conversion } else { rules.clone() })
        .seed(seed)
        .network(network)
        .peers(rng.random_range(rules.settings().replicas..10))
        .workload(Workload::generated(distribution, rng.random_range(30..100)))
        .zones(*[None, None, Some(3)].choose(&mut rng).unwrap())
        .skew(skew);
    let mut run = dealt(&simulation, simulation.peers, simulation.workload.keys(seed).to_vec());
    run.pass(20);
    let mut storm = Storm::new(Clients::of(run), rng, rules.clone(), policy);
    // Each of two peers may be off by the skew, and a clock is heard of late.
    storm.clients.record.skew = ((2.0 * skew + 3.0) * ROUND as f64) as Micros;
    storm.clients.scan_time_a_range = if policy == Policy::Capricious { ROUND / 2 } else { 0 };
    if converts {
        storm.convert(rules.clone());
    }
    match weather {
        Weather::Single => (0..4).for_each(|_| storm.fail_one()),
        Weather::Outages => storm.rage(),
    }
    storm.verify().map_err(|why| format!("{network:?}, {weather:?}, {settings:?}: {why}"))
}

/// Each seed must pass. Together they must have served commands, and struck at each kind of change.
fn check(name: &str, seeds: std::ops::Range<u64>, policy: Policy) {
    let base = rules("pgrid-cluster");
    let runs = seeds::check(name, seeds, |seed| trial(seed, &base, policy));
    let sum = |count: fn(&Coverage) -> u64| runs.iter().map(count).sum::<u64>();
    let (seeds, commands) = (runs.len() as u64, sum(|run| run.commands));
    let struck =
        [sum(|run| run.splits), sum(|run| run.merges), sum(|run| run.snapshots), sum(|run| run.moves)];
    println!(
        "{seeds} seeds, {commands} commands served; splits, merges, snapshots and moves struck: {struck:?}"
    );
    assert!(seeds < 16 || (commands >= 500 * seeds && struck.iter().all(|&count| 4 * count >= seeds)));
}

#[test]
fn a_few_agreed_seeds_are_linearizable_and_heal() {
    check("agreed_seeds", 0..48, Policy::Steady);
}

#[test]
#[ignore = "takes half an hour"]
fn ten_thousand_seeds_are_linearizable_and_heal() {
    check("agreed_seeds", 0..10_000, Policy::Steady);
}

#[test]
fn a_few_random_policies_lose_nothing_and_the_default_heals_after_them() {
    check("random_policies_lose", 0..8, Policy::Capricious);
}

#[test]
#[ignore = "takes minutes"]
fn a_thousand_seeds_with_random_policies_pass() {
    check("random_policies_lose", 0..1000, Policy::Capricious);
}

#[test]
fn eventual_ranges_fail_the_same_check() {
    let eventual = rules("pgrid");
    let verdicts = (0..4).filter_map(|seed| trial(seed, &eventual, Policy::Steady).err());
    assert!(verdicts.filter(|why| why.contains("is not linearizable")).count() >= 3);
}
