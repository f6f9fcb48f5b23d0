//! One query: the operation that it sends, and what it makes of each outcome.

use std::mem::take;

use super::range_delete;
use crate::key::{Bytes, Key, Range};
use crate::peer::message::{Id, Lookup, Message, Operation, Retime};
use crate::peer::outcome::{Outcome, PageDeadlines};
use crate::peer::reads::PAGE;
use crate::peer::round_trip::Attempts;
use crate::peer::{Answer, Core, Expiry, Metadata, QueryError, Request, Scan, Ticket};
use crate::store::{Direction, Entry, NEVER, Record};

/// A write needs a new stamp once or twice, unless a replica has collected up to the end of time.
const MAX_RESTAMPS: u8 = 16;

pub(super) struct Query {
    pub ticket: Ticket,
    pub operation: Operation,
    pub attempts: Attempts,
    restamps: u8,
    /// What to say if time runs out.
    pub failure: QueryError,
    pub purpose: Purpose,
    /// Until we have a date to make a deadline of it.
    expiry: Option<Expiry>,
    /// What a scan has found so far.
    items: Vec<(Key, Bytes)>,
    deadlines: PageDeadlines,
    bytes: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Plain,
    /// A scan that takes what there is of a lost range.
    Salvage,
    /// The two steps of a range delete.
    FindDoomed,
    DeleteDoomed,
}

/// What an outcome means for its query.
pub(super) enum Step {
    Done(Result<Answer, QueryError>),
    /// The operation has changed, and goes out anew.
    Relaunch,
    /// It is repeated when its time comes.
    Wait,
}

impl Query {
    pub(super) fn of(core: &mut Core, ticket: Ticket, request: Request) -> Self {
        let (space, mut purpose, mut expiry) = (core.rules.key_space(), Purpose::Plain, None);
        let mut put = |key: Key, value: Option<Bytes>, keeps_deadline: bool| {
            let entry = Entry { key: space.position(&key), record: Record::new(core.clock.stamp(), value) };
            Operation::Put { entry, insist: false, keeps_deadline }
        };
        let operation = match request {
            Request::Get(key) => Operation::Get(space.position(&key)),
            Request::Describe(key) => Operation::Describe(space.position(&key)),
            Request::Put(key, value) => put(key, value, false),
            Request::PutExpiring(key, value, wanted) => {
                expiry = Some(wanted);
                put(key, Some(value), wanted == Expiry::Unchanged)
            }
            Request::Retime { key, expiry: wanted, wants_value } => {
                expiry = Some(wanted);
                let (key, stamp) = (space.position(&key), core.clock.stamp());
                Operation::Retime(Box::new(Retime {
                    key,
                    deadline: NEVER,
                    stamp,
                    insist: false,
                    wants_value,
                }))
            }
            Request::Scan(Scan { range, limit, direction, keys_only, salvages }) => {
                purpose = if salvages { Purpose::Salvage } else { Purpose::Plain };
                let back_from = (direction == Direction::Backward).then(|| range.near_end());
                Operation::Scan { range, limit: limit.clamp(1, PAGE.entries), keys_only, back_from }
            }
            Request::Count(range, limit) => Operation::Count { range, limit },
            Request::DeleteRange(range) => {
                purpose = Purpose::FindDoomed;
                Operation::Scan { range, limit: range_delete::PAGE_KEYS, keys_only: true, back_from: None }
            }
        };
        let (attempts, items, deadlines) = Default::default();
        let failure = QueryError::Unavailable;
        Self {
            ticket,
            operation,
            attempts,
            restamps: 0,
            failure,
            purpose,
            expiry,
            items,
            deadlines,
            bytes: 0,
        }
    }

