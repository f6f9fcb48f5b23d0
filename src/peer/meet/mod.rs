//! Meeting other peers, and running the rules on what a meeting shows.
//!
//! This reads the ranges and the keys, and changes neither. What a rule wants of them is returned as a plan.

mod average;
mod context;
mod firing;
mod gossip;
mod invitations;
mod message;
mod portrait;
mod recollection;

use context::{Common, Context};
use invitations::Invitations;
pub(crate) use invitations::Meeting;
pub(crate) use message::Message;
use message::Note;
use recollection::Recollection;

use super::data::Data;
use super::io::{Io, Outgoing};
use super::members::Members;
use super::ranges::Ranges;
use super::route::{Course, Goal, Router};
use crate::key::Bytes;
use crate::routing::PeerId;
use crate::rules::{Addressee, EventId, Occasion, Order, Plan, Random, Rest, Unmet};

#[derive(Default)]
pub(crate) struct Meetings {
    common: Common,
    invitations: Invitations,
    recollection: Recollection,
}

/// The meetings, with all that they are handed for one step.
pub(crate) struct Host<'a> {
    cx: Context<'a>,
    invitations: &'a mut Invitations,
    recollection: &'a mut Recollection,
}

impl Meetings {
    pub(crate) fn open<'a>(
        &'a mut self,
        io: &'a mut Io,
        rng: &'a mut Random,
        members: &'a mut Members,
        router: &'a mut Router,
        data: &'a Data,
        ranges: &'a Ranges,
    ) -> Host<'a> {
        let Self { common, invitations, recollection } = self;
        Host {
            cx: Context { id: members.id(), io, rng, members, router, data, ranges, common },
            invitations,
            recollection,
        }
    }

    /// What the old rules remembered is dropped, as in a restart.
    pub(crate) fn follow_rules(&mut self) {
        self.recollection = Recollection::default();
        self.common.portrait.forget_measures();
    }

    /// The rules let us rest in the next round.
    pub(crate) fn allow(&mut self, rest: Rest) {
        self.invitations.allow(rest);
    }

    /// The overlay's load per unit of capacity, as gossip has it.
    pub(crate) fn estimated_load(&self) -> f64 {
        self.common.average.estimate()
    }

    /// What the rules have long wanted in vain, in order of rule.
    pub(crate) fn unmet(&self) -> impl Iterator<Item = &Unmet> {
        self.recollection.long_unmet()
    }

    pub(crate) fn take_outgoing(&mut self) -> Vec<Outgoing<Message>> {
        self.common.outbox.take()
    }

    pub(crate) fn prefetch(&self) {
        self.common.portrait.prefetch();
    }
}

impl Host<'_> {
    /// Sends this round's invitations. Returns whether the peer rests.
    pub(crate) fn round(&mut self) -> bool {
        let rests = self.invitations.round(&mut self.cx);
        self.cx.common.portrait.end_round();
        self.recollection.round(&mut self.cx);
        rests
    }

    /// Returns what the rules must hear of, if anything.
    pub(crate) fn receive(&mut self, from: PeerId, message: Message) -> Option<Meeting> {
        let meeting = self.take_part(from, message)?;
        meeting.occasion.partner.iter().for_each(|partner| self.recollection.note_partner(&self.cx, partner));
        Some(meeting)
    }

    fn take_part(&mut self, from: PeerId, message: Message) -> Option<Meeting> {
        let cx = &mut self.cx;
        match message {
            Message::Invite(invite) => return Some(self.invitations.host(cx, from, invite)),
            Message::Reply(reply) => return self.invitations.conclude(cx, from, reply),
            Message::Gossip(id, theirs) => {
                let ours = gossip::answer(cx, from, *theirs);
                cx.send(from, Message::GossipReply(id, Box::new(ours)));
            }
            Message::GossipReply(id, answer) => self.invitations.conclude_chat(cx, from, id, *answer),
            Message::Ping => cx.send(from, Message::Pong),
            Message::Pong => self.invitations.hear_pong(from),
            Message::Note(Note { forwards, body }) => {
                let occasion =
                    Occasion { forwards: forwards.into(), note: Some((from, body)), ..Occasion::default() };
                return Some(Meeting { event: EventId::NOTE, occasion, is_in_step: false });
            }
            Message::Visit(mut visit) => {
                cx.router.correct(cx.members, from, &visit.course);
                if cx.members.card().owned_around(&visit.key).is_some() {
                    return self.take_part(visit.course.origin, visit.purpose.into());
                }
                let goal = (Goal::Owner, &visit.key);
                let next = cx.router.forward(cx.io, cx.rng, cx.members, from, &mut visit.course, goal)?;
                cx.send(next, Message::Visit(visit));
            }
        }
        None
    }

    /// Runs the rules for `event`. Returns the plans of those that fire, each with its rule.
    pub(crate) fn fire(&mut self, event: EventId, occasion: &mut Occasion) -> Vec<(usize, Plan)> {
        firing::fire(&mut self.cx, self.recollection, event, occasion)
    }

    /// Runs the rules for each range, because of `event`. Returns what they want, and invites whom they must hear first.
    pub(crate) fn fire_on_ranges(&mut self, event: EventId, occasion: &mut Occasion) -> Vec<Order> {
        let Some(agenda) = firing::fire_on_ranges(&mut self.cx, self.recollection, occasion) else {
            return Vec::new();
        };
        if event == EventId::ROUND {
            self.recollection.note_unmet(agenda.unmet);
        }
        for addressee in agenda.invitations {
            self.invitations.call_candidate(&mut self.cx, addressee);
        }
        agenda.orders
    }

    /// Sends an invitation that a rule has asked for. `forwards` counts the invitations and notes that led to it.
    pub(crate) fn invite(&mut self, to: Addressee, event: &str, forwards: usize) {
        self.invitations.follow(&mut self.cx, to, event, forwards);
    }

    /// The same for a note.
    pub(crate) fn send_note(&mut self, to: Addressee, body: Bytes, forwards: usize) {
        let (cx, note) = (&mut self.cx, Note { forwards: forwards as u8, body });
        match to {
            _ if forwards > cx.io.settings().max_forwards => {}
            Addressee::Peer(peer) => cx.send(peer, Message::Note(note)),
            Addressee::OwnerOf(key) => cx.visit(Course::new(cx.id, false), key, message::Purpose::Note(note)),
        }
    }
}
