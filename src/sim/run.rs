//! Driving a world: letting it settle, writing to it, and measuring it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rand::seq::{IndexedRandom, SliceRandom};

use super::census::{self, Census};
use super::clients::Clients;
use super::report::mean_and_variance;
use super::{Lookups, Progress, Report, Requests, Served, Spread, Tally, World};
use crate::key::{Key, RangeSet};
use crate::peer::{Answer, Request, Start};

/// An overlay has settled when nothing has moved for so long. It is three epochs of gossip, so
/// that every peer has had a current estimate of the load to act on.
pub(super) const QUIET_ROUNDS: u64 = 50;
/// An unfinished overlay in which nothing has moved for so long is stuck.
const STUCK_ROUNDS: u64 = 4 * QUIET_ROUNDS;
const DRAIN_ROUNDS: u64 = 30;
/// Longer than any query can take.
pub(super) const ANSWER_ROUNDS: u64 = 50;
/// The peers' shares of the requests are measured over so many rounds.
const MEASURED_ROUNDS: u64 = 100;
const WRITE_ATTEMPTS: u8 = 5;
/// In a round.
const LOOKUPS_A_PEER: usize = 10;

pub(crate) struct Run<'a> {
    pub world: World,
    /// The keys that the overlay should hold.
    pub keys: Vec<Key>,
    /// Those whose last copy crashed.
    pub destroyed: BTreeSet<Key>,
    /// What was still lost when the overlay came to rest.
    pub accepted_loss: RangeSet,
    pub phase: &'static str,
    pub watch: Option<&'a mut dyn FnMut(&Progress<'_>)>,
    pub last_change: u64,
    /// They read in every round.
    pub(super) clients: Option<Clients>,
    unsettled: Option<String>,
    stalled_for: Option<u64>,
    paused: bool,
}

