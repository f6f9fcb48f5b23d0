//! Copying what differs.
//!
//! The receiver drives, and the source keeps no state. The receiver says what it has in a range:
//! a digest if that is much, each entry's fingerprint if little. The source answers with nothing,
//! with a bounded chunk of the missing entries, or with digests of sub-ranges to look into.
//!
//! The first answer also has the source's *testimony*: its ledger and its doubts. The receiver drops
//! what that shows to be obsolete as it goes, and takes the ledger for its own once it has everything.

mod session;
mod source;

use std::sync::Arc;

use rand::seq::IteratorRandom;

use super::core::Source;
use super::freshness::Freshness;
use super::message::{Chunk, Message, Offer, Receipt};
use super::timeouts::SILENCE_ROUNDS;
use super::{Core, Micros, free_if_empty, lookup};
use crate::key::{Key, Range, RangeSet};
use crate::routing::{Card, PeerId};
use crate::store::{Budget, Stamp, Summary};
use session::{Purpose, Session};
pub(super) use source::serve;

const CHUNK: Budget = Budget { entries: 1024, bytes: 256 << 10 };
/// Up to so many entries are compared one by one.
const FEW: u64 = 128;
const FAN_OUT: u64 = 16;
const MAX_SESSIONS: usize = 8;
/// A pull is repeated so often, each time after twice the wait.
const MAX_TRIES: u32 = 6;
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

impl Transfers {
    pub(super) fn is_active(&self) -> bool {
        !self.sessions.is_empty()
    }

    pub(super) fn is_auditing(&self) -> bool {
        self.sessions.iter().any(|session| session.purpose == Purpose::Audit)
    }

    pub(super) fn repair(&mut self, core: &mut Core, source: PeerId, range: Range) {
        let under_way = self.sessions.iter().any(|session| session.source == source);
        if !under_way && self.sessions.len() < MAX_SESSIONS && core.held.serving().overlaps(&range) {
            self.open(core, source, range, Purpose::Repair);
        }
    }

    pub(super) fn audit(&mut self, core: &mut Core, source: PeerId, range: Range) {
        self.open_once(core, source, range, Purpose::Audit);
    }

