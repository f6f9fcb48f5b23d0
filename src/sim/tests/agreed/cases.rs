//! One case of the protocol at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::key::{Key, Range};
use crate::peer::{
    Answer, Expiry, Peer, QueryError, ReplicaHealth, ReplicaState, Request, Scan, Start, Update,
};
use crate::routing::PeerId;
use crate::rules::{Catalog, Rules};
use crate::sim::census::Census;
use crate::sim::disk::Image;
use crate::sim::tests::{ask, dealt, rules, settled};
use crate::sim::{NetworkKind, ROUND, Run, Simulation};
use crate::store::Record;

fn keys(prefix: &str, count: usize) -> Vec<Key> {
    (0..count).map(|nth| format!("{prefix}{nth:04}").into()).collect()
}

fn cluster_of(peers: usize, rules: Rules, keys: Vec<Key>) -> Run<'static> {
    settled(&Simulation::new(rules), peers, keys)
}

fn cluster(peers: usize) -> Run<'static> {
    cluster_of(peers, rules("pgrid-cluster").set("patience", 60).unwrap(), keys("k", 300))
}

fn ask_at(run: &mut Run<'_>, peer: PeerId, request: Request) -> Result<Answer, QueryError> {
    let (ticket, _) = run.world.ask(peer, request);
    (0..100).flat_map(|_| run.step().answers).find(|answer| answer.1 == ticket).unwrap().2
}

fn value_at(run: &mut Run<'_>, peer: PeerId, key: &str) -> Result<Option<Key>, QueryError> {
    match ask_at(run, peer, Request::Get(key.into()))? {
        Answer::Value { value, .. } => Ok(value),
        other => panic!("{other:?}"),
    }
}

fn put(key: &str, value: &str) -> Request {
    Request::Put(key.into(), Some(value.into()))
}

/// The leader first.
fn replicas_of(run: &Run<'_>, key: &str) -> Vec<PeerId> {
    let key = Key::from(key);
    let standing = move |peer: &Peer| Some((peer.replica_around(&key)?.leader != Some(peer.id()), peer.id()));
    BTreeSet::from_iter(run.world.inspect(standing).into_iter().flatten())
        .into_iter()
        .map(|it| it.1)
        .collect()
}

fn cut_off(run: &mut Run<'_>, peers: &[PeerId]) {
    run.world.change_network(|network| network.cut_off = Arc::new(peers.iter().copied().collect()));
}

fn cut_link(run: &mut Run<'_>, one: PeerId, other: PeerId) {
    run.world.change_network(|network| network.severed = Arc::new([(one, other), (other, one)].into()));
}

fn ranges(run: &Run<'_>) -> usize {
    Census::of(&run.world).ranges.len()
}

#[test]
fn a_leader_that_is_cut_off_serves_only_stale_reads_and_says_that_its_writes_took_no_effect() {
    let mut run = cluster(3);
    let [leader, other, _] = replicas_of(&run, "k0001")[..] else { panic!() };
    cut_off(&mut run, &[leader]);
    assert!(ask_at(&mut run, other, put("k0001", "new")).is_ok());
    assert_eq!(value_at(&mut run, leader, "k0001"), Err(QueryError::Unavailable));
    assert!(
        run.world
            .inspect(move |peer| peer.serves_nothing() == (peer.id() == leader))
            .into_iter()
            .all(|it| it)
    );
    let stale = ask_at(&mut run, leader, Request::Stale(Box::new(Request::Get("k0001".into()))));
    assert_eq!(stale, Ok(Answer::Value { value: Some("k0001".into()), hops: 0 }));
    let refused = ask_at(&mut run, leader, put("k0001", "refused"));
    assert!(matches!(refused, Err(QueryError::NoQuorum | QueryError::Lost)), "{refused:?}");
    cut_off(&mut run, &[]);
    run.pass(10);
    assert_eq!(value_at(&mut run, leader, "k0001"), Ok(Some("new".into())));
}

#[test]
fn a_peer_that_cannot_reach_the_leader_goes_through_another_replica_and_starts_no_election() {
    let mut run = cluster(3);
    let [leader, parted, _] = replicas_of(&run, "k0001")[..] else { panic!() };
    cut_link(&mut run, leader, parted);
    for value in ["1", "2", "3", "4", "5"] {
        assert!(ask_at(&mut run, parted, put("k0001", value)).is_ok());
        assert_eq!(value_at(&mut run, parted, "k0001"), Ok(Some(value.into())));
    }
    assert_eq!(replicas_of(&run, "k0001")[0], leader);
}

