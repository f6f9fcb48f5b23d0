//! An overlay with clients that contend for a few keys through all peers, and whose every request is recorded.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::key::{Bytes, Key, Range, RangeSet};
use crate::peer::{Answer, Condition, Expiry, Micros, QueryError, Request, Scan, Ticket, Update};
use crate::routing::PeerId;
use crate::sim::census::Census;
use crate::sim::run::ANSWER_ROUNDS;
use crate::sim::tests::linearizable::Record;
use crate::sim::{ROUND, Run};
use crate::store::Direction;

const REQUESTS_A_ROUND: f64 = 16.0;
/// So many keys are contended at a time. They move along the key space, and so does the load.
const BUSY_KEYS: usize = 5;
const REQUESTS_A_KEY: u64 = 40;
/// A key with so many writes of unknown outcome is only read, or the check could take for ever.
const MAX_UNSETTLED: usize = 4;
/// Nor is one with so many reads open asked about at all.
const MAX_OPEN_READS: usize = 8;
/// Times to live, in rounds.
const LIVING_ROUNDS: [u64; 5] = [0, 1, 2, 8, 100_000];
/// Guarantee 8: 3 seconds on a node.
const SERVING_ROUNDS: u64 = 6;

/// What clients may expect.
#[derive(Clone, PartialEq)]
pub(super) enum Service {
    /// Every request is served soon, unless it enters at one of these.
    Prompt(Vec<PeerId>),
    /// Any may fail.
    Unsure,
}

pub(super) struct Clients {
    pub run: Run<'static>,
    pub record: Record,
    /// The first request that should have been served, and was not.
    pub outage: Option<String>,
    /// A scan goes from range to range. Where rules may cut them to any number, it gets so much longer for each.
    pub scan_time_a_range: Micros,
    service: Service,
    /// Each with its peer, and its start if it must be served.
    open: BTreeMap<Ticket, (PeerId, Option<Micros>)>,
    keys: Vec<Key>,
    /// The ranges of keys that have been added only for their size.
    ballast: Vec<Range>,
    /// The last value that was sent for each key, for a compare-and-swap to expect.
    guesses: BTreeMap<Key, Bytes>,
    requests: u64,
}

impl Clients {
    /// The run's keys have themselves as values.
    pub(super) fn of(run: Run<'static>) -> Self {
        let (mut record, mut keys) = (Record::default(), run.keys.clone());
        keys.sort();
        keys.iter().for_each(|key| record.declare(key.clone(), Some(key.clone())));
        let (open, ballast, guesses) = Default::default();
        Self {
            run,
            record,
            outage: None,
            scan_time_a_range: 0,
            service: Service::Prompt(Vec::new()),
            open,
            keys,
            ballast,
            guesses,
            requests: 0,
        }
    }

    /// Requests that are open must be served only if both the old and the new service say so.
    pub(super) fn expect(&mut self, service: Service) {
        self.open.values_mut().for_each(|(peer, since)| _ = since.take_if(|_| !service.covers(*peer)));
        self.service = service;
    }

    /// `peer` has crashed, and its clients have lost their connections.
    pub(super) fn disconnect(&mut self, peer: PeerId) {
        for (ticket, _) in self.open.extract_if(.., |_, (origin, _)| *origin == peer) {
            self.record.end(ticket, Err(QueryError::Uncertain), self.run.world.now());
        }
    }

    pub(super) fn busy_key(&self, nth: usize) -> Key {
        self.keys[((self.requests / REQUESTS_A_KEY) as usize * 7 + nth) % self.keys.len()].clone()
    }

    pub(super) fn work(&mut self, span: Micros) {
        for span in
            std::iter::repeat_n(ROUND, (span / ROUND) as usize).chain([span % ROUND]).filter(|&span| span > 0)
        {
            let count = REQUESTS_A_ROUND * span as f64 / ROUND as f64 + self.run.world.rng.random::<f64>();
            for _ in 0..count as usize {
                self.random_request().into_iter().for_each(|request| self.send(span, request));
            }
            self.pass(span);
        }
    }

    pub(super) fn wait(&mut self, rounds: u64) {
        (0..rounds).for_each(|_| self.pass(ROUND));
    }

    /// Until every request has its answer.
    pub(super) fn finish(&mut self) {
        for _ in 0..ANSWER_ROUNDS {
            self.wait(u64::from(!self.open.is_empty()));
        }
    }

    /// Adds keys beside the busy ones, which makes ranges split, or deletes some that it has added, which makes them merge.
    pub(super) fn shift_load(&mut self) {
        let prefix = Key::joined(&self.busy_key(2), format!("/{}/", self.requests).as_bytes());
        let rng = &mut self.run.world.rng;
        if self.ballast.len() > rng.random_range(0..3) {
            let doomed = self.ballast.remove(0);
            let keys = Vec::from_iter(self.record.keys().filter(|key| doomed.contains(key)).cloned());
            return keys.into_iter().for_each(|key| self.send(ROUND, Request::Put(key, None)));
        }
        self.ballast.push(Range::prefix(&prefix));
        for nth in 0..rng.random_range(10..40) {
            self.send(ROUND, Request::Put(Key::joined(&prefix, &[nth]), Some(vec![b'x'; 150].into())));
        }
    }

    /// Reads every key, and returns how many have a value.
    pub(super) fn read_everything(&mut self) -> Result<u64, String> {
        let (mut rest, mut found) = (Some(Range::all()), 0);
        while let Some(range) = rest {
            let Answer::Page { items, next, .. } = self.ask(Request::Scan(Scan::new(range.clone(), 50)))?
            else {
                return Err("a scan got no page".to_owned());
            };
            (rest, found) = (next.and_then(|next| range.from(&next)), found + items.len() as u64);
        }
        Ok(found)
    }

