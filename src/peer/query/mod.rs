//! A client's request at the peer that took it: sent, sent again, and in the end answered.
//!
//! A write to an agreed range is a `command`. Any other gets its stamp here, once, so that a late or repeated copy cannot undo a later write.
//! If a replica holds a greater stamp, from a faster clock, the write is stamped once more: after
//! that, anything greater was not yet acknowledged when this write began.
//!
//! Large writes take turns, a window of bytes at a time, so that they wait here and not in front of small
//! requests on the way.

mod command;
mod range_delete;
mod single;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::message::{Id, Operation, Response};
use super::round_trip::{Attempts, RoundTrips};
use super::timeouts::TURN_ROUNDS;
use super::{Answer, Core, Effect, Micros, QueryError, Request, Ticket};
use crate::key::{Bytes, Key, MAX_VALUE_LEN};
use crate::routing::{Owners, PeerId};
use command::OpenCommands;
use range_delete::RangeDeletes;
use single::{Purpose, Query, Step};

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
            window.under_way.extend(self.start(core, ticket, request).map(|id| (id, bytes)));
        }
        self.window = (!window.under_way.is_empty()).then_some(window);
    }

    fn start(&mut self, core: &mut Core, ticket: Ticket, request: Request) -> Option<Id> {
        let query = Query::of(core, ticket, request);
        let query = query.map_err(|refusal| core.outbox.push(Effect::Answer(ticket, Err(refusal)))).ok()?;
        Some(self.launch(core, Box::new(query)))
    }

    pub(super) fn receive(&mut self, core: &mut Core, from: PeerId, response: Response) {
        let Response { id, hops, outcome, owners } = response;
        if let Some(mut query) = self.pending.remove(&id) {
            let (bytes, attempts) = (query.operation.bytes() + outcome.bytes(), query.attempts);
            let step = query.take(core, hops, outcome);
            if !matches!(step, Step::Deliver) {
                self.round_trips.note(&core.clock, attempts, bytes, self.pending.len());
                self.move_window(core, Some(id));
            }
            match (step, &owners) {
                (Step::Done(answer), _) => self.conclude(core, &query, answer),
                (Step::Relaunch, _) => drop(self.launch(core, query)),
                (Step::Deliver, Some(owners)) => {
                    query.deliver(
                        core,
                        &mut self.commands,
                        id,
                        addressee(core, from, owners),
                        owners.range.clone(),
                    );
                    self.pending.insert(id, query);
                }
                (Step::Deliver | Step::Wait, _) => drop(self.pending.insert(id, query)),
            }
            if let Some(owners) =
                owners.as_ref().filter(|owners| attempts.count > 1 && owners.leader.is_some())
            {
                self.wake(core, from, owners);
            }
        } else if core.is_agreed() {
            core.known.detector.note_late(from, core.clock.now());
        }
        if let Some(owners) = owners {
            core.known.shortcuts.learn(*owners, core.rules.settings().shortcuts);
        }
    }

    /// An agreed range that was slow to answer has a leader. The queries that wait for it need wait no longer.
    fn wake(&mut self, core: &mut Core, from: PeerId, owners: &Owners) {
        let to = addressee(core, from, owners);
        for (&id, query) in
            self.pending.iter_mut().filter(|(_, query)| owners.range.contains(query.operation.key()))
        {
            if query.addressee.is_some_and(|addressee| addressee != to && !core.trusts(addressee)) {
                query.deliver(core, &mut self.commands, id, to, owners.range.clone());
            } else if query.is_parked {
                query.send(core, &mut self.commands, id);
            }
        }
    }

    fn conclude(&mut self, core: &mut Core, query: &Query, answer: Result<Answer, QueryError>) {
        if let Operation::Command(command) = &query.operation {
            self.commands.close(command);
        }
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
            if let Ok(mut query) = Query::of(core, ticket, delete) {
                query.purpose = Purpose::DeleteDoomed;
                self.launch(core, Box::new(query));
            }
        }
        None
    }

    pub(super) fn beat(&mut self, core: &mut Core) {
        let (deadline, mut done) = (core.query_deadline(), Vec::new());
        let overdue =
            self.pending.extract_if(.., |_, query| core.clock.since(query.attempts.first) > deadline);
        for (id, query) in overdue.collect::<Vec<_>>() {
            self.conclude(core, &query, Err(query.failure()));
            done.push(id);
        }
        let repeats = repeats_a_beat(self.pending.len());
        let is_due = |Query { attempts, operation, .. }: &Query| {
            let beats = match attempts.count {
                // The replicas of an agreed range hold a request until they can serve it, so it is seldom needed again.
                count @ 6.. if core.is_agreed() => 6 << (count - 5).min(4),
                count => count.clamp(2, 6),
            };
            let least = core.clock.beats(beats.into());
            core.clock.since(attempts.last)
                >= least.max(self.round_trips.timeout(&core.clock, *attempts, operation.bytes()))
        };
        let mut due: Vec<_> = self.pending.iter_mut().filter(|(_, query)| is_due(query)).collect();
        due.sort_by_key(|(_, query)| query.attempts.last);
        let mut ways_taken = BTreeSet::new();
        for (&id, query) in due.into_iter().take(repeats) {
            // If the range is down, one of its queries is enough to find out when it is back.
            if core.is_agreed()
                && query.attempts.count > 1
                && !ways_taken.insert(way_to(core, query.operation.key()))
            {
                query.attempts.add(core.clock.now());
                query.is_parked = true;
            } else {
                query.send(core, &mut self.commands, id);
            }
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
        query.send(core, &mut self.commands, id);
        self.pending.insert(id, query);
        id
    }
}

/// Where to send a command, going by an answer `from` one of the range's `owners`.
fn addressee(core: &Core, from: PeerId, owners: &Owners) -> PeerId {
    owners.leader.filter(|&leader| core.trusts(leader)).unwrap_or(from)
}

/// The start of the last range that we know of which does not start after `key`.
fn way_to(core: &Core, key: &Key) -> Option<Key> {
    let referenced = core.known.table.near(key, 1).iter().map(|known| &known.range);
    let known =
        core.known.shortcuts.to(key).map(|owners| &owners.range).into_iter().chain(core.card().ranges());
    known.chain(referenced).map(|range| range.start()).filter(|&start| start <= key).max().cloned()
}

/// How many of `pending` requests may be sent again at once. When many are late the cause is
/// likelier load than loss, and repeating them all would make it worse until none got through.
pub(super) fn repeats_a_beat(pending: usize) -> usize {
    16 + pending / 32
}
