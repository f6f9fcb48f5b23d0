//! The one way to change a peer's ranges. It hands each event to the mode that they are kept in.

use std::sync::Arc;

use super::agreed::{self, Agreed, RangeNote};
use super::context::Context;
use super::conversion::{self, Layout};
use super::eventual::{self, Eventual, Legacy};
use super::{Keeping, Mode, Ranges, founding};
use crate::key::{Key, Range, RangeSet};
use crate::peer::data::{Data, Lookup};
use crate::peer::io::{Io, Timer};
use crate::peer::members::{Members, Origin};
use crate::peer::route::{Goal, Router};
use crate::routing::{Card, PeerId};
use crate::rules::{Assignment, Order, Random};

/// The ranges, with all that they are handed for one step.
pub(crate) struct Seam<'a> {
    cx: Context<'a>,
    keeping: &'a mut Keeping,
}

/// What was saved of the ranges.
pub(crate) struct Resumption {
    pub card: Arc<Card>,
    pub serving: RangeSet,
    pub lost: RangeSet,
    pub legacy: Legacy,
    pub layout: Option<Arc<Layout>>,
    pub notes: Vec<RangeNote>,
}

impl Ranges {
    pub(crate) fn open<'a>(
        &'a mut self,
        io: &'a mut Io,
        rng: &'a mut Random,
        members: &'a mut Members,
        router: &'a mut Router,
        data: &'a mut Data,
    ) -> Seam<'a> {
        let Self { holdings, keeping } = self;
        Seam { cx: Context { id: members.id(), io, rng, members, router, data, holdings, mode: () }, keeping }
    }
}

// How ranges begin.
impl Seam<'_> {
    /// Keys outside our ranges are routed to their owners.
    pub(crate) fn look_for_strays(&mut self) {
        if self.cx.data.store().total().entries() > 0 {
            self.cx.holdings.expect_leftovers();
        }
    }

    /// Starts an overlay, or our part of a ready-made one in which `others` have ranges too.
    pub(crate) fn found(
        &mut self,
        origin: Origin,
        ranges: Vec<Range>,
        others: impl IntoIterator<Item = Card>,
    ) {
        self.cx.members.set_origin(self.cx.io, origin);
        self.cx.holdings.serve_only(ranges.iter().cloned().collect(), &RangeSet::default());
        self.cx.own(ranges);
        others.into_iter().for_each(|card| self.cx.meet(&Arc::new(card)));
        if let Mode::Agreed(agreed) = &mut self.keeping.mode {
            let groups = founding::first_groups(self.cx.members);
            agreed.found(&mut self.cx, groups);
        }
    }

    /// Starts an overlay with the whole key space.
    pub(crate) fn found_alone(&mut self) {
        let origin = Origin(self.cx.io.stamp(), self.cx.id);
        self.found(origin, vec![Range::all()], []);
    }

    pub(crate) fn resume(&mut self, Resumption { card, serving, lost, legacy, layout, notes }: Resumption) {
        let cx = &mut self.cx;
        cx.holdings.serve_only(serving, &lost);
        cx.members.set_card(cx.io, Card { leaving: card.leaving, ..Card::clone(cx.card()) });
        cx.keep_as(&card);
        layout.into_iter().for_each(|layout| self.keeping.conversion.get_or_insert_default().keep(layout));
        match &mut self.keeping.mode {
            Mode::Eventual(eventual) => eventual.resume(cx, legacy),
            Mode::Agreed(agreed) => agreed.resume(cx, notes),
        }
    }

    /// We have been stopped or frozen, and our mates may have gone on without us. An agreed range confirms each read,
    /// and needs no more.
    pub(crate) fn recover(&mut self) {
        if let Mode::Eventual(eventual) = &mut self.keeping.mode {
            eventual.recover(&mut self.cx);
        }
    }

    /// Leaves our overlay for the one founded at `origin`. Unless we `keep_ranges`, that one is taken to cover them.
    pub(crate) fn enlist(&mut self, origin: Origin, keep_ranges: bool) {
        self.cx.members.set_origin(self.cx.io, origin);
        if !keep_ranges {
            self.cx.abdicate();
            match &mut self.keeping.mode {
                Mode::Eventual(eventual) => eventual.abdicate(),
                Mode::Agreed(agreed) => agreed.dissolve(&mut self.cx),
            }
        }
        self.follow_consistency();
    }
}

