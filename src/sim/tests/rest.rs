//! Peers that rest send less, and are hardly slower to act.

use super::*;
use crate::peer::Peer;

const PEERS: usize = 48;

fn overlay(rest_rounds: u64, seed: u64) -> Run<'static> {
    let rules = Rules::default().set("rest_rounds", rest_rounds).unwrap();
    let keys = Workload::generated(Distribution::Uniform, 20 * PEERS).keys(seed);
    settled(&Simulation::new(rules).seed(seed), PEERS, keys.to_vec())
}

#[test]
fn an_idle_overlay_sends_half_as_much_and_still_follows_its_load() {
    let [mut awake, mut resting] = [1, 8].map(|rest_rounds| overlay(rest_rounds, 1));
    let messages = |run: &mut Run<'_>| (0..48).map(|_| run.step().messages).sum::<u64>();
    let (before, after) = (messages(&mut awake), messages(&mut resting));
    assert!(after < before * 55 / 100, "{after} of {before}");

    // They all land in one range, so the other peers hear of them only by gossip.
    let added: Vec<Key> = (0..PEERS).map(|n| format!("apple{n}").into()).collect();
    resting.write(&added, true, PEERS);
    resting.pass(80);
    let estimates = resting.world.inspect(|peer| peer.estimated_load());
    assert!(estimates.iter().all(|estimate| (estimate - 21.0).abs() < 0.5), "{estimates:?}");
}

#[test]
fn a_range_that_trades_spares_keeps_meeting_strangers() {
    // Each overlay is one range. Four peers are nearly heavy, unless they aim for more, and five have two spares.
    for (peers, delta_max, trades) in [(3, 0, false), (4, 0, true), (4, 1000, false), (5, 1000, true)] {
        let rules = Rules::default().set("delta_max", delta_max).unwrap();
        let keys = Workload::generated(Distribution::Uniform, 120).keys(1);
        let mut run = settled(&Simulation::new(rules), peers, keys.to_vec());
        let invitations: u64 = (0..48).map(|_| run.step().interactions).sum();
        assert_eq!(
            invitations >= 48 * peers as u64,
            trades,
            "{invitations} among {peers}, aiming for {delta_max}"
        );
    }
}

#[test]
fn a_dead_replica_is_given_up_within_a_fifth_more_rounds() {
    let rounds_to_notice = |rest_rounds, seed| {
        let mut run = overlay(rest_rounds, seed);
        let (victim, struck) = (run.world.any_peer().unwrap(), run.world.round());
        run.world.crash(victim, false);
        let is_counted = move |peer: &Peer| peer.has_mate(victim);
        while run.world.inspect(is_counted).contains(&true) {
            assert!(run.world.round() < struck + 40, "seed {seed}");
            run.step();
        }
        run.world.round() - struck
    };
    let [awake, resting] = [1, 8].map(|rest| (0..12).map(|seed| rounds_to_notice(rest, seed)).sum::<u64>());
    assert!(resting <= awake * 6 / 5, "{resting} against {awake}");
}
