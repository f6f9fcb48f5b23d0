//! The first release's data, and its nodes beside ours.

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
    assert_eq!(fs::read_to_string(grid.path("data/FORMAT")).unwrap(), "pgrid data format 4\n");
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
    kill_the_migration_at_each_moment(&grid, "data", &exported, Duration::from_millis(1));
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
            let mut client = Client::connect(&nodes[0].client);
            for line in ["SET brief v EX 1000", "EXPIRE doomed-00799 1", "DBSIZE", "RANGE a z REV"] {
                assert!(client.say(line).contains("runs an older release"), "{line}");
            }
            let lines = [
                "EXISTS brief doomed-00799",
                "TTL doomed-00799",
                "DELPREFIX doomed-003",
                "KEYS doomed-00799",
            ];
            assert_eq!(lines.map(|line| client.say(line)), ["1", "-1", "0", "doomed-00799"]);
            nodes.push(grid.start("n7", &format!("{flags} --join {}", nodes[6].peers)));
            nodes.iter().for_each(Node::await_ready);
            assert_eq!(missing(&nodes[7], &writers.so_far()), [""; 0]);
            // A stranger may have any keys.
            let stranger = start_released(8, nodes.first());
            eventually("it is refused", || nodes[0].log().contains("does not say which cluster"));
            assert_eq!(stranger.keys(), 0);
        }
    }
    let keys = writers.finish();
    await_three_copies(&nodes, keys.len() + 100);
    eventually("the tombstones go", || nodes.iter().all(|node| node.status()["tombstones"] == 0));
    for node in &nodes {
        assert_eq!((missing(node, &keys), missing(node, &doomed)), (Vec::new(), doomed[..700].to_vec()));
        eventually("no warning is left", || node.status()["warnings"] == serde_json::json!([]));
    }
    assert!(grid.ok(&format!("rules apply pgrid --node {}", nodes[0].client)).contains("run them: 8"));

    assert_eq!(Client::connect(&nodes[0].client).say("SET brief v EX 1000"), "OK");
    let late = start_released(9, nodes.get(5));
    eventually("both say why it cannot join", || {
        late.log().contains("protocol version 2") && nodes[5].log().contains("has no expiry")
    });
    assert_eq!(Client::connect(&nodes[5].client).say("PERSIST brief"), "1");
}
