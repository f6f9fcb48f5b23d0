//! One trial in the environment of Godfrey et al.'s Table I.
//!
//! A round stands for five seconds, so a message takes about a tenth of one. Loads and capacities
//! are Pareto of shape 2, and capacities are clipped to a factor of 10: assumptions, since those
//! digits are illegible in our copy of the paper.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng};

use crate::key::{Key, KeySpace};
use crate::lab::reproduce::size::{Size, changed, empty_overlay, tuned, variant};
use crate::peer::Start;
use crate::routing::PeerId;
use crate::rules::{Random, Rules};
use crate::sim::{Run, Values, World};

pub(super) const ROUND_SECONDS: f64 = 5.0;
const IMPULSE_ROUNDS: usize = 2;
const PAPER_NODES: f64 = 4096.0;
/// With fewer nodes, the 99.9th percentile is the single worst.
const NODES_FOR_A_PERCENTILE: usize = 1024;

#[derive(Clone, Copy)]
pub(super) struct Trial {
    pub size: Size,
    pub nodes: usize,
    pub objects: usize,
    pub utilisation: f64,
    /// T, in seconds.
    pub period: f64,
    pub emergencies: bool,
    /// Whether a transfer is aborted if it would overload its target, as the paper says.
    pub aborts: bool,
    pub servers: usize,
    pub directories: usize,
    pub equal_capacities: bool,
    /// The largest capacity over the smallest.
    pub clip: f64,
    pub values: Values,
    /// Seconds between arrivals of nodes, were there 4,096.
    pub node_arrivals: Option<f64>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Figures {
    /// The highest that the 99.9th percentile of utilisation got.
    pub utilisation: f64,
    /// What the balancer moved, over what arrived.
    pub movement: f64,
    /// What the balancer moved, over what nodes' coming and going did.
    pub movement_over_churn: f64,
}

/// The period that begins with an impulse.
#[derive(Clone, Copy)]
pub(super) struct Aftermath {
    pub emergency_calls: f64,
    /// What was moved, over what the impulse brought.
    pub movement: f64,
    /// The 99.9th percentile, at the end.
    pub utilisation: f64,
}

/// A trial under way.
pub(super) struct Running {
    trial: Trial,
    run: Run<'static>,
    unit_load: f64,
}

impl Trial {
    /// The paper's defaults. A smaller trial keeps the objects per node and the nodes per directory.
    pub(super) fn of(size: Size) -> Self {
        Self::among(size.pick(256, 4096), size)
    }

    /// The same, large enough for figures that are compared with the paper's own.
    pub(super) fn large(size: Size) -> Self {
        Self::among(size.pick(NODES_FOR_A_PERCENTILE, 4096), size)
    }

    fn among(nodes: usize, size: Size) -> Self {
        Self {
            size,
            nodes,
            objects: 1_000_000 * nodes / 4096,
            utilisation: 0.8,
            period: 60.0,
            emergencies: true,
            aborts: true,
            servers: 12,
            directories: nodes / 256,
            equal_capacities: false,
            clip: 10.0,
            values: Values::Weighted,
            node_arrivals: None,
        }
    }

    /// Builds the ring and fills it.
    pub(super) fn start(self) -> Running {
        let mut rng = Random::seed_from_u64(!self.size.seed);
        let pareto = std::iter::repeat_with(|| (1.0 - rng.random::<f64>()).powf(-0.5))
            .filter(|&draw| draw <= self.clip);
        let capacities: Vec<f64> =
            if self.equal_capacities { vec![1.0; self.nodes] } else { pareto.take(self.nodes).collect() };
        let unit_load =
            2.0 * Values::SCALE * self.objects as f64 / self.utilisation / capacities.iter().sum::<f64>();
        let Self { servers, directories, emergencies, .. } = self;
        let changes = format!(
            "load=weight unit_load={unit_load} addresses={servers} directories={directories} period={} \
             one_to_many={emergencies}",
            self.period / ROUND_SECONDS
        );
        let rules = if self.aborts { tuned("virtual-servers", "") } else { never_aborting() };
        let mut world = World::new(changed(rules, &changes), self.size.seed, 1);
        (world.capacities, world.values) = (capacities, self.values);
        let mut running = Running { trial: self, run: empty_overlay(world, self.nodes), unit_load };
        for _ in 0..20 {
            running.arrive(self.objects / 20, 1.0);
            running.run.pass(1);
        }
        running
    }

