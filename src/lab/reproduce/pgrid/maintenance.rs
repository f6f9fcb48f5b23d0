//! Figure 2 and Table 3: peers migrate in a trie that starts with uneven replicas.

use std::cell::LazyCell;

use rand::SeedableRng;

use crate::key::{Key, Path};
use crate::lab::chart::Chart;
use crate::lab::figures::number;
use crate::lab::reproduce::claim::Findings;
use crate::lab::reproduce::claim::Tolerance::{AtMost, UpTo, Within};
use crate::lab::reproduce::size::{Size, default_strategy, each, highest, lowest, mean, tuned, variant};
use crate::rules::{Random, Rules};
use crate::sim::census::Census;
use crate::sim::{Distribution, Report, Run, Spread, Workload, World, ready_made};

/// The length of the paper's maintenance runs.
const ROUNDS: usize = 382;
const TABLE_3_KEYS: usize = 3000;
/// Twice the paper's δ.
const SPLIT_ABOVE: usize = 100;

/// The paths at the start and at the end, then the variances of replication and of load.
const TABLE_3: [(usize, [f64; 3]); 4] = [
    (10, [43.0, 3.92, 175.0]),
    (20, [47.0, 10.77, 156.0]),
    (40, [50.0, 45.42, 488.0]),
    (80, [62.0, 48.14, 364.0]),
];

pub(super) fn figure_2(size: Size) -> Findings {
    let variance_left = |rules: Rules, trials, (paths, least): (usize, usize), keys_a_path: usize| {
        let keys = Workload::generated(Distribution::Uniform, keys_a_path * paths);
        size.mean_of(trials, |seed| {
            let mut run = random_trie(rules.clone(), paths, least, &keys, seed);
            let before = Spread::of(Census::of(&run.world).replicas());
            [maintain(size, format!("Figure 2, {paths} paths"), &mut run).replicas.variance / before.variance]
        })[0]
    };
    let migration = |case| variance_left(tuned("pgrid-paper", "delta_max=0"), size.pick(2, 5), case, 0);
    let cases = size.pick(&[(10, 10), (20, 10), (40, 10)][..], &[(10, 10), (20, 10), (40, 10), (80, 10)]);
    let (ours, defaults) =
        (each(cases, migration), each(cases, |case| variance_left(default_strategy(), 1, case, 50)));
    let mut found = Findings::default();
    for ((&(paths, _), &left), &default) in cases.iter().zip(&ours).zip(&defaults) {
        let claim = format!("Figure 2a: share of the variance left by migration, {paths} paths");
        found
            .compare(claim, AtMost, 0.25, left)
            .beside_default(default)
            .remark("Our copy of the paper lacks the figure. We ask that migration leave a quarter at most.");
    }
    let [few, many] = [5, size.pick(15, 20)].map(|least| migration((20, least)));
    found.claim("Figure 2b: that share with many replicas, over that with few", AtMost, 1.0, many / few);
    let paths = || cases.iter().map(|&(paths, _)| paths as f64);
    found.charts.push(
        Chart::lines("Figure 2a: migration evens out replication", "paths", "share of the variance left")
            .with("the paper's migration", paths().zip(ours))
            .with("default strategy", paths().zip(defaults)),
    );
    found
}