#[test]
fn a_replica_that_cannot_reach_the_leader_goes_through_a_voter_that_it_has_never_heard_of() {
    let mut run = cluster_of(5, rules("pgrid-cluster").set("patience", 12).unwrap(), keys("k", 300));
    let [leader, parted, leaver] = replicas_of(&run, "k0001")[..] else { panic!() };
    run.world.leave(leaver);
    cut_link(&mut run, leader, parted);
    for _ in 0..30 {
        assert_eq!(value_at(&mut run, parted, "k0001"), Ok(Some("k0001".into())));
    }
    assert!(!replicas_of(&run, "k0001").contains(&leaver));
}

#[test]
fn a_peer_is_not_ready_and_its_copy_does_not_count_until_it_votes() {
    let mut run = dealt(&Simulation::new(rules("pgrid-cluster")), 3, keys("k", 3));
    let standing = |peer: &Peer| {
        let members = &peer.health()?.replicas.first()?.descriptor.members;
        let is_waiting = peer.arriving().is_empty() && !members.voters.contains(&peer.id());
        assert!(!(is_waiting && peer.has_caught_up()));
        assert!(peer.fewest_answering_copies()? <= members.voters.len());
        Some(is_waiting)
    };
    let moments = (0..1000).flat_map(|_| {
        run.world.step_by(ROUND / 100);
        run.world.inspect(standing)
    });
    assert!(moments.filter(|&is_waiting| is_waiting == Some(true)).count() > 0);
}

/// Restarts `peer`, and returns how many keys it has at the moment when it is first ready.
fn keys_when_ready_again(run: &mut Run<'_>, peer: PeerId) -> Option<u64> {
    run.world.restart(peer);
    (0..2000).find_map(|_| {
        run.world.step_by(ROUND / 100);
        let keys = move |it: &Peer| (it.id() == peer && it.has_caught_up()).then(|| it.store().total().keys);
        run.world.inspect(keys).into_iter().flatten().next()
    })
}

#[test]
fn a_peer_that_restarts_is_not_ready_until_every_range_has_brought_it_what_it_missed() {
    for (value_len, needs_a_snapshot) in [(16 << 10, false), (1 << 20, true)] {
        let mut run = cluster_of(3, rules("pgrid-cluster").set("pieces", 4).unwrap(), keys("k", 300));
        run.world.pause(true);
        run.world.crash(PeerId(2), true);
        let value = Key::from(vec![0; value_len]);
        for key in keys("k0007/", 100) {
            assert!(ask_at(&mut run, PeerId(0), Request::Put(key, Some(value.clone()))).is_ok());
        }
        assert_eq!(keys_when_ready_again(&mut run, PeerId(2)), Some(400), "{value_len}");
        let snapshots = run.world.inspect(|peer| peer.health().unwrap().counts.snapshots);
        assert_eq!(snapshots[2] > 0, needs_a_snapshot);
    }
}

#[test]
fn a_peer_that_restarts_does_not_wait_for_a_range_without_a_majority() {
    let mut run = cluster(7);
    let replicas = replicas_of(&run, "k0001");
    replicas.iter().for_each(|&peer| run.world.crash(peer, true));
    assert!(keys_when_ready_again(&mut run, replicas[0]).is_some());
}

#[test]
fn the_log_that_an_absent_member_needs_is_kept_through_an_election() {
    let mut run = cluster(3);
    run.world.pause(true);
    let [former_leader, other, absent] = replicas_of(&run, "k0001")[..] else { panic!() };
    run.world.crash(absent, true);
    assert!(ask_at(&mut run, other, put("k0001/missed", &"v".repeat(10_000))).is_ok());
    cut_off(&mut run, &[former_leader]);
    assert!(ask_at(&mut run, former_leader, put("k0001/later", "value")).is_err());
    cut_off(&mut run, &[]);
    assert!(ask_at(&mut run, other, put("k0001/later", "value")).is_ok());
    run.step();
    let logs = run.world.inspect(|peer| peer.health().unwrap().log_bytes);
    assert!(logs.iter().all(|&bytes| bytes > 10_000), "{logs:?}");
}

