//! Clients' requests at the peer that took them, their *origin*: sent, sent again, and in the end answered.
//!
//! The origin is handed no store. Even a request for its own keys goes to itself as a message.

mod command;
mod context;
mod queries;
mod query;
mod range_delete;
mod request;

use context::Context;
use queries::Queries;
pub(crate) use request::{Answer, Request, Scan, Ticket};
pub use request::{Expiry, Metadata, QueryError};

use super::data::{Message, Response};
use super::io::{Io, Outbox, Outgoing};
use super::members::Members;
use super::ranges::Ranges;
use super::route::Router;
use crate::routing::PeerId;
use crate::rules::Random;

#[derive(Default)]
pub(crate) struct Clients {
    queries: Queries,
    outbox: Outbox<Message>,
    answers: Vec<(Ticket, Result<Answer, QueryError>)>,
}

/// The requests, with all that they are handed for one step.
pub(crate) struct Requests<'a> {
    cx: Context<'a>,
    queries: &'a mut Queries,
}

impl Clients {
    pub(crate) fn open<'a>(
        &'a mut self,
        io: &'a mut Io,
        rng: &'a mut Random,
        members: &'a mut Members,
        router: &'a mut Router,
        ranges: &'a Ranges,
    ) -> Requests<'a> {
        let Self { queries, outbox, answers } = self;
        Requests {
            cx: Context { id: members.id(), io, rng, members, router, ranges, outbox, answers },
            queries,
        }
    }

    pub(crate) fn are_waiting(&self) -> bool {
        self.queries.is_active()
    }

    pub(crate) fn take_outgoing(&mut self) -> Vec<Outgoing<Message>> {
        self.outbox.take()
    }

    pub(crate) fn take_answers(&mut self) -> Vec<(Ticket, Result<Answer, QueryError>)> {
        std::mem::take(&mut self.answers)
    }
}

impl Requests<'_> {
    pub(crate) fn begin(&mut self, ticket: Ticket, request: Request) {
        self.queries.begin(&mut self.cx, ticket, request);
    }

    pub(crate) fn receive(&mut self, from: PeerId, response: Response) {
        self.queries.receive(&mut self.cx, from, response);
    }

    pub(crate) fn beat(&mut self) {
        self.queries.beat(&mut self.cx);
    }
}
