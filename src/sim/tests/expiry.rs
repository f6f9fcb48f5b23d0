//! Keys that expire, in the cases that random faults seldom hit.

use std::sync::Arc;
use std::time::Duration;

use super::trial::Trial;
use super::*;
use crate::key::Range;
use crate::peer::{Expiry, Start};
use crate::routing::PeerId;
use crate::sim::network::ROUND;
use crate::store::Direction;

fn after(rounds: u64) -> Expiry {
    Expiry::After(Duration::from_micros(rounds * ROUND))
}

fn retime(key: &Key, expiry: Expiry) -> Request {
    Request::Retime { key: key.clone(), expiry, wants_value: true }
}

fn cluster(peers: usize, seed: u64) -> Simulation {
    Simulation::new(rules("pgrid-cluster").set("patience", 6).unwrap())
        .peers(peers)
        .seed(seed)
        .workload(Workload::generated(Distribution::Uniform, 60))
}

fn read(run: &mut Run<'_>, key: &Key) -> Option<Key> {
    let Ok(Answer::Value { value, .. }) = ask(run, Request::Get(key.clone())) else { panic!("no answer") };
    value
}

#[test]
fn a_key_that_one_reader_has_found_expired_is_seen_by_no_later_one() {
    for seed in 0..3 {
        let mut trial = Trial::start(&cluster(16, seed).network(NetworkKind::Lan).skew(20.0));
        let keys: Vec<Key> = (0..12).map(|nth| trial.busy_key(7 * nth)).collect();
        for (nth, key) in (0..).zip(&keys) {
            trial.send(PeerId(nth), Request::PutExpiring(key.clone(), "brief".into(), after(2 + nth / 2)));
        }
        for _ in 0..12 {
            for key in keys.iter().cycle().take(100 * keys.len()) {
                let peer = trial.run.world.any_peer().unwrap();
                trial.send(peer, Request::Get(key.clone()));
            }
            trial.wait(1);
        }
        assert_eq!(trial.verify(), Ok(()), "seed {seed}");
    }
}

#[test]
fn nor_is_one_whose_deadline_is_changed_at_the_last_moment() {
    let mut trial = Trial::start(&cluster(3, 1));
    for nth in 0..90 {
        let key = trial.busy_key(nth);
        trial.send(PeerId(0), Request::PutExpiring(key.clone(), "brief".into(), after(2)));
        trial.wait(2);
        // Both come at random moments of the round in which it expires.
        trial.send(PeerId(1), retime(&key, Expiry::Never));
        (0..300).for_each(|_| trial.send(PeerId(2), Request::Get(key.clone())));
        trial.wait(1);
    }
    assert_eq!(trial.verify(), Ok(()));
}

#[test]
fn a_stale_replicas_change_of_deadline_does_not_bring_back_a_deleted_key() {
    let mut trial = Trial::start(&cluster(3, 1).rules(rules("pgrid")));
    let (key, run) = (Key::from("k"), &mut trial.run);
    ask(run, Request::Put(key.clone(), Some("v".into()))).unwrap();
    run.pass(2);
    run.world.crash(PeerId(2), true);
    ask(run, Request::Put(key.clone(), None)).unwrap();
    run.pass(20);
    run.collect_tombstones();

    [0, 1].into_iter().for_each(|peer| run.world.crash(PeerId(peer), true));
    run.world.restart(PeerId(2));
    (0..2).for_each(|_| _ = run.world.spawn(Start::Join, Vec::new()));
    run.pass(60);
    let retimed = ask(run, retime(&key, after(100_000)));
    assert!(matches!(&retimed, Ok(Answer::Retimed(found)) if found.existed), "{retimed:?}");
    [0, 1].into_iter().for_each(|peer| run.world.restart(PeerId(peer)));
    assert!(run.settle(2000));
    assert_eq!(read(run, &key), None);
}

#[test]
fn a_replica_that_expires_a_key_while_cut_off_from_its_new_deadline_gets_it_back() {
    // With the longer patience it never gives the others up.
    [6, 1000].into_iter().for_each(expires_while_cut_off);
}

fn expires_while_cut_off(patience: u64) {
    let simulation = cluster(3, 1).rules(rules("pgrid"));
    let rules = simulation.rules.set("patience", patience).unwrap();
    let mut trial = Trial::start(&simulation.rules(rules));
    let (key, run) = (Key::from("k"), &mut trial.run);
    ask(run, Request::PutExpiring(key.clone(), "v".into(), after(80))).unwrap();
    run.pass(10);
    run.world.change_network(|network| network.cut_off = Arc::new([PeerId(2)].into()));
    run.world.ask(PeerId(0), retime(&key, Expiry::Never));
    run.pass(240);
    let has_value = |run: &Run<'_>| {
        run.world.inspect(|peer| peer.store().get(&"k".into()).is_some_and(|record| record.value.is_some()))
    };
    assert_eq!(has_value(run), [true, true, false]);
    run.world.change_network(|network| network.cut_off = Default::default());
    assert!(run.settle(2000));
    assert_eq!(has_value(run), [true; 3], "patience {patience}");
}

