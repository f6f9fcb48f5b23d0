//! Copying what differs.
//!
//! The receiver drives, and the source keeps no state. The receiver says what it has in a range:
//! a digest if that is much, each entry's fingerprint if little. The source answers with nothing,
//! with a bounded chunk of the missing entries, or with digests of sub-ranges to look into.

mod search;
mod session;
mod source;

use std::sync::Arc;

use rand::seq::IteratorRandom;

use super::freshness::Freshness;
use super::message::{Chunk, Message, Offer, Receipt};
use super::pace::{CHUNK, Pace};
use super::round_trip::Attempts;
use super::timeouts::SILENCE_ROUNDS;
use super::{Core, free_if_empty, lookup};
use crate::key::{Key, Range};
use crate::routing::{Card, PeerId};
use crate::store::{Stamp, Summary};
use search::Searches;
use session::{Purpose, Session};
pub(super) use source::serve;

/// Up to so many entries are compared one by one.
const FEW: u64 = 128;
const FAN_OUT: u64 = 16;
/// Fewer parts than this would add too many steps to a comparison.
const MIN_PARTS: u64 = 4;
const MAX_SESSIONS: usize = 8;
/// So many missing ranges are looked for at once.
const MAX_SEARCHES: usize = 16;
/// A pull is repeated so often, each time after twice the wait.
const MAX_TRIES: u32 = 6;
const REST_BEATS: u64 = 3;
/// Far more sub-ranges than an honest source leaves open at once.
const MAX_OPEN_RANGES: usize = 1024;

#[derive(Default)]
pub(super) struct Transfers {
    sessions: Vec<Session>,
    searches: Searches,
    pace: Pace,
}

impl Transfers {
    pub(super) fn is_active(&self) -> bool {
        !self.sessions.is_empty()
    }

    pub(super) fn cap(&mut self, bytes_a_second: u64) {
        self.pace.cap = Some(bytes_a_second);
    }

    pub(super) fn capped_at(&self) -> Option<u64> {
        self.pace.cap
    }

    pub(super) fn repair(&mut self, core: &mut Core, source: PeerId, range: Range) {
        let under_way = self.sessions.iter().any(|session| session.source == source);
        if !under_way && self.sessions.len() < MAX_SESSIONS && core.held.serving().overlaps(&range) {
            self.open(core, source, range, Purpose::Repair);
        }
    }

    /// A lost range is lost no longer once it has been compared with a full copy, which any mate may turn out to have.
    pub(super) fn seek_full_copy(&mut self, core: &mut Core) {
        let Some(lost) = core.held.lost().iter().choose(&mut core.rng) else { return };
        let answering =
            core.known.mates.cards().filter(|mate| !core.known.detector.is_silent(mate.id, &core.clock));
        let parts =
            answering.flat_map(|mate| mate.holdings_within(lost).into_iter().map(|part| (mate.id, part)));
        if let Some((mate, part)) = parts.choose(&mut core.rng) {
            self.repair(core, mate, part);
        }
    }

    /// Starts copying what we own and lack.
    pub(super) fn advance(&mut self, core: &mut Core) {
        self.sessions.retain_mut(|session| session.follow_holdings(core));
        self.catch_up(core);
        let missing: Vec<Range> = core.held.filling().iter().take(MAX_SEARCHES).cloned().collect();
        self.searches.close_all_but(&missing);
        for range in &missing {
            if self.must_wait(range) {
                continue;
            }
            match self.searches.choose_source(core, range) {
                Some((source, part)) => self.open(core, source, part, Purpose::Fill),
                None => self.searches.pursue(core, range),
            }
        }
    }

    pub(super) fn beat(&mut self, core: &mut Core) {
        self.sessions.retain_mut(|session| {
            if session.attempts.count == 0 {
                let is_recent = |since| core.clock.since(since) < core.clock.beats(REST_BEATS);
                let rests = session.resting.is_some_and(is_recent) && is_being_written(core);
                if !rests && may_pull(core, &self.pace) {
                    session.ask(core);
                }
                return true;
            } else if core.clock.since(session.attempts.last) < self.pace.timeout(core, session.attempts) {
                return true;
            }
            core.suspect(session.source);
            let hopeful = session.attempts.count <= MAX_TRIES && !core.is_silent(session.source);
            if hopeful {
                session.ask(core);
            }
            hopeful
        });
        self.searches.forget_refusals();
        self.advance(core);
        free_if_empty(&mut self.sessions);
    }