    /// Starts copying what we own and lack.
    pub(super) fn advance(&mut self, core: &mut Core) {
        self.sessions.retain_mut(|session| session.follow_holdings(core));
        self.catch_up(core);
        let Some(missing) = core.held.filling().iter().next().cloned() else {
            self.stuck_since = None;
            return;
        };
        if self.sessions.iter().any(|session| session.purpose == Purpose::Fill) {
            return;
        }
        let start = missing.start();
        let untried = core.known.mates.holding(start).filter(|mate| !self.refused.contains(&mate.id));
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
            let hopeful = session.tries <= MAX_TRIES && !core.is_silent(session.source);
            if hopeful {
                session.ask(core);
            }
            hopeful
        });
        self.refused = Vec::new();
        self.advance(core);
        free_if_empty(&mut self.sessions);
    }

    /// Returns the range of an audit's pull, if this finishes one.
    pub(super) fn receive(
        &mut self,
        core: &mut Core,
        from: PeerId,
        chunk: Chunk,
        stale: bool,
    ) -> Option<Range> {
        let at = self.sessions.iter().position(|session| session.id == chunk.id && session.source == from)?;
        let mut session = self.sessions.swap_remove(at);
        let asked = session.open.pop()?;
        session.served &= chunk.served && !stale;
        if session.purpose == Purpose::Fill {
            if !session.served {
                self.refused.push(from);
                self.advance(core);
                return None;
            }
            self.stuck_since = None;
        }
        let settled = core.clock.shared().saturating_sub(core.clock.rounds(1));
        let fruitful = chunk.entries.iter().any(|entry| entry.record.stamp < settled);
        let oldest = session.take(core, &asked, chunk, stale);
        self.note_intake(&asked, oldest);
        session.repeat_if_spoilt(core);
        if session.open.is_empty() {
            return finish(core, session);
        }
        if session.open.len() <= MAX_OPEN_RANGES && session.is_wanted(core) {
            (session.id, session.tries) = (core.ids.fresh(), 0);
            let session = self.sessions.push_mut(session);
            // Under steady writes digests always differ, by the writes in flight. Chasing those
            // at full speed would only take time from the clients.
            let can_wait = matches!(session.purpose, Purpose::Repair | Purpose::Audit)
                && !core.freshness.is_catching_up();
            if can_wait && !fruitful && is_being_written(core) {
                (session.resting, session.asked) = (true, core.clock.now());
            } else {
                session.ask(core);
            }
        }
        None
    }

    /// Answers a peer that wants to drop keys which it takes to be ours.
    pub(super) fn consider(&mut self, core: &mut Core, from: PeerId, offer: Offer, stale: bool) {
        if !stale {
            core.meet(&offer.card);
        }
        let receipt = match receipt_for(core, &offer.range) {
            Receipt::Held if !self.take_offer(core, from, &offer, stale) => {
                self.open_once(core, from, offer.range, Purpose::Inherit(offer.id));
                Receipt::NotYet
            }
            receipt => receipt,
        };
        core.send(from, Message::Receipt(offer.id, receipt));
    }

    /// Returns whether the offer itself was enough, with no pull.
    fn take_offer(&mut self, core: &mut Core, from: PeerId, offer: &Offer, stale: bool) -> bool {
        let testimony = offer.testimony.as_deref();
        if let Some(entries) = &offer.entries {
            let oldest =
                core.take_in(entries, testimony.map_or(Source::Unmarked { stale }, Source::Testifying));
            self.note_intake(&offer.range, oldest);
        }
        let ours = core.store.summary(&offer.range);
        let has_all = offer.entries.is_some() || offer.summary.entries() == 0;
        let may_have_obsolete = ours.keys > 0
            && testimony.is_some_and(|testimony| testimony.ledger.collected_in(&offer.range) > 0);
        let is_enough = ours == offer.summary || (has_all && !may_have_obsolete);
        if let Some(testimony) = testimony.filter(|_| is_enough) {
            core.absorb(from, &offer.range, testimony, &offer.full);
        }
        is_enough
    }

    fn note_intake(&mut self, range: &Range, oldest: Stamp) {
        self.sessions.iter_mut().for_each(|session| session.note_intake(range, oldest));
    }

    fn open_once(&mut self, core: &mut Core, source: PeerId, range: Range, purpose: Purpose) {
        let under_way =
            self.sessions.iter().any(|session| (session.source, session.purpose) == (source, purpose));
        if !under_way && self.sessions.len() < MAX_SESSIONS {
            self.open(core, source, range, purpose);
        }
    }

    fn open(&mut self, core: &mut Core, source: PeerId, range: Range, purpose: Purpose) {
        self.sessions.push_mut(Session::new(core, source, range, purpose)).ask(core);
    }

    /// No mate can fill `missing`. Asks the overlay, and in the end declares it lost.
    fn search(&mut self, core: &mut Core, missing: &Range) {
        let now = core.clock.now();
        if !core.is_in_touch() {
            self.stuck_since = None;
        }
        let waited = core.clock.since(*self.stuck_since.get_or_insert(now));
        let unsure =
            core.known.mates.holding(missing.start()).any(|mate| !core.known.detector.trusts(mate.id));
        if waited <= core.brief_patience() || unsure {
            if (waited / core.clock.beats(1)) % 4 == 1 {
                lookup::locate(core, missing.start().clone());
            }
            return;
        }
        let held_by_mates = core.known.mates.cards().flat_map(|mate| mate.held());
        let next_held = held_by_mates.map(Range::start).filter(|&start| start > missing.start()).min();
        let lost = next_held.and_then(|start| missing.until(start)).unwrap_or_else(|| missing.clone());
        tracing::warn!(peer = core.id.0, range = ?lost, "no copy of a range was found; taking it over as lost");
        core.start_serving(&lost, &RangeSet::of(&lost));
        core.seek_owners_of(&lost);
        self.stuck_since = None;
    }

    /// After a restart, pulls from every mate that answers before serving again.
    fn catch_up(&mut self, core: &mut Core) {
        let Freshness::CatchingUp { since, pulled } = &core.freshness else { return };
        let unpulled = |mate: &Arc<Card>| {
            let shared = core.held.serving().intersect(&mate.holdings());
            Some((mate.id, shared.minus(pulled.get(&mate.id).into_iter().flatten()).into_iter().next()?))
        };
        let behind = core.known.mates.cards().filter(|mate| !core.is_silent(mate.id)).find_map(unpulled);
        let is_early = core.clock.since(*since) < core.clock.rounds(SILENCE_ROUNDS);
        if let Some((mate, range)) = behind {
            // It may have given us up, and must send us every write from the pull on.
            core.announce_to(mate);
            self.repair(core, mate, range);
        } else if is_early && !core.held.serving().is_empty() {
            // The ranges may have passed to peers that we have never met.
            let starts: Vec<Key> = core.held.serving().iter().map(|range| range.start().clone()).collect();
            starts.into_iter().for_each(|start| lookup::locate(core, start));
        } else {
            core.freshness.finish_catching_up();
        }
    }
}

/// Returns the range, if it counts toward an audit.
fn finish(core: &mut Core, session: Session) -> Option<Range> {
    session.conclude(core);
    if !matches!(session.purpose, Purpose::Inherit(_)) {
        core.freshness.note_check();
    }
    match session.purpose {
        Purpose::Fill => core.start_serving(&session.range, &session.lost),
        Purpose::Inherit(offer) => {
            core.send(session.source, Message::Receipt(offer, receipt_for(core, &session.range)))
        }
        Purpose::Repair => core.freshness.note_pull(session.source, session.range),
        // No tombstone is collected beside a replica of the first release, which could not follow.
        Purpose::Audit => return session.testimony.map(|_| session.range),
    }
    None
}

fn is_being_written(core: &Core) -> bool {
    core.clock.since(core.activity.last_write) < core.clock.beats(1) / 4
}

fn is_few(summary: &Summary) -> bool {
    summary.entries() <= 1 || (summary.entries() <= FEW && summary.bytes <= CHUNK.bytes as u64)
}

/// `range` in parts of about equally many entries.
fn divide(core: &Core, range: &Range) -> Vec<Range> {
    let entries = core.store.summary(range).entries();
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
    parts
}

/// What we can say of `range` once we have the offered keys.
fn receipt_for(core: &Core, range: &Range) -> Receipt {
    if !core.card().keeps(range) {
        Receipt::NotMine(core.card().clone())
    } else if core.held.serving().covers(range) && !core.freshness.is_catching_up() {
        Receipt::Held
    } else {
        Receipt::NotYet
    }
}
