//! Keeping requests from nodes of an older release that would misread them.

use std::time::Duration;

use actix::{AsyncContext, Context, Handler};

use super::{Arrive, NodeActor, Phase};
use crate::peer::{Event, QueryError, Request, Ticket};

/// A node that is starting may not know of all the others yet. A request waits for that, so long and so often.
const PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSES: u32 = 200;

impl NodeActor {
    /// Passes on a request that [needs recent peers](Request::needs_recent_peers), if every node is one.
    pub(in crate::net) fn admit(
        &mut self,
        ticket: Ticket,
        request: Request,
        pauses: u32,
        context: &mut Context<Self>,
    ) {
        let is_unsure =
            *self.home.phase.borrow() == Phase::CatchingUp && !self.home.mesh.are_deadlines_used();
        if let Some(address) = self.home.mesh.outdated_node() {
            self.home.desk.answer(ticket, Err(QueryError::Outdated(address)));
        } else if !is_unsure || !request.sets_deadline() {
            self.handle(Arrive(None, Event::Request(ticket, request)), context);
        } else if pauses < MAX_PAUSES {
            context.run_later(PAUSE, move |actor, context| actor.admit(ticket, request, pauses + 1, context));
        } else {
            self.home.desk.answer(ticket, Err(QueryError::Unavailable));
        }
    }
}
