//! Going on without a replica that keeps writes waiting. This is the coordinator's side, and `lag` the other.
//!
//! Any one replica answers reads, so a slow one cannot simply be left out. It is first given *notice*. Once it
//! has promised to answer no reads, writes stop waiting for it. The notice is repeated as a probe, and when
//! the answers have been prompt for a while the replica is readmitted, and catches up. No clock is trusted.
//!
//! A silent replica cannot promise anything, and is left out all the same. Its notice waits for its return.

use super::message::{Id, Message};
use super::{Core, Micros, free_if_empty};
use crate::routing::PeerId;

/// An answer is late if it takes so many times as long as the quorum's, and half a beat more.
const LATE_FACTOR: u64 = 4;
/// A replica gets notice when writes have waited for it so long. Catching up costs more than a short delay does.
const DELAY_ROUNDS: u64 = 2;
/// So many prompt answers make up for a beat of that.
const ANSWERS_A_BEAT: u64 = 16;
/// Time does too, but so many times slower, since each coordinator sees only its share of the writes.
const FORGETTING: u64 = 32;
const PROBE_BEATS: u64 = 2;
/// For so long its answers must be prompt. Each relapse doubles it, up to four times.
const PROBATION_ROUNDS: u64 = 4;
const MAX_DOUBLINGS: u32 = 4;
/// After so long with no delay, a replica has a clean record.
const MEMORY_ROUNDS: u64 = 128;
/// A replica that answers everything else, and not this, is of the first release.
const UNHEEDED_ROUNDS: u64 = 8;

#[derive(Default)]
pub(super) struct Laggards(Vec<Laggard>);

struct Laggard {
    peer: PeerId,
    /// How long writes have waited for it, less what it has made up for, as of `counted_until`.
    delay: Micros,
    counted_until: Micros,
    relapses: u32,
    notice: Option<Notice>,
}

struct Notice {
    id: Id,
    is_heeded: bool,
    probation: Micros,
    /// When it was given, or the replica was last slow or silent.
    troubled: Micros,
    sent: Micros,
    /// When the first copy that has no answer yet was sent.
    asked: Option<Micros>,
}

impl Laggards {
    pub(super) fn is_active(&self) -> bool {
        self.0.iter().any(|laggard| laggard.notice.is_some())
    }

    /// Those that writes need not wait for.
    pub(super) fn left_behind(&self) -> impl Iterator<Item = PeerId> {
        let has_promised =
            |laggard: &&Laggard| laggard.notice.as_ref().is_some_and(|notice| notice.is_heeded);
        self.0.iter().filter(has_promised).map(|laggard| laggard.peer)
    }

    pub(super) fn has_left_behind(&self, peer: PeerId) -> bool {
        self.left_behind().any(|laggard| laggard == peer)
    }

    fn entry(&mut self, peer: PeerId, now: Micros) -> &mut Laggard {
        match self.0.iter().position(|laggard| laggard.peer == peer) {
            Some(at) => &mut self.0[at],
            None => {
                self.0.push_mut(Laggard { peer, delay: 0, counted_until: now, relapses: 0, notice: None })
            }
        }
    }
}

impl Notice {
    fn new(id: Id, probation: Micros, now: Micros) -> Self {
        Self { id, is_heeded: false, probation, troubled: now, sent: 0, asked: None }
    }
}

