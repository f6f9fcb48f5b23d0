//! The default strategy's balance, with no tuning.

use super::*;

#[test]
fn any_keys_end_balanced_and_stay_put() {
    let generated = |distribution| Workload::generated(distribution, 6000);
    for workload in [paths(6000), generated(Distribution::Ascending), generated(Distribution::Zipf)] {
        for ingest in [false, true] {
            let simulation = Simulation::new(Rules::default()).peers(64).workload(workload.clone());
            let Outcome { report, mut world } = simulation.ingest(ingest).run().unwrap();
            assert_whole(&report);
            assert!(report.load.imbalance() <= 1.5 && report.min_copies >= 3, "{report:?}");
            assert!(report.lookups.mean_hops < (report.ranges as f64).ln(), "{report:?}");
            assert!(!ingest || report.items_moved <= 4 * 3 * 6000, "{report:?}");
            assert!(
                (0..100).map(|_| world.step()).all(|round| round.items_moved + round.reassignments() == 0)
            );
        }
    }
}

#[test]
fn a_few_peers_share_keys_that_all_land_in_one_range_even_while_more_arrive() {
    let keys = paths(6000).keys(1);
    for (peers, seed) in [6, 9, 12].into_iter().flat_map(|peers| (0..4).map(move |seed| (peers, seed))) {
        let mut run = Run::new(World::new(Rules::default(), seed, 1), keys.to_vec());
        run.deal(peers, Vec::new());
        run.settle(200);
        run.write(&keys, true, 20);
        assert!(run.report().load.min > 0, "{peers} peers, seed {seed}");
        assert!(run.settle(500) && run.report().load.imbalance() <= 1.5, "{peers} peers, seed {seed}");
    }
}

#[test]
fn loads_follow_capacities() {
    let outcome =
        Simulation::new(Rules::default()).peers(96).capacities(vec![1.0, 2.0]).loss(0.05).run().unwrap();
    assert_whole(outcome.report());
    let [(_, small), (_, large)] = outcome.report().load_by_capacity[..] else { panic!() };
    assert!((1.6..=2.4).contains(&(large / small)), "{small} and {large}");
}

#[test]
fn load_can_count_bytes() {
    let keys = (0..2000).map(|n| format!("{n:04}{}", "x".repeat(if n < 200 { 400 } else { 0 })));
    let simulation = Simulation::new(Rules::default().set("load", "bytes").unwrap()).peers(48);
    let outcome = simulation.workload(Workload::from_keys(keys)).run().unwrap();
    assert!(outcome.report().load.imbalance() <= 1.5);
    let keys = Spread::of(outcome.world.inspect(|peer| peer.store().total().keys as f64).into_iter());
    assert!(keys.imbalance() > 3.0);
}

#[test]
fn copies_are_restored_after_a_crash() {
    let simulation = Simulation::new(Rules::default()).peers(96).loss(0.05);
    let report = simulation.then(Incident::Crash { share: 0.1 }).run().unwrap().report;
    assert!(report.converged && report.min_copies >= 3 && report.lookups.found == report.lookups.count);
}

fn beats_table_3(paths: usize) {
    let keys = Workload::generated(Distribution::Zipf, 3000).keys(1);
    let mut run = Run::new(World::new(Rules::default().set("delta_max", 50).unwrap(), 1, 1), keys.to_vec());
    let layout = ready_made::random_trie(paths, 10..=30, &mut run.world.rng);
    ready_made::populate(&mut run.world, &layout, &keys);
    run.pass(382);
    let Report { replicas, load, items_lost, .. } = run.report();
    println!("{paths} paths: variance of replication {:.2}, of load {:.1}", replicas.variance, load.variance);
    assert!(replicas.variance <= 1.0 && load.variance <= 150.0 && items_lost == 0);
}

#[test]
fn table_3_with_ten_paths() {
    beats_table_3(10);
}

#[test]
#[ignore = "takes a minute"]
fn table_3_with_more_paths() {
    [20, 40, 80].into_iter().for_each(beats_table_3);
}
