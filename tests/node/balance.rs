//! The default rules on real nodes: shares, the cost of a change, zones, and coming from `pgrid`.

use std::collections::BTreeSet;

use redis::Commands;

use crate::grid::*;

const FAST: &str = "--round-ms 100";

fn figures(nodes: &[Node], pointer: &str) -> Vec<f64> {
    nodes.iter().map(|node| node.status().pointer(pointer).unwrap().as_f64().unwrap()).collect()
}

fn keys_moved(nodes: &[Node]) -> f64 {
    figures(nodes, "/counters/keys_moved_in").iter().sum()
}

fn fullest(nodes: &[Node]) -> f64 {
    let loads = figures(nodes, "/load");
    loads.iter().copied().fold(0.0, f64::max) * loads.len() as f64 / loads.iter().sum::<f64>()
}

/// Waits until nothing has moved for 50 rounds. Returns the most load that each node had meanwhile.
fn settle(nodes: &[Node], keys: usize) -> Vec<f64> {
    let (mut peaks, mut moved, mut since) = (figures(nodes, "/load"), keys_moved(nodes), nodes[0].rounds());
    eventually("nothing moves", || {
        peaks.iter_mut().zip(figures(nodes, "/load")).for_each(|(peak, load)| *peak = peak.max(load));
        if std::mem::replace(&mut moved, keys_moved(nodes)) != moved {
            since = nodes[0].rounds();
        }
        nodes[0].rounds() >= since + 50
    });
    await_three_copies(nodes, keys);
    assert_eq!(nodes.iter().map(Node::keys).sum::<u64>(), 3 * keys as u64);
    assert!(fullest(nodes) <= 1.1, "{:?}", figures(nodes, "/load"));
    peaks
}

#[test]
#[ignore = "takes up to half a minute; `.ci/run` has it"]
fn six_nodes_lose_one_and_gain_one_and_copy_little_more_than_they_must() {
    let (grid, keys) = (Grid::new(), numbered("key", 6000));
    let mut nodes = grid.cluster(6, FAST);
    let at = format!("--node {}", nodes[0].client);
    keys.chunks(500).for_each(|keys| store(&nodes[0], keys));
    settle(&nodes, keys.len());

    let mut dead = nodes.pop().unwrap();
    let (held, before) = (dead.keys() as f64, keys_moved(&nodes));
    grid.fails(&format!("remove {} {at}", dead.peers), 1, "is running");
    grid.fails(&format!("remove nowhere:1 {at}"), 2, "no node has the address");
    grid.fails(&format!("remove 1 {at}"), 1, "has had no node 1");
    dead.kill();
    assert_eq!(missing(&nodes[0], &keys), [""; 0]);
    nodes[0].await_rounds(20);
    assert_eq!(keys_moved(&nodes), before, "its copies were replaced without a wait");

    grid.ok(&format!("remove {} {at}", dead.peers));
    let peaks = settle(&nodes, keys.len());
    let lost_one = (keys_moved(&nodes) - before) / held;
    let overshoot =
        peaks.iter().zip(figures(&nodes, "/load")).map(|(peak, load)| peak / load).fold(0.0, f64::max);
    assert!(grid.ok(&format!("status {at}")).contains("5 up, 0 down"));

    let before = keys_moved(&nodes);
    nodes.push(grid.start("new", &format!("{FAST} --join {}", nodes[0].peers)));
    settle(&nodes, keys.len());
    let gained_one = (keys_moved(&nodes) - before) / (3.0 * keys.len() as f64 / 6.0);
    println!("copied {lost_one:.2} and {gained_one:.2}; peak {overshoot:.2}; fullest {:.2}", fullest(&nodes));
    let fired = Vec::from_iter(nodes.iter().map(|node| node.status()["rules_fired"].to_string()));
    assert!(lost_one <= 1.3 && gained_one <= 1.3 && overshoot <= 1.15, "{fired:?}");
    assert_eq!(missing(&nodes[5], &keys), [""; 0]);
}

