//! An overlay with clients whose every request is recorded, and checked as the rounds go by.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::history::{History, Trouble};
use super::*;
use crate::key::{Bytes, KeySpace, Range};
use crate::peer::{Expiry, Micros, Peer};
use crate::routing::PeerId;
use crate::sim::census::Census;
use crate::sim::disk::Image;
use crate::sim::run::ANSWER_ROUNDS;
use crate::store::Direction;

/// Once the last fault has ended, every answer must be fresh again after so long.
const HEALING_ROUNDS: u64 = 150;
/// A write may have been on its way for so long when a fault begins.
const IN_FLIGHT_ROUNDS: u64 = 1;
/// Times to live. All but the last end before an overlay is expected to be at rest.
const LIVING_ROUNDS: [u64; 6] = [0, 1, 2, 8, 40, 100_000];

pub(super) struct Trial {
    pub run: Run<'static>,
    pub history: History,
    /// How many disks are gone for good.
    disks_lost: usize,
    /// How many peers have left during faults, and so perhaps unheard or to too few new owners.
    left_in_trouble: usize,
    /// The first breach of each guarantee, so that a false nil does not hide the loss behind it.
    breaches: BTreeMap<String, String>,
    /// The keys that clients write to. They move along it, so that the load shifts.
    busy_keys: Vec<Key>,
    requests: u64,
}

impl Trial {
    /// Deals the simulation's keys, waits for the overlay to settle, and adds as many unused keys.
    pub(super) fn start(simulation: &Simulation) -> Self {
        let keys = simulation.workload.keys(simulation.seed);
        let mut history = History::default();
        history.skew = (2.0 * simulation.skew * ROUND as f64) as Micros;
        history.clocks.spread = history.skew;
        history.expires_everywhere_at_once = simulation.rules.is_agreed();
        keys.iter().for_each(|key| history.declare(key.clone(), Some(key.clone())));
        let unused = keys.iter().map(|key| Key::joined(key, b"+"));
        let mut busy_keys: Vec<Key> = unused.inspect(|key| history.declare(key.clone(), None)).collect();
        busy_keys.extend(keys.iter().step_by(2).cloned());
        busy_keys.sort();
        let mut run = dealt(simulation, simulation.peers, keys.to_vec());
        let unsettled = (!run.settle(3000)).then(|| format!("guarantee 6: {:?}", run.report().unsettled));
        run.resume();
        let breaches = BTreeMap::new();
        let mut trial =
            Self { run, history, disks_lost: 0, left_in_trouble: 0, breaches, busy_keys, requests: 0 };
        trial.note_breach(unsettled);
        trial
    }

    pub(super) fn now(&self) -> Micros {
        self.run.world.round() * ROUND
    }

    /// Faults begin, or go on. See [`Trouble::splits`].
    pub(super) fn begin_trouble(&mut self, splits: bool) {
        let (now, splits) = (self.now(), splits || self.run.world.rules.settings().replicas == 1);
        match self.history.troubles.last_mut() {
            Some(last) if last.until >= now => {
                (last.until, last.splits) = (Micros::MAX, last.splits || splits)
            }
            _ => {
                let from = now - IN_FLIGHT_ROUNDS * ROUND;
                self.history.troubles.push(Trouble { from, until: Micros::MAX, splits });
            }
        }
    }

    pub(super) fn end_trouble(&mut self) {
        let healed = self.now() + HEALING_ROUNDS * ROUND;
        self.history.troubles.iter_mut().for_each(|trouble| trouble.until = trouble.until.min(healed));
    }

    /// Writes may fail while ranges gather the replicas that the new rules ask for.
    pub(super) fn change_rules(&mut self, rules: Rules) {
        self.begin_trouble(false);
        self.run.world.change_rules(rules);
        self.wait(40);
    }

    pub(super) fn has_lost_a_disk(&self) -> bool {
        self.disks_lost > 0
    }

    /// Destroys `peer` and its disk, and notes the keys whose latest state no other disk has.
    pub(super) fn destroy(&mut self, peer: PeerId) {
        self.check_disks();
        let (mut images, now) = (self.run.world.images(), self.now());
        self.run.world.crash(peer, false);
        let Some(at) = images.iter().position(|image| image.saved.card.id == peer) else { return };
        let gone = images.swap_remove(at);
        self.disks_lost += 1;
        self.history.may_stay_lost |= self.disks_lost >= self.run.world.rules.settings().majority();
        for key in self.history.keys().into_iter().filter(|_| self.history.may_stay_lost).collect::<Vec<_>>()
        {
            let position = self.run.world.rules.key_space().position(&key);
            let keeps = |image: &Image| image.saved.card.kept_around(&position).is_some();
            let is_duplicated = match gone.records.get(&position) {
                Some(record) => images.iter().any(|image| {
                    // One that has handed the key to this peer may already be deleting it.
                    let has_handed_over = keeps(&gone) && !keeps(image);
                    !has_handed_over && image.records.get(&position) >= Some(record)
                }),
                // It may be the last to know that the key was deleted.
                None => {
                    let has_value = |image: &Image| {
                        image.records.get(&position).is_some_and(|record| record.value.is_some())
                    };
                    !gone.saved.card.holds(&position) || !images.iter().any(has_value)
                }
            };
            if !is_duplicated {
                self.history.destroy(key, now);
            }
        }
    }

