//! All the requests that wait at their origin.
//!
//! A write to an agreed range is a `command`. Any other gets its stamp here, once, so that a late or repeated copy cannot undo a later write.
//! If a replica holds a greater stamp, from a faster clock, the write is stamped once more: after
//! that, anything greater was not yet acknowledged when this write began.
//!
//! Large writes take turns, a window of bytes at a time, so that they wait here and not in front of small
//! requests on the way.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::command::OpenCommands;
use super::context::Context;
use super::query::{Purpose, Query, Step};
use super::range_delete::RangeDeletes;
use super::request::{Answer, QueryError, Request, Ticket};
use crate::key::{Bytes, Key, MAX_VALUE_LEN};
use crate::peer::data::{Operation, Response};
use crate::peer::io::timeouts::TURN_ROUNDS;
use crate::peer::io::{Attempts, Id, Micros, RoundTrips, Timer, repeats_a_beat};
use crate::routing::{Owners, PeerId};

const MAX_PENDING: usize = 16_384;
const WINDOW_BYTES: usize = MAX_VALUE_LEN;

#[derive(Default)]
pub(super) struct Queries {
    /// Boxed, since a map keeps room for eleven once it has had one.
    pending: BTreeMap<Id, Box<Query>>,
    commands: OpenCommands,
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

    pub(super) fn begin(&mut self, cx: &mut Context, ticket: Ticket, request: Request) {
        let waiting =
            self.window.as_ref().map(|window| &window.waiting).filter(|_| request.large_len().is_some());
        // Better a refusal now than after a wait.
        let is_hopeless =
            |(_, _, since): &(_, _, Micros)| cx.io.since(*since) > cx.io.rounds(TURN_ROUNDS) / 2;
        let room = match self.pending.len() + waiting.map_or(0, VecDeque::len) {
            // It goes once its queries are answered, which busy clients would never allow.
            _ if cx.members.card().leaving && cx.ranges.are_gone(cx.members.card()) => {
                Err(QueryError::Stopped)
            }
            ..MAX_PENDING if !waiting.and_then(VecDeque::front).is_some_and(is_hopeless) => Ok(()),
            _ => Err(QueryError::Busy),
        };
        if let Err(error) = request.check_limits().and(room) {
            return cx.answer(ticket, Err(error));
        }
        if request.large_len().is_some() {
            self.window.get_or_insert_default().waiting.push_back((ticket, request, cx.io.now()));
            self.move_window(cx, None);
        } else {
            self.start(cx, ticket, request);
        }
    }

    /// Starts the large writes that there is room for, now that `done` needs none.
    fn move_window(&mut self, cx: &mut Context, done: Option<Id>) {
        let Some(mut window) = self.window.take() else { return };
        window.under_way.retain(|&(id, _)| Some(id) != done);
        let mut room = WINDOW_BYTES - window.under_way.iter().map(|(_, bytes)| bytes).sum::<usize>();
        while let Some((ticket, request, _)) =
            window.waiting.pop_front_if(|(_, request, _)| request.large_len() <= Some(room))
        {
            let bytes = request.large_len().unwrap_or(0);
            room -= bytes;
            window.under_way.extend(self.start(cx, ticket, request).map(|id| (id, bytes)));
        }
        self.window = (!window.under_way.is_empty()).then_some(window);
    }

    fn start(&mut self, cx: &mut Context, ticket: Ticket, request: Request) -> Option<Id> {
        let query = Query::of(cx, ticket, request);
        let query = query.map_err(|refusal| cx.answer(ticket, Err(refusal))).ok()?;
        Some(self.launch(cx, Box::new(query)))
    }

    pub(super) fn receive(&mut self, cx: &mut Context, from: PeerId, response: Response) {
        let Response { id, hops, outcome, owners } = response;
        if let Some(mut query) = self.pending.remove(&id) {
            let (bytes, attempts) = (query.operation.bytes() + outcome.bytes(), query.attempts);
            let step = query.take(cx, hops, outcome);
            if !matches!(step, Step::Deliver) {
                self.round_trips.note(cx.io.clock(), attempts, bytes, self.pending.len());
                self.move_window(cx, Some(id));
            }
            match (step, &owners) {
                (Step::Done(answer), _) => self.conclude(cx, &query, answer),
                (Step::Relaunch, _) => drop(self.launch(cx, query)),
                (Step::Deliver, Some(owners)) => {
                    query.deliver(
                        cx,
                        &mut self.commands,
                        id,
                        addressee(cx, from, owners),
                        owners.range.clone(),
                    );
                    self.pending.insert(id, query);
                }
                (Step::Deliver | Step::Wait, _) => drop(self.pending.insert(id, query)),
            }
            if let Some(owners) =
                owners.as_ref().filter(|owners| attempts.count > 1 && owners.leader.is_some())
            {
                self.wake(cx, from, owners);
            }
        } else if cx.ranges.are_agreed() {
            cx.members.note_late(cx.io, from);
        }
        if let Some(owners) = owners {
            cx.router.learn_shortcut(cx.io, *owners);
        }
    }

