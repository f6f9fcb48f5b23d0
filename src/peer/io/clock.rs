//! Local time for waits, the machine's clock for dates, and a hybrid logical clock for ordering.

use crate::store::Stamp;

/// A local time, or a duration, in microseconds.
pub(crate) type Micros = u64;

/// Unanswered messages are looked at this many times a round.
const BEATS_PER_ROUND: u64 = 8;

pub(crate) struct Clock {
    now: Micros,
    round: Micros,
    /// How far the machine's clock is ahead of local time.
    stepped: i64,
    /// How far the fastest clock heard of is ahead of ours. Keeping the lead, and not just the
    /// highest reading, keeps the shared clock running when that peer is gone.
    lead: u64,
    last: Stamp,
}

impl Clock {
    pub(crate) fn new(now: Micros, round: Micros) -> Self {
        Self { now, round: round.max(BEATS_PER_ROUND), stepped: 0, lead: 0, last: 0 }
    }

    pub(crate) fn set(&mut self, now: Micros) {
        self.now = now;
    }

    pub(crate) fn now(&self) -> Micros {
        self.now
    }

    /// What the machine's clock says. Unlike local time it can jump, and go back.
    pub(crate) fn wall(&self) -> Micros {
        self.now.saturating_add_signed(self.stepped)
    }

    pub(crate) fn step(&mut self, by: i64) {
        self.stepped = self.stepped.saturating_add(by);
        self.observe(self.wall());
    }

    pub(crate) fn since(&self, then: Micros) -> Micros {
        self.now.saturating_sub(then)
    }

    pub(crate) fn rounds(&self, count: u64) -> Micros {
        self.round.saturating_mul(count)
    }

    pub(crate) fn beats(&self, count: u64) -> Micros {
        self.round / BEATS_PER_ROUND * count
    }

    /// The time that all peers roughly share.
    pub(crate) fn shared(&self) -> Stamp {
        self.now.saturating_add(self.lead).max(self.last)
    }

    /// A stamp greater than any issued or observed here.
    pub(crate) fn stamp(&mut self) -> Stamp {
        self.last = self.shared().saturating_add(1);
        self.last
    }

    pub(crate) fn observe(&mut self, stamp: Stamp) {
        self.lead = self.lead.max(stamp.saturating_sub(self.now));
    }
}
