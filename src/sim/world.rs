//! All the peers of a run, and the levers that a scenario pulls: start, crash, cut off, ask.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use rand::{RngExt, SeedableRng};

use super::calendar::Scheduled;
use super::network::{Network, ROUND};
use super::shard::{EPOCH, Exchange, Machine, Shard};
use super::tally::Tally;
use super::workload::Values;
use crate::key::{Bytes, Key, Range, RangeSet};
use crate::peer::{Event, Micros, Peer, Remnant, Request, Setup, Start, Ticket, choose_new_owners};
use crate::routing::PeerId;
use crate::rules::{Random, Rules};
use crate::store::{Record, Stamp};

/// The stamp of keys that are there from the start: older than any clock.
const BEGINNING: Stamp = EPOCH - 3600 * ROUND;
const SEEDS: usize = 3;
/// So many new peers may wait for their shards to start them.
const MAX_UNSTARTED: u64 = 4096;

type Job = Box<dyn FnOnce(&mut Shard) + Send>;

pub(crate) struct World {
    pub rules: Rules,
    /// For the scenario's own choices. Peers have theirs.
    pub rng: Random,
    /// Since the start.
    pub total: Tally,
    /// New peers take these in turn.
    pub capacities: Vec<f64>,
    /// Likewise, if there are any.
    pub zones: Vec<Option<Arc<str>>>,
    pub values: Values,
    /// A new peer's clock is off by up to this, either way.
    pub max_skew: Micros,
    /// Whether new peers get disks, without which they cannot restart.
    pub has_disks: bool,
    /// The id that the next new peer gets.
    pub next_peer: u64,
    /// The ticket that the next request gets.
    pub next_ticket: Ticket,
    shards: Vec<(mpsc::Sender<Job>, JoinHandle<()>)>,
    /// For each shard, the events that it is given before the next round.
    undelivered: Vec<Vec<Scheduled>>,
    network: Network,
    now: Micros,
    /// Sorted.
    live: Vec<PeerId>,
    leaving: BTreeSet<PeerId>,
    /// Of the peers that are live or may restart.
    machines: BTreeMap<PeerId, Machine>,
}

impl World {
    pub(crate) fn new(rules: Rules, seed: u64, threads: usize) -> Self {
        let exchange = Arc::new(Exchange::new(threads));
        let start_shard = |index| {
            let (exchange, (sender, jobs)) = (exchange.clone(), mpsc::channel::<Job>());
            let log = tracing::dispatcher::get_default(Clone::clone);
            let run = move || {
                let _log = tracing::dispatcher::set_default(&log);
                let mut shard = Shard::new(index, exchange);
                jobs.into_iter().for_each(|job| job(&mut shard));
            };
            (sender, thread::spawn(run))
        };
        Self {
            rules,
            rng: Random::seed_from_u64(seed),
            total: Tally::default(),
            capacities: vec![1.0],
            zones: Vec::new(),
            values: Values::Key,
            max_skew: 0,
            has_disks: false,
            shards: (0..threads).map(start_shard).collect(),
            undelivered: (0..threads).map(|_| Vec::new()).collect(),
            network: Network::default(),
            now: 0,
            live: Vec::new(),
            leaving: BTreeSet::new(),
            machines: BTreeMap::new(),
            next_peer: 0,
            next_ticket: 0,
        }
    }

    pub(crate) fn round(&self) -> u64 {
        self.now / ROUND
    }

    pub(crate) fn live(&self) -> &[PeerId] {
        &self.live
    }

    /// How many peers were asked to leave and are still here.
    pub(crate) fn leaving(&self) -> usize {
        self.leaving.len()
    }

    /// A random live peer, and one that is staying if that is easily had.
    pub(crate) fn any_peer(&mut self) -> Option<PeerId> {
        let mut pick = || self.live.get(self.rng.random_range(0..self.live.len().max(1))).copied();
        (0..64)
            .filter_map(|_| pick())
            .find(|peer| !self.leaving.contains(peer))
            .or(self.live.first().copied())
    }

    pub(crate) fn change_network(&mut self, change: impl FnOnce(&mut Network)) {
        change(&mut self.network);
        for shard in 0..self.shards.len() {
            let network = self.network.clone();
            self.post(shard, move |shard| shard.set_network(network));
        }
    }

    /// Starts a peer that holds `keys` and knows a few random live peers.
    pub(crate) fn spawn(&mut self, start: Start, keys: Vec<Key>) -> PeerId {
        let seeds = (0..SEEDS).filter_map(|_| self.any_peer()).collect();
        self.spawn_knowing(start, keys, seeds)
    }

    pub(crate) fn spawn_knowing(&mut self, start: Start, keys: Vec<Key>, seeds: Vec<PeerId>) -> PeerId {
        let values = self.values;
        let with_value = move |key: Key| {
            let value = values.of(&key);
            (key, value)
        };
        self.spawn_holding(start, keys.into_iter().map(with_value), seeds)
    }

