//! New peers that start together, and have only been told of each other.

use std::collections::BTreeSet;

use super::*;
use crate::peer::{Origin, Peer, Start};
use crate::routing::PeerId;

/// Each has the others in an order of its own, as a name's addresses answer.
fn started_together(peers: u64, seed: u64) -> Run<'static> {
    let mut run = Run::new(Simulation::new(rules("pgrid-cluster")).seed(seed).world(), Vec::new());
    for nth in 0..peers {
        run.world.spawn_knowing(
            Start::Join,
            Vec::new(),
            (0..peers).map(|other| PeerId((nth + other) % peers)).collect(),
        );
    }
    run
}

/// A second overlay would be absorbed within the round, so what shows a race is who has won it.
#[test]
fn of_many_it_is_always_the_first_that_founds_the_overlay() {
    for seed in 0..4 {
        let (mut run, mut origins) = (started_together(40, seed), BTreeSet::new());
        for _ in 0..20 {
            run.step();
            origins.extend(run.world.inspect(Peer::overlay));
        }
        origins.remove(&Origin::NONE);
        assert_eq!(Vec::from_iter(origins.iter().map(|origin| origin.1)), [PeerId(0)], "seed {seed}");
    }
}

/// Several found an overlay then, and all but one give up the range that they had.
#[test]
fn all_get_ready_after_a_start_in_which_most_messages_are_lost() {
    for seed in 0..8 {
        let mut run = started_together(50, seed);
        for (loss, rounds) in [(0.9, 14), (0.0, 60)] {
            run.world.change_network(|network| network.loss = loss);
            (0..rounds).for_each(|_| drop(run.step()));
        }
        assert!(!run.world.inspect(Peer::has_caught_up).contains(&false), "seed {seed}");
    }
}

#[test]
fn a_founder_whose_only_companion_has_died_acknowledges_nothing() {
    let mut founders = 0;
    for (seed, rounds) in (0..4).flat_map(|seed| (1..6).map(move |rounds| (seed, rounds))) {
        let mut run = started_together(2, seed);
        (0..rounds).for_each(|_| drop(run.step()));
        let had_founded = run.world.inspect(Peer::has_joined).contains(&true);
        run.world.crash(PeerId(1), false);
        let answer = ask(&mut run, Request::Put("fig".into(), Some("sweet".into())));
        assert!(answer.is_err(), "seed {seed}, after {rounds} rounds");
        founders += usize::from(!had_founded && run.world.inspect(Peer::has_joined) == [true]);
    }
    assert!(founders > 0, "no peer founded an overlay after the crash");
}
