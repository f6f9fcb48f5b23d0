//! The fault simulation of eventual ranges: a seed picks the rules, the set-up, the clients and the faults.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::trial::Trial;
use super::*;
use crate::peer::Start;
use crate::routing::PeerId;
use crate::rules::Random;

/// Long enough for the absent to be replaced, and for ranges to move on.
const LONG_ROUNDS: u64 = 120;
const WEEK: i64 = 7 * 24 * 3600 * ROUND as i64;
/// No peer leaves or is destroyed unless more than so many stay.
const FEWEST_PEERS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Weather {
    /// Peers join and leave, and nothing fails.
    Calm,
    /// Messages fail, and one peer at a time.
    Faulty,
    /// Any peers fail, in outages that overlap and end in any order.
    Outages,
}

/// The faults that are in force, and the means to change them.
struct Storm {
    trial: Trial,
    rng: Random,
    stopped: BTreeSet<PeerId>,
    frozen: BTreeSet<PeerId>,
    is_partitioned: bool,
    is_lossy: bool,
}

/// Half of the seeds go to `pgrid`.
fn pick_rules(seed: u64, rng: &mut Random) -> Rules {
    let others: Vec<&str> = Rules::built_in_names().skip(2).collect();
    match seed % 8 {
        // Outages are shorter than this patience, and longer than the default.
        0 => rules("pgrid").set("patience", 40).unwrap(),
        1 | 3 | 5 => rules("pgrid"),
        _ => {
            let rules =
                rules(others.choose(rng).unwrap()).set("replicas", *[1, 3].choose(rng).unwrap()).unwrap();
            // Small enough for a few keys to need several paths, and for a trial to be quick.
            let rules = rules.set("delta_max", 10).unwrap_or(rules);
            rules.set("p_min", 4).unwrap_or(rules)
        }
    }
}

fn trial(seed: u64) -> Result<(), String> {
    let mut rng = Random::seed_from_u64(seed);
    let rules = pick_rules(seed, &mut rng);
    let name = format!("{rules:?}");
    let weather =
        *[Weather::Calm, Weather::Faulty, Weather::Outages, Weather::Outages].choose(&mut rng).unwrap();
    let network = *[NetworkKind::Wan, NetworkKind::Lan].choose(&mut rng).unwrap();
    let distribution =
        *[Distribution::Uniform, Distribution::Zipf, Distribution::Ascending].choose(&mut rng).unwrap();
    let most_peers = *[8, 20].choose(&mut rng).unwrap();
    let simulation = Simulation::new(rules)
        .seed(seed)
        .network(network)
        .peers(rng.random_range(3..most_peers))
        .workload(Workload::generated(distribution, rng.random_range(20..150)))
        .capacities(if rng.random_ratio(1, 4) { vec![1.0, 2.0] } else { vec![1.0] })
        .zones(*[None, None, Some(2), Some(3)].choose(&mut rng).unwrap())
        .skew(*[0.0, 0.0, 3.0, 20.0].choose(&mut rng).unwrap());
    let mut storm = Storm::new(Trial::start(&simulation), rng);
    if weather == Weather::Outages && seed % 3 == 2 {
        storm.upgrade();
    }
    if weather != Weather::Calm && storm.rng.random() {
        storm.spoil_messages();
    }
    if seed % 5 == 4 {
        // That is no fault, so it excuses no stale read.
        let crawler = storm.trial.owners(&storm.trial.busy_key(0)).first().copied();
        storm.trial.run.world.change_network(|network| network.crawler = crawler);
    }
    for _ in 0..storm.rng.random_range(3..12) {
        match weather {
            Weather::Calm => storm.change_members(),
            Weather::Faulty => storm.fail_one_peer(),
            Weather::Outages => storm.change_outages(),
        }
        storm.pass_some_time();
    }
    storm.clear();
    storm.trial.verify().map_err(|why| format!("{name}, {network:?}, {weather:?}: {why}"))
}

impl Storm {
    fn new(trial: Trial, rng: Random) -> Self {
        let (stopped, frozen) = Default::default();
        Self { trial, rng, stopped, frozen, is_partitioned: false, is_lossy: false }
    }