#[test]
fn a_leader_with_a_slow_disk_acknowledges_nothing_that_only_one_follower_has_synced() {
    let mut run = cluster(3);
    let [leader, follower, other] = replicas_of(&run, "k0001")[..] else { panic!() };
    cut_off(&mut run, &[other]);
    run.world.change_network(|network| network.slow_disk = Some(leader));
    run.world.ask_within(1, leader, put("k0001", "acknowledged"));
    let (.., answer) = (0..1000).flat_map(|_| run.world.step_by(ROUND / 100).answers).next().unwrap();
    assert!(answer.is_ok());
    [leader, follower].into_iter().for_each(|peer| run.world.crash(peer, true));
    run.world.restart(leader);
    cut_off(&mut run, &[]);
    assert_eq!(value_at(&mut run, other, "k0001"), Ok(Some("acknowledged".into())));
}

#[test]
fn the_logs_that_wait_for_a_slow_member_have_one_bound_for_all_ranges() {
    let mut run = cluster_of(3, rules("pgrid-cluster"), keys("k", 300));
    run.world.pause(true);
    let (slow, value, mut most) = (PeerId(2), Key::from(vec![0; 1 << 20]), 0);
    let spread = (0..300).step_by(10).map(|nth| format!("k{nth:04}"));
    let led_by_others = Vec::from_iter(spread.filter(|key| replicas_of(&run, key)[0] != slow));
    run.world.change_network(|network| network.slow_disk = Some(slow));
    for (nth, key) in (0..800).zip(led_by_others.iter().cycle()) {
        run.world.ask_within(1, PeerId(nth % 2), Request::Put(key.as_str().into(), Some(value.clone())));
        run.world.step_by(ROUND / 64);
        let logs = run.world.inspect(|peer| peer.health().unwrap().log_bytes);
        most = logs.into_iter().fold(most, usize::max);
    }

    assert!((96..128).contains(&(most >> 20)), "{most}");
}

#[test]
fn a_peer_that_restarts_waits_for_a_dead_one_no_longer_than_its_ranges_do() {
    let mut run = cluster(5);
    let [restarted, dead, _] = replicas_of(&run, "k0001")[..] else { panic!() };
    run.world.crash(dead, false);
    run.pass(50);
    run.world.crash(restarted, true);
    run.world.restart(restarted);
    // Its own patience is not over for another twenty rounds.
    run.pass(40);
    assert_eq!(run.world.inspect(move |peer| peer.has_mate(dead)), [false; 4]);
}

#[test]
fn a_copy_that_moves_within_its_zone_is_not_taken_for_two_there() {
    let mut run = settled(&Simulation::new(rules("pgrid-cluster")).zones(Some(3)), 3, keys("k", 300));
    let newcomer = run.world.spawn(Start::Join, Vec::new());
    for _ in 0..2000 {
        run.world.step_by(ROUND / 100);
        assert_eq!(run.world.inspect(Peer::has_copies_in_one_zone), [false; 4]);
    }
    assert!(run.world.inspect(move |peer| peer.id() == newcomer && peer.has_caught_up()).contains(&true));
}

#[test]
fn a_dead_voter_that_needs_no_replacement_loses_its_vote() {
    let with_copies =
        |copies| rules("pgrid-cluster").set("patience", 8).unwrap().set("replicas", copies).unwrap();
    let mut run = cluster_of(4, with_copies(4), keys("k", 30));
    run.world.crash(PeerId(3), false);
    run.pass(30);
    run.world.change_rules(with_copies(3));
    run.pass(10);
    run.world.crash(PeerId(2), false);
    assert_eq!(value_at(&mut run, PeerId(0), "k0001"), Ok(Some("k0001".into())));
}

