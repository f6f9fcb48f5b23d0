//! How fast a peer copies: it leaves half of the time to clients, and keeps to the operator's cap.

use crate::peer::io::{Attempts, Io, Micros, RoundTrips};
use crate::store::Budget;

/// The most that one answer to a pull has.
pub(crate) const CHUNK: Budget = Budget { entries: 1024, bytes: 256 << 10 };
const SECOND: Micros = 1_000_000;

#[derive(Default)]
pub(crate) struct Pace {
    /// Bytes a second.
    cap: Option<u64>,
    /// When what has been copied so far is paid for.
    free_at: Micros,
    round_trips: RoundTrips,
}

impl Pace {
    pub(crate) fn set_cap(&mut self, bytes_a_second: Option<u64>) {
        self.cap = bytes_a_second;
    }

    pub(crate) fn is_free(&self, io: &Io) -> bool {
        self.free_at <= io.now()
    }

    /// A chunk has come from a source. Either side may be one that `has_clients`.
    pub(crate) fn charge(
        &mut self,
        io: &Io,
        attempts: Attempts,
        entries: usize,
        bytes: usize,
        has_clients: bool,
    ) {
        self.note_answer(io, attempts, bytes);
        let is_full = bytes >= CHUNK.bytes / 2 || entries >= CHUNK.entries / 2;
        let yields = is_full && has_clients;
        let for_clients = if yields { 2 * io.since(attempts.last) } else { 0 };
        let for_cap = self.cap.map_or(0, |cap| bytes as u64 * SECOND / cap.max(1));
        // Waits end only at a beat, so a beat's worth may be copied at once.
        let earliest = attempts.last.saturating_sub(io.beats(1));
        self.free_at = self.free_at.max(earliest) + for_clients.max(for_cap);
    }

    /// The same for one that costs no time, since reads wait for it.
    pub(crate) fn note_answer(&mut self, io: &Io, attempts: Attempts, bytes: usize) {
        self.round_trips.note(io.clock(), attempts, bytes, 0);
    }

    /// Nothing more is copied for a round.
    pub(crate) fn put_off(&mut self, io: &Io) {
        self.free_at = self.free_at.max(io.now() + io.rounds(1));
    }

    /// The size of an answer is not known until it comes, so it is given the time of a large one.
    pub(crate) fn timeout(&self, io: &Io, attempts: Attempts) -> Micros {
        let usual = self.round_trips.usual(io.clock()).max(self.round_trips.usual_for_large());
        usual.clamp(io.beats(1), io.rounds(8)) << attempts.count.saturating_sub(1)
    }
}