impl Run<'_> {
    pub(crate) fn new(world: World, keys: Vec<Key>) -> Self {
        let destroyed = BTreeSet::new();
        Self {
            world,
            keys,
            destroyed,
            accepted_loss: RangeSet::default(),
            phase: "building",
            watch: None,
            last_change: 0,
            clients: None,
            unsettled: None,
            stalled_for: None,
            paused: false,
        }
    }

    /// Starts `peers` peers with empty paths, and deals `keys` among them at random. Agreed ranges cannot be merged,
    /// so there the first peer has all the keys, and the others join it.
    pub(crate) fn deal(&mut self, peers: usize, mut keys: Vec<Key>) {
        if self.world.rules.is_agreed() {
            self.world.spawn(Start::Found, keys);
            return (1..peers).for_each(|_| _ = self.world.spawn(Start::Join, Vec::new()));
        }
        keys.shuffle(&mut self.world.rng);
        for nth in 0..peers {
            let hand = keys.iter().skip(nth).step_by(peers).cloned();
            self.world.spawn(Start::Found, hand.collect());
        }
    }

    pub(crate) fn step(&mut self) -> Tally {
        self.clients.iter().for_each(|clients| clients.read(&mut self.world));
        let round = self.world.step();
        let rules = &self.world.rules;
        // Under a restless action peers never stop moving, so only the other actions count.
        let deliberate = |(rule, &(_, reassigned)): (usize, &(u64, u64))| {
            reassigned > 0 && !(rule < rules.rule_count() && rules.action_of(rule).restless)
        };
        if round.fired.iter().enumerate().any(deliberate) || (round.items_moved > 0 && !self.is_restless()) {
            self.last_change = self.world.round();
        }
        if let Some(watch) = &mut self.watch {
            watch(&Progress {
                phase: self.phase,
                round: self.world.round(),
                items_moved: self.world.total.items_moved,
                messages: self.world.total.messages,
                interactions: self.world.total.interactions,
                world: &self.world,
                last_round: &round,
            });
        }
        round
    }

    pub(crate) fn pass(&mut self, rounds: u64) {
        (0..rounds).for_each(|_| drop(self.step()));
    }

    pub(crate) fn resume(&mut self) {
        if std::mem::take(&mut self.paused) {
            self.world.pause(false);
        }
    }

    /// Runs until the overlay is finished and at rest, for `budget` rounds at most. A restless
    /// strategy is left paused. Whoever is missing by then is taken to be gone for good.
    pub(crate) fn settle(&mut self, budget: u64) -> bool {
        self.resume();
        let start = self.world.round();
        // Peers wait out their patience for the dead, and once more for an owner of the gap.
        let stuck_after = STUCK_ROUNDS.max(2 * self.world.rules.settings().patience + STUCK_ROUNDS / 2);
        let (mut defect, mut last_cards, mut stalled_for) = (Some("it was still changing"), None, None);
        while self.world.round() - start < budget {
            self.step();
            let quiet = self.world.round() - self.last_change.max(start);
            if quiet < QUIET_ROUNDS {
                defect = Some("it was still changing");
            } else if quiet.is_multiple_of(QUIET_ROUNDS / 2) {
                // An agreed range that has lost its majority cannot be mended without this.
                if self.world.rules.is_agreed() && self.accept_loss() {
                    self.last_change = self.world.round();
                    continue;
                }
                defect = self.defect_at_rest();
                // Handing over ranges that have no keys moves nothing, but changes cards.
                let cards =
                    self.world.inspect(|peer| peer.card().version).into_iter().fold(0, u64::wrapping_add);
                let is_unchanged = last_cards.replace(cards) == Some(cards);
                stalled_for = (quiet >= stuck_after && is_unchanged).then_some(quiet);
                if defect.is_none() || stalled_for.is_some() {
                    break;
                }
            }
        }
        self.accept_loss();
        if let Some(defect) = defect.filter(|_| self.unsettled.is_none()) {
            (self.unsettled, self.stalled_for) = (Some(defect.to_owned()), stalled_for);
        }
        defect.is_none()
    }

    /// Runs until nothing has moved for a while, whether or not the overlay is finished, or for `budget` rounds.
    pub(crate) fn come_to_rest(&mut self, budget: u64) {
        let start = self.world.round();
        while self.world.round() < (start + budget).min(self.last_change.max(start) + QUIET_ROUNDS) {
            self.step();
        }
    }

    /// Puts or deletes `keys` in order, `rate` of them a round, each through a random peer.
    pub(crate) fn write(&mut self, keys: &[Key], put: bool, rate: usize) {
        let values = self.world.values;
        self.ask_about_each(keys, rate, |key| Request::Put(key.clone(), put.then(|| values.of(key))));
    }

    /// The same with any `request`, which is repeated if it fails.
    pub(super) fn ask_about_each(&mut self, keys: &[Key], rate: usize, request: impl Fn(&Key) -> Request) {
        self.resume();
        let mut queue: VecDeque<(&Key, u8)> = keys.iter().map(|key| (key, 1)).collect();
        let mut in_flight = BTreeMap::new();
        let mut last_sent = self.world.round();
        while !queue.is_empty() || (!in_flight.is_empty() && self.world.round() - last_sent < ANSWER_ROUNDS) {
            for (key, attempt) in queue.drain(..rate.max(1).min(queue.len())) {
                let Some(peer) = self.world.any_peer() else { return };
                let (ticket, _) = self.world.ask(peer, request(key));
                in_flight.insert(ticket, (key, attempt));
                last_sent = self.world.round();
            }
            for (_, ticket, answer) in self.step().answers {
                if let Some((key, attempt)) = in_flight
                    .remove(&ticket)
                    .filter(|&(_, attempt)| answer.is_err() && attempt < WRITE_ATTEMPTS)
                {
                    queue.push_front((key, attempt + 1));
                }
            }
        }
    }

    /// Puts or deletes `keys` in the next round, without waiting for answers.
    pub(crate) fn submit(&mut self, keys: &[Key], put: bool) {
        for key in keys {
            let request = Request::Put(key.clone(), put.then(|| self.world.values.of(key)));
            self.world.any_peer().map(|peer| self.world.ask(peer, request));
        }
    }

    /// Looks up `count` random keys, each from a random peer.
    pub(crate) fn look_up(&mut self, count: usize) -> Lookups {
        let surviving: Vec<&Key> = self.keys.iter().filter(|key| !self.destroyed.contains(*key)).collect();
        let mut chosen = Vec::new();
        // No key comes up again until all have.
        while chosen.len() < count && !surviving.is_empty() {
            chosen
                .extend(surviving.sample(&mut self.world.rng, count - chosen.len()).map(|&key| key.clone()));
        }
        let mut lookups = Lookups { count: chosen.len(), ..Lookups::default() };
        let (mut asked, mut answered, mut idle) = (Vec::new(), 0, 0);
        let first_ticket = self.world.next_ticket;
        while !chosen.is_empty() || (answered < asked.len() && idle < ANSWER_ROUNDS) {
            idle = if chosen.is_empty() { idle + 1 } else { 0 };
            let in_a_round = (LOOKUPS_A_PEER * self.world.live().len()).max(500);
            for key in chosen.split_off(chosen.len().saturating_sub(in_a_round)) {
                if let Some(peer) = self.world.any_peer() {
                    self.world.ask(peer, Request::Get(key.clone()));
                    asked.push(key);
                }
            }
            for (_, ticket, answer) in self.step().answers {
                let Some(key) = ticket.checked_sub(first_ticket).and_then(|nth| asked.get(nth as usize))
                else {
                    continue;
                };
                answered += 1;
                if let Ok(Answer::Value { value, hops }) = answer {
                    lookups.record(value == Some(self.world.values.of(key)), hops.into());
                }
            }
        }
        lookups
    }

    /// Lets the clients read on for a while, and counts who answers.
    pub(super) fn measure_requests(&mut self, kind: Requests) -> Served {
        let served =
            |world: &World| BTreeMap::from_iter(world.inspect(|peer| (peer.id().0, peer.reads_served())));
        let (before, moved_before) = (served(&self.world), self.world.total.items_moved);
        let (mut count, mut failed, mut hops) = (0, 0, 0);
        for (_, _, answer) in (0..MEASURED_ROUNDS).flat_map(|_| self.step().answers) {
            count += 1;
            match answer {
                Ok(Answer::Value { hops: taken, .. }) => hops += u64::from(taken),
                _ => failed += 1,
            }
        }
        let since = |(peer, now): (u64, u64)| {
            (peer, now.saturating_sub(before.get(&peer).copied().unwrap_or(0)) as f64)
        };
        let by_peer: Vec<(u64, f64)> = served(&self.world).into_iter().map(since).collect();
        let total = by_peer.iter().map(|&(_, reads)| reads).sum::<f64>().max(1.0);
        Served {
            kind,
            count,
            failed,
            mean_hops: hops as f64 / (count - failed).max(1) as f64,
            served: Spread::of(by_peer.iter().map(|&(_, reads)| reads)),
            shares: by_peer.into_iter().map(|(peer, reads)| (peer, reads / total)).collect(),
            items_moved: self.world.total.items_moved - moved_before,
        }
    }

    /// Everything but the lookups and the requests.
    pub(crate) fn report(&self) -> Report {
        let (census, copies, total) =
            (Census::of(&self.world), census::copies(&self.world), &self.world.total);
        let rules = &self.world.rules;
        let (mut rules_fired, mut firings_by_rule) = (BTreeMap::new(), BTreeMap::new());
        for rule in 0..rules.rule_count() {
            let times = total.fired.get(rule).map_or(0, |&(fired, _)| fired);
            *rules_fired.entry(rules.action_of(rule).name.clone()).or_default() += times;
            *firings_by_rule.entry(rules.name_of_rule(rule).to_owned()).or_default() += times;
        }
        let mut capacities: Vec<f64> = census.peers.iter().map(|peer| peer.card.capacity).collect();
        capacities.sort_by(f64::total_cmp);
        capacities.dedup();
        let mean_load_at = |capacity| {
            let peers = census.peers.iter().filter(move |peer| peer.card.capacity == capacity);
            (capacity, mean_and_variance(peers.map(|peer| peer.load)).0)
        };
        Report {
            rules: rules.name().to_owned(),
            peers: census.peers.len(),
            items: self.keys.len(),
            items_lost: self
                .keys
                .iter()
                .filter(|key| copies.binary_search_by(|(held, _)| held.cmp(key)).is_err())
                .count(),
            copies: copies.iter().map(|&(_, count)| count).sum(),
            min_copies: copies.iter().map(|&(_, count)| count).min().unwrap_or(0),
            ranges: census.ranges.len(),
            ranges_lost: RangeSet::from_iter(census.lost().chain(self.accepted_loss.iter().cloned()))
                .iter()
                .len(),
            converged: self.unsettled.is_none(),
            unsettled: self.unsettled.clone(),
            stalled_for: self.stalled_for,
            rounds: self.world.round(),
            settled_at: self.last_change,
            interactions: total.interactions,
            messages: total.messages,
            items_moved: total.items_moved,
            bytes_moved: total.bytes_moved,
            rules_fired,
            firings_by_rule,
            rules_never_fired: (0..rules.rule_count())
                .filter(|&rule| total.fired.get(rule).is_none_or(|&(fired, _)| fired == 0))
                .map(|rule| rules.label_of(rule))
                .collect(),
            load: Spread::of(census.loads()),
            imbalance: Some(census.imbalance()),
            replicas: Spread::of(census.replicas()),
            references: Spread::of(census.peers.iter().map(|peer| peer.references as f64)),
            load_by_capacity: capacities.into_iter().take(64).map(mean_load_at).collect(),
            ..Report::default()
        }
    }

    /// Returns whether there was any.
    fn accept_loss(&mut self) -> bool {
        let census = Census::of(&self.world);
        let has_any = census.lost().next().is_some();
        if has_any {
            self.accepted_loss.extend(census.lost());
            self.world.accept_loss();
            self.step();
        }
        has_any
    }

    fn is_restless(&self) -> bool {
        (0..self.world.rules.rule_count()).any(|rule| self.world.rules.action_of(rule).restless)
    }

    /// A restless strategy is paused first, so that the moves under way can finish.
    fn defect_at_rest(&mut self) -> Option<&'static str> {
        let defect = |world: &World| {
            Census::of(world).defect().or((world.leaving() > 0).then_some("a peer could not leave"))
        };
        if !self.is_restless() {
            return defect(&self.world);
        }
        self.paused = true;
        self.world.pause(true);
        let mut found = None;
        for _ in 0..DRAIN_ROUNDS / 5 {
            self.pass(5);
            found = Some(defect(&self.world)?);
        }
        self.resume();
        found
    }
}
