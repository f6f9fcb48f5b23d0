//! Karger and Ruhl: Lemmas 1, 2 and 8 on slots, and Lemmas 3, 5 and 6 on moving items.

use std::collections::BTreeMap;

use rand::SeedableRng;
use rand::seq::{IndexedRandom, SliceRandom};

use super::claim::Tolerance::{AtLeast, AtMost, AtMostShare, UpTo, Within};
use super::claim::{Experiment, Findings};
use super::size::{BUDGET, Size, each, empty_overlay, highest, lowest, mean, tuned};
use crate::key::{Key, Range};
use crate::lab::chart::{Chart, Point};
use crate::peer::Start;
use crate::routing::PeerId;
use crate::rules::{Random, Rules};
use crate::sim::census::Census;
use crate::sim::{Distribution, Run, Workload, World};

pub(super) const EXPERIMENTS: &[Experiment] =
    &[("lemma-1", lemma_1), ("lemma-2", lemma_2), ("lemma-8", lemma_8), ("lemmas-3-5-6", moving_items)];

fn peers(size: Size) -> usize {
    size.pick(512, 4096)
}

/// With c = 1.
fn with_slots(name: &str, peers: usize, changes: &str) -> Rules {
    tuned(name, &format!("slots={} {changes}", peers.ilog2()))
}

/// A peer's slots follow from its id, so the seed picks the ids.
fn random_ids(count: usize, seed: u64) -> Vec<u64> {
    let mut ids: Vec<u64> = (0..8 * count as u64).collect();
    ids.shuffle(&mut Random::seed_from_u64(seed));
    ids[..count].to_vec()
}

/// The peers `ids` join in that order, an eighth more each round.
fn ring(rules: Rules, ids: &[u64], seed: u64) -> Run<'static> {
    let mut run = Run::new(World::new(rules, seed, 1), Vec::new());
    for (nth, &id) in ids.iter().enumerate() {
        run.world.next_peer = id;
        run.world.spawn(if nth == 0 { Start::Found } else { Start::Join }, Vec::new());
        run.pass(u64::from(nth % (1 + nth / 8) == 0));
    }
    run.settle(BUDGET);
    run
}

/// The most that one peer owns, in units of 1/n.
fn largest_gap(world: &World) -> f64 {
    let shares = world.inspect(|peer| peer.card().ranges.iter().map(Range::width).sum());
    shares.len() as f64 * highest(shares)
}

fn addresses(world: &World) -> BTreeMap<PeerId, Option<Key>> {
    world
        .inspect(|peer| (peer.id(), peer.card().ranges.last().map(|range| range.start().clone())))
        .into_iter()
        .collect()
}

fn moved(before: &BTreeMap<PeerId, Option<Key>>, after: &BTreeMap<PeerId, Option<Key>>) -> f64 {
    before.iter().filter(|(peer, address)| after.get(peer).is_some_and(|now| now != *address)).count() as f64
}

fn lemma_1(size: Size) -> Findings {
    let n = peers(size);
    let gap = |rules: Rules, seed| largest_gap(&ring(rules, &random_ids(n, seed), seed).world);
    let [largest] = size.mean_of(5, |seed| [gap(with_slots("slots-largest", n, ""), seed)]);
    let plain = gap(tuned("hashing", "virtual_nodes=1"), size.seed);
    let mut found = Findings::default();
    found
        .compare(
            format!("Lemma 1: largest gap × n among {n} peers, mean of five"),
            AtMost,
            (n as f64).ln() / 2.0,
            largest,
        )
        .remark("Plain hashing would pass the lemma's bound of 56. We ask for half of its ln n.");
    found.claim("Lemma 1: the same, against the paper's simulations", Within(0.15), 2.5, largest);
    found.claim(
        "Section 2: plain hashing's largest gap × n, against ln n",
        Within(0.5),
        (n as f64).ln(),
        plain,
    );
    found
}