#[test]
fn a_split_leaves_a_voter_that_has_been_given_up_its_place() {
    let impatient = |rules: Rules| rules.set("patience", 8).unwrap();
    let mut run = cluster_of(3, impatient(rules("pgrid-cluster")), keys("k", 300));
    let before = ranges(&run);
    run.world.crash(PeerId(2), true);
    run.pass(30);
    let cutting = "extends = 'pgrid-cluster'\n[[rule]]\nname = 'cut'\non = 'range'\nif = 'r_load > p_load / 40'\ndo = 'splitRange'";
    run.world.change_rules(impatient(Rules::parse("cutting", cutting, &Catalog::standard()).unwrap()));
    run.pass(20);
    assert!(ranges(&run) > before);
    run.world.crash(PeerId(1), false);
    run.world.restart(PeerId(2));
    run.pass(10);
    for key in (0..300).step_by(10).map(|nth| format!("k{nth:04}")) {
        assert_eq!(value_at(&mut run, PeerId(0), &key), Ok(Some(key.as_str().into())));
    }
}

#[test]
fn the_first_command_of_a_peer_that_starts_with_its_clock_far_behind_is_carried_out() {
    let mut run = cluster_of(3, rules("pgrid-cluster"), keys("k", 30));
    run.world.crash(PeerId(2), true);
    // A new origin makes the range forget an idle one, and refuse numbers as old as its.
    for origin in [PeerId(0), PeerId(1)] {
        run.pass(150);
        assert!(ask_at(&mut run, origin, put("k0001", "earlier")).is_ok());
    }
    run.world.shift_clock(PeerId(2), -1000 * ROUND as i64);
    run.world.restart(PeerId(2));
    run.world.ask_within(1, PeerId(2), put("k0001", "new"));
    let (.., answer) = (0..100).flat_map(|_| run.step().answers).next().unwrap();
    assert_eq!(answer, Ok(Answer::Written { existed: true }));
}

#[test]
fn a_replica_that_missed_splits_and_their_logs_makes_up_the_majority_of_the_pieces() {
    let mut run = cluster_of(3, rules("pgrid-cluster").set("pieces", 4).unwrap(), keys("k", 40));
    let (before, added) = (ranges(&run), keys("k0007/", 60));
    // It is not suspected at once, so the split begins. The restarts take the applied entries out of the others' logs.
    run.submit(&added, true);
    run.pass(1);
    run.world.crash(PeerId(2), true);
    run.write(&added, true, 60);
    assert!(
        run.world.inspect(|peer| peer.card().ranges.len()).iter().all(|&count| count > before),
        "{before}"
    );
    for peer in [PeerId(0), PeerId(1)] {
        run.world.crash(peer, true);
    }
    [PeerId(1), PeerId(2)].into_iter().for_each(|peer| run.world.restart(peer));
    for key in ["k0000", "k0007/0000", "k0007/0030", "k0007/0059", "k0039"] {
        assert_eq!(value_at(&mut run, PeerId(2), key), Ok(Some(key.into())));
    }
}

#[test]
fn ranges_merge_when_their_keys_go_and_a_delete_leaves_nothing() {
    let mut run = cluster_of(5, rules("pgrid-cluster").set("pieces", 4).unwrap(), keys("k", 200));
    let added = keys("z", 200);
    for (old, new) in
        [(keys("k", 200), &added), (added.clone(), &keys("m", 200)), (keys("m", 200), &keys("a", 200))]
    {
        run.write(new, true, 20);
        run.write(&old, false, 20);
        run.keys = new.clone();
        assert!(run.settle(2000));
    }
    let report = run.report();
    assert!(report.rules_fired["mergeRange"] >= 8 && report.ranges <= 14, "{report:?}");
    assert_eq!(run.world.inspect(|peer| peer.store().total().entries()).iter().sum::<u64>(), 600);
}

