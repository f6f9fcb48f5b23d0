//! The fault simulation of agreed ranges: a seed picks the set-up, the clients and the faults.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::clients::{Clients, Service};
use super::{caprice, verdict};
use crate::key::Key;
use crate::peer::{Micros, Peer, ReplicaState, Start};
use crate::routing::PeerId;
use crate::rules::{Random, Rules};

use crate::sim::network::Network;
use crate::sim::tests::{dealt, rules, seeds};
use crate::sim::{Distribution, NetworkKind, ROUND, Simulation, Workload, World};

const WEEK: i64 = 7 * 24 * 3600 * ROUND as i64;
/// The finest step of time, which is about a message's.
const MOMENT: Micros = ROUND / 100;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Weather {
    /// One peer or one link fails at a time, and the others must go on serving.
    Single,
    /// Any peers and links fail, in outages that overlap.
    Outages,
}

/// What a run has put to the test.
#[derive(Clone, Copy, Debug, Default)]
struct Coverage {
    commands: u64,
    /// Those that were under way at a peer when a fault struck it.
    splits: u64,
    merges: u64,
    snapshots: u64,
    moves: u64,
}

struct Storm {
    clients: Clients,
    rng: Random,
    default: Rules,
    policy: Policy,
    stopped: BTreeSet<PeerId>,
    frozen: BTreeSet<PeerId>,
    has_lost_a_disk: bool,
    coverage: Coverage,
}

#[derive(Clone, Copy, PartialEq)]
enum Policy {
    Steady,
    /// Random ones are put in force while the faults go on, and the first is back for the verdict.
    Capricious,
}

fn trial(seed: u64, base: &Rules, policy: Policy) -> Result<Coverage, String> {
    let mut rng = Random::seed_from_u64(seed);
    let mut choose = |choices: &[f64]| *choices.choose(&mut rng).unwrap();
    let settings = [
        // Outages are shorter than the one patience and longer than the other.
        ("patience", choose(&[6.0, 40.0])),
        ("replicas", choose(&[3.0, 3.0, 3.0, 5.0])),
        ("pieces", choose(&[3.0, 3.0, 6.0])),
        ("shortcuts", choose(&[0.0, 1024.0, 1024.0, 1024.0])),
        ("idle", 2.0),
        ("burst", 2.0),
    ];
    let adjust = |base: &Rules| {
        let known = settings.iter().filter(|(name, _)| base.has_setting(name));
        known.fold(base.clone(), |rules, (name, value)| rules.set(name, value).unwrap())
    };
    // Under `buckets` a peer has several ranges, each with other replicas.
    let (before_conversion, rules) =
        (adjust(&rules(if seed % 16 == 7 { "pgrid" } else { "buckets" })), adjust(base));
    let (skew, converts) = (choose(&[0.0, 0.0, 3.0, 20.0]), seed % 8 == 7 && base.is_agreed());
    let weather = if seed % 4 == 1 { Weather::Single } else { Weather::Outages };
    let network = *[NetworkKind::Wan, NetworkKind::Wan, NetworkKind::Lan].choose(&mut rng).unwrap();
    let distribution =
        *[Distribution::Uniform, Distribution::Zipf, Distribution::Ascending].choose(&mut rng).unwrap();
    let simulation = Simulation::new(if converts { before_conversion } else { rules.clone() })
        .seed(seed)
        .network(network)
        .peers(rng.random_range(rules.settings().replicas..10))
        .workload(Workload::generated(distribution, rng.random_range(30..100)))
        .zones(*[None, None, Some(3)].choose(&mut rng).unwrap())
        .skew(skew);
    let mut run = dealt(&simulation, simulation.peers, simulation.workload.keys(seed).to_vec());
    run.pass(20);
    let (stopped, frozen, coverage) = Default::default();
    let mut storm = Storm {
        clients: Clients::of(run),
        rng,
        default: rules.clone(),
        policy,
        stopped,
        frozen,
        has_lost_a_disk: false,
        coverage,
    };
    // Each of two peers may be off by the skew, and a clock is heard of late.
    storm.clients.record.skew = ((2.0 * skew + 3.0) * ROUND as f64) as Micros;
    storm.clients.scan_time_a_range = if policy == Policy::Capricious { ROUND / 2 } else { 0 };
    if converts {
        storm.convert(rules.clone());
    }
    match weather {
        Weather::Single => (0..4).for_each(|_| storm.fail_one()),
        Weather::Outages => storm.rage(),
    }
    storm.verify().map_err(|why| format!("{network:?}, {weather:?}, {settings:?}: {why}"))
}

