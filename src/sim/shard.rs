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

use super::calendar::{self, Scheduled, WINDOW};
use super::disk::{self, Disk, Image};
use super::home::{Post, Simulated};
use super::network::Network;
use super::tally::Tally;
use super::task::{Actor, Input, Task};
use crate::key::Key;
use crate::peer::{Event, Micros, Peer, Setup, Start};
use crate::prefetch::prefetch;
use crate::routing::PeerId;
use crate::store::{Record, Store};

/// What the peers' clocks read when a run starts, less their skew.
pub(super) const EPOCH: Micros = 1_700_000_000_000_000;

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
    actors: Vec<Option<Box<Task>>>,
    /// What crashed peers left on their disks.
    disks: BTreeMap<PeerId, Image>,
    /// The peers that are frozen, with the events that wait for them.
    frozen: BTreeMap<PeerId, Vec<Scheduled>>,
    /// The peer that explains itself, whenever it starts.
    explained: Option<PeerId>,
    post: Rc<RefCell<Post>>,
}

impl Shard {
    pub(super) fn new(index: usize, exchange: Arc<Exchange>) -> Self {
        Self {
            post: Rc::new(RefCell::new(Post::new(index, exchange.inboxes.len()))),
            exchange,
            actors: Vec::new(),
            disks: BTreeMap::new(),
            frozen: BTreeMap::new(),
            explained: None,
        }
    }

    pub(super) fn set_network(&mut self, network: Network) {
        self.post.borrow_mut().network = network;
    }

    pub(super) fn explain(&mut self, id: PeerId) {
        self.explained = Some(id);
    }

    pub(super) fn schedule(&mut self, scheduled: Scheduled) {
        self.post.borrow_mut().schedule(scheduled);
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
        let seed = !setup.random_seed;
        let origin = EPOCH.saturating_add_signed(machine.skew);
        let notes = if let Start::Resume(_, notes) = &setup.start { &notes[..] } else { &[] };
        let notes = notes.iter().map(|note| (note.id(), note.clone())).collect();
        let peer = Peer::new(setup, origin + now);
        let disk = changes
            .map(|changes| Box::new(Disk::new(Image { saved: peer.saved(), records, notes }, changes)));
        let home = Simulated::new(self.post.clone(), id, origin, seed, disk);
        // Any event gets a peer going.
        let event = if self.explained == Some(id) { Event::Explain } else { Event::Wake };
        if self.actors.len() <= slot {
            self.actors.resize_with(slot + 1, || None);
        }
        self.actors[slot] = Some(Box::new(Task::new(Actor { peer, home })));
        self.schedule(Scheduled { at: now, cause: (id.0 as u32, 0), to: id, event });
    }

    pub(super) fn crash(&mut self, id: PeerId, keep_disk: bool) {
        let slot = self.slot(id);
        self.frozen.remove(&id);
        self.disks.retain(|&crashed, _| keep_disk || crashed != id);
        let disk = self.visit(slot, |actor| actor.home.disk.take()).flatten().filter(|_| keep_disk);
        self.disks.extend(disk.map(|disk| (id, disk.synced)));
        self.actors.get_mut(slot).and_then(Option::take);
    }

    pub(super) fn take_disk(&mut self, id: PeerId) -> Option<Image> {
        self.disks.remove(&id)
    }

    #[cfg(test)]
    pub(super) fn tamper(&mut self, id: PeerId, change: impl FnOnce(&mut Image)) {
        change(self.disks.get_mut(&id).unwrap());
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
        let synced = |actor: &mut Actor| Some(actor.home.disk.as_ref()?.synced.clone());
        let mut images: Vec<Image> =
            (0..self.actors.len()).filter_map(|slot| self.visit(slot, synced)?).collect();
        images.extend(self.disks.values().cloned());
        images
    }