#[test]
fn a_range_does_not_move_away_from_one_that_is_moving_over_to_merge_with_it() {
    let approached = |peer: &Peer| {
        let pairs = peer.health().into_iter().flat_map(|health| health.replicas.array_windows());
        let is_approached = |[left, right]: &&[ReplicaHealth; 2]| {
            let (coming, voters) = (&left.descriptor.members, &right.descriptor.members.voters);
            let members = [&coming.voters[..], &coming.incoming, &coming.learners].concat();
            let is_coming = coming.voters != *voters && voters.iter().all(|voter| members.contains(voter));
            is_coming
                && left.descriptor.range.precedes(&right.descriptor.range)
                && right.leader == Some(peer.id())
        };
        Vec::from_iter(pairs.filter(is_approached).map(|[_, right]| (right.descriptor.id, right.state)))
    };
    let with_pieces = |pieces| rules("pgrid-cluster").set("pieces", pieces).unwrap().set("over", 1).unwrap();
    let (mut waits, mut escapes) = (0, 0);
    for seed in 0..4 {
        let simulation = Simulation::new(with_pieces(32)).network(NetworkKind::Wan).seed(seed);
        let mut run = settled(&simulation, 5, keys("k", 300));
        run.world.change_rules(with_pieces(3));
        run.submit(&keys("k", 30), true);
        let mut before = BTreeMap::new();
        for _ in 0..4000 {
            run.world.step_by(ROUND / 50);
            let now = BTreeMap::from_iter(run.world.inspect(approached).into_iter().flatten());
            for (_, activity) in now.iter().filter(|(id, _)| before.get(*id) == Some(&ReplicaState::Serving))
            {
                *if *activity == ReplicaState::ChangingMembers { &mut escapes } else { &mut waits } += 1;
            }
            before = now;
        }
    }

    assert!(waits > 100 && escapes == 0, "{waits} and {escapes}");
}

#[test]
fn a_merge_ends_for_the_right_range_though_its_leader_cannot_reach_that_of_the_left() {
    let merging = |peer: &Peer| {
        let replicas = peer.health()?.replicas.windows(2);
        let mut pairs = replicas.filter(|pair| pair.iter().all(|it| it.state == ReplicaState::Merging));
        let pair =
            pairs.find(|pair| pair[1].leader == Some(peer.id()) && pair[0].leader != Some(peer.id()))?;
        Some((pair[0].leader?, peer.id(), pair[1].descriptor.range.start().clone()))
    };
    let mut run = cluster_of(3, rules("pgrid-cluster").set("pieces", 8).unwrap(), keys("k", 200));
    run.submit(&keys("z", 200), true);
    run.submit(&keys("k", 200), false);
    let mut moments = (0..20_000).filter_map(|_| {
        run.world.step_by(ROUND / 200);
        run.world.inspect(merging).into_iter().flatten().next()
    });
    let (left, right, key) = moments.next().unwrap();
    cut_link(&mut run, left, right);
    assert!(ask_at(&mut run, right, Request::Put(key, Some("served".into()))).is_ok());
}

#[test]
fn a_scrub_finds_the_replica_whose_records_differ_whichever_it_is() {
    for nth in 0..3 {
        let mut run = cluster_of(3, rules("pgrid-cluster").set("pieces", 2).unwrap(), keys("k", 30));
        let odd = replicas_of(&run, "k0001")[nth];
        run.world.crash(odd, true);
        run.world.tamper(odd, |Image { records, .. }| {
            records.get_mut(&Key::from("k0001")).unwrap().value = Some("rotten".into());
            records.remove(&Key::from("k0002"));
            records.insert("k0002+".into(), Record::new(1, Some("stray".into())));
        });
        run.world.restart(odd);
        run.pass(200);
        let repairs =
            run.world.inspect(move |peer| (peer.health().unwrap().counts.repairs > 0) == (peer.id() == odd));
        assert_eq!((repairs, Census::of(&run.world).defect()), (vec![true; 3], None));
        let values = ["k0001", "k0002", "k0002+"].map(|key| value_at(&mut run, odd, key).unwrap());
        assert_eq!(values, [Some("k0001".into()), Some("k0002".into()), None]);
    }
}

#[test]
fn an_idle_cluster_sends_as_much_with_many_ranges_as_with_few_and_its_leaders_are_spread() {
    let [(few, sent_by_few), (many, sent_by_many)] = [2, 64].map(|pieces| {
        let mut run = cluster_of(5, rules("pgrid-cluster").set("pieces", pieces).unwrap(), keys("k", 3000));
        let messages: u64 = (0..128).map(|_| run.step().messages).sum();
        let leads = |peer: &Peer| {
            peer.health().unwrap().replicas.iter().filter(|it| it.leader == Some(peer.id())).count()
        };
        let (leads, ranges) = (run.world.inspect(leads), ranges(&run));
        assert!(
            ranges < 50 || leads.iter().all(|&led| (ranges / 10..ranges * 3 / 10).contains(&led)),
            "{leads:?}"
        );
        (ranges, messages)
    });
    assert!(
        many > 15 * few && sent_by_many * 10 < sent_by_few * 12,
        "{few}, {sent_by_few}; {many}, {sent_by_many}"
    );
}

