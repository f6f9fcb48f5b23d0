//! Requests and leaders while links are cut or replicas are down.

use super::*;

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
