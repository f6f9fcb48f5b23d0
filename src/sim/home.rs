//! The home of a simulated peer: its clock, its disk and its way into the network.

use std::cell::RefCell;
use std::rc::Rc;

use actix::Context;
use rand::SeedableRng;

use super::calendar::{Calendar, Scheduled};
use super::disk::Disk;
use super::network::Network;
use super::tally::Tally;
use crate::actor::{Home, PeerActor};
use crate::peer::{Effect, Event, Micros, Peer};
use crate::routing::PeerId;
use crate::rules::Random;

/// What the homes of a shard share.
pub(super) struct Post {
    /// Which shard this is.
    pub index: usize,
    pub calendar: Calendar,
    /// By shard, the events that are yet to be handed over.
    pub for_others: Vec<Vec<Scheduled>>,
    pub network: Network,
    pub tally: Tally,
}

impl Post {
    pub(super) fn new(index: usize, shards: usize) -> Self {
        let (calendar, network, tally) = Default::default();
        Self { index, calendar, for_others: (0..shards).map(|_| Vec::new()).collect(), network, tally }
    }

    #[inline]
    pub(super) fn schedule(&mut self, scheduled: Scheduled) {
        let shard = scheduled.to.0 as usize % self.for_others.len();
        if shard == self.index {
            self.calendar.add(scheduled);
        } else {
            self.for_others[shard].push(scheduled);
        }
    }
}

pub(super) struct Simulated {
    post: Rc<RefCell<Post>>,
    id: PeerId,
    /// What the peer's clock read when the run started.
    origin: Micros,
    now: Micros,
    caused: u32,
    /// Decides the fate of this peer's messages.
    rng: Random,
    pub disk: Option<Box<Disk>>,
}

impl Simulated {
    pub(super) fn new(
        post: Rc<RefCell<Post>>,
        id: PeerId,
        origin: Micros,
        seed: u64,
        disk: Option<Box<Disk>>,
    ) -> Self {
        Self { post, id, origin, now: 0, caused: 0, rng: Random::seed_from_u64(seed), disk }
    }
}

impl Home for Simulated {
    type Postmark = Micros;

    fn arrive(&mut self, at: Micros) -> Micros {
        self.now = at;
        self.origin + at
    }

    fn carry_out(&mut self, peer: &mut Peer, effects: &mut Vec<Effect>, _: &mut Context<PeerActor<Self>>) {
        let mut post = self.post.borrow_mut();
        if let Some(disk) = &mut self.disk {
            disk.gate(peer, self.now, post.network.sync_time(self.id), effects);
            #[cfg(test)]
            if effects.iter().any(|effect| matches!(effect, Effect::Report(crate::peer::Report::Met)))
                && disk.has_missed_a_save(peer)
            {
                post.tally.unsaved = Some(self.id);
            }
        }
        let mut schedule = |post: &mut Post, delay: Micros, to: PeerId, event: Event| {
            self.caused = self.caused.wrapping_add(1);
            post.schedule(Scheduled {
                at: self.now + delay,
                cause: (self.id.0 as u32, self.caused),
                to,
                event,
            });
        };
        for effect in effects.drain(..) {
            match effect {
                Effect::Send(to, envelope) => {
                    post.tally.messages += 1;
                    if post.network.tapped && envelope.is_get() {
                        post.tally.hops.push((self.now, self.id, to));
                    }
                    let [arrival, duplicate] = post.network.transit(self.id, to, &mut self.rng);
                    if let Some(delay) = duplicate {
                        schedule(&mut post, delay, to, Event::Message(envelope.clone()));
                    }
                    if let Some(delay) = arrival {
                        schedule(&mut post, delay, to, Event::Message(envelope));
                    }
                }
                Effect::Wake(delay) => schedule(&mut post, delay, self.id, Event::Wake),
                other => post.tally.count(self.id, self.now, other),
            }
        }
    }
}