fn lemma_2(size: Size) -> Findings {
    let (n, events) = (peers(size), 4);
    let mut ids = random_ids(n + events, size.seed);
    let newcomers = ids.split_off(n);
    let rules = with_slots("slots", n, "");
    let reversed: Vec<u64> = ids.iter().rev().copied().collect();
    let (mut run, other) = rayon::join(
        || ring(rules.clone(), &ids, size.seed).world,
        || addresses(&ring(rules.clone(), &reversed, !size.seed).world),
    );
    let mut found = Findings::default();
    let differences = moved(&addresses(&run), &other);
    found.claim(
        "Lemma 2 (i): peers placed otherwise when the joins are reversed",
        Within(0.0),
        0.0,
        differences,
    );
    found.claim(format!("Lemma 2 (ii): largest gap × n among {n} peers"), AtMost, 4.0, largest_gap(&run));

    let mut movers = Vec::new();
    for nth in 0..2 * events {
        let before = addresses(&run);
        if nth % 2 == 0 {
            run.next_peer = newcomers[nth / 2];
            run.spawn(Start::Join, Vec::new());
        } else {
            run.leave(PeerId(ids[nth]));
        }
        let mut settling = Run::new(run, Vec::new());
        settling.settle(BUDGET);
        run = settling.world;
        movers.push(moved(&before, &addresses(&run)));
    }
    let claim = "Lemma 2 (iii): most peers moved by one of 8 joins and leaves, against log₂ n";
    found.claim(claim, AtMost, f64::from(n.ilog2()), highest(movers));
    found
}

/// In the paper's round every peer checks its slots once. It is made long here, so that noticing
/// the failures takes a small part of it.
fn lemma_8(size: Size) -> Findings {
    const CHECK_EVERY: u64 = 100;
    let n = peers(size) / 2;
    let recover = |watch: bool| {
        let ids = random_ids(n, size.seed);
        let rules = with_slots("slots", n, &format!("watch={watch} check_every={CHECK_EVERY}"));
        let mut run = ring(rules, &ids, size.seed);
        ids.sample(&mut run.world.rng, n / 2).for_each(|&id| run.world.crash(PeerId(id), false));
        let is_covered = |world: &World| {
            Census::of(world).ranges.iter().map(|(range, _)| range.width()).sum::<f64>() > 1.0 - 1e-9
        };
        let mut gaps: Vec<Point> = Vec::new();
        for round in 1..=3 * CHECK_EVERY {
            run.pass(1);
            gaps.extend(
                is_covered(&run.world).then(|| (round as f64 / CHECK_EVERY as f64, largest_gap(&run.world))),
            );
        }
        gaps
    };
    let curves = each(&[true, false], recover);
    let rounds = |curve: &[Point]| {
        curve.iter().find(|&&(_, gap)| gap <= 4.0).map_or(f64::INFINITY, |&(round, _)| round)
    };
    let mut found = Findings::default();
    found.claim(
        "Lemma 8 (a): rounds back to 4/n after half fail, watching slots",
        AtMost,
        1.0,
        rounds(&curves[0]),
    );
    found.claim(
        "Lemma 8 (b): the same without, against log₂ n",
        AtMost,
        f64::from(n.ilog2()),
        rounds(&curves[1]),
    );
    found.charts.push(
        Chart::lines(
            "Lemma 8: after half of the peers fail",
            "rounds in which each peer checks its slots",
            "largest gap × n",
        )
        .with("(a) watching slots", curves[0].clone())
        .with("(b) without", curves[1].clone()),
    );
    found
}

/// What happened while 100,000 items were inserted.
struct Growth {
    /// By items so far: the highest and the lowest weighted load over the mean.
    highest: Vec<Point>,
    lowest: Vec<Point>,
    /// At 10,000 items and at 100,000.
    moves_per_insert: [f64; 2],
}

