//! What requests at their origin are handed.

use std::time::{Duration, UNIX_EPOCH};

use super::request::{Answer, Expiry, QueryError, Ticket};
use crate::peer::data::{Lookup, Message};
use crate::peer::io::{Io, Outbox};
use crate::peer::members::Members;
use crate::peer::ranges::Ranges;
use crate::peer::route::Router;
use crate::routing::PeerId;
use crate::rules::Random;
use crate::store::{Date, NEVER};

/// Redis clients take a deadline for a signed number.
const LAST_DEADLINE: Date = i64::MAX as Date;

pub(super) struct Context<'a> {
    pub id: PeerId,
    pub io: &'a mut Io,
    pub rng: &'a mut Random,
    pub members: &'a mut Members,
    pub router: &'a mut Router,
    pub ranges: &'a Ranges,
    pub outbox: &'a mut Outbox<Message>,
    pub answers: &'a mut Vec<(Ticket, Result<Answer, QueryError>)>,
}

impl Context<'_> {
    pub(super) fn send(&mut self, to: PeerId, lookup: Lookup) {
        self.outbox.send(to, Message::Lookup(Box::new(lookup)));
    }

    pub(super) fn answer(&mut self, ticket: Ticket, answer: Result<Answer, QueryError>) {
        self.answers.push((ticket, answer));
    }

    /// `None` if it takes the date, and we have none.
    pub(super) fn deadline_for(&self, expiry: Expiry) -> Option<Date> {
        let (from, span) = match expiry {
            Expiry::Never | Expiry::Unchanged => return Some(NEVER),
            Expiry::After(Duration::ZERO) => (0, Duration::ZERO),
            Expiry::After(_) if self.members.awaits_third_clock(self.io) => return None,
            Expiry::After(span) => (self.members.date_for_clients(self.io), span),
            Expiry::At(time) => (0, time.duration_since(UNIX_EPOCH).unwrap_or_default()),
        };
        let millis = span.as_nanos().div_ceil(Duration::from_millis(1).as_nanos());
        let deadline = (u128::from(from) + millis).min(LAST_DEADLINE.into()) as Date;
        // One that has passed here must have passed at every replica.
        Some(if deadline <= self.members.date(self.io)? { 0 } else { deadline })
    }

    pub(super) fn time_until(&self, deadline: Date) -> Duration {
        Duration::from_millis(deadline.saturating_sub(self.members.date_for_clients(self.io)))
    }
}
