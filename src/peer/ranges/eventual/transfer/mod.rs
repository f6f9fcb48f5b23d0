//! Copying what differs.
//!
//! The receiver drives, and the source keeps no state. The receiver says what it has in a range:
//! a digest if that is much, each entry's fingerprint if little. The source answers with nothing,
//! with a bounded chunk of the missing entries, or with digests of sub-ranges to look into.

mod parts;
mod search;
mod session;
mod source;

use std::sync::Arc;

use rand::seq::IteratorRandom;
use search::Searches;
use session::{Purpose, Session};
pub(super) use source::serve;

use super::context::Context;
use super::freshness::Freshness;
use super::message::{Chunk, Message, Offer, Receipt};
use crate::key::{Key, Range};
use crate::peer::data::Pace;
use crate::peer::io::timeouts::SILENCE_ROUNDS;
use crate::peer::io::{Attempts, Timer, free_if_empty};
use crate::peer::route::Question;
use crate::routing::{Card, PeerId};
use crate::store::Stamp;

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

    pub(super) fn cap(&mut self, bytes_a_second: Option<u64>) {
        self.pace.set_cap(bytes_a_second);
    }

    pub(super) fn repair(&mut self, cx: &mut Context, source: PeerId, range: Range) {
        let under_way = self.sessions.iter().any(|session| session.source == source);
        if !under_way && self.sessions.len() < MAX_SESSIONS && cx.holdings.serving().overlaps(&range) {
            self.open(cx, source, range, Purpose::Repair);
        }
    }

    /// A lost range is lost no longer once it has been compared with a full copy, which any mate may turn out to have.
    pub(super) fn seek_full_copy(&mut self, cx: &mut Context) {
        let Some(lost) = cx.holdings.lost().iter().choose(cx.rng) else { return };
        let answering = cx.members.mates().cards().filter(|mate| !cx.members.is_silent(cx.io, mate.id));
        let parts =
            answering.flat_map(|mate| mate.holdings_within(lost).into_iter().map(|part| (mate.id, part)));
        if let Some((mate, part)) = parts.choose(cx.rng) {
            self.repair(cx, mate, part);
        }
    }

    /// Starts copying what we own and lack.
    pub(super) fn advance(&mut self, cx: &mut Context) {
        self.sessions.retain_mut(|session| session.follow_holdings(cx));
        self.catch_up(cx);
        let missing: Vec<Range> = cx.holdings.filling().iter().take(MAX_SEARCHES).cloned().collect();
        self.searches.close_all_but(&missing);
        for range in &missing {
            if self.must_wait(range) {
                continue;
            }
            match self.searches.choose_source(cx, range) {
                Some((source, part)) => self.open(cx, source, part, Purpose::Fill),
                None => self.searches.pursue(cx, range),
            }
        }
        cx.io.arm_if(Timer::Pulls, self.is_active() || !missing.is_empty() || cx.is_catching_up());
    }

    pub(super) fn beat(&mut self, cx: &mut Context) {
        self.sessions.retain_mut(|session| {
            if session.attempts.count == 0 {
                let is_recent = |since| cx.io.since(since) < cx.io.beats(REST_BEATS);
                let rests = session.resting.is_some_and(is_recent) && is_being_written(cx);
                if !rests && may_pull(cx, &self.pace) {
                    session.ask(cx);
                }
                return true;
            } else if cx.io.since(session.attempts.last) < self.pace.timeout(cx.io, session.attempts) {
                return true;
            }
            cx.suspect(session.source);
            let hopeful = session.attempts.count <= MAX_TRIES && !cx.is_silent(session.source);
            if hopeful {
                session.ask(cx);
            }
            hopeful
        });
        self.searches.forget_refusals();
        self.advance(cx);
        free_if_empty(&mut self.sessions);
    }

    pub(super) fn receive(&mut self, cx: &mut Context, from: PeerId, chunk: Chunk) {
        let is_answered = |session: &Session| session.id == chunk.id && session.source == from;
        let Some(at) = self.sessions.iter().position(is_answered) else { return };
        // An answer to a repeat may come after we have put the pull off.
        if self.sessions[at].attempts.count == 0 {
            return;
        }
        let attempts = std::mem::take(&mut self.sessions[at].attempts);
        if cx.is_catching_up() {
            self.pace.note_answer(cx.io, attempts, chunk.bytes());
        } else {
            let has_clients = chunk.is_busy || cx.data.has_clients(cx.io);
            self.pace.charge(cx.io, attempts, chunk.entries.len(), chunk.bytes(), has_clients);
        }
        if cx.card().is_full && chunk.entries.iter().any(|entry| entry.record.value.is_some()) {
            self.pace.put_off(cx.io);
            return;
        }
        let mut session = self.sessions.swap_remove(at);
        let Some(asked) = session.open.pop() else { return };
        session.served &= chunk.served;
        if session.purpose == Purpose::Fill {
            if !session.served {
                self.searches.note_refusal(from, &session.range);
                self.advance(cx);
                return;
            }
            self.searches.close(&session.range);
        }
        let settled = cx.io.clock().shared().saturating_sub(cx.io.rounds(1));
        let fruitful = chunk.entries.iter().any(|entry| entry.record.changed_at() < settled);
        let oldest = session.take(cx, &asked, chunk);
        self.note_intake(&asked, oldest);
        session.repeat_if_spoilt(cx);
        if session.open.is_empty() {
            return finish(cx, session);
        }
        if session.open.len() <= MAX_OPEN_RANGES && session.is_wanted(cx) {
            (session.id, session.attempts) = (cx.io.fresh_id(), Attempts::default());
            let session = self.sessions.push_mut(session);
            // Under steady writes digests always differ, by the writes in flight. Chasing those
            // at full speed would only take time from the clients.
            let can_wait = session.purpose == Purpose::Repair && !cx.is_catching_up();
            if can_wait && !fruitful && is_being_written(cx) {
                session.resting = Some(cx.io.now());
            } else if may_pull(cx, &self.pace) {
                session.ask(cx);
            }
        }
    }

    /// Answers a peer that wants to drop keys which it takes to be ours.
    pub(super) fn consider(&mut self, cx: &mut Context, from: PeerId, offer: Offer) {
        cx.meet(&offer.card);
        let receipt = match receipt_for(cx, &offer.range) {
            Receipt::Held if !self.take_offer(cx, &offer) => {
                self.open_once(cx, from, offer.range, Purpose::Inherit(offer.id));
                Receipt::NotYet
            }
            receipt => receipt,
        };
        cx.send(from, Message::Receipt(offer.id, receipt));
    }

    /// Returns whether the offer itself was enough, with no pull.
    fn take_offer(&mut self, cx: &mut Context, offer: &Offer) -> bool {
        if let Some(entries) = &offer.entries {
            let oldest = cx.take_in(entries);
            self.note_intake(&offer.range, oldest);
        }
        let ours = || cx.data.store().summary(&offer.range);
        let has_all = offer.entries.is_some() || offer.summary.entries() == 0;
        let may_have_deleted_keys = !offer.collected.is_empty() && ours().keys > 0;
        let is_enough = (has_all && !may_have_deleted_keys) || ours() == offer.summary;
        if is_enough {
            cx.absorb(&offer.range, &offer.full, &offer.collected);
        }
        is_enough
    }

    fn note_intake(&mut self, range: &Range, oldest: Stamp) {
        self.sessions.iter_mut().for_each(|session| session.note_intake(range, oldest));
    }

    fn open_once(&mut self, cx: &mut Context, source: PeerId, range: Range, purpose: Purpose) {
        let under_way =
            self.sessions.iter().any(|session| (session.source, session.purpose) == (source, purpose));
        if !under_way && self.sessions.len() < MAX_SESSIONS {
            self.open(cx, source, range, purpose);
        }
    }

    fn open(&mut self, cx: &mut Context, source: PeerId, range: Range, purpose: Purpose) {
        let session = self.sessions.push_mut(Session::new(cx, source, range, purpose));
        cx.io.arm(Timer::Pulls);
        if may_pull(cx, &self.pace) {
            session.ask(cx);
        }
    }

    /// Ranges are copied one at a time. One that may have no copy holds up no other, nor is it held up.
    fn must_wait(&self, missing: &Range) -> bool {
        let is_sought = |range: &Range| self.searches.is_open_for(range);
        let mut fills = self.sessions.iter().filter(|session| session.purpose == Purpose::Fill);
        fills.any(|fill| fill.range.overlaps(missing) || !(is_sought(&fill.range) || is_sought(missing)))
    }

    /// After a restart, pulls from every mate that answers before serving again.
    fn catch_up(&mut self, cx: &mut Context) {
        let Freshness::CatchingUp { since, pulled } = &cx.mode.freshness else { return };
        let unpulled = |mate: &Arc<Card>| {
            let shared = cx.holdings.serving().intersect(&mate.holdings());
            Some((mate.id, shared.minus(pulled.get(&mate.id).into_iter().flatten()).into_iter().next()?))
        };
        let behind = cx.members.mates().cards().filter(|mate| !cx.is_silent(mate.id)).find_map(unpulled);
        let is_early = cx.io.since(*since) < cx.io.rounds(SILENCE_ROUNDS);
        if let Some((mate, range)) = behind {
            // It may have given us up, and must send us every write from the pull on.
            cx.members.announce_to(mate);
            self.repair(cx, mate, range);
        } else if is_early && !cx.holdings.serving().is_empty() {
            // The ranges may have passed to peers that we have never met.
            let starts: Vec<Key> = cx.holdings.serving().iter().map(|range| range.start().clone()).collect();
            starts.into_iter().for_each(|start| cx.ask(Question::Holders, start));
        } else {
            cx.mode.freshness.finish_catching_up();
        }
    }
}

