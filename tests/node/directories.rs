//! Starting on a copied, wiped, half-made or damaged directory.

use std::fs;

use redis::Commands;

use crate::grid::*;

/// What ends each batch of a journal.
const TRAILER: &[u8] = b"FJL\x03";

/// Has `damage` change the journal of the node `a`, knowing where each batch ends.
fn damage_journal(grid: &Grid, damage: impl FnOnce(&mut Vec<u8>, &[usize])) {
    let mut journal = fs::read(grid.path("a/db/0.jnl")).unwrap();
    journal.truncate(1 << 20);
    let ends: Vec<usize> =
        (TRAILER.len()..=journal.len()).filter(|&end| journal[..end].ends_with(TRAILER)).collect();
    damage(&mut journal, &ends);
    grid.write("a/db/0.jnl", journal);
}

/// A lone node that has stored `keys` in a batch each, and been killed.
fn stopped_with(grid: &Grid, keys: &[String]) {
    let node = grid.start("a", "");
    let mut client = node.redis();
    keys.iter().for_each(|key| client.set(key, key).unwrap());
}

#[test]
fn a_copy_of_a_live_nodes_directory_exits_and_says_why() {
    let grid = Grid::new();
    let nodes = grid.cluster(3, "");
    nodes[1].signal("STOP");
    grid.copy("n1", "copy");
    nodes[1].signal("CONT");
    grid.fails("node --data copy", 1, &format!("the node at {} has the same identity", nodes[1].peers));
    store(&nodes[1], &numbered("key", 10));
    await_three_copies(&nodes, 10);
}

#[test]
fn an_original_that_starts_after_its_copy_is_the_one_to_exit() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(3, "");
    nodes[1].kill();
    grid.copy("n1", "copy");
    let mut original = std::mem::replace(&mut nodes[1], grid.start("copy", ""));
    eventually("the copy has run for a while", || nodes[1].status()["uptime_seconds"].as_u64() > Some(1));
    grid.restart(&mut original);
    eventually("the original exits", || original.process.try_wait().unwrap().is_some());
    assert!(
        original.process.wait().unwrap().code() == Some(1)
            && original.log().contains("has the same identity")
    );
    store(&nodes[0], &numbered("key", 10));
    await_three_copies(&nodes, 10);
}

#[test]
fn a_wiped_node_with_nobody_to_join_is_found_by_its_cluster_and_never_says_not_found() {
    let (grid, keys) = (Grid::new(), numbered("key", 100));
    let mut nodes = grid.cluster(3, "--set patience=6");
    store(&nodes[0], &keys);
    nodes[0].kill();
    fs::remove_dir_all(grid.path("n0")).unwrap();
    eventually("it is given up", || nodes[1..].iter().all(|node| node.log().contains("stopped answering")));
    grid.restart(&mut nodes[0]);
    assert_eq!(missing(&nodes[0], &keys), [""; 0]);
    await_three_copies(&nodes, 100);
    eventually("no warning is left", || nodes.iter().all(|node| node.status()["warnings"][0].is_null()));
    assert!(grid.ok(&format!("status --node {}", nodes[1].client)).contains("3 up, 0 down"));
}

#[test]
fn damage_to_a_journal_is_refused_untouched_and_can_be_salvaged() {
    type Damage = fn(&mut Vec<u8>, &[usize]);
    let cases: [Damage; 4] = [
        |journal, ends| journal[ends[20]] ^= 0x40,
        |journal, ends| journal[ends[20] + 9] ^= 0x01,
        |journal, ends| journal[ends[20] + 40] ^= 0x01,
        |journal, ends| journal.truncate(ends[20]),
    ];
    for damage in cases {
        let (grid, keys) = (Grid::new(), numbered("key", 100));
        stopped_with(&grid, &keys);
        damage_journal(&grid, damage);
        let before = fs::read(grid.path("a/db/0.jnl")).unwrap();
        (0..2).for_each(|_| grid.fails("node --data a", 1, "restore a backup, or start with --salvage"));
        assert!(fs::read(grid.path("a/db/0.jnl")).unwrap() == before);
        drop(grid.start("a", "--salvage"));
        let salvaged = grid.start("a", "");
        assert!((10..30).contains(&salvaged.keys()) && missing(&salvaged, &keys[..10]).is_empty());
    }
}

#[test]
fn a_batch_torn_by_a_power_cut_is_dropped_and_all_before_it_kept() {
    for page in 0..3 {
        let (grid, keys) = (Grid::new(), numbered("key", 50));
        stopped_with(&grid, &keys);
        let tally = fs::read(grid.path("a/db/SYNCED")).unwrap();
        let node = grid.start("a", "");
        let batch: Vec<_> = (0..8).map(|nth| (format!("torn-{nth}"), "x".repeat(4000))).collect();
        let () = node.redis().mset(&batch).unwrap();
        drop(node);
        // As if the power had failed during the sync of the largest batch.
        grid.write("a/db/SYNCED", tally);
        damage_journal(&grid, |journal, ends| {
            let last = ends.windows(2).max_by_key(|batch| batch[1] - batch[0]).unwrap();
            let from = last[0] + page * (last[1] - last[0] - 1024) / 2;
            journal.truncate(last[1]);
            journal[from..from + 1024].fill(0);
        });
        assert_eq!(missing(&grid.start("a", ""), &keys), [""; 0]);
    }
}

#[test]
fn a_database_that_was_never_finished_is_made_again() {
    let made_so_far: [&[&str]; 3] = [&["lock"], &["lock", "0.jnl"], &["lock", "0.jnl", "version"]];
    for files in made_so_far {
        let grid = Grid::new();
        fs::create_dir_all(grid.path("a/db/keyspaces")).unwrap();
        grid.write("a/FORMAT", "pgrid data format 1\n");
        files.iter().for_each(|name| grid.write(&format!("a/db/{name}"), ""));
        store(&grid.start("a", ""), &numbered("key", 1));
    }
}

/// A limit on file size stands in for the end of the disk.
#[cfg(target_os = "linux")]
#[test]
fn a_disk_that_fills_as_the_database_is_made_does_not_stop_the_next_start() {
    let grid = Grid::new();
    let failed = grid.command("prlimit", &format!("--fsize=4096 {PGRID} node --data a")).output().unwrap();
    assert!(!failed.status.success() && grid.path("a/db/0.jnl").exists());
    store(&grid.start("a", ""), &numbered("key", 1));
}

/// A library that notes each directory that a process makes, and each file or directory that it syncs.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
const TRACE: &str = r#"
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <unistd.h>

int mkdir(const char *path, unsigned mode) {
    dprintf(2, "made %s\n", path);
    return ((int (*)(const char *, unsigned))dlsym(RTLD_NEXT, "mkdir"))(path, mode);
}

int fsync(int file) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) > 0) dprintf(2, "synced %s\n", path);
    return ((int (*)(int))dlsym(RTLD_NEXT, "fsync"))(file);
}
"#;

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[test]
fn every_directory_that_the_first_start_makes_is_synced_into_its_parent() {
    let grid = Grid::new();
    let mut command = grid.command(PGRID, "node --data new/a");
    command.env("LD_PRELOAD", grid.library("trace", TRACE));
    let log = grid.spawn("a", command).log();
    let (_, afterwards) = log.split_once("made new/a/db\n").unwrap();
    for directory in ["new/a", "new", "."] {
        let path = grid.path(directory).canonicalize().unwrap();
        assert!(afterwards.contains(&format!("synced {}\n", path.display())), "{directory}: {log}");
    }
}
