//! The peer: a synchronous state machine.
//!
//! An [`Event`] and the time go in, and [`Effect`]s come out. A peer reads no clock, socket or
//! global random source, and knows other peers only by their messages.
//!
//! Each sub-protocol has its own state and file, and works on the shared [`Core`]:
//!
//! - `encounter`: invitations, which give the rules something to look at;
//! - `gossip`: random contacts, and the overlay's average load;
//! - `firing`: running the rules, and setting their plans in motion;
//! - `agreement`: the peers named in a plan all take their new ranges, or none does;
//! - `transfer`: copying what differs, to fill a new range or repair an old one;
//! - `release`: dropping a range and its keys, once the new owners confirm them;
//! - `query`, `lookup`, `reads` and `replication`: requests at their origin, on their way, and at replicas;
//! - `timekeeper` and `expiry`: agreeing on the date, and letting keys expire by it;
//! - `upkeep`: the checks of each round, which find dead peers and unowned ranges.
//!
//! `keeping` is the seam between those and the ranges. Under rules that say so the ranges are `agreed`, which takes the
//! place of `agreement`, `transfer`, `release`, `replication` and `expiry`.
//!
//! In an eventual range, rules only choose what a peer *owns*. What it *serves* follows at the pace of the copying, and
//! safety rests on that alone: a peer serves a range once it has copied it from a peer that did,
//! and until its heirs do. So a plan that is lost half-way leaves extra copies, never too few.

mod acquaintances;
mod activity;
mod agreed;
mod agreement;
mod average;
mod clock;
mod contacts;
mod conversion;
mod core;
mod detector;
mod encounter;
mod event;
mod expiry;
mod firing;
mod forwarding;
mod freshness;
#[cfg(fuzzing)]
pub(crate) mod fuzz;
mod gossip;
mod holdings;
mod keeping;
mod legacy;
mod lineage;
mod lookup;
mod mates;
mod message;
mod outbox;
mod outcome;
mod pace;
mod prefetch;
mod query;
mod reads;
mod release;
mod replication;
mod request;
mod round_trip;
#[cfg(test)]
mod scenarios;
mod start;
mod timekeeper;
mod timeouts;
mod transfer;
mod update;
mod upkeep;

#[cfg(all(test, feature = "node"))]
pub(crate) use agreed::PEERS_MAY_LIE;
pub(crate) use agreed::{Activity, Epoch, Position, RangeNote, Remnant, ReplicaHealth, heirs_of};
pub(crate) use clock::Micros;
pub(crate) use event::{Effect, Errand, Event, Sequel, Ticket};
pub(crate) use lineage::Origin;
pub(crate) use message::{Envelope, Traffic};
pub(crate) use outcome::Retimed;
pub(crate) use request::{Answer, Request, Scan};
pub use request::{Expiry, Metadata, QueryError};
pub(crate) use start::{Saved, Setup, Start};
pub use update::{Condition, ExpiryCondition, Misfit};
pub(crate) use update::{Update, Updated, plain_float, plain_integer};

pub(crate) use self::core::Core;
#[cfg(feature = "node")]
use crate::key::Key;
use crate::routing::PeerId;
use crate::rules::{EventId, Memory, Occasion, Rules};
use agreement::Agreement;
use encounter::Encounters;
use keeping::Keeping;
use message::{Lookup, Message, Note, Operation};
use query::Queries;
use release::Release;
use replication::Writes;
use transfer::Transfers;
use upkeep::Upkeep;

const MAX_REARRANGEMENTS: usize = 8;

pub(crate) struct Peer {
    core: Core,
    keeping: Keeping,
    /// Whom a conversion waits for, sorted.
    members: Vec<PeerId>,
    encounters: Encounters,
    agreement: Agreement,
    transfers: Transfers,
    release: Release,
    queries: Queries,
    writes: Writes,
    /// More values have expired than one step could replace.
    is_expiring: bool,
    upkeep: Upkeep,
    memory: Memory,
    next_round: Micros,
    /// When unanswered messages are next looked at, if there are any.
    next_beat: Option<Micros>,
    /// The earliest wake-up asked for and still to come.
    alarm: Option<Micros>,
    paused: bool,
    gone: bool,
}

