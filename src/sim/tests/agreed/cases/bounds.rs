//! Splits and merges.

use super::*;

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
