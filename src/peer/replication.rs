//! A write at the replica that coordinates it.
//!
//! The write goes to its *cohort*: every holder of its key that still answers, but for `laggards`. It is
//! acknowledged when they are a quorum and all have it, which is what lets any one replica answer a read. If a member
//! falls silent, another turns up, or one has closed the cohort, the write starts over with a new one.
//!
//! The coordinator stores the write as it sends it, so that all the disks sync at once. For a cohort's
//! first writes it stores last. If it vanished with a record of a cohort that nobody else had heard of,
//! that record could never be found obsolete. It also stores a large value last, so that its disk can write
//! that ahead, and not in the batch that small writes are waiting for.
//!
//! A *revision*, which changes a deadline, goes to the same replicas, but keeps the cohort of its write. So it is
//! obsolete wherever that write is, and cannot bring back a key whose tombstone has gone.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use super::message::{Id, Lookup, Message, Operation, Refusal, Stored};
use super::outcome::Outcome;
use super::query::repeats_a_beat;
use super::round_trip::{Attempts, RoundTrips};
use super::timeouts::WRITE_ROUNDS;
use super::{Core, Effect, Errand, Micros, laggards};
use crate::key::Key;
use crate::routing::PeerId;
use crate::store::{Cohort, Date, Entry, Incumbent, Lifetime, NEVER, Stamp, Term};

const MAX_PENDING: usize = 65_536;
/// Of large values whose deadlines are being changed. Their origins do not know the size, and so do not make them take turns.
const MAX_REVISED_BYTES: usize = 16 << 20;
const MAX_PROVEN: usize = 64;
/// So often may a write start over at once, and after that once a beat. While replicas disagree on who
/// they are, it could for ever.
const QUICK_RESTARTS: u8 = 3;

#[derive(Default)]
pub(super) struct Writes {
    pending: BTreeMap<Id, Box<Write>>,
    /// The last few cohorts whose members have all answered us.
    proven: Vec<Cohort>,
    round_trips: RoundTrips,
}

struct Write {
    origin: PeerId,
    request: Id,
    hops: u8,
    entry: Entry,
    insist: bool,
    is_revision: bool,
    /// The deadline that it changes, if it is one.
    old_deadline: Date,
    /// What the origin is told if it succeeds.
    success: Outcome,
    /// The cohort's other members, sorted, and those that have not answered. We are among those while our
    /// disk writes a large value ahead.
    members: Vec<PeerId>,
    lacking: Vec<PeerId>,
    since: Micros,
    /// To reach this cohort.
    attempts: Attempts,
    /// When enough of it had answered to make a quorum.
    quorate: Option<Micros>,
    restarts: u8,
    /// The store's count of changes once our own copy was in it, if it is.
    changes: Option<u64>,
}