/// The lemmas need a peer to meet log n others while its load doubles. All ascending keys go to one
/// peer, so a round brings that share of a mean load.
fn grow(size: Size, rules: Rules, capacities: &[f64], distribution: Distribution) -> Growth {
    let (peers, items) = (size.pick(48, 256), 100_000);
    let mut world = World::new(rules, size.seed, 1);
    world.capacities = capacities.to_vec();
    let mut run = empty_overlay(world, peers);
    let keys = Workload::generated(distribution, items).keys(size.seed);
    let mut growth = Growth { highest: Vec::new(), lowest: Vec::new(), moves_per_insert: [0.0; 2] };
    let (mut inserted, mut places, task) = (0, Vec::new(), size.task("Lemmas 3, 5 and 6", items));
    for (stage, goal) in [items / 10, items].into_iter().enumerate() {
        while inserted < goal {
            let batch = (inserted / peers / peers.ilog2() as usize).clamp(1, goal - inserted);
            run.submit(&keys[inserted..inserted + batch], true);
            run.pass(1);
            places.extend(
                keys[inserted..inserted + batch].iter().map(|key| run.world.rules.key_space().position(key)),
            );
            inserted += batch;
            task.advance(batch);
            if inserted >= 16 * peers && run.world.round().is_multiple_of(4) {
                let fair = inserted as f64 / peers as f64 / mean(capacities.iter().copied());
                places.sort();
                let weighted: Vec<f64> = usages(&run.world, &places).map(|usage| usage / fair).collect();
                growth.highest.push((inserted as f64, highest(weighted.iter().copied())));
                growth.lowest.push((inserted as f64, lowest(weighted)));
            }
        }
        growth.moves_per_insert[stage] = run.world.total.items_moved as f64 / inserted as f64;
    }
    growth
}

/// Each peer's load for a unit of its capacity, given the sorted `places` of all keys. One in mid-move bears the
/// keys that it still stores or those that it now owns, whichever are more.
fn usages(world: &World, places: &[Key]) -> impl Iterator<Item = f64> {
    let below = |bound: &Key| places.partition_point(|place| place < bound);
    let keys_in = move |range: &Range| range.end().map_or(places.len(), below) - below(range.start());
    let peers = world.inspect(|peer| (peer.card().clone(), peer.store().total().keys as usize));
    peers
        .into_iter()
        .map(move |(card, stored)| stored.max(card.ranges.iter().map(keys_in).sum()) as f64 / card.capacity)
}

fn moving_items(size: Size) -> Findings {
    let cases: [(&str, &str, &[f64], Distribution); 4] = [
        ("Lemma 3", "items", &[1.0], Distribution::Uniform),
        ("Lemma 5 (costs 1 to 4)", "items", &[1.0, 2.0, 4.0], Distribution::Uniform),
        ("Lemma 6 (Zipf)", "items-ordered", &[1.0], Distribution::Zipf),
        ("Lemma 6 (ascending)", "items-ordered", &[1.0], Distribution::Ascending),
    ];
    let results = each(&cases, |(_, name, capacities, keys)| grow(size, tuned(name, ""), capacities, keys));
    let mut found = Findings::default();
    let mut chart =
        Chart::lines("The fullest peer while items arrive", "items", "weighted load over the mean");
    for ((lemma, name, ..), growth) in cases.into_iter().zip(results) {
        let epsilon = tuned(name, "").parameter("epsilon").unwrap_or(f64::NAN);
        let loads = |curve: &[Point]| curve.iter().map(|&(_, load)| load).collect::<Vec<f64>>();
        let claim = format!("{lemma}: highest load over the mean, against 4/ε − 2");
        let (bound, fullest) = (4.0 / epsilon - 2.0, highest(loads(&growth.highest)));
        if name == "items" {
            found.claim(claim, AtMostShare(0.5), bound, fullest).remark(
                "Among so few peers, a hashed ring that moved nothing would often pass the whole bound.",
            );
        } else {
            found.claim(claim, AtMost, bound, fullest);
            let claim = format!("{lemma}: lowest load over the mean, against ε/4");
            found.claim(claim, AtLeast, epsilon / 4.0, lowest(loads(&growth.lowest)));
        }
        let [early, late] = growth.moves_per_insert;
        found.compare(
            format!("{lemma}: moves per insert at 100,000 items, against 10,000"),
            UpTo(0.25),
            early,
            late,
        );
        let stride = growth.highest.len().div_ceil(300).max(1);
        chart = chart.with(lemma, growth.highest.into_iter().step_by(stride));
    }
    found.charts.push(chart);
    found
}
