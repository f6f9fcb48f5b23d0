//! One thread's share of the peers, on virtual time.
//!
//! Time advances a step at a time. A step's events are sorted, sent to the actors,
//! and all handled before the next step. What a peer does depends only on its own events
//! and its own random generator, so the result is the same for any number of shards.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Barrier, Mutex, PoisonError, mpsc};

use actix::{Actor, ActorContext, Addr, Context, System, SystemRunner};
use rand::SeedableRng;
use tokio::sync::Notify;

use super::calendar::{Calendar, Scheduled, WINDOW};
use super::disk::{self, Disk, Image};
use super::network::Network;
use super::tally::Tally;
use crate::actor::{Deliver, Home, PeerActor, Visit};
use crate::key::Key;
use crate::peer::{Core, Effect, Event, Micros, Peer, Setup};
use crate::routing::PeerId;
use crate::rules::Random;
use crate::store::{Record, Store};

/// What the peers' clocks read when a run starts, less their skew.
pub(super) const EPOCH: Micros = 1_700_000_000_000_000;
/// So many messages go into mailboxes at a time: few enough to be still in the cache when handled.
const BATCH: usize = 60;

/// What a peer runs on.
#[derive(Clone, Copy)]
pub(super) struct Machine {
    pub capacity: f64,
    /// How far its clock is off.
    pub skew: i64,
    pub has_disk: bool,
}

/// Where shards leave each other's messages, and wait for each other.
pub(super) struct Exchange {
    inboxes: Vec<Mutex<Vec<Scheduled>>>,
    /// Where each shard's next step would end.
    stops: Vec<AtomicU64>,
    all_here: Barrier,
}

impl Exchange {
    pub(super) fn new(shards: usize) -> Self {
        Self {
            inboxes: (0..shards).map(|_| Mutex::default()).collect(),
            stops: (0..shards).map(|_| AtomicU64::default()).collect(),
            all_here: Barrier::new(shards),
        }
    }

    /// The earliest of the stops that the shards propose.
    fn agree_on_stop(&self, shard: usize, stop: Micros) -> Micros {
        if self.stops.len() == 1 {
            return stop;
        }
        self.stops[shard].store(stop, Ordering::Relaxed);
        self.all_here.wait();
        self.stops.iter().map(|stop| stop.load(Ordering::Relaxed)).fold(stop, Micros::min)
    }

    fn inbox(&self, shard: usize) -> std::sync::MutexGuard<'_, Vec<Scheduled>> {
        self.inboxes[shard].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) struct Shard {
    exchange: Arc<Exchange>,
    actors: Vec<Option<Addr<PeerActor<Simulated>>>>,
    /// What crashed peers left on their disks.
    disks: BTreeMap<PeerId, Image>,
    /// The peers that are frozen, with the events that wait for them.
    frozen: BTreeMap<PeerId, Vec<Scheduled>>,
    /// The peer that explains itself, whenever it starts.
    explained: Option<PeerId>,
    post: Rc<Post>,
    runner: SystemRunner,
}

/// What the actors of a shard share.
struct Post {
    state: RefCell<PostState>,
    all_handled: Notify,
}

struct PostState {
    index: usize,
    calendar: Calendar,
    for_others: Vec<Vec<Scheduled>>,
    unhandled: usize,
    network: Network,
    tally: Tally,
}

impl PostState {
    fn schedule(&mut self, scheduled: Scheduled) {
        let shard = scheduled.to.0 as usize % self.for_others.len();
        if shard == self.index {
            self.calendar.add(scheduled);
        } else {
            self.for_others[shard].push(scheduled);
        }
    }
}

impl Shard {
    pub(super) fn new(index: usize, exchange: Arc<Exchange>) -> Self {
        let state = PostState {
            index,
            calendar: Calendar::default(),
            for_others: exchange.inboxes.iter().map(|_| Vec::new()).collect(),
            unhandled: 0,
            network: Network::default(),
            tally: Tally::default(),
        };
        // With no timers and no sockets, nothing real can leak into a run.
        let runtime = || {
            tokio::runtime::Builder::new_current_thread().build().expect("a bare runtime needs no resources")
        };
        let post = Rc::new(Post { state: RefCell::new(state), all_handled: Notify::new() });
        Self {
            exchange,
            actors: Vec::new(),
            disks: BTreeMap::new(),
            frozen: BTreeMap::new(),
            explained: None,
            post,
            runner: System::with_tokio_rt(runtime),
        }
    }

    pub(super) fn set_network(&mut self, network: Network) {
        self.post.state.borrow_mut().network = network;
    }

    pub(super) fn explain(&mut self, id: PeerId) {
        self.explained = Some(id);
    }

    pub(super) fn schedule(&mut self, scheduled: Scheduled) {
        self.post.state.borrow_mut().schedule(scheduled);
    }

