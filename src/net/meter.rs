//! How long the client port's commands take, and how they fail.

use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Opts};

use super::status::{LATENCY_BOUNDS, Sample};
use crate::actor::WallClock;
use crate::peer::Micros;

/// The codes that an error can begin with. Each has its series from the start, or Prometheus would not see the
/// first of a kind as an increase.
const ERROR_KINDS: [&str; 12] = [
    "ERR",
    "EXECABORT",
    "IOERR",
    "LOST",
    "NOAUTH",
    "NOPROTO",
    "NOREPLICAS",
    "NOSPACE",
    "TRYAGAIN",
    "UNCERTAIN",
    "WRONGCLUSTER",
    "WRONGPASS",
];

pub(super) struct Meter {
    clock: WallClock,
    latencies: HistogramVec,
    errors: IntCounterVec,
}

impl Meter {
    pub(super) fn new() -> prometheus::Result<Self> {
        let latencies =
            HistogramOpts::new("pgrid_command_duration_seconds", "From parsing a command to its reply.");
        let latencies = HistogramVec::new(latencies.buckets(LATENCY_BOUNDS.to_vec()), &["command"])?;
        let errors =
            IntCounterVec::new(Opts::new("pgrid_errors_total", "Errors sent to clients."), &["kind"])?;
        ERROR_KINDS.iter().for_each(|kind| drop(errors.with_label_values(&[kind])));
        Ok(Self { clock: WallClock::start(), latencies, errors })
    }

    pub(super) fn now(&self) -> Micros {
        self.clock.uptime()
    }

    pub(super) fn note_answer(&self, command: &str, began: Micros) {
        self.latencies.with_label_values(&[command]).observe((self.now() - began) as f64 / 1e6);
    }

    /// `message` has its code in front.
    pub(super) fn note_error(&self, message: &str) {
        let kind = ERROR_KINDS.into_iter().find(|kind| message.starts_with(kind));
        self.errors.with_label_values(&[kind.unwrap_or("ERR")]).inc();
    }

    pub(super) fn metrics(&self) -> Vec<MetricFamily> {
        [self.latencies.collect(), self.errors.collect()].concat()
    }

    /// All commands together, since the node started.
    pub(super) fn total(&self) -> Sample {
        let errors = ERROR_KINDS.iter().map(|kind| self.errors.with_label_values(&[kind]).get()).sum();
        let mut latencies = vec![0; LATENCY_BOUNDS.len() + 1];
        for command in self.latencies.collect().iter().flat_map(MetricFamily::get_metric) {
            let histogram = command.get_histogram();
            let within_bounds = histogram.get_bucket().iter().map(|bucket| bucket.cumulative_count());
            let mut faster = 0;
            for (count, so_far) in
                latencies.iter_mut().zip(within_bounds.chain([histogram.get_sample_count()]))
            {
                *count += so_far - std::mem::replace(&mut faster, so_far);
            }
        }
        Sample { latencies, errors, ..Sample::default() }
    }
}
