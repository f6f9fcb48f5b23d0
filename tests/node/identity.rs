//! A directory belongs to one cluster, and an address to one node.

use std::fs;

use redis::Commands;

use crate::grid::*;
use crate::resp::Client;

const FAST: &str = "--round-ms 100";

fn await_astray(node: &Node) {
    eventually("it stops serving", || node.status()["state"] == "in the wrong cluster");
    for line in ["GET key-00000", "SET key-00000 v", "DBSIZE"] {
        let refusal = Client::connect(&node.client).say(line);
        assert!(refusal.starts_with("WRONGCLUSTER") && refusal.contains("pgrid export"), "{refusal}");
    }
    assert_eq!(["/healthz", "/readyz"].map(|probe| node.get(probe, "").0), [200, 503]);
}

#[track_caller]
fn assert_whole(grid: &Grid, nodes: &[Node], keys: &[String]) {
    await_three_copies(nodes, keys.len());
    nodes.iter().for_each(|node| assert_eq!(missing(node, keys), [""; 0]));
    let all_up = format!("{} up, 0 down", nodes.len());
    eventually(&all_up, || grid.ok(&format!("status --node {}", nodes[0].client)).contains(&all_up));
}

#[test]
fn a_leftover_directory_is_refused_and_told_why_even_if_it_knows_the_live_addresses() {
    let (grid, keys) = (Grid::new(), numbered("key", 100));
    let mut nodes = grid.cluster(3, FAST);
    let () = nodes[0].redis().mset(&[(&keys[0], "old"), (&keys[1], "old")]).unwrap();
    let () = nodes[0].redis().del(&keys[1]).unwrap();
    await_three_copies(&nodes, 1);
    nodes.iter_mut().for_each(Node::kill);
    (0..3)
        .for_each(|nth| fs::rename(grid.path(&format!("n{nth}")), grid.path(&format!("old{nth}"))).unwrap());
    let flags = format!("{FAST} --join {}", nodes[0].peers);

    // The live cluster is one node at first, and then three.
    for (size, leftover) in [(1, "old1"), (3, "old2")] {
        nodes[size / 2..size].iter_mut().for_each(|node| grid.restart_with(node, &flags));
        store(&nodes[0], &keys);
        let stray = grid.start(leftover, &flags);
        await_astray(&stray);
        eventually("the live one says so", || {
            nodes[0].status()["warnings"].to_string().contains(&stray.peers)
        });
        assert!(stray.log().contains("of another cluster") && stray.keys() == 1);
        assert_eq!(missing(&nodes[0], &keys), [""; 0]);
    }
    assert_whole(&grid, &nodes, &keys);
}

#[test]
fn a_wiped_founder_that_was_cut_off_joins_if_it_is_empty_and_otherwise_stops_with_its_keys() {
    let (grid, keys) = (Grid::new(), numbered("key", 100));
    let mut nodes = grid.cluster(3, FAST);
    store(&nodes[0], &keys);
    for is_written_to in [false, true] {
        await_three_copies(&nodes, 100);
        nodes[1..].iter().for_each(|node| node.signal("STOP"));
        nodes[0].kill();
        fs::remove_dir_all(grid.path("n0")).unwrap();
        grid.restart(&mut nodes[0]);
        nodes[0].await_ready();
        if is_written_to {
            store(&nodes[0], &["own".to_owned()]);
        }
        nodes[1..].iter().for_each(|node| node.signal("CONT"));
        if !is_written_to {
            assert_whole(&grid, &nodes, &keys);
        }
    }
    await_astray(&nodes[0]);
    assert_eq!(missing(&nodes[1], &keys), [""; 0]);

    // As its message says.
    grid.restart_with(&mut nodes[0], &format!("{FAST} --cluster-name aside"));
    grid.ok(&format!("export own.jsonl --node {}", nodes[0].client));
    grid.ok(&format!("import own.jsonl --node {}", nodes[1].client));
    nodes[0].kill();
    fs::remove_dir_all(grid.path("n0")).unwrap();
    let join = format!("{FAST} --join {}", nodes[1].peers);
    grid.restart_with(&mut nodes[0], &join);
    assert_whole(&grid, &nodes, &[keys, vec!["own".to_owned()]].concat());
}