    /// Starts the peer that `setup` makes of a store with `records`.
    pub(super) fn spawn(
        &mut self,
        records: BTreeMap<Key, Record>,
        setup: impl FnOnce(Store) -> Setup,
        machine: Machine,
        now: Micros,
    ) {
        let (store, changes) = disk::mount(&records, machine.has_disk);
        let setup = setup(store);
        let (id, slot) = (setup.id, self.slot(setup.id));
        let rng = Random::seed_from_u64(!setup.random_seed);
        let origin = EPOCH.saturating_add_signed(machine.skew);
        let peer = Peer::new(setup, origin + now);
        let disk = changes
            .map(|changes| Box::new(Disk::new(Image { saved: peer.state().saved(), records }, changes)));
        let home = Simulated { post: self.post.clone(), id, origin, now, caused: 0, rng, disk };
        let actor = PeerActor { peer, home };
        // Any event gets a peer going.
        let event = if self.explained == Some(id) { Event::Explain } else { Event::Wake };
        if self.actors.len() <= slot {
            self.actors.resize_with(slot + 1, || None);
        }
        self.actors[slot] = Some(self.runner.block_on(async { actor.start() }));
        self.schedule(Scheduled { at: now, cause: (id.0 as u32, 0), to: id, event });
    }

    pub(super) fn crash(&mut self, id: PeerId, keep_disk: bool) {
        let slot = self.slot(id);
        self.frozen.remove(&id);
        self.disks.retain(|&crashed, _| keep_disk || crashed != id);
        let Some(address) = self.actors.get_mut(slot).and_then(Option::take) else { return };
        let (sender, disk) = mpsc::channel();
        let halt = Visit(Box::new(move |actor: &mut PeerActor<Simulated>, context: &mut Context<_>| {
            actor.home.disk.take().into_iter().for_each(|disk| drop(sender.send(disk.synced)));
            context.stop();
        }));
        let _ = self.runner.block_on(address.send(halt));
        self.disks.extend(disk.try_recv().ok().filter(|_| keep_disk).map(|disk| (id, disk)));
    }

    pub(super) fn take_disk(&mut self, id: PeerId) -> Option<Image> {
        self.disks.remove(&id)
    }

    /// A frozen peer takes no events, and gets them all when it thaws. Its clock runs on.
    #[cfg(test)]
    pub(super) fn set_frozen(&mut self, id: PeerId, frozen: bool) {
        for (scheduled, nth) in self.frozen.remove(&id).into_iter().flatten().zip(0..) {
            self.schedule(Scheduled { cause: (0, nth), ..scheduled });
        }
        self.frozen.extend(frozen.then_some((id, Vec::new())));
    }

    /// What each disk has synced, whether or not its peer is running.
    #[cfg(test)]
    pub(super) fn images(&mut self) -> Vec<Image> {
        let synced = |actor: &PeerActor<Simulated>| Some(actor.home.disk.as_ref()?.synced.clone());
        let running = self.visit(Arc::new(synced)).into_iter().filter_map(|(_, image)| image);
        running.chain(self.disks.values().cloned()).collect()
    }