    /// What `look` makes of every live peer.
    pub(super) fn inspect<T: Send + 'static>(
        &mut self,
        look: Arc<dyn Fn(&Peer) -> T + Send + Sync>,
    ) -> Vec<(PeerId, T)> {
        let slots = 0..self.actors.len();
        let look_at = |slot| {
            let look = look.clone();
            self.visit(slot, move |actor| (actor.peer.id(), look(&actor.peer)))
        };
        slots.filter_map(look_at).collect()
    }

    /// What `look` makes of the actor in `slot`, if there is one.
    fn visit<T: Send + 'static>(
        &mut self,
        slot: usize,
        look: impl FnOnce(&mut Actor) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, result) = mpsc::sync_channel(1);
        self.send(slot, Input::Visit(Box::new(move |actor| drop(sender.send(look(actor))))));
        result.try_recv().ok()
    }

    pub(super) fn run_until(&mut self, end: Micros) -> Tally {
        while self.post.borrow().calendar.now() < end {
            self.run_step();
            self.swap_messages();
        }
        let tally = std::mem::take(&mut self.post.borrow_mut().tally);
        tally.left.iter().for_each(|&peer| self.crash(peer, false));
        tally
    }

    fn open_step(&self) -> Vec<Scheduled> {
        let Post { calendar, network, index, .. } = &mut *self.post.borrow_mut();
        let stop = match network.kind.least_latency() {
            WINDOW => calendar.now() + WINDOW,
            step => self.exchange.agree_on_stop(*index, calendar.next_stop(step)),
        };
        calendar.advance_to(stop)
    }

    fn run_step(&mut self) {
        let mut events = self.open_step();
        let order = calendar::order_of(&events);
        for (place, &nth) in order.iter().enumerate() {
            self.look_ahead(|distance| order.get(place + distance).map(|&nth| &events[nth as usize]));
            let Scheduled { at, cause, to, ref mut event } = events[nth as usize];
            self.deliver(Scheduled { at, cause, to, event: std::mem::replace(event, Event::Wake) });
        }
        self.post.borrow_mut().calendar.recycle(events);
    }

    /// Asks for what the next events will read. A pointer is followed only some events after it was asked for.
    fn look_ahead<'a>(&self, ahead: impl Fn(usize) -> Option<&'a Scheduled>) {
        if let Some(Scheduled { event, .. }) = ahead(1) {
            event.prefetch_parts();
        }
        if let Some(Scheduled { to, event, .. }) = ahead(3) {
            self.actors.get(self.slot(*to)).into_iter().for_each(prefetch);
            event.prefetch_body();
        }
        ahead(6).into_iter().for_each(prefetch);
        // The longest comes last, so that no read queues behind it.
        if let Some(Scheduled { to, .. }) = ahead(2) {
            self.task_of(*to).into_iter().for_each(prefetch);
        }
    }

    fn deliver(&mut self, scheduled: Scheduled) {
        match self.frozen.get_mut(&scheduled.to) {
            Some(waiting) => waiting.push(scheduled),
            None => self.send(self.slot(scheduled.to), Input::Event(scheduled.at, scheduled.event)),
        }
    }

    fn send(&mut self, slot: usize, input: Input) {
        if let Some(Some(task)) = self.actors.get_mut(slot)
            && task.send(input).is_err()
        {
            self.actors[slot] = None;
            self.post.borrow_mut().tally.has_panicked = true;
        }
    }

    fn task_of(&self, id: PeerId) -> Option<&Task> {
        self.actors.get(self.slot(id))?.as_deref()
    }

    fn swap_messages(&self) {
        if self.exchange.inboxes.len() == 1 {
            return;
        }
        let mut post = self.post.borrow_mut();
        for (shard, events) in post.for_others.iter_mut().enumerate().filter(|(_, events)| !events.is_empty())
        {
            self.exchange.inbox(shard).append(events);
        }
        self.exchange.all_here.wait();
        let arrived = std::mem::take(&mut *self.exchange.inbox(post.index));
        arrived.into_iter().for_each(|scheduled| post.schedule(scheduled));
    }

    fn slot(&self, id: PeerId) -> usize {
        id.0 as usize / self.exchange.inboxes.len()
    }
}
