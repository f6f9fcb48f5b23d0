//! One query: the operation that it sends, and what it makes of each outcome.

use std::mem::take;

use super::command::{Form, OpenCommands, command_for};
use super::context::Context;
use super::range_delete;
use super::request::{Answer, Expiry, Metadata, QueryError, Request, Scan, Ticket};
use crate::key::{Bytes, Key, Range};
use crate::peer::data::{Lookup, Operation, Outcome, PAGE, PageDeadlines, Passage, Reading, Retime};
use crate::peer::io::{Attempts, Id};
use crate::peer::route::Course;
use crate::routing::{Owners, PeerId};
use crate::store::{Direction, Entry, NEVER, Record};

/// A write needs a new stamp once or twice, unless a replica has one from the end of time.
const MAX_RESTAMPS: u8 = 16;

pub(super) struct Query {
    pub ticket: Ticket,
    pub operation: Operation,
    pub attempts: Attempts,
    restamps: u8,
    /// Whether it is a write that some replica may have had.
    may_have_landed: bool,
    reading: Reading,
    /// Of a command: the peer that it was last sent to.
    pub addressee: Option<PeerId>,
    /// Its last repeat was left out, since another query went the same way.
    pub is_parked: bool,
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
    Command(Form),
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
    /// It is a command, and its range has a leader.
    Deliver,
    /// It is repeated when its time comes.
    Wait,
}

impl Query {
    pub(super) fn of(cx: &mut Context, ticket: Ticket, request: Request) -> Result<Self, QueryError> {
        let agreed = if cx.io.rules().is_agreed() || cx.ranges.are_agreed() {
            command_for(cx, request)
        } else {
            Err(request)
        };
        let request = match agreed {
            Ok((command, form, expiry)) => {
                return Ok(Self::new(
                    ticket,
                    Operation::Command(Box::new(command)),
                    Purpose::Command(form),
                    expiry,
                ));
            }
            Err(request) => request,
        };
        let (space, mut purpose, mut expiry) = (cx.io.rules().key_space(), Purpose::Plain, None);
        let mut put = |key: Key, value: Option<Bytes>, keeps_deadline: bool| {
            let entry = Entry { key: space.position(&key), record: Record::new(cx.io.stamp(), value) };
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
                let (key, stamp) = (space.position(&key), cx.io.stamp());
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
            Request::Update(..) => return Err(QueryError::NotAgreed),
            Request::Stale(read) => {
                return Ok(Self { reading: Reading::Stale, ..Self::of(cx, ticket, *read)? });
            }
            Request::Count(range, limit) => Operation::Count { range, limit },
            Request::DeleteRange(range) => {
                purpose = Purpose::FindDoomed;
                Operation::Scan { range, limit: range_delete::PAGE_KEYS, keys_only: true, back_from: None }
            }
        };
        Ok(Self::new(ticket, operation, purpose, expiry))
    }

    fn new(ticket: Ticket, operation: Operation, purpose: Purpose, expiry: Option<Expiry>) -> Self {
        let (attempts, items, deadlines, reading) = Default::default();
        Self {
            ticket,
            operation,
            attempts,
            restamps: 0,
            may_have_landed: false,
            reading,
            addressee: None,
            is_parked: false,
            purpose,
            expiry,
            items,
            deadlines,
            bytes: 0,
        }
    }

    /// What to say if time runs out.
    pub(super) fn failure(&self) -> QueryError {
        match self.purpose {
            _ if self.may_have_landed => QueryError::Uncertain,
            Purpose::Command(_) if self.expiry.is_none() => QueryError::NoQuorum,
            _ => QueryError::Unavailable,
        }
    }

