//! A client's request at the peer that took it: sent, sent again, and in the end answered.
//!
//! A write gets its stamp here, once, so that a late or repeated copy cannot undo a later write.
//! If a replica holds a greater stamp, from a faster clock, the write is stamped once more: after
//! that, anything greater was not yet acknowledged when this write began. One that is older than the
//! tombstones which a replica has collected is stamped again too.
//!
//! Large writes take turns, a window of bytes at a time, so that they wait here and not in front of small
//! requests on the way.

mod range_delete;
mod single;

use std::collections::{BTreeMap, VecDeque};

use super::message::Id;
use super::outcome::Outcome;
use super::round_trip::{Attempts, RoundTrips};
use super::timeouts::TURN_ROUNDS;
use super::{Answer, Core, Effect, Micros, QueryError, Request, Ticket};
use crate::key::{Bytes, Key, MAX_VALUE_LEN};
use range_delete::RangeDeletes;
use single::{Purpose, Query, Step};

const MAX_PENDING: usize = 16_384;
const WINDOW_BYTES: usize = MAX_VALUE_LEN;

#[derive(Default)]
pub(super) struct Queries {
    /// Boxed, since a map keeps room for eleven once it has had one.
    pending: BTreeMap<Id, Box<Query>>,
    round_trips: RoundTrips,
    range_deletes: RangeDeletes,
    /// Only while there are large writes.
    window: Option<Box<Window>>,
}

#[derive(Default)]
struct Window {
    /// The large writes that are on their first attempt, and their sizes. One that has had to be repeated may
    /// be for a range that is down, and must not hold up the others.
    under_way: Vec<(Id, usize)>,
    /// With the time since which each has waited.
    waiting: VecDeque<(Ticket, Request, Micros)>,
}

impl Queries {
    pub(super) fn is_active(&self) -> bool {
        !self.pending.is_empty() || self.window.is_some()
    }

    pub(super) fn begin(&mut self, core: &mut Core, ticket: Ticket, request: Request) {
        let waiting =
            self.window.as_ref().map(|window| &window.waiting).filter(|_| request.large_len().is_some());
        // Better a refusal now than after a wait.
        let is_hopeless =
            |(_, _, since): &(_, _, Micros)| core.clock.since(*since) > core.clock.rounds(TURN_ROUNDS) / 2;
        let room = match self.pending.len() + waiting.map_or(0, VecDeque::len) {
            // It goes once its queries are answered, which busy clients would never allow.
            _ if core.card().leaving && core.held.is_empty() => Err(QueryError::Stopped),
            ..MAX_PENDING if !waiting.and_then(VecDeque::front).is_some_and(is_hopeless) => Ok(()),
            _ => Err(QueryError::Busy),
        };
        if let Err(error) = request.check_limits().and(room) {
            return core.outbox.push(Effect::Answer(ticket, Err(error)));
        }
        if request.large_len().is_some() {
            self.window.get_or_insert_default().waiting.push_back((ticket, request, core.clock.now()));
            self.move_window(core, None);
        } else {
            self.start(core, ticket, request);
        }
    }

    /// Starts the large writes that there is room for, now that `done` needs none.
    fn move_window(&mut self, core: &mut Core, done: Option<Id>) {
        let Some(mut window) = self.window.take() else { return };
        window.under_way.retain(|&(id, _)| Some(id) != done);
        let mut room = WINDOW_BYTES - window.under_way.iter().map(|(_, bytes)| bytes).sum::<usize>();
        while let Some((ticket, request, _)) =
            window.waiting.pop_front_if(|(_, request, _)| request.large_len() <= Some(room))
        {
            let bytes = request.large_len().unwrap_or(0);
            room -= bytes;
            window.under_way.push((self.start(core, ticket, request), bytes));
        }
        self.window = (!window.under_way.is_empty()).then_some(window);
    }

    fn start(&mut self, core: &mut Core, ticket: Ticket, request: Request) -> Id {
        let query = Query::of(core, ticket, request);
        self.launch(core, Box::new(query))
    }