    /// What `look` makes of every live peer.
    pub(super) fn inspect<T: Send + 'static>(
        &mut self,
        look: Arc<dyn Fn(&Core) -> T + Send + Sync>,
    ) -> Vec<(PeerId, T)> {
        self.visit(Arc::new(move |actor: &PeerActor<Simulated>| look(actor.peer.state())))
    }

    fn visit<T: Send + 'static>(
        &mut self,
        look: Arc<impl Fn(&PeerActor<Simulated>) -> T + Send + Sync + 'static>,
    ) -> Vec<(PeerId, T)> {
        let (sender, results) = mpsc::channel();

        for batch in self.actors.chunks(BATCH) {
            for address in batch.iter().flatten() {
                let (look, sender) = (look.clone(), sender.clone());
                self.post.state.borrow_mut().unhandled += 1;
                address.do_send(Visit(Box::new(move |actor: &mut PeerActor<Simulated>, _: &mut _| {
                    let _ = sender.send((actor.home.id, look(actor)));
                    actor.home.post.handled();
                })));
            }
            self.runner.block_on(self.post.drain());
        }
        results.try_iter().collect()
    }

    pub(super) fn run_until(&mut self, end: Micros) -> Tally {
        let mut frozen = std::mem::take(&mut self.frozen);
        self.runner.block_on(async {
            while self.post.state.borrow().calendar.now() < end {
                self.run_step(&mut frozen).await;
                self.swap_messages();
            }
        });
        self.frozen = frozen;
        let tally = std::mem::take(&mut self.post.state.borrow_mut().tally);
        tally.left.iter().for_each(|&peer| self.crash(peer, false));
        tally
    }

    fn open_step(&self) -> Vec<Scheduled> {
        let PostState { calendar, network, index, .. } = &mut *self.post.state.borrow_mut();
        let stop = match network.kind.least_latency() {
            WINDOW => calendar.now() + WINDOW,
            step => self.exchange.agree_on_stop(*index, calendar.next_stop(step)),
        };
        calendar.advance_to(stop)
    }

    async fn run_step(&self, frozen: &mut BTreeMap<PeerId, Vec<Scheduled>>) {
        let mut events = self.open_step();
        let mut order: Vec<_> = events
            .iter()
            .zip(0u32..)
            .map(|(event, nth)| (event.to.0 << 32 | (event.at % WINDOW), event.cause, nth))
            .collect();
        order.sort_unstable();
        for batch in order.chunks(BATCH) {
            for &(.., nth) in batch {
                let Scheduled { at, cause, to, ref mut event } = events[nth as usize];
                let event = std::mem::replace(event, Event::Wake);
                if let Some(waiting) = frozen.get_mut(&to) {
                    waiting.push(Scheduled { at, cause, to, event });
                } else if let Some(Some(address)) = self.actors.get(self.slot(to)) {
                    self.post.state.borrow_mut().unhandled += 1;
                    address.do_send(Deliver(at, event));
                }
            }
            self.post.drain().await;
        }
        self.post.state.borrow_mut().calendar.recycle(events);
    }

    fn swap_messages(&self) {
        if self.exchange.inboxes.len() == 1 {
            return;
        }
        let mut state = self.post.state.borrow_mut();
        for (shard, events) in
            state.for_others.iter_mut().enumerate().filter(|(_, events)| !events.is_empty())
        {
            self.exchange.inbox(shard).append(events);
        }
        self.exchange.all_here.wait();
        let arrived = std::mem::take(&mut *self.exchange.inbox(state.index));
        arrived.into_iter().for_each(|scheduled| state.schedule(scheduled));
    }

    fn slot(&self, id: PeerId) -> usize {
        id.0 as usize / self.exchange.inboxes.len()
    }
}

impl Post {
    async fn drain(&self) {
        while self.state.borrow().unhandled > 0 && !self.state.borrow().tally.has_panicked {
            self.all_handled.notified().await;
        }
    }

    fn handled(&self) {
        let mut state = self.state.borrow_mut();
        state.unhandled -= 1;
        if state.unhandled == 0 {
            self.all_handled.notify_one();
        }
    }
}

struct Simulated {
    post: Rc<Post>,
    id: PeerId,
    /// What the peer's clock read when the run started.
    origin: Micros,
    now: Micros,
    caused: u32,
    /// Decides the fate of this peer's messages.
    rng: Random,
    disk: Option<Box<Disk>>,
}

impl Home for Simulated {
    type Postmark = Micros;

    fn arrive(&mut self, at: Micros) -> Micros {
        self.now = at;
        self.origin + at
    }

    fn carry_out(&mut self, peer: &Peer, effects: &mut Vec<Effect>, _: &mut Context<PeerActor<Self>>) {
        let mut state = self.post.state.borrow_mut();
        if let Some(disk) = &mut self.disk {
            disk.gate(peer.state(), self.now, state.network.kind.sync_time(), effects);
            #[cfg(test)]
            if effects.iter().any(|effect| matches!(effect, Effect::Met))
                && disk.has_missed_a_save(peer.state())
            {
                state.tally.unsaved = Some(self.id);
            }
        }
        let mut schedule = |state: &mut PostState, delay: Micros, to: PeerId, event: Event| {
            self.caused = self.caused.wrapping_add(1);
            state.schedule(Scheduled {
                at: self.now + delay,
                cause: (self.id.0 as u32, self.caused),
                to,
                event,
            });
        };
        for effect in effects.drain(..) {
            match effect {
                Effect::Send(to, envelope) => {
                    state.tally.messages += 1;
                    if state.network.tapped && envelope.is_get() {
                        state.tally.hops.push((self.now, self.id, to));
                    }
                    let [arrival, duplicate] = state.network.transit(self.id, to, &mut self.rng);
                    if let Some(delay) = duplicate {
                        schedule(&mut state, delay, to, Event::Message(envelope.clone()));
                    }
                    if let Some(delay) = arrival {
                        schedule(&mut state, delay, to, Event::Message(envelope));
                    }
                }
                Effect::Wake(delay) => schedule(&mut state, delay, self.id, Event::Wake),
                other => state.tally.count(self.id, self.now, other),
            }
        }
        drop(state);
        self.post.handled();
    }
}

impl Drop for Simulated {
    /// actix swallows a panic with its actor, and the shard would wait for that actor for ever.
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.post.state.borrow_mut().tally.has_panicked = true;
            self.post.all_handled.notify_one();
        }
    }
}
