//! A client's request at the peer that took it: sent, sent again, and in the end answered.
//!
//! A write gets its stamp here, once, so that a late or repeated copy cannot undo a later write.
//! If a replica holds a greater stamp, from a faster clock, the write is stamped once more: after
//! that, anything greater was not yet acknowledged when this write began. One that is older than the
//! tombstones which a replica has collected is stamped again too.

use std::collections::BTreeMap;

use super::lookup::PAGE;
use super::message::{Id, Lookup, Message, Operation, Outcome};
use super::{Answer, Core, Effect, Micros, QueryError, Request, Ticket};
use crate::key::{Bytes, Key};
use crate::store::{Entry, Record};

const MAX_PENDING: usize = 16_384;
/// A write needs a new stamp once or twice, unless a replica has collected up to the end of time.
const MAX_RESTAMPS: u8 = 16;

#[derive(Default)]
pub(super) struct Queries {
    /// Boxed, since a map keeps room for eleven once it has had one.
    pending: BTreeMap<Id, Box<Query>>,
}

struct Query {
    ticket: Ticket,
    operation: Operation,
    attempts: u64,
    restamps: u8,
    sent: Micros,
    /// When it began, or last got a part of its answer.
    progress: Micros,
    /// What to say if time runs out.
    failure: QueryError,
    takes_lost_pages: bool,
    items: Vec<(Key, Bytes)>,
    bytes: usize,
}

impl Queries {
    pub(super) fn is_active(&self) -> bool {
        !self.pending.is_empty()
    }

    pub(super) fn begin(&mut self, core: &mut Core, ticket: Ticket, request: Request) {
        let room = match self.pending.len() {
            // It goes once its queries are answered, which busy clients would never allow.
            _ if core.card().leaving && core.held.is_empty() => Err(QueryError::Stopped),
            ..MAX_PENDING => Ok(()),
            _ => Err(QueryError::Busy),
        };
        if let Err(error) = request.check_limits().and(room) {
            return core.outbox.push(Effect::Answer(ticket, Err(error)));
        }
        let space = core.rules.key_space();
        let takes_lost_pages = matches!(request, Request::Salvage(..));
        let operation = match request {
            Request::Get(key) => Operation::Get(space.position(&key)),
            Request::Put(key, value) => {
                let entry =
                    Entry { key: space.position(&key), record: Record::new(core.clock.stamp(), value) };
                Operation::Put { entry, insist: false }
            }
            Request::Scan(range, limit) | Request::Salvage(range, limit) => {
                Operation::Scan { range, limit: limit.clamp(1, PAGE.entries) }
            }
        };
        let (failure, items) = (QueryError::Unavailable, Vec::new());
        self.launch(
            core,
            Box::new(Query {
                ticket,
                operation,
                attempts: 0,
                restamps: 0,
                sent: 0,
                progress: 0,
                failure,
                takes_lost_pages,
                items,
                bytes: 0,
            }),
        );
    }

    pub(super) fn receive(&mut self, core: &mut Core, id: Id, hops: u8, outcome: Outcome) {
        let Some(mut query) = self.pending.remove(&id) else { return };
        let answer = match (outcome, &mut query.operation) {
            (Outcome::Value(value), Operation::Get(_)) => Answer::Value { value, hops },
            (Outcome::Written { existed }, Operation::Put { .. }) => Answer::Written { existed },
            (Outcome::Superseded(stamp), Operation::Put { entry, insist })
                if query.restamps < MAX_RESTAMPS =>
            {
                query.restamps += 1;
                core.clock.observe(stamp);
                (entry.record.stamp, *insist) = (core.clock.stamp(), true);
                return self.launch(core, query);
            }
            (Outcome::Page { items, next }, Operation::Scan { range, limit }) => {
                *limit = limit.saturating_sub(items.len());
                query.bytes += items.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>();
                if query.items.is_empty() {
                    query.items = items
                } else {
                    query.items.extend(items)
                }
                let rest =
                    next.as_ref().filter(|&next| next > range.start()).and_then(|next| range.from(next));
                if let Some(rest) = rest.filter(|_| *limit > 0 && query.bytes < PAGE.bytes) {
                    *range = rest;
                    return self.launch(core, query);
                }
                Answer::Page { items: query.items, next, lost: None }
            }
            (Outcome::Lost { range, items, next }, Operation::Scan { .. }) if query.takes_lost_pages => {
                query.items.extend(items);
                Answer::Page { items: query.items, next, lost: Some(range) }
            }
            (Outcome::Lost { .. }, Operation::Get(_) | Operation::Scan { .. }) => {
                return core.outbox.push(Effect::Answer(query.ticket, Err(QueryError::Lost)));
            }
            (outcome, _) => {
                if let Outcome::NoQuorum = outcome {
                    query.failure = QueryError::NoQuorum;
                }
                self.pending.insert(id, query);
                return;
            }
        };
        core.outbox.push(Effect::Answer(query.ticket, Ok(answer)));
    }

    pub(super) fn beat(&mut self, core: &mut Core) {
        let deadline = core.query_deadline();
        for (_, query) in self.pending.extract_if(.., |_, query| core.clock.since(query.progress) > deadline)
        {
            core.outbox.push(Effect::Answer(query.ticket, Err(query.failure)));
        }
        let repeats = repeats_a_beat(self.pending.len());
        let is_due =
            |query: &Query| core.clock.since(query.sent) >= core.clock.beats(query.attempts.clamp(2, 6));
        let mut due: Vec<_> = self.pending.iter_mut().filter(|(_, query)| is_due(query)).collect();
        due.sort_by_key(|(_, query)| query.sent);
        due.into_iter().take(repeats).for_each(|(&id, query)| query.send(core, id));
    }

    /// Under a new id, so that answers to an earlier step are ignored.
    fn launch(&mut self, core: &mut Core, mut query: Box<Query>) {
        let id = core.ids.fresh();
        (query.attempts, query.progress) = (0, core.clock.now());
        query.send(core, id);
        self.pending.insert(id, query);
    }
}

impl Query {
    fn send(&mut self, core: &mut Core, id: Id) {
        let careful = self.attempts > 0;
        // Now and then start from elsewhere, in case it is our own table that misleads.
        let detour = (self.attempts % 3 == 2).then(|| core.known.contacts.any(&mut core.rng)).flatten();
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
        (self.attempts, self.sent) = (self.attempts + 1, core.clock.now());
        core.send(detour.unwrap_or(core.id), Message::Lookup(Box::new(lookup)));
    }
}

/// How many of `pending` requests may be sent again at once. When many are late the cause is
/// likelier load than loss, and repeating them all would make it worse until none got through.
pub(super) fn repeats_a_beat(pending: usize) -> usize {
    16 + pending / 32
}