/// `member` has answered a write that was sent at `sent`, and has had its quorum since `quorate`.
pub(super) fn note_answer(core: &mut Core, member: PeerId, sent: Micros, quorate: Micros) {
    let (now, clock) = (core.clock.now(), &core.clock);
    if clock.since(sent) < LATE_FACTOR * quorate.saturating_sub(sent) + clock.beats(1) / 2 {
        let known = core.laggards.0.iter_mut().filter(|laggard| laggard.peer == member);
        return known.for_each(|laggard| {
            laggard.delay = laggard.delay.saturating_sub(clock.beats(1) / ANSWERS_A_BEAT)
        });
    }
    let laggard = core.laggards.entry(member, quorate);
    let undelayed = quorate.saturating_sub(laggard.counted_until);
    laggard.delay = laggard.delay.saturating_sub(undelayed / FORGETTING)
        + clock.since(quorate.max(laggard.counted_until));
    laggard.counted_until = now;
    if laggard.delay > clock.rounds(DELAY_ROUNDS) && laggard.notice.is_none() {
        let probation = clock.rounds(PROBATION_ROUNDS << laggard.relapses.min(MAX_DOUBLINGS));
        laggard.notice = Some(Notice::new(core.ids.fresh(), probation, now));
        (laggard.delay, laggard.relapses) = (0, laggard.relapses.saturating_add(1));
        probe(core);
    }
}

/// A write has been acknowledged without `holder`.
pub(super) fn note_absence(core: &mut Core, holder: PeerId) {
    let now = core.clock.now();
    let laggard = core.laggards.entry(holder, now);
    if laggard.notice.is_none() {
        // One that is silent again and again is a laggard like any other.
        let probation = core
            .clock
            .rounds(PROBATION_ROUNDS * u64::from(laggard.relapses.saturating_sub(1).min(MAX_DOUBLINGS)));
        laggard.notice = Some(Notice::new(core.ids.fresh(), probation, now));
        (laggard.counted_until, laggard.relapses) = (now, laggard.relapses.saturating_add(1));
    }
}

/// `from` answers no reads until we readmit it under `id`. Writes have `usual`ly been answered within so long.
pub(super) fn hear_promise(core: &mut Core, from: PeerId, id: Id, usual: Micros) {
    let (is_current, clock) = (core.is_current(), &core.clock);
    let laggard = core.laggards.0.iter_mut().find(|laggard| laggard.peer == from);
    let Some(Laggard { notice: slot @ Some(_), counted_until, .. }) = laggard else {
        return core.send(from, Message::Readmit(id));
    };
    let Some(notice) = slot.as_mut().filter(|notice| notice.id == id) else { return probe(core) };
    if notice.asked.take().is_some_and(|asked| clock.since(asked) > usual.max(clock.beats(1))) {
        notice.troubled = clock.now();
    }
    // If replicas that have left each other behind all waited, none would answer reads.
    if clock.since(notice.troubled) >= notice.probation || !is_current {
        (*slot, *counted_until) = (None, clock.now());
        core.send(from, Message::Readmit(id));
    } else if !std::mem::replace(&mut notice.is_heeded, true) {
        tracing::warn!(
            peer = core.id.0,
            replica = from.0,
            "a replica is slow, and writes no longer wait for it"
        );
    }
}

/// Sends the notices that are due.
pub(super) fn probe(core: &mut Core) {
    let mut laggards = std::mem::take(&mut core.laggards.0);
    for Laggard { peer, notice: slot, .. } in &mut laggards {
        let (now, is_silent) = (core.clock.now(), core.is_silent(*peer));
        let Some(notice) = slot else { continue };
        if is_silent {
            notice.troubled = now;
        } else if !notice.is_heeded && core.clock.since(notice.troubled) > core.clock.rounds(UNHEEDED_ROUNDS)
        {
            *slot = None;
        } else if core.clock.since(notice.sent) >= core.clock.beats(PROBE_BEATS) {
            (notice.sent, notice.asked) = (now, notice.asked.or(Some(now)));
            core.suspect(*peer);
            core.send(*peer, Message::Notice(notice.id));
        }
    }
    core.laggards.0 = laggards;
}

pub(super) fn forget_the_past(core: &mut Core) {
    let Core { laggards: Laggards(laggards), clock, known, .. } = core;
    laggards.retain(|laggard| {
        let is_recent = clock.since(laggard.counted_until) < clock.rounds(MEMORY_ROUNDS);
        known.mates.get(laggard.peer).is_some() && (is_recent || laggard.notice.is_some())
    });
    free_if_empty(laggards);
}