    /// An agreed range that was slow to answer has a leader. The queries that wait for it need wait no longer.
    fn wake(&mut self, cx: &mut Context, from: PeerId, owners: &Owners) {
        let to = addressee(cx, from, owners);
        for (&id, query) in
            self.pending.iter_mut().filter(|(_, query)| owners.range.contains(query.operation.key()))
        {
            if query.addressee.is_some_and(|addressee| addressee != to && !cx.members.trusts(addressee)) {
                query.deliver(cx, &mut self.commands, id, to, owners.range.clone());
            } else if query.is_parked {
                query.send(cx, &mut self.commands, id);
            }
        }
    }

    fn conclude(&mut self, cx: &mut Context, query: &Query, answer: Result<Answer, QueryError>) {
        if let Operation::Command(command) = &query.operation {
            self.commands.close(command);
        }
        let for_client = match (query.purpose, answer) {
            (Purpose::FindDoomed, Ok(Answer::Page { items, next, .. })) => {
                self.delete_all(cx, query.ticket, items, next)
            }
            (Purpose::DeleteDoomed, answer) => self.range_deletes.note(query.ticket, answer),
            (_, answer) => Some(answer),
        };
        for_client.into_iter().for_each(|answer| cx.answer(query.ticket, answer));
    }

    /// Returns the answer, if there is nothing to wait for.
    fn delete_all(
        &mut self,
        cx: &mut Context,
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
            let delete = Request::Put(cx.io.rules().key_space().key(&position), None);
            if let Ok(mut query) = Query::of(cx, ticket, delete) {
                query.purpose = Purpose::DeleteDoomed;
                self.launch(cx, Box::new(query));
            }
        }
        None
    }

    pub(super) fn beat(&mut self, cx: &mut Context) {
        let (deadline, mut done) = (cx.io.query_deadline(), Vec::new());
        let overdue = self.pending.extract_if(.., |_, query| cx.io.since(query.attempts.first) > deadline);
        for (id, query) in overdue.collect::<Vec<_>>() {
            self.conclude(cx, &query, Err(query.failure()));
            done.push(id);
        }
        let repeats = repeats_a_beat(self.pending.len());
        let is_due = |Query { attempts, operation, .. }: &Query| {
            let beats = match attempts.count {
                // The replicas of an agreed range hold a request until they can serve it, so it is seldom needed again.
                count @ 6.. if cx.ranges.are_agreed() => 6 << (count - 5).min(4),
                count => count.clamp(2, 6),
            };
            let least = cx.io.beats(beats.into());
            cx.io.since(attempts.last)
                >= least.max(self.round_trips.timeout(cx.io.clock(), *attempts, operation.bytes()))
        };
        let mut due: Vec<_> = self.pending.iter_mut().filter(|(_, query)| is_due(query)).collect();
        due.sort_by_key(|(_, query)| query.attempts.last);
        let mut ways_taken = BTreeSet::new();
        for (&id, query) in due.into_iter().take(repeats) {
            // If the range is down, one of its queries is enough to find out when it is back.
            if cx.ranges.are_agreed()
                && query.attempts.count > 1
                && !ways_taken.insert(way_to(cx, query.operation.key()))
            {
                query.attempts.add(cx.io.now());
                query.is_parked = true;
            } else {
                query.send(cx, &mut self.commands, id);
            }
            done.push(id);
        }
        if let Some(window) = &mut self.window {
            let overdue_since = cx.io.now().saturating_sub(cx.io.rounds(TURN_ROUNDS));
            let is_overdue = |(_, _, since): &mut (_, _, Micros)| *since < overdue_since;
            while let Some((ticket, ..)) = window.waiting.pop_front_if(is_overdue) {
                cx.answer(ticket, Err(QueryError::Busy));
            }
        }
        done.into_iter().for_each(|id| self.move_window(cx, Some(id)));
        cx.io.arm_if(Timer::Requests, self.is_active());
    }

    /// Under a new id, so that answers to an earlier step are ignored.
    fn launch(&mut self, cx: &mut Context, mut query: Box<Query>) -> Id {
        let id = cx.io.fresh_id();
        query.attempts = Attempts::default();
        query.send(cx, &mut self.commands, id);
        self.pending.insert(id, query);
        cx.io.arm(Timer::Requests);
        id
    }
}

/// Where to send a command, going by an answer `from` one of the range's `owners`.
fn addressee(cx: &Context, from: PeerId, owners: &Owners) -> PeerId {
    owners.leader.filter(|&leader| cx.members.trusts(leader)).unwrap_or(from)
}

/// The start of the last range that we know of which does not start after `key`.
fn way_to(cx: &Context, key: &Key) -> Option<Key> {
    let referenced = cx.router.table().near(key, 1).iter().map(|known| &known.range);
    let known =
        cx.router.shortcut_to(key).map(|owners| &owners.range).into_iter().chain(cx.members.card().ranges());
    known.chain(referenced).map(|range| range.start()).filter(|&start| start <= key).max().cloned()
}
