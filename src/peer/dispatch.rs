//! Giving each event to the part of the peer that it is for.

use rand::RngExt;

use super::client::QueryError;
use super::event::{Effect, Event, Sequel};
use super::io::{Micros, Timer};
use super::machine::Peer;
use super::meet::Meeting;
use super::members::Origin;
use super::message::{Envelope, Message};
use super::{data, members, route};
use crate::routing::PeerId;
use crate::rules::{Addressee, EventId, Merging, Occasion, Plan, Rules, Step};

/// Rules that rearrange a peer's own ranges need no message, and could go on for ever.
const MAX_REARRANGEMENTS: usize = 8;

impl Peer {
    /// Takes one event at local time `now`, which must not run backwards, and appends what must
    /// happen to `effects`. If the store is durable, the caller must sync it before acting on them,
    /// except that query traffic need only wait for what [`Effect::Rely`] says.
    pub(crate) fn handle(&mut self, now: Micros, event: Event, effects: &mut Vec<Effect>) {
        if self.has_left {
            if let Event::Request(ticket, _) = event {
                effects.push(Effect::Answer(ticket, Err(QueryError::Stopped)));
            }
            return;
        }
        // A step forward may be the end of a suspend.
        let unseen = if let Event::ClockStep(step @ 0..) = event { step.unsigned_abs() } else { 0 };
        let idle = now.saturating_sub(self.io.now()).saturating_add(unseen);
        self.io.clock_mut().set(now);
        if idle > self.io.time_to_fall_silent() && !self.ranges.are_agreed() {
            self.io.set_next_round(now + self.rng.random_range(0..self.io.rounds(1)));
            self.seam().recover();
        }
        let mut to_self = Vec::new();
        match event {
            Event::Wake => self.io.take_due_timers().for_each(|timer| self.wake(timer)),
            Event::Message(envelope) => self.admit(envelope),
            Event::Request(ticket, request) => self.requests().begin(ticket, request),
            Event::Resume(Sequel(found)) => {
                found.into_iter().for_each(|(to, message)| self.post(to, *message, &mut to_self, effects))
            }
            Event::Capacity { capacity, is_full } => {
                self.seam().amend_card(|card| (card.capacity, card.is_full) = (capacity, is_full))
            }
            Event::CapCopying(bytes) => self.ranges.cap_copying(bytes),
            Event::Introduce(peer) => self.introduce(peer),
            Event::Enlist(origin) => self.seam().enlist(origin, false),
            Event::ClockStep(step) => {
                self.io.clock_mut().step(step);
                self.members.hear_clocks_anew();
            }
            Event::Leave => self.set_leaving(true),
            Event::Stay => self.set_leaving(false),
            Event::Rules(rules) => self.change_rules(rules),
            Event::AcceptLoss(ranges) => self.seam().accept_loss(&ranges),
            Event::Reclaim(range) => self.seam().reclaim(&range),
            Event::Members(everyone) => self.ranges.name_everyone(everyone),
            Event::GiveUp(peer) => self.give_up_on(peer),
            Event::Explain => self.io.start_explaining(),
            Event::Pause(is_paused) => self.ranges.set_paused(is_paused),
        }
        self.follow_up(to_self, effects);
        self.end_event(effects);
    }

    /// Takes the messages that the peer sends itself, and what a change of its ranges calls for, until none is left.
    fn follow_up(&mut self, mut to_self: Vec<Message>, effects: &mut Vec<Effect>) {
        let mut rearrangements = 0..MAX_REARRANGEMENTS;
        loop {
            self.seam().advance();
            self.collect_messages(&mut to_self, effects);
            if let Some(message) = to_self.pop() {
                self.receive(self.members.id(), message);
            } else if !rearrangements.is_empty()
                && self.ranges.take_news_for_rules(&self.io, self.members.card())
            {
                rearrangements.next();
                self.raise(EventId::CHANGED, Occasion::default());
            } else if !self.ranges.have_changed() {
                return;
            }
        }
    }

    fn wake(&mut self, timer: Timer) {
        match timer {
            Timer::Round => self.round(),
            Timer::Probes => {
                self.members.probe(&mut self.io).into_iter().for_each(|peer| self.give_up_on(peer))
            }
            Timer::Requests => self.requests().beat(),
            _ => self.seam().wake(timer),
        }
    }

    fn round(&mut self) {
        self.members.begin_round();
        let rests = self.host().round();
        self.data.round();
        if !rests {
            self.router.check_oldest_reference(&mut self.io, &mut self.members);
        }
        self.members.round(&self.io, &mut self.rng, !self.ranges.lost().is_empty());
        let gaps = self.router.watch_gaps(&self.io, &mut self.rng, &mut self.members);
        for gap in self.seam().round(gaps) {
            self.raise(EventId::GAP, Occasion { gap: Some(gap), ..Occasion::default() });
        }
        self.raise(EventId::ROUND, Occasion::default());

        let card = self.members.card();
        if card.leaving
            && self.ranges.are_gone(card)
            && !self.ranges.are_awaited()
            && !self.clients.as_ref().is_some_and(|clients| clients.are_waiting())
        {
            self.members.say_goodbye(self.router.table().all().iter().map(|reference| reference.peer));
            self.has_left = true;
        }
    }

    /// Looks at the envelope before the message, since its sender may not be of our overlay.
    fn admit(&mut self, envelope: Envelope) {
        let Envelope { from, clock, origin, wall, date, is_deaf, message } = envelope;
        self.io.clock_mut().observe(clock);
        self.members.hear_clock(&self.io, from, wall, date);
        self.members.hear(&mut self.io, from, is_deaf);
        if origin == self.members.origin() || self.can_meet_overlay(origin) {
            self.receive(from, message);
        } else if !matches!(message, Message::Members(members::Message::Announce(_))) {
            // Any message of ours tells it where it stands.
            self.members.announce_to(from);
        }
    }