    /// One replica misses some deletes. The others go on from disks on which those tombstones have been collected.
    fn upgrade(&mut self) {
        let owners = self.trial.owners(&self.trial.busy_key(0));
        if owners.len() < 3 {
            return;
        }
        self.stop(&owners[..1], true);
        self.trial.wait(10);
        for key in self.trial.history.keys().into_iter().step_by(3) {
            self.trial
                .run
                .world
                .any_peer()
                .into_iter()
                .for_each(|peer| self.trial.send(peer, Request::Put(key.clone(), None)));
        }
        self.trial.wait(LONG_ROUNDS);
        self.trial.run.collect_tombstones();
    }

    fn spoil_messages(&mut self) {
        let [loss, duplicate, reorder] = [(); 3].map(|()| *[0.0, 0.02, 0.1].choose(&mut self.rng).unwrap());
        self.is_lossy = true;
        self.trial.begin_trouble(false);
        self.trial
            .run
            .world
            .change_network(|network| *network = Network { loss, duplicate, reorder, ..network.clone() });
    }

    fn change_members(&mut self) {
        if self.rng.random() {
            // All in one instant.
            (0..self.rng.random_range(1..6)).for_each(|_| self.join());
        } else if let Some(peer) = self.spare_peer() {
            self.trial.run.world.leave(peer);
        }
    }

    /// Through members, since new peers that hear only of each other found an overlay of their own.
    fn join(&mut self) {
        let members =
            self.trial.run.world.inspect(|peer| (!peer.card().ranges.is_empty()).then_some(peer.id()));
        let seeds = members.into_iter().flatten().sample(&mut self.rng, 3);
        if !seeds.is_empty() {
            self.trial.run.world.spawn_knowing(Start::Join, Vec::new(), seeds);
        }
    }

    fn fail_one_peer(&mut self) {
        let Some(peer) = self.trial.run.world.any_peer() else { return };
        match self.rng.random_range(0..7) {
            0 => self.stop(&[peer], false),
            1 => self.freeze(&[peer], false),
            2 => self.cut_off(&[peer], false),
            3 if !self.trial.has_lost_a_disk() => return self.wipe(false),
            4 if self.trial.history.clocks.wrong == 0 => self.jump_clocks(&[peer], false),
            _ => return self.change_members(),
        }
        self.pass_some_time();
        self.clear();
    }

    fn change_outages(&mut self) {
        let (several, everyone) = (self.several(), self.trial.run.world.live().to_vec());
        match self.rng.random_range(0..18) {
            0..3 => self.stop(&several, true),
            3 => self.stop(&everyone, true),
            4..7 => self.start_some(),
            // Those that were down come back to find the others gone.
            7 | 8 => {
                let returning = self.stopped.clone();
                self.stop(&several, true);
                returning.into_iter().for_each(|peer| self.start(peer));
            }
            9 => self.freeze(&several, true),
            10 => self.cut_off(&several, true),
            11 => self.thaw_and_reconnect(),
            12 => self.wipe(true),
            13 => self.jump_clocks(&several, true),
            14 | 15 => self.take_turns(),
            _ if self.trial.run.world.live().is_empty() => self.start_some(),
            _ => self.change_members(),
        }
    }

    /// Clients keep working for the first part of a long time.
    fn pass_some_time(&mut self) {
        if !(self.is_lossy || self.is_partitioned) && self.stopped.is_empty() && self.frozen.is_empty() {
            self.trial.end_trouble();
        }
        self.trial.work(self.rng.random_range(1..30));
        if self.rng.random_ratio(1, 4) {
            self.trial.wait(LONG_ROUNDS);
        }
        self.trial.check_disks();
    }

    /// Ends every outage. Those that were stopped start one after another.
    fn clear(&mut self) {
        self.thaw_and_reconnect();
        while !self.stopped.is_empty() {
            self.start_some();
            self.trial.work(self.rng.random_range(0..20));
        }
    }

