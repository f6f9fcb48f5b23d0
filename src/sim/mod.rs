//! The simulator: every peer an actor, on virtual time. One seed gives one result.
//!
//! ```
//! use pgrid::sim::{Distribution, Simulation, Workload};
//!
//! let workload = Workload::generated(Distribution::Zipf, 2000);
//! let outcome = Simulation::new(pgrid::Rules::default()).peers(32).workload(workload).run()?;
//! assert!(outcome.report().converged && outcome.report().load.imbalance() <= 1.5);
//! # Ok::<(), pgrid::sim::SetupError>(())
//! ```

mod calendar;
pub(crate) mod census;
mod clients;
mod cost;
mod disk;
pub(crate) mod forecast;
mod home;
mod incident;
mod network;
mod outcome;
pub(crate) mod ready_made;
mod report;
mod route;
mod run;
mod shard;
mod strike;
mod tally;
mod task;
#[cfg(test)]
mod tests;
mod workload;
mod world;

pub use clients::Requests;
pub use incident::Incident;
pub use network::NetworkKind;
pub(crate) use network::ROUND;
pub use outcome::Outcome;
pub use report::{Cost, Lookups, Report, Served, Spread};
pub(crate) use run::Run;
pub(crate) use tally::Tally;
pub(crate) use workload::zipf_keys;
pub use workload::{Distribution, Values, Workload};
pub(crate) use world::World;

pub use crate::input::{Encoding, InputError, Quotes};
use crate::routing::PeerId;
use crate::rules::Rules;
use clients::Clients;

const MAX_PEERS: usize = 2_000_000;
const MAX_ITEMS: usize = 50_000_000;
const MAX_ROUNDS: usize = 10_000_000;
const MAX_THREADS: usize = 256;
const MAX_SKEW_SECONDS: f64 = 1800.0;
/// Unless a rate is given, an ingest is spread over this many rounds.
const INGEST_ROUNDS: usize = 1000;

/// Why a simulation cannot start.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(String);

/// Where a run has got to. Reported once a round.
#[non_exhaustive]
pub struct Progress<'a> {
    /// What is going on, in a word or two.
    pub phase: &'static str,
    /// Rounds so far.
    pub round: u64,
    /// Copies of keys moved so far.
    pub items_moved: u64,
    /// Messages sent so far.
    pub messages: u64,
    /// Invitations answered so far.
    pub interactions: u64,
    pub(crate) world: &'a World,
    pub(crate) last_round: &'a Tally,
}

impl Progress<'_> {
    /// How many distinct ranges there are now. This visits every peer.
    pub fn ranges(&self) -> usize {
        census::Census::of(self.world).ranges.len()
    }
}

/// The set-up of a run.
#[derive(Clone, Debug)]
#[must_use]
pub struct Simulation {
    pub(crate) rules: Rules,
    pub(crate) workload: Workload,
    values: Values,
    pub(crate) peers: usize,
    pub(crate) seed: u64,
    threads: usize,
    ready_made: bool,
    ingest: bool,
    rate: Option<usize>,
    network: NetworkKind,
    loss: f64,
    duplicate: f64,
    reorder: f64,
    skew: f64,
    capacities: Vec<f64>,
    zones: Option<usize>,
    requests: Option<Requests>,
    incidents: Vec<Incident>,
    max_rounds: u64,
    lookups: usize,
    /// The peer whose rule firings reach the watcher.
    pub(crate) explained: Option<PeerId>,
}