impl Storm {
    fn world(&mut self) -> &mut World {
        &mut self.clients.run.world
    }

    fn work(&mut self, rounds: std::ops::Range<u64>) {
        self.clients.work(self.rng.random_range(rounds) * ROUND);
    }

    /// One replica misses some deletes. It is late for the conversion, and others crash in it.
    fn convert(&mut self, rules: Rules) {
        self.clients.run.settle(1000);
        let (late, doomed) =
            (self.replicas_of_a_busy_key()[0], Vec::from_iter((0..8).map(|nth| self.clients.busy_key(nth))));
        self.stop(&[late]);
        self.clients.run.write(&doomed, false, doomed.len());
        doomed.into_iter().for_each(|key| self.clients.record.declare(key, None));
        self.clients.wait(self.rng.random_range(0..128));
        self.clients.expect(Service::Unsure);
        self.world().change_rules(rules);
        self.clients.wait(1);
        self.work(0..10);
        self.start(late);
        self.flicker();
        self.calm_down();
    }

    /// Some peers hear of the new rules before others.
    fn change_policy(&mut self) {
        if self.policy == Policy::Capricious && self.rng.random_ratio(2, 3) {
            let rules = caprice::random_rules(&self.default, &mut self.rng);
            for peer in self.several() {
                self.world().change_rules_of(peer, rules.clone());
            }
            self.work(0..3);
            self.world().change_rules(rules);
            self.work(0..6);
        }
    }

    fn fail_one(&mut self) {
        self.change_policy();
        self.clients.shift_load();
        if self.rng.random_ratio(1, 3) {
            self.change_members();
        }
        let victim = self.ambush().unwrap_or_else(|| self.replicas_of_a_busy_key()[0]);
        let others = Vec::from_iter(self.world().live().iter().copied().filter(|&peer| peer != victim));
        let other = *others.choose(&mut self.rng).unwrap();
        self.clients.expect(Service::Prompt(vec![victim]));
        match self.rng.random_range(0..8) {
            0 | 1 => self.stop(&[victim]),
            2 => self.freeze(&[victim]),
            3 => self.sever(&[victim], &others, true),
            4 => self.sever(&[victim], &others, false),
            5 => self.sever(&others, &[victim], false),
            6 => self.sever(&[victim], &[other], true),
            _ => self.world().change_network(|network| network.crawler = Some(victim)),
        }
        self.work(8..20);
        self.calm_down();
    }

    fn rage(&mut self) {
        self.clients.expect(Service::Unsure);
        if self.rng.random() {
            let [loss, duplicate, reorder] =
                [(); 3].map(|()| *[0.0, 0.02, 0.1].choose(&mut self.rng).unwrap());
            self.world()
                .change_network(|network| *network = Network { loss, duplicate, reorder, ..network.clone() });
        }
        for _ in 0..self.rng.random_range(5..14) {
            self.change_policy();
            self.clients.shift_load();
            let victims = self.ambush().map_or_else(|| self.several(), |victim| vec![victim]);
            // What it has told others may then be far ahead of what it has synced.
            if self.rng.random_ratio(1, 4) {
                self.world().change_network(|network| network.slow_disk = victims.first().copied());
                self.clients.work(ROUND / 2);
            }
            self.strike(&victims);
            self.work(0..10);
            if self.rng.random() {
                self.mend();
                self.work(0..8);
            }
        }
    }

    fn strike(&mut self, victims: &[PeerId]) {
        let everyone = self.world().live().to_vec();
        let others = Vec::from_iter(everyone.iter().copied().filter(|peer| !victims.contains(peer)));
        match self.rng.random_range(0..16) {
            0..3 => self.stop(victims),
            3 => self.stop(&everyone),
            4 => self.freeze(victims),
            5 => self.sever(victims, &others, true),
            6 => self.sever(victims, &others, false),
            7 => self.sever(&others, victims, false),
            // One peer bridges the two sides.
            8 => self.sever(victims, others.get(1..).unwrap_or_default(), true),
            9 => {
                for &peer in everyone.iter().chain(victims) {
                    let (other, both_ways) = (*everyone.choose(&mut self.rng).unwrap(), self.rng.random());
                    self.sever(&[peer], &[other], both_ways);
                }
            }
            10 | 11 => {
                self.stop(victims);
                victims.iter().for_each(|&peer| self.start(peer));
                self.flicker();
            }
            12 => {
                self.freeze(victims);
                self.jump_clocks(&others);
            }
            13 => {
                self.stop(victims);
                self.wipe();
            }
            _ => {
                self.sever(victims, &others, true);
                self.change_members();
            }
        }
    }

