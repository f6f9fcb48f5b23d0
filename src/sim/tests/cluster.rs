//! `pgrid-cluster`, with no tuning: balance, the cost of each change, zones, hot spots and routes.

use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::peer::Start;
use crate::sim::census::{self, Census};

fn cluster(peers: usize, workload: &Workload) -> Simulation {
    Simulation::new(rules("pgrid-cluster")).peers(peers).workload(workload.clone())
}

fn uniform(items: usize) -> Workload {
    Workload::generated(Distribution::Uniform, items)
}

fn start(simulation: &Simulation) -> Run<'static> {
    let keys = simulation.workload.keys(simulation.seed).to_vec();
    let mut run = Run::new(simulation.world(), keys.clone());
    run.deal(simulation.peers, keys);
    assert!(run.settle(3000), "{:?}", run.report().unsettled);
    run
}

fn loads(world: &World) -> BTreeMap<PeerId, f64> {
    let load = |peer: &crate::peer::Peer| peer.store().total().load(peer.rules().settings().load_unit) as f64;
    world.inspect(move |peer| (peer.id(), load(peer))).into_iter().collect()
}

/// The fullest peer over its fair share. Every key must have exactly three copies.
#[track_caller]
fn fullest(world: &World, keys: usize) -> f64 {
    let (copies, census) = (census::copies(world), Census::of(world));
    assert_eq!((copies.len(), census.defect()), (keys, None));
    assert!(copies.iter().all(|&(_, count)| count == 3) && census.replicas().all(|count| count == 3.0));
    let share = census.loads().sum::<f64>() / census.peers.iter().map(|peer| peer.card.capacity).sum::<f64>();
    census.peers.iter().map(|peer| peer.load / peer.card.capacity / share).fold(0.0, f64::max)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    Join,
    Leave,
    Crash,
}

/// What a change cost, and how it ended.
#[derive(Debug)]
struct Cost {
    /// The load copied, over the least possible: a fair share for a join, or else what the peer had.
    copied: f64,
    /// The most that a survivor had on the way, over what it had before or after, whichever is more.
    peak: f64,
    fullest: f64,
}

fn cost(run: &mut Run<'static>, change: Change) -> Cost {
    let load_moved = |world: &World| (world.total.bytes_moved + 32 * world.total.items_moved) as f64;
    let (before, moved_before, peer) =
        (loads(&run.world), load_moved(&run.world), run.world.any_peer().unwrap());
    let least = match change {
        Change::Join => before.values().sum::<f64>() / (before.len() + 1) as f64,
        Change::Leave | Change::Crash => before[&peer],
    };
    match change {
        Change::Join => drop(run.world.spawn(Start::Join, Vec::new())),
        Change::Leave => run.world.leave(peer),
        Change::Crash => run.world.crash(peer, false),
    }
    let (mut peaks, mut until) = (before.clone(), run.world.round() + 60);
    if change == Change::Crash {
        run.pass(run.world.rules.settings().patience);
        assert_eq!(load_moved(&run.world), moved_before, "something moved before the wait was over");
        until = run.world.round() + 60;
    }
    while run.world.round() < until.max(run.last_change + 60) {
        run.step();
        for (peer, load) in loads(&run.world) {
            peaks.entry(peer).and_modify(|peak| *peak = peak.max(load));
        }
    }
    let overshoot = |(peer, end): (&PeerId, &f64)| Some(peaks.get(peer)? / end.max(before[peer]));
    Cost {
        copied: (load_moved(&run.world) - moved_before) / least,
        peak: loads(&run.world).iter().filter_map(overshoot).fold(0.0, f64::max),
        fullest: fullest(&run.world, run.keys.len()),
    }
}

/// At each size, one peer joins and one leaves, and then one joins and one crashes.
/// Returns the most that the fullest peer had of its share.
fn check_sizes(name: &str, workload: &Workload, values: Values, sizes: &[usize]) -> f64 {
    let (mut costs, mut worst) = (Vec::new(), 0.0f64);
    for &peers in sizes {
        let mut run = start(&cluster(peers, workload).values(values).seed(peers as u64));
        worst = worst.max(fullest(&run.world, run.keys.len()));
        for change in [Change::Join, Change::Leave, Change::Join, Change::Crash] {
            costs.push((peers, change, cost(&mut run, change)));
        }
    }
    let copied = [Change::Join, Change::Leave, Change::Crash].map(|change| {
        let of_change = costs.iter().filter(|(_, made, _)| *made == change);
        Spread::of(of_change.map(|(.., cost)| cost.copied)).mean
    });
    let worst = costs.iter().map(|(.., cost)| cost.fullest).fold(worst, f64::max);
    let peak = costs.iter().map(|(.., cost)| cost.peak).fold(0.0, f64::max);
    println!(
        "{name}: fullest {worst:.3}; copied by a join, a leave and a crash {copied:.2?}; peak {peak:.3}"
    );
    assert!(worst <= 1.1 && copied.iter().all(|&copied| copied <= 1.3) && peak <= 1.15, "{costs:.3?}");
    worst
}