macro_rules! setters {
    ($($(#[$doc:meta])+ $name:ident: $type:ty,)*) => {$(
        $(#[$doc])+
        pub fn $name(self, $name: $type) -> Self {
            Self { $name, ..self }
        }
    )*};
}

impl Simulation {
    /// The P-Grid paper's set-up: 3,840 Zipf keys dealt to 256 peers, with no faults.
    pub fn new(rules: Rules) -> Self {
        Self {
            rules,
            workload: Workload::generated(Distribution::Zipf, 3840),
            values: Values::Key,
            peers: 256,
            seed: 1,
            threads: 1,
            ready_made: false,
            ingest: false,
            rate: None,
            network: NetworkKind::Wan,
            loss: 0.0,
            duplicate: 0.0,
            reorder: 0.0,
            skew: 0.0,
            capacities: vec![1.0],
            zones: None,
            requests: None,
            incidents: Vec::new(),
            max_rounds: 3000,
            lookups: 2000,
            explained: None,
        }
    }

    setters! {
        /// The strategy that every peer follows.
        rules: Rules,
        /// The keys.
        workload: Workload,
        /// What is stored under them.
        values: Values,
        /// How many peers there are at the start.
        peers: usize,
        /// The seed of every random choice.
        seed: u64,
        /// How many threads to use. It does not change the result.
        threads: usize,
        /// Whether to skip construction, and start from ranges of equal load with full routing tables.
        ready_made: bool,
        /// Whether to insert the keys in order into a running overlay, instead of dealing them.
        ingest: bool,
        /// Keys ingested in a round. By default a thousandth of them.
        rate: Option<usize>,
        /// How long messages take.
        network: NetworkKind,
        /// The chance that a message is lost.
        loss: f64,
        /// The chance that a message arrives again, up to two rounds later.
        duplicate: f64,
        /// The chance that a message is held back for up to two rounds.
        reorder: f64,
        /// How far a peer's clock may be off, in seconds. A round is one second.
        skew: f64,
        /// Capacities, which the peers take in turn.
        capacities: Vec<f64>,
        /// How many zones there are. Peer `i` is in zone `i` modulo that.
        zones: Option<usize>,
        /// What clients read once the keys are in, until the end.
        requests: Option<Requests>,
        /// How many rounds the overlay gets to settle, each time.
        max_rounds: u64,
        /// How many keys to look up at the end.
        lookups: usize,
    }

    /// Adds something to happen after the overlay has settled, and after the incidents before it.
    pub fn then(mut self, incident: Incident) -> Self {
        self.incidents.push(incident);
        self
    }

    /// Runs to the end, on threads of its own.
    pub fn run(&self) -> Result<Outcome, SetupError> {
        self.run_watched(|_| {})
    }

    /// As [`Self::run`], calling `watch` after each round.
    pub fn run_watched(&self, mut watch: impl FnMut(&Progress<'_>)) -> Result<Outcome, SetupError> {
        self.check()?;
        let keys = self.workload.keys(self.seed);
        let mut run = Run::new(self.world(), keys.to_vec());
        run.watch = Some(&mut watch);
        let stored = if self.ingest { &[][..] } else { &keys };
        if self.ready_made {
            let layout = ready_made::even_layout(&self.rules, self.peers, stored);
            ready_made::populate(&mut run.world, &layout, stored);
        } else {
            run.deal(self.peers, stored.to_vec());
        }
        run.settle(self.max_rounds);
        if self.ingest {
            run.phase = "ingest";
            run.write(&keys, true, self.rate.unwrap_or(keys.len().div_ceil(INGEST_ROUNDS)));
            run.phase = "settling";
            run.settle(self.max_rounds);
        }
        if let Some(requests) = self.requests {
            run.phase = "requests";
            run.clients = Some(Clients::new(requests, run.keys.clone(), &mut run.world));
            run.settle(self.max_rounds);
        }
        let mut incidents = Vec::new();
        for incident in &self.incidents {
            run.phase = incident.name();
            incidents.push(cost::undergo(&mut run, incident, self.max_rounds));
        }
        let recoveries = incidents.iter().map(|cost| cost.rounds).collect();
        let report = Report {
            recoveries,
            incidents,
            seed: self.seed,
            duplicates: self.workload.duplicates(),
            ..run.report()
        };
        run.phase = "requests";
        let requests = self.requests.map(|requests| run.measure_requests(requests));
        (run.phase, run.clients) = ("lookups", None);
        let lookups = run.look_up(self.lookups);
        Ok(Outcome { world: run.world, report: Report { lookups, requests, ..report } })
    }

    /// An empty world with this set-up's network and machines.
    pub(crate) fn world(&self) -> World {
        let mut world = World::new(self.rules.clone(), self.seed, self.threads);
        (world.capacities, world.values) = (self.capacities.clone(), self.values);
        world.zones = (0..self.zones.unwrap_or(0)).map(|zone| Some(zone.to_string().into())).collect();
        self.explained.into_iter().for_each(|peer| world.explain(peer));
        world.max_skew = (self.skew * ROUND as f64) as u64;
        world.has_disks = self.incidents.iter().any(Incident::restarts_peers);
        world.change_network(|network| {
            network.kind = self.network;
            (network.loss, network.duplicate, network.reorder) = (self.loss, self.duplicate, self.reorder);
        });
        world
    }

    pub(crate) fn check(&self) -> Result<(), SetupError> {
        let chance = |name: &str, value: f64| {
            (0.0..1.0)
                .contains(&value)
                .then_some(())
                .ok_or(format!("{name} must be from 0 to below 1, not {value}"))
        };
        let positive = !self.capacities.is_empty()
            && self.capacities.iter().all(|capacity| (1e-6..=1e6).contains(capacity));
        let checks = [
            within("peers", self.peers, 1, MAX_PEERS),
            within("items", self.workload.len(), 0, MAX_ITEMS),
            within("lookups", self.lookups, 0, MAX_ITEMS),
            within("zones", self.zones.unwrap_or(1), 1, MAX_PEERS),
            within("threads", self.threads, 1, MAX_THREADS),
            within("max-rounds", self.max_rounds as usize, 1, MAX_ROUNDS),
            within("rate", self.rate.unwrap_or(1), 1, MAX_ITEMS),
            chance("loss", self.loss),
            chance("duplicate", self.duplicate),
            chance("reorder", self.reorder),
            (0.0..=MAX_SKEW_SECONDS)
                .contains(&self.skew)
                .then_some(())
                .ok_or(format!("skew must be from 0 to {MAX_SKEW_SECONDS} seconds")),
            positive.then_some(()).ok_or("capacities must be from 0.000001 to 1000000".to_owned()),
        ];
        checks
            .into_iter()
            .chain(self.incidents.iter().map(Incident::check))
            .collect::<Result<(), _>>()
            .map_err(SetupError)
    }
}

fn within(name: &str, value: usize, min: usize, max: usize) -> Result<(), String> {
    if (min..=max).contains(&value) {
        Ok(())
    } else {
        Err(format!("{name} must be from {min} to {max}, not {value}"))
    }
}