impl Writes {
    pub(super) fn is_active(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Whether we are changing a deadline that has come by `date`, so that some replica may yet have it.
    pub(super) fn is_revising_any_due_by(&self, date: Date) -> bool {
        self.pending.values().any(|write| write.old_deadline <= date)
    }

    pub(super) fn usual_round_trip(&self, core: &Core) -> Micros {
        self.round_trips.usual(&core.clock)
    }

    pub(super) fn begin(&mut self, core: &mut Core, lookup: Lookup) {
        let Lookup { origin, id: request, hops, careful, operation, .. } = lookup;
        let (entry, insist, revised) = match operation {
            Operation::Put { entry, insist, keeps_deadline: true } => {
                (with_present_deadline(core, entry), insist, None)
            }
            Operation::Put { entry, insist, .. } => (entry, insist, None),
            Operation::Revise { entry, insist, outcome } => (entry, insist, Some(*outcome)),
            _ => return,
        };
        let is_under_way =
            || self.pending.values().any(|write| (write.origin, write.request) == (origin, request));
        let revised_bytes = || {
            self.pending.values().filter(|write| write.is_revision).map(|write| write.bytes()).sum::<usize>()
        };
        let must_wait =
            revised.is_some() && entry.record.belongs_apart() && revised_bytes() >= MAX_REVISED_BYTES;
        if self.pending.len() >= MAX_PENDING || must_wait || (careful && is_under_way()) {
            return;
        }
        let (members, since) = (answering_holders(core, &entry.key), core.clock.now());
        let lacking = Vec::new();
        let mut write = Write {
            origin,
            request,
            hops,
            entry,
            insist,
            is_revision: revised.is_some(),
            old_deadline: NEVER,
            success: revised.unwrap_or(Outcome::Written { existed: false }),
            members,
            lacking,
            since,
            attempts: Attempts::default(),
            quorate: None,
            restarts: 0,
            changes: None,
        };
        if is_too_late(core, &write.entry) {
            return write.respond(core, Outcome::Superseded(core.clock.shared()));
        } else if 1 + write.members.len() < core.quorum() {
            return write.respond(core, Outcome::NoQuorum);
        } else if write.lacks_room(core) {
            return write.respond(core, Outcome::Full);
        }
        core.activity.last_write = since;
        write.mark(core, 0);
        let is_proven = write.is_revision || self.proven.contains(&write.entry.record.cohort);
        let stores_first = is_proven && !write.entry.record.belongs_apart();
        let old = if stores_first { write.store(core) } else { core.store.incumbent(&write.entry) };
        if old.is_some_and(|old| old.alive_until > Some(core.likely_date())) {
            core.note_demand(&write.entry.key);
            if let Outcome::Written { existed } = &mut write.success {
                *existed = true;
            }
        }
        write.old_deadline =
            old.and_then(|old| old.alive_until).filter(|_| write.is_revision).unwrap_or(NEVER);
        // Even a revision that this write wins over must have the earlier stamp, or a repeat of it would apply to us.
        let later =
            old.filter(|old| old.as_write.is_gt() || old.changed_at > write.entry.record.changed_at());
        if let Some(later) = later.filter(|later| write.yields_to(later.changed_at)) {
            return write.respond(core, Outcome::Superseded(later.changed_at));
        } else if old.is_some_and(|old| old.as_record.is_gt()) {
            // That record stands for this write, so it must be made as safe.
            write.entry.record = core.store.get(&write.entry.key).unwrap_or(write.entry.record);
            write.mark(core, 0);
        }
        self.send_out(core, Box::new(write));
    }

    pub(super) fn receive(&mut self, core: &mut Core, from: PeerId, stored: Stored) {
        let Some(mut write) = self.pending.remove(&stored.id) else { return };
        stored.newcomers.iter().for_each(|card| core.hear_of(card));
        match (stored.refusal, stored.later) {
            (Some(Refusal::Closed(term)), _) => self.start_over(core, stored.id, write, term),
            (Some(Refusal::TooLate), _) => write.respond(core, Outcome::Superseded(core.clock.shared())),
            (None, Some(stamp)) if write.yields_to(stamp) => write.respond(core, Outcome::Superseded(stamp)),
            (None, _) => {
                write.cross_off(core, from);
                if write.quorate == Some(core.clock.now()) || write.lacking.is_empty() {
                    self.round_trips.note(&core.clock, write.attempts, write.bytes(), self.pending.len());
                }
                if write.lacking.is_empty() {
                    self.review(core, stored.id, write);
                } else {
                    self.pending.insert(stored.id, write);
                }
            }
        }
    }

    pub(super) fn beat(&mut self, core: &mut Core) {
        let mut repeats = 0..repeats_a_beat(self.pending.len());
        let is_late = |_: &Id, write: &mut Box<Write>| core.clock.since(write.since) >= core.clock.beats(1);
        for (id, mut write) in self.pending.extract_if(.., is_late).collect::<Vec<_>>() {
            write.lacking.iter().for_each(|&member| core.suspect(member));
            let timeout = |attempts| self.round_trips.timeout(&core.clock, attempts, write.bytes());
            let deadline = core.clock.rounds(WRITE_ROUNDS).max(2 * timeout(Attempts::default()));
            if core.clock.since(write.since) > deadline {
                write.respond(core, Outcome::NoQuorum);
                continue;
            }
            let is_due = core.clock.since(write.attempts.last) >= timeout(write.attempts);
            let may_repeat = is_due && repeats.next().is_some();
            if may_repeat {
                write.restarts = write.restarts.min(QUICK_RESTARTS - 1);
            }
            self.review(core, id, write);
            if let Some(write) = self.pending.get_mut(&id).filter(|_| may_repeat) {
                write.send(core, id);
            }
        }
    }

    /// Under a new id, so that answers to an earlier cohort are not counted.
    fn send_out(&mut self, core: &mut Core, mut write: Box<Write>) {
        let id = core.ids.fresh();
        write.lacking.clone_from(&write.members);
        write.lacking.extend(write.entry.record.belongs_apart().then_some(core.id));
        (write.attempts, write.quorate) = Default::default();
        write.send(core, id);
        if write.lacking.is_empty() {
            self.finish(core, id, write);
        } else {
            self.pending.insert(id, write);
        }
    }

    /// Acknowledges the write if it can. The holders are looked up afresh, since the range may be changing hands.
    fn review(&mut self, core: &mut Core, id: Id, write: Box<Write>) {
        // Once we have let the range go, we no longer know who holds it. The origin will retry.
        if !core.card().holds(&write.entry.key) {
            return;
        }
        let holders = answering_holders(core, &write.entry.key);
        if write.lacking.is_empty() && holders.iter().all(|holder| write.members.contains(holder)) {
            self.finish(core, id, write);
        } else if holders == write.members {
            self.pending.insert(id, write);
        } else {
            self.start_over(core, id, write, 0);
        }
    }

    /// All the other members have the write.
    fn finish(&mut self, core: &mut Core, id: Id, mut write: Box<Write>) {
        let cohort = write.entry.record.cohort;
        if write.changes.is_none() {
            let is_closed =
                !write.is_revision && cohort.term() < core.knowledge.ledger.term_at(&write.entry.key);
            if is_closed || is_too_late(core, &write.entry) {
                return self.start_over(core, id, write, 0);
            }
            write.store(core);
            if !write.is_revision {
                self.proven.retain(|&other| other != cohort);
                self.proven.truncate(MAX_PROVEN - 1);
                self.proven.insert(0, cohort);
            }
        }
        if !core.known.detector.suspects().is_empty() {
            let holders = core.known.mates.holding(&write.entry.key).map(|mate| mate.id);
            let absent: Vec<PeerId> = holders.filter(|holder| !write.members.contains(holder)).collect();
            absent.into_iter().for_each(|holder| laggards::note_absence(core, holder));
        }
        write.changes.into_iter().for_each(|changes| core.outbox.push(Effect::Rely(changes)));
        write.respond(core, write.success.clone());
    }

    /// With those that answer now, in `term` or a later one.
    fn start_over(&mut self, core: &mut Core, id: Id, mut write: Box<Write>, term: Term) {
        let holders = answering_holders(core, &write.entry.key);
        if is_too_late(core, &write.entry) {
            write.respond(core, Outcome::Superseded(core.clock.shared()));
        } else if 1 + holders.len() < core.quorum() || write.restarts == QUICK_RESTARTS {
            self.pending.insert(id, write);
        } else if core.card().holds(&write.entry.key) {
            (write.members, write.restarts) = (holders, write.restarts + 1);
            write.mark(core, term);
            self.send_out(core, write);
        }
    }
}

impl Write {
    /// Marks the record with its members' cohort, which must win over any mark that it has had.
    fn mark(&mut self, core: &mut Core, least_term: Term) {
        if self.is_revision {
            return;
        }
        let Entry { key, record } = &mut self.entry;
        let cohort_in = |term| Cohort::of(term, self.members.iter().chain([&core.id]).map(|member| member.0));
        let current = cohort_in(least_term.max(core.knowledge.ledger.term_at(key)));
        let wins = current >= record.cohort;
        record.cohort = if wins { current } else { cohort_in(record.cohort.term().saturating_add(1)) };
        core.join_cohort(key, record.cohort);
        self.changes = None;
    }