#[test]
fn every_peer_has_its_share_and_a_change_copies_little_more_than_it_must() {
    check_sizes("mixed sizes", &paths(3000), Values::Mixed, &[3, 4, 5, 8]);
}

fn at_every_size(name: &str, workload: Workload, values: Values) -> f64 {
    check_sizes(name, &workload, values, &Vec::from_iter((3..=16).chain([64, 256])))
}

#[test]
#[ignore = "takes minutes, and needs /usr/share/dict/words"]
fn words_at_every_size() {
    let words = Workload::from_file("/usr/share/dict/words", None, Encoding::default()).unwrap();
    assert!(at_every_size("words", words, Values::Key) <= 1.05);
}

#[test]
#[ignore = "takes minutes"]
fn paths_at_every_size() {
    at_every_size("paths", paths(20_000), Values::Key);
}

#[test]
#[ignore = "takes minutes"]
fn ascending_ids_at_every_size() {
    at_every_size("ascending ids", Workload::generated(Distribution::Ascending, 20_000), Values::Key);
}

#[test]
#[ignore = "takes minutes"]
fn mixed_values_at_every_size() {
    at_every_size("mixed sizes", uniform(20_000), Values::Mixed);
}

#[test]
fn shares_follow_capacities() {
    let outcome = cluster(12, &uniform(4000)).capacities(vec![1.0, 2.0, 4.0]).run().unwrap();
    assert!(fullest(&outcome.world, 4000) <= 1.1);
}

#[test]
fn keys_that_arrive_in_order_land_where_they_stay() {
    let ascending = Workload::generated(Distribution::Ascending, 4000).keys(1).to_vec();
    let descending: Vec<Key> = ascending.iter().rev().cloned().collect();
    // These grow in the middle of the key space.
    let before_others: Vec<Key> = (0..50).map(|n| format!("z{n}").into()).chain(ascending.clone()).collect();
    for keys in [ascending, descending, before_others] {
        let simulation = cluster(12, &Workload::from_keys(keys.clone())).ingest(true).rate(Some(16));
        let Outcome { world, report } = simulation.run().unwrap();
        assert_whole(&report);
        assert!(report.items_moved <= report.copies as u64 * 2 / 3, "{report:?}");
        assert!(fullest(&world, keys.len()) <= 1.1);
    }
}

#[test]
#[ignore = "takes minutes"]
fn ordered_ingest_at_many_sizes() {
    let ascending = Workload::generated(Distribution::Ascending, 20_000).keys(1).to_vec();
    for (name, keys) in
        [("ascending", ascending.clone()), ("descending", ascending.into_iter().rev().collect())]
    {
        let moves = [4, 6, 10, 16, 64, 256].map(|peers| {
            let simulation = cluster(peers, &Workload::from_keys(keys.clone())).ingest(true);
            let Outcome { world, report } = simulation.run().unwrap();
            assert!(fullest(&world, keys.len()) <= 1.1, "{name}, {peers} peers");
            report.items_moved as f64 / report.copies as f64
        });
        println!("{name}: moves for each copy {moves:.2?}");
        assert!(moves.iter().all(|&moves| moves <= 1.0));
    }
}

#[test]
fn a_reboot_moves_nothing() {
    let mut run = settled(&cluster(6, &uniform(0)), 6, uniform(2000).keys(1).to_vec());
    let before = (run.world.total.items_moved, run.world.total.reassignments());
    Incident::Restart { share: 0.2, rounds: 500 }.strike(&mut run);
    assert!(run.settle(500));
    assert_eq!((run.world.total.items_moved, run.world.total.reassignments()), before);
}

#[test]
fn all_but_one_peer_can_leave_at_once() {
    let mut run = start(&cluster(5, &uniform(500)));
    (1..5).for_each(|peer| run.world.leave(PeerId(peer)));
    assert!(run.settle(1000), "{:?}", run.report().unsettled);
    assert_eq!(run.world.inspect(|peer| peer.store().total().keys), [500]);
    assert!(ask(&mut run, Request::Put("k".into(), None)).is_ok());
}

