//! How fast a range grows at one replica.

use crate::key::Range;

/// The means are over about so many rounds.
const ROUNDS: u32 = 16;

#[derive(Default)]
pub(super) struct Gauge {
    /// The bounds and the load at the last reading.
    last: Option<(Range, f64)>,
    readings: u32,
    /// In a round.
    pub growth: f64,
}

impl Gauge {
    /// Once a round. It starts afresh when the bounds change.
    pub(super) fn read(&mut self, bounds: &Range, load: f64) {
        match self.last.replace((bounds.clone(), load)) {
            Some((earlier_bounds, earlier_load)) if earlier_bounds == *bounds => {
                self.readings = (self.readings + 1).min(ROUNDS);
                self.growth += (load - earlier_load - self.growth) / f64::from(self.readings);
            }
            _ => (self.readings, self.growth) = (0, 0.0),
        }
    }
}
