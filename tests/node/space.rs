//! Disk space: giving it back, and running out of it.

use std::path::Path;

use redis::Commands;

use crate::grid::*;

const MIB: u64 = 1 << 20;

/// All but the journals.
fn table_bytes(path: &Path) -> u64 {
    let Ok(entries) = std::fs::read_dir(path) else { return path.metadata().map_or(0, |file| file.len()) };
    let paths = entries.flatten().map(|entry| entry.path());
    paths
        .filter(|path| path.extension().is_none_or(|kind| kind != "jnl"))
        .map(|path| table_bytes(&path))
        .sum()
}

/// So many MiB, in values that are stored with their keys and in values that are not. Returns the keys.
fn fill(node: &Node, mib: u32) -> Vec<String> {
    let (mut redis, noise, mut keys) = (node.redis(), noise(MIB as usize), Vec::new());
    for nth in 0..mib {
        let values = noise.chunks(if nth % 2 == 0 { 8 << 10 } else { 128 << 10 });
        let key = |at: u32| format!("{:08x}", (nth << 8 | at).reverse_bits());
        let pairs = Vec::from_iter((0..).map(key).zip(values));
        let () = redis.mset(&pairs).unwrap();
        keys.extend(pairs.into_iter().map(|(key, _)| key));
    }
    keys
}

#[test]
fn space_comes_back_after_a_hand_off_and_after_deletes() {
    let grid = Grid::new();
    let first = grid.start("a", "--set replicas=1 --round-ms 100");
    let (keys, tables) = (fill(&first, 120), || table_bytes(&grid.path("a")));
    eventually("it is in tables", || tables() > 88 * MIB);
    let second = grid.start("b", &format!("--join {} --round-ms 100 --capacity 4", first.peers));
    eventually("what was handed over is given back", || tables() < 60 * MIB);
    // Ranges may still be moving, and a delete that is repeated on its way can miscount.
    let mut redis = second.redis();
    assert_eq!(redis.exists(&keys), Ok(keys.len()));
    let () = redis.del(&keys).unwrap();
    assert_eq!(redis.exists(&keys), Ok(0));
    eventually("the rest is", || tables() < 18 * MIB && table_bytes(&grid.path("b")) < 18 * MIB);
}

#[test]
fn a_node_with_a_full_disk_says_so_refuses_values_takes_deletes_and_sheds_its_ranges() {
    let (grid, keys) = (Grid::new(), numbered("key", 2000));
    let mut nodes = grid.cluster(3, "--round-ms 100");
    store(&nodes[0], &keys);
    await_three_copies(&nodes, 2000);
    // It returns with no room for what it has missed.
    nodes[2].kill();
    store(&nodes[0], &numbered("missed", 1));
    grid.restart_with(&mut nodes[2], "--round-ms 100 --reserve-mib 1000000000");
    for node in &nodes {
        let write = || node.redis().set::<_, _, ()>("key-00000", "key-00000");
        eventually("it is refused", || write().is_err_and(|error| error.code() == Some("NOSPACE")));
    }
    assert_eq!(nodes[0].redis().del(&keys[1999]), Ok(1));
    let status = grid.ok(&format!("status --node {}", nodes[2].client));
    assert!(status.contains("disk is nearly full") && status.contains(", disk full"), "{status}");

    nodes.push(grid.start("n3", &format!("--round-ms 100 --join {}", nodes[0].peers)));
    eventually("it has shed most", || nodes[2].keys() < 500);
    assert_eq!(missing(&nodes[2], &keys[..1999]), [""; 0]);
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs root, to mount a small file system"]
fn a_disk_that_has_filled_up_takes_writes_again_after_deletes_with_no_restart() {
    for len in [1 << 10, 1 << 20] {
        let grid = Grid::new();
        grid.write(
            "run",
            format!("mkdir a && mount -t tmpfs -o size=500m none a && exec {PGRID} node --data a/data"),
        );
        let node = grid.spawn("a", grid.command("unshare", "--mount sh run"));
        let (mut redis, noise) = (node.redis(), noise(MIB as usize));
        let batch =
            |nth: u32| Vec::from_iter((0u32..).map(|at| format!("{at}-{nth}")).zip(noise.chunks(len)));
        let refused =
            (0..500).find_map(|nth| redis.mset::<_, _, ()>(&batch(nth)).err().map(|error| (nth, error)));
        let (taken, error) = refused.unwrap();
        assert!(taken > 100 && error.code() == Some("NOSPACE"), "{error} after {taken} MiB");
        for nth in (0..taken).step_by(2) {
            let () = redis.del(Vec::from_iter(batch(nth).into_iter().map(|(key, _)| key))).unwrap();
        }
        for nth in 0..taken / 4 {
            eventually("there is room again", || redis.mset::<_, _, ()>(&batch(1000 + nth)).is_ok());
        }
        assert_eq!(node.get("/healthz", "").0, 200);
    }
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "writes 2 GB; `.ci/run` has it"]
fn what_is_written_during_a_sweep_on_one_core_does_not_pile_up_in_memory() {
    let grid = Grid::new();
    let node =
        grid.spawn("a", grid.command("taskset", &format!("-c 0 {PGRID} node --data a --cache-mib 16")));
    let (mut redis, noise) = (node.redis(), noise(MIB as usize));
    // In key order, so that nothing is compacted until the sweep.
    let mut write = |mib: std::ops::Range<u32>| {
        for nth in mib {
            let keys = (0..).map(|at| format!("{nth:04}-{at:02}"));
            let () = redis.mset(&Vec::from_iter(keys.zip(noise.chunks(32 << 10)))).unwrap();
        }
    };
    write(0..1200);
    let tables = || table_bytes(&grid.path("a/db/keyspaces"));
    let before = tables();
    let () = redis::cmd("DELRANGE").arg("").arg("0300").query(&mut node.redis()).unwrap();
    eventually("a sweep has begun", || tables() > before + 100 * MIB);
    write(1200..2000);
    assert!(node.peak_memory() < Some(16 + 200), "{:?} MiB", node.peak_memory());
}
