//! Copying what differs.
//!
//! The receiver drives, and the source keeps no state. The receiver says what it has in a range:
//! a digest if that is much, each entry's fingerprint if little. The source answers with nothing,
//! with a bounded chunk of the missing entries, or with digests of sub-ranges to look into.

use std::sync::Arc;

use rand::seq::IteratorRandom;

use super::message::{Chunk, Have, Id, Message, Offer, Pull, Receipt};
use super::{Core, Micros, free_if_empty, lookup};
use crate::key::{Range, RangeSet};
use crate::routing::{Card, PeerId};
use crate::store::{Budget, Summary};

const CHUNK: Budget = Budget { entries: 1024, bytes: 256 << 10 };
/// Up to so many entries are compared one by one.
const FEW: u64 = 128;
const FAN_OUT: u64 = 16;
const MAX_SESSIONS: usize = 8;
const REST_BEATS: u64 = 3;
/// Far more sub-ranges than an honest source leaves open at once.
const MAX_OPEN_RANGES: usize = 1024;

#[derive(Default)]
pub(super) struct Transfers {
    sessions: Vec<Session>,
    /// Mates that could not fill our range since the last beat.
    refused: Vec<PeerId>,
    /// Since when nobody could.
    stuck_since: Option<Micros>,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// To start serving a range that we own.
    Fill,
    Repair,
    /// To confirm the source's offer.
    Inherit(Id),
}

struct Session {
    source: PeerId,
    range: Range,
    purpose: Purpose,
    /// Still to pull. The last one is being asked for, under `id`.
    open: Vec<Range>,
    id: Id,
    asked: Micros,
    tries: u32,
    first: bool,
    /// The next pull is being put off, since `asked`.
    resting: bool,
    /// Whether the source had a complete copy at every step.
    served: bool,
    lost: RangeSet,
}

impl Transfers {
    pub(super) fn is_active(&self) -> bool {
        !self.sessions.is_empty()
    }

    pub(super) fn repair(&mut self, core: &mut Core, source: PeerId, range: Range) {
        let under_way = self.sessions.iter().any(|session| session.source == source);
        if !under_way && self.sessions.len() < MAX_SESSIONS && core.serving.overlaps(&range) {
            self.open(core, source, range, Purpose::Repair);
        }
    }

    /// Starts copying what we own and lack.
    pub(super) fn advance(&mut self, core: &mut Core) {
        self.catch_up(core);
        let Some(missing) = core.filling.iter().next().cloned() else {
            self.stuck_since = None;
            return;
        };
        if self.sessions.iter().any(|session| session.purpose == Purpose::Fill) {
            return;
        }
        let start = missing.start();
        let untried = core.mates.holding(start).filter(|mate| !self.refused.contains(&mate.id));
        let candidates: Vec<&Arc<Card>> = untried.filter(|mate| !core.is_silent(mate.id)).collect();
        // A peer on its way out certainly has the keys; another owner may be as new as we are.
        let former_owner =
            candidates.iter().filter(|mate| mate.surplus.contains(start)).choose(&mut core.rng);
        let source = former_owner.or_else(|| candidates.iter().choose(&mut core.rng));
        match source.and_then(|mate| Some((mate.id, mate.held_around(start)?.intersect(&missing)?))) {
            Some((source, range)) => self.open(core, source, range, Purpose::Fill),
            None => self.search(core, &missing),
        }
    }

    pub(super) fn beat(&mut self, core: &mut Core) {
        self.sessions.retain_mut(|session| {
            if session.resting {
                if core.clock.since(session.asked) >= core.clock.beats(REST_BEATS) || !is_being_written(core)
                {
                    session.ask(core);
                }
                return true;
            } else if core.clock.since(session.asked) < core.clock.beats(1 << session.tries) {
                return true;
            }
            session.tries += 1;
            core.suspect(session.source);
            let hopeful = session.tries <= 6 && !core.is_silent(session.source);
            if hopeful {
                session.ask(core);
            }
            hopeful
        });
        self.refused = Vec::new();
        self.advance(core);
        free_if_empty(&mut self.sessions);
    }

