//! What a replica that crashes or falls behind keeps, and when it is ready again.

use super::*;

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