    /// Runs for twenty periods, and measures the second ten.
    pub(super) fn measure(self) -> Figures {
        let mut running = self.start();
        running.periods(10);
        running.periods(10)
    }
}

impl Running {
    pub(super) fn periods(&mut self, count: usize) -> Figures {
        let Trial { nodes, objects, period, node_arrivals, .. } = self.trial;
        // An arrival every 0.01 s among a million objects; fewer objects live as long.
        let turnover = (objects as f64 * ROUND_SECONDS / 10_000.0).round() as usize;
        let (mut arrived, mut moved, mut balanced, mut utilisation) = (0.0, 0.0, 0.0, 0.0f64);
        let rounds = (count as f64 * period / ROUND_SECONDS) as usize;
        let name = format!("{nodes} nodes, T = {period} s, from round {}", self.run.world.round());
        let task = self.trial.size.task(name, rounds);
        for _ in 0..rounds {
            task.advance(1);
            let before = node_arrivals.map(|seconds| {
                self.churn(ROUND_SECONDS / seconds * nodes as f64 / PAPER_NODES);
                self.servers()
            });
            self.depart(turnover);
            arrived += self.arrive(turnover, 1.0);
            moved += self.run.step().live_bytes_moved as f64;
            utilisation = utilisation.max(self.utilisation());
            balanced += before.map_or(0.0, |before| self.balanced_since(&before));
        }
        Figures { utilisation, movement: moved / arrived, movement_over_churn: balanced / (moved - balanced) }
    }

    /// A tenth more load arrives at once, on `spread` of the id space.
    pub(super) fn impulse(&mut self, spread: f64) -> Aftermath {
        let calls =
            |run: &Run<'_>| run.report().rules_fired.get("callEmergency").map_or(0.0, |&calls| calls as f64);
        let (calls_before, moved_before) = (calls(&self.run), self.run.world.total.live_bytes_moved);
        let mut arrived = 0.0;
        for _ in 0..IMPULSE_ROUNDS {
            arrived += self.arrive(self.trial.objects / 10 / IMPULSE_ROUNDS, spread);
            self.run.pass(1);
        }
        self.run.pass(((self.trial.period / ROUND_SECONDS) as usize).saturating_sub(IMPULSE_ROUNDS) as u64);
        Aftermath {
            emergency_calls: calls(&self.run) - calls_before,
            movement: (self.run.world.total.live_bytes_moved - moved_before) as f64 / arrived,
            utilisation: self.utilisation(),
        }
    }

    fn utilisation(&self) -> f64 {
        let mut loads = self.run.world.inspect(|peer| peer.summary().weight as f64 / peer.card().capacity);
        loads.sort_by(f64::total_cmp);
        loads[(0.999 * loads.len() as f64).ceil() as usize - 1] / self.unit_load
    }

    /// Returns the cost of moving the new objects once.
    fn arrive(&mut self, count: usize, spread: f64) -> f64 {
        let world = &mut self.run.world;
        let random_keys = std::iter::repeat_with(|| Key::from(world.rng.random::<[u8; 8]>()));
        let in_spread = |key: &Key| KeySpace::Hashed.position(key).point() as f64 <= spread * 64f64.exp2();
        let keys: Vec<Key> = random_keys.filter(in_spread).take(count).collect();
        let cost: usize =
            keys.iter().map(|key| KeySpace::Hashed.position(key).len() + world.values.of(key).len()).sum();
        self.run.submit(&keys, true);
        self.run.keys.extend(keys);
        cost as f64
    }

    fn depart(&mut self, count: usize) {
        let Run { keys, world, .. } = &mut self.run;
        let gone: Vec<Key> =
            (0..count).map(|_| keys.swap_remove(world.rng.random_range(0..keys.len()))).collect();
        self.run.submit(&gone, false);
    }

    fn churn(&mut self, chance: f64) {
        let world = &mut self.run.world;
        if world.rng.random::<f64>() < chance {
            world.any_peer().into_iter().for_each(|peer| world.leave(peer));
            world.spawn(Start::Join, Vec::new());
        }
    }

    /// The virtual servers of the nodes that are staying: where each is, and what it costs to move.
    fn servers(&self) -> BTreeMap<Key, (PeerId, f64)> {
        let of_peer = |peer: &crate::peer::Peer| {
            let staying = peer.card().ranges.iter().filter(|_| !peer.card().leaving);
            staying
                .map(|range| (range.start().clone(), (peer.id(), peer.store().summary(range).bytes as f64)))
                .collect::<Vec<_>>()
        };
        self.run.world.inspect(of_peer).into_iter().flatten().collect()
    }

    fn balanced_since(&self, before: &BTreeMap<Key, (PeerId, f64)>) -> f64 {
        let moved = |(start, (owner, _)): (Key, (PeerId, f64))| {
            before.get(&start).filter(|(was, _)| *was != owner).map(|&(_, cost)| cost)
        };
        self.servers().into_iter().filter_map(moved).sum()
    }
}

fn never_aborting() -> Rules {
    variant("virtual-servers", "transferServers", r#"with = { full = "1000 * full" }"#)
}

#[test]
fn the_variant_that_only_a_miss_runs_compiles() {
    assert!(never_aborting().text().contains("1000 * full"));
}
