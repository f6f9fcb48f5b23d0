//! The first release's data, and its nodes beside ours.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use redis::Commands;

use crate::grid::*;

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
    assert_eq!(fs::read_to_string(grid.path("data/FORMAT")).unwrap(), "pgrid data format 4\n");
}

#[test]
fn keys_in_format_1_are_not_taken_for_deleted_by_a_cluster_that_they_join() {
    let (grid, flags) = (Grid::new(), "--round-ms 100 --set tombstone_rounds=64");
    let exported = unpack_released_data(&grid);
    let mut nodes = grid.cluster(3, flags);
    let () = nodes[0].redis().del("anything").unwrap();
    eventually("the tombstone goes", || nodes.iter().all(|node| node.status()["tombstones"] == 0));
    nodes.push(grid.start("data", &format!("{flags} --join {}", nodes[0].peers)));
    await_three_copies(&nodes, exported.lines().count());
    assert_eq!(grid.ok(&format!("export --node {}", nodes[0].client)), exported);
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
fn a_rolling_upgrade_under_writes_loses_nothing() {
    let (grid, released, flags) = (Grid::new(), build_released(), "--set tombstone_rounds=64");
    let start_released = |nth: usize, join: Option<&Node>| {
        let join = join.map(|node| format!("--join {}", node.peers)).unwrap_or_default();
        let line = format!("node --data n{nth} {flags} {join}");
        grid.spawn(&format!("n{nth}"), grid.command(released.to_str().unwrap(), &line))
    };
    let mut nodes = vec![start_released(0, None)];
    // Seven, since that release seldom splits six.
    (1..7).for_each(|nth| nodes.push(start_released(nth, nodes.first())));
    nodes.iter().for_each(Node::await_ready);
    let doomed = numbered("doomed", 800);
    store(&nodes[0], &doomed);
    let writers = Writers::start(&nodes);
    for (nth, deleted) in doomed.chunks(100).enumerate().take(7) {
        writers.await_more();
        nodes[nth].kill();
        let () = nodes[(nth + 1) % 7].redis().del(deleted).unwrap();
        grid.fails(&format!("node --data n{nth} --rules pgrid-cluster"), 2, "upgrade every node");
        grid.restart_with(&mut nodes[nth], flags);
        nodes[nth].await_ready();
        if nth == 3 {
            grid.fails(&format!("rules apply pgrid --node {}", nodes[0].client), 1, "upgrade it first");
            // Ranges change hands between the releases, in both directions.
            nodes.push(grid.start("n7", &format!("{flags} --join {}", nodes[6].peers)));
            nodes.push(start_released(8, nodes.first()));
            nodes.iter().for_each(Node::await_ready);
            assert_eq!(missing(&nodes[8], &writers.so_far()), [""; 0]);
        }
    }
    grid.restart_with(&mut nodes[8], flags);
    let keys = writers.finish();
    await_three_copies(&nodes, keys.len() + 100);
    eventually("the tombstones go", || nodes.iter().all(|node| node.status()["tombstones"] == 0));
    for node in &nodes {
        assert_eq!((missing(node, &keys), missing(node, &doomed)), (Vec::new(), doomed[..700].to_vec()));
        assert_eq!(node.status()["warnings"], serde_json::json!([]));
    }
    assert!(grid.ok(&format!("rules apply pgrid --node {}", nodes[0].client)).contains("run them: 9"));
}