// What goes on while they are kept.
impl Seam<'_> {
    /// Serves a client's request, or passes it on. Returns whether it has taken up a write.
    pub(crate) fn take_lookup(&mut self, sender: PeerId, mut lookup: Box<Lookup>) -> bool {
        let (cx, key) = (&mut self.cx, lookup.operation.key());
        cx.router.correct(cx.members, sender, &lookup.course);
        let is_write = lookup.operation.is_write();
        match &mut self.keeping.mode {
            Mode::Eventual(_) if cx.io.rules().is_agreed() => return false,
            Mode::Eventual(eventual) if eventual.answers_for(cx, key) => eventual.serve(cx, *lookup),
            Mode::Agreed(agreed) if agreed.answers_for(cx, key) => agreed.serve(cx, *lookup),
            _ => {
                let goal = (Goal::AnyReplica, key);
                if let Some(next) =
                    cx.router.forward(cx.io, cx.rng, cx.members, sender, &mut lookup.course, goal)
                {
                    lookup.note_passing(cx.id);
                    cx.data.pass(next, lookup);
                }
                return false;
            }
        }
        is_write
    }

    pub(crate) fn receive_agreed(&mut self, from: PeerId, messages: Vec<agreed::Message>) {
        if let Mode::Agreed(agreed) = &mut self.keeping.mode {
            agreed.receive(&mut self.cx, from, messages);
        }
    }

    pub(crate) fn receive_eventual(&mut self, from: PeerId, message: eventual::Message) {
        if let Mode::Eventual(eventual) = &mut self.keeping.mode {
            eventual.receive(&mut self.cx, from, message);
        }
    }

    /// A peer has told us what it takes itself to own.
    pub(crate) fn check_claims(&mut self, card: &Card) {
        if let Mode::Agreed(agreed) = &mut self.keeping.mode {
            agreed.check_claims(card);
        }
    }

    /// Answers a search for the descriptor around `key`.
    pub(crate) fn describe(&mut self, origin: PeerId, key: &Key) {
        if let Mode::Agreed(agreed) = &mut self.keeping.mode {
            agreed.describe(origin, key);
        }
    }

    /// A search of ours has found who holds a key.
    pub(crate) fn take_holders(&mut self, holders: Vec<Arc<Card>>) {
        holders.iter().for_each(|card| self.cx.hear_of(card));
        if let Mode::Eventual(eventual) = &mut self.keeping.mode {
            eventual.take_holders(&mut self.cx, holders);
        }
    }

    /// As a plan's commit would.
    #[cfg(test)]
    pub(crate) fn own(&mut self, ranges: Vec<Range>) {
        self.cx.own(ranges);
    }

    /// Sets in motion what `rule` has assigned.
    pub(crate) fn propose(&mut self, rule: usize, assignments: Vec<Assignment>) {
        match &mut self.keeping.mode {
            _ if self.keeping.is_paused => {}
            Mode::Eventual(_) if self.cx.io.rules().is_agreed() => {}
            Mode::Eventual(eventual) => eventual.propose(&mut self.cx, rule, assignments),
            Mode::Agreed(agreed) => agreed.propose(&mut self.cx, rule, &assignments),
        }
    }

    /// Sets in motion what rules want of agreed ranges.
    pub(crate) fn order(&mut self, orders: Vec<Order>) {
        if let (Mode::Agreed(agreed), false) = (&mut self.keeping.mode, self.keeping.is_paused) {
            agreed.order(&mut self.cx, orders);
        }
    }

    /// Copies what `peer` has of an eventual `range`, and we lack.
    pub(crate) fn pull(&mut self, peer: PeerId, range: Range) {
        if let Mode::Eventual(eventual) = &mut self.keeping.mode {
            eventual.repair(&mut self.cx, peer, range);
        }
    }

    /// Asks `peer` to do the same with us.
    pub(crate) fn push(&mut self, peer: PeerId, range: Range) {
        if let Mode::Eventual(eventual) = &mut self.keeping.mode {
            eventual.ask_to_pull(peer, range);
        }
    }

    /// Changes what our card says beside its ranges.
    pub(crate) fn amend_card(&mut self, amend: impl FnOnce(&mut Card)) {
        let mut card = Card::clone(self.cx.card());
        amend(&mut card);
        self.cx.publish(card, Vec::new());
    }

    /// Takes what we have in these eventual `ranges` for all that there is.
    pub(crate) fn accept_loss(&mut self, ranges: &RangeSet) {
        self.cx.holdings.end_loss(ranges);
        self.cx.io.save();
    }

    /// Starts this agreed `range` anew with the keys that are here.
    pub(crate) fn reclaim(&mut self, range: &Range) {
        if let Mode::Agreed(agreed) = &mut self.keeping.mode {
            agreed.reclaim(&mut self.cx, range);
        }
    }

    pub(crate) fn wake(&mut self, timer: Timer) {
        match &mut self.keeping.mode {
            Mode::Eventual(eventual) => eventual.wake(&mut self.cx, timer),
            Mode::Agreed(agreed) => agreed.wake(&mut self.cx, timer),
        }
    }

    /// `gaps` are the stretches beside our ranges that have long had no owner. Returns those that rules may fill.
    pub(crate) fn round(&mut self, mut gaps: Vec<Range>) -> Vec<Range> {
        let cx = &mut self.cx;
        match founding::step(cx, &mut self.keeping.ownerless_rounds) {
            founding::Step::Wait => {}
            founding::Step::Found => self.found_alone(),
            founding::Step::ReportLoss => gaps = vec![Range::all()],
        }
        match &mut self.keeping.mode {
            Mode::Eventual(eventual) => eventual.round(&mut self.cx),
            Mode::Agreed(agreed) => agreed.round(&mut self.cx, std::mem::take(&mut gaps)),
        }
        if self.cx.io.rules().is_agreed() {
            self.convert();
        }
        gaps
    }

    /// Draws the consequences of what has happened in this event so far.
    pub(crate) fn advance(&mut self) {
        let has_changed = self.cx.holdings.take_change();
        match &mut self.keeping.mode {
            Mode::Eventual(eventual) if has_changed => eventual.follow_holdings(&mut self.cx),
            Mode::Eventual(_) => {}
            Mode::Agreed(agreed) => agreed.advance(&mut self.cx),
        }
    }
}

