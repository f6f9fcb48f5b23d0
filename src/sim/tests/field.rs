//! Faults that users of similar systems have reported.

use super::trial::Trial;
use super::*;
use crate::key::{MAX_VALUE_LEN, Range};
use crate::peer::Start;
use crate::sim::census::Census;

fn overlay(peers: usize) -> Simulation {
    Simulation::new(Rules::default()).peers(peers).workload(Workload::generated(Distribution::Uniform, 120))
}

fn restart(trial: &mut Trial, peer: PeerId, rounds: u64) {
    trial.begin_trouble(false);
    trial.run.world.crash(peer, true);
    trial.work(rounds);
    trial.run.world.restart(peer);
}

#[test]
fn writes_and_scans_go_on_while_peers_join_and_leave() {
    let mut trial = Trial::start(&overlay(3));
    for nth in 0..40 {
        trial.run.world.spawn(Start::Join, Vec::new());
        if nth % 3 == 2 {
            let peer = trial.run.world.any_peer().unwrap();
            trial.run.world.leave(peer);
        }
        let peer = trial.run.world.any_peer().unwrap();
        trial.send(peer, Request::Scan(Scan::new(Range::all(), 1000)));
        trial.work(2);
    }
    assert!(trial.run.report().rules_fired["split"] >= 5);
    trial.verify().unwrap();
}

#[test]
fn each_replica_restarts_in_quick_succession() {
    let mut trial = Trial::start(&overlay(3));
    for peer in trial.run.world.live().repeat(3) {
        restart(&mut trial, peer, 3);
        trial.work(1);
    }
    trial.verify().unwrap();
}

#[test]
fn a_restarted_replica_does_not_answer_before_it_has_caught_up() {
    let mut run = settled(&overlay(3), 3, vec!["k".into()]);
    let peer = run.world.live()[0];
    run.world.crash(peer, true);
    ask(&mut run, Request::Put("k".into(), Some("new".into()))).unwrap();
    run.world.restart(peer);
    (0..200).for_each(|_| _ = run.world.ask(peer, Request::Get("k".into())));
    let answers: Vec<_> = (0..10).flat_map(|_| run.step().answers).collect();
    let is_new =
        |answer: &_| matches!(answer, Ok(Answer::Value { value, .. }) if *value == Some("new".into()));
    assert!(answers.len() == 200 && answers.iter().all(|(_, _, answer)| is_new(answer)));
}

#[test]
fn a_key_stays_deleted_when_its_old_owner_returns_to_disks_of_format_1() {
    let mut trial = Trial::start(&overlay(9));
    let key = trial.history.keys()[0].clone();
    let owner = trial.owners(&key)[0];
    trial.begin_trouble(false);
    trial.run.world.crash(owner, true);
    let peer = trial.run.world.any_peer().unwrap();
    trial.send(peer, Request::Put(key, None));
    trial.wait(300);
    trial.run.collect_tombstones();
    trial.run.world.restart(owner);
    trial.wait(3);
    restart(&mut trial, owner, 0);
    trial.verify().unwrap();
}

#[test]
fn a_peer_cut_off_until_its_table_empties_rejoins_unaided() {
    let mut trial = Trial::start(&overlay(12));
    let peer = trial.run.world.live()[0];
    trial.begin_trouble(false);
    trial.run.world.change_network(|network| network.cut_off = std::sync::Arc::new([peer].into()));
    trial.wait(60);
    assert_eq!(trial.run.world.inspect(|peer| peer.references().len())[0], 0);
    trial.work(1);
    trial.verify().unwrap();
}

#[test]
fn two_peers_are_enough() {
    let mut trial = Trial::start(&overlay(2));
    trial.work(20);
    trial.verify().unwrap();
}

#[test]
fn an_overwrite_through_a_slow_clock_wins() {
    // Before their first message, peers know nothing of each other's clocks.
    for seed in 1..=10 {
        let mut run = settled(&overlay(3).seed(seed).skew(1000.0), 3, Vec::new());
        for round in 0..5 {
            let newcomer = run.world.spawn(Start::Join, Vec::new());
            let value = Some(round.to_string().into());
            let (ticket, _) = run.world.ask(newcomer, Request::Put("k".into(), value.clone()));
            assert!(
                (0..30)
                    .flat_map(|_| run.step().answers)
                    .any(|(_, of, answer)| of == ticket && answer.is_ok())
            );
            let read = ask(&mut run, Request::Get("k".into()));
            assert!(matches!(read, Ok(Answer::Value { value: read, .. }) if read == value), "seed {seed}");
        }
    }
}

#[test]
fn a_range_far_larger_than_a_message_moves_in_small_pieces() {
    let mut run = settled(&overlay(3), 3, Vec::new());
    let too_long = Request::Put("k".into(), Some(vec![0; MAX_VALUE_LEN + 1].into()));
    assert_eq!(ask(&mut run, too_long), Err(QueryError::ValueTooLong(MAX_VALUE_LEN + 1)));
    for byte in 0..=255 {
        ask(&mut run, Request::Put([byte].into(), Some(vec![byte; 128 << 10].into()))).unwrap();
    }
    run.world.spawn(Start::Join, Vec::new());
    // A round has time for 50 exchanges at most.
    assert!((0..60).all(|_| run.step().bytes_moved <= 50 * (256 << 10)));
    assert_eq!(run.world.inspect(|peer| peer.store().total().keys), [256; 4]);
}

