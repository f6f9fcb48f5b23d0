//! Aspnes et al.: sections 5.1 to 5.3.

use super::claim::Tolerance::{AtLeast, AtMost};
use super::claim::{Experiment, Findings};
use super::progress::Task;
use super::size::{BUDGET, Size, each, empty_overlay, highest, mean, tuned};
use crate::key::Key;
use crate::lab::chart::{Chart, Point};
use crate::sim::{Distribution, Run, Spread, Workload, World};
use crate::strategy::buckets::buckets_of;
use crate::strategy::buckets::grouping::Bucket;

pub(super) const EXPERIMENTS: &[Experiment] = &[("5.1", balance), ("5.2", traffic), ("5.3", routing)];

/// Traffic is summed over so many rounds: an epoch of the gossip that triggers resizing.
const WINDOW: usize = 16;

fn machines(size: Size) -> usize {
    size.pick(100, 1000)
}

fn keys(size: Size, distribution: Distribution) -> Vec<Key> {
    Workload::generated(distribution, size.pick(50_000, 1_000_000)).keys(size.seed).to_vec()
}

fn overlay(size: Size, changes: &str) -> Run<'static> {
    empty_overlay(World::new(tuned("buckets", changes), size.seed, 1), machines(size))
}

/// Inserts or deletes `keys`, and returns for each window the operations so far and the moves per
/// operation. The paper finishes one operation before the next. The nearest to that here is to
/// change the load by `1 / pace` in a round.
fn operate(run: &mut Run<'_>, keys: &[Key], put: bool, pace: usize, task: &Task) -> Vec<Point> {
    let (mut done, mut rounds) = (0, Vec::new());
    while done < keys.len() {
        let stored = if put { done } else { keys.len() - done };
        let batch = (stored / pace).max(2).min(keys.len() - done);
        run.submit(&keys[done..done + batch], put);
        done += batch;
        task.advance(batch);
        rounds.push((done, batch, run.step().items_moved));
    }
    let window = |rounds: &[(usize, usize, u64)]| {
        let (operations, moves) =
            rounds.iter().fold((0, 0), |(all, moves), &(_, batch, moved)| (all + batch, moves + moved));
        (rounds[WINDOW - 1].0 as f64, moves as f64 / operations as f64)
    };
    run.settle(BUDGET);
    rounds.chunks_exact(WINDOW).map(window).collect()
}

/// Ascending keys all come to one bucket, so a round brings half of a machine's load however many machines there are.
fn pace(size: Size, order: Distribution) -> usize {
    if order == Distribution::Ascending { 2 * machines(size) } else { size.pick(200, 400) }
}

fn filled(size: Size, changes: &str) -> Run<'static> {
    let (mut run, keys) = (overlay(size, changes), keys(size, Distribution::Uniform));
    operate(&mut run, &keys, true, 100, &size.task("5.1 and 5.3, filling", keys.len()));
    run.keys = keys;
    run
}

fn balance(size: Size) -> Findings {
    let counts = size.pick(&[1, 4, 10][..], &[1, 2, 4, 7, 10]);
    let imbalance = |run: &Run<'_>| {
        Spread::of(run.world.inspect(|peer| peer.summary().keys as f64).into_iter()).imbalance()
    };
    let results = each(counts, |count: usize| {
        let buckets = filled(size, &format!("buckets={count}"));
        let mut hashing = empty_overlay(
            World::new(tuned("hashing", &format!("virtual_nodes={count}")), size.seed, 1),
            machines(size),
        );
        hashing.write(&buckets.keys, true, buckets.keys.len() / 20);
        let run_length = buckets.keys.len() as f64 / buckets.report().ranges as f64;
        let thresholds = all_buckets(&buckets.world).into_iter().map(|bucket| bucket.threshold());
        let all_closed =
            count as f64 * highest(thresholds) * machines(size) as f64 / buckets.keys.len() as f64;
        let unused = 1.0 - buckets.report().ranges as f64 / (count * machines(size)) as f64;
        [imbalance(&buckets), imbalance(&hashing), run_length, all_closed, unused]
    });
    let mut found = Findings::default();
    for (count, &[buckets, hashing, _, all_closed, unused]) in counts.iter().zip(&results) {
        let claim = format!("5.1: fullest machine over the mean, against hashing's; {count} a machine");
        found.compare(claim, AtMost, hashing, buckets).follow_up(size, || {
            format!(
                "The paper's resizing keeps a large free list, which has {:.0}% of the buckets in this run. So a machine \
                 with only closed buckets holds {all_closed:.2} times the mean.",
                100.0 * unused
            )
        });
    }
    let shortening = results[results.len() - 1][2] / results[0][2];
    found
        .compare("5.1: run of keys on one machine with 10 buckets, over that with 1", AtMost, 0.2, shortening)
        .remark("The paper says that runs shrink in step with the buckets. That is a tenth, and thresholds round by a factor of 2.");
    let curve =
        |nth: usize| counts.iter().zip(&results).map(move |(&count, figures)| (count as f64, figures[nth]));
    found.charts.push(
        Chart::lines("5.1: balance", "buckets or virtual nodes a machine", "fullest machine over the mean")
            .with("buckets", curve(0))
            .with("hashing", curve(1)),
    );
    found
}