    /// Any peers, or the owners of one key, or all but those.
    fn several(&mut self) -> Vec<PeerId> {
        let mut live = self.trial.run.world.live().to_vec();
        let owners = self.trial.owners(self.trial.history.keys().choose(&mut self.rng).unwrap());
        live.shuffle(&mut self.rng);
        match self.rng.random_range(0..5) {
            0 => return owners,
            1 => live.retain(|peer| !owners.contains(peer)),
            2 => live.truncate(1),
            _ => live.truncate(self.rng.random_range(0..=live.len())),
        }
        live
    }

    fn spare_peer(&mut self) -> Option<PeerId> {
        let world = &mut self.trial.run.world;
        (world.live().len() > FEWEST_PEERS + world.leaving()).then(|| world.any_peer())?
    }

    fn stop(&mut self, peers: &[PeerId], splits: bool) {
        self.trial.begin_trouble(splits);
        for &peer in peers {
            self.trial.run.world.crash(peer, true);
            self.frozen.remove(&peer);
            self.stopped.insert(peer);
        }
    }

    fn start(&mut self, peer: PeerId) {
        self.stopped.remove(&peer);
        self.trial.run.world.restart(peer);
    }

    fn start_some(&mut self) {
        let count = self.rng.random_range(1..=self.stopped.len().max(1));
        self.stopped
            .iter()
            .copied()
            .sample(&mut self.rng, count)
            .into_iter()
            .for_each(|peer| self.start(peer));
    }

    fn freeze(&mut self, peers: &[PeerId], splits: bool) {
        self.trial.begin_trouble(splits);
        for &peer in peers {
            if self.frozen.insert(peer) {
                self.trial.run.world.set_frozen(peer, true);
            }
        }
    }

    fn cut_off(&mut self, side: &[PeerId], splits: bool) {
        self.trial.begin_trouble(splits);
        self.is_partitioned = true;
        self.trial
            .run
            .world
            .change_network(|network| network.cut_off = Arc::new(side.iter().copied().collect()));
    }

    fn thaw_and_reconnect(&mut self) {
        std::mem::take(&mut self.frozen)
            .into_iter()
            .for_each(|peer| self.trial.run.world.set_frozen(peer, false));
        self.is_partitioned = false;
        self.trial.run.world.change_network(|network| network.cut_off = Arc::default());
    }

    /// Some replicas of the busy keys miss a few writes, and then run while the others are down.
    fn take_turns(&mut self) {
        let mut owners = self.trial.owners(&self.trial.busy_key(0));
        owners.shuffle(&mut self.rng);
        let (behind, ahead) = owners.split_at(owners.len() / 2);
        self.stop(behind, true);
        self.trial.work(self.rng.random_range(2..15));
        self.stop(ahead, true);
        behind.iter().for_each(|&peer| self.start(peer));
    }

    /// A machine comes back with an empty disk, and so as a new peer.
    fn wipe(&mut self, splits: bool) {
        let Some(peer) = self.spare_peer() else { return };
        self.trial.begin_trouble(splits);
        self.frozen.remove(&peer);
        self.trial.destroy(peer);
        self.join();
    }

    /// Sets the clocks of `peers` a week off, as they run or while they restart.
    fn jump_clocks(&mut self, peers: &[PeerId], splits: bool) {
        let jump = if self.rng.random() { WEEK } else { -WEEK };
        let restarted = Vec::from_iter(peers.iter().copied().filter(|peer| peer.0 % 2 == 0));
        self.stop(&restarted, splits);
        self.trial.history.clocks.wrong += peers.len();
        self.trial.history.skew += WEEK as u64;
        peers.iter().for_each(|&peer| self.trial.run.world.shift_clock(peer, jump));
        restarted.into_iter().for_each(|peer| self.start(peer));
    }
}

#[test]
fn the_guarantees_hold_for_a_few_seeds() {
    seeds::check("a_few_seeds", 0..48, trial);
}

#[test]
#[ignore = "takes hours"]
fn the_guarantees_hold_for_twenty_thousand_seeds() {
    seeds::check("a_few_seeds", 0..20_000, trial);
}
