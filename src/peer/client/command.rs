//! A write to an agreed range, at its origin.
//!
//! It is sent only to a peer that is known to lead the range, or to reach its leader. Until one is found, the origin only
//! asks who leads. So if time runs out with no such peer, the client is told that nothing was done.

use std::collections::BTreeSet;

use rand::RngExt;

use super::context::Context;
use super::request::{Answer, Expiry, QueryError, Request};
use crate::key::KeySpace;
use crate::peer::data::{Closed, Command, CommandId, Condition, Order, Retimed, Update, Updated, Verdict};
use crate::store::{NEVER, Stamp};

/// One in so many lists all that are open. It is drawn by lot, so that every range gets its share of those.
const COMMANDS_TO_A_LIST: u32 = 32;

/// The numbers of the commands that have been sent, and are still waited for.
#[derive(Default)]
pub(super) struct OpenCommands(BTreeSet<Stamp>);

/// Which answer a request expects.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Written,
    Retimed,
    Updated,
}

/// The command for `request`, with the expiry that its deadline is yet to be made of. A read is given back.
pub(super) fn command_for(
    cx: &mut Context,
    request: Request,
) -> Result<(Command, Form, Option<Expiry>), Request> {
    let (order, form, expiry) = order_for(cx.io.rules().key_space(), request)?;
    let id = CommandId { session: (cx.id, cx.io.first_id()), number: 0 };
    Ok((Command { id, closed: Closed::default(), order, is_written_ahead: false }, form, expiry))
}

fn order_for(space: KeySpace, request: Request) -> Result<(Order, Form, Option<Expiry>), Request> {
    let set = |value| Update::Set { value, when: Condition::Always, wants_value: false };
    let (key, update, expiry, form) = match request {
        Request::Put(key, value) => (key, set(value), Expiry::Never, Form::Written),
        Request::PutExpiring(key, value, expiry) => (key, set(Some(value)), expiry, Form::Written),
        Request::Retime { key, expiry, wants_value } => {
            (key, Update::Retime { when: Vec::new(), wants_value }, expiry, Form::Retimed)
        }
        Request::Update(key, update, expiry) => (key, update, expiry, Form::Updated),
        Request::DeleteRange(range) => return Ok((Order::Clear(range), Form::Updated, None)),
        read => return Err(read),
    };
    let deadline = (expiry != Expiry::Unchanged).then_some(NEVER);
    Ok((Order::Update { key: space.position(&key), update, deadline }, form, Some(expiry)))
}

impl OpenCommands {
    /// As it is first sent. Until a peer has heard from others its clock may be far behind, and ranges refuse old numbers.
    pub(super) fn number(&mut self, cx: &mut Context, command: &mut Command) {
        let number = cx.io.stamp();
        command.id.number = number;
        command.closed = if cx.rng.random_ratio(1, COMMANDS_TO_A_LIST) {
            Closed { below: number, except: Vec::from_iter(self.0.iter().copied()) }
        } else {
            Closed::below(self.0.first().copied().unwrap_or(number))
        };
        self.0.insert(number);
    }

    pub(super) fn close(&mut self, command: &Command) {
        self.0.remove(&command.id.number);
    }
}

impl Form {
    pub(super) fn answer(self, verdict: Verdict) -> Result<Answer, QueryError> {
        match (verdict, self) {
            (Verdict::Updated(Updated { existed, .. }), Self::Written) => Ok(Answer::Written { existed }),
            (Verdict::Updated(Updated { existed, had_deadline, value, .. }), Self::Retimed) => {
                Ok(Answer::Retimed(Retimed { existed, had_deadline, value }))
            }
            (Verdict::Updated(updated), Self::Updated) => Ok(Answer::Updated(updated)),
            (Verdict::Cleared(keys, next), _) => Ok(Answer::Deleted { keys, next }),
            (Verdict::Misfit(misfit), _) => Err(QueryError::Misfit(misfit)),
            (Verdict::Full, _) => Err(QueryError::Full),
            (Verdict::Forgotten, _) => Err(QueryError::Uncertain),
        }
    }
}
