//! A live overlay in one process: real time, several arbiters, and a directory of addresses.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use actix::{Actor, Addr, Arbiter, Context, System};
use dashmap::DashMap;

use super::{Deliver, Handle, Home, InFlight, PeerActor, Port, WallClock};
use crate::peer::{Effect, Event, Micros, Peer, QueryError, Request, Setup, Start, Ticket};
use crate::routing::PeerId;
use crate::rules::Rules;
use crate::store::Store;

/// A peer with so many messages waiting loses further ones, as it would on a network.
const MAX_BACKLOG: usize = 65_536;

/// Peers running in this process. They stop when it is dropped.
///
/// ```
/// # actix_rt::System::new().block_on(async {
/// let overlay = pgrid::Overlay::builder().peers(8).start()?;
/// let grid = overlay.handle();
/// grid.put("fig", "sweet").await?;
/// assert_eq!(grid.get("fig").await?, Some("sweet".into()));
/// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
/// ```
pub struct Overlay {
    handle: Handle,
    in_flight: Arc<InFlight>,
    directory: Arc<Directory>,
    system: System,
    thread: Option<JoinHandle<()>>,
}

/// How to start an [`Overlay`].
#[must_use]
pub struct OverlayBuilder {
    rules: Option<Rules>,
    peers: usize,
    arbiters: usize,
    round: Duration,
    seed: u64,
}

impl Overlay {
    /// By default 16 peers on 2 arbiters, with the rules `pgrid-cluster` and rounds of 100 ms.
    pub fn builder() -> OverlayBuilder {
        OverlayBuilder { rules: None, peers: 16, arbiters: 2, round: Duration::from_millis(100), seed: 1 }
    }

    /// A handle whose queries enter at each peer in turn.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// What each peer owns just now, and how many keys it holds there, in order of id.
    pub async fn peers(&self) -> Vec<(Arc<crate::routing::Card>, u64)> {
        let (sender, mut reports) = tokio::sync::mpsc::unbounded_channel();
        for mailbox in self.directory.mailboxes.iter() {
            let sender = sender.clone();
            mailbox.address.do_send(super::Visit(Box::new(move |actor: &mut PeerActor<Live>, _: &mut _| {
                let state = &actor.peer;
                let _ = sender.send((state.card().clone(), state.summary().keys));
            })));
        }
        drop(sender);
        let mut peers = Vec::new();
        while let Some(report) = reports.recv().await {
            peers.push(report);
        }
        peers.sort_by_key(|(card, _)| card.id());
        peers
    }
}

impl Drop for Overlay {
    fn drop(&mut self) {
        self.in_flight.close(QueryError::Stopped);
        self.system.stop();
        let _ = self.thread.take().map(JoinHandle::join);
        self.directory.mailboxes.clear();
    }
}

impl OverlayBuilder {
    /// The strategy that every peer follows.
    pub fn rules(self, rules: Rules) -> Self {
        Self { rules: Some(rules), ..self }
    }

    /// How many peers, at least one. The first founds the overlay and the others join it.
    pub fn peers(self, peers: usize) -> Self {
        Self { peers: peers.max(1), ..self }
    }

    /// How many threads the peers share, at least one.
    pub fn arbiters(self, arbiters: usize) -> Self {
        Self { arbiters: arbiters.max(1), ..self }
    }

    /// How often each peer invites others. Every time-out is a number of rounds, so a round must
    /// be several times as long as the process may stall.
    pub fn round(self, round: Duration) -> Self {
        Self { round: round.clamp(Duration::from_millis(8), Duration::from_secs(3600)), ..self }
    }

