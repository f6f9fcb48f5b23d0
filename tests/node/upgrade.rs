//! The data of earlier releases.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use redis::Commands;

use crate::grid::*;
use crate::resp::Client;

const RELEASED: &str = "8cb44e4";
const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");

fn unpack_released_data(grid: &Grid) -> String {
    let fixtures = Path::new(REPOSITORY).join("tests/released");
    assert!(grid.command("tar", "-xzf").arg(fixtures.join("data.tar.gz")).status().unwrap().success());
    fs::read_to_string(fixtures.join("data.jsonl")).unwrap()
}

#[test]
fn a_directory_in_format_1_opens_whole() {
    let grid = Grid::new();
    let exported = unpack_released_data(&grid);
    let mut node = grid.start("data", "");
    let id = node.id.clone();
    for _ in 0..2 {
        assert_eq!(grid.ok(&format!("export --node {}", node.client)), exported);
        assert_eq!(node.id, id);
        grid.restart(&mut node);
    }
    assert_eq!(fs::read_to_string(grid.path("data/FORMAT")).unwrap(), "pgrid data format 5\n");
}

/// Kills the first start of a copy of the directory `old`, ever later, until one has been left to finish. Returns
/// how many had changed the directory, and were not yet ready.
fn kill_the_migration_at_each_moment(grid: &Grid, old: &str, exported: &str, step: Duration) -> usize {
    let (mut half_way, mut delay) = (0, step);
    loop {
        let _ = fs::remove_dir_all(grid.path("copy"));
        grid.copy(old, "copy");
        let mut start = grid.command(PGRID, "node --data copy");
        let mut process = start.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        std::thread::sleep(delay);
        process.kill().unwrap();
        let was_ready =
            String::from_utf8_lossy(&process.wait_with_output().unwrap().stderr).contains("ready");
        let is_untouched =
            grid.command("diff", &format!("-rq {old} copy")).output().unwrap().status.success();
        half_way += usize::from(!was_ready && !is_untouched);
        let node = grid.start("copy", "");
        assert!(grid.ok(&format!("export --node {}", node.client)) == exported, "killed after {delay:?}");
        assert_eq!(Client::connect(&node.client).say("DBSIZE"), exported.lines().count().to_string());
        if was_ready {
            return half_way;
        }
        delay += step.max(delay / 8);
    }
}

#[test]
fn a_migration_that_is_killed_loses_nothing() {
    let grid = Grid::new();
    let exported = unpack_released_data(&grid);
    // On a busy machine one pass may step over the moment.
    let mut passes =
        (0..5).map(|_| kill_the_migration_at_each_moment(&grid, "data", &exported, Duration::from_millis(1)));
    assert!(passes.any(|half_way| half_way > 0), "no kill landed in the migration");
}

#[test]
fn a_directory_in_format_1_is_joined_by_an_empty_cluster_and_refused_by_one_with_keys() {
    let grid = Grid::new();
    let exported = unpack_released_data(&grid);
    let live = grid.start("live", "");
    store(&live, &numbered("live", 1));
    let stray = grid.start("data", &format!("--join {}", live.peers));
    eventually("it is refused", || stray.log().contains("of another cluster"));
    drop(stray);

    let mut nodes = grid.cluster(3, "");
    nodes.push(grid.start("data", &format!("--join {}", nodes[0].peers)));
    await_three_copies(&nodes, exported.lines().count());
    assert_eq!(grid.ok(&format!("export --node {}", nodes[0].client)), exported);
}

/// Starts the nodes of the fixture that `names` has, at new addresses.
fn start_released_cluster(grid: &Grid, names: &[&str], running: &mut Vec<Node>) {
    for name in names {
        let join = running.first().map(|first| format!("--join {}", first.peers)).unwrap_or_default();
        running.push(grid.start(name, &join));
    }
}

fn unpack_released_cluster(grid: &Grid) -> String {
    let archive = Path::new(REPOSITORY).join("tests/released/cluster.tar.gz");
    assert!(grid.command("tar", "-xzf").arg(archive).status().unwrap().success());
    fs::read_to_string(grid.path("cluster.jsonl")).unwrap()
}

fn assert_converted(grid: &Grid, nodes: &[Node], exported: &str) {
    nodes.iter().for_each(Node::await_ready);
    await_three_copies(nodes, exported.lines().count());
    for node in nodes {
        assert!(grid.ok(&format!("export --format jsonl --node {}", node.client)) == exported);
        assert_eq!(node.status()["consistency"], "agreed");
        eventually("no warning or tombstone is left", || {
            node.status()["warnings"] == serde_json::json!([]) && node.status()["tombstones"] == 0
        });
    }
    assert_eq!(Client::connect(&nodes[0].client).say("INCR count"), "1");
}