impl Peer {
    /// A peer that does nothing until its first [`Event::Wake`].
    pub(crate) fn new(mut setup: Setup, now: Micros) -> Self {
        let notes =
            if let Start::Resume(_, notes) = &mut setup.start { std::mem::take(notes) } else { Vec::new() };
        let mut core = Core::new(setup, now);
        let mut peer = Self {
            next_round: now + core.random_phase(),
            keeping: Keeping::of(&mut core, notes),
            members: Vec::new(),
            core,
            encounters: Encounters::default(),
            agreement: Agreement::default(),
            transfers: Transfers::default(),
            release: Release::default(),
            queries: Queries::default(),
            writes: Writes::default(),
            is_expiring: false,
            upkeep: Upkeep::default(),
            memory: Memory::default(),
            next_beat: None,
            alarm: None,
            paused: false,
            gone: false,
        };
        peer.follow_consistency();
        peer
    }

    /// The peer's state, for status pages and measurement.
    pub(crate) fn state(&self) -> &Core {
        &self.core
    }

    /// Shows `visit` the keys that `event` would look up, so that a home can first fetch them from its disk.
    #[cfg(feature = "node")]
    pub(crate) fn keys_read_by(&self, event: &Event, mut visit: impl FnMut(&Key)) {
        let mut visit = |key: &Key| {
            if self.core.card().holds(key) {
                visit(key)
            }
        };
        match event {
            Event::Request(_, request) => {
                request.key().into_iter().for_each(|key| visit(&self.core.rules.key_space().position(key)))
            }
            Event::Message(Envelope { message: Message::Lookup(lookup), .. }) => {
                if let Operation::Get(_)
                | Operation::Describe(_)
                | Operation::Put { .. }
                | Operation::Command(_)
                | Operation::Retime(_) = lookup.operation
                {
                    visit(lookup.operation.key())
                }
            }
            Event::Message(envelope) => envelope.message.stored().for_each(|entry| visit(&entry.key)),
            _ => {}
        }
    }

    /// The entries that `event` would store at once, so that a home can write large ones ahead.
    #[cfg(feature = "node")]
    pub(crate) fn entries_stored_by(event: &Event) -> impl Iterator<Item = &crate::store::Entry> {
        let message = if let Event::Message(envelope) = event { Some(&envelope.message) } else { None };
        message.into_iter().flat_map(Message::stored)
    }

    /// Takes one event at local time `now`, which must not run backwards, and appends what must
    /// happen to `effects`. If the store is durable, the caller must sync it before acting on them,
    /// except that query traffic need only wait for what [`Effect::Rely`] says.
    pub(crate) fn handle(&mut self, now: Micros, event: Event, effects: &mut Vec<Effect>) {
        if self.gone {
            if let Event::Request(ticket, _) = event {
                effects.push(Effect::Answer(ticket, Err(QueryError::Stopped)));
            }
            return;
        }
        // A step forward may be the end of a suspend.
        let unseen = if let Event::ClockStep(step @ 0..) = event { step.unsigned_abs() } else { 0 };
        let idle = now.saturating_sub(self.core.clock.now()).saturating_add(unseen);
        self.core.clock.set(now);
        self.core.outbox.swap_effects(effects);
        if idle > self.core.time_to_fall_silent() && !self.core.is_agreed() {
            self.next_round = now + self.core.random_phase();
            self.core.recover();
        }
        match event {
            Event::Wake => self.wake(now),
            Event::Message(envelope) => self.admit(envelope),
            Event::Request(ticket, request) => self.queries.begin(&mut self.core, ticket, request),
            Event::Resume(Sequel(sequel)) => sequel(&mut self.core),
            Event::Room { capacity, is_full } => self.core.set_room(capacity, is_full),
            Event::CapCopying(bytes) => {
                self.transfers.cap(bytes);
                self.keeping.agreed().into_iter().for_each(|agreed| agreed.cap_copying(bytes));
            }
            Event::Introduce(peer) => self.core.introduce(peer),
            Event::Enlist(origin) => {
                self.core.enlist(origin);
                self.dissolve();
            }
            Event::ClockStep(step) => self.core.step_clock(step),
            Event::Leave => self.core.set_leaving(true),
            Event::Stay => self.core.set_leaving(false),
            Event::Rules(rules) => self.change_rules(rules),
            Event::AcceptLoss(ranges) => self.core.accept_loss(&ranges),
            Event::Reclaim(range) => {
                self.keeping.agreed().into_iter().for_each(|it| it.reclaim(&mut self.core, &range))
            }
            Event::Members(members) => self.members = members,
            Event::GiveUp(peer) => self.core.give_up_on(peer),
            Event::Explain => self.core.outbox.start_explaining(),
            Event::Pause(paused) => self.paused = paused,
        }
        self.follow_up();
        self.set_alarm(now);
        self.core.outbox.swap_effects(effects);
    }

