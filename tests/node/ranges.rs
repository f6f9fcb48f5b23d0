//! Going backward through keys, counting them and deleting them, across the bounds of nodes.

use std::collections::BTreeSet;

use crate::grid::*;
use crate::resp::Client;

#[test]
fn ranges_are_reversed_counted_and_deleted_across_nodes() {
    let grid = Grid::new();
    let nodes = grid.cluster(5, "--round-ms 100");
    let keys = ["a", "b", "c"].map(|prefix| numbered(prefix, 2000)).concat();
    store(&nodes[0], &keys);
    await_split(&nodes, keys.len());
    let run = |line: &str| grid.ok(&format!("{line} --node {}", nodes[4].client));
    assert!(run("range --reverse --keys-only").lines().rev().eq(&keys));
    assert_eq!(run("range --prefix b --reverse --limit 1"), "b-01999\tb-01999\n");
    assert_eq!(run("range a a-00001 --keys-only --format csv"), "key\na-00000\n");
    assert_eq!([run("range --count"), run("range a-00100 b-00100 --count")], ["6000\n", "2000\n"]);

    let mut client = Client::connect(&nodes[3].client);
    let drawn = BTreeSet::from_iter((0..100).map(|_| client.say("RANDOMKEY")));
    let prefixes = BTreeSet::from_iter(drawn.iter().map(|key| &key[..1]));
    assert!(
        drawn.len() > 80 && prefixes.len() == 3 && drawn.iter().all(|key| keys.contains(key)),
        "{drawn:?}"
    );

    run("del --prefix b");
    run("del --range a-00001 c-01999");
    assert_eq!(client.say("KEYS *"), "a-00000 c-01999");
    assert_eq!([client.say("FLUSHALL"), client.say("DBSIZE"), client.say("RANDOMKEY")], ["OK", "0", "nil"]);
    grid.fails("del --prefix=", 2, "to delete every key");
    grid.fails("del a --prefix b", 2, "cannot be used with");
}

#[test]
fn hashed_keys_are_counted_listed_and_flushed_only_as_a_whole() {
    let grid = Grid::new();
    let nodes = grid.cluster(2, "--rules hashing");
    let mut client = Client::connect(&nodes[1].client);
    store(&nodes[0], &numbered("k", 1500));
    assert_eq!([client.say("DBSIZE"), client.say("KEYS k-0000[7]")], ["1500", "k-00007"]);
    assert!(client.say("RANDOMKEY").starts_with("k-"));
    for line in ["COUNTRANGE a z", "DELRANGE a z", "DELRANGE z a", "DELPREFIX k", "RANGE a z REV"] {
        assert!(client.say(line).contains("by their hash"), "{line}");
    }
    assert_eq!([client.say("FLUSHDB"), client.say("DBSIZE")], ["OK", "0"]);
}
