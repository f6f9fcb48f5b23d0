//! The date at this peer, and the deadlines that follow from it.

use std::time::{Duration, UNIX_EPOCH};

use super::Core;
use crate::peer::{Expiry, Micros};
use crate::store::{Date, NEVER};

/// Redis clients take a deadline for a signed number.
const LAST_DEADLINE: Date = i64::MAX as Date;
const MICROS_IN_A_DATE: u64 = 1000;

impl Core {
    /// What has a deadline up to this has expired. `None` while we have only our own clock's word, and
    /// other peers have clocks too.
    pub(in crate::peer) fn date(&self) -> Option<Date> {
        let has_the_only_clock = || self.peak <= 1 && self.card().keeps_everything();
        let own = || has_the_only_clock().then(|| self.clock.wall());
        self.timekeeper.earliest(&self.clock).or_else(own).map(|date| date / MICROS_IN_A_DATE)
    }

    /// The same, or else by our own clock. No answer may depend on that.
    pub(in crate::peer) fn likely_date(&self) -> Date {
        self.timekeeper.earliest(&self.clock).unwrap_or(self.clock.wall()) / MICROS_IN_A_DATE
    }

    /// What a time to live counts from, in microseconds.
    pub(crate) fn time_for_clients(&self) -> Micros {
        self.timekeeper.latest(&self.clock).unwrap_or(self.clock.wall())
    }

    /// `None` if it takes the date, and we have none.
    pub(in crate::peer) fn deadline_for(&self, expiry: Expiry) -> Option<Date> {
        let (from, span) = match expiry {
            Expiry::Never | Expiry::Unchanged => return Some(NEVER),
            Expiry::After(Duration::ZERO) => (0, Duration::ZERO),
            Expiry::After(_) if self.timekeeper.awaits_third_clock(&self.clock) => return None,
            Expiry::After(span) => (self.time_for_clients() / MICROS_IN_A_DATE, span),
            Expiry::At(time) => (0, time.duration_since(UNIX_EPOCH).unwrap_or_default()),
        };
        let millis = span.as_nanos().div_ceil(Duration::from_millis(1).as_nanos());
        let deadline = (u128::from(from) + millis).min(LAST_DEADLINE.into()) as Date;
        // One that has passed here must have passed at every replica.
        Some(if deadline <= self.date()? { 0 } else { deadline })
    }

    pub(in crate::peer) fn step_clock(&mut self, by: i64) {
        self.clock.step(by);
        self.timekeeper.start_over();
    }

    pub(in crate::peer) fn time_until(&self, deadline: Date) -> Duration {
        Duration::from_millis(deadline.saturating_sub(self.time_for_clients() / MICROS_IN_A_DATE))
    }
}