pub(super) fn table_3(size: Size) -> Findings {
    let keys = Workload::generated(Distribution::Zipf, TABLE_3_KEYS);
    let figures = |report: Report| [report.ranges as f64, report.replicas.variance, report.load.variance];
    let row = |(paths, published): (usize, [f64; 3])| {
        let name = format!("Table 3, from {paths} paths");
        let start = |rules| random_trie(rules, paths, 10, &keys, size.seed);
        let mut run = start(tuned("pgrid-paper", ""));
        let ours = figures(maintain(size, name.clone(), &mut run));
        let default = figures(maintain(size, name.clone(), &mut start(default_strategy())));
        let later = LazyCell::new(|| figures(maintain(size, name.clone(), &mut run)));
        let given_time = |nth: usize| format!("After twice the rounds it is {}.", number(later[nth]));

        let mut found = Findings::default();
        let columns = [
            ("final paths", Within(0.25)),
            ("variance of replication", UpTo(0.5)),
            ("variance of load", UpTo(0.5)),
        ];
        for (nth, (column, tolerance)) in columns.into_iter().enumerate() {
            let claim = found.claim(format!("{name}: {column}"), tolerance, published[nth], ours[nth]);
            claim.beside_default(default[nth]).follow_up(size, || match nth {
                0 => {
                    let paths = maintain(size, name.clone(), &mut start(keener_retraction())).ranges;
                    format!("Retraction gets one sentence. If each sibling, and not the two together, must be under half of δ, it is {paths}.")
                }
                1 => format!("The paper gives one run, as we do. {}", given_time(nth)),
                _ => format!("{} {}", given_time(nth), load_variance_of_finished_tries(size.seed, paths)),
            });
        }
        found.claims
    };
    Findings { claims: each(&TABLE_3, row).concat(), charts: Vec::new() }
}

fn keener_retraction() -> Rules {
    let condition = r#"if = "max(p_load, q_load) < delta_max / 2 && min(p_calm, q_calm) >= 16""#;
    variant("pgrid-paper", "retractPath", condition)
}

/// A trie of `paths`, with `least` to three times as many peers on each.
fn random_trie(rules: Rules, paths: usize, least: usize, keys: &Workload, seed: u64) -> Run<'static> {
    let keys = keys.keys(seed);
    let mut run = Run::new(World::new(rules, seed, 1), keys.to_vec());
    let layout = ready_made::random_trie(paths, least..=3 * least, &mut run.world.rng);
    ready_made::populate(&mut run.world, &layout, &keys);
    run
}

/// Runs for the paper's number of rounds.
fn maintain(size: Size, name: String, run: &mut Run<'_>) -> Report {
    let task = size.task(name, ROUNDS);
    for _ in 0..ROUNDS {
        run.pass(1);
        task.advance(1);
    }
    run.report()
}

/// What the splitting rule leaves of the variance of load, however well peers migrate.
fn load_variance_of_finished_tries(seed: u64, paths: usize) -> String {
    let variance = |seed| {
        let keys = Workload::generated(Distribution::Zipf, TABLE_3_KEYS).keys(seed);
        let mut rng = Random::seed_from_u64(seed);
        let start = ready_made::random_trie(paths, 1..=1, &mut rng);
        let loads =
            start.iter().filter_map(|(range, _)| Path::of(range)).flat_map(|path| leaf_loads(&path, &keys));
        Spread::of(Vec::from_iter(loads).into_iter()).variance
    };
    let others: Vec<f64> = (1..=100).map(|nth| variance(seed.wrapping_add(nth))).collect();
    let [least, usual, most] =
        [lowest(others.clone()), mean(others.iter().copied()), highest(others)].map(number);
    format!(
        "Where paths split sets a floor: split to the end, this trie has {}. A hundred other draws of keys and trie \
         have {least} to {most}, and {usual} on average.",
        number(variance(seed))
    )
}

/// The loads of the paths that `path` ends up split into.
fn leaf_loads(path: &Path, keys: &[Key]) -> Vec<f64> {
    let range = path.range();
    let keys: Vec<Key> = keys.iter().filter(|key| range.contains(key)).cloned().collect();
    if keys.len() <= SPLIT_ABOVE {
        return vec![keys.len() as f64];
    }
    [false, true]
        .into_iter()
        .filter_map(|bit| path.child(bit))
        .flat_map(|child| leaf_loads(&child, &keys))
        .collect()
}

#[test]
fn the_variant_that_only_a_miss_runs_compiles() {
    assert!(keener_retraction().text().contains("max(p_load, q_load)"));
}
