//! Eventual ranges: any replica serves, the greater stamp wins, and tombstones are kept.
//!
//! Rules only choose what a peer *owns*. What it *serves* follows at the pace of the copying, and safety rests on that
//! alone: a peer serves a range once it has copied it from a peer that did, and until the new owners do. So a plan that is
//! lost half-way leaves extra copies, never too few.
//!
//! | For | See |
//! | --- | --- |
//! | Requests | `reads`, `writes` |
//! | Changes of ranges | `plans`, `transfer`, `hand_over` |
//! | What those share | `context`, `message`, `freshness`, `legacy` |

mod context;
mod freshness;
mod hand_over;
mod legacy;
mod message;
mod plans;
mod reads;
mod transfer;
mod writes;

use std::sync::Arc;

use context::Common;
use hand_over::HandOver;
pub(crate) use legacy::{Format4, Legacy};
pub(crate) use message::Message;
use plans::Plans;
use transfer::Transfers;
use writes::Writes;

use super::context::Context as Handed;
use super::holdings::{Holdings, ReplicaState};
use crate::key::{Key, Range};
use crate::peer::data::{Lookup, Operation};
use crate::peer::io::{Io, Outgoing, Timer};
use crate::peer::members::Members;
use crate::routing::{Card, PeerId};
use crate::rules::Assignment;

#[derive(Default)]
pub(super) struct Eventual {
    common: Common,
    plans: Plans,
    transfers: Transfers,
    hand_over: HandOver,
    writes: Writes,
}

impl Eventual {
    pub(super) fn resume(&mut self, cx: &mut Handed, legacy: Legacy) {
        if !legacy.collected().is_empty() {
            cx.holdings.expect_leftovers();
        }
        self.common.legacy = legacy;
    }

    pub(super) fn legacy(&self) -> &Legacy {
        &self.common.legacy
    }

    pub(super) fn recover(&mut self, cx: &mut Handed) {
        let cx = &mut cx.with(&mut self.common);
        Vec::from_iter(cx.members.mates().vouched_for().map(|mate| mate.id))
            .into_iter()
            .for_each(|it| cx.suspect(it));
        cx.catch_up();
    }

    pub(super) fn abdicate(&mut self) {
        (self.common.freshness, self.common.promise) = Default::default();
    }

    pub(super) fn answers_for(&self, cx: &Handed, key: &Key) -> bool {
        matches!(self.common.state_at(cx.holdings, key), Some(ReplicaState::Serving | ReplicaState::Lost))
    }

    pub(super) fn serve(&mut self, cx: &mut Handed, lookup: Lookup) {
        let cx = &mut cx.with(&mut self.common);
        match lookup.operation {
            Operation::Command(_) | Operation::Find(_) => {}
            Operation::Put { .. } | Operation::Revise { .. } => self.writes.begin(cx, lookup),
            _ => reads::serve(cx, lookup),
        }
    }

    pub(super) fn receive(&mut self, cx: &mut Handed, from: PeerId, message: Message) {
        let cx = &mut cx.with(&mut self.common);
        match message {
            // No range moves during a conversion.
            Message::Plan(..) if cx.io.rules().is_agreed() => {}
            Message::Plan(id, word) => self.plans.receive(cx, from, id, word),
            Message::Fetch(range) => self.transfers.repair(cx, from, range),
            Message::Pull(pull) => transfer::serve(cx, from, *pull),
            Message::Chunk(chunk) => self.transfers.receive(cx, from, *chunk),
            Message::Offer(offer) => self.transfers.consider(cx, from, *offer),
            Message::Receipt(id, receipt) => self.hand_over.receive(cx, from, id, receipt),
            Message::Replicate(id, entry) => writes::store(cx, from, id, &entry),
            Message::Stored(stored) => self.writes.receive(cx, from, *stored),
        }
    }

    pub(super) fn take_holders(&mut self, cx: &mut Handed, holders: Vec<Arc<Card>>) {
        self.hand_over.found_holders(&mut cx.with(&mut self.common), holders);
    }

    pub(super) fn propose(&mut self, cx: &mut Handed, rule: usize, assignments: Vec<Assignment>) {
        self.plans.propose(&mut cx.with(&mut self.common), rule, assignments);
    }

    pub(super) fn withdraw_plan(&mut self, cx: &mut Handed) {
        self.plans.abort(&mut cx.with(&mut self.common));
    }

    pub(super) fn repair(&mut self, cx: &mut Handed, source: PeerId, range: Range) {
        self.transfers.repair(&mut cx.with(&mut self.common), source, range);
    }

    pub(super) fn ask_to_pull(&mut self, peer: PeerId, range: Range) {
        self.common.outbox.send(peer, Message::Fetch(range));
    }

    pub(super) fn cap_copying(&mut self, bytes_a_second: Option<u64>) {
        self.transfers.cap(bytes_a_second);
    }

    /// Starts the copying and the hand-over that a change of holdings calls for.
    pub(super) fn follow_holdings(&mut self, cx: &mut Handed) {
        let cx = &mut cx.with(&mut self.common);
        self.transfers.advance(cx);
        self.hand_over.advance(cx);
    }

    pub(super) fn wake(&mut self, cx: &mut Handed, timer: Timer) {
        let cx = &mut cx.with(&mut self.common);
        match timer {
            Timer::Plans => self.plans.beat(cx),
            Timer::Pulls => self.transfers.beat(cx),
            Timer::HandOver => self.hand_over.beat(cx),
            Timer::Writes => self.writes.beat(cx),
            Timer::Expiry => cx.expire(),
            _ => {}
        }
    }

    pub(super) fn round(&mut self, cx: &mut Handed) {
        let cx = &mut cx.with(&mut self.common);
        debug_assert!(!self.plans.is_active() || cx.io.is_armed(Timer::Plans));
        debug_assert!(!self.writes.is_active() || cx.io.is_armed(Timer::Writes));
        debug_assert!(!self.transfers.is_active() || cx.io.is_armed(Timer::Pulls));
        cx.expire();
        cx.end_lapsed_promise();
        self.transfers.seek_full_copy(cx);
        // The wait for a range to join may be over.
        cx.io.arm_if(Timer::HandOver, cx.holdings.has_leftovers());
    }

    pub(super) fn take_outgoing(&mut self) -> Vec<Outgoing<Message>> {
        self.common.outbox.take()
    }

    pub(super) fn note_comparison(&mut self) {
        self.common.freshness.note_check();
    }

    pub(super) fn is_catching_up(&self) -> bool {
        self.common.freshness.is_catching_up()
    }

    pub(super) fn is_tied_up(&self, io: &Io, card: &Card) -> bool {
        self.common.is_tied_up(io, card)
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.plans.is_active() || self.writes.is_active()
    }

    /// Whether no key is on its way to us or from us, and none is lost.
    pub(super) fn is_still(&self, cx: &Handed) -> bool {
        let is_whole = cx.holdings.filling().is_empty() && cx.holdings.lost().is_empty();
        is_whole && !(cx.holdings.has_leftovers() || self.is_catching_up() || self.writes.is_active())
    }

    pub(super) fn has_caught_up(&self, io: &Io, members: &Members, holdings: &Holdings) -> bool {
        let has_nobody_to_ask =
            || members.mates().confirmed().all(|mate| holdings.shared_with(mate).is_empty());
        let can_write = |range: &Range| {
            1 + members.answering_mates(io).filter(|mate| mate.keeps(range)).count() >= members.quorum(io)
        };
        (self.common.freshness.is_current() || (!self.is_catching_up() && has_nobody_to_ask()))
            && members.kept_ranges().iter().all(can_write)
    }
}