    fn ask(&mut self, request: Request) -> Result<Answer, String> {
        let peer = self.run.world.any_peer().unwrap();
        let (ticket, at) = self.run.world.ask(peer, request.clone());
        self.record.begin(ticket, request.clone(), at);
        let (at, _, answer) =
            (0..100).flat_map(|_| self.run.step().answers).find(|it| it.1 == ticket).unwrap();
        self.record.end(ticket, answer.clone(), at);
        answer.map_err(|error| format!("guarantee 4: {request:?} failed in the healed overlay: {error}"))
    }

    fn send(&mut self, span: Micros, request: Request) {
        let Some(peer) = self.run.world.any_peer() else { return };
        let (ticket, at) = self.run.world.ask_within(span, peer, request.clone());
        self.record.begin(ticket, request, at);
        self.open.insert(ticket, (peer, self.service.covers(peer).then_some(at)));
    }

    fn pass(&mut self, span: Micros) {
        let tally = self.run.world.step_by(span);
        for (at, ticket, answer) in
            tally.answers.into_iter().filter(|it| self.open.contains_key(&it.1)).collect::<Vec<_>>()
        {
            if let Some((peer, Some(since))) = self.open.remove(&ticket) {
                let is_served = matches!(answer, Ok(_) | Err(QueryError::Misfit(_) | QueryError::Stopped));
                let overtime = (at - since).saturating_sub(SERVING_ROUNDS * ROUND);
                if !is_served
                    || (overtime > 0
                        && overtime > self.scan_time_a_range * self.ranges_scanned(ticket, &answer))
                {
                    let request = self.record.request(ticket);
                    self.outage.get_or_insert(format!(
                        "{request:?} at peer {peer} took from {since} to {at}: {answer:?}"
                    ));
                }
            }
            self.record.end(ticket, answer, at);
        }
        tally.left.into_iter().for_each(|peer| self.disconnect(peer));
        if let Some(peer) = tally.unsaved {
            self.outage.get_or_insert(format!("peer {peer} has a change that it never saved"));
        }
    }

    fn ranges_scanned(&self, ticket: Ticket, answer: &Result<Answer, QueryError>) -> u64 {
        let (Some(Request::Scan(scan)), Ok(Answer::Page { next, .. })) =
            (self.record.request(ticket), answer)
        else {
            return 0;
        };
        let rest = next.as_ref().and_then(|next| scan.direction.rest_of(&scan.range, next));
        let scanned = RangeSet::of(&scan.range).minus(&rest);
        Census::of(&self.run.world).ranges.iter().filter(|(range, _)| scanned.overlaps(range)).count() as u64
    }

    fn random_request(&mut self) -> Option<Request> {
        self.requests += 1;
        let nth = self.run.world.rng.random_range(0..BUSY_KEYS);
        let (key, value) = (self.busy_key(nth), Bytes::from((1000 * self.requests).to_string()));
        let (rng, guess) = (&mut self.run.world.rng, self.guesses.get(&key).cloned().unwrap_or_default());
        let expiry = Expiry::After(Duration::from_micros(LIVING_ROUNDS.choose(rng).unwrap() * ROUND));
        let set = |value, when, wants_value| Update::Set { value, when, wants_value };
        let may_write = self.record.unsettled_writes(&key) < MAX_UNSETTLED;
        if self.record.open_reads(&key) >= MAX_OPEN_READS {
            return None;
        }
        let request = match rng.random_range(if may_write { 0 } else { 20 }..40) {
            0..4 => Request::Put(key.clone(), Some(value.clone())),
            4 => Request::PutExpiring(key.clone(), value.clone(), expiry),
            5 => Request::PutExpiring(key.clone(), value.clone(), Expiry::Unchanged),
            6 => Request::Retime { key: key.clone(), expiry, wants_value: true },
            7 => Request::Retime { key: key.clone(), expiry: Expiry::Never, wants_value: true },
            8 => Request::Put(key.clone(), None),
            9 => Request::DeleteRange(Range::only(&key)),
            // Eventual ranges have none of the rest.
            10..20 if !self.run.world.rules.is_agreed() => Request::Put(key.clone(), Some(value.clone())),
            10 => Request::Update(key.clone(), set(Some(value.clone()), Condition::Absent, false), expiry),
            11 => Request::Update(
                key.clone(),
                set(Some(value.clone()), Condition::Present, true),
                Expiry::Never,
            ),
            12 | 13 => Request::Update(
                key.clone(),
                set(Some(value.clone()), Condition::Equal(guess), false),
                Expiry::Never,
            ),
            14 => Request::Update(key.clone(), set(None, Condition::Always, true), Expiry::Never),
            15 => Request::Update(key.clone(), Update::Append("+".into()), Expiry::Unchanged),
            16..20 => Request::Update(key.clone(), Update::Add(rng.random_range(1..30)), Expiry::Unchanged),
            20 | 21 => Request::Scan(Scan::new(Range::starting_at(key.clone()), 8)),
            22 if let Some(range) = Range::all().until(&key.successor()) => {
                Request::Scan(Scan { direction: Direction::Backward, ..Scan::new(range, 8) })
            }
            23..26 => Request::Get(self.keys.choose(rng).unwrap().clone()),
            _ => Request::Get(key.clone()),
        };
        if matches!(
            request,
            Request::Put(_, Some(_)) | Request::Update(_, Update::Set { value: Some(_), .. }, _)
        ) {
            self.guesses.insert(key, value);
        }
        Some(request)
    }
}

impl Service {
    fn covers(&self, peer: PeerId) -> bool {
        matches!(self, Self::Prompt(except) if !except.contains(&peer))
    }
}
