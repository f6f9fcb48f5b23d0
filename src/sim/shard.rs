//! One thread's share of the peers, on virtual time.
//!
//! Time advances a window at a time. A window's events are sorted, sent to the actors,
//! and all handled before the next window opens. What a peer does depends only on its own events
//! and its own random generator, so the result is the same for any number of shards.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::{Arc, Barrier, Mutex, PoisonError, mpsc};

use actix::{Actor, ActorContext, Addr, Context, System, SystemRunner};
use rand::SeedableRng;
use tokio::sync::Notify;

use super::network::{MAX_LATENCY, MIN_LATENCY, Network};
use super::tally::Tally;
use crate::actor::{Deliver, Home, PeerActor, Visit};
use crate::peer::{Core, Effect, Event, Micros, Peer, Saved, Setup};
use crate::routing::PeerId;
use crate::rules::Random;
use crate::store::Store;

/// What the peers' clocks read when a run starts, less their skew.
pub(super) const EPOCH: Micros = 1_700_000_000_000_000;
const WINDOW: Micros = MIN_LATENCY;
/// So many messages go into mailboxes at a time: few enough to be still in the cache when handled.
const BATCH: usize = 60;

pub(super) struct Scheduled {
    pub at: Micros,
    /// Breaks ties: who caused the event, and how many it had caused before.
    pub cause: (u32, u32),
    pub to: PeerId,
    pub event: Event,
}

/// Where shards leave each other's messages, and wait for each other.
pub(super) struct Exchange {
    inboxes: Vec<Mutex<Vec<Scheduled>>>,
    window_end: Barrier,
}

impl Exchange {
    pub(super) fn new(shards: usize) -> Self {
        Self { inboxes: (0..shards).map(|_| Mutex::default()).collect(), window_end: Barrier::new(shards) }
    }

    fn inbox(&self, shard: usize) -> std::sync::MutexGuard<'_, Vec<Scheduled>> {
        self.inboxes[shard].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) struct Shard {
    exchange: Arc<Exchange>,
    actors: Vec<Option<Addr<PeerActor<Simulated>>>>,
    /// What crashed peers left on their disks.
    disks: BTreeMap<PeerId, (Saved, Store)>,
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
    /// The events of each window to come, starting with number `window`.
    calendar: VecDeque<Vec<Scheduled>>,
    window: u64,
    for_others: Vec<Vec<Scheduled>>,
    unhandled: usize,
    network: Network,
    tally: Tally,
}

impl PostState {
    fn schedule(&mut self, mut scheduled: Scheduled) {
        let shard = scheduled.to.0 as usize % self.for_others.len();
        if shard != self.index {
            return self.for_others[shard].push(scheduled);
        }
        scheduled.at = scheduled.at.max(self.window * WINDOW);
        let ahead = (scheduled.at / WINDOW - self.window) as usize;
        if self.calendar.len() <= ahead {
            self.calendar.resize_with(ahead + 1, Vec::new);
        }
        self.calendar[ahead].push(scheduled);
    }

    fn open_window(&mut self) -> Vec<Scheduled> {
        self.window += 1;
        self.calendar.pop_front().unwrap_or_default()
    }

    /// Gives a finished window's room to the one that messages are about to start filling.
    fn recycle(&mut self, mut room: Vec<Scheduled>) {
        if let Some(window) = self.calendar.get_mut((MAX_LATENCY / WINDOW) as usize) {
            room.clear();
            room.append(window);
            *window = room;
        }
    }
}

impl Shard {
    pub(super) fn new(index: usize, exchange: Arc<Exchange>) -> Self {
        let state = PostState {
            index,
            calendar: VecDeque::new(),
            window: 0,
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

    pub(super) fn spawn(&mut self, setup: Setup, now: Micros, skew: i64) {
        let (id, slot) = (setup.id, self.slot(setup.id));
        let rng = Random::seed_from_u64(!setup.random_seed);
        let origin = EPOCH.saturating_add_signed(skew);
        let home = Simulated { post: self.post.clone(), id, origin, now, caused: 0, rng };
        let actor = PeerActor { peer: Peer::new(setup, origin + now), home };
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
        let Some(address) = self.actors.get_mut(slot).and_then(Option::take) else { return };
        let (sender, disk) = mpsc::channel();
        let halt = Visit(Box::new(move |actor: &mut PeerActor<Simulated>, context: &mut Context<_>| {
            let _ = sender.send(actor.peer.halt());
            context.stop();
        }));
        let _ = self.runner.block_on(address.send(halt));
        self.disks.extend(disk.try_recv().ok().filter(|_| keep_disk).map(|disk| (id, disk)));
    }

    pub(super) fn take_disk(&mut self, id: PeerId) -> Option<(Saved, Store)> {
        self.disks.remove(&id)
    }

    /// What `look` makes of every live peer.
    pub(super) fn inspect<T: Send + 'static>(
        &mut self,
        look: Arc<dyn Fn(&Core) -> T + Send + Sync>,
    ) -> Vec<(PeerId, T)> {
        let (sender, results) = mpsc::channel();

        for batch in self.actors.chunks(BATCH) {
            for address in batch.iter().flatten() {
                let (look, sender) = (look.clone(), sender.clone());
                self.post.state.borrow_mut().unhandled += 1;
                address.do_send(Visit(Box::new(move |actor: &mut PeerActor<Simulated>, _: &mut _| {
                    let _ = sender.send((actor.home.id, look(actor.peer.state())));
                    actor.home.post.handled();
                })));
            }
            self.runner.block_on(self.post.drain());
        }
        results.try_iter().collect()
    }

    pub(super) fn run_until(&mut self, end: Micros) -> Tally {
        self.runner.block_on(async {
            while self.post.state.borrow().window * WINDOW < end {
                self.run_window().await;
                self.close_window();
            }
        });
        let tally = std::mem::take(&mut self.post.state.borrow_mut().tally);
        tally.left.iter().for_each(|&peer| self.crash(peer, false));
        tally
    }

    async fn run_window(&self) {
        let mut events = self.post.state.borrow_mut().open_window();
        let mut order: Vec<_> = events
            .iter()
            .zip(0u32..)
            .map(|(event, nth)| (event.to.0 << 32 | (event.at % WINDOW), event.cause, nth))
            .collect();
        order.sort_unstable();
        for batch in order.chunks(BATCH) {
            for &(.., nth) in batch {
                let Scheduled { at, to, event, .. } = &mut events[nth as usize];
                if let Some(Some(address)) = self.actors.get(self.slot(*to)) {
                    self.post.state.borrow_mut().unhandled += 1;
                    address.do_send(Deliver(*at, std::mem::replace(event, Event::Wake)));
                }
            }
            self.post.drain().await;
        }
        self.post.state.borrow_mut().recycle(events);
    }

    fn close_window(&self) {
        if self.exchange.inboxes.len() == 1 {
            return;
        }
        let mut state = self.post.state.borrow_mut();
        for (shard, events) in
            state.for_others.iter_mut().enumerate().filter(|(_, events)| !events.is_empty())
        {
            self.exchange.inbox(shard).append(events);
        }
        self.exchange.window_end.wait();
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
}

impl Home for Simulated {
    type Postmark = Micros;

    fn arrive(&mut self, at: Micros) -> Micros {
        self.now = at;
        self.origin + at
    }

    fn carry_out(&mut self, _: &Peer, effects: &mut Vec<Effect>, _: &mut Context<PeerActor<Self>>) {
        let mut state = self.post.state.borrow_mut();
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
