//! What a node has done in a few seconds.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The samples of different releases are added up, so neither of these two may change.
pub(crate) const SAMPLE_TIME: Duration = Duration::from_secs(5);
/// In seconds.
pub(crate) const LATENCY_BOUNDS: [f64; 16] =
    [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];
/// Five minutes.
pub(crate) const SAMPLES_KEPT: usize = 60;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Sample {
    /// How many commands fell under each of `LATENCY_BOUNDS` and no earlier one, and then over all.
    pub latencies: Vec<u64>,
    pub errors: u64,
    pub keys_moved_in: u64,
}

impl Sample {
    pub(crate) fn plus(&self, other: &Self) -> Self {
        self.combined(other, u64::saturating_add)
    }

    pub(crate) fn minus(&self, other: &Self) -> Self {
        self.combined(other, u64::saturating_sub)
    }

    pub(crate) fn requests(&self) -> u64 {
        self.latencies.iter().fold(0, |sum, &count| sum.saturating_add(count))
    }

    /// In seconds, and interpolated as Prometheus does. `None` with no requests.
    pub(crate) fn latency_quantile(&self, share: f64) -> Option<f64> {
        let (mut rank, mut lower) = ((self.requests() > 0).then(|| share * self.requests() as f64)?, 0.0);
        for (&count, upper) in self.latencies.iter().zip(LATENCY_BOUNDS) {
            if rank <= count as f64 && count > 0 {
                return Some(lower + (upper - lower) * rank / count as f64);
            }
            (rank, lower) = (rank - count as f64, upper);
        }
        Some(lower)
    }

    fn combined(&self, other: &Self, combine: fn(u64, u64) -> u64) -> Self {
        let count = |sample: &Self, bucket: usize| sample.latencies.get(bucket).copied().unwrap_or(0);
        Self {
            latencies: (0..=LATENCY_BOUNDS.len())
                .map(|at| combine(count(self, at), count(other, at)))
                .collect(),
            errors: combine(self.errors, other.errors),
            keys_moved_in: combine(self.keys_moved_in, other.keys_moved_in),
        }
    }
}

#[test]
fn quantiles_are_of_the_requests_of_all_nodes_together() {
    let sample = |latencies: &[u64]| Sample { latencies: latencies.to_vec(), ..Sample::default() };
    let (fast, stuck) = (sample(&[0, 0, 0, 96]), sample(&[[0; 16].as_slice(), &[4]].concat()));
    let both = fast.plus(&stuck);
    assert_eq!([0.48, 0.99].map(|share| both.latency_quantile(share)), [Some(0.00075), Some(10.0)]);
    assert_eq!(both.minus(&both).latency_quantile(0.5), None);
}
