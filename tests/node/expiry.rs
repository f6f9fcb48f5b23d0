//! Keys that expire, on real nodes.

use crate::grid::*;
use crate::resp::{Client, Reply};

const FAST: &str = "--round-ms 100 --set patience=20";

fn total(nodes: &[Node], figure: impl Fn(&serde_json::Value) -> &serde_json::Value) -> u64 {
    nodes.iter().map(|node| figure(&node.status()).as_u64().unwrap()).sum()
}

#[test]
fn an_expired_key_is_in_no_reply_of_any_node_and_leaves_nothing_behind() {
    let grid = Grid::new();
    let nodes = grid.cluster(3, FAST);
    let mut clients = Vec::from_iter(nodes.iter().map(|node| Client::connect(&node.client)));
    assert_eq!(clients[0].say("SET kept v EX 1000"), "OK");
    for nth in 0..20 {
        assert_eq!(clients[nth % 3].say("SET brief v PX 30"), "OK");
        let mut turns = (0..3).cycle();
        while clients[turns.next().unwrap()].say("GET brief") == "v" {}
        let lines =
            ["GET brief", "EXISTS brief", "TTL brief", "KEYS *", "RANGE a z REV", "DBSIZE", "PERSIST brief"];
        let replies = lines.map(|line| clients[turns.next().unwrap()].say(line));
        assert_eq!(replies, ["nil", "0", "-2", "kept", "kept v", "1", "0"]);
    }
    eventually("only the other is stored", || {
        total(&nodes, |status| &status["key_count"]) == 3
            && total(&nodes, |status| &status["tombstones"]) == 0
    });
    assert!(clients[1].say("INFO keyspace").contains("db0:keys=1,expires=1,avg_ttl=9"));
}

#[test]
fn a_large_value_keeps_its_file_when_its_deadline_changes_and_loses_it_when_it_expires() {
    let grid = Grid::new();
    let mut node = grid.start("a", FAST);
    let files = || {
        let folders = std::fs::read_dir(grid.path("a/db/values")).unwrap();
        folders.flat_map(|folder| std::fs::read_dir(folder.unwrap().path()).unwrap()).count()
    };
    let (mut client, value) = (Client::connect(&node.client), noise(1 << 20));
    assert_eq!(client.ask(&[b"SET", &b"k"[..], &value, b"EX", b"1000"]).text(), "OK");
    assert_eq!(client.say("PEXPIREAT k 4200000000000"), "1");
    grid.restart(&mut node);
    let mut client = Client::connect(&node.client);
    assert_eq!([client.say("PEXPIRETIME k"), client.say("STRLEN k")], ["4200000000000", "1048576"]);
    assert_eq!(files(), 1);
    assert!(client.ask(&["GETEX", "k", "PX", "1"]) == Reply::Bulk(value));
    eventually("the file goes", || files() == 0 && node.keys() == 0);
}

#[test]
fn a_node_that_missed_a_change_of_deadline_undoes_nothing() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(3, FAST);
    await_three_copies(&nodes, 0);
    let mut client = Client::connect(&nodes[0].client);
    for key in ["persisted", "rewritten", "expired"] {
        assert_eq!(client.say(&format!("SET {key} old EX 5")), "OK");
    }
    assert_eq!(client.say("SET cut-short old"), "OK");
    nodes[2].kill();
    let changes =
        ["PERSIST persisted", "SET rewritten new", "PEXPIRE cut-short 1"].map(|line| client.say(line));
    assert_eq!(changes, ["1", "OK", "1"]);
    eventually("nothing is left of the expired keys", || {
        nodes[0].keys() == 2 && nodes[0].status()["tombstones"] == 0
    });
    grid.restart(&mut nodes[2]);
    eventually("the three agree", || total(&nodes, |status| &status["key_count"]) == 6);
    await_three_copies(&nodes, 2);
    for node in &nodes {
        assert_eq!(Client::connect(&node.client).say("RANGE a z"), "persisted old rewritten new");
    }
}

#[test]
fn the_command_sets_shows_exports_and_imports_deadlines() {
    let grid = Grid::new();
    let [from, to] = ["from", "to"].map(|name| grid.start(name, ""));
    let run = |node: &Node, line: &str| grid.ok(&format!("{line} --node {}", node.client));
    for line in [
        "put a 1 --ttl 1h",
        "put b 2 --ttl 10m",
        "put c 3",
        "expire b --never",
        "expire c --never",
        "expire c 2d",
    ] {
        assert_eq!(run(&from, line), "");
    }
    let seconds = |key: &str| run(&from, &format!("ttl {key}")).trim().parse::<f64>();
    assert!((3500.0..=3600.0).contains(&seconds("a").unwrap()) && seconds("c").unwrap() > 172_000.0);
    assert_eq!(run(&from, "ttl b"), "never\n");
    for line in ["ttl z", "expire z 1", "expire z --never"] {
        grid.fails(&format!("{line} --node {}", from.client), 1, "is not found");
    }

    let exported = run(&from, "export");
    let deadline = Client::connect(&from.client).say("PEXPIRETIME a");
    assert!(
        exported.starts_with(&format!("{{\"key\":\"a\",\"value\":\"1\",\"expires_at_ms\":{deadline}}}\n"))
    );
    grid.write("all.jsonl", exported.clone() + "{\"key\":\"d\",\"value\":\"4\",\"expires_at_ms\":1000}\n");
    let notes = |node: &Node, line: &str| {
        String::from_utf8(grid.run(&format!("{line} --node {}", node.client)).stderr).unwrap()
    };
    assert!(notes(&to, "import all.jsonl").contains("already expired"));
    assert_eq!(run(&to, "export"), exported);

    // The keys that expire are not on the first page.
    store(&from, &numbered("0", 5000));
    for file in ["all.csv", "all.tsv"] {
        run(&from, &format!("export {file}"));
        let copy = grid.start(&format!("from-{file}"), "");
        run(&copy, &format!("import {file}"));
        assert!(run(&copy, "export") == run(&from, "export"), "{file}");
    }
    grid.write("ttl.jsonl", "{\"key\":\"e\",\"value\":\"5\",\"ttl\":3600}");
    assert!(
        notes(&from, "import ttl.jsonl").contains("`ttl`")
            && (3500.0..=3600.0).contains(&seconds("e").unwrap())
    );
}