    /// Seeds the peers' random choices. Thread timing still makes every run different.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Starts the peers on threads of their own. Queries work at once, while the overlay grows.
    pub fn start(mut self) -> io::Result<Overlay> {
        let rules = self
            .rules
            .take()
            .map_or_else(|| Rules::built_in("pgrid-cluster"), Ok)
            .map_err(io::Error::other)?;
        let directory = Arc::new(Directory { mailboxes: DashMap::new(), peers: self.peers as u64 });
        let in_flight = InFlight::new();
        let handle = Handle::new(directory.clone(), in_flight.clone(), rules.key_space());
        let (started, system) = mpsc::channel();
        let shared = (directory.clone(), in_flight.clone());
        let thread = thread::Builder::new().name("pgrid-overlay".into()).spawn(move || {
            let runner = System::new();
            let arbiters = runner.block_on(async { self.spawn_peers(&rules, &shared.0, &shared.1) });
            let _ = started.send(System::current());
            let _ = runner.run();
            arbiters.into_iter().for_each(|arbiter| drop(arbiter.join()));
        })?;
        let system =
            system.recv().map_err(|_| io::Error::other("the overlay's thread ended as it started"))?;
        Ok(Overlay { handle, in_flight, directory, system, thread: Some(thread) })
    }

    fn spawn_peers(
        &self,
        rules: &Rules,
        directory: &Arc<Directory>,
        in_flight: &Arc<InFlight>,
    ) -> Vec<Arbiter> {
        let arbiters: Vec<Arbiter> = (0..self.arbiters).map(|_| Arbiter::new()).collect();
        let clock = WallClock::start();
        for (index, arbiter) in (0..self.peers as u64).zip(arbiters.iter().cycle()) {
            let setup = Setup {
                id: PeerId(index),
                rules: rules.clone(),
                start: if index == 0 { Start::Found } else { Start::Join },
                store: Store::in_memory(),
                seeds: vec![PeerId(0), PeerId(index / 2)],
                capacity: 1.0,
                zone: None,
                round: self.round.as_micros() as Micros,
                random_seed: self.seed.rotate_left(32) ^ index,
            };
            let backlog = Arc::new(AtomicUsize::new(0));
            let home = Live {
                clock,
                backlog: backlog.clone(),
                directory: directory.clone(),
                in_flight: in_flight.clone(),
            };
            let peer = Peer::new(setup, clock.now());
            let address = PeerActor::start_in_arbiter(&arbiter.handle(), move |_| PeerActor { peer, home });
            directory.mailboxes.insert(PeerId(index), Mailbox { address, backlog });
            directory.post(PeerId(index), Event::Wake);
        }
        arbiters
    }
}

struct Directory {
    mailboxes: DashMap<PeerId, Mailbox>,
    peers: u64,
}

/// actix would let a mailbox grow without bound, so we count what is in it.
struct Mailbox {
    address: Addr<PeerActor<Live>>,
    backlog: Arc<AtomicUsize>,
}

impl Directory {
    fn post(&self, to: PeerId, event: Event) -> bool {
        let Some(mailbox) = self.mailboxes.get(&to) else { return false };
        if !matches!(event, Event::Message(_)) || mailbox.backlog.load(Ordering::Relaxed) < MAX_BACKLOG {
            mailbox.backlog.fetch_add(1, Ordering::Relaxed);
            mailbox.address.do_send(Deliver(true, event));
        }
        true
    }
}

impl Port for Directory {
    fn submit(&self, ticket: Ticket, request: Request) -> bool {
        self.post(PeerId(ticket % self.peers), Event::Request(ticket, request))
    }
}

struct Live {
    clock: WallClock,
    backlog: Arc<AtomicUsize>,
    directory: Arc<Directory>,
    in_flight: Arc<InFlight>,
}

impl Home for Live {
    /// Whether the event came through the mailbox.
    type Postmark = bool;

    fn arrive(&mut self, posted: bool) -> Micros {
        self.backlog.fetch_sub(usize::from(posted), Ordering::Relaxed);
        self.clock.now()
    }

    fn clock_step(&mut self) -> Option<i64> {
        self.clock.take_step()
    }

    fn carry_out(&mut self, _: &mut Peer, effects: &mut Vec<Effect>, context: &mut Context<PeerActor<Self>>) {
        for effect in effects.drain(..) {
            match effect {
                Effect::Send(to, envelope) => drop(self.directory.post(to, Event::Message(envelope))),
                Effect::Wake(delay) => PeerActor::wake_after(context, delay),
                Effect::Answer(ticket, answer) => self.in_flight.answer(ticket, answer),
                _ => {}
            }
        }
    }
}