fn finish(cx: &mut Context, session: Session) {
    if session.is_partial {
        return;
    }
    session.conclude(cx);
    if !matches!(session.purpose, Purpose::Inherit(_)) {
        cx.mode.freshness.note_check();
    }
    match session.purpose {
        Purpose::Fill => {
            cx.start_serving(&session.range, &session.lost);
            if session.is_behind {
                cx.catch_up();
            }
        }
        Purpose::Inherit(offer) => {
            cx.send(session.source, Message::Receipt(offer, receipt_for(cx, &session.range)))
        }
        Purpose::Repair => cx.mode.freshness.note_pull(session.source, session.range, session.began),
    }
}

/// Reads wait for a peer to catch up, so that is not slowed, unless there is no room for it.
fn may_pull(cx: &Context, pace: &Pace) -> bool {
    pace.is_free(cx.io) || (cx.is_catching_up() && !cx.card().is_full)
}

fn is_being_written(cx: &Context) -> bool {
    cx.io.since(cx.data.last_write()) < cx.io.beats(1) / 4
}

/// What we can say of `range` once we have the offered keys.
fn receipt_for(cx: &Context, range: &Range) -> Receipt {
    if !cx.card().keeps(range) {
        Receipt::NotMine(cx.card().clone())
    } else if cx.holdings.serving().covers(range) && !cx.is_catching_up() {
        Receipt::Held
    } else {
        Receipt::NotYet
    }
}