    /// What the old rules were about, and what they remembered, is dropped as in a restart.
    fn change_rules(&mut self, rules: Rules) {
        self.agreement.abort(&mut self.core);
        self.memory = Memory::default();
        self.core.set_rules(rules);
        self.follow_consistency();
    }

    /// We have left our overlay for another.
    fn dissolve(&mut self) {
        self.keeping.agreed().into_iter().for_each(|agreed| agreed.dissolve(&mut self.core));
        self.follow_consistency();
    }

    fn wake(&mut self, now: Micros) {
        self.alarm.take_if(|alarm| *alarm <= now);
        if let Some(due) = self.next_beat.take_if(|beat| *beat <= now) {
            self.core.activity.note_beat(&self.core.clock, due);
            self.core.probe_suspects();
            match self.keeping.agreed() {
                Some(agreed) => {
                    agreed.beat(&mut self.core);
                    self.queries.beat(&mut self.core);
                }
                None => self.eventual_beat(),
            }
        }
        if self.next_round <= now {
            // After a stall, skip the missed rounds and keep the phase.
            let round = self.core.clock.rounds(1);
            self.next_round += round * (1 + (now - self.next_round) / round);
            self.round();
        }
    }

    fn eventual_beat(&mut self) {
        self.agreement.beat(&mut self.core);
        self.transfers.beat(&mut self.core);
        self.release.beat(&mut self.core);
        self.queries.beat(&mut self.core);
        self.writes.beat(&mut self.core);
        self.is_expiring = self.is_expiring && expiry::step(&mut self.core);
    }

    fn eventual_round(&mut self) {
        self.is_expiring = expiry::step(&mut self.core);
        let rests = self.encounters.round(&mut self.core);
        self.transfers.seek_full_copy(&mut self.core);
        for gap in self.upkeep.round(&mut self.core, rests) {
            self.raise(EventId::GAP, Occasion { gap: Some(gap), ..Occasion::default() });
        }
        if let Keeping::Converting(conversion) = &self.keeping {
            conversion.repair(&mut self.core, &mut self.transfers);
            self.convert();
        }
    }

    fn round(&mut self) {
        if let Some(agreed) = self.keeping.agreed() {
            let rests = self.encounters.round(&mut self.core);
            let gaps = self.upkeep.round(&mut self.core, rests);
            agreed.round(&mut self.core, gaps);
        } else {
            self.eventual_round();
        }
        self.raise(EventId::ROUND, Occasion::default());
        if self.core.card().leaving && self.core.held.is_empty() && !self.is_waiting_for_others() {
            self.core.say_goodbye();
            self.gone = true;
        }
    }

    /// Looks at the envelope before the message, since its sender may not be of our overlay.
    fn admit(&mut self, envelope: Envelope) {
        let overlay = self.core.overlay();
        let is_of_our_overlay = self.core.hear(&envelope);
        if self.core.overlay() != overlay {
            self.dissolve();
        }
        if is_of_our_overlay {
            self.receive(envelope.from, envelope.message);
        } else if !matches!(envelope.message, Message::Announce(_)) {
            // Any message of ours tells it where it stands.
            self.core.announce_to(envelope.from);
        }
    }

    fn receive(&mut self, from: PeerId, message: Message) {
        let core = &mut self.core;
        if let (Message::Hello(card) | Message::Announce(card), Some(agreed)) =
            (&message, self.keeping.agreed())
        {
            agreed.correct(card, true);
        }
        match message {
            _ if core.is_agreed() && message.is_eventual() => {}
            Message::Agreement(..) if core.is_converting() => {}
            Message::Agreed(messages) => {
                if let Some(agreed) = self.keeping.agreed() {
                    messages.into_iter().for_each(|message| agreed.receive(core, from, message));
                }
            }
            Message::Relay(origin, response) => core.send(origin, Message::Response(response)),
            Message::Inventory(inventory) => self.hear_inventory(from, *inventory),
            Message::Layout(layout) => self.take_layout(from, layout),
            Message::Hello(card) => {
                core.greet(&card);
                core.announce_to(from);
            }
            Message::Announce(card) => core.greet(&card),
            Message::Suspect(peer) => core.suspect_mate(peer),
            Message::Goodbye => core.forget(from),
            Message::References(references) => core.learn(references),
            Message::Invite(invite) => {
                let (event, occasion) = self.encounters.host(core, from, *invite);
                self.raise(event, occasion);
            }
            Message::Note(Note { forwards, body }) => {
                let (forwards, note) = (forwards.into(), Some((from, body)));
                self.raise(EventId::NOTE, Occasion { forwards, note, ..Occasion::default() });
            }
            Message::Reply(reply) => {
                if let Some((event, occasion)) = self.encounters.conclude(core, from, *reply) {
                    self.raise(event, occasion);
                }
            }
            Message::Gossip(id, theirs) => {
                let ours = gossip::answer(core, from, *theirs);
                core.send(from, Message::GossipReply(id, Box::new(ours)));
            }
            Message::GossipReply(id, answer) => self.encounters.conclude_chat(core, from, id, *answer),
            Message::Agreement(id, word) => self.agreement.receive(core, from, id, word),
            Message::Fetch(range) => self.transfers.repair(core, from, range),
            Message::Pull(pull) => transfer::serve(core, from, *pull),
            Message::Chunk(chunk) => self.transfers.receive(core, from, *chunk),
            Message::Offer(offer) => self.transfers.consider(core, from, *offer),
            Message::Receipt(id, receipt) => self.release.receive(core, from, id, receipt),
            Message::Holders(cards) => {
                cards.iter().for_each(|card| core.hear_of(card));
                self.release.found_holders(core, cards);
            }
            Message::Lookup(lookup) => {
                if let Some(arrived) = lookup::route(core, from, lookup) {
                    self.serve(*arrived);
                }
            }
            Message::Response(response) => self.queries.receive(core, from, *response),
            Message::Replicate(id, entry) => replication::store(core, from, id, &entry),
            Message::Stored(stored) => self.writes.receive(core, from, *stored),
        }
    }