    /// Whether to deal with a peer of another overlay. If that is the older, we join it.
    fn can_meet_overlay(&mut self, origin: Origin) -> bool {
        let are_agreed = self.ranges.are_agreed();
        let may_overlap = self.io.settings().merging == Merging::Overlap && !are_agreed;
        if origin > self.members.origin() {
            return may_overlap || origin == Origin::NONE;
        }
        // Agreed ranges that have been written to cannot be merged with any others.
        let may_join =
            !(are_agreed && self.members.has_joined() && self.ranges.are_written(self.data.store()));
        if may_join {
            self.seam().enlist(origin, may_overlap);
        }
        may_join
    }

    fn receive(&mut self, from: PeerId, message: Message) {
        match message {
            Message::Members(message) => self.hear_of_members(from, message),
            Message::Route(message) => self.hear_of_routes(from, message),
            Message::Data(data::Message::Lookup(lookup)) => {
                if self.seam().take_lookup(from, lookup) {
                    self.raise(EventId::WRITE, Occasion::default());
                }
            }
            Message::Data(data::Message::Response(response)) => self.requests().receive(from, *response),
            Message::Data(data::Message::Relay(origin, response)) => self.data.relay(origin, response),
            Message::Agreed(messages) => self.seam().receive_agreed(from, messages),
            Message::Eventual(message) => self.seam().receive_eventual(from, message),
            Message::Conversion(message) => self.seam().receive_conversion(from, message),
            Message::Meet(message) => {
                if let Some(Meeting { event, occasion, is_in_step }) = self.host().receive(from, message) {
                    if is_in_step {
                        self.ranges.note_comparison();
                    }
                    self.raise(event, occasion);
                }
            }
        }
    }

    fn hear_of_members(&mut self, from: PeerId, message: members::Message) {
        match &message {
            members::Message::Hello(card) | members::Message::Announce(card) => {
                self.seam().check_claims(card);
                self.router.greet(&mut self.io, &mut self.members, card);
                if let members::Message::Hello(_) = message {
                    self.members.announce_to(from);
                }
            }
            &members::Message::Suspect(peer) if self.members.mates().get(peer).is_some() => {
                self.members.suspect(&mut self.io, peer)
            }
            members::Message::Suspect(_) => {}
            members::Message::Goodbye => {
                self.router.forget(from);
                self.members.forget(&mut self.io, from);
            }
        }
    }

    fn hear_of_routes(&mut self, from: PeerId, message: route::Message) {
        let Self { io, rng, members, router, .. } = self;
        match message {
            route::Message::References(references) => router.learn(io, members, references),
            route::Message::Holders(cards) => self.seam().take_holders(cards),
            route::Message::Search(search) => {
                if let Some(search) = router.take_search(io, rng, members, from, search) {
                    self.seam().describe(search.course.origin, &search.key);
                }
            }
        }
    }

    /// Runs the rules for `event`, and sets their plans in motion.
    fn raise(&mut self, event: EventId, mut occasion: Occasion) {
        if self.io.rules().handles(event) {
            for (rule, plan) in self.host().fire(event, &mut occasion) {
                self.carry_out(rule, plan, occasion.forwards + 1);
            }
        }
        let is_for_ranges = [EventId::ROUND, EventId::CHANGED, EventId::CANDIDATE].contains(&event);
        if is_for_ranges && self.io.rules().handles(EventId::RANGE) {
            let orders = self.host().fire_on_ranges(event, &mut occasion);
            self.seam().order(orders);
        }
    }

    /// `forwards` counts the invitations and notes that the plan's own would follow from.
    fn carry_out(&mut self, rule: usize, plan: Plan, forwards: usize) {
        if plan.assignments.is_empty() {
            self.io.note_fired(self.members.card(), rule, false);
        } else {
            self.seam().propose(rule, plan.assignments);
        }
        for step in plan.steps {
            match step {
                Step::Learn(references) => self.router.learn(&self.io, &self.members, references),
                Step::Tell(peer, references) => self.router.tell(peer, references),
                Step::Pull(peer, range) => self.seam().pull(peer, range),
                Step::Push(peer, range) => self.seam().push(peer, range),
                Step::Invite(peer, event) => self.host().invite(Addressee::Peer(peer), event, forwards),
                Step::Visit(key, event) => self.host().invite(Addressee::OwnerOf(key), event, forwards),
                Step::Note(addressee, body) => self.host().send_note(addressee, body, forwards),
                Step::Rest(rest) => self.meetings.allow(rest),
            }
        }
    }

    fn introduce(&mut self, peer: PeerId) {
        if peer != self.members.id() {
            self.members.introduce(&mut self.io, peer);
        } else if !self.members.has_joined() && self.members.seeds().is_empty() {
            self.seam().found_alone();
        }
    }

    fn give_up_on(&mut self, peer: PeerId) {
        self.router.forget(peer);
        self.members.give_up_on(&mut self.io, peer);
    }

    fn set_leaving(&mut self, leaving: bool) {
        if self.members.card().leaving != leaving {
            self.seam().amend_card(|card| card.leaving = leaving);
        }
    }

    fn change_rules(&mut self, rules: Rules) {
        self.io.set_rules(rules);
        self.router.follow_rules(&self.io);
        self.meetings.follow_rules();
        self.seam().follow_rules();
    }
}
