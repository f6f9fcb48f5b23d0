//! Real time.

use std::time::{Instant, SystemTime};

use crate::peer::Micros;

/// A smaller difference is left until it has added up, since each step makes the peer ask for the date anew.
const LEAST_STEP: u64 = 50_000;

/// Time that runs steadily from the date at the start, and how far the machine's clock has departed from it.
#[derive(Clone, Copy)]
pub(crate) struct WallClock {
    started: Instant,
    date_at_start: Micros,
    /// The sum of the steps that have been taken.
    stepped: i64,
}

#[expect(clippy::disallowed_methods, reason = "this is where real time comes from")]
impl WallClock {
    pub(crate) fn start() -> Self {
        Self { started: Instant::now(), date_at_start: Self::date(), stepped: 0 }
    }

    /// By the machine's clock, which may be set either way.
    pub(crate) fn date() -> Micros {
        SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as Micros
    }

    /// It never runs backwards, and may stand still during a suspend.
    pub(crate) fn now(&self) -> Micros {
        self.date_at_start + self.uptime()
    }

    pub(crate) fn uptime(&self) -> Micros {
        self.started.elapsed().as_micros() as Micros
    }

    /// How far the machine's clock has jumped since the last step, if it has.
    pub(crate) fn take_step(&mut self) -> Option<i64> {
        let (before, date) = (self.now(), Self::date());
        let step_from = |now: Micros| Some(date.checked_signed_diff(now)? - self.stepped);
        let step = step_from(before).filter(|step| step.unsigned_abs() >= LEAST_STEP)?;
        // The thread may have been held up between the two readings.
        step_from(self.now()).filter(|again| again.abs_diff(step) < LEAST_STEP / 8)?;
        self.stepped += step;
        Some(step)
    }
}
