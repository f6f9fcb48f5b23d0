//! What each incident does to a run.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::network::ROUND;
use super::{Incident, Run, Workload, census};
use crate::key::Key;
use crate::peer::{Expiry, Request, Start};
use crate::routing::PeerId;

/// An incident that changes many keys takes so long.
const WRITING_ROUNDS: usize = 50;

impl Incident {
    pub(super) fn strike(&self, run: &mut Run<'_>) {
        match *self {
            Self::Join { peers } => (0..peers).for_each(|_| join(run)),
            Self::Leave { share } => {
                some_peers(run, share).into_iter().for_each(|peer| run.world.leave(peer))
            }
            Self::Crash { share } => {
                let victims = some_peers(run, share);
                crash(run, &victims);
            }
            Self::Restart { share, rounds } => {
                let victims = some_peers(run, share);
                victims.iter().for_each(|&peer| run.world.crash(peer, true));
                run.pass(rounds);
                victims.iter().for_each(|&peer| run.world.restart(peer));
            }
            Self::Resize { share, factor } => {
                some_peers(run, share).into_iter().for_each(|peer| run.world.resize(peer, factor))
            }
            Self::Partition { share, rounds } => {
                let side: BTreeSet<PeerId> = some_peers(run, share).into_iter().collect();
                run.world.change_network(|network| network.cut_off = Arc::new(side));
                run.pass(rounds);
                run.world.change_network(|network| network.cut_off = Arc::default());
            }
            Self::Churn { rate, rounds } => {
                let per_round = rate * run.world.live().len() as f64;
                (0..rounds).for_each(|_| churn(run, per_round));
            }
            Self::Shift { to } => {
                let new = Workload::generated(to, run.keys.len()).keys(run.world.rng.random());
                let old = std::mem::take(&mut run.keys);
                let rate = old.len().div_ceil(WRITING_ROUNDS);
                run.write(&old, false, rate);
                run.write(&new, true, rate);
                run.keys = new.to_vec();
            }
            Self::Impulse { items } => {
                let centre = run.keys.choose(&mut run.world.rng).cloned().unwrap_or_default();
                let head = &centre[..centre.len().min(256)];
                let round = run.world.round();
                let mut burst: Vec<Key> =
                    (0..items).map(|nth| Key::joined(head, format!("+{round}+{nth}").as_bytes())).collect();
                burst.shuffle(&mut run.world.rng);
                run.write(&burst, true, items);
                run.keys.extend(burst);
            }
            Self::Expire { share, rounds } => {
                run.keys.sort_unstable();
                let count = (share * run.keys.len() as f64).round() as usize;
                let first = run.world.rng.random_range(0..=run.keys.len() - count);
                let doomed: Vec<Key> = run.keys.drain(first..first + count).collect();
                let expiry = Expiry::After(Duration::from_micros(rounds * ROUND));
                let expire = |key: &Key| Request::Retime { key: key.clone(), expiry, wants_value: false };
                run.ask_about_each(&doomed, count.div_ceil(WRITING_ROUNDS), expire);
                run.pass(rounds);
            }
        }
    }
}

fn join(run: &mut Run<'_>) {
    run.world.spawn(Start::Join, Vec::new());
}

/// A random share of the live peers, but never all.
fn some_peers(run: &mut Run<'_>, share: f64) -> Vec<PeerId> {
    let live = run.world.live().to_vec();
    let count = ((share * live.len() as f64).round() as usize).min(live.len() - 1);
    live.sample(&mut run.world.rng, count).copied().collect()
}

/// Notes which keys go down with the victims, so that no lookup is blamed for missing them.
fn crash(run: &mut Run<'_>, victims: &[PeerId]) {
    let before = census::copies(&run.world);
    victims.iter().for_each(|&peer| run.world.crash(peer, false));
    let after = census::copies(&run.world);
    let gone =
        before.into_iter().filter(|(key, _)| after.binary_search_by(|(kept, _)| kept.cmp(key)).is_err());
    run.destroyed.extend(gone.map(|(key, _)| key));
}

fn churn(run: &mut Run<'_>, per_round: f64) {
    let mut victims = Vec::new();
    for _ in 0..(per_round + run.world.rng.random::<f64>()) as usize {
        let Some(peer) = run.world.any_peer() else { break };
        if run.world.rng.random() {
            victims.push(peer)
        } else {
            run.world.leave(peer)
        }
        join(run);
    }
    if !victims.is_empty() {
        crash(run, &victims);
    }
    run.pass(1);
}