#[test]
fn requests_for_a_range_that_is_down_wait_and_do_not_circle() {
    for peers in [6, 24] {
        let mut run = cluster_of(peers, rules("pgrid-cluster"), keys("k", 1000));
        replicas_of(&run, "k0500").into_iter().for_each(|peer| run.world.crash(peer, true));
        run.pass(10);
        run.world.change_network(|network| network.tapped = true);
        let origin = run.world.live()[0];
        (0..100).for_each(|_| _ = run.world.ask(origin, Request::Get("k0500".into())));
        let rounds = Vec::from_iter((0..45).map(|_| run.step()));
        let answers =
            Vec::from_iter(rounds.iter().flat_map(|round| &round.answers).map(|answer| answer.2.clone()));
        let messages: usize = rounds.iter().map(|round| round.hops.len()).sum();
        assert_eq!(answers, vec![Err(QueryError::Unavailable); 100]);
        assert!(messages < 20 * 100, "{messages} among {peers}");
    }
}

#[test]
fn a_repeat_makes_no_detour_through_a_suspect() {
    let mut run = cluster(3);
    let origin = replicas_of(&run, "k0001")[0];
    cut_off(&mut run, &[origin]);
    (0..20).for_each(|_| _ = run.world.ask(origin, Request::Get("k0001".into())));
    while !run.world.inspect(move |peer| peer.id() == origin && peer.suspects().count() == 2).contains(&true)
    {
        assert!(run.world.step_by(ROUND / 100).answers.is_empty());
    }
    run.world.change_network(|network| network.tapped = true);
    let tallies = Vec::from_iter((0..45).map(|_| run.step()));
    assert_eq!(tallies.iter().map(|tally| tally.answers.len()).sum::<usize>(), 20);
    assert!(tallies.iter().all(|tally| tally.hops.is_empty()));
}

#[test]
fn an_accepted_loss_keeps_what_the_survivor_has_and_fences_the_old_majority() {
    let mut run = cluster(5);
    let [survivor, first, second] = replicas_of(&run, "k0001")[..] else { panic!() };
    assert!(ask(&mut run, put("k0001", "acknowledged")).is_ok());
    [first, second].into_iter().for_each(|peer| run.world.crash(peer, true));
    run.pass(70);
    assert_eq!(value_at(&mut run, survivor, "k0001"), Err(QueryError::Lost));
    let salvage = Request::Scan(Scan { salvages: true, ..Scan::new(Range::only(&"k0001".into()), 9) });
    assert!(
        matches!(ask(&mut run, salvage), Ok(Answer::Page { items, lost: Some(_), .. }) if items.len() == 1)
    );

    assert!(run.settle(1000) && run.accepted_loss.contains(&"k0001".into()));
    assert_eq!(value_at(&mut run, survivor, "k0001"), Ok(Some("acknowledged".into())));
    assert!(ask(&mut run, put("k0001", "later")).is_ok());
    [first, second].into_iter().for_each(|peer| run.world.restart(peer));
    run.pass(3);
    assert_eq!(value_at(&mut run, first, "k0001"), Ok(Some("later".into())));
    assert!(run.settle(1000) && run.report().items_lost == 0);
}

#[test]
fn a_conversion_waits_for_every_member_and_revives_no_deleted_key() {
    let mut run = cluster_of(5, rules("pgrid").set("patience", 20).unwrap(), keys("k", 100));
    let increment = || Request::Update("count".into(), Update::Add(1), Expiry::Unchanged);
    assert_eq!(ask(&mut run, increment()), Err(QueryError::NotAgreed));
    run.world.crash(PeerId(1), true);
    run.write(&keys("k", 50), false, 50);
    run.pass(200);
    run.collect_tombstones();

    run.world.change_rules(rules("pgrid-cluster"));
    assert_eq!(ask(&mut run, increment()), Err(QueryError::NoQuorum));
    run.world.restart(PeerId(1));
    run.world.name_members();
    assert!(matches!(ask(&mut run, increment()), Ok(Answer::Updated(updated)) if updated.number == 1));
    assert!(run.settle(1000));
    assert_eq!(run.world.inspect(|peer| peer.store().total().entries()).iter().sum::<u64>(), 3 * 51);
}