#[test]
fn what_a_peer_remembers_levels_off_under_churn() {
    let mut run = settled(&overlay(32), 32, Workload::generated(Distribution::Uniform, 300).keys(1).to_vec());
    let mut remembered = || {
        Incident::Churn { rate: 0.005, rounds: 600 }.strike(&mut run);
        assert!(run.settle(1000));
        run.world.inspect(|peer| peer.footprint()).iter().sum::<usize>()
    };
    let (early, _, late) = (remembered(), remembered(), remembered());
    assert!(late < early * 5 / 4, "{early} then {late}");
}

#[test]
fn a_range_that_loses_every_replica_is_taken_over_and_reported() {
    let mut trial = Trial::start(&overlay(12));
    let key = trial.history.keys()[100].clone();
    trial.owners(&key).into_iter().for_each(|peer| trial.run.world.crash(peer, false));
    assert!(trial.run.settle(1000));
    let report = trial.run.report();
    assert!(report.ranges_lost == 1 && report.items_lost > 0 && report.min_copies == 3, "{report:?}");
    assert!(ask(&mut trial.run, Request::Put(key, None)).is_ok());
    assert_eq!(Census::of(&trial.run.world).defect(), None);
}

#[test]
fn key_space_is_owned_again_after_a_share_of_the_peers_have_long_been_down() {
    for name in ["pgrid-eager", "pgrid-paper", "partitions"] {
        for (seed, share) in (1..=3).flat_map(|seed| [0.25, 0.5].map(|share| (seed, share))) {
            let simulation = Simulation::new(rules(name)).peers(12).seed(seed);
            let simulation = simulation.workload(Workload::generated(Distribution::Zipf, 600)).lookups(200);
            let report = simulation.then(Incident::Restart { share, rounds: 200 }).run().unwrap().report;
            assert_whole(&report);
            assert_eq!(report.ranges_lost, 0, "{name} with seed {seed}");
        }
    }
}

#[test]
fn plans_that_always_cross_still_get_through() {
    // Both sides of every meeting propose the same plan at once.
    let text = "merging = 'absorb'\n[params]\nreplicas = 3\nslack = 0.2\n[[rule]]\non = 'invite'\ndo = 'join'\n\
        [[rule]]\non = ['invite', 'invited', 'replica', 'visited']\ndo = 'split'";
    let rules = Rules::parse("crossing", text, &crate::rules::Catalog::standard()).unwrap();
    for seed in 1..=10 {
        let simulation = overlay(3).rules(rules.clone()).network(NetworkKind::Lan).seed(seed);
        let report = simulation.then(Incident::Join { peers: 3 }).run().unwrap().report;
        assert_eq!(report.ranges, 2, "seed {seed}");
    }
}

#[test]
fn a_running_overlay_follows_every_change_of_rules_that_is_allowed() {
    let small = |name| {
        let rules = rules(name);
        rules
            .set("delta_max", 20)
            .ok()
            .filter(|_| name != "pgrid")
            .or(rules.set("p_min", 4).ok())
            .unwrap_or(rules)
    };
    let mut allowed = 0;
    for (from, to) in
        Rules::built_in_names().flat_map(|from| Rules::built_in_names().map(move |to| (from, to)))
    {
        if from == to || small(to).can_follow(&small(from), &[]).is_err() {
            continue;
        }
        allowed += 1;
        let mut trial = Trial::start(&overlay(9).rules(small(from)));
        trial.change_rules(small(to));
        trial.work(20);
        trial.verify().unwrap_or_else(|why| panic!("{from} to {to}: {why}"));
    }
    assert_eq!(allowed, 47);
}

#[test]
fn a_copy_that_is_too_large_to_list_drops_what_was_deleted_while_it_was_away() {
    let keys = Workload::generated(Distribution::Uniform, 3000).keys(1).to_vec();
    let mut run = settled(&overlay(3), 3, keys.clone());
    let absent = run.world.live()[0];
    run.world.crash(absent, true);
    run.write(&keys[5..], false, 500);
    run.pass(20);
    run.collect_tombstones();
    run.pass(10);
    assert_eq!(run.world.inspect(|peer| peer.store().total().entries()), [5; 2]);
    run.world.restart(absent);
    run.pass(10);
    assert_eq!(run.world.inspect(|peer| peer.store().total().keys), [5; 3]);
}

#[test]
fn a_crawling_replica_gives_no_stale_answer_and_an_agreed_range_names_it() {
    for (name, peers) in [("pgrid", 3), ("pgrid-cluster", 3), ("pgrid-cluster", 5)] {
        let mut trial = Trial::start(&overlay(peers).rules(rules(name)).network(NetworkKind::Lan));
        let key = trial.busy_key(0);
        let [crawler, healthy, ..] = trial.owners(&key)[..] else { panic!("it has three copies") };
        trial.run.world.change_network(|network| network.crawler = Some(crawler));
        let mut rounds_named = 0;
        for round in 0..60 {
            for nth in 0..10 {
                trial.send(healthy, Request::Put(key.clone(), Some(format!("{round}.{nth}").into())));
                trial.send(crawler, Request::Get(key.clone()));
            }
            if round == 20 {
                trial.run.world.spawn(Start::Join, Vec::new());
            }
            trial.wait(1);
            let slow_followers =
                trial.run.world.inspect(|peer| peer.slow_followers().collect::<Vec<_>>()).concat();
            rounds_named += usize::from(slow_followers.contains(&crawler));
        }
        assert!(rounds_named >= 15 || name == "pgrid", "{name} with {peers}: {rounds_named}");
        trial.verify().unwrap();
    }
}
