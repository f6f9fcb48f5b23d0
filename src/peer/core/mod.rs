//! The state that all sub-protocols share.
//!
//! Each of its parts keeps its own invariants. The methods here are for changes that touch several.

mod acquaintance;
mod agreed;
mod date;
mod health;
mod intake;
mod ownership;
mod portrait;
mod replicas;

use std::sync::Arc;

use super::acquaintances::Acquaintances;
use super::activity::Activity;
use super::agreed::Health;
use super::clock::Clock;
use super::conversion::Layout;
use super::freshness::Freshness;
use super::holdings::Holdings;
use super::legacy::Legacy;
use super::lineage::Origin;
use super::message::{Id, Message, Response, Sender};
use super::outbox::{Ids, Outbox};
use super::outcome::Outcome;
use super::timekeeper::Timekeeper;
use super::timeouts::PROMISE_ROUNDS;
use super::{Effect, Envelope, Errand, Micros, Sequel};
use crate::key::{Key, RangeSet};
use crate::routing::{Card, Owners, PeerId};
use crate::rules::{Random, Rules};
use crate::store::{Read, Store, Summary};
pub(super) use portrait::Portrait;

pub(crate) struct Core {
    pub id: PeerId,
    pub rules: Rules,
    pub(super) origin: Origin,
    pub(super) clock: Clock,
    pub(super) timekeeper: Timekeeper,
    pub(super) rng: Random,

    // What is held
    pub store: Store,
    pub held: Holdings,
    pub(super) legacy: Legacy,
    pub(super) freshness: Freshness,
    pub(super) promise: Option<Promise>,
    pub activity: Activity,
    /// `None` unless the ranges are agreed.
    pub health: Option<Box<Health>>,
    /// An operation on agreed ranges is under way that we have asked for, or keep room for.
    pub(super) is_committed_to_a_change: bool,
    /// What eventual ranges were converted to, for members that have yet to hear of it.
    pub(super) layout: Option<Arc<Layout>>,

    // Who is known
    pub known: Acquaintances,
    /// The most replicas that the overlay is known to have had.
    pub(super) peak: usize,
    pub(super) portrait: Portrait,

    // What goes out
    pub(super) outbox: Outbox,
    pub(super) ids: Ids,
}

/// We have accepted a proposal, and keep our ranges until we hear its outcome.
#[derive(Clone, Copy)]
pub(super) struct Promise {
    pub proposer: PeerId,
    pub id: Id,
    pub since: Micros,
}

impl Core {
    pub(crate) fn card(&self) -> &Arc<Card> {
        self.held.card()
    }

    /// Whether the peer serves exactly what it owns, and holds no other keys.
    pub(crate) fn is_at_rest(&self) -> bool {
        self.held.filling().is_empty()
            && !self.held.has_leftovers()
            && self.is_current()
            && self.health.as_ref().is_none_or(|health| health.is_at_rest())
    }

    /// Whether, as far as it can tell, it has every acknowledged write of what it serves.
    pub(crate) fn is_current(&self) -> bool {
        !self.freshness.is_catching_up()
    }

    pub(super) fn answers_for(&self, key: &Key) -> bool {
        self.held.serving().contains(key) && self.is_current()
    }

    /// Answers no reads until it has pulled from every mate, in pulls that begin from now on.
    pub(super) fn catch_up(&mut self) {
        if !self.held.serving().is_empty() {
            self.freshness = Freshness::CatchingUp { since: self.clock.now(), pulled: Default::default() };
        }
    }

    /// Something has changed that the rules may act on at a meeting.
    pub(super) fn note_news(&mut self) {
        self.activity.last_news = self.clock.now();
    }

    pub(super) fn has_clients(&self) -> bool {
        self.clock.since(self.activity.last_read.max(self.activity.last_write)) < self.clock.beats(1)
    }

    /// Of the keys in our ranges.
    pub(crate) fn summary(&self) -> Summary {
        if !self.held.has_leftovers() && self.card().copies.is_empty() {
            return self.store.total();
        }
        self.card().ranges.iter().map(|range| self.store.summary(range)).sum()
    }

    pub(crate) fn overlay(&self) -> Origin {
        self.origin
    }

