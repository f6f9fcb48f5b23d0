//! The overlay's load and requests per unit of capacity, and its number of peers, by gossip.
//!
//! Peers that meet average their shares, which keeps the sum and shrinks the spread. Every epoch
//! starts afresh from true values, so that lost messages and lost peers leave no lasting error.
//!
//! To count the peers, one of them must start with 1 and the others with 0, so that the average is one over
//! their number. Nobody can be chosen for that, so all start with 1, under a ticket of their own. A share
//! that meets a lower ticket is dropped for it, and only the 1 of the lowest is left.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::routing::PeerId;

/// Enough rounds to shrink the spread ten-thousandfold, whatever the number of peers.
pub(super) const EPOCH_ROUNDS: u64 = 16;

/// A result is used only after so many meetings of the next epoch, by when all peers have begun it. Keys
/// that the result sets moving would otherwise be counted twice or not at all, and move again for that.
const SETTLING_MEETINGS: u64 = 3;

/// Smaller changes are noise, and would make rules fire in an overlay at rest.
const DEAD_BAND: f64 = 0.02;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Share {
    epoch: u64,
    load: f64,
    capacity: f64,
    rate: f64,
    count: Count,
}

/// A part of the 1 that the peer with this ticket started with.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Count {
    ticket: Option<NonZeroU32>,
    part: f32,
}

#[derive(Default)]
pub(super) struct Average {
    share: Share,
    meetings: u64,
    estimate: f64,
    rate: f64,
    peers: f64,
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

    /// The same for the number of peers.
    pub(super) fn peers(&self) -> f64 {
        self.peers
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

    pub(super) fn begin(&mut self, peer: PeerId, epoch: u64, load: f64, rate: f64, capacity: f64) {
        let found = (self.share.load / self.share.capacity, self.share.rate / self.share.capacity);
        let well_mixed = self.meetings >= EPOCH_ROUNDS / 2;
        self.unused =
            (well_mixed && (found.0 + found.1).is_finite()).then_some((found.0.max(0.0), found.1.max(0.0)));
        let counted = f64::from(self.share.count.part).recip().round();
        if well_mixed && (1.0..f64::INFINITY).contains(&counted) {
            follow(&mut self.peers, counted);
        }
        let ticket = NonZeroU32::new(xxh3_64_with_seed(&peer.0.to_be_bytes(), epoch) as u32 | 1);
        self.share = Share { epoch, load, capacity, rate, count: Count { ticket, part: 1.0 } };
        self.meetings = 0;
    }

    /// Moves half-way to the guest's share, and returns what the guest must add to do the same.
    /// A difference, unlike a new value, stays right if the guest has met others meanwhile.
    pub(super) fn host(&mut self, guest: Share) -> Share {
        let load = (self.share.load - guest.load) / 2.0;
        let capacity = (self.share.capacity - guest.capacity) / 2.0;
        let rate = (self.share.rate - guest.rate) / 2.0;
        let count = self.share.count.half_way_from(guest.count);
        let taken = Count { part: -count.part, ..count };
        self.add(Share { epoch: guest.epoch, load: -load, capacity: -capacity, rate: -rate, count: taken });
        Share { epoch: self.share.epoch, load, capacity, rate, count }.only_in(guest.epoch)
    }

    pub(super) fn add(&mut self, change: Share) {
        let change = change.only_in(self.share.epoch);
        self.share.load += change.load;
        self.share.rate += change.rate;
        self.share.capacity += change.capacity;
        self.share.count.add(change.count);
        self.meetings += u64::from(change.epoch != 0);
    }

    /// Goes by the result of the last epoch, if it is time to. Returns whether the estimates have changed.
    pub(super) fn adopt_result(&mut self) -> bool {
        let before = (self.estimate, self.rate);
        if let Some((result, rate)) = self.unused.take_if(|_| self.meetings >= SETTLING_MEETINGS) {
            self.results = [result, self.results[0]];
            follow(&mut self.estimate, result);
            follow(&mut self.rate, rate);
        }
        (self.estimate, self.rate) != before
    }
}

impl Share {
    fn only_in(self, epoch: u64) -> Self {
        if self.epoch == epoch { self } else { Self::default() }
    }
}

impl Count {
    /// What takes `other` half-way to this, under the lower ticket.
    fn half_way_from(self, other: Self) -> Self {
        let ticket = self.ticket.min(other.ticket);
        Self { ticket, part: (self.part_under(ticket) - other.part_under(ticket)) / 2.0 }
    }

    fn add(&mut self, change: Self) {
        if change.ticket.is_some() {
            let ticket = self.ticket.min(change.ticket);
            *self = Self { ticket, part: self.part_under(ticket) + change.part_under(ticket) };
        }
    }

    fn part_under(self, ticket: Option<NonZeroU32>) -> f32 {
        if self.ticket == ticket { self.part } else { 0.0 }
    }
}

fn follow(estimate: &mut f64, result: f64) {
    if (result - *estimate).abs() > DEAD_BAND * *estimate {
        *estimate = result;
    }
}