    /// Takes a lookup that has reached its key.
    fn serve(&mut self, lookup: Lookup) {
        match lookup.operation {
            Operation::Visit(invite) => self.receive(lookup.origin, Message::Invite(invite)),
            Operation::Note(_, note) => self.receive(lookup.origin, Message::Note(note)),
            Operation::Locate(key) => lookup::name_holders(&mut self.core, lookup.origin, &key),
            _ if let Some(agreed) = self.keeping.agreed() => {
                let is_write = matches!(lookup.operation, Operation::Command(_));
                agreed.serve(&mut self.core, lookup);
                if is_write {
                    self.raise(EventId::WRITE, Occasion::default());
                }
            }
            Operation::Command(_) | Operation::Find(_) | Operation::Identify(_) => {}
            Operation::Put { .. } | Operation::Revise { .. } => {
                self.writes.begin(&mut self.core, lookup);
                self.raise(EventId::WRITE, Occasion::default());
            }
            _ => reads::serve(&mut self.core, lookup),
        }
    }

    /// Takes the messages that the peer sent itself, and starts what a change of ranges calls for.
    fn follow_up(&mut self) {
        // Rules that rearrange a peer's own ranges need no message, and could go on for ever.
        let mut rearrangements = 0;
        loop {
            if self.core.outbox.take_founding() {
                self.found_groups();
            }
            self.keeping.agreed().into_iter().for_each(|agreed| agreed.advance(&mut self.core));
            if let Some(message) = self.core.outbox.next_own_message() {
                self.receive(self.core.id, message);
            } else if self.core.outbox.take_new_holdings() && !self.core.is_agreed() {
                self.transfers.advance(&mut self.core);
                self.release.advance(&mut self.core);
            } else if rearrangements < MAX_REARRANGEMENTS
                && !self.core.is_busy()
                && self.core.outbox.take_rearrangement()
            {
                rearrangements += 1;
                self.raise(EventId::CHANGED, Occasion::default());
            } else {
                break;
            }
        }
        self.keeping.agreed().into_iter().for_each(|agreed| agreed.seal(&mut self.core));
        self.core.outbox.seal();
    }

    fn is_waiting_for_others(&self) -> bool {
        self.agreement.is_active() || self.queries.is_active() || self.writes.is_active()
    }

    fn set_alarm(&mut self, now: Micros) {
        let core = &self.core;
        let is_agreeing = matches!(&self.keeping, Keeping::Agreed(agreed) if agreed.is_active());
        let waiting = is_agreeing
            || self.is_waiting_for_others()
            || self.transfers.is_active()
            || self.is_expiring
            || core.has_loose_ends();
        if waiting && self.next_beat.is_none() {
            self.next_beat = Some(now + core.clock.beats(1));
        }
        let due = self.next_beat.map_or(self.next_round, |beat| beat.min(self.next_round));
        if self.alarm.is_none_or(|alarm| due < alarm) && !self.gone {
            self.alarm = Some(due);
            self.core.outbox.push(Effect::Wake(due.saturating_sub(now)));
        }
    }
}

/// A peer is idle most of the time, and a process may hold a million.
fn free_if_empty<T>(list: &mut Vec<T>) {
    if list.is_empty() {
        *list = Vec::new();
    }
}