    pub(super) fn receive(&mut self, core: &mut Core, from: PeerId, chunk: Chunk, stale: bool) {
        let found = self.sessions.iter().position(|session| session.id == chunk.id && session.source == from);
        let Some(mut session) = found.map(|at| self.sessions.swap_remove(at)) else { return };
        let Some(asked) = session.open.pop() else { return };
        session.served &= chunk.served && !stale;
        if session.purpose == Purpose::Fill {
            if !session.served {
                self.refused.push(from);
                return self.advance(core);
            }
            self.stuck_since = None;
        }
        chunk.mates.iter().for_each(|card| core.hear_of(card));
        core.learn(chunk.references);
        core.take_in(&chunk.entries, stale);
        let settled = core.clock.shared().saturating_sub(core.clock.rounds(1));
        let fruitful = chunk.entries.iter().any(|entry| entry.record.stamp < settled);
        session.lost.extend(chunk.lost.iter().cloned());
        let differing = chunk.parts.into_iter().rev().filter(|(part, theirs)| {
            asked.covers(part) && asked != *part && *theirs != Some(core.store.summary(part))
        });
        session.open.extend(differing.map(|(part, _)| part));
        if session.open.is_empty() {
            session.finish(core);
        } else if session.open.len() <= MAX_OPEN_RANGES && session.is_wanted(core) {
            (session.id, session.tries, session.first) = (core.fresh_id(), 0, false);
            let session = self.sessions.push_mut(session);
            // Under steady writes digests always differ, by the writes in flight. Chasing those
            // at full speed would only take time from the clients.
            if session.purpose == Purpose::Repair
                && core.recovery.is_none()
                && !fruitful
                && is_being_written(core)
            {
                (session.resting, session.asked) = (true, core.clock.now());
            } else {
                session.ask(core);
            }
        }
    }

    /// Answers a peer that wants to drop keys which it takes to be ours.
    pub(super) fn consider(&mut self, core: &mut Core, from: PeerId, offer: Offer, stale: bool) {
        if !stale {
            core.meet(&offer.card);
        }
        let mut receipt = receipt_for(core, &offer.range);
        if let Receipt::Held = receipt {
            let purpose = Purpose::Inherit(offer.id);
            if let Some(entries) = &offer.entries {
                core.take_in(entries, stale);
            } else if offer.summary.entries() > 0 && offer.summary != core.store.summary(&offer.range) {
                receipt = Receipt::NotYet;
                let under_way =
                    self.sessions.iter().any(|session| (session.source, session.purpose) == (from, purpose));
                if !under_way && self.sessions.len() < MAX_SESSIONS {
                    self.open(core, from, offer.range, purpose);
                }
            }
        }
        core.send(from, Message::Receipt(offer.id, receipt));
    }

    fn open(&mut self, core: &mut Core, source: PeerId, range: Range, purpose: Purpose) {
        let (id, open, lost) = (core.fresh_id(), vec![range.clone()], RangeSet::default());
        let session = Session {
            source,
            range,
            purpose,
            open,
            id,
            asked: 0,
            tries: 0,
            first: true,
            resting: false,
            served: true,
            lost,
        };
        self.sessions.push_mut(session).ask(core);
    }

    /// No mate can fill `missing`. Asks the overlay, and in the end declares it lost.
    fn search(&mut self, core: &mut Core, missing: &Range) {
        let now = core.clock.now();
        if !core.is_in_touch() {
            self.stuck_since = None;
        }
        let waited = core.clock.since(*self.stuck_since.get_or_insert(now));
        let unsure = core.mates.holding(missing.start()).any(|mate| !core.detector.trusts(mate.id));
        if waited <= core.patience() || unsure {
            if (waited / core.clock.beats(1)) % 4 == 1 {
                lookup::locate(core, missing.start().clone());
            }
            return;
        }
        let held_by_mates = core.mates.cards().flat_map(|mate| mate.held());
        let next_held = held_by_mates.map(Range::start).filter(|&start| start > missing.start()).min();
        let lost = next_held.and_then(|start| missing.until(start)).unwrap_or_else(|| missing.clone());
        tracing::warn!(peer = core.id.0, range = ?lost, "no copy of a range was found; taking it over as lost");
        core.start_serving(&lost, &RangeSet::from_iter([lost.clone()]));
        self.stuck_since = None;
    }

    /// After a restart, pulls from every mate that answers before serving again.
    fn catch_up(&mut self, core: &mut Core) {
        let Some((since, done)) = &core.recovery else { return };
        let waited = core.clock.since(*since);
        let behind = core
            .mates
            .cards()
            .map(|mate| mate.id)
            .find(|mate| !done.contains(mate) && !core.is_silent(*mate));
        match (behind, core.serving.iter().cloned().reduce(|hull, range| hull.hull(&range))) {
            (Some(mate), Some(everything)) => {
                // It may have given us up, and must send us every write from the pull on.
                core.announce_to(mate);
                self.repair(core, mate, everything);
            }
            // The range may have passed to peers that we have never met.
            (None, Some(everything)) if waited < core.clock.rounds(1) => {
                lookup::locate(core, everything.start().clone())
            }
            _ => (core.is_unchecked, core.recovery) = (done.is_empty(), None),
        }
    }
}