    /// Waits a while for a split, a merge, a snapshot or a move, and returns a peer that is in the midst of it.
    fn ambush(&mut self) -> Option<PeerId> {
        use ReplicaState::{ChangingMembers, Copying, Merging, Splitting};
        // Merges are the hardest to catch.
        let wanted =
            *[Splitting, Merging, Merging, Copying, ChangingMembers].get(self.rng.random_range(0..6))?;
        let is_at_it = move |peer: &Peer| {
            peer.health()?.replicas.iter().any(|replica| replica.state == wanted).then_some(peer.id())
        };
        for _ in 0..60 {
            self.clients.work(4 * MOMENT);
            let caught = self.world().inspect(is_at_it).into_iter().flatten();
            if let Some(peer) = caught.filter(|peer| !self.frozen.contains(peer)).choose(&mut self.rng) {
                *match wanted {
                    Splitting => &mut self.coverage.splits,
                    Merging => &mut self.coverage.merges,
                    Copying => &mut self.coverage.snapshots,
                    _ => &mut self.coverage.moves,
                } += 1;
                return Some(peer);
            }
        }
        None
    }

    /// Peers crash and start again, so quickly that what they have not synced is still on its way.
    fn flicker(&mut self) {
        for _ in 0..self.rng.random_range(5..30) {
            self.clients.work(self.rng.random_range(1..40) * MOMENT);
            let several = self.several();
            self.stop(&several);
            several.into_iter().for_each(|peer| self.start(peer));
        }
    }

    /// Any peers, or some of the replicas of a busy key.
    fn several(&mut self) -> Vec<PeerId> {
        let mut peers =
            if self.rng.random() { self.replicas_of_a_busy_key() } else { self.world().live().to_vec() };
        peers.shuffle(&mut self.rng);
        peers.truncate(self.rng.random_range(1..=peers.len().max(1)));
        peers
    }

    /// Its leader first.
    fn replicas_of_a_busy_key(&mut self) -> Vec<PeerId> {
        let key: Key = self.clients.busy_key(0);
        let standing = move |peer: &Peer| {
            let leads = peer.replica_around(&key).is_some_and(|it| it.leader == Some(peer.id()));
            peer.card().holds(&key).then_some((!leads, peer.id()))
        };
        BTreeSet::from_iter(self.world().inspect(standing).into_iter().flatten())
            .into_iter()
            .map(|it| it.1)
            .collect()
    }

    fn change_members(&mut self) {
        let (world, rng) = (&mut self.clients.run.world, &mut self.rng);
        let can_spare_one = world.live().len() > world.rules.settings().replicas + 1 + world.leaving();
        // With faults about, a peer that leaves may not know of any other to take its place.
        if can_spare_one && self.stopped.is_empty() && !self.has_lost_a_disk && rng.random() {
            world.any_peer().into_iter().for_each(|peer| world.leave(peer));
        } else {
            self.join();
        }
    }

    /// Through members, since new peers that hear only of each other found an overlay of their own.
    fn join(&mut self) {
        let members = self.world().inspect(|peer| (!peer.card().ranges.is_empty()).then_some(peer.id()));
        let seeds = members.into_iter().flatten().sample(&mut self.rng, 3);
        if !seeds.is_empty() {
            self.world().spawn_knowing(Start::Join, Vec::new(), seeds);
        }
    }

    /// One disk goes for good, unless some range has no vote to spare.
    fn wipe(&mut self) {
        let has_votes_to_spare = |peer: &Peer| {
            let mut members = peer
                .health()
                .into_iter()
                .flat_map(|health| &health.replicas)
                .map(|it| &it.descriptor.members);
            members.all(|it| it.voters.len() >= 3 && (it.incoming.is_empty() || it.incoming.len() >= 3))
        };
        let can_spare =
            self.world().leaving() == 0 && self.world().inspect(has_votes_to_spare).into_iter().all(|it| it);
        if let Some(peer) = self.stopped.first().copied().filter(|_| can_spare && !self.has_lost_a_disk)
            && self.world().live().len() >= 3
        {
            self.has_lost_a_disk = self.stopped.remove(&peer);
            self.world().crash(peer, false);
            self.join();
        }
    }

