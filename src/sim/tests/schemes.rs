//! What is particular to each of the other papers' schemes.

use std::collections::BTreeSet;

use proptest::prelude::*;

use super::*;
use crate::key::Range;
use crate::peer::Start;
use crate::routing::PeerId;
use crate::sim::census::Census;
use crate::strategy::buckets::{buckets_of, grouping};

fn small(rules: Rules) -> Simulation {
    Simulation::new(rules).peers(32).workload(Workload::generated(Distribution::Uniform, 2000)).lookups(200)
}

fn ranges(world: &World) -> Vec<Vec<Range>> {
    world.inspect(|peer| peer.card().ranges.to_vec())
}

#[test]
fn every_scheme_heals_after_a_partition_restarts_and_a_crash() {
    for name in Rules::built_in_names().skip(4) {
        let simulation = small(rules(name)).peers(16).loss(0.02).duplicate(0.02).reorder(0.02);
        let simulation = simulation.then(Incident::Partition { share: 0.5, rounds: 40 });
        let simulation = simulation.then(Incident::Restart { share: 0.5, rounds: 20 });
        assert_whole(simulation.run().unwrap().report());
        let report = simulation.then(Incident::Crash { share: 0.2 }).run().unwrap().report;
        assert!(report.converged && report.lookups.found == report.lookups.count, "{report:?}");
    }
}

#[test]
fn every_rule_set_keeps_three_copies_through_a_crash() {
    for name in Rules::built_in_names() {
        let rules = rules(name).set("replicas", 3).unwrap().set("patience", 6).unwrap();
        let rules = rules.set("p_min", 4).unwrap_or(rules);
        let simulation = small(rules).peers(20).then(Incident::Crash { share: 0.1 });
        let report = simulation.run().unwrap().report;
        assert_whole(&report);
        // Under P-Grid's own rules, a range may have more owners than it needs.
        let has_groups = name.starts_with("pgrid") && name != "pgrid-cluster";
        assert!(report.min_copies == 3 && (has_groups || report.copies == 3 * report.items), "{report:?}");
    }
}

/// As `pgrid sim --set replicas=3 --crash 0.05`. So many ranges have a fair chance that one loses all three.
fn keeps_three_copies_at_full_size(name: &str) {
    let simulation = Simulation::new(rules(name).set("replicas", 3).unwrap());
    let report = simulation.then(Incident::Crash { share: 0.05 }).run().unwrap().report;
    println!("{name}: {} copies of {} keys, {} lost", report.copies, report.items, report.items_lost);
    assert_eq!((&report.unsettled, report.min_copies), (&None, 3), "{name}");
}

#[test]
#[ignore = "takes ten minutes"]
fn thousands_of_partitions_keep_three_copies() {
    keeps_three_copies_at_full_size("partitions");
}

#[test]
#[ignore = "takes minutes"]
fn the_other_rule_sets_keep_three_copies_at_full_size() {
    Rules::built_in_names().filter(|&name| name != "partitions").for_each(keeps_three_copies_at_full_size);
}

#[test]
fn further_copies_are_on_the_successors_and_go_when_they_are_no_longer_wanted() {
    let simulation = small(rules("hashing").set("replicas", 3).unwrap());
    let mut run = settled(&simulation, 12, Workload::generated(Distribution::Uniform, 500).keys(1).to_vec());
    for incident in
        [Incident::Join { peers: 3 }, Incident::Leave { share: 0.2 }, Incident::Crash { share: 0.1 }]
    {
        incident.strike(&mut run);
        assert!(run.settle(1000));
        let Census { peers, ranges, .. } = Census::of(&run.world);
        let owner = |(range, keepers): &(Range, Vec<usize>)| {
            *keepers.iter().find(|&&at| peers[at].card.has_range(range)).unwrap()
        };
        for (at, (_, keepers)) in ranges.iter().enumerate() {
            let mut successors = BTreeSet::new();
            ranges
                .iter()
                .cycle()
                .skip(at)
                .find(|next| successors.insert(owner(next)) && successors.len() == 3);
            assert_eq!(*keepers, Vec::from_iter(successors), "after {incident:?}");
        }
    }
    run.world.change_rules(rules("hashing"));
    assert!(run.settle(1000));
    assert_eq!((run.report().copies, run.report().items_lost), (500, 0));
}

#[test]
fn the_ring_forgets_its_history() {
    for rules in [rules("hashing"), rules("slots"), rules("slots").set("watch", false).unwrap()] {
        let at_once = settled(&small(rules.clone()), 32, Vec::new());
        // The same 32 peers, one after another, with others that come and go or fail.
        let mut run = settled(&small(rules.clone()).seed(2), 1, Vec::new());
        for _ in 1..40 {
            run.world.spawn(Start::Join, Vec::new());
            run.pass(2);
        }
        (32..36).for_each(|id| run.world.leave(PeerId(id)));
        (36..40).for_each(|id| run.world.crash(PeerId(id), false));
        assert!(run.settle(1000), "{rules:?}");
        assert_eq!(ranges(&run.world), ranges(&at_once.world), "{rules:?}");
    }
}