#[test]
fn a_cluster_in_format_4_waits_for_its_stale_node_and_is_converted_whole_although_nodes_are_killed() {
    let (grid, mut nodes) = (Grid::new(), Vec::new());
    let exported = unpack_released_cluster(&grid);
    start_released_cluster(&grid, &["n1", "n2", "n3"], &mut nodes);
    eventually("they wait for the fourth", || {
        nodes
            .iter()
            .all(|node| node.status()["warnings"].to_string().contains("waits for 127.254.254.4:17600;"))
    });
    assert!(nodes.iter().all(|node| node.get("/readyz", "").0 == 503));

    start_released_cluster(&grid, &["n4"], &mut nodes);
    let is_converted = |node: &Node| node.status()["consistency"] == "agreed";
    let mut kills_before_the_end = 0;
    for nth in (0..4).cycle().take(40) {
        if nodes.iter().any(is_converted) {
            break;
        }
        grid.restart(&mut nodes[nth]);
        kills_before_the_end += 1;
        nodes[nth].await_rounds(kills_before_the_end / 4);
    }
    eventually("one has been converted", || nodes.iter().any(is_converted));
    nodes.iter_mut().for_each(|node| grid.restart(node));
    assert!(kills_before_the_end > 0);
    assert_converted(&grid, &nodes, &exported);
}

#[test]
fn a_cluster_in_format_4_is_converted_without_a_node_that_is_removed_and_takes_it_back_later() {
    let (grid, mut nodes) = (Grid::new(), Vec::new());
    let exported = unpack_released_cluster(&grid);
    start_released_cluster(&grid, &["n1", "n2", "n3"], &mut nodes);
    eventually("they have met", || {
        nodes[0].status()["warnings"].to_string().contains("for 127.254.254.4:17600;")
    });
    grid.ok(&format!("remove 127.254.254.4:17600 --node {}", nodes[0].client));
    nodes.iter().for_each(Node::await_ready);
    start_released_cluster(&grid, &["n4"], &mut nodes);
    assert_converted(&grid, &nodes, &exported);
}

#[test]
fn eventual_ranges_in_format_4_stay_eventual_and_get_no_deleted_key_back_from_a_stale_node_or_its_new_owners()
{
    let (grid, flags) = (Grid::new(), "--rules pgrid --round-ms 100");
    let archive = Path::new(REPOSITORY).join("tests/released/eventual.tar.gz");
    assert!(grid.command("tar", "-xzf").arg(archive).status().unwrap().success());
    let exported = fs::read_to_string(grid.path("eventual.jsonl")).unwrap();
    let mut nodes = vec![grid.start("e3", flags)];
    let flags = format!("{flags} --join {}", nodes[0].peers);
    nodes.push(grid.start("new", &flags));
    eventually("a new node has the stale keys", || nodes[1].keys() == 300);

    nodes.extend(["e1", "e2"].map(|name| grid.start(name, &flags)));
    eventually("they are deleted again", || nodes.iter().all(|node| node.keys() == 200));
    nodes.iter_mut().for_each(|node| grid.restart(node));
    await_three_copies(&nodes, 200);
    for node in &nodes {
        assert_eq!(grid.ok(&format!("export --format jsonl --node {}", node.client)), exported);
        assert_eq!(
            (&node.status()["consistency"], &node.status()["rules_version"]),
            (&"eventual".into(), &1.into())
        );
        eventually("no warning is left", || node.status()["warnings"] == serde_json::json!([]));
    }
}

#[test]
fn a_directory_in_format_1_is_converted_when_its_rules_are() {
    let grid = Grid::new();
    let exported = unpack_released_data(&grid);
    let mut node = grid.start("data", "");
    node.await_ready();
    grid.ok(&format!("rules apply pgrid-cluster --yes --node {}", node.client));
    grid.restart(&mut node);
    assert_eq!(grid.ok(&format!("export --node {}", node.client)), exported);
    assert_eq!(Client::connect(&node.client).say("SET new v NX"), "OK");
}

fn build_released() -> PathBuf {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join(RELEASED);
    fs::create_dir_all(&directory).unwrap();
    let script =
        format!("git -C \"$0\" archive {RELEASED} | tar -x && cargo build --locked --target-dir target");
    assert!(
        Command::new("sh")
            .args(["-c", &script, REPOSITORY])
            .current_dir(&directory)
            .status()
            .unwrap()
            .success()
    );
    directory.join("target/debug/pgrid")
}

#[test]
#[ignore = "builds the first release, from the repository's history"]
fn a_long_migration_that_is_killed_loses_nothing() {
    let (grid, released) = (Grid::new(), build_released());
    let old = grid.spawn("old", grid.command(released.to_str().unwrap(), "node --data old"));
    let keys = numbered("key", 300_000);
    keys.chunks(10_000).for_each(|keys| store(&old, keys));
    let () =
        old.redis().del(&keys[1000..9000]).and_then(|()| old.redis().set("large", noise(1 << 20))).unwrap();
    let exported = grid.ok(&format!("export --node {}", old.client));
    drop(old);
    let half_way = kill_the_migration_at_each_moment(&grid, "old", &exported, Duration::from_millis(25));
    assert!(half_way >= 3, "only {half_way} kills came half-way");
}