fn assert_zones_apart(world: &World) {
    let mut seen = BTreeSet::new();
    for (zone, keys) in world.inspect(|peer| (peer.card().zone.clone().unwrap(), census::keys_of(peer))) {
        assert!(keys.into_iter().all(|key| seen.insert((zone.clone(), key))), "two copies in zone {zone}");
    }
}

/// Returns the most rounds that a write took, from the moment that zone 0 failed.
fn lose_a_zone(peers: usize) -> f64 {
    let simulation = cluster(peers, &uniform(0)).zones(Some(3));
    let mut run = settled(&simulation, peers, uniform(3000).keys(1).to_vec());
    assert_zones_apart(&run.world);
    assert!(fullest(&run.world, 3000) <= 1.1 || !peers.is_multiple_of(3));
    let zone: Vec<PeerId> = (0..peers as u64).step_by(3).map(PeerId).collect();
    zone.iter().for_each(|&peer| run.world.crash(peer, true));

    let (mut asked, mut slowest) = (BTreeMap::new(), 0);
    for keys in run.keys.clone().chunks(200).chain([&[][..]; 30]) {
        for key in keys {
            let peer = run.world.any_peer().unwrap();
            asked.extend([run.world.ask(peer, Request::Put(key.clone(), Some(key.clone())))]);
        }
        for (at, ticket, answer) in run.step().answers {
            assert_eq!(answer, Ok(Answer::Written { existed: true }));
            slowest = slowest.max(at - asked.remove(&ticket).unwrap());
        }
    }
    assert!(asked.is_empty());

    // The two zones that are left take the third copies, and give them back.
    assert!(run.settle(3000));
    fullest(&run.world, 3000);
    zone.iter().for_each(|&peer| run.world.restart(peer));
    assert!(run.settle(3000));
    fullest(&run.world, 3000);
    assert_zones_apart(&run.world);
    slowest as f64 / ROUND as f64
}

#[test]
fn no_zone_has_two_copies_and_writes_outlast_a_zone() {
    for peers in [5, 9] {
        assert!(lose_a_zone(peers) < 5.0);
    }
}

#[test]
fn the_peers_of_a_small_zone_do_not_join_the_ranges_that_the_others_cut() {
    let rules = rules("pgrid-cluster").set("pieces", 4).unwrap();
    let mut run = start(&cluster(18, &uniform(1000)).rules(rules).zones(Some(3)));
    [0, 3, 6, 9].into_iter().for_each(|peer| run.world.leave(PeerId(peer)));
    assert!(run.settle(500), "{:?}", run.report().unsettled);
    assert_zones_apart(&run.world);
}

#[test]
#[ignore = "takes minutes"]
fn writes_outlast_a_zone_of_many_peers() {
    for peers in [6, 16, 33, 63] {
        let slowest = lose_a_zone(peers);
        println!("{peers} peers: the slowest write took {slowest:.1} rounds");
        assert!(slowest < 5.0);
    }
}

#[test]
fn a_hot_spot_is_spread_and_then_stays_put() {
    let Outcome { world, report } =
        cluster(32, &uniform(6000)).requests(Some(Requests::HotPrefix)).run().unwrap();
    assert_whole(&report);
    let requests = report.requests.unwrap();
    assert!(requests.served.imbalance() <= 1.5 && fullest(&world, 6000) <= 1.25, "{requests:?}");
    assert_eq!((requests.items_moved, requests.failed), (0, 0));
}

#[test]
fn neither_a_burst_of_reads_nor_clients_that_all_use_one_peer_move_anything() {
    let mut run = start(&cluster(6, &uniform(2000)));
    let (before, keys) = (run.world.total.items_moved, run.keys.clone());
    for key in keys.iter().filter(|key| key[0] < 16).cycle().take(5000) {
        run.world.any_peer().map(|peer| run.world.ask(peer, Request::Get(key.clone())));
    }
    run.pass(200);
    assert_eq!(run.world.total.items_moved, before, "after a burst");
    for keys in keys.chunks(200).cycle().take(200) {
        keys.iter().for_each(|key| _ = run.world.ask(PeerId(0), Request::Get(key.clone())));
        run.step();
    }
    assert_eq!(run.world.total.items_moved, before, "through one peer");
}

#[test]
fn answers_teach_short_routes() {
    let hops = |shortcuts: usize| {
        // With few ranges, a peer has few mates whose cards could lead it.
        let rules = rules("pgrid-cluster").set("pieces", 3).unwrap().set("shortcuts", shortcuts).unwrap();
        let simulation = cluster(48, &uniform(1500)).rules(rules).requests(Some(Requests::Uniform));
        simulation.run().unwrap().report.requests.unwrap().mean_hops
    };
    assert!(hops(1024) <= 1.0 && hops(0) > 1.1);
}
