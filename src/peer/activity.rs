//! How much goes on at a peer, and in its overlay.

use super::Micros;
use super::average::Average;
use super::clock::Clock;
use super::timeouts::{APPEND_BEATS, STALL_ROUNDS};
use crate::store::Demand;

#[derive(Default)]
pub(crate) struct Activity {
    /// When our ranges last changed, or we copied keys.
    pub(super) calm_since: Micros,
    pub(super) last_rearranged: Micros,
    /// When a mate, a neighbour or an estimate last changed, or a peer was given up.
    pub(super) last_news: Micros,
    pub(super) last_write: Micros,
    pub(super) last_read: Micros,
    pub(super) average: Average,
    /// Below zero if most of the last few answers from the followers of our agreed ranges were slow.
    promptness: i8,
    /// The last two times that a beat came much too late, the earlier first.
    stalls: [Option<Micros>; 2],
    /// Reads answered since the peer started.
    pub served: u64,
    /// It is kept only for rules that go by range.
    pub demand: Demand,
}

impl Activity {
    pub(super) fn new(now: Micros) -> Self {
        Self { calm_since: now, ..Self::default() }
    }

    pub(super) fn note_answer(&mut self, is_prompt: bool) {
        self.promptness = (self.promptness + if is_prompt { 1 } else { -1 }).clamp(-4, 4);
    }

    pub(super) fn note_beat(&mut self, clock: &Clock, due: Micros) {
        if clock.since(due) > clock.beats(APPEND_BEATS) {
            self.stalls = [self.stalls[1], Some(clock.now())];
        }
    }

    /// Whether this peer is being paused again and again. In between it may be as quick as any.
    pub(super) fn stutters(&self, clock: &Clock) -> bool {
        self.stalls[0].is_some_and(|stall| clock.since(stall) < clock.rounds(STALL_ROUNDS))
    }

    pub(super) fn is_quick(&self, clock: &Clock) -> bool {
        self.promptness >= 0 && !self.stutters(clock)
    }

    /// When anything last changed, here or beside us.
    pub(super) fn quiet_since(&self) -> Micros {
        self.calm_since.max(self.last_write).max(self.last_news)
    }

    /// The overlay's load per unit of capacity, as gossip has it.
    pub(crate) fn estimated_load(&self) -> f64 {
        self.average.estimate()
    }
}
