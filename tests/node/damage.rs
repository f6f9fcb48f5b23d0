//! Damage to each file of a stopped node.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use redis::Commands;

use crate::grid::*;

const FLAGS: &str = "--set patience=100000";

type Pairs = Vec<(String, Vec<u8>)>;

/// The hash of each file.
fn files_in(path: &Path) -> BTreeMap<PathBuf, u64> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_in(&entry.unwrap().path())).collect(),
        Err(_) => [(path.to_owned(), xxhash_rust::xxh3::xxh3_64(&fs::read(path).unwrap()))].into(),
    }
}

/// Enough for a table, then large values, and then some that stay in the journal.
fn fill(node: &Node) -> Pairs {
    let (noise, mut pairs) = (noise(18 << 20), Pairs::new());
    for (prefix, count, len) in [("table", 560, 32 << 10), ("large", 2, 100 << 10), ("journal", 200, 10)] {
        pairs.extend(numbered(prefix, count).into_iter().zip(noise.chunks(len).map(<[u8]>::to_vec)));
    }
    pairs.chunks(20).for_each(|pairs| node.redis().mset(pairs).unwrap());
    pairs
}

/// Returns how many reads failed.
#[track_caller]
fn assert_no_wrong_answer(node: &Node, pairs: &Pairs, case: &str) -> usize {
    let mut redis = node.redis();
    let mut fails = |(key, value): &&(String, Vec<u8>)| match redis.get::<_, Option<Vec<u8>>>(key) {
        Ok(found) => {
            assert!(found.as_ref() == Some(value), "{case}: {key} is wrong");
            false
        }
        Err(_) => true,
    };
    pairs.iter().filter(|pair| fails(pair)).count()
}

/// In a journal, the middle of what has been written and not of the blank rest.
fn middle_of(bytes: &[u8]) -> usize {
    bytes.iter().rposition(|&byte| byte != 0).unwrap_or(0) / 2
}

#[test]
#[ignore = "takes up to half a minute; `.ci/run` has it"]
fn whichever_file_is_damaged_the_node_refuses_or_is_right_and_its_replicas_keep_everything() {
    let grid = Grid::new();
    // Large batches need long rounds.
    let [slow, fast] = [500, 100].map(|round| format!("{FLAGS} --round-ms {round}"));
    let mut nodes = grid.cluster(3, &slow);
    await_three_copies(&nodes, 0);
    let pairs = fill(&nodes[0]);
    nodes.iter_mut().for_each(Node::kill);
    nodes.iter_mut().for_each(|node| grid.restart_with(node, &fast));
    await_three_copies(&nodes, pairs.len());
    let () = nodes[0].redis().del("gone").unwrap();
    await_three_copies(&nodes, pairs.len());
    let (mut victim, directory) = (nodes.remove(2), grid.path("n2"));
    eventually("there is a table", || victim.status()["disk_bytes"].as_u64() > Some(8 << 20));
    victim.kill();
    grid.copy("n2", "whole");
    let files = files_in(&directory);
    for kind in ["keyspaces/1/tables/", "values/", ".jnl"] {
        assert!(files.keys().any(|file| file.to_string_lossy().contains(kind)), "no {kind}");
    }

    type Damage = fn(Vec<u8>) -> Option<Vec<u8>>;
    let damages: [(&str, Damage); 3] = [
        ("with a bit flipped", |mut bytes| {
            let middle = middle_of(&bytes);
            bytes.get_mut(middle).into_iter().for_each(|byte| *byte ^= 1);
            Some(bytes)
        }),
        ("cut short", |bytes| Some(bytes[..middle_of(&bytes)].to_vec())),
        ("removed", |_| None),
    ];
    let (mut refused, mut served) = (0, 0);
    for (file, (how, damage)) in files.keys().flat_map(|file| damages.map(|damage| (file, damage))) {
        let (case, whole) = (format!("{} {how}", file.display()), fs::read(file).unwrap());
        damage(whole.clone()).map_or_else(|| fs::remove_file(file), |bytes| fs::write(file, bytes)).unwrap();
        let before = files_in(&directory);
        if let Some(node) = grid.try_start("n2", &format!("{fast} {}", victim.addresses())) {
            // It is ready once it has compared its copy with the others'.
            eventually(&case, || node.get("/readyz", "").0 == 200 || node.get("/healthz", "").0 != 200);
            assert_no_wrong_answer(&node, &pairs, &case);
            drop(node);
            fs::remove_dir_all(&directory).unwrap();
            grid.copy("whole", "n2");
            served += 1;
        } else {
            assert_eq!(files_in(&directory), before, "{case}");
            fs::write(file, whole).unwrap();
            refused += 1;
        }
        nodes.iter().for_each(|node| assert_eq!(node.keys(), pairs.len() as u64, "{case}"));
    }
    assert!(refused >= 24 && served >= 6, "{refused} refused and {served} served");
    assert!(!victim.log().contains("panic"));
    nodes.iter().for_each(|node| assert_eq!(assert_no_wrong_answer(node, &pairs, "in the end"), 0));
}

#[test]
fn a_damaged_table_or_list_of_tables_is_refused_and_nearly_all_is_salvaged() {
    let grid = Grid::new();
    let mut node = grid.start("whole", "");
    let pairs = fill(&node);
    eventually("there is a table", || node.status()["disk_bytes"].as_u64() > Some(8 << 20));
    node.kill();
    type Damage = fn(&Path);
    let cases: [(&str, &str, Damage, usize); 2] = [
        ("a", "current is missing", |keyspace| fs::remove_file(keyspace.join("current")).unwrap(), 0),
        (
            "b",
            "does not match its checksum",
            |keyspace| {
                let table = files_in(&keyspace.join("tables")).pop_first().unwrap().0;
                let mut bytes = fs::read(&table).unwrap();
                bytes[1 << 20] ^= 1;
                fs::write(table, bytes).unwrap();
            },
            1,
        ),
    ];
    for (name, said, damage, may_lose) in cases {
        grid.copy("whole", name);
        damage(&grid.path(name).join("db/keyspaces/1"));
        let before = files_in(&grid.path(name).join("db"));
        grid.fails(&format!("node --data {name}"), 1, said);
        let salvaged = grid.start(name, "--salvage");
        assert!(salvaged.keys() as usize + may_lose >= pairs.len(), "{said}");
        assert!(files_in(&grid.path(name).join("damaged-1")).values().eq(before.values()));
    }
}

#[test]
fn a_directory_that_has_lost_its_database_does_not_pass_for_an_empty_one() {
    let grid = Grid::new();
    store(&grid.start("a", ""), &numbered("key", 1));
    fs::remove_dir_all(grid.path("a/db")).unwrap();
    assert!(grid.try_start("a", "").is_none());
    grid.fails("node --data a", 1, "db is missing");
}

#[test]
fn a_damaged_value_is_the_nodes_fault_and_not_the_clients() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    let () = node.redis().set("large", noise(100 << 10)).unwrap();
    files_in(&grid.path("a/db/values")).keys().for_each(|file| fs::write(file, "damaged").unwrap());
    assert_eq!(node.redis().get::<_, ()>("large").unwrap_err().code(), Some("IOERR"));
    let metrics = node.get("/metrics", "").1;
    for line in ["pgrid_disk_failed 1", "pgrid_errors_total{kind=\"IOERR\"} 1", "{kind=\"ERR\"} 0"] {
        assert!(metrics.contains(line), "{line}");
    }
}