    fn stop(&mut self, peers: &[PeerId]) {
        for &peer in peers {
            if self.world().live().contains(&peer) {
                self.world().crash(peer, true);
                self.clients.disconnect(peer);
                self.frozen.remove(&peer);
                self.stopped.insert(peer);
            }
        }
    }

    fn start(&mut self, peer: PeerId) {
        self.stopped.remove(&peer);
        self.world().restart(peer);
        self.world().name_members();
    }

    fn freeze(&mut self, peers: &[PeerId]) {
        for &peer in peers {
            if self.frozen.insert(peer) {
                self.world().set_frozen(peer, true);
            }
        }
    }

    fn sever(&mut self, from: &[PeerId], to: &[PeerId], both_ways: bool) {
        self.world().change_network(|network| {
            let links = from.iter().flat_map(|&from| to.iter().map(move |&to| (from, to)));
            let back = links.clone().map(|(from, to)| (to, from)).filter(|_| both_ways);
            Arc::make_mut(&mut network.severed).extend(links.chain(back));
        });
    }

    fn jump_clocks(&mut self, peers: &[PeerId]) {
        let jump = if self.rng.random() { WEEK } else { -WEEK };
        self.clients.record.distrust_clocks();
        let peers = Vec::from_iter(peers.iter().copied().filter(|_| self.rng.random()));
        peers.into_iter().for_each(|peer| self.world().shift_clock(peer, jump));
    }

    /// Ends every outage. Those that were stopped start one after another.
    fn mend(&mut self) {
        std::mem::take(&mut self.frozen).into_iter().for_each(|peer| self.world().set_frozen(peer, false));
        self.world().change_network(|network| (network.severed, network.crawler) = Default::default());
        while let Some(peer) = self.stopped.iter().copied().choose(&mut self.rng) {
            self.start(peer);
            self.work(0..3);
        }
    }

    /// Mends, and gives every replica time to catch up.
    fn calm_down(&mut self) {
        self.mend();
        self.clients.wait(8);
        let is_ready = |peer: &Peer| peer.has_caught_up() || peer.card().leaving;
        for _ in 0..200 {
            if self.world().inspect(is_ready).into_iter().all(|is_ready| is_ready) {
                break;
            }
            self.clients.wait(1);
        }
        self.clients.expect(Service::Prompt(Vec::new()));
    }

    fn verify(mut self) -> Result<Coverage, String> {
        self.world()
            .change_network(|network| *network = Network { kind: network.kind, ..Network::default() });
        self.calm_down();
        if self.policy == Policy::Capricious {
            self.clients.run.world.change_rules(self.default);
        }
        let commands = verdict::judge(self.clients)?;
        Ok(Coverage { commands, ..self.coverage })
    }
}

/// Each seed must pass. Together they must have served commands, and struck at each kind of change.
fn check(name: &str, seeds: std::ops::Range<u64>, policy: Policy) {
    let base = rules("pgrid-cluster");
    let runs = seeds::check(name, seeds, |seed| trial(seed, &base, policy));
    let sum = |count: fn(&Coverage) -> u64| runs.iter().map(count).sum::<u64>();
    let (seeds, commands) = (runs.len() as u64, sum(|run| run.commands));
    let struck =
        [sum(|run| run.splits), sum(|run| run.merges), sum(|run| run.snapshots), sum(|run| run.moves)];
    println!(
        "{seeds} seeds, {commands} commands served; splits, merges, snapshots and moves struck: {struck:?}"
    );
    assert!(seeds < 16 || (commands >= 500 * seeds && struck.iter().all(|&count| 4 * count >= seeds)));
}

#[test]
fn a_few_agreed_seeds_are_linearizable_and_heal() {
    check("agreed_seeds", 0..48, Policy::Steady);
}

#[test]
#[ignore = "takes half an hour"]
fn ten_thousand_seeds_are_linearizable_and_heal() {
    check("agreed_seeds", 0..10_000, Policy::Steady);
}

#[test]
fn a_few_random_policies_lose_nothing_and_the_default_heals_after_them() {
    check("random_policies_lose", 0..24, Policy::Capricious);
}

#[test]
#[ignore = "takes minutes"]
fn a_thousand_seeds_with_random_policies_pass() {
    check("random_policies_lose", 0..1000, Policy::Capricious);
}

#[test]
fn eventual_ranges_fail_the_same_check() {
    let eventual = rules("pgrid");
    let verdicts = (0..4).filter_map(|seed| trial(seed, &eventual, Policy::Steady).err());
    assert!(verdicts.filter(|why| why.contains("is not linearizable")).count() >= 3);
}
