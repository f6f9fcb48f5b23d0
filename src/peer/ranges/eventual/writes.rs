//! A write at the replica that coordinates it, and at the others.
//!
//! The write goes to every holder of its key that still answers. It is acknowledged when all of those have it and they are
//! a quorum, which is what lets any one replica answer a read.
//!
//! The coordinator stores the write as it sends it, so that all the disks sync at once. But it stores a large value last,
//! so that its disk can write that ahead, and not in the batch that small writes are waiting for.
//!
//! A *revision*, which changes a deadline, goes the same way. It keeps the stamp of its write, and so loses to any delete
//! that the write would lose to.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use super::context::Context;
use super::message::{Message, Stored};
use crate::key::Key;
use crate::peer::data::{Lookup, Operation, Outcome, Sender};
use crate::peer::io::timeouts::WRITE_ROUNDS;
use crate::peer::io::{Attempts, Errand, Id, RoundTrips, Timer, repeats_a_beat};
use crate::routing::PeerId;
use crate::store::{Entry, Lifetime, NEVER, Stamp};

const MAX_PENDING: usize = 65_536;
/// Of large values whose deadlines are being changed. Their origins do not know the size, and so do not make them take turns.
const MAX_REVISED_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(super) struct Writes {
    pending: BTreeMap<Id, Box<Write>>,
    round_trips: RoundTrips,
}

struct Write {
    sender: Sender,
    entry: Entry,
    insist: bool,
    is_revision: bool,
    /// What the origin is told if it succeeds.
    success: Outcome,
    /// The other holders that have it.
    stored: Vec<PeerId>,
    /// Those that it has been sent to, and that have not answered. We are one while our disk writes a large value ahead.
    awaited: Vec<PeerId>,
    attempts: Attempts,
    /// The store's count of changes once our own copy was in it, if it is.
    changes: Option<u64>,
}

impl Writes {
    pub(super) fn is_active(&self) -> bool {
        !self.pending.is_empty()
    }

    pub(super) fn begin(&mut self, cx: &mut Context, lookup: Lookup) {
        let (sender, careful) = (lookup.sender(), lookup.course.careful);
        let (entry, insist, revised) = match lookup.operation {
            Operation::Put { entry, insist, keeps_deadline: true } => {
                (with_present_deadline(cx, entry), insist, None)
            }
            Operation::Put { entry, insist, .. } => (entry, insist, None),
            Operation::Revise { entry, insist, outcome } => (entry, insist, Some(*outcome)),
            _ => return,
        };
        let is_under_way = || {
            self.pending
                .values()
                .any(|write| (write.sender.origin, write.sender.id) == (sender.origin, sender.id))
        };
        let revised_bytes = || {
            self.pending.values().filter(|write| write.is_revision).map(|write| write.bytes()).sum::<usize>()
        };
        let must_wait =
            revised.is_some() && entry.record.belongs_apart() && revised_bytes() >= MAX_REVISED_BYTES;
        if self.pending.len() >= MAX_PENDING || must_wait || (careful && is_under_way()) {
            return;
        }
        let mut write = Box::new(Write {
            sender,
            awaited: answering_holders(cx, &entry.key),
            entry,
            insist,
            is_revision: revised.is_some(),
            success: revised.unwrap_or(Outcome::Written { existed: false }),
            stored: Vec::new(),
            attempts: Attempts::default(),
            changes: None,
        });
        if let Err(refusal) = write.take_up(cx) {
            return write.respond(cx, refusal);
        }
        let id = cx.io.fresh_id();
        write.awaited.extend(write.entry.record.belongs_apart().then_some(cx.id));
        write.send(cx, id);
        self.review(cx, id, write);
    }

    pub(super) fn receive(&mut self, cx: &mut Context, from: PeerId, stored: Stored) {
        let Some(mut write) = self.pending.remove(&stored.id) else { return };
        stored.newcomers.iter().for_each(|card| cx.hear_of(card));
        if let Some(later) = stored.later.filter(|&later| write.yields_to(later)) {
            return write.respond(cx, Outcome::Superseded(later));
        }
        write.awaited.retain(|&awaited| awaited != from);
        if from != cx.id && !write.stored.contains(&from) {
            write.stored.push(from);
        }
        if write.awaited.is_empty() {
            self.round_trips.note(cx.io.clock(), write.attempts, write.bytes(), self.pending.len());
            self.review(cx, stored.id, write);
        } else {
            self.pending.insert(stored.id, write);
        }
    }

    pub(super) fn beat(&mut self, cx: &mut Context) {
        let mut repeats = 0..repeats_a_beat(self.pending.len());
        let is_late = |_: &Id, write: &mut Box<Write>| cx.io.since(write.attempts.first) >= cx.io.beats(1);
        for (id, mut write) in self.pending.extract_if(.., is_late).collect::<Vec<_>>() {
            write.awaited.iter().for_each(|&holder| cx.suspect(holder));
            let timeout = |attempts| self.round_trips.timeout(cx.io.clock(), attempts, write.bytes());
            let deadline = cx.io.rounds(WRITE_ROUNDS).max(2 * timeout(Attempts::default()));
            if cx.io.since(write.attempts.first) > deadline {
                write.respond(cx, Outcome::NoQuorum);
                continue;
            }
            if cx.io.since(write.attempts.last) >= timeout(write.attempts) && repeats.next().is_some() {
                write.send(cx, id);
            }
            self.review(cx, id, write);
        }
        cx.io.arm_if(Timer::Writes, self.is_active());
    }

