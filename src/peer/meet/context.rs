//! What meetings are handed, and what their parts have in common.

use std::sync::Arc;

use super::average::Average;
use super::message::{Message, Purpose, Visit};
use super::portrait::Portrait;
use crate::key::Key;
use crate::peer::data::Data;
use crate::peer::io::{Io, Outbox};
use crate::peer::members::Members;
use crate::peer::ranges::Ranges;
use crate::peer::route::{Course, Router};
use crate::routing::{Card, PeerId};
use crate::rules::{Random, Survey, View};
use crate::store::Summary;

pub(super) struct Context<'a> {
    pub id: PeerId,
    pub io: &'a mut Io,
    pub rng: &'a mut Random,
    pub members: &'a mut Members,
    pub router: &'a mut Router,
    pub data: &'a Data,
    pub ranges: &'a Ranges,
    pub common: &'a mut Common,
}

#[derive(Default)]
pub(super) struct Common {
    pub average: Average,
    pub portrait: Portrait,
    pub outbox: Outbox<Message>,
}

impl Context<'_> {
    pub(super) fn card(&self) -> &Arc<Card> {
        self.members.card()
    }

    pub(super) fn send(&mut self, to: PeerId, message: Message) {
        self.common.outbox.send(to, message);
    }

    /// Sends something toward the owner of `key`, who may be this peer.
    pub(super) fn visit(&mut self, course: Course, key: Key, purpose: Purpose) {
        self.send(self.id, Message::Visit(Box::new(Visit { course, key, purpose })));
    }

    /// Of the keys in our ranges.
    pub(super) fn summary(&self) -> Summary {
        self.ranges.summary(self.card(), self.data.store())
    }

    /// How we describe ourselves, to partners and to our own rules.
    pub(super) fn view(&mut self) -> View {
        let (summary, rules, holdings) = (self.summary(), self.io.rules(), self.ranges.holdings());
        let (card, unit) = (self.members.card().clone(), rules.settings().load_unit);
        let portrait = self.common.portrait.of(holdings);
        View {
            group: self.members.group(summary.load(unit) as f64),
            summary,
            loads: if rules.needs_loads() {
                portrait.loads(&card, self.data.store(), unit)
            } else {
                Vec::new()
            },
            rates: if rules.is_by_range() { portrait.rates(&card, self.data.demand()) } else { Vec::new() },
            local_rate: Some(self.data.demand().local_rate()).filter(|&rate| rate > 0.0),
            sides: portrait.sides(),
            lost: holdings.lost().clone(),
            busy: self.ranges.are_busy(self.io, &card),
            calm: self.io.since(holdings.calm_since()) / self.io.rounds(1),
            card,
        }
    }

    /// `None` unless we have one range. Also while we are busy, since no plan could then come of it.
    pub(super) fn survey(&mut self) -> Option<Arc<Survey>> {
        let card = self.members.card();
        let range = card.range().filter(|_| !self.ranges.are_busy(self.io, card))?;
        let portrait = self.common.portrait.of(self.ranges.holdings());
        Some(portrait.survey(range, self.data.store(), self.io.settings().load_unit))
    }
}
