//! How long to wait for an answer before asking again, going by how long answers have been taking.
//!
//! The estimate is that of Jacobson and Karels, "Congestion Avoidance and Control".

use super::clock::{Clock, Micros};
use crate::store::LARGE_VALUE_LEN;

/// However slow small answers have been, a lost one is made up for within this.
const LONGEST_ROUNDS: u64 = 2;
/// Before any has been measured, a large message is given a round, and another for so many bytes.
const BYTES_A_ROUND: u64 = 4 << 20;
/// With fewer questions open, one that had to be repeated was likelier lost than late.
const CROWD: usize = 16;

/// Small messages pass large ones, so each kind has its own estimate.
#[derive(Default)]
pub(crate) struct RoundTrips {
    small: Estimate,
    large: Estimate,
}

#[derive(Default)]
struct Estimate {
    mean: u32,
    deviation: u32,
}

/// A question that is waiting for its answer.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Attempts {
    pub count: u32,
    pub first: Micros,
    pub last: Micros,
}

impl Attempts {
    pub(crate) fn add(&mut self, now: Micros) {
        let first = if self.count == 0 { now } else { self.first };
        *self = Self { count: self.count + 1, first, last: now };
    }
}

impl RoundTrips {
    /// An answer has come, with `bytes` moved either way, while so many other questions are `open`.
    pub(crate) fn note(&mut self, clock: &Clock, attempts: Attempts, bytes: usize, open: usize) {
        let took = clock.since(attempts.first);
        if bytes >= LARGE_VALUE_LEN {
            self.large.note(took);
        } else if took > 0 && (attempts.count == 1 || open >= CROWD) {
            self.small.note(took);
        }
    }

    /// Nearly all small answers come within this.
    pub(crate) fn usual(&self, clock: &Clock) -> Micros {
        self.small.bound().min(clock.rounds(LONGEST_ROUNDS))
    }

    /// The same for large ones.
    pub(crate) fn usual_for_large(&self) -> Micros {
        self.large.bound()
    }

    /// How long to wait after the last of `attempts` to send `bytes`.
    pub(crate) fn timeout(&self, clock: &Clock, attempts: Attempts, bytes: usize) -> Micros {
        if bytes < LARGE_VALUE_LEN {
            return self.usual(clock);
        }
        // A needless repeat costs the more, the larger it is.
        let least = clock.rounds(1) + clock.rounds(bytes as u64) / BYTES_A_ROUND;
        least.max(2 * self.large.bound()) << attempts.count.saturating_sub(1).min(2)
    }
}

impl Estimate {
    fn note(&mut self, took: Micros) {
        let took = u32::try_from(took).unwrap_or(u32::MAX);
        *self = if self.mean == 0 {
            Self { mean: took, deviation: took / 4 }
        } else {
            let deviation = self.deviation - self.deviation / 4 + self.mean.abs_diff(took) / 4;
            Self { mean: self.mean - self.mean / 8 + took / 8, deviation }
        };
    }

    fn bound(&self) -> Micros {
        Micros::from(self.mean) + 4 * Micros::from(self.deviation)
    }
}

/// How many of `pending` requests may be sent again at once. When many are late the cause is
/// likelier load than loss, and repeating them all would make it worse until none got through.
pub(crate) fn repeats_a_beat(pending: usize) -> usize {
    16 + pending / 32
}
