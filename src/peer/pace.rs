//! How fast a peer copies: it leaves half of the time to clients, and keeps to the operator's cap.

use super::round_trip::{Attempts, RoundTrips};
use super::{Core, Micros};
use crate::store::Budget;

/// The most that one answer to a pull has.
pub(super) const CHUNK: Budget = Budget { entries: 1024, bytes: 256 << 10 };
const SECOND: Micros = 1_000_000;

#[derive(Default)]
pub(super) struct Pace {
    /// Bytes a second.
    pub cap: Option<u64>,
    /// When what has been copied so far is paid for.
    free_at: Micros,
    round_trips: RoundTrips,
}

impl Pace {
    pub(super) fn is_free(&self, core: &Core) -> bool {
        self.free_at <= core.clock.now()
    }

    /// A chunk has come from a source that may be `busy` with clients.
    pub(super) fn charge(
        &mut self,
        core: &Core,
        attempts: Attempts,
        entries: usize,
        bytes: usize,
        busy: bool,
    ) {
        self.round_trips.note(&core.clock, attempts, bytes, 0);
        let is_full = bytes >= CHUNK.bytes / 2 || entries >= CHUNK.entries / 2;
        let yields = is_full && (busy || core.has_clients());
        let for_clients = if yields { 2 * core.clock.since(attempts.last) } else { 0 };
        let for_cap = self.cap.map_or(0, |cap| bytes as u64 * SECOND / cap.max(1));
        // Waits end only at a beat, so a beat's worth may be copied at once.
        let earliest = attempts.last.saturating_sub(core.clock.beats(1));
        if !core.freshness.is_catching_up() {
            self.free_at = self.free_at.max(earliest) + for_clients.max(for_cap);
        }
    }

    /// Nothing more is copied for a round.
    pub(super) fn put_off(&mut self, core: &Core) {
        self.free_at = self.free_at.max(core.clock.now() + core.clock.rounds(1));
    }

    /// The size of an answer is not known until it comes, so it is given the time of a large one.
    pub(super) fn timeout(&self, core: &Core, attempts: Attempts) -> Micros {
        let usual = self.round_trips.usual(&core.clock).max(self.round_trips.usual_for_large());
        usual.clamp(core.clock.beats(1), core.clock.rounds(8)) << attempts.count.saturating_sub(1)
    }
}