impl Session {
    fn ask(&mut self, core: &mut Core) {
        let Some(range) = self.open.last().cloned() else { return };
        let summary = core.store.summary(&range);
        let have = if is_few(&summary) {
            let mut prints = Vec::with_capacity(summary.entries() as usize);
            core.store.scan(&range, |key, record| {
                prints.push(record.fingerprint(key));
                true
            });
            prints.sort_unstable();
            Have::Few(prints)
        } else {
            Have::Many(summary)
        };
        let newcomer = (self.first && self.purpose == Purpose::Fill).then(|| core.card.clone());
        (self.resting, self.asked) = (false, core.clock.now());
        core.send(self.source, Message::Pull(Box::new(Pull { id: self.id, range, have, newcomer })));
    }

    fn is_wanted(&self, core: &Core) -> bool {
        match self.purpose {
            Purpose::Fill => core.filling.covers(&self.range),
            Purpose::Inherit(_) => core.serving.covers(&self.range),
            Purpose::Repair => core.serving.overlaps(&self.range),
        }
    }

    fn finish(self, core: &mut Core) {
        core.is_unchecked &= matches!(self.purpose, Purpose::Inherit(_));
        match self.purpose {
            Purpose::Fill => return core.start_serving(&self.range, &self.lost),
            Purpose::Inherit(offer) => {
                core.send(self.source, Message::Receipt(offer, receipt_for(core, &self.range)))
            }
            Purpose::Repair => core.recovery.iter_mut().for_each(|(_, done)| done.push(self.source)),
        }
        if self.served {
            core.recover_lost(&self.range, &self.lost);
        }
    }
}

/// The source's side of a pull.
pub(super) fn serve(core: &mut Core, to: PeerId, pull: Pull) {
    let Pull { id, range, have, newcomer } = pull;
    let served = core.serving.covers(&range);
    let (entries, parts, mates, references) = Default::default();
    let mut chunk = Chunk { id, entries, parts, served, lost: core.lost.within(&range), mates, references };
    if let Some(card) = &newcomer {
        // From here on every write reaches the newcomer; every earlier one is in our store.
        core.meet(card);
        core.mates.welcome(to, core.clock.now());
        if !served {
            return core.send(to, Message::Chunk(Box::new(chunk)));
        }
        chunk.mates = core
            .mates
            .confirmed()
            .filter(|mate| mate.held().any(|held| held.overlaps(&range)))
            .cloned()
            .collect();
        chunk.references = core.table.seen_from(&range);
        chunk.references.extend_from_slice(core.forwarding.surroundings());
    }
    let known: &[u64] = match &have {
        Have::Few(prints) => prints,
        Have::Many(theirs) => {
            let ours = core.store.summary(&range);
            // Halving pays if it soon lets the receiver list what it has.
            let nearly_few = ours.entries() > 1 && theirs.entries() <= 4 * FEW;
            if ours != *theirs && (nearly_few || !is_few(&ours)) {
                chunk.parts = divide(core, &range, ours.entries());
            }
            if ours == *theirs || !chunk.parts.is_empty() {
                return core.send(to, Message::Chunk(Box::new(chunk)));
            }
            &[]
        }
    };
    let lacking = |key: &_, record: &crate::store::Record| {
        known.is_empty() || known.binary_search(&record.fingerprint(key)).is_err()
    };
    let (entries, next) = core.store.page(&range, CHUNK, lacking);
    chunk.entries = entries;
    chunk.parts.extend(next.and_then(|next| range.from(&next)).map(|rest| (rest, None)));
    core.send(to, Message::Chunk(Box::new(chunk)));
}

fn is_being_written(core: &Core) -> bool {
    core.clock.since(core.last_write) < core.clock.beats(1) / 4
}

fn is_few(summary: &Summary) -> bool {
    summary.entries() <= 1 || (summary.entries() <= FEW && summary.bytes <= CHUNK.bytes as u64)
}

/// `range` in parts of about equally many entries.
fn divide(core: &Core, range: &Range, entries: u64) -> Vec<(Range, Option<Summary>)> {
    let count = entries.div_ceil(FEW / 2).clamp(2, FAN_OUT);
    let (mut parts, mut rest) = (Vec::new(), range.clone());
    for nth in 1..count {
        let boundary = core.store.key_at(range, entries * nth / count, Summary::entries);
        if let Some((part, after)) = boundary.and_then(|boundary| rest.split_at(&boundary)) {
            parts.push(part);
            rest = after;
        }
    }
    parts.push(rest);
    parts.into_iter().map(|part| (part.clone(), Some(core.store.summary(&part)))).collect()
}

/// What we can say of `range` once we have the offered keys.
fn receipt_for(core: &Core, range: &Range) -> Receipt {
    if !core.card.owned_around(range.start()).is_some_and(|own| own.covers(range)) {
        Receipt::NotMine(core.card.clone())
    } else if core.serving.covers(range) && core.recovery.is_none() {
        Receipt::Held
    } else {
        Receipt::NotYet
    }
}
