//! Rufino et al.: Table 3 and Figures 2 to 8.
//!
//! Up to 64 vnodes, peers join one by one, and the figures are read off the ranges that they own. Beyond that, and
//! for Table 3's numbering of partitions, which only the record has, the registrar's functions run without a network.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng};

use super::claim::Tolerance::{AtLeast, AtMost, Within};
use super::claim::{Experiment, Findings};
use super::size::{Size, empty_overlay, highest, lowest, mean, tuned};
use crate::key::Range;
use crate::lab::chart::Chart;
use crate::peer::Start;
use crate::routing::PeerId;
use crate::rules::Random;
use crate::sim::{Spread, World};
use crate::strategy::partitions::record::Record;

pub(super) const EXPERIMENTS: &[Experiment] = &[("table-3", table_3), ("figures", figures), ("live", live)];

const VNODES: u64 = 1024;
const RUNNING_VNODES: usize = 64;
/// More than a join takes.
const JOIN_ROUNDS: u64 = 30;

/// The record just after a vnode was created.
struct Creation {
    vnodes: f64,
    mean: f64,
    deviation: f64,
    victims: f64,
    transferred: f64,
}

fn deviation_percent(shares: impl Iterator<Item = f64> + Clone) -> f64 {
    let spread = Spread::of(shares);
    100.0 * spread.variance.sqrt() / spread.mean
}

fn grow(p_min: usize) -> Vec<Creation> {
    let mut record = Record::new(PeerId(1), p_min);
    let create = |snode| {
        let transfers = record.create(PeerId(snode)).unwrap_or_default();
        let victims: std::collections::BTreeSet<_> =
            transfers.iter().map(|transfer| transfer.victim).collect();
        let counts = record.vnodes().iter().map(|vnode| vnode.partitions.len() as f64);
        Creation {
            vnodes: snode as f64,
            mean: mean(counts.clone()),
            deviation: deviation_percent(counts),
            victims: victims.len() as f64,
            transferred: transfers.len() as f64,
        }
    };
    (2..=VNODES).map(create).collect()
}

/// The same with `Pmin` 32, as running peers do it.
fn grow_running(size: Size) -> Vec<Creation> {
    let mut run = empty_overlay(World::new(tuned("partitions", ""), size.seed, 1), 1);
    let shares = |world: &World| -> BTreeMap<PeerId, f64> {
        world
            .inspect(|peer| (peer.id(), peer.card().ranges.iter().map(Range::width).sum()))
            .into_iter()
            .collect()
    };
    let join = |vnodes: usize| {
        let before = shares(&run.world);
        let newcomer = run.world.spawn(Start::Join, Vec::new());
        run.pass(JOIN_ROUNDS);
        let (after, partitions) =
            (shares(&run.world), run.world.inspect(|peer| peer.card().ranges.len() as f64));
        Creation {
            vnodes: vnodes as f64,
            mean: mean(partitions.iter().copied()),
            deviation: deviation_percent(after.values().copied()),
            victims: before.iter().filter(|&(peer, &share)| after[peer] < share).count() as f64,
            transferred: after[&newcomer] * partitions.iter().sum::<f64>(),
        }
    };
    (2..=RUNNING_VNODES).map(join).collect()
}

fn table_3(_: Size) -> Findings {
    // For vnodes 2, 3 and 4 in turn: the victim, and its partition.
    const PUBLISHED: [(u32, usize); 13] = [
        (1, 8),
        (1, 7),
        (1, 6),
        (1, 5),
        (1, 8),
        (2, 8),
        (1, 7),
        (2, 7),
        (1, 6),
        (2, 6),
        (1, 5),
        (2, 5),
        (3, 5),
    ];
    let mut record = Record::new(PeerId(1), 4);
    let transfers = (2..=4).flat_map(|_| record.create(PeerId(1)).unwrap_or_default());
    let matching =
        transfers.zip(PUBLISHED).filter(|(ours, theirs)| (ours.victim.1, ours.was) == *theirs).count();
    let mut found = Findings::default();
    found.claim(
        "Table 3: transfers that match, in order",
        Within(0.0),
        PUBLISHED.len() as f64,
        matching as f64,
    );
    found.all_by_formula();
    found
}

/// The deviation of consistent hashing's shares, with `points` random addresses for each node.
fn hashing_deviation(nodes: usize, points: usize, seed: u64) -> f64 {
    let mut rng = Random::seed_from_u64(seed);
    let mut ring: Vec<(u64, usize)> = (0..nodes * points).map(|nth| (rng.random(), nth % nodes)).collect();
    ring.sort_unstable();
    let mut shares = vec![0.0; nodes];
    for (&(start, node), &(end, _)) in ring.iter().zip(ring.iter().cycle().skip(1)) {
        shares[node] += end.wrapping_sub(start) as f64;
    }
    deviation_percent(shares.into_iter())
}

