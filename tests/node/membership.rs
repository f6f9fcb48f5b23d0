//! Joining, leaving, moving house, and meeting strangers.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::Stdio;
use std::thread;

use redis::Commands;

use crate::grid::*;

#[test]
fn every_built_in_rule_set_serves_on_three_nodes() {
    for name in pgrid::Rules::built_in_names() {
        let grid = Grid::new();
        let nodes = grid.cluster(3, &format!("--rules {name}"));
        let keys: Vec<String> = (0..300).map(|nth| format!("key-{nth}")).collect();
        for (node, keys) in nodes.iter().zip(keys.chunks(100)) {
            store(node, keys);
        }
        nodes.iter().for_each(|node| assert_eq!(missing(node, &keys), [""; 0], "{name}"));
        assert_eq!(
            nodes[0].log().contains("only one copy"),
            !["pgrid", "pgrid-cluster"].contains(&name),
            "{name}"
        );
        if nodes[0].status()["key_space"] == "hashed" {
            grid.fails(&format!("range a b --node {}", nodes[0].client), 2, "by their hash");
        }
        assert_eq!(grid.ok(&format!("export --node {}", nodes[1].client)).lines().count(), 300, "{name}");
    }
}

#[test]
fn nodes_join_and_leave_under_steady_writes() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(3, "");
    let writers = Writers::start(&nodes[1..]);
    for nth in 3..7 {
        writers.await_more();
        nodes.push(grid.start(&format!("n{nth}"), &format!("--join {}", nodes[nth - 1].peers)));
    }
    nodes.iter().for_each(Node::await_ready);
    let mut ids = Vec::new();
    for mut node in [nodes.remove(0), nodes.remove(4)] {
        grid.ok(&format!("leave --node {}", node.client));
        assert!(node.process.wait().unwrap().success());
        ids.push(node.id.clone());
    }
    let keys = writers.finish();
    assert_eq!(missing(&nodes[0], &keys), [""; 0]);
    await_three_copies(&nodes, keys.len());
    assert!(grid.ok(&format!("status --node {}", nodes[0].client)).contains("5 up, 0 down"));

    let anew = grid.start("n0", "");
    assert!(anew.keys() == 0 && !ids.contains(&anew.id));
    grid.fails(&format!("leave --node {}", anew.client), 1, "nobody to hand the keys to");
}

#[test]
fn two_nodes_find_each_other_by_name_and_after_one_has_moved() {
    let grid = Grid::new();
    let mut first = grid.start("a", "--listen 127.0.0.1:0");
    first.kill();
    let mut second = grid.start("b", &format!("--join {}", first.peers.replace("127.0.0.1", "localhost")));
    eventually("it says that it is retrying", || second.log().contains("will keep trying"));
    assert_eq!((second.get("/healthz", "").0, second.get("/readyz", "").0), (200, 503));
    grid.restart(&mut first);
    second.await_ready();
    let () = first.redis().set("fig", "sweet").unwrap();
    assert_eq!(second.redis().get("fig"), Ok("sweet".to_owned()));

    second.kill();
    let moved = grid.start("b", "");
    assert!(moved.id == second.id && moved.peers != second.peers);
    let () = first.redis().set("fig", "ripe").unwrap();
    assert_eq!(moved.redis().get("fig"), Ok("ripe".to_owned()));
}