// From one mode to the other.
impl Seam<'_> {
    /// The rules have changed. What the old ones had proposed is dropped.
    pub(crate) fn follow_rules(&mut self) {
        let cx = &mut self.cx;
        match &mut self.keeping.mode {
            Mode::Eventual(eventual) => eventual.withdraw_plan(cx),
            Mode::Agreed(agreed) => agreed.forget_rules(),
        }
        cx.holdings.note_news_for_rules();
        cx.io.save();
        if !cx.io.rules().keeps_further_copies() && !cx.card().copies.is_empty() {
            cx.keep_as(&cx.card().clone());
        }
        cx.members.raise_peak(cx.io);
        self.follow_consistency();
    }

    /// Changes the mode to that of the rules, if there is nothing to convert. There is no way back with an agreed range.
    pub(crate) fn follow_consistency(&mut self) {
        let cx = &mut self.cx;
        let holds_nothing = cx.card().held().next().is_none();
        // Keys that we have yet to hand to their owners must be in the conversion.
        let owes_keys = cx.members.has_joined() && cx.data.store().total().entries() > 0;
        match (&self.keeping.mode, cx.io.rules().is_agreed()) {
            (Mode::Eventual(_), true) if holds_nothing && !owes_keys => {
                self.become_agreed(&Layout::default())
            }
            (Mode::Eventual(_), false) => self.keeping.conversion.iter_mut().for_each(|it| it.call_off()),
            (Mode::Agreed(_), false) if holds_nothing => {
                self.keeping.mode = Mode::Eventual(Eventual::default());
                self.keeping.pass_on_cap();
                cx.holdings.note_change();
                cx.io.save();
            }
            _ => {}
        }
    }

    pub(crate) fn receive_conversion(&mut self, from: PeerId, message: conversion::Message) {
        let (conversion, cx) = (self.keeping.conversion.get_or_insert_default(), &mut self.cx);
        match (message, &self.keeping.mode) {
            (_, Mode::Eventual(_)) if !cx.io.rules().is_agreed() => {}
            (conversion::Message::Inventory(theirs), Mode::Eventual(_)) => conversion.hear(from, *theirs),
            (conversion::Message::Inventory(theirs), Mode::Agreed(agreed)) => {
                conversion.answer(from, &theirs, agreed.has_replicas())
            }
            (conversion::Message::Layout(layout), _) if conversion.takes_layout_from(from) => {
                self.take_layout(layout)
            }
            (conversion::Message::Layout(_), _) => {}
        }
    }

    fn convert(&mut self) {
        let Mode::Eventual(eventual) = &mut self.keeping.mode else { return };
        let (conversion, cx) = (self.keeping.conversion.get_or_insert_default(), &mut self.cx);
        if let Some((peer, range)) = conversion.any_difference(cx) {
            eventual.repair(cx, peer, range);
        }
        let is_final = eventual.is_still(cx);
        if let Some(layout) = conversion.round(cx, is_final) {
            self.take_layout(layout);
        }
    }

    fn take_layout(&mut self, layout: Arc<Layout>) {
        if let Mode::Eventual(_) = self.keeping.mode {
            tracing::info!(peer = self.cx.id.0, "the ranges have been converted, and are agreed from now on");
            self.become_agreed(&layout);
        }
        self.keeping.conversion.get_or_insert_default().keep(layout);
        self.cx.io.save();
    }

    fn become_agreed(&mut self, layout: &Layout) {
        let (mut agreed, own) = (Box::new(Agreed::new(self.cx.io)), self.cx.id);
        let groups = layout.ranges.iter().map(|(descriptor, source)| (descriptor.clone(), *source == own));
        agreed.found(&mut self.cx, groups.collect());
        self.keeping.mode = Mode::Agreed(agreed);
        self.keeping.pass_on_cap();
        self.cx.io.save();
    }
}
