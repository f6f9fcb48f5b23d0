//! The date at this peer, which goes by the clocks of the peers that it hears.

use super::Members;
use crate::peer::io::{Io, Micros};
use crate::routing::PeerId;
use crate::store::Date;

const MICROS_IN_A_DATE: u64 = 1000;

impl Members {
    /// What has a deadline up to this has expired. `None` while we have only our own clock's word, and
    /// other peers have clocks too.
    pub(crate) fn date(&self, io: &Io) -> Option<Date> {
        let has_the_only_clock = || self.peak <= 1 && self.card.keeps_everything();
        let own = || has_the_only_clock().then(|| io.clock().wall());
        self.date_for_others(io).or_else(own).map(|date| date / MICROS_IN_A_DATE)
    }

    /// The same, or else by our own clock. No answer may depend on that.
    pub(crate) fn likely_date(&self, io: &Io) -> Date {
        self.date_for_others(io).unwrap_or(io.clock().wall()) / MICROS_IN_A_DATE
    }

    /// In microseconds, as it goes on every message.
    pub(crate) fn date_for_others(&self, io: &Io) -> Option<Micros> {
        self.timekeeper.earliest(io.clock())
    }

    pub(crate) fn time_for_clients(&self, io: &Io) -> Micros {
        self.timekeeper.latest(io.clock()).unwrap_or(io.clock().wall())
    }

    /// What a time to live counts from.
    pub(crate) fn date_for_clients(&self, io: &Io) -> Date {
        self.time_for_clients(io) / MICROS_IN_A_DATE
    }

    /// Whether we have only just heard a second clock, which disagrees with ours. A third may soon settle it.
    pub(crate) fn awaits_third_clock(&self, io: &Io) -> bool {
        self.timekeeper.awaits_third_clock(io.clock())
    }

    /// `peer` has sent a message when its own clock said `wall`, and it went by `date`.
    pub(crate) fn hear_clock(&mut self, io: &Io, peer: PeerId, wall: Micros, date: Micros) {
        self.timekeeper.hear(io.clock(), peer, wall, date);
    }

    /// Our clock has jumped. Whether it was set or we were suspended, only the others can tell.
    pub(crate) fn hear_clocks_anew(&mut self) {
        self.timekeeper.start_over();
    }

    /// In microseconds, how far the median of the clocks that we hear is ahead of ours, and how far each is.
    pub(crate) fn clock_offsets(&self) -> (i64, impl Iterator<Item = (PeerId, i64)>) {
        (self.timekeeper.median_lead(), self.timekeeper.leads())
    }
}
