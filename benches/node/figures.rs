//! Rates and latencies.

use std::time::Duration;

#[derive(Clone, Copy)]
pub(crate) struct Figures {
    /// Requests a second.
    pub rate: f64,
    pub median_ms: f64,
    pub p99_ms: f64,
}

impl Figures {
    pub(crate) const HEADING: &str = " a second  median ms   p99 ms";

    pub(crate) fn new(mut latencies: Vec<Duration>, elapsed: Duration) -> Self {
        latencies.sort_unstable();
        let percentile = |percent: usize| {
            latencies.get(latencies.len() * percent / 100).map_or(f64::NAN, |it| 1000.0 * it.as_secs_f64())
        };
        let rate = latencies.len() as f64 / elapsed.as_secs_f64();
        Self { rate, median_ms: percentile(50), p99_ms: percentile(99) }
    }

    /// Figure by figure.
    pub(crate) fn median(trials: [Self; 3]) -> Self {
        Self {
            rate: median(trials.map(|trial| trial.rate)),
            median_ms: median(trials.map(|trial| trial.median_ms)),
            p99_ms: median(trials.map(|trial| trial.p99_ms)),
        }
    }
}

impl std::fmt::Display for Figures {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:>9.0}{:>11.3}{:>9.2}", self.rate, self.median_ms, self.p99_ms)
    }
}

pub(crate) fn median(mut trials: [f64; 3]) -> f64 {
    trials.sort_by(f64::total_cmp);
    trials[1]
}

pub(crate) fn mib(bytes: u64) -> f64 {
    bytes as f64 / crate::data::MIB as f64
}

/// A figure that could not be had is a dash.
pub(crate) fn ratio(ratio: Option<f64>) -> String {
    ratio.filter(|ratio| ratio.is_finite()).map_or("-".to_owned(), |ratio| format!("{ratio:.2}"))
}
