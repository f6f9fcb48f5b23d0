//! How fast a range grows at one replica, and how many requests that serves.

use crate::key::Range;

/// The means are over about so many rounds.
const ROUNDS: u32 = 16;

#[derive(Default)]
pub(super) struct Gauge {
    /// The bounds and the load at the last reading.
    last: Option<(Range, f64)>,
    readings: u32,
    requests_since: u64,
    /// These two are for a round.
    pub growth: f64,
    /// Unlike the rate that rules go by, this has all: new keys, and the reads of the peer's own clients.
    pub requests: f64,
}

impl Gauge {
    pub(super) fn count_request(&mut self) {
        self.requests_since += 1;
    }

    /// Once a round. It starts afresh when the bounds change.
    pub(super) fn read(&mut self, bounds: &Range, load: f64) {
        let requests = std::mem::take(&mut self.requests_since) as f64;
        match self.last.replace((bounds.clone(), load)) {
            Some((earlier_bounds, earlier_load)) if earlier_bounds == *bounds => {
                self.readings = (self.readings + 1).min(ROUNDS);
                self.growth += (load - earlier_load - self.growth) / f64::from(self.readings);
                self.requests += (requests - self.requests) / f64::from(self.readings);
            }
            _ => (self.readings, self.growth, self.requests) = (0, 0.0, 0.0),
        }
    }
}