    /// Acknowledges the write if it can. The holders are looked up afresh, since the range may be changing hands.
    fn review(&mut self, cx: &mut Context, id: Id, mut write: Box<Write>) {
        // Once we have let the range go, we no longer know who holds it. The origin will retry.
        if !cx.card().holds(&write.entry.key) {
            return;
        }
        let holders = answering_holders(cx, &write.entry.key);
        write.awaited.retain(|awaited| *awaited == cx.id || holders.contains(awaited));
        for holder in holders {
            if !write.stored.contains(&holder) && !write.awaited.contains(&holder) {
                write.awaited.push(holder);
                write.send_to(cx, id, holder);
            }
        }
        if write.awaited.is_empty() && 1 + write.stored.len() >= cx.members.quorum(cx.io) {
            write.acknowledge(cx);
        } else {
            self.pending.insert(id, write);
            cx.io.arm(Timer::Writes);
        }
    }
}

impl Write {
    /// Compares it with our own record, and stores it unless it is large.
    fn take_up(&mut self, cx: &mut Context) -> Result<(), Outcome> {
        let is_full = |holder: &PeerId| cx.members.card_of(*holder).is_some_and(|card| card.is_full);
        if 1 + self.awaited.len() < cx.members.quorum(cx.io) {
            return Err(Outcome::NoQuorum);
        } else if self.entry.record.value.is_some() && self.awaited.iter().chain([&cx.id]).any(is_full) {
            return Err(Outcome::Full);
        }
        cx.data.note_write(cx.io);
        let old = if self.entry.record.belongs_apart() {
            cx.data.store().incumbent(&self.entry)
        } else {
            let old = cx.merge(&self.entry);
            self.changes = Some(cx.data.store().changes());
            old
        };
        let Some(old) = old else { return Ok(()) };
        if old.alive_until > Some(cx.likely_date()) {
            cx.note_demand(&self.entry.key);
            if let Outcome::Written { existed } = &mut self.success {
                *existed = true;
            }
        }
        // Even a revision that this write wins over must have the earlier stamp, or a repeat of it would apply to us.
        let is_later = old.order.is_gt() || old.changed_at > self.entry.record.changed_at();
        if is_later && self.yields_to(old.changed_at) {
            return Err(Outcome::Superseded(old.changed_at));
        } else if old.order.is_gt()
            && let Some(record) = cx.data.store().get(&self.entry.key)
        {
            // That record stands for this write, so it must be made as safe.
            self.entry.record = cx.mode.legacy.for_others(&self.entry.key, record);
        }
        Ok(())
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

    fn acknowledge(&self, cx: &mut Context) {
        let changes = self.changes.unwrap_or_else(|| {
            cx.merge(&self.entry);
            cx.data.store().changes()
        });
        cx.io.rely_on(changes);
        self.respond(cx, self.success.clone());
    }

    fn bytes(&self) -> usize {
        self.entry.record.size(&self.entry.key)
    }

    fn send(&mut self, cx: &mut Context, id: Id) {
        self.attempts.add(cx.io.now());
        self.awaited.iter().for_each(|&holder| self.send_to(cx, id, holder));
    }

    fn send_to(&self, cx: &mut Context, id: Id, holder: PeerId) {
        if holder == cx.id {
            let stored = Message::Stored(Box::new(Stored { id, later: None, newcomers: Vec::new() }));
            let work = cx.data.store().write_ahead(&self.entry);
            cx.mode.outbox.send_after(Errand::WriteAhead, work, move |()| Some((holder, stored)));
        } else {
            cx.send(holder, Message::Replicate(id, Box::new(self.entry.clone())));
        }
    }

    fn respond(&self, cx: &mut Context, outcome: Outcome) {
        cx.respond(self.sender, &self.entry.key, outcome);
    }
}

/// The side of the other replicas.
pub(super) fn store(cx: &mut Context, coordinator: PeerId, id: Id, entry: &Entry) {
    let Entry { key, record } = entry;
    if !cx.card().holds(key) {
        return cx.members.announce_to(coordinator);
    } else if cx.card().is_full && record.value.is_some() {
        // What was sent before our card said so still fits in the reserve.
        cx.members.announce_to(coordinator);
    }
    cx.data.note_write(cx.io);
    let old = cx.merge(entry);
    if old.is_some_and(|old| old.alive_until.is_some() && old.order.is_lt()) {
        cx.note_demand(key);
    }
    let later = old.filter(|old| old.order.is_gt()).map(|later| later.changed_at);
    let newcomers = cx.members.mates().newcomers().filter(|card| card.holds(key)).cloned().collect();
    cx.send(coordinator, Message::Stored(Box::new(Stored { id, later, newcomers })));
}

/// A repeat of the write finds the deadline that it took the first time.
fn with_present_deadline(cx: &Context, mut entry: Entry) -> Entry {
    let present = cx.data.store().head(&entry.key);
    let present = present.filter(|old| old.stamp == entry.record.stamp || old.is_alive_on(cx.likely_date()));
    entry.record.lifetime =
        Lifetime::until(present.and_then(|old| old.lifetime).map_or(NEVER, |old| old.deadline));
    entry
}

fn answering_holders(cx: &Context, key: &Key) -> Vec<PeerId> {
    cx.members.mates().holding(key).map(|mate| mate.id).filter(|&mate| !cx.is_silent(mate)).collect()
}
