//! Who votes in a range, and who leads it.

use super::*;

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