    pub(super) fn receive(&mut self, core: &mut Core, from: PeerId, chunk: Chunk) {
        let is_answered = |session: &Session| session.id == chunk.id && session.source == from;
        let Some(at) = self.sessions.iter().position(is_answered) else { return };
        // An answer to a repeat may come after we have put the pull off.
        if self.sessions[at].attempts.count == 0 {
            return;
        }
        let attempts = std::mem::take(&mut self.sessions[at].attempts);
        self.pace.charge(core, attempts, chunk.entries.len(), chunk.bytes(), chunk.is_busy);
        if core.card().is_full && chunk.entries.iter().any(|entry| entry.record.value.is_some()) {
            self.pace.put_off(core);
            return;
        }
        let mut session = self.sessions.swap_remove(at);
        let Some(asked) = session.open.pop() else { return };
        session.served &= chunk.served;
        if session.purpose == Purpose::Fill {
            if !session.served {
                self.searches.note_refusal(from, &session.range);
                self.advance(core);
                return;
            }
            self.searches.close(&session.range);
        }
        let settled = core.clock.shared().saturating_sub(core.clock.rounds(1));
        let fruitful = chunk.entries.iter().any(|entry| entry.record.changed_at() < settled);
        let oldest = session.take(core, &asked, chunk);
        self.note_intake(&asked, oldest);
        session.repeat_if_spoilt(core);
        if session.open.is_empty() {
            return finish(core, session);
        }
        if session.open.len() <= MAX_OPEN_RANGES && session.is_wanted(core) {
            (session.id, session.attempts) = (core.ids.fresh(), Attempts::default());
            let session = self.sessions.push_mut(session);
            // Under steady writes digests always differ, by the writes in flight. Chasing those
            // at full speed would only take time from the clients.
            let can_wait = session.purpose == Purpose::Repair && !core.freshness.is_catching_up();
            if can_wait && !fruitful && is_being_written(core) {
                session.resting = Some(core.clock.now());
            } else if may_pull(core, &self.pace) {
                session.ask(core);
            }
        }
    }

    /// Answers a peer that wants to drop keys which it takes to be ours.
    pub(super) fn consider(&mut self, core: &mut Core, from: PeerId, offer: Offer) {
        core.meet(&offer.card);
        let receipt = match receipt_for(core, &offer.range) {
            Receipt::Held if !self.take_offer(core, &offer) => {
                self.open_once(core, from, offer.range, Purpose::Inherit(offer.id));
                Receipt::NotYet
            }
            receipt => receipt,
        };
        core.send(from, Message::Receipt(offer.id, receipt));
    }

    /// Returns whether the offer itself was enough, with no pull.
    fn take_offer(&mut self, core: &mut Core, offer: &Offer) -> bool {
        if let Some(entries) = &offer.entries {
            let oldest = core.take_in(entries);
            self.note_intake(&offer.range, oldest);
        }
        let ours = || core.store.summary(&offer.range);
        let has_all = offer.entries.is_some() || offer.summary.entries() == 0;
        let may_have_deleted_keys = !offer.collected.is_empty() && ours().keys > 0;
        let is_enough = (has_all && !may_have_deleted_keys) || ours() == offer.summary;
        if is_enough {
            core.absorb(&offer.range, &offer.full, &offer.collected);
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
        let session = self.sessions.push_mut(Session::new(core, source, range, purpose));
        if may_pull(core, &self.pace) {
            session.ask(core);
        }
    }

    /// Ranges are copied one at a time. One that may have no copy holds up no other, nor is it held up.
    fn must_wait(&self, missing: &Range) -> bool {
        let is_sought = |range: &Range| self.searches.is_open_for(range);
        let mut fills = self.sessions.iter().filter(|session| session.purpose == Purpose::Fill);
        fills.any(|fill| fill.range.overlaps(missing) || !(is_sought(&fill.range) || is_sought(missing)))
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

fn finish(core: &mut Core, session: Session) {
    if session.is_partial {
        return;
    }
    session.conclude(core);
    if !matches!(session.purpose, Purpose::Inherit(_)) {
        core.freshness.note_check();
    }
    match session.purpose {
        Purpose::Fill => {
            core.start_serving(&session.range, &session.lost);
            if session.is_behind {
                core.catch_up();
            }
        }
        Purpose::Inherit(offer) => {
            core.send(session.source, Message::Receipt(offer, receipt_for(core, &session.range)))
        }
        Purpose::Repair => core.freshness.note_pull(session.source, session.range, session.began),
    }
}

/// Reads wait for a peer to catch up, so that is not slowed, unless there is no room for it.
fn may_pull(core: &Core, pace: &Pace) -> bool {
    pace.is_free(core) || (core.freshness.is_catching_up() && !core.card().is_full)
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
    let cut_at = |boundary_above: &dyn Fn(u64) -> Option<Key>| {
        let (mut parts, mut rest) = (Vec::new(), range.clone());
        for boundary in (1..count).filter_map(|nth| boundary_above(entries * nth / count)) {
            if let Some((part, after)) = rest.split_at(&boundary) {
                parts.push(part);
                rest = after;
            }
        }
        parts.push(rest);
        parts
    };
    // Bounds from the index cost no reading, if it has enough of them.
    let by_index = cut_at(&|below| core.store.boundary_near(range, below));
    if by_index.len() as u64 >= MIN_PARTS.min(count / 2 + 1) {
        return by_index;
    }
    cut_at(&|below| core.store.key_at(range, below, Summary::entries))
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