    pub(super) fn take(&mut self, cx: &mut Context, hops: u8, outcome: Outcome) -> Step {
        Step::Done(Ok(match (outcome, &mut self.operation) {
            (Outcome::Verdict(verdict), _) if let Purpose::Command(form) = self.purpose => {
                return Step::Done(form.answer(verdict));
            }
            (Outcome::Found, Operation::Command(_)) if self.addressee.is_none() => return Step::Deliver,
            (Outcome::Value(value), Operation::Get(_)) => Answer::Value { value, hops },
            (Outcome::Written { existed }, Operation::Put { .. }) => Answer::Written { existed },
            (Outcome::Retimed(found), Operation::Retime(_)) => Answer::Retimed(found),
            (Outcome::Counted { count, next }, Operation::Count { .. }) => Answer::Counted { count, next },
            (Outcome::Described(found), Operation::Describe(_)) => {
                Answer::Described(found.map(|(value_len, deadline)| Metadata {
                    value_len,
                    deadline: (deadline != NEVER).then(|| (deadline, cx.time_until(deadline))),
                }))
            }
            (Outcome::Superseded(stamp), operation) if self.restamps < MAX_RESTAMPS => {
                self.restamps += 1;
                cx.io.clock_mut().observe(stamp);
                return if operation.restamp(cx.io.stamp()) { Step::Relaunch } else { Step::Wait };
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
            (Outcome::Lost { .. }, Operation::Command(_)) if self.may_have_landed => {
                return Step::Done(Err(QueryError::Uncertain));
            }
            (Outcome::Lost { .. }, _) => return Step::Done(Err(QueryError::Lost)),
            (Outcome::Full, _) if self.attempts.count > 1 => return Step::Done(Err(QueryError::Uncertain)),
            (Outcome::Full, _) => return Step::Done(Err(QueryError::Full)),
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

    pub(super) fn send(&mut self, cx: &mut Context, open: &mut OpenCommands, id: Id) {
        if let Some(expiry) = self.expiry {
            let Some(deadline) = cx.deadline_for(expiry) else {
                return self.attempts.add(cx.io.now());
            };
            self.operation.set_deadline(deadline);
            self.expiry = None;
        }
        let careful = self.attempts.count > 0;
        // Now and then start from elsewhere, in case it is our own table that misleads.
        let detour = (self.attempts.count % 3 == 2).then(|| cx.members.contacts().any(cx.rng)).flatten();
        let detour = detour.filter(|&peer| !cx.members.is_suspect(peer));
        self.attempts.add(cx.io.now());
        self.is_parked = false;
        let operation = match &self.operation {
            Operation::Command(_) => {
                self.addressee.take().into_iter().for_each(|silent| cx.members.suspect(cx.io, silent));
                let known = cx.router.shortcut_to(self.operation.key()).filter(|_| !careful);
                if let Some(Owners { range, leader: Some(leader), .. }) = known
                    && if *leader == cx.id {
                        cx.ranges.leader_of(self.operation.key()) == Some(cx.id)
                    } else {
                        cx.members.trusts(*leader)
                    }
                {
                    return self.deliver(cx, open, id, *leader, range.clone());
                }
                Operation::Find(self.operation.key().clone())
            }
            other => other.clone(),
        };
        self.may_have_landed |= matches!(operation, Operation::Put { .. } | Operation::Retime(_));
        let passage = Passage {
            reading: self.reading,
            is_repeat: careful && cx.ranges.are_agreed(),
            ..Passage::default()
        };
        let mut course = Course::new(cx.id, careful);
        course.hops = u8::from(detour.is_some());
        cx.send(detour.unwrap_or(cx.id), Lookup { id, course, operation, passage });
    }

    /// Sends a command to a replica of `range` that leads it, or reaches the one that does.
    pub(super) fn deliver(
        &mut self,
        cx: &mut Context,
        open: &mut OpenCommands,
        id: Id,
        to: PeerId,
        range: Range,
    ) {
        if let Operation::Command(command) = &mut self.operation
            && !self.may_have_landed
        {
            open.number(cx, command);
        }
        let mut course = Course::new(cx.id, self.may_have_landed);
        (course.hops, course.via) = (u8::from(to != cx.id), Some(range));
        (self.may_have_landed, self.addressee, self.is_parked) = (true, Some(to), false);
        self.attempts.last = cx.io.now();
        cx.send(to, Lookup { id, course, operation: self.operation.clone(), passage: Passage::default() });
    }
}