    /// Whether it needs a new stamp, since a replica has a record that wins over it and was `changed_at` some time.
    fn yields_to(&self, changed_at: Stamp) -> bool {
        match changed_at.cmp(&self.entry.record.changed_at()) {
            // A write that this revision has missed, and that cannot stand for it.
            Ordering::Less => true,
            // This very revision, which has already expired there.
            Ordering::Equal if self.is_revision => false,
            _ => !self.insist,
        }
    }

    /// Returns what was there.
    fn store(&mut self, core: &mut Core) -> Option<Incumbent> {
        let old = core.store.merge(&self.entry);
        self.changes = Some(core.store.changes());
        old
    }

    fn bytes(&self) -> usize {
        self.entry.record.size(&self.entry.key)
    }

    fn lacks_room(&self, core: &Core) -> bool {
        let is_full = |member: &PeerId| core.known.mates.get(*member).is_some_and(|mate| mate.card.is_full);
        self.entry.record.value.is_some() && (core.card().is_full || self.members.iter().any(is_full))
    }

    fn cross_off(&mut self, core: &mut Core, member: PeerId) {
        let Some(at) = self.lacking.iter().position(|&lacking| lacking == member) else { return };
        self.lacking.remove(at);
        if let Some(quorate) = self.quorate.filter(|_| member != core.id) {
            laggards::note_answer(core, member, self.attempts.first, quorate);
        } else if 1 + self.members.len() - self.lacking.len() >= core.quorum() {
            self.quorate.get_or_insert(core.clock.now());
        }
    }

