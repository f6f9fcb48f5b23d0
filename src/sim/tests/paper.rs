//! The P-Grid paper's strategies, on the paper's set-ups.

use super::*;
use crate::key::Path;
use crate::peer::Start;

use crate::sim::census::Census;

fn builds_a_prefix_free_trie(seeds: std::ops::RangeInclusive<u64>) {
    for (name, loss) in
        ["pgrid-eager", "pgrid-paper"].into_iter().flat_map(|name| [(name, 0.0), (name, 0.05)])
    {
        for seed in seeds.clone() {
            let outcome = Simulation::new(rules(name)).seed(seed).loss(loss).lookups(200).run().unwrap();
            // Settled means that the ranges tile the key space and that replicas agree.
            assert_whole(outcome.report());
            for (range, load, owners) in outcome.ranges() {
                assert!(Path::of(&range).is_some(), "{name}, seed {seed}, loss {loss}");
                assert!(load <= 100.0 || owners == 1, "{name}, seed {seed}, loss {loss}");
            }
        }
    }
}

#[test]
fn theorem_2_construction_ends_complete_and_prefix_free() {
    builds_a_prefix_free_trie(1..=2);
}

#[test]
#[ignore = "takes minutes"]
fn theorem_2_holds_over_twenty_seeds() {
    builds_a_prefix_free_trie(1..=20);
}

/// The variance of replication after 382 rounds of migration, over what it was before.
fn variance_left_by_migration(paths: usize, seed: u64) -> f64 {
    let no_restructuring = rules("pgrid-paper").set("delta_max", 0).unwrap();
    let mut run = Run::new(World::new(no_restructuring, seed, 1), Vec::new());
    let layout = ready_made::random_trie(paths, 10..=30, &mut run.world.rng);
    ready_made::populate(&mut run.world, &layout, &[]);
    let variance = |world: &World| {
        let census = Census::of(world);
        assert_eq!(census.ranges.len(), paths, "a path was emptied; seed {seed}");
        Spread::of(census.replicas()).variance
    };
    let before = variance(&run.world);
    for _ in 0..38 {
        run.pass(10);
        variance(&run.world);
    }
    run.pass(2);
    variance(&run.world) / before
}

#[test]
fn section_5_migration_halves_the_variance_of_ten_paths() {
    let left = variance_left_by_migration(10, 1);
    assert!(left < 0.5, "{left}");
}

#[test]
#[ignore = "takes minutes"]
fn section_5_migration_evens_out_larger_tries() {
    for (paths, bound) in [(10, 0.5), (20, 0.5), (40, 0.5), (80, 1.0)] {
        // As in the paper's Figure 2: the mean of five simulations.
        let each: Vec<f64> = (1..=5).map(|seed| variance_left_by_migration(paths, seed)).collect();
        let left = each.iter().sum::<f64>() / 5.0;
        println!("{paths} paths: {left:.2} of the variance is left, {each:.2?}");
        assert!(left < bound, "{paths} paths, seeds 1 to 5: {each:?}");
    }
}

#[test]
fn probes_and_all_levels_refill_the_subtrees_that_split() {
    let variance = |rules: Rules| {
        let keys = Workload::generated(Distribution::Zipf, 1500).keys(1);
        let mut run = Run::new(World::new(rules, 1, 1), keys.to_vec());
        let layout = ready_made::random_trie(6, 10..=30, &mut run.world.rng);
        ready_made::populate(&mut run.world, &layout, &keys);
        run.pass(250);
        run.report().replicas.variance
    };
    let paper = rules("pgrid-paper");
    let passive = paper.set("proactive", false).unwrap().set("all_levels", false).unwrap();
    let [with, without] = [paper, passive].map(variance);
    assert!(with < 0.6 * without, "{with} against {without}");
}

#[test]
fn probes_sample_as_often_as_random_meetings_do() {
    let [probing, passive] = [true, false].map(|proactive| {
        let rules = rules("pgrid-paper").set("delta_max", 0).unwrap().set("proactive", proactive).unwrap();
        let mut run = Run::new(World::new(rules, 1, 1), Vec::new());
        let layout = ready_made::random_trie(16, 4..=4, &mut run.world.rng);
        ready_made::populate(&mut run.world, &layout, &[]);
        run.pass(40);
        run.report().rules_fired
    });
    let (sent, counted, met) = (probing["probeLevel"], probing["countProbe"], passive["collectStatistics"]);
    assert!(sent.abs_diff(met) < met / 20, "{sent} probes against {met} meetings");
    assert!(sent - counted < sent / 25, "{counted} of {sent} probes counted, though they may overlap");
}

#[test]
fn paths_extend_and_retract_when_the_keys_shift() {
    let zipf = Simulation::new(rules("pgrid-paper"))
        .peers(96)
        .workload(Workload::generated(Distribution::Zipf, 1400));
    let shifted = zipf.clone().then(Incident::Shift { to: Distribution::Uniform }).run().unwrap();
    assert_whole(shifted.report());
    // Zipf keys crowd the lowest path and leave the highest almost empty.
    let outer_depths = |outcome: &Outcome| {
        let ranges = outcome.ranges();
        [0, ranges.len() - 1].map(|at| Path::of(&ranges[at].0).unwrap().len())
    };
    let ([low, high], [new_low, new_high]) = (outer_depths(&zipf.run().unwrap()), outer_depths(&shifted));
    assert!(new_low < low && new_high > high, "{low} to {new_low}, and {high} to {new_high}");
}

#[test]
fn overlays_built_apart_merge_when_two_peers_meet() {
    for name in ["pgrid-paper", "pgrid"] {
        let keys = Workload::generated(Distribution::Uniform, 1200).keys(1);
        let mut run = Run::new(World::new(rules(name), 1, 1), keys.to_vec());
        let mut sides = [Vec::new(), Vec::new()];
        for (nth, hand) in keys.chunks(20).enumerate() {
            let side = &mut sides[nth % 2];
            let items = hand.to_vec();
            side.push(run.world.spawn_knowing(
                Start::Found,
                items,
                side.iter().rev().take(2).copied().collect(),
            ));
        }
        run.pass(200);
        assert!(Census::of(&run.world).defect().is_some(), "{name}: the two are still apart");
        // The link is a newcomer that knows one peer of each.
        run.world.spawn_knowing(Start::Join, Vec::new(), vec![sides[0][7], sides[1][7]]);
        run.settle(3000);
        assert_whole(&Report { lookups: run.look_up(300), ..run.report() });
    }
}