    /// The same with values of the caller's choice.
    pub(crate) fn spawn_holding(
        &mut self,
        start: Start,
        entries: impl IntoIterator<Item = (Key, Bytes)> + Send + 'static,
        seeds: Vec<PeerId>,
    ) -> PeerId {
        let id = PeerId(self.next_peer);
        self.next_peer += 1;
        let skew = self.rng.random_range(0..=2 * self.max_skew) as i64 - self.max_skew as i64;
        let capacity = self.capacities[id.0 as usize % self.capacities.len()];
        self.machines.insert(id, Machine { capacity, skew, has_disk: self.has_disks });
        let space = self.rules.key_space();
        self.boot(id, seeds, move |_| {
            let stored = |(key, value)| (space.position(&key), Record::new(BEGINNING, Some(value)));
            Some((start, entries.into_iter().map(stored).collect()))
        });
        id
    }

    /// Stops a peer without warning. With `keep_disk` it can [`restart`](Self::restart).
    pub(crate) fn crash(&mut self, id: PeerId, keep_disk: bool) {
        self.mark_gone(id, keep_disk);
        self.post(id.0 as usize, move |shard| shard.crash(id, keep_disk));
    }

    pub(crate) fn restart(&mut self, id: PeerId) {
        let resume = move |shard: &mut Shard| {
            let image = shard.take_disk(id)?;
            Some((Start::Resume(Box::new(image.saved), image.notes.into_values().collect()), image.records))
        };
        self.boot(id, Vec::new(), resume);
        if self.leaving.contains(&id) {
            // It may have crashed before it had saved that.
            self.leave(id);
        }
    }

    /// Restarts a peer at once, with `factor` times its capacity.
    pub(crate) fn resize(&mut self, id: PeerId, factor: f64) {
        self.crash(id, true);
        self.machines
            .entry(id)
            .and_modify(|machine| machine.capacity = (machine.capacity * factor).clamp(1e-6, 1e6));
        self.restart(id);
    }

    /// Sets a peer's clock, whether it is running or not.
    #[cfg(test)]
    pub(crate) fn shift_clock(&mut self, id: PeerId, by: i64) {
        self.machines.entry(id).and_modify(|machine| machine.skew += by);
        if self.live.contains(&id) {
            self.deliver(id, 0, Event::ClockStep(by));
        }
    }

    /// Stops a peer as SIGSTOP does, or lets it go on.
    #[cfg(test)]
    pub(crate) fn set_frozen(&mut self, id: PeerId, frozen: bool) {
        self.post(id.0 as usize, move |shard| shard.set_frozen(id, frozen));
    }

    pub(crate) fn change_rules(&mut self, rules: Rules) {
        self.live.clone().into_iter().for_each(|id| self.change_rules_of(id, rules.clone()));
        self.name_members();
        self.rules = rules;
        self.total.fired.clear();
    }

    pub(crate) fn change_rules_of(&mut self, id: PeerId, rules: Rules) {
        self.deliver(id, 0, Event::Rules(rules));
    }

    /// Tells every peer who there is, as a node's address book does.
    pub(crate) fn name_members(&mut self) {
        let members = Vec::from_iter(self.machines.keys().copied());
        self.live.clone().into_iter().for_each(|id| self.deliver(id, 0, Event::Members(members.clone())));
    }

    /// Changes the disk of a peer that is stopped.
    #[cfg(test)]
    pub(crate) fn tamper(
        &mut self,
        id: PeerId,
        change: impl FnOnce(&mut super::disk::Image) + Send + 'static,
    ) {
        self.post(id.0 as usize, move |shard| shard.tamper(id, change));
    }

    /// What every disk has synced.
    #[cfg(test)]
    pub(crate) fn images(&self) -> Vec<super::disk::Image> {
        self.gather(Shard::images).into_iter().flatten().collect()
    }

    /// From now on the peer takes no values.
    pub(crate) fn fill_disk(&mut self, id: PeerId) {
        if let Some(&Machine { capacity, .. }) = self.machines.get(&id) {
            self.deliver(id, 0, Event::Capacity { capacity, is_full: true });
        }
    }

    pub(crate) fn leave(&mut self, id: PeerId) {
        self.leaving.insert(id);
        self.deliver(id, 0, Event::Leave);
    }

    pub(crate) fn explain(&mut self, id: PeerId) {
        self.post(id.0 as usize, move |shard| shard.explain(id));
    }

    pub(crate) fn pause(&mut self, paused: bool) {
        self.live.clone().into_iter().for_each(|id| self.deliver(id, 0, Event::Pause(paused)));
    }

    /// Does at every peer what `pgrid accept-loss` does.
    pub(crate) fn accept_loss(&mut self) {
        let everything = RangeSet::of(&Range::all());
        let reports = self.inspect(|peer| Some((peer.health()?.lost.clone(), peer.remnants())));
        let (lost, remnants): (Vec<RangeSet>, Vec<Vec<Remnant>>) = reports.into_iter().flatten().unzip();
        let (lost, remnants) = (lost.into_iter().flatten().collect(), remnants.concat());
        for (new_owner, range) in
            self.live.first().map(|&anyone| choose_new_owners(&lost, remnants, anyone)).unwrap_or_default()
        {
            self.deliver(new_owner, 0, Event::Reclaim(range));
        }
        self.live
            .clone()
            .into_iter()
            .for_each(|id| self.deliver(id, 0, Event::AcceptLoss(everything.clone())));
    }