    /// How many things the peer remembers.
    #[cfg(test)]
    pub(crate) fn footprint(&self) -> usize {
        let peers =
            self.known.mates.cards().len() + self.known.seeds().len() + self.known.detector.suspects().len();
        peers
            + self.held.lost().iter().len()
            + self.known.table.all().len()
            + self.store.total().entries() as usize
    }

    pub(super) fn set_rules(&mut self, rules: Rules) {
        self.known.table.set_per_level(rules.settings().refs_per_level);
        self.rules = rules;
        self.portrait.forget_members();
        self.outbox.note_rearrangement();
        if !self.rules.keeps_further_copies() && !self.card().copies.is_empty() {
            self.keep_as(&self.card().clone());
        }
        self.raise_peak();
    }

    pub(super) fn is_busy(&self) -> bool {
        self.is_tied_up() || !self.held.filling().is_empty()
    }

    pub(super) fn is_busy_within(&self, scope: &RangeSet) -> bool {
        self.is_tied_up() || self.held.filling().iter().any(|range| scope.overlaps(range))
    }

    /// Whether none of our ranges can change now. With a full disk we may have to shed some to catch up.
    fn is_tied_up(&self) -> bool {
        self.is_committed_to_a_change
            || self.live_promise().is_some()
            || (self.freshness.is_catching_up() && !self.card().is_full)
    }

    /// The proposal that we are bound to, unless the promise has lapsed.
    pub(super) fn live_promise(&self) -> Option<Promise> {
        self.promise.filter(|promise| self.clock.since(promise.since) < self.clock.rounds(PROMISE_ROUNDS))
    }

    pub(super) fn has_loose_ends(&self) -> bool {
        !self.is_at_rest() || !self.known.detector.suspects().is_empty()
    }

    pub(super) fn send(&mut self, to: PeerId, message: Message) {
        if to == self.id {
            return self.outbox.loop_back(message);
        }
        let (wall, date) = (self.clock.wall(), self.timekeeper.earliest(&self.clock).unwrap_or(0));
        let is_deaf = self.is_agreed() && self.known.detector.is_unheard(to, &self.clock);
        let (from, clock) = (self.id, self.clock.shared());
        let envelope = Envelope { from, clock, origin: self.origin, wall, date, is_deaf, message };
        self.outbox.push(Effect::Send(to, envelope));
    }

    /// Does `then` with what `read` finds: at once, or in a later event if that means waiting for a disk.
    pub(super) fn after<T: Send + 'static>(
        &mut self,
        errand: Errand,
        read: Read<T>,
        then: impl FnOnce(&mut Self, T) + Send + 'static,
    ) {
        match read {
            Read::Done(found) => then(self, found),
            Read::Pending(work) => self.outbox.push(Effect::Errand(
                errand,
                Box::new(move || {
                    let found = work();
                    Sequel(Box::new(move |core| then(core, found)))
                }),
            )),
        }
    }

    /// Answers the request `id` of `origin`, which was about `key`.
    pub(super) fn respond(&mut self, origin: PeerId, id: Id, hops: u8, key: &Key, outcome: Outcome) {
        let owners = if origin == self.id { None } else { self.owners_of(key) };
        self.reply(Sender { origin, id, hops, relay: None }, outcome, owners);
    }

    pub(super) fn reply(&mut self, sender: Sender, outcome: Outcome, owners: Option<Box<Owners>>) {
        let Sender { origin, id, hops, relay } = sender;
        let response = Box::new(Response { id, hops, outcome, owners });
        match relay {
            Some(relay) => self.send(relay, Message::Relay(origin, response)),
            None => self.send(origin, Message::Response(response)),
        }
    }

    /// We have served a request for `key`. A new key does not count, since it adds to the load.
    pub(super) fn note_demand(&mut self, key: &Key) {
        if self.rules.is_by_range() {
            self.activity.demand.count(key, &self.held.card().ranges);
        }
    }

    pub(super) fn announce_to(&mut self, peer: PeerId) {
        self.send(peer, Message::Announce(self.card().clone()));
    }

    pub(super) fn fired(&mut self, rule: usize, reassigned: bool) {
        tracing::debug!(
            target: "pgrid::rules",
            peer = self.id.0,
            rule = rule + 1,
            action = %self.rules.action_of(rule).name,
            ranges = ?self.card().ranges,
            "fired"
        );
        self.outbox.push(Effect::Fired { rule, reassigned });
    }
}