    pub(super) fn receive(&mut self, core: &mut Core, id: Id, hops: u8, outcome: Outcome) {
        let Some(mut query) = self.pending.remove(&id) else { return };
        let bytes = query.operation.bytes() + outcome.bytes();
        self.round_trips.note(&core.clock, query.attempts, bytes, self.pending.len());
        self.move_window(core, Some(id));
        match query.take(core, hops, outcome) {
            Step::Done(answer) => self.conclude(core, &query, answer),
            Step::Relaunch => drop(self.launch(core, query)),
            Step::Wait => drop(self.pending.insert(id, query)),
        }
    }

    fn conclude(&mut self, core: &mut Core, query: &Query, answer: Result<Answer, QueryError>) {
        let for_client = match (query.purpose, answer) {
            (Purpose::FindDoomed, Ok(Answer::Page { items, next, .. })) => {
                self.delete_all(core, query.ticket, items, next)
            }
            (Purpose::DeleteDoomed, answer) => self.range_deletes.note(query.ticket, answer),
            (_, answer) => Some(answer),
        };
        for_client.into_iter().for_each(|answer| core.outbox.push(Effect::Answer(query.ticket, answer)));
    }

    /// Returns the answer, if there is nothing to wait for.
    fn delete_all(
        &mut self,
        core: &mut Core,
        ticket: Ticket,
        mut doomed: Vec<(Key, Bytes)>,
        mut next: Option<Key>,
    ) -> Option<Result<Answer, QueryError>> {
        if doomed.is_empty() {
            return Some(Ok(Answer::Deleted { keys: 0, next }));
        }
        // Many range deletes at once must leave room for other requests.
        let room = (MAX_PENDING / 4).saturating_sub(self.pending.len()).max(1);
        if let Some((first_spared, _)) = doomed.get(room) {
            next = Some(first_spared.clone());
            doomed.truncate(room);
        }
        self.range_deletes.expect(ticket, doomed.len(), next);
        for (position, _) in doomed {
            let delete = Request::Put(core.rules.key_space().key(&position), None);
            let mut query = Box::new(Query::of(core, ticket, delete));
            query.purpose = Purpose::DeleteDoomed;
            self.launch(core, query);
        }
        None
    }

    pub(super) fn beat(&mut self, core: &mut Core) {
        let (deadline, mut done) = (core.query_deadline(), Vec::new());
        let overdue =
            self.pending.extract_if(.., |_, query| core.clock.since(query.attempts.first) > deadline);
        for (id, query) in overdue.collect::<Vec<_>>() {
            self.conclude(core, &query, Err(query.failure.clone()));
            done.push(id);
        }
        let repeats = repeats_a_beat(self.pending.len());
        let is_due = |Query { attempts, operation, .. }: &Query| {
            let least = core.clock.beats(attempts.count.clamp(2, 6).into());
            core.clock.since(attempts.last)
                >= least.max(self.round_trips.timeout(&core.clock, *attempts, operation.bytes()))
        };
        let mut due: Vec<_> = self.pending.iter_mut().filter(|(_, query)| is_due(query)).collect();
        due.sort_by_key(|(_, query)| query.attempts.last);
        for (&id, query) in due.into_iter().take(repeats) {
            query.send(core, id);
            done.push(id);
        }
        if let Some(window) = &mut self.window {
            let is_overdue = |(_, _, since): &mut (_, _, Micros)| {
                core.clock.since(*since) > core.clock.rounds(TURN_ROUNDS)
            };
            while let Some((ticket, ..)) = window.waiting.pop_front_if(is_overdue) {
                core.outbox.push(Effect::Answer(ticket, Err(QueryError::Busy)));
            }
        }
        done.into_iter().for_each(|id| self.move_window(core, Some(id)));
    }

    /// Under a new id, so that answers to an earlier step are ignored.
    fn launch(&mut self, core: &mut Core, mut query: Box<Query>) -> Id {
        let id = core.ids.fresh();
        query.attempts = Attempts::default();
        query.send(core, id);
        self.pending.insert(id, query);
        id
    }
}

/// How many of `pending` requests may be sent again at once. When many are late the cause is
/// likelier load than loss, and repeating them all would make it worse until none got through.
pub(super) fn repeats_a_beat(pending: usize) -> usize {
    16 + pending / 32
}