    pub(super) fn send(&mut self, peer: PeerId, request: Request) {
        let (ticket, at) = self.run.world.ask(peer, request.clone());
        self.history.begin(ticket, request, at);
    }

    /// Rounds in which clients ask nothing new.
    pub(super) fn wait(&mut self, rounds: u64) {
        for _ in 0..rounds {
            let round = self.run.step();
            round.answers.into_iter().for_each(|(at, ticket, answer)| self.history.end(ticket, answer, at));
            if self.is_troubled() {
                self.left_in_trouble += round.left.len();
            }
            let unsaved = round
                .unsaved
                .map(|peer| format!("guarantee 1: peer {peer} has a change that it never saved"));
            let checked = self.history.check_answers();
            self.note_breach(unsaved);
            self.note_breach(checked.err());
        }
    }

    /// Rounds in which clients put, delete, get, scan, count and set deadlines through random peers.
    pub(super) fn work(&mut self, rounds: u64) {
        for _ in 0..rounds {
            for _ in 0..8 {
                let request = self.random_request();
                self.run.world.any_peer().into_iter().for_each(|peer| self.send(peer, request.clone()));
            }
            self.wait(1);
        }
    }

    /// One of the first few keys that clients are writing to just now.
    pub(super) fn busy_key(&self, nth: usize) -> Key {
        self.busy_keys[(self.requests as usize / 6 + nth) % self.busy_keys.len()].clone()
    }

    /// The peers that own `key`.
    pub(super) fn owners(&self, key: &Key) -> Vec<PeerId> {
        let (peers, position) =
            (Census::of(&self.run.world).peers, self.run.world.rules.key_space().position(key));
        let owners = peers.iter().filter(|peer| peer.card.kept_around(&position).is_some());
        owners.map(|peer| peer.card.id).collect()
    }

    /// Guarantee 1, at this moment: every acknowledged write is synced on a majority of disks, less those lost.
    pub(super) fn check_disks(&mut self) {
        let (images, rules) = (self.run.world.images(), self.run.world.rules.clone());
        // A peer has handed its keys over a round before it is seen to have left.
        let leavers = self.left_in_trouble + if self.is_troubled() { self.run.world.leaving() } else { 0 };
        let needed = rules.settings().majority().saturating_sub(self.disks_lost + leavers).max(1);
        for key in self.history.keys() {
            let position = rules.key_space().position(&key);
            let values: Vec<&Bytes> =
                images.iter().filter_map(|image| image.records.get(&position)?.value.as_ref()).collect();
            let checked = self.history.check_copies(&key, &values, needed, self.now());
            self.note_breach(checked.err().map(|why| format!("{why}, at {}", self.now())));
        }
    }

    /// Ends the faults of the network, and holds the final state against the six guarantees.
    pub(super) fn verify(mut self) -> Result<(), String> {
        self.run
            .world
            .change_network(|network| *network = Network { kind: network.kind, ..Network::default() });
        self.end_trouble();
        self.wait(45);
        self.check_disks();
        if !self.breaches.is_empty() {
            return Err(Vec::from_iter(self.breaches.into_values()).join("\n    and "));
        }
        self.check_healed().map_err(|why| format!("{why}; {:?}", self.layout()))?;
        self.check_rest()?;
        self.check_final_values()
    }

    fn note_breach(&mut self, breach: Option<String>) {
        if let Some(breach) = breach {
            let (guarantee, _) = breach.split_once(':').unwrap();
            self.breaches.entry(guarantee.to_owned()).or_insert(breach);
        }
    }

    fn is_troubled(&self) -> bool {
        self.history.troubles.last().is_some_and(|trouble| trouble.until >= self.now())
    }