#[test]
fn items_even_out_by_capacity() {
    for (name, epsilon) in [("items", 0.5), ("items-ordered", 0.24)] {
        let simulation = small(rules(name)).workload(Workload::generated(Distribution::Ascending, 3000));
        let outcome = simulation.capacities(vec![1.0, 4.0]).ingest(true).rate(Some(30)).run().unwrap();
        assert_whole(outcome.report());
        let weighted = outcome.world.inspect(|peer| peer.store().total().keys as f64 / peer.card().capacity);
        let (least, most) =
            (weighted.iter().copied().fold(f64::MAX, f64::min), weighted.iter().copied().fold(0.0, f64::max));
        assert!(least > 0.9 * epsilon * most, "{name}: {weighted:?}");
    }
}

#[test]
fn each_way_of_moving_virtual_servers_relieves_overloaded_peers() {
    const WAYS: [&str; 3] = ["many_to_many", "one_to_many", "one_to_one"];
    let overloaded = |way: &str| {
        let only =
            WAYS.iter().fold(rules("virtual-servers"), |rules, name| rules.set(name, *name == way).unwrap());
        let simulation = small(only.set("directories", 2).unwrap().set("unit_load", 55).unwrap());
        let outcome = simulation.capacities(vec![1.0, 2.0]).run().unwrap();
        assert_whole(outcome.report());
        let over =
            outcome.world.inspect(|peer| peer.store().total().keys as f64 > 55.0 * peer.card().capacity);
        over.into_iter().filter(|&over| over).count()
    };
    assert!(overloaded("none") > 5);
    assert_eq!(WAYS.map(overloaded), [0; 3]);
}

#[test]
fn neighbours_keep_track_of_each_other_while_many_virtual_servers_move() {
    let simulation =
        Simulation::new(rules("virtual-servers")).peers(128).capacities(vec![1.0, 1.0, 1.0, 6.0]);
    let report =
        simulation.workload(Workload::generated(Distribution::Uniform, 10_000)).run().unwrap().report;
    assert_whole(&report);
    assert!(report.rules_fired["transferServers"] > 500);
    assert_eq!(report.rules_fired["closeGap"], 0, "no owner died, so every gap was imagined");
}

#[test]
fn partitions_follow_enrolment_levels() {
    let simulation = small(rules("partitions").set("p_min", 4).unwrap()).peers(12).loss(0.05);
    let incidents = [
        Incident::Resize { share: 0.3, factor: 3.0 },
        Incident::Leave { share: 0.5 },
        Incident::Join { peers: 3 },
    ];
    for count in 0..=incidents.len() {
        let outcome =
            incidents[..count].iter().cloned().fold(simulation.clone(), Simulation::then).run().unwrap();
        assert_whole(outcome.report());
        let peers = Census::of(&outcome.world).peers;
        let vnodes: usize = peers.iter().map(|peer| peer.card.capacity as usize).sum();
        let total = 4 * vnodes.next_power_of_two();
        for peer in peers {
            let (level, held) = (peer.card.capacity as usize, &peer.card.ranges);
            assert!(held.iter().all(|range| range.width() == 1.0 / total as f64), "{count} incidents");
            assert!(
                (level * (total / vnodes)..=level * total.div_ceil(vnodes)).contains(&held.len()),
                "{count} incidents"
            );
        }
    }
}

#[test]
fn buckets_balance_weighted_keys() {
    let simulation = small(rules("buckets").set("load", "weight").unwrap()).values(Values::Weighted);
    let outcome = simulation.run().unwrap();
    assert_whole(outcome.report());
    assert!(
        outcome.report().ranges > 32 && outcome.report().load.imbalance() < 5.0,
        "{:?}",
        outcome.report()
    );
}

fn buckets(world: &World) -> Vec<grouping::Bucket> {
    let of_peer = |peer: &crate::peer::Peer| {
        let loads: Vec<f64> =
            peer.card().ranges.iter().map(|range| peer.store().summary(range).keys as f64).collect();
        buckets_of(peer.card(), &loads)
            .map(|(range, bucket)| (range.start().clone(), bucket))
            .collect::<Vec<_>>()
    };
    let mut all = world.inspect(of_peer).concat();
    all.sort_by(|(a, _), (b, _)| a.cmp(b));
    all.into_iter().map(|(_, bucket)| bucket).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 0, ..crate::seeded_cases(6) })]

    /// The load grows, shrinks and grows again, so that groups are compressed and decompressed.
    #[test]
    fn buckets_are_grouped_after_every_operation(seed in 0..1000u64, keys in prop::collection::vec(any::<u16>(), 300)) {
        let rules = rules("buckets").set("least", 2).unwrap().set("staggered", seed % 2 == 0).unwrap();
        let (mut run, mut stored) = (settled(&small(rules).seed(seed), 12, Vec::new()), BTreeSet::new());
        for (nth, key) in keys.into_iter().enumerate() {
            let doomed = stored.range(key..).chain(&stored).next().copied().filter(|_| (130..245).contains(&nth));
            let key = doomed.unwrap_or(key);
            _ = if doomed.is_some() { stored.remove(&key) } else { stored.insert(key) };
            ask(&mut run, Request::Put(key.to_be_bytes().into(), doomed.is_none().then(|| "v".into()))).unwrap();
            let restored = (0..40).any(|_| {
                run.pass(1);
                let buckets = buckets(&run.world);
                grouping::is_well_grouped(&buckets) && buckets.iter().map(|bucket| bucket.load).sum::<f64>() == stored.len() as f64
            });
            let show = |bucket: &grouping::Bucket| format!("{:?} {}/{}", bucket.role, bucket.load, bucket.threshold());
            prop_assert!(restored, "after operation {}: {:?}", nth, buckets(&run.world).iter().map(show).collect::<Vec<_>>());
        }
    }
}
