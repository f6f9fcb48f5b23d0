//! An overlay with clients whose every request is recorded.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::history::{History, Weather};
use super::*;
use crate::key::Range;
use crate::routing::PeerId;
use crate::sim::census::Census;

pub(super) struct Trial {
    pub run: Run<'static>,
    pub history: History,
    /// The keys that clients write to. They move along it, so that the load shifts.
    busy_keys: Vec<Key>,
    requests: u64,
}

impl Trial {
    /// Deals the simulation's keys, waits for the overlay to settle, and adds as many unused keys.
    pub(super) fn start(simulation: &Simulation) -> Self {
        let keys = simulation.workload.keys(simulation.seed);
        let mut history = History::default();
        keys.iter().for_each(|key| history.declare(key.clone(), Some(key.clone())));
        let unused = keys.iter().map(|key| Key::joined(key, b"+"));
        let mut busy_keys: Vec<Key> = unused.inspect(|key| history.declare(key.clone(), None)).collect();
        busy_keys.extend(keys.iter().step_by(2).cloned());
        busy_keys.sort();
        Self { run: settled(simulation, simulation.peers, keys.to_vec()), history, busy_keys, requests: 0 }
    }

    pub(super) fn send(&mut self, peer: PeerId, request: Request) {
        let (ticket, at) = self.run.world.ask(peer, request.clone());
        self.history.begin(ticket, request, at);
    }

    /// Rounds in which clients ask nothing new.
    pub(super) fn wait(&mut self, rounds: u64) {
        for _ in 0..rounds {
            for (at, ticket, answer) in self.run.step().answers {
                self.history.end(ticket, answer, at);
            }
        }
    }

    /// Rounds in which clients put, delete, get and scan through random peers.
    pub(super) fn work(&mut self, rounds: u64) {
        for _ in 0..rounds {
            for _ in 0..8 {
                let (peer, request) = (self.run.world.any_peer().unwrap(), self.random_request());
                self.send(peer, request);
            }
            self.wait(1);
        }
    }

    fn random_request(&mut self) -> Request {
        self.requests += 1;
        let rng = &mut self.run.world.rng;
        let key = self.busy_keys
            [(self.requests as usize / 6 + rng.random_range(0..8)) % self.busy_keys.len()]
        .clone();
        match rng.random_range(0..20) {
            0..8 => Request::Put(key, Some(self.requests.to_string().into())),
            8..11 => Request::Put(key, None),
            11..19 => Request::Get(key),
            _ => Request::Scan(Range::starting_at(self.busy_keys.choose(rng).unwrap().clone().min(key)), 100),
        }
    }

    /// The peers that own `key`.
    pub(super) fn owners(&self, key: &Key) -> Vec<PeerId> {
        let peers = Census::of(&self.run.world).peers;
        peers.iter().filter(|peer| peer.card.owned_around(key).is_some()).map(|peer| peer.card.id).collect()
    }

    /// Ends the faults, and holds the history and the final state against the six guarantees.
    pub(super) fn verify(mut self, weather: Weather) -> Result<(), String> {
        self.run.world.change_network(|network| *network = Default::default());
        self.wait(45);
        self.history.check_reads(weather)?;
        if !self.run.settle(2000) {
            return Err(format!("guarantee 5: {:?}; {:?}", self.run.report().unsettled, self.layout()));
        }
        let floor = self.run.world.rules.settings().replicas.min(self.run.world.live().len());
        if Census::of(&self.run.world).replicas().any(|owners| (owners as usize) < floor) {
            return Err(format!("guarantee 5: copies were not restored; {:?}", self.layout()));
        }
        let peer = self.run.world.any_peer().unwrap();
        let ask = |key: Key| (self.run.world.ask(peer, Request::Get(key.clone())).0, key);
        let mut unanswered: BTreeMap<_, Key> = self.history.keys().into_iter().map(ask).collect();
        let moved = |world: &World| (world.total.items_moved, world.total.reassignments());
        let before = moved(&self.run.world);
        for (_, ticket, answer) in (0..100).flat_map(|_| self.run.step().answers) {
            let (Some(key), Ok(Answer::Value { value, .. })) = (unanswered.remove(&ticket), &answer) else {
                return Err(format!("guarantee 5: a read of the healed overlay got {answer:?}"));
            };
            self.history.check_final(&key, value.as_ref(), weather)?;
        }
        if !unanswered.is_empty() {
            return Err(format!("guarantee 5: no answer for {unanswered:?}"));
        }
        let after = moved(&self.run.world);
        (after == before)
            .then_some(())
            .ok_or(format!("guarantee 6: keys and peers moved, {before:?} to {after:?}"))
    }

    fn layout(&self) -> Vec<String> {
        let describe = |peer: &crate::peer::Core| {
            let (card, keys) = (&peer.card, peer.store.total().keys);
            format!(
                "{}: {:?}, surplus {:?}, {keys} keys, at rest: {}",
                card.id,
                card.ranges,
                card.surplus,
                peer.is_at_rest()
            )
        };
        self.run.world.inspect(describe)
    }
}
