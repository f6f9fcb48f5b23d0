//! Whole overlays, run until they settle.

mod agreed;
mod balance;
mod cluster;
mod expiry;
mod facts;
mod fairness;
mod faults;
mod field;
mod founding;
mod history;
mod linearizable;
mod paper;
mod policies;
mod queries;
mod record;
mod rest;
mod schemes;
mod seeds;
mod trial;

use super::network::Network;
use super::*;
use crate::key::Key;
use crate::peer::{Answer, QueryError, Request, Scan};

fn rules(name: &str) -> Rules {
    Rules::built_in(name).unwrap()
}

/// Keys with long shared prefixes and directories of very different sizes.
fn paths(count: usize) -> Workload {
    let path =
        |n: usize| format!("/usr/share/doc/package-{}/examples/{}/file-{n}.txt", n.ilog2(), n * n % 11);
    Workload::from_keys((1..=count).map(path))
}

/// `peers` with disks and empty paths, that were dealt `keys`.
fn dealt(simulation: &Simulation, peers: usize, keys: Vec<Key>) -> Run<'static> {
    let mut run = Run::new(simulation.world(), keys.clone());
    run.world.has_disks = true;
    run.deal(peers, keys);
    run
}

/// The same, once they have settled.
fn settled(simulation: &Simulation, peers: usize, keys: Vec<Key>) -> Run<'static> {
    let mut run = dealt(simulation, peers, keys);
    assert!(run.settle(3000), "seed {}: {:?}", simulation.seed, run.report().unsettled);
    run
}

impl Run<'_> {
    /// Restarts every live peer from the disk that data format 1 would have left, long after the last delete.
    fn collect_tombstones(&mut self) {
        for peer in self.world.live().to_vec() {
            self.world.crash(peer, true);
            self.world.tamper(peer, |image| {
                image.records.retain(|_, record| record.value.is_some());
                image.saved.backdate();
            });
            self.world.restart(peer);
        }
    }
}

/// Asks a random peer, and waits for the answer.
fn ask(run: &mut Run<'_>, request: Request) -> Result<Answer, QueryError> {
    let peer = run.world.any_peer().unwrap();
    let (ticket, _) = run.world.ask(peer, request);
    let mut answers = (0..100).flat_map(|_| run.step().answers);
    answers.find(|&(_, answered, _)| answered == ticket).expect("every request is answered").2
}

/// Settled, with every key held and every lookup answered.
#[track_caller]
fn assert_whole(report: &Report) {
    let replay = format!("{} with seed {}", report.rules, report.seed);
    assert_eq!(report.unsettled, None, "{replay}");
    assert_eq!(report.items_lost, 0, "{replay}");
    assert_eq!(report.lookups.found, report.lookups.count, "{replay}");
}

#[test]
fn the_result_depends_on_the_seed_and_not_on_the_threads() {
    let simulation = Simulation::new(Rules::default()).peers(48).loss(0.02).reorder(0.02);
    let simulation = simulation.then(Incident::Crash { share: 0.1 });
    let report = |seed, threads| simulation.clone().seed(seed).threads(threads).run().unwrap().report;
    assert_eq!(report(1, 1), report(1, 3));
    assert_ne!(report(1, 1).messages, report(2, 1).messages);
    let on_a_lan =
        simulation.network(NetworkKind::Lan).peers(12).then(Incident::Restart { share: 0.3, rounds: 9 });
    let [one, two] = [1, 2].map(|threads| on_a_lan.clone().threads(threads).run().unwrap().report);
    assert_eq!(one, two);
}

#[test]
fn an_incident_is_priced_against_the_least_that_must_move() {
    let workload = Workload::generated(Distribution::Uniform, 1200);
    let hashing = Simulation::new(rules("hashing")).peers(8).workload(workload).lookups(0);
    let incidents =
        [Incident::Join { peers: 4 }, Incident::Leave { share: 0.25 }, Incident::Crash { share: 0.25 }];
    let report = incidents.into_iter().fold(hashing.clone(), Simulation::then).run().unwrap().report;
    let [join, leave, crash] = report.incidents.try_into().unwrap();
    // Four of twelve peers are owed a third of the keys. A peer that leaves must hand over all that it has.
    assert!(join.least_moved == 400 && join.items_moved > 200, "{join:?}");
    assert!(leave.over_least().is_some_and(|ratio| (1.0..1.5).contains(&ratio)), "{leave:?}");
    assert!(crash.least_moved == 0 && crash.items_destroyed == report.items_lost && report.items_lost > 0);

    let replicated = hashing.rules(rules("hashing").set("replicas", 3).unwrap());
    let crash = &replicated.then(Incident::Crash { share: 0.125 }).run().unwrap().report.incidents[0];
    assert!(crash.over_least().is_some_and(|ratio| (1.0..1.5).contains(&ratio)), "{crash:?}");
}

#[test]
#[should_panic(expected = "a peer panicked")]
fn a_panic_in_an_action_reaches_the_caller() {
    let mut catalog = crate::rules::Catalog::standard();
    catalog.action("fail", |scene| (scene.p().card().id().0 == 3).then(|| panic!("as planned")));
    let rules = Rules::parse("failing", "[[rule]]\non = \"round\"\ndo = \"fail\"", &catalog).unwrap();
    drop(Simulation::new(rules).peers(8).threads(2).run());
}
