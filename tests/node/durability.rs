//! Crashes, restarts and failing disks.

use redis::Commands;

use crate::grid::*;

#[test]
fn killing_each_node_and_then_all_loses_no_acknowledged_write() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(3, "");
    let writers = Writers::start(&nodes);
    for node in &mut nodes {
        writers.await_more();
        node.kill();
        writers.await_more();
        let before = writers.so_far();
        grid.restart(node);
        node.await_ready();
        assert!(node.keys() >= before.len() as u64, "it was ready before it had caught up");
        assert_eq!(missing(node, &before), [""; 0]);
    }
    nodes.iter().for_each(|node| node.signal("KILL"));
    nodes.iter_mut().for_each(|node| grid.restart(node));
    writers.await_more();
    let keys = writers.finish();
    await_three_copies(&nodes, keys.len());
    nodes.iter().for_each(|node| assert_eq!(missing(node, &keys), [""; 0]));
}

#[test]
fn the_copies_of_a_node_that_is_gone_for_good_are_restored() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(6, "--rules pgrid");
    let writers = Writers::start(&nodes[1..]);
    eventually("the key space splits", || {
        nodes.iter().all(|node| node.status()["replica_peers"].as_array().unwrap().len() == 2)
    });
    writers.await_more();
    let gone = nodes.remove(0).peers.clone();
    writers.await_more();
    let keys = writers.finish();
    await_three_copies(&nodes, keys.len());
    eventually("every key is found", || missing(&nodes[0], &keys).is_empty());
    let down = grid.ok(&format!("status --node {}", nodes[0].client));
    assert!(
        down.contains("5 up, 1 down")
            && down.lines().any(|line| line.contains(&gone) && line.contains("DOWN")),
        "{down}"
    );
}

#[test]
fn a_directory_keeps_its_identity_and_is_guarded() {
    let grid = Grid::new();
    let mut node = grid.start("a", "");
    let (id, ranges) = (node.id.clone(), node.status()["ranges"].clone());
    let () = node.redis().mset(&[("", "empty key"), ("empty value", ""), ("deleted", "x")]).unwrap();
    let () = node.redis().del("deleted").unwrap();
    assert!(node.status()["warnings"][0].as_str().unwrap().contains("acknowledged with 1 copy"));
    grid.fails("node --data a", 1, "locked by another node");
    node.signal("TERM");
    assert!(node.process.wait().unwrap().success());

    grid.fails("node --data a --rules hashing", 2, "its keys are ordered, and these rules need them hashed");
    let format = std::fs::read(grid.path("a/FORMAT")).unwrap();
    grid.write("a/FORMAT", "pgrid data format 99\n");
    grid.fails("node --data a", 2, "format 99");
    grid.write("a/FORMAT", format);
    let node = grid.start("a", "");
    assert_eq!((&node.id, &node.status()["ranges"]), (&id, &ranges));
    let values: Vec<Option<String>> = node.redis().mget(&["", "empty value", "deleted"]).unwrap();
    assert_eq!(values, [Some("empty key".into()), Some(String::new()), None]);
}

/// A limit on file size stands in for the end of the disk.
#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_fails_writes_clearly_and_loses_nothing() {
    let grid = Grid::new();
    let mut node = grid.start("a", "");
    let limited = grid.command("prlimit", &format!("--pid {} --fsize=200000", node.process.id())).status();
    assert!(limited.unwrap().success());
    let (mut connection, mut keys) = (node.redis(), Vec::new());
    let error = (0..1000)
        .map(|nth| format!("{nth:0>1000}"))
        .find_map(|key| connection.set(&key, &key).map(|()| keys.push(key)).err());
    assert!(error.unwrap().code() == Some("UNCERTAIN") && keys.len() > 10);
    let refusal = connection.set::<_, _, ()>("next", "").unwrap_err();
    assert!(refusal.to_string().contains("disk has failed: File too large"), "{refusal}");
    assert_eq!((node.get("/healthz", "").0, node.get("/readyz", "").0), (503, 503));
    grid.restart(&mut node);
    assert_eq!(missing(&node, &keys), [""; 0]);
}

#[test]
fn a_range_far_larger_than_a_frame_moves_in_bounded_memory() {
    let grid = Grid::new();
    let first = grid.start("a", "--cache-mib 8");
    let value = noise(1 << 20);
    let mut connection = first.redis();
    (0..300).for_each(|key| connection.set(key, &value).unwrap());
    let second = grid.start("b", &format!("--cache-mib 8 --join {}", first.peers));
    second.await_ready();
    assert_eq!(second.keys(), 300);
    assert!(second.redis().get::<_, Vec<u8>>(299).unwrap() == value);
    assert!(
        second.peak_memory().is_none_or(|mib| mib < 250),
        "{:?} MiB for 300 MiB of values",
        second.peak_memory()
    );
}
