//! The overlay's load and requests per unit of capacity, by gossip.
//!
//! Peers that meet average their shares, which keeps the sum and shrinks the spread. Every epoch
//! starts afresh from true values, so that lost messages and lost peers leave no lasting error.

use serde::{Deserialize, Serialize};

/// Enough rounds to shrink the spread ten-thousandfold, whatever the number of peers.
pub(super) const EPOCH_ROUNDS: u64 = 16;

/// A result is used only after so many meetings of the next epoch, by when all peers have begun it. Keys
/// that the result sets moving would otherwise be counted twice or not at all, and move again for that.
const SETTLING_MEETINGS: u64 = 3;

/// Smaller changes are noise, and would make rules fire in an overlay at rest.
const DEAD_BAND: f64 = 0.02;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Share {
    epoch: u64,
    load: f64,
    capacity: f64,
    #[serde(default, skip_serializing_if = "is_zero")]
    rate: f64,
}

#[derive(Default)]
pub(super) struct Average {
    share: Share,
    meetings: u64,
    estimate: f64,
    rate: f64,
    /// The load and the rate that the last epoch found, until they are used.
    unused: Option<(f64, f64)>,
    /// The results of the last two epochs, the later first.
    results: [f64; 2],
}

impl Average {
    /// The result of the last epoch, or 0 before the first has ended.
    pub(super) fn estimate(&self) -> f64 {
        self.estimate
    }

    /// The same for requests a round.
    pub(super) fn rate(&self) -> f64 {
        self.rate
    }

    /// By what share the load grew in the last epoch.
    pub(super) fn growth(&self) -> f64 {
        if self.results[1] > 0.0 { self.results[0] / self.results[1] - 1.0 } else { 0.0 }
    }

    pub(super) fn share(&self) -> Share {
        self.share
    }

    pub(super) fn is_in(&self, epoch: u64) -> bool {
        self.share.epoch == epoch
    }

    pub(super) fn begin(&mut self, epoch: u64, load: f64, rate: f64, capacity: f64) {
        let found = (self.share.load / self.share.capacity, self.share.rate / self.share.capacity);
        let well_mixed = self.meetings >= EPOCH_ROUNDS / 2;
        self.unused =
            (well_mixed && (found.0 + found.1).is_finite()).then_some((found.0.max(0.0), found.1.max(0.0)));
        self.share = Share { epoch, load, capacity, rate };
        self.meetings = 0;
    }

    /// Moves half-way to the guest's share, and returns what the guest must add to do the same.
    /// A difference, unlike a new value, stays right if the guest has met others meanwhile.
    pub(super) fn host(&mut self, guest: Share) -> Share {
        let load = (self.share.load - guest.load) / 2.0;
        let capacity = (self.share.capacity - guest.capacity) / 2.0;
        let rate = (self.share.rate - guest.rate) / 2.0;
        self.add(Share { epoch: guest.epoch, load: -load, capacity: -capacity, rate: -rate });
        Share { epoch: self.share.epoch, load, capacity, rate }.only_in(guest.epoch)
    }

    pub(super) fn add(&mut self, change: Share) {
        let change = change.only_in(self.share.epoch);
        self.share.load += change.load;
        self.share.rate += change.rate;
        self.share.capacity += change.capacity;
        self.meetings += u64::from(change.epoch != 0);
        if let Some((result, rate)) = self.unused.take_if(|_| self.meetings >= SETTLING_MEETINGS) {
            self.results = [result, self.results[0]];
            follow(&mut self.estimate, result);
            follow(&mut self.rate, rate);
        }
    }
}

impl Share {
    fn only_in(self, epoch: u64) -> Self {
        if self.epoch == epoch { self } else { Self::default() }
    }
}

fn follow(estimate: &mut f64, result: f64) {
    if (result - *estimate).abs() > DEAD_BAND * *estimate {
        *estimate = result;
    }
}

fn is_zero(number: &f64) -> bool {
    *number == 0.0
}