fn traffic(size: Size) -> Findings {
    let orders = [("ascending", Distribution::Ascending), ("random", Distribution::Uniform)];
    let cases = [0, 1].map(|order| [false, true].map(|staggered| (orders[order].1, staggered))).concat();
    let results = each(&cases, |(order, staggered)| {
        let (mut run, keys) = (overlay(size, &format!("staggered={staggered}")), keys(size, order));
        let task = size.task(format!("5.2, {order:?} inserts"), keys.len());
        let curve = operate(&mut run, &keys, true, pace(size, order), &task);
        (run.world.total.items_moved as f64 / keys.len() as f64, curve)
    });
    let mut found = Findings::default();
    for ((order, _), pair) in orders.into_iter().zip(results.chunks(2)) {
        for (resizing, (moves, _)) in ["global", "staggered"].into_iter().zip(pair) {
            found.claim(format!("5.2: moves per insert, {order}, {resizing} resizing"), AtMost, 2.0, *moves);
        }
        // The first tenth is left out: while buckets hold a few keys, one move is a spike.
        let peak = |curve: &[Point]| {
            let end = curve.last().map_or(0.0, |point| point.0);
            highest(curve.iter().filter(|point| point.0 > end / 10.0).map(|point| point.1))
        };
        let claim = format!("5.2: peak moves per insert, {order}: staggered, against global");
        found.compare(claim, AtMost, peak(&pair[0].1), peak(&pair[1].1));
        found.charts.push(
            Chart::lines(format!("5.2: traffic of {order} inserts"), "inserts", "moves per insert")
                .with("global resizing", pair[0].1.clone())
                .with("staggered resizing", pair[1].1.clone()),
        );
    }

    let cycles = each(&orders, |(_, order)| {
        let (mut run, mut keys) = (overlay(size, "staggered=false"), keys(size, order));
        keys.truncate(size.pick(10_000, 100_000));
        let task = size.task(format!("5.2, {order:?} by turns"), 4 * keys.len());
        for put in [true, false, true, false] {
            operate(&mut run, &keys, put, pace(size, order), &task);
        }
        let total = &run.world.total;
        [total.live_items_moved, total.items_moved].map(|moves| moves as f64 / (4 * keys.len()) as f64)
    });
    for ((order, _), [moves, with_tombstones]) in orders.into_iter().zip(cycles) {
        let claim = format!("5.2: moves per operation, {order} inserts and deletes by turns");
        found.claim(claim, AtMost, 2.0, moves).remark(format!(
            "Of keys, since the paper's deletes leave nothing. With the tombstones that ours leave it is {with_tombstones:.1}."
        ));
    }
    found
}

fn all_buckets(world: &World) -> Vec<Bucket> {
    let each = world.inspect(|peer| {
        let loads: Vec<f64> =
            peer.card().ranges.iter().map(|range| peer.store().summary(range).keys as f64).collect();
        buckets_of(peer.card(), &loads).map(|(_, bucket)| bucket).collect::<Vec<_>>()
    });
    each.concat()
}

fn routing(size: Size) -> Findings {
    let mut run = filled(size, "refs_per_level=2");
    let open = Vec::from_iter(
        all_buckets(&run.world).iter().map(|bucket| f64::from(bucket.load < bucket.threshold())),
    );
    let report = run.report();
    let (share, log_buckets) = (mean(open.iter().copied()), (open.len() as f64).log2());
    let average = run.keys.len() as f64 / report.peers as f64;
    let errors = run.world.inspect(move |peer| (peer.estimated_load() / average - 1.0).abs());

    let mut found = Findings::default();
    found.compare(
        "5.2: mean error of the gossiped load (5% is our reading of \"converges\")",
        AtMost,
        0.05,
        mean(errors.into_iter()),
    );
    found.claim("5.3: share of open buckets, against a third", AtLeast, 1.0 / 3.0, share);
    found.claim("5.3: share of open buckets, against a half", AtMost, 0.5, share);
    found.claim(
        "5.3: mean hops, against log₂ of the buckets",
        AtMost,
        log_buckets,
        run.look_up(2000).mean_hops,
    );
    let references = report.references.mean * report.peers as f64 / open.len() as f64;
    found
        .claim(
            "5.3: references a bucket, against a skip graph's 2 log₂ b",
            AtMost,
            2.0 * log_buckets,
            references,
        )
        .remark(
            "Peers keep two references a level here, as a skip graph does. The rule set's default is three.",
        );
    found
}
