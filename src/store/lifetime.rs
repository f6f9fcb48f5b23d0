//! When values expire.
//!
//! A deadline is part of its write. Changing it makes a *revision* of that write: the stamp stays, so
//! whatever wins over the write wins over the revision too. Expiring leaves a tombstone, which wins only over that
//! very revision. It keeps the value's fingerprint, so a digest does not tell whether the time has come.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A reading of the hybrid logical clock, in microseconds.
pub(crate) type Stamp = u64;

/// Milliseconds since 1970.
pub(crate) type Date = u64;

/// The deadline of a value that has none.
pub(crate) const NEVER: Date = Date::MAX;

/// Of two for one write, the greater wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Lifetime {
    /// When the deadline was last changed, or 0 if it came with the write.
    pub revised: Stamp,
    pub deadline: Date,
    pub expired: Option<Expired>,
}

/// What a tombstone keeps of a value that has expired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Expired {
    /// Of the write.
    pub fingerprint: u64,
}

/// The sum of some values' deadlines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Deadlines {
    /// How many have one.
    pub count: u64,
    /// For their mean. None counts for more than the year 2106, so that this does not overflow.
    seconds: u64,
    /// None is earlier. It stays as it is when one is taken away.
    pub soonest: Date,
}

impl Lifetime {
    /// Of a new write.
    pub(crate) fn until(deadline: Date) -> Option<Box<Self>> {
        (deadline != NEVER).then(|| Box::new(Self { revised: 0, deadline, expired: None }))
    }

    /// The fingerprint of a record with this lifetime, from that of its write.
    pub(super) fn fingerprint(&self, of_write: u64) -> u64 {
        let both = u128::from(self.revised) << Stamp::BITS | u128::from(self.deadline);
        xxh3_64_with_seed(&both.to_be_bytes(), self.expired.map_or(of_write, |expired| expired.fingerprint))
    }
}

impl Deadlines {
    pub(crate) fn of(deadline: Date) -> Self {
        match deadline {
            NEVER => Self::default(),
            _ => Self { count: 1, seconds: (deadline / 1000).min(u32::MAX.into()), soonest: deadline },
        }
    }

    /// To within a second.
    pub(crate) fn mean(&self) -> Option<Date> {
        Some(self.seconds.checked_div(self.count)?.saturating_mul(1000).saturating_add(500))
    }

    pub(super) fn deduct(&mut self, other: Self) {
        (self.count, self.seconds) =
            (self.count.saturating_sub(other.count), self.seconds.saturating_sub(other.seconds));
        if self.count == 0 {
            *self = Self::default();
        }
    }
}

impl Default for Deadlines {
    fn default() -> Self {
        Self { count: 0, seconds: 0, soonest: NEVER }
    }
}

impl AddAssign for Deadlines {
    fn add_assign(&mut self, other: Self) {
        self.count = self.count.saturating_add(other.count);
        self.seconds = self.seconds.saturating_add(other.seconds);
        self.soonest = self.soonest.min(other.soonest);
    }
}