    fn send(&mut self, core: &mut Core, id: Id) {
        self.attempts.add(core.clock.now());
        for &member in &self.lacking {
            if member == core.id {
                let stored = Message::Stored(Box::new(Stored {
                    id,
                    later: None,
                    newcomers: Vec::new(),
                    refusal: None,
                }));
                let work = core.store.write_ahead(&self.entry);
                core.after(Errand::WriteAhead, work, move |core, ()| core.send(member, stored));
            } else {
                let message = if self.is_revision { Message::Revise } else { Message::Replicate };
                core.send(member, message(id, Box::new(self.entry.clone())));
            }
        }
    }

    fn respond(&self, core: &mut Core, outcome: Outcome) {
        core.respond(self.origin, self.request, self.hops, &self.entry.key, outcome);
    }
}

/// The side of the other replicas.
pub(super) fn store(core: &mut Core, coordinator: PeerId, id: Id, entry: &Entry) {
    let Entry { key, record } = entry;
    // A coordinator of the first release marks nothing, and knows neither a full disk nor any refusal but `later`.
    let (is_marked, term) = (record.cohort != Cohort::NONE, core.knowledge.ledger.term_at(key));
    if !is_marked && core.card().is_full && record.value.is_some() {
        return core.announce_to(coordinator);
    }
    let is_closed = is_marked && record.cohort.term() < term;
    let refusal =
        is_too_late(core, entry).then_some(Refusal::TooLate).or(is_closed.then_some(Refusal::Closed(term)));
    if is_marked && refusal.is_none() {
        core.join_cohort(key, record.cohort);
    }
    store_unless(core, refusal, coordinator, id, entry);
}

pub(super) fn store_revision(core: &mut Core, coordinator: PeerId, id: Id, entry: &Entry) {
    let Entry { key, record } = entry;
    let was_deleted = core.knowledge.ledger.is_obsolete(key, record)
        && core.store.head(key).is_none_or(|ours| ours.stamp < record.stamp);
    store_unless(core, was_deleted.then_some(Refusal::TooLate), coordinator, id, entry);
}

fn store_unless(core: &mut Core, refusal: Option<Refusal>, coordinator: PeerId, id: Id, entry: &Entry) {
    let Entry { key, record } = entry;
    if !core.card().holds(key) {
        return core.announce_to(coordinator);
    } else if core.card().is_full && record.value.is_some() {
        // What was sent before our card said so still fits in the reserve.
        core.announce_to(coordinator);
    }
    core.activity.last_write = core.clock.now();
    let later = match refusal {
        Some(Refusal::TooLate) => Some(core.clock.shared()),
        Some(Refusal::Closed(_)) => None,
        None => {
            let old = core.store.merge(entry);
            if old.is_some_and(|old| old.alive_until.is_some() && old.as_write.is_lt()) {
                core.note_demand(key);
            }
            old.filter(|old| old.as_write.is_gt()).map(|later| later.changed_at)
        }
    };
    let newcomers = core.known.mates.newcomers().filter(|card| card.holds(key)).cloned().collect();
    core.send(coordinator, Message::Stored(Box::new(Stored { id, later, newcomers, refusal })));
}

/// A repeat of the write finds the deadline that it took the first time.
fn with_present_deadline(core: &Core, mut entry: Entry) -> Entry {
    let present = core.store.head(&entry.key);
    let present =
        present.filter(|old| old.stamp == entry.record.stamp || old.is_alive_on(core.likely_date()));
    entry.record.lifetime =
        Lifetime::until(present.and_then(|old| old.lifetime).map_or(NEVER, |old| old.deadline));
    entry
}

/// A laggard is among them only if there is no quorum without it.
fn answering_holders(core: &Core, key: &Key) -> Vec<PeerId> {
    let mut holders: Vec<PeerId> =
        core.known.mates.holding(key).map(|mate| mate.id).filter(|&mate| !core.is_silent(mate)).collect();
    for laggard in core.laggards.left_behind() {
        if holders.len() >= core.quorum() {
            holders.retain(|&holder| holder != laggard);
        }
    }
    holders
}

/// Whether a delete that came after it may have been collected, here or while we were frozen or cut off.
/// If the write is still wanted, its origin stamps it again.
fn is_too_late(core: &Core, entry: &Entry) -> bool {
    let long_ago = core.clock.shared().saturating_sub(core.grace() / 2);
    entry.record.changed_at() < long_ago.max(core.knowledge.ledger.collected_at(&entry.key))
}
