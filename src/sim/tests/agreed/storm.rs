//! The faults that strike agreed ranges while their clients work.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};

use super::clients::{Clients, Service};
use super::{caprice, verdict};
use crate::key::Key;
use crate::peer::{Micros, Peer, ReplicaState, Start};
use crate::routing::PeerId;
use crate::rules::{Random, Rules};
use crate::sim::network::Network;
use crate::sim::{ROUND, World};

const WEEK: i64 = 7 * 24 * 3600 * ROUND as i64;
/// The finest step of time, which is about a message's.
const MOMENT: Micros = ROUND / 100;

/// What a run has put to the test.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Coverage {
    pub commands: u64,
    /// Those that were under way at a peer when a fault struck it.
    pub splits: u64,
    pub merges: u64,
    pub snapshots: u64,
    pub moves: u64,
}

pub(super) struct Storm {
    pub clients: Clients,
    rng: Random,
    default: Rules,
    policy: Policy,
    stopped: BTreeSet<PeerId>,
    frozen: BTreeSet<PeerId>,
    has_lost_a_disk: bool,
    coverage: Coverage,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Policy {
    Steady,
    /// Random ones are put in force while the faults go on, and the first is back for the verdict.
    Capricious,
}

impl Storm {
    pub(super) fn new(clients: Clients, rng: Random, default: Rules, policy: Policy) -> Self {
        let (stopped, frozen, has_lost_a_disk, coverage) = Default::default();
        Self { clients, rng, default, policy, stopped, frozen, has_lost_a_disk, coverage }
    }

    fn world(&mut self) -> &mut World {
        &mut self.clients.run.world
    }

    fn work(&mut self, rounds: std::ops::Range<u64>) {
        self.clients.work(self.rng.random_range(rounds) * ROUND);
    }

    /// One replica misses some deletes. It is late for the conversion, and others crash in it.
    pub(super) fn convert(&mut self, rules: Rules) {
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

    pub(super) fn fail_one(&mut self) {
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

    pub(super) fn rage(&mut self) {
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

    pub(super) fn verify(mut self) -> Result<Coverage, String> {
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
