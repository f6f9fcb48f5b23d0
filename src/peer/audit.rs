//! Finding out how complete our copy is, and collecting tombstones as far as it is.
//!
//! An *audit* pulls from every replica that has not been given up. Where those that have are too few
//! to make a write quorum, one of the others has every acknowledged write, and now so have we. The
//! range is then *complete through* the start of the audit. Once it has all its copies again, the
//! missing are no longer waited for.
//!
//! A tombstone goes when it is older than that, and than `tombstone_rounds`. By then the ledger has
//! seen the cohort of whatever it deleted, and takes over its job.

use std::collections::BTreeMap;

use super::message::Message;
use super::transfer::Transfers;
use super::{Core, Micros};
use crate::key::{Key, Range, RangeSet};
use crate::routing::{Card, PeerId};
use crate::store::Stamp;

/// There are so many audits in a tombstone's life, and as many collections.
const STEPS: u64 = 8;
/// While something is missing, an audit begins this often.
const EAGER_ROUNDS: u64 = 4;
/// So many absentees are called at each.
const CALLED: usize = 8;

#[derive(Default)]
pub(super) struct Audits {
    current: Option<Box<Audit>>,
    last_began: Micros,
    /// A replica in doubt has pulled from us, and our being complete would help it.
    is_asked_for: bool,
    /// How far the collection of tombstones has got, if it is under way.
    collecting: Option<Key>,
    /// What had expired when it began, and the ledger's progress.
    collected_at: (Stamp, u64),
}

struct Audit {
    began: Stamp,
    /// What is not yet known to be complete.
    rest: RangeSet,
    /// What has been pulled from each mate since.
    compared: BTreeMap<PeerId, RangeSet>,
}

impl Audits {
    pub(super) fn ask_for_one(&mut self) {
        self.is_asked_for = true;
    }

    pub(super) fn round(&mut self, core: &mut Core, transfers: &mut Transfers) {
        if self.is_due(core) && !transfers.is_auditing() {
            self.begin(core);
        }
        self.advance(core, transfers);
        let expired = start_of_step(core, core.clock.shared().saturating_sub(core.grace()));
        let bounds = (expired, core.knowledge.ledger.progress());
        if self.collecting.is_none() && std::mem::replace(&mut self.collected_at, bounds) != bounds {
            self.collecting = Some(Key::default());
        }
        self.collecting = self.collecting.take().and_then(|from| collect_tombstones(core, &from, expired));
    }

    /// A pull of `range` from `mate`, which this audit began, has finished.
    pub(super) fn compared(
        &mut self,
        core: &mut Core,
        transfers: &mut Transfers,
        mate: PeerId,
        range: Range,
    ) {
        let Some(audit) = &mut self.current else { return };
        audit.compared.entry(mate).or_default().insert(range);
        if let Some(mate) = core.known.mates.get(mate).map(|mate| mate.card.clone()) {
            audit.go_on_with(core, transfers, &mate);
        }
        if !transfers.is_auditing() {
            self.advance(core, transfers);
        }
    }

    fn is_due(&self, core: &Core) -> bool {
        let waited = core.clock.since(self.last_began);
        if waited < core.clock.rounds(EAGER_ROUNDS)
            || core.freshness.is_catching_up()
            || core.held.serving().is_empty()
        {
            return false;
        }
        let is_eager = self.is_asked_for || !core.held.lost().is_empty() || !core.knowledge.doubts.is_empty();
        let step_began = start_of_step(core, core.clock.shared());
        let is_outdated =
            |range: &Range| !core.knowledge.ledger.complete_since(range, step_began).covers(range);
        let has_aged = core.clock.shared().saturating_sub(core.lineage.origin.0) > step(core);
        let is_fragmented = core.card().ranges.iter().any(|range| core.knowledge.ledger.is_fragmented(range));
        is_eager || is_fragmented || (has_aged && core.held.serving().iter().any(is_outdated))
    }

    fn begin(&mut self, core: &mut Core) {
        let audit =
            Audit { began: core.clock.stamp(), rest: core.held.serving().clone(), compared: BTreeMap::new() };
        (self.current, self.last_began, self.is_asked_for) = (Some(Box::new(audit)), core.clock.now(), false);
        let absentees = rand::seq::IteratorRandom::sample(
            core.absentees().collect::<Vec<_>>().into_iter(),
            &mut core.rng,
            CALLED,
        );
        core.tell_each(absentees, &Message::Hello(core.card().clone()));
    }

    fn advance(&mut self, core: &mut Core, transfers: &mut Transfers) {
        let Some(audit) = &mut self.current else { return };
        let mut done = audit.rest.intersect(core.held.serving());
        let mut unfinished = RangeSet::default();
        for mate in core.known.mates.cards().cloned().collect::<Vec<_>>() {
            unfinished.extend(audit.go_on_with(core, transfers, &mate));
        }
        done = done.minus(&unfinished).minus(&core.doubted());
        for range in &done {
            core.outbox.save_if(core.knowledge.ledger.set_complete(range, audit.began));
        }
        for range in core.held.card().ranges.iter().filter(|range| done.covers(range)) {
            core.outbox.save_if(core.knowledge.ledger.simplify(range));
        }
        // Until the missing have been replaced, the loss of one more replica must still raise doubt.
        let copies = audit.compared.values().chain([&done]);
        let restored =
            RangeSet::in_at_least(core.peak.min(core.rules.settings().replicas), copies).intersect(&done);
        let settled = |since: Stamp| if since < audit.began { restored.clone() } else { RangeSet::default() };
        core.outbox.save_if(core.knowledge.doubts.stop_missing(|absentee| settled(absentee.since)));
        audit.rest = unfinished;
        self.current.take_if(|audit| audit.rest.is_empty());
    }
}

impl Audit {
    /// Pulls the next stretch that we share with `mate`. Returns all that is left to compare with it.
    fn go_on_with(&self, core: &mut Core, transfers: &mut Transfers, mate: &Card) -> RangeSet {
        let shared = mate.holdings().intersect(&self.rest).intersect(core.held.serving());
        let left = shared.minus(self.compared.get(&mate.id).into_iter().flatten());
        if let Some(next) = left.iter().next().filter(|_| !core.is_silent(mate.id)) {
            transfers.audit(core, mate.id, next.clone());
        }
        left
    }
}

fn step(core: &Core) -> Micros {
    core.grace() / STEPS
}

/// Replicas keep the same time, so by whole steps they audit together and collect the same tombstones.
fn start_of_step(core: &Core, stamp: Stamp) -> Stamp {
    stamp - stamp % step(core)
}

/// Returns where to go on, if it stopped early.
fn collect_tombstones(core: &mut Core, from: &Key, expired: Stamp) -> Option<Key> {
    let certain = core.held.serving().minus(&core.doubted());
    let (ledger, mut touched) = (&core.knowledge.ledger, RangeSet::default());
    let next = core.store.collect_tombstones(from, |key, stamp| {
        let is_due = stamp < expired.min(ledger.complete_at(key)).max(ledger.collected_at(key));
        certain.around(key).filter(|_| is_due).map(|range| touched.insert(range.clone())).is_some()
    });
    for range in &touched {
        core.outbox.save_if(core.knowledge.ledger.collect(range, expired));
    }
    next
}