fn figures(size: Size) -> Findings {
    let [coarse, usual, fine] = [16, 32, 64].map(grow);
    let at = |vnodes: usize| &usual[vnodes - 2];
    let worst = |creations: &[Creation]| highest(creations.iter().map(|creation| creation.deviation));
    let from = |first: usize, figure: fn(&Creation) -> f64| usual[first - 2..].iter().map(figure);
    let per_victim = |creation: &Creation| creation.transferred / creation.victims;
    let mut found = Findings::default();
    found.claim(
        "Figure 2: the most partitions a vnode, against Pmax",
        AtMost,
        64.0,
        highest(from(2, |it| it.mean)),
    );
    found.compare(
        "Figure 3: worst deviation in % at Pmin 32, against half that at 16",
        Within(0.05),
        worst(&coarse) / 2.0,
        worst(&usual),
    );
    found.compare(
        "Figure 3: worst deviation in % at Pmin 64, against half that at 32",
        Within(0.05),
        worst(&usual) / 2.0,
        worst(&fine),
    );
    found.claim(
        "Figure 5: victims in % of 1,024 vnodes, against Pmax / V",
        AtMost,
        6.25,
        at(1024).victims / 10.24,
    );
    found.claim(
        "Figure 6: the most that a victim gives, from 33 vnodes on",
        AtMost,
        2.0,
        highest(from(33, per_victim)),
    );
    found.claim(
        "Figure 7: the fewest partitions transferred",
        AtLeast,
        32.0,
        lowest(from(2, |it| it.transferred)),
    );
    found.claim(
        "Figure 7: the most partitions transferred",
        AtMost,
        64.0,
        highest(from(2, |it| it.transferred)),
    );

    let nodes = [2, 4, 8, 16, 32, 64, 128, 256, 512, 1024];
    let hashing = |points| {
        nodes.map(|n| {
            (n as f64, size.mean_of(size.pick(20, 100), |seed| [hashing_deviation(n, points, seed)])[0])
        })
    };
    let [sparse, dense] = [32, 64].map(hashing);
    found.compare(
        "Figure 8: worst deviation in %, against hashing's with 64 points",
        AtMost,
        dense[9].1,
        worst(&usual),
    );
    found.all_by_formula();

    let running = grow_running(size);
    found.claim("Figure 2: partitions a vnode, among 5", Within(1e-9), 51.2, running[5 - 2].mean);
    found.claim("Figure 4: victims of the 32nd vnode", Within(0.0), 31.0, running[32 - 2].victims);
    let second_stage = |creations: &[Creation]| mean(creations[33 - 2..=64 - 2].iter().map(|it| it.victims));
    found.claim("Figure 4: mean victims of vnodes 33 to 64", Within(0.05), 31.25, second_stage(&running)).follow_up(size, || {
        format!(
            "Probably a misprint of one digit. The algorithm is deterministic and matches Table 3, and the record alone gives {:.2} too.",
            second_stage(&usual)
        )
    });
    found.claim(
        "Figure 6: partitions a victim gives the 32nd vnode",
        Within(0.005),
        1.03,
        per_victim(&running[32 - 2]),
    );
    found.claims.sort_by_key(|claim| claim.claim.split(':').next().map(str::to_owned));

    let curve = |creations: &[Creation], figure: fn(&Creation) -> f64| {
        creations.iter().map(|it| (it.vnodes, figure(it))).collect::<Vec<_>>()
    };
    let chart = |title, unit| Chart::lines(title, "vnodes", unit);
    let single = |title, unit, figure| chart(title, unit).with("", curve(&usual, figure));
    let deviation = |creations| curve(creations, |it| it.deviation);
    found.charts = vec![
        single("Figure 2: partitions of a vnode", "mean partitions", |it| it.mean),
        chart("Figure 3: the quality of the assignment", "relative deviation, %")
            .with("Pmin 16", deviation(&coarse))
            .with("Pmin 32", deviation(&usual))
            .with("Pmin 64", deviation(&fine)),
        single("Figure 4: victims of a new vnode", "victims", |it| it.victims),
        single("Figure 5: victims as a share", "% of the vnodes", |it| 100.0 * it.victims / it.vnodes),
        single("Figure 6: what each victim gives", "mean partitions", per_victim),
        single("Figure 7: what a new vnode takes", "partitions", |it| it.transferred),
        chart("Figure 8: against consistent hashing", "relative deviation, %")
            .with("hashing, 32 points", sparse)
            .with("hashing, 64 points", dense)
            .with("partitions, Pmin 32", deviation(&usual)),
    ];
    found
}

fn live(size: Size) -> Findings {
    let peers = size.pick(100, 1000);
    let run = empty_overlay(World::new(tuned("partitions", ""), size.seed, 1), peers);
    let shares: Vec<f64> = run.world.inspect(|peer| peer.card().ranges.iter().map(Range::width).sum());
    let mut found = Findings::default();
    let claim = format!("Figure 3: deviation in % among {peers} running peers, against the record's");
    found.compare(claim, Within(1e-6), grow(32)[peers - 2].deviation, deviation_percent(shares.into_iter()));
    found
}
