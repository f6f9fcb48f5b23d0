//! A write at the replica that coordinates it.
//!
//! The write goes to every mate that holds its key. It is acknowledged when a quorum has it and
//! no mate that still answers lacks it, which is what lets any one replica answer a read.

use std::collections::BTreeMap;

use super::message::{Id, Lookup, Message, Operation, Outcome, Stored};
use super::query::repeats_a_beat;
use super::{Core, Effect, Micros};
use crate::routing::PeerId;
use crate::store::{Entry, Stamp};

const MAX_PENDING: usize = 65_536;

#[derive(Default)]
pub(super) struct Writes {
    pending: BTreeMap<Id, Box<Write>>,
}

struct Write {
    origin: PeerId,
    request: Id,
    hops: u8,
    entry: Entry,
    insist: bool,
    existed: bool,
    /// The mates that have it, sorted.
    stored: Vec<PeerId>,
    /// How many answers are due before it is worth looking again.
    due: usize,
    since: Micros,
    /// The store's count of changes once our own copy was in it.
    changes: u64,
}

impl Writes {
    pub(super) fn is_active(&self) -> bool {
        !self.pending.is_empty()
    }

    pub(super) fn begin(&mut self, core: &mut Core, lookup: Lookup) {
        let Lookup { origin, id: request, hops, operation: Operation::Put { mut entry, insist }, .. } =
            lookup
        else {
            return;
        };
        if self.pending.len() >= MAX_PENDING {
            return;
        }
        let refuse = |core: &mut Core, stamp| {
            core.send(origin, Message::Response { id: request, hops, outcome: Outcome::Superseded(stamp) });
        };
        if entry.record.stamp < core.lineage.horizon {
            // So late that it might undo a delete whose tombstone is gone.
            return refuse(core, core.clock.shared());
        }
        let old = core.store.merge(&entry);
        let existed = old.as_ref().is_some_and(|old| old.value.is_some());
        match old.filter(|old| *old > entry.record) {
            Some(later) if insist => entry.record = later,
            Some(later) => return refuse(core, later.stamp),
            None => {}
        }
        let (since, changes) = (core.clock.now(), core.store.changes());
        core.last_write = since;
        let mut write = Write {
            origin,
            request,
            hops,
            entry,
            insist,
            existed,
            stored: Vec::new(),
            due: 0,
            since,
            changes,
        };
        let id = core.fresh_id();
        if !write.try_to_finish(core, id, true) {
            self.pending.insert(id, Box::new(write));
        }
    }

    pub(super) fn receive(&mut self, core: &mut Core, from: PeerId, stored: Stored) {
        let Some(write) = self.pending.get_mut(&stored.id) else { return };
        stored.newcomers.iter().for_each(|card| core.hear_of(card));
        let finished = match (stored.later.filter(|_| !write.insist), write.stored.binary_search(&from)) {
            (Some(stamp), _) => write.respond(core, Outcome::Superseded(stamp)),
            (None, Ok(_)) => false,
            (None, Err(at)) => {
                write.stored.insert(at, from);
                write.due = write.due.saturating_sub(1);
                write.due == 0 && write.try_to_finish(core, stored.id, true)
            }
        };
        if finished {
            self.pending.remove(&stored.id);
        }
    }

    pub(super) fn beat(&mut self, core: &mut Core) {
        let mut repeats = 0..repeats_a_beat(self.pending.len());
        self.pending.retain(|&id, write| {
            let waited = core.clock.since(write.since);
            if waited < core.clock.beats(1) {
                return true;
            }
            write.lacking(core).into_iter().for_each(|mate| core.suspect(mate));
            let expired = waited > core.clock.rounds(2);
            !(write.try_to_finish(core, id, repeats.next().is_some())
                || (expired && write.respond(core, Outcome::NoQuorum)))
        });
    }
}

impl Write {
    fn lacking(&self, core: &Core) -> Vec<PeerId> {
        let holders = core.mates.holding(&self.entry.key).map(|mate| mate.id);
        holders.filter(|mate| self.stored.binary_search(mate).is_err()).collect()
    }

    /// Acknowledges the write if it can, and otherwise sends it to the mates that lack it. The
    /// mates are looked up afresh, since the range may be changing hands.
    fn try_to_finish(&mut self, core: &mut Core, id: Id, may_send: bool) -> bool {
        let lacking = self.lacking(core);
        self.due = lacking.iter().filter(|&&mate| !core.is_silent(mate)).count();
        // Once we have let the range go, we no longer know who holds it. The origin will retry.
        if !core.card.holds(&self.entry.key) {
            return true;
        }
        if self.due == 0 && 1 + self.stored.len() >= core.quorum() {
            core.effects.push(Effect::Rely(self.changes));
            return self.respond(core, Outcome::Written { existed: self.existed });
        }
        for mate in lacking.into_iter().filter(|_| may_send) {
            core.send(mate, Message::Replicate(id, Box::new(self.entry.clone())));
        }
        false
    }

    fn respond(&self, core: &mut Core, outcome: Outcome) -> bool {
        core.send(self.origin, Message::Response { id: self.request, hops: self.hops, outcome });
        true
    }
}

/// The side of the other replicas.
pub(super) fn store(core: &mut Core, coordinator: PeerId, id: Id, entry: &Entry) {
    if !core.card.holds(&entry.key) {
        return core.announce_to(coordinator);
    }
    core.last_write = core.clock.now();
    let too_late = entry.record.stamp < core.lineage.horizon;
    let old = if too_late { core.store.get(&entry.key) } else { core.store.merge(entry) };
    let later: Option<Stamp> = old.filter(|old| *old > entry.record).map(|later| later.stamp);
    let newcomers = core.mates.newcomers().filter(|card| card.holds(&entry.key)).cloned().collect();
    core.send(coordinator, Message::Stored(Stored { id, later, newcomers }));
}