#[test]
fn an_older_cluster_that_was_never_written_to_joins_a_younger_one_and_takes_its_rules() {
    let (grid, keys) = (Grid::new(), numbered("key", 100));
    let mut nodes = grid.cluster(3, "--round-ms 100 --set patience=77");
    let live = grid.start("live", "--round-ms 100 --rules pgrid");
    store(&live, &keys);
    grid.restart_with(&mut nodes[2], &format!("{FAST} --join {}", live.peers));
    eventually("all have joined", || {
        assert_eq!(missing(&live, &keys), [""; 0]);
        nodes.iter().all(|node| node.keys() == 100 && node.status()["rules"] == "pgrid")
    });
    nodes.push(live);
    assert_whole(&grid, &nodes, &keys);
}

#[test]
fn a_new_node_that_is_told_of_two_clusters_joins_one_and_mixes_nothing() {
    let grid = Grid::new();
    let apart = ["a", "b"].map(|name| grid.start(name, FAST));
    apart.iter().for_each(|node| node.redis().set(&node.id, "").unwrap());
    let link = grid.start("c", &format!("{FAST} --join {} --join {}", apart[0].peers, apart[1].peers));
    eventually("it has one's key", || link.keys() == 1);
    eventually("it has refused the other", || link.log().contains("of another cluster"));
    eventually("only one counts it", || {
        apart.iter().map(|node| node.status()["peers_known"].as_u64().unwrap()).sum::<u64>() == 1
    });
    link.await_ready();
    for node in &apart {
        assert_eq!(node.redis().keys("*"), Ok(vec![node.id.clone()]));
    }
}

#[test]
fn a_salvaged_directory_joins_only_the_cluster_that_it_came_from() {
    let (grid, keys) = (Grid::new(), numbered("key", 10));
    let (mut nodes, other) = (grid.cluster(3, FAST), grid.start("other", FAST));
    store(&nodes[0], &keys);
    store(&other, &numbered("other", 1));
    await_three_copies(&nodes, 10);
    nodes[2].kill();
    fs::remove_file(grid.path("n2/db/version")).unwrap();
    await_astray(&grid.start("n2", &format!("{FAST} --salvage --join {}", other.peers)));
    nodes[2] = grid.start("n2", &format!("{FAST} --join {}", nodes[0].peers));
    nodes[2].await_ready();
    assert_eq!((missing(&nodes[2], &keys).len(), other.keys()), (0, 1));
}

#[test]
#[ignore = "takes up to half a minute; `.ci/run` has it"]
fn a_node_that_is_replaced_at_its_address_is_gone_however_often_and_its_copies_are_restored_at_once() {
    let (grid, keys) = (Grid::new(), numbered("key", 1000));
    let mut nodes = grid.cluster(4, "--round-ms 100 --set patience=100000");
    store(&nodes[0], &keys);
    assert_whole(&grid, &nodes, &keys);
    let flags = format!("--round-ms 100 --set patience=100000 --join {}", nodes[0].peers);
    for replacements in [1, 1, 3] {
        for _ in 0..replacements {
            nodes[3].kill();
            fs::remove_dir_all(grid.path("n3")).unwrap();
            grid.restart_with(&mut nodes[3], &flags);
            nodes[3].await_ready();
        }
        assert_whole(&grid, &nodes, &keys);
        eventually("no warning is left", || nodes.iter().all(|node| node.status()["warnings"][0].is_null()));
    }
    // There is nothing left for it to do.
    grid.ok(&format!("remove {} --node {}", nodes[3].peers, nodes[0].client));
    assert_whole(&grid, &nodes, &keys);
}

#[test]
fn a_node_that_has_just_answered_is_not_taken_for_running_once_it_is_killed() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(4, FAST);
    assert_whole(&grid, &nodes, &[]);
    let at = format!("--node {}", nodes[0].client);
    nodes[3].kill();
    grid.ok(&format!("remove {} {at}", nodes[3].peers));

    assert_whole(&grid, &nodes[..3], &[]);
    nodes[2].kill();
    let status = grid.ok(&format!("status {at}"));
    assert!(status.contains("2 up, 1 down"), "{status}");
}

#[test]
fn a_dead_node_is_listed_although_another_has_moved_to_its_address() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(4, FAST);
    await_three_copies(&nodes, 0);
    nodes[2..].iter_mut().for_each(Node::kill);
    nodes[2] = grid.start("n2", &format!("{FAST} {}", nodes[3].addresses()));
    eventually("it is listed", || {
        let status = grid.ok(&format!("status --node {}", nodes[0].client));
        status.contains("3 up, 1 down")
            && status.lines().any(|line| line.contains(&nodes[3].id) && line.contains("DOWN"))
    });
}