    /// Has `peer` take `request` at a random moment of the next round. Returns that moment too.
    pub(crate) fn ask(&mut self, peer: PeerId, request: Request) -> (Ticket, Micros) {
        self.ask_within(ROUND, peer, request)
    }

    pub(crate) fn ask_within(&mut self, span: Micros, peer: PeerId, request: Request) -> (Ticket, Micros) {
        let (ticket, delay) = (self.next_ticket, self.rng.random_range(0..span));
        self.deliver(peer, delay, Event::Request(ticket, request));
        (ticket, self.now + delay)
    }

    /// Runs one round, and returns what happened in it.
    pub(crate) fn step(&mut self) -> Tally {
        self.step_by(ROUND)
    }

    #[cfg(test)]
    pub(crate) fn now(&self) -> Micros {
        self.now
    }

    /// The same for `span`, which is a whole number of the calendar's windows.
    pub(crate) fn step_by(&mut self, span: Micros) -> Tally {
        for shard in 0..self.shards.len() {
            let events = std::mem::take(&mut self.undelivered[shard]);
            self.post(shard, |shard| events.into_iter().for_each(|event| shard.schedule(event)));
        }
        self.now += span;
        let (end, mut round) = (self.now, Tally::default());
        self.gather(move |shard| shard.run_until(end)).into_iter().for_each(|tally| round.absorb(tally));
        assert!(
            !round.has_panicked,
            "a peer panicked in round {}, so the simulation cannot go on",
            self.round()
        );
        round.answers.sort_by_key(|&(at, ticket, _)| (at, ticket));
        round.left.sort();
        round.left.iter().for_each(|&id| self.mark_gone(id, false));
        self.total.add_counts(&round);
        round
    }

    /// The global view: what `look` makes of each live peer, in order of id.
    pub(crate) fn inspect<T: Send + 'static>(
        &self,
        look: impl Fn(&Peer) -> T + Send + Sync + 'static,
    ) -> Vec<T> {
        let look = Arc::new(look);
        let mut seen: Vec<(PeerId, T)> =
            self.gather(move |shard| shard.inspect(look.clone())).into_iter().flatten().collect();
        seen.sort_by_key(|&(id, _)| id);
        seen.into_iter().map(|(_, result)| result).collect()
    }

    fn boot(
        &mut self,
        id: PeerId,
        seeds: Vec<PeerId>,
        begin: impl FnOnce(&mut Shard) -> Option<(Start, BTreeMap<Key, Record>)> + Send + 'static,
    ) {
        let (Some(&machine), Err(at)) = (self.machines.get(&id), self.live.binary_search(&id)) else {
            return;
        };
        self.live.insert(at, id);
        if id.0 % MAX_UNSTARTED == MAX_UNSTARTED - 1 {
            self.gather(|_| ());
        }
        let (rules, random_seed, now) = (self.rules.clone(), self.rng.random(), self.now);
        let zone = self.zones.get(id.0 as usize % self.zones.len().max(1)).cloned().flatten();
        self.post(id.0 as usize, move |shard| {
            let Some((start, records)) = begin(shard) else { return };
            let capacity = machine.capacity;
            let setup =
                |store| Setup { id, rules, start, store, seeds, capacity, zone, round: ROUND, random_seed };
            shard.spawn(records, setup, machine, now);
        });
    }

    fn mark_gone(&mut self, id: PeerId, may_return: bool) {
        if let Ok(at) = self.live.binary_search(&id) {
            self.live.remove(at);
        }
        if !may_return {
            self.leaving.remove(&id);
            self.machines.remove(&id);
        }
    }

    fn deliver(&mut self, to: PeerId, delay: Micros, event: Event) {
        let scheduled =
            Scheduled { at: self.now + delay, cause: (u32::MAX, self.next_ticket as u32), to, event };
        self.next_ticket += 1;
        self.undelivered[to.0 as usize % self.shards.len()].push(scheduled);
    }

    fn post(&self, shard: usize, job: impl FnOnce(&mut Shard) + Send + 'static) {
        self.shards[shard % self.shards.len()]
            .0
            .send(Box::new(job))
            .expect("a shard runs until the world is dropped");
    }

    fn gather<T: Send + 'static>(&self, job: impl Fn(&mut Shard) -> T + Clone + Send + 'static) -> Vec<T> {
        let (sender, results) = mpsc::channel();
        for shard in 0..self.shards.len() {
            let (job, sender) = (job.clone(), sender.clone());
            self.post(shard, move |shard| drop(sender.send(job(shard))));
        }
        drop(sender);
        results.into_iter().collect()
    }
}

impl Drop for World {
    fn drop(&mut self) {
        // A shard ends when its channel closes.
        let threads: Vec<JoinHandle<()>> = self.shards.drain(..).map(|(_, thread)| thread).collect();
        threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}