#[test]
fn a_wrong_clock_gets_no_further_vote_from_a_wiped_disk() {
    for offset in [1800, -1800].map(|rounds| rounds * ROUND as i64) {
        let simulation = Simulation::new(rules("pgrid-cluster").set("patience", 60).unwrap());
        let mut run = settled(&simulation, 3, Vec::new());
        let put = |key: &str| Request::PutExpiring(key.into(), "v".into(), after(1200));
        ask(&mut run, put("before")).unwrap();
        let mut wrong = PeerId(2);
        for _ in 0..3 {
            run.world.crash(wrong, true);
            run.world.shift_clock(wrong, offset);
            run.world.restart(wrong);
            run.pass(12);
            run.world.ask(PeerId(0), put(&wrong.to_string()));
            run.pass(4);
            run.world.crash(wrong, false);
            wrong = run.world.spawn(Start::Join, Vec::new());
        }
        assert!(run.settle(2000));
        assert!(
            ["before", "2", "3", "4"].into_iter().all(|key| read(&mut run, &key.into()).is_some()),
            "{offset}"
        );
    }
}

#[test]
fn keys_expire_by_clocks_that_are_set_while_the_peers_run() {
    for (peers, rounds) in [(1, 3600), (3, 3600), (1, -3600), (3, -3600)] {
        let mut run = settled(&cluster(peers, 1), peers, Vec::new());
        let put = |key: &str, rounds| Request::PutExpiring(key.into(), "v".into(), after(rounds));
        ask(&mut run, put("before", 100)).unwrap();
        for peer in 0..peers as u64 {
            run.world.shift_clock(PeerId(peer), rounds * ROUND as i64);
            run.pass(10);
            // One clock of three is outvoted.
            assert!(peers == 1 || peer > 0 || read(&mut run, &"before".into()).is_some());
        }
        ask(&mut run, put("since", 20)).unwrap();
        let are_there = |run: &mut Run<'_>| ["before", "since"].map(|key| read(run, &key.into()).is_some());
        assert_eq!(are_there(&mut run), [rounds < 0, true], "{peers} peers, {rounds} rounds");
        run.pass(150);
        assert_eq!(are_there(&mut run), [rounds < 0, false], "{peers} peers, {rounds} rounds");
    }
}

#[test]
fn a_change_that_ends_a_key_at_once_says_that_it_was_there_although_messages_are_repeated() {
    let keys = Workload::generated(Distribution::Uniform, 600).keys(1);
    let mut run = settled(&cluster(3, 1), 3, keys.to_vec());
    run.world.change_network(|network| (network.duplicate, network.reorder) = (0.3, 0.2));
    keys.iter().for_each(|key| _ = run.world.ask(PeerId(0), retime(key, after(0))));
    let answers = Vec::from_iter((0..30).flat_map(|_| run.step().answers));
    let found =
        answers.iter().filter(|(_, _, answer)| matches!(answer, Ok(Answer::Retimed(found)) if found.existed));
    assert_eq!(found.count(), 600);
}

#[test]
fn expiry_under_skewed_clocks_starts_no_repair() {
    for name in ["pgrid", "pgrid-cluster"] {
        let keys = Workload::generated(Distribution::Uniform, 600).keys(1);
        let mut run = settled(&Simulation::new(rules(name)).skew(20.0), 3, keys.to_vec());
        run.ask_about_each(&keys, 600, |key| retime(key, after(20 + u64::from(key[0] % 40))));
        run.pass(10);
        let stored = |run: &Run<'_>| run.world.inspect(|peer| peer.store().total().keys);
        let (before, moved) = (stored(&run), run.world.total.items_moved);
        run.pass(60);
        assert_eq!(
            (before, stored(&run), run.world.total.items_moved),
            (vec![600; 3], vec![0; 3], moved),
            "{name}"
        );
    }
}

#[test]
fn the_keys_that_are_left_are_spread_again() {
    let simulation = cluster(12, 1).workload(Workload::generated(Distribution::Uniform, 4000));
    let report = simulation.then(Incident::Expire { share: 0.75, rounds: 30 }).run().unwrap().report;
    assert_whole(&report);
    assert!((report.items, report.copies) == (1000, 3000) && report.imbalance < Some(1.2), "{report:?}");
}

#[test]
fn a_scan_from_the_end_finds_the_ranges_that_lie_just_below_its_bound() {
    // These crowd the ranges between a bound and the key that the scan first makes for.
    let high = |nth: u16| Key::from([&[b'a'][..], &[0xff; 12], &nth.to_be_bytes()].concat());
    let mut keys: Vec<Key> = (0..400).map(high).chain(["a".into(), "b".into()]).collect();
    let mut run = settled(&cluster(8, 1), 8, keys.clone());
    keys.sort_by(|a, b| b.cmp(a));
    let scan = Scan { direction: Direction::Backward, ..Scan::new(Range::prefix(b"a"), 1000) };
    let Ok(Answer::Page { items, next: None, .. }) = ask(&mut run, Request::Scan(scan)) else { panic!() };
    assert!(items.iter().map(|(key, _)| key).eq(&keys[1..]) && run.report().ranges > 8);
}