#[test]
fn peers_dial_the_advertised_address() {
    let (grid, forwarder) = (Grid::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let first = grid.start("a", "");
    let hidden =
        grid.start("b", &format!("--join {} --advertise {}", first.peers, forwarder.local_addr().unwrap()));
    // Until the forwarder works, nobody can answer it.
    drop(forwarder.accept().unwrap());
    assert_eq!(hidden.get("/readyz", "").0, 503);
    let target = hidden.peers.clone();
    thread::spawn(move || forwarder.incoming().map_while(Result::ok).for_each(|call| forward(call, &target)));
    hidden.await_ready();
    let () = first.redis().set("fig", "sweet").unwrap();
    eventually("it has the key", || hidden.keys() == 1);
}

/// As when it returns at a new address, and its name is cached with the old one.
#[test]
fn a_replica_that_can_call_but_not_be_called_holds_up_no_write() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(3, "--round-ms 100");
    await_three_copies(&nodes, 0);
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let stale = mute.local_addr().unwrap().to_string();
    thread::spawn(move || mute.incoming().for_each(drop));
    grid.restart_with(&mut nodes[2], &format!("--round-ms 100 --advertise {stale}"));
    eventually("the others know", || nodes[0].get("/cluster", "").1.contains(&stale));
    let is_down = |node: &Node| node.status()["peers_down"][0]["address"] == stale;
    eventually("its calls do not count as answers", || nodes[..2].iter().all(is_down));
    // A write that waited for it to fall silent again would never end in the round in which it began.
    let (keys, mut prompt) = (numbered("key", 30), 0);
    for (key, node) in keys.iter().zip(nodes[..2].iter().cycle()) {
        node.await_rounds(1);
        let round = node.rounds();
        let () = node.redis().set(key, key).unwrap();
        prompt += usize::from(node.rounds() == round);
    }
    assert!(prompt >= 5 && nodes[2].keys() == 0, "{prompt} of 30 writes were prompt");
    grid.restart_with(&mut nodes[2], "--round-ms 100");
    await_three_copies(&nodes, keys.len());
}

#[test]
fn another_clusters_node_on_a_dead_nodes_port_is_refused_and_nothing_mixes() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(3, "--cluster-name ours");
    let () = nodes[0].redis().set("ours", 1).unwrap();
    let port = nodes.remove(2).peers.clone();
    let stranger = grid.start("stranger", &format!("--cluster-name theirs --listen {port}"));
    let () = stranger.redis().set("theirs", 1).unwrap();
    eventually("both sides say why", || {
        nodes[0].log().contains("cluster \"theirs\"") && stranger.log().contains("cluster \"ours\"")
    });
    let () = nodes[0].redis().set("ours too", 1).unwrap();
    eventually("each has its own keys", || [&nodes[0], &nodes[1], &stranger].map(Node::keys) == [2, 2, 1]);
}

#[test]
fn a_node_that_was_frozen_until_all_gave_it_up_rejoins_unaided() {
    let grid = Grid::new();
    let nodes = grid.cluster(3, "--set patience=6");
    nodes[2].signal("STOP");
    eventually("it is given up", || nodes[0].log().contains("a replica stopped answering"));
    let () = nodes[0].redis().set("meanwhile", 1).unwrap();
    nodes[2].signal("CONT");
    await_three_copies(&nodes, 1);
}

#[test]
fn one_command_starts_a_cluster_and_ctrl_c_stops_it() {
    let grid = Grid::new();
    for (command, answer) in [("put fig sweet", ""), ("get fig", "sweet\n")] {
        let mut cluster = grid.command(PGRID, "cluster --data kept").stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(cluster.stdout.take().unwrap()).lines().map(Result::unwrap);
        let port = lines.find_map(|line| Some(line.split_once("redis-cli -p ")?.1.to_owned())).unwrap();
        let output = grid.run(&format!("{command} --node 127.0.0.1:{port}"));
        signal(&cluster, "INT");
        assert!(cluster.wait().unwrap().success() && output.status.success());
        assert_eq!(output.stdout, answer.as_bytes());
    }
}

#[test]
fn a_program_embeds_nodes_behind_the_usual_handle() {
    let grid = Grid::new();
    let start = |name, join: Option<&pgrid::Node>| {
        join.iter()
            .fold(pgrid::Node::builder(grid.path(name)), |node, other| node.join(other.peer_address()))
            .start()
            .unwrap()
    };
    actix_rt::System::new().block_on(async {
        let first = start("a", None);
        first.handle().put("fruit/fig", "sweet").await.unwrap();
        let second = start("b", Some(&first));
        second.ready().await.unwrap();
        first.leave().await.unwrap();
        let handle = second.handle();
        handle.put("fruit/lime", "sour").await.unwrap();
        drop(second);
        assert_eq!(handle.get("fruit/fig").await, Err(pgrid::QueryError::Stopped));
        assert_eq!(start("b", None).handle().prefix("fruit/").await.unwrap().len(), 2);
    });
}
