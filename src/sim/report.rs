//! What a run came to.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Incident, Requests};

/// The figures of a finished run. The same seed gives the same report; it holds no real time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// The name of the rule set.
    pub rules: String,
    /// The seed of the run.
    pub seed: u64,
    /// Peers alive at the end.
    pub peers: usize,
    /// Distinct keys that the overlay should hold, counting any that were lost.
    pub items: usize,
    /// Keys left out of the input as repeats.
    pub duplicates: usize,
    /// Keys that no live peer holds.
    pub items_lost: usize,
    /// Copies of keys, on all live peers together.
    pub copies: usize,
    /// The fewest peers that hold any one surviving key.
    pub min_copies: usize,
    /// Distinct ranges that peers own.
    pub ranges: usize,
    /// Stretches of the key space that were taken over after all their replicas were lost.
    pub ranges_lost: usize,
    /// Whether the overlay came to rest, complete and consistent, each time it was left to.
    pub converged: bool,
    /// If not, what was wrong when the run gave up.
    pub unsettled: Option<String>,
    /// If it gave up early, for how many rounds nothing had moved.
    #[serde(default)]
    pub stalled_for: Option<u64>,
    /// Rounds simulated, not counting the lookups.
    pub rounds: u64,
    /// The round of the last change.
    pub settled_at: u64,
    /// For each incident, the rounds from its end to the last change that followed.
    pub recoveries: Vec<u64>,
    /// What each incident cost.
    #[serde(default)]
    pub incidents: Vec<Cost>,
    /// Invitations answered.
    pub interactions: u64,
    /// Messages sent, including lost ones.
    pub messages: u64,
    /// Copies of keys sent for balance or repair. A write's own replication is not counted.
    pub items_moved: u64,
    /// The size of those keys and their values.
    pub bytes_moved: u64,
    /// For each action in the rule file, how often it was carried out.
    pub rules_fired: BTreeMap<String, u64>,
    /// The same for each rule, by its name. A rule that has none goes by its action's.
    #[serde(default)]
    pub firings_by_rule: BTreeMap<String, u64>,
    /// The rules whose action was never carried out, each with its line.
    pub rules_never_fired: Vec<String>,
    /// The load of a peer.
    pub load: Spread,
    #[serde(default)]
    pub(crate) imbalance: Option<f64>,
    /// The peers that keep a range.
    pub replicas: Spread,
    /// The routing references of a peer.
    pub references: Spread,
    /// The mean load at each capacity, in ascending order of capacity.
    pub load_by_capacity: Vec<(f64, f64)>,
    /// Lookups of random keys from random peers, made at the end.
    pub lookups: Lookups,
    /// How the clients' reads were shared, if the run had clients.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub requests: Option<Served>,
}

/// What it took to get over an incident.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cost {
    /// What happened.
    pub incident: Incident,
    /// From its end to the last change that followed.
    pub rounds: u64,
    /// Copies of keys moved, from its start until the overlay had settled.
    pub items_moved: u64,
    /// The fewest that restore `replicas` copies of each key, or else that fill the shares that have grown, if
    /// that takes more.
    pub least_moved: u64,
    /// Keys whose last copy crashed.
    pub items_destroyed: usize,
}

/// The clients' reads in the hundred rounds after the overlay had last settled.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Served {
    /// Which keys were read.
    pub kind: Requests,
    /// How many reads ended.
    pub count: usize,
    /// How many of them with an error.
    pub failed: usize,
    /// Forwarding steps of a read, on average.
    pub mean_hops: f64,
    /// The reads that a peer answered.
    pub served: Spread,
    /// Each peer's id, and its share of all the answers.
    pub shares: Vec<(u64, f64)>,
    /// Copies of keys moved in that time.
    pub items_moved: u64,
}

/// How a quantity is spread over peers or ranges.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Spread {
    /// The least value.
    pub min: u64,
    /// The mean.
    pub mean: f64,
    /// The greatest value.
    pub max: u64,
    /// The population variance.
    pub variance: f64,
}

/// The outcome of a batch of lookups.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lookups {
    /// How many were made.
    pub count: usize,
    /// How many returned their key's value.
    pub found: usize,
    /// Forwarding steps of the attempt that was answered, on average.
    pub mean_hops: f64,
    /// The most steps that one took.
    pub max_hops: usize,
    /// How many took 0 steps, 1 step, and so on.
    pub by_hops: Vec<usize>,
}

impl Report {
    /// The fullest peer's load over its share, which goes by its capacity. 1 is perfect balance.
    pub fn imbalance(&self) -> f64 {
        // The reports in a sweep of the first release have only the loads.
        self.imbalance.unwrap_or_else(|| self.load.imbalance())
    }

    /// What was wrong, and why the run did not wait longer.
    pub(crate) fn why_unsettled(&self) -> Option<String> {
        let defect = self.unsettled.as_ref()?;
        Some(match self.stalled_for {
            Some(rounds) => {
                format!("{defect}, and the run gave up since nothing had moved for {rounds} rounds")
            }
            None => format!("{defect} when --max-rounds had passed"),
        })
    }
}

impl Cost {
    /// The copies moved over the least possible, unless none had to move.
    pub fn over_least(&self) -> Option<f64> {
        (self.least_moved > 0).then(|| self.items_moved as f64 / self.least_moved as f64)
    }
}

impl Spread {
    pub(crate) fn of(values: impl Iterator<Item = f64> + Clone) -> Self {
        let (mean, variance) = mean_and_variance(values.clone());
        let (min, max) = (values.clone().reduce(f64::min), values.reduce(f64::max));
        Self { min: min.unwrap_or(0.0) as u64, mean, max: max.unwrap_or(0.0) as u64, variance }
    }

    /// The greatest value over the mean; 1 is perfect balance.
    pub fn imbalance(&self) -> f64 {
        if self.mean > 0.0 { self.max as f64 / self.mean } else { 1.0 }
    }
}

pub(crate) fn mean_and_variance(values: impl Iterator<Item = f64> + Clone) -> (f64, f64) {
    let count = values.clone().count().max(1) as f64;
    let mean = values.clone().fold(0.0, |sum, value| sum + value) / count;
    (mean, values.fold(0.0, |sum, value| sum + (value - mean).powi(2)) / count)
}

impl Lookups {
    pub(super) fn record(&mut self, found: bool, hops: usize) {
        self.found += usize::from(found);
        self.max_hops = self.max_hops.max(hops);
        self.by_hops.resize(self.max_hops + 1, 0);
        self.by_hops[hops] += 1;
        let steps: usize = self.by_hops.iter().enumerate().map(|(hops, count)| hops * count).sum();
        self.mean_hops = steps as f64 / self.by_hops.iter().sum::<usize>() as f64;
    }
}