    pub(super) fn take(&mut self, core: &mut Core, hops: u8, outcome: Outcome) -> Step {
        Step::Done(Ok(match (outcome, &mut self.operation) {
            (Outcome::Value(value), Operation::Get(_)) => Answer::Value { value, hops },
            (Outcome::Written { existed }, Operation::Put { .. }) => Answer::Written { existed },
            (Outcome::Retimed(found), Operation::Retime(_)) => Answer::Retimed(found),
            (Outcome::Counted { count, next }, Operation::Count { .. }) => Answer::Counted { count, next },
            (Outcome::Described(found), Operation::Describe(_)) => {
                Answer::Described(found.map(|(value_len, deadline)| Metadata {
                    value_len,
                    deadline: (deadline != NEVER).then(|| (deadline, core.time_until(deadline))),
                }))
            }
            (Outcome::Superseded(stamp), operation) if self.restamps < MAX_RESTAMPS => {
                self.restamps += 1;
                core.clock.observe(stamp);
                return if operation.restamp(core.clock.stamp()) { Step::Relaunch } else { Step::Wait };
            }
            (Outcome::Page { items, next, deadlines }, Operation::Scan { .. }) => {
                self.gather(items, deadlines);
                if next.as_ref().is_some_and(|next| self.go_on_from(next)) {
                    return Step::Relaunch;
                }
                self.page(next, None)
            }
            (Outcome::Further(key), Operation::Scan { range, back_from: Some(from), .. })
                if *from < key && range.contains(&key) =>
            {
                *from = key;
                return Step::Relaunch;
            }
            (Outcome::Lost { range, items, next, deadlines }, _) if self.purpose == Purpose::Salvage => {
                self.gather(items, deadlines);
                self.page(next, Some(range))
            }
            (Outcome::Lost { .. }, _) => return Step::Done(Err(QueryError::Lost)),
            (Outcome::Full, _) => return Step::Done(Err(QueryError::Full)),
            (Outcome::NoQuorum, _) => {
                self.failure = QueryError::NoQuorum;
                return Step::Wait;
            }
            _ => return Step::Wait,
        }))
    }

    fn gather(&mut self, items: Vec<(Key, Bytes)>, deadlines: PageDeadlines) {
        if let Operation::Scan { limit, .. } = &mut self.operation {
            *limit = limit.saturating_sub(items.len());
        }
        self.bytes += items.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>();
        let theirs = deadlines.into_iter().filter(|&(at, _)| at < items.len());
        self.deadlines.extend(theirs.map(|(at, deadline)| (self.items.len() + at, deadline)));
        if self.items.is_empty() { self.items = items } else { self.items.extend(items) }
    }

    /// Makes a scan one of what is beyond `bound`. Returns whether its page has room for that.
    fn go_on_from(&mut self, bound: &Key) -> bool {
        let Operation::Scan { range, limit, back_from, .. } = &mut self.operation else { return false };
        let direction = if back_from.is_some() { Direction::Backward } else { Direction::Forward };
        let Some(rest) = direction.rest_of(range, bound).filter(|rest| rest != range) else { return false };
        *back_from = back_from.as_ref().map(|_| rest.near_end());
        *range = rest;
        *limit > 0 && self.bytes < PAGE.bytes
    }

    fn page(&mut self, next: Option<Key>, lost: Option<Range>) -> Answer {
        Answer::Page { items: take(&mut self.items), next, deadlines: take(&mut self.deadlines), lost }
    }

    pub(super) fn send(&mut self, core: &mut Core, id: Id) {
        if let Some(expiry) = self.expiry {
            let Some(deadline) = core.deadline_for(expiry) else {
                return self.attempts.add(core.clock.now());
            };
            self.operation.set_deadline(deadline);
            self.expiry = None;
        }
        let careful = self.attempts.count > 0;
        // Now and then start from elsewhere, in case it is our own table that misleads.
        let detour = (self.attempts.count % 3 == 2).then(|| core.known.contacts.any(&mut core.rng)).flatten();
        let hops = u8::from(detour.is_some());
        let lookup = Lookup {
            origin: core.id,
            id,
            hops,
            trail: [0; 2],
            careful,
            via: None,
            operation: self.operation.clone(),
        };
        self.attempts.add(core.clock.now());
        core.send(detour.unwrap_or(core.id), Message::Lookup(Box::new(lookup)));
    }
}