    fn random_request(&mut self) -> Request {
        self.requests += 1;
        let can_scan = self.run.world.rules.key_space() == KeySpace::Ordered;
        let nth = self.run.world.rng.random_range(0..8);
        let (key, further, rng) = (self.busy_key(nth), self.busy_key(nth + 3), &mut self.run.world.rng);
        let (any, value) = (self.busy_keys.choose(rng).unwrap().clone(), self.requests.to_string().into());
        let rounds = *LIVING_ROUNDS.choose(rng).unwrap();
        let expiry = Expiry::After(Duration::from_micros(rounds * ROUND));
        match rng.random_range(0..40) {
            0..10 => Request::Put(key, Some(value)),
            10..14 => Request::PutExpiring(key, value, expiry),
            14 => Request::PutExpiring(key, value, Expiry::Unchanged),
            15..17 => Request::Retime { key, expiry, wants_value: true },
            17 => Request::Retime { key, expiry: Expiry::Never, wants_value: true },
            18..21 => Request::Put(key, None),
            21 => Request::Put(any, None),
            22 if can_scan && let Some(range) = Range::new(key.clone(), Some(further)) => {
                Request::DeleteRange(range)
            }
            23 if can_scan => Request::Scan(Scan::new(Range::starting_at(any.min(key)), 100)),
            24 if can_scan
                && let Some(range) = Range::new(Key::default(), Some(any.clone().max(key.clone()))) =>
            {
                Request::Scan(Scan { direction: Direction::Backward, ..Scan::new(range, 100) })
            }
            25 if can_scan => Request::Count(Range::starting_at(any.min(key)), u64::MAX),
            26..36 => Request::Get(key),
            _ => Request::Get(any),
        }
    }

    /// Guarantee 5, and the balance of guarantee 6.
    fn check_healed(&mut self) -> Result<(), String> {
        if self.run.world.rules.name() == "virtual-servers" {
            // Its directories balance random samples of the peers, and never run out of moves for good.
            self.run.settle(200);
            self.run.world.pause(true);
            // A pause that falls between a move and the copies that follow it would stop those too.
            if !self.run.settle(200) {
                self.run.world.pause(false);
                self.run.settle(200);
                self.run.world.pause(true);
            }
        }
        if !self.run.settle(2000) {
            return Err(format!("guarantee 5: {:?}", self.run.report().unsettled));
        }
        if !self.run.accepted_loss.is_empty() && !self.history.may_stay_lost {
            return Err(format!("guarantee 5: {:?} stayed lost", self.run.accepted_loss));
        }
        let (census, rules) = (Census::of(&self.run.world), &self.run.world.rules);
        let floor = rules.settings().replicas.min(census.peers.len());
        if census.replicas().any(|owners| (owners as usize) < floor) {
            return Err("guarantee 5: copies were not restored".to_owned());
        }
        super::fairness::check(rules, &census).map_err(|why| format!("guarantee 6: {why}"))
    }

    /// The stillness of guarantee 6.
    fn check_rest(&mut self) -> Result<(), String> {
        let moved = |world: &World| (world.total.items_moved, world.total.reassignments());
        let before = moved(&self.run.world);
        let fired: Vec<_> = (0..100).flat_map(|_| self.run.step().fired.into_iter().enumerate()).collect();
        let movers = fired.into_iter().filter(|&(_, (_, reassigned))| reassigned > 0);
        let movers: Vec<String> =
            movers.map(|(rule, _)| self.run.world.rules.label_of(rule)).take(8).collect();
        let after = moved(&self.run.world);
        (after == before)
            .then_some(())
            .ok_or(format!("guarantee 6: keys and peers moved, {before:?} to {after:?}, by {movers:?}"))
    }

    /// Guarantees 1 and 4. It comes last, since some rules take so many reads for a reason to move keys.
    fn check_final_values(mut self) -> Result<(), String> {
        let peer = self.run.world.any_peer().unwrap();
        let ask = |key: Key| (self.run.world.ask(peer, Request::Get(key.clone())).0, key);
        let mut unanswered: BTreeMap<_, Key> = self.history.keys().into_iter().map(ask).collect();
        let began = self.now();
        for _ in 0..ANSWER_ROUNDS {
            for (ended, ticket, answer) in self.run.step().answers {
                let (Some(key), Ok(Answer::Value { value, .. })) = (unanswered.remove(&ticket), &answer)
                else {
                    return Err(format!("guarantee 5: a read of the healed overlay got {answer:?}"));
                };
                self.history.check_final(&key, value.as_ref(), [began, ended])?;
            }
            if unanswered.is_empty() {
                return Ok(());
            }
        }
        Err(format!("guarantee 5: no answer for {unanswered:?}"))
    }

    fn layout(&self) -> Vec<String> {
        let describe = |peer: &Peer| {
            let (card, keys, at_rest) = (&peer.card(), peer.store().total().keys, peer.is_at_rest());
            let (id, ranges, surplus, lost) = (card.id, &card.ranges, &card.surplus, peer.lost());
            format!("{id}: {ranges:?}, surplus {surplus:?}, lost {lost:?}, {keys} keys, at rest: {at_rest}")
        };
        self.run.world.inspect(describe)
    }
}
