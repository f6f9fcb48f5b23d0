//! What the keeping of ranges is handed, and the steps that both ways of keeping them share.

use std::sync::Arc;

use super::holdings::Holdings;
use crate::key::{Key, Range, RangeSet};
use crate::peer::data::Data;
use crate::peer::io::{Io, Report};
use crate::peer::members::Members;
use crate::peer::route::{Question, Router};
use crate::routing::{Card, PeerId, Reference};
use crate::rules::{Random, Verdict};
use crate::store::{Date, Entry};

/// `M` is what the parts of one mode have in common. The other mode cannot see it.
pub(super) struct Context<'a, M = ()> {
    pub id: PeerId,
    pub io: &'a mut Io,
    pub rng: &'a mut Random,
    pub members: &'a mut Members,
    pub router: &'a mut Router,
    pub data: &'a mut Data,
    pub holdings: &'a mut Holdings,
    pub mode: M,
}

impl<M> Context<'_, M> {
    pub(super) fn with<N>(&mut self, mode: N) -> Context<'_, N> {
        let Self { id, io, rng, members, router, data, holdings, .. } = self;
        Context { id: *id, io, rng, members, router, data, holdings, mode }
    }

    pub(super) fn card(&self) -> &Arc<Card> {
        self.members.card()
    }

    pub(super) fn suspect(&mut self, peer: PeerId) {
        self.members.suspect(self.io, peer);
    }

    pub(super) fn is_silent(&self, peer: PeerId) -> bool {
        self.members.is_silent(self.io, peer)
    }

    pub(super) fn is_absent(&self, peer: PeerId) -> bool {
        self.members.is_absent(self.io, peer)
    }

    pub(super) fn date(&self) -> Option<Date> {
        self.members.date(self.io)
    }

    pub(super) fn likely_date(&self) -> Date {
        self.members.likely_date(self.io)
    }

    pub(super) fn meet(&mut self, card: &Arc<Card>) {
        self.router.meet(self.io, self.members, card);
    }

    pub(super) fn hear_of(&mut self, card: &Arc<Card>) {
        self.router.hear_of(self.io, self.members, card);
    }

    pub(super) fn learn(&mut self, references: Vec<Reference>) {
        self.router.learn(self.io, self.members, references);
    }

    pub(super) fn ask(&mut self, question: Question, key: Key) {
        self.router.ask(self.rng, self.members, question, key);
    }

    pub(super) fn note_demand(&mut self, key: &Key) {
        self.data.note_demand(self.io, self.members.card(), key);
    }

    /// `entries` have arrived for balance or repair.
    pub(super) fn note_received(&mut self, entries: &[Entry]) {
        if !entries.is_empty() {
            let size = |entry: &Entry| entry.record.size(&entry.key) as u64;
            let live = || entries.iter().filter(|entry| entry.record.value.is_some());
            self.holdings.note_copying(self.io.now());
            self.io.report(Report::Received {
                entries: entries.len() as u64,
                bytes: entries.iter().map(size).sum(),
                live_entries: live().count() as u64,
                live_bytes: live().map(size).sum(),
            });
        }
    }

    /// Takes these ranges, and nothing else.
    pub(super) fn own(&mut self, ranges: Vec<Range>) {
        self.keep_as(&Card { ranges: ranges.into(), ..Card::new(self.id, self.card().capacity) });
    }

    /// Takes the ranges, marks and further copies of `model`. Copying and releasing follow by themselves.
    pub(super) fn keep_as(&mut self, model: &Card) {
        self.keep_as_planned(model, &[]);
    }

    /// The same, where `planned` are the cards that a plan gives to its parties, each of which is sent them all.
    pub(super) fn keep_as_planned(&mut self, model: &Card, planned: &[Arc<Card>]) {
        let Card { ranges, marks, copies, .. } = model.clone();
        let copies = if self.io.rules().keeps_further_copies() { copies } else { RangeSet::default() };
        let old = Card::clone(self.card());
        // Even a range that was never served may have keys in it.
        if !old.keeps_nothing() {
            self.holdings.expect_leftovers();
        }
        if model.owns_the_same_as(&old) && copies != old.copies {
            // That is none of the strategy's business.
            return self.publish(Card { copies, ..old }, Vec::new());
        }
        self.io.trace(None, Verdict::Fired, |_| format!("now owns {ranges:?}"));
        self.data.store_mut().align(&ranges);
        let neighbours = self.router.move_to(self.io, &old.ranges, &ranges);
        self.holdings.note_rearrangement(self.io.now());
        let is_later = model.version > old.version;
        let card = self.holdings.follow(Card { ranges, marks, copies, version: model.version, ..old });
        if is_later && card == *model && !planned.is_empty() {
            self.announce(card, neighbours, |mate| planned.iter().all(|party| party.id != mate.id));
        } else {
            self.publish(card, neighbours);
        }
    }

    /// Gives up all ranges at once, because others are known to cover them. The keys stay until
    /// those others confirm them.
    pub(super) fn abdicate(&mut self) {
        self.holdings.serve_only(RangeSet::default(), &RangeSet::default());
        self.own(Vec::new());
        self.router.forget_references();
    }

    /// Makes `card` ours, and tells our mates and the others `concerned`.
    pub(super) fn publish(&mut self, card: Card, concerned: Vec<PeerId>) {
        self.publish_to(card, concerned, |_| true);
    }

    /// The same, but only the mates that `is_concerned` picks are told. All must hear of a range that we
    /// take on, since any of them may hold it without our knowing.
    pub(super) fn publish_to(
        &mut self,
        card: Card,
        concerned: Vec<PeerId>,
        is_concerned: impl Fn(&Card) -> bool,
    ) {
        let card = Card { version: self.io.stamp(), ..self.holdings.follow(card) };
        self.announce(card, concerned, is_concerned);
    }

    fn announce(&mut self, card: Card, mut concerned: Vec<PeerId>, is_concerned: impl Fn(&Card) -> bool) {
        self.members.set_card(self.io, card);
        let mates = Vec::from_iter(self.members.mates().cards().filter(|mate| is_concerned(mate)).cloned());
        concerned.extend(mates.iter().map(|mate| mate.id));
        self.members.announce_to_all(concerned);
        for mate in &mates {
            // A peer with many ranges hears of its neighbours from those that it copies from.
            if !self.io.rules().is_by_range() || !self.card().shares_keys_with(mate) {
                self.router.file(self.io, self.members, mate, false);
            }
        }
        self.members.raise_peak(self.io);
    }

    /// A rule's plan has changed some ranges.
    pub(super) fn note_fired(&mut self, rule: usize) {
        self.io.note_fired(self.members.card(), rule, true);
    }
}