#[test]
fn a_node_that_was_removed_while_it_was_frozen_is_a_member_again() {
    let (grid, keys) = (Grid::new(), numbered("key", 100));
    let nodes = grid.cluster(3, FAST);
    nodes[2].signal("STOP");
    grid.ok(&format!("remove {} --node {}", nodes[2].id, nodes[0].client));
    store(&nodes[0], &keys[..50]);
    nodes[2].signal("CONT");
    await_three_copies(&nodes, 50);
    store(&nodes[0], &keys);
    await_three_copies(&nodes, 100);
}

#[test]
fn a_pgrid_cluster_keeps_its_rules_until_it_is_turned_over_under_writes() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(4, "--rules pgrid");
    nodes.push(grid.start("n4", &format!("--join {}", nodes[0].peers)));
    for node in &mut nodes {
        node.await_ready();
        grid.restart_with(node, "");
        node.await_ready();
    }
    let are_content_with = |name: &str| {
        nodes
            .iter()
            .map(Node::status)
            .all(|status| status["rules"] == name && status["warnings"] == serde_json::json!([]))
    };
    eventually("they keep them", || are_content_with("pgrid"));

    let writers = Writers::start(&nodes[..2]);
    (0..10).for_each(|_| writers.await_more());
    grid.ok(&format!("rules apply pgrid-cluster --node {}", nodes[0].client));
    eventually("they have several ranges", || nodes.iter().all(|node| node.status()["ranges"][3].is_array()));
    writers.await_more();
    let keys = writers.finish();
    eventually("each key has just three copies", || {
        nodes.iter().map(Node::keys).sum::<u64>() == 3 * keys.len() as u64
    });
    eventually("they are in balance", || fullest(&nodes) <= 1.1 && are_content_with("pgrid-cluster"));
    assert_eq!(missing(&nodes[4], &keys), [""; 0]);
}

#[test]
fn copies_go_to_three_zones_once_there_are_three_and_outlast_one() {
    let (grid, keys) = (Grid::new(), numbered("key", 600));
    let mut nodes = grid.cluster(2, &format!("{FAST} --zone a"));
    let join = format!("{FAST} --join {}", nodes[0].peers);
    nodes.push(grid.start("b", &format!("{join} --zone b")));
    store(&nodes[0], &keys);
    let warns = |node: &Node| node.status()["warnings"].to_string().contains("in the same zone");
    eventually("they warn", || nodes.iter().all(warns));

    nodes.push(grid.start("c", &format!("{join} --zone c")));
    eventually("no zone has two copies", || {
        [nodes[0].keys() + nodes[1].keys(), nodes[2].keys(), nodes[3].keys()] == [600; 3]
            && !nodes.iter().any(warns)
    });
    let zones: BTreeSet<String> = nodes.iter().map(|node| node.status()["zone"].to_string()).collect();
    assert_eq!(zones.len(), 3);
    nodes[..2].iter_mut().for_each(Node::kill);
    store(&nodes[2], &keys);
    assert_eq!(missing(&nodes[3], &keys), [""; 0]);
}

#[test]
#[ignore = "takes up to half a minute; `.ci/run` has it"]
fn ranges_whose_nodes_are_all_removed_are_lost_until_those_return() {
    let (grid, keys) = (Grid::new(), numbered("key", 2000));
    let mut nodes = grid.cluster(5, FAST);
    store(&nodes[0], &keys);
    settle(&nodes, keys.len());
    // The replicas of the last range.
    let has_the_end =
        |node: &Node| node.status()["ranges"].as_array().unwrap().iter().any(|ends| ends[1].is_null());
    nodes.sort_by_key(has_the_end);
    nodes[2..].iter_mut().for_each(Node::kill);
    for dead in &nodes[2..] {
        grid.ok(&format!("remove {} --node {}", dead.id, nodes[0].client));
    }
    eventually("a range is lost", || {
        nodes[..2].iter().any(|node| node.status()["lost_ranges"][0].is_array())
    });
    assert_eq!(nodes[0].redis().get::<_, String>("zzz").unwrap_err().code(), Some("LOST"));

    nodes[2..].iter_mut().for_each(|node| grid.restart(node));
    eventually("every warning clears", || {
        nodes.iter().all(|node| node.status()["warnings"] == serde_json::json!([]))
    });
    settle(&nodes, keys.len());
    assert_eq!(missing(&nodes[0], &keys), [""; 0]);
    assert!(grid.ok(&format!("status --node {}", nodes[0].client)).contains("5 up, 0 down"));
}
