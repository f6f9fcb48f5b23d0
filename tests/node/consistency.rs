//! What agreed ranges promise, on real nodes: one order for all commands on a key, or an error.

use std::sync::atomic::{AtomicI64, Ordering};
use std::thread;

use crate::grid::*;
use crate::resp::Client;

fn connect(node: &Node) -> Client {
    Client::connect(&node.client)
}

/// What `work` makes of a connection to each node, all at once.
fn through_each<T: Send>(nodes: &[Node], work: impl Fn(Client) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let threads = Vec::from_iter(nodes.iter().map(connect).map(|client| scope.spawn(|| work(client))));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn no_read_goes_back_no_increment_is_lost_and_one_delete_wins_each_race() {
    let grid = Grid::new();
    let nodes = grid.cluster(3, "");
    let latest = AtomicI64::new(0);
    let mut sums = through_each(&nodes, |mut client| {
        let mut ask = |line: &str| {
            let seen_before = latest.load(Ordering::SeqCst);
            let number: i64 = client.say(line).parse().unwrap();
            assert!(number >= seen_before, "{line} gave {number} after {seen_before}");
            latest.fetch_max(number, Ordering::SeqCst);
            number
        };
        Vec::from_iter((0..200).map(|_| [ask("INCR count"), ask("GET count"), ask("GET count")][0]))
    })
    .concat();
    sums.sort_unstable();
    assert_eq!(sums, Vec::from_iter(1..=600));

    let jobs = numbered("job", 200);
    store(&nodes[0], &jobs);
    let wins = through_each(&nodes, |mut client| {
        Vec::from_iter(jobs.iter().map(|job| client.say(&format!("DEL {job}")) == "1"))
    });
    assert!((0..jobs.len()).all(|job| wins.iter().filter(|wins| wins[job]).count() == 1));
    eventually("nothing is left of them", || {
        nodes.iter().all(|node| node.keys() == 1 && node.status()["tombstones"] == 0)
    });
}

#[test]
fn a_node_without_a_majority_is_not_ready_and_answers_only_reads_that_may_be_stale() {
    let grid = Grid::new();
    let nodes = grid.cluster(3, "--set patience=8");
    store(&nodes[0], &numbered("key", 50));
    await_three_copies(&nodes, 50);
    nodes[1..].iter().for_each(|node| node.signal("STOP"));
    let mut client = connect(&nodes[0]);
    eventually("it is not ready", || {
        let status = nodes[0].status();
        assert!(status["ranges_without_majority"] == 0 || status["state"] != "moving keys");
        nodes[0].get("/readyz", "").0 == 503
    });
    eventually("its ranges are lost", || client.say("GET key-00001").starts_with("LOST"));
    assert!(client.say("SET key-00001 refused").starts_with("LOST"));
    assert!(nodes[0].status()["ranges_without_majority"].as_u64() > Some(0));
    grid.fails(&format!("export --node {}", nodes[0].client), 1, "LOST");
    assert_eq!(grid.ok(&format!("get key-00002 --stale --node {}", nodes[0].client)), "key-00002\n");
    assert_eq!(
        ["READONLY", "GET key-00001", "READWRITE"].map(|line| client.say(line)),
        ["OK", "key-00001", "OK"]
    );
    assert!(client.say("GET key-00001").starts_with("LOST"));

    nodes[1].signal("CONT");
    nodes[0].await_ready();
    eventually("it serves again", || client.say("GET key-00001") == "key-00001");
}

#[test]
fn a_write_that_was_sent_to_a_leader_that_stops_is_uncertain_and_counts_once_at_most() {
    let grid = Grid::new();
    let nodes = grid.cluster(3, "--set patience=2");
    await_three_copies(&nodes, 0);
    let mut client = connect(&nodes[0]);
    assert_eq!(client.say("INCR count"), "1");
    nodes[1..].iter().for_each(|node| node.signal("STOP"));
    let failure = client.say("INCR count");
    nodes[1..].iter().for_each(|node| node.signal("CONT"));
    let mut sum = String::new();
    eventually("it serves again", || {
        sum = client.say("GET count");
        sum.parse::<u8>().is_ok()
    });
    assert!(failure.starts_with("UNCERTAIN") && ["1", "2"].contains(&&*sum), "{failure}, and then {sum}");
}

#[test]
fn the_command_has_locks_counters_and_queues() {
    let grid = Grid::new();
    let node = grid.start("n0", "");
    let at = |line: &str| format!("{line} --node {}", node.client);
    for (line, printed) in [
        ("put lock mine --if-absent --ttl 1h", ""),
        ("put lock still-mine --if-equal mine --get", "mine\n"),
        ("expire lock 1m --if unset", ""),
        ("expire lock 2m --if later", ""),
        ("incr count", "1\n"),
        ("incr count -3", "-2\n"),
        ("incr count 0.25", "-1.75\n"),
        ("append log ab", "2\n"),
        ("append log X --at 1", "2\n"),
        ("take log", "aX\n"),
    ] {
        assert_eq!(grid.ok(&at(line)), printed, "{line}");
    }
    for (line, code, why) in [
        ("put lock yours --if-absent", 1, "already has a value"),
        ("put lock yours --if-equal mine --get", 1, "does not have the value"),
        ("put other v --if-present", 1, "has no value"),
        ("expire lock 1h --if sooner", 1, "does not hold"),
        ("incr lock", 1, "not an integer"),
        ("incr count many", 2, "not a number"),
        ("take log", 1, "not found"),
        ("put lock v --if-absent --if-present", 2, "cannot be used with"),
    ] {
        grid.fails(&at(line), code, why);
    }
    assert_eq!(grid.ok(&at("range")), "count\t-1.75\nlock\tstill-mine\n");
    let mut client = connect(&node);
    let swaps =
        ["SET lock a IFEQ other", "SET lock b IFEQ still-mine", "SET none c IFEQ b", "SET lock d IFEQ b GET"];
    assert_eq!(swaps.map(|line| client.say(line)), ["nil", "OK", "nil", "b"]);
}

#[test]
fn eventual_rules_refuse_conditions_until_they_are_converted_and_there_is_no_way_back() {
    let grid = Grid::new();
    let nodes = grid.cluster(4, "--rules pgrid");
    let (keys, mut client) = (numbered("key", 500), connect(&nodes[3]));
    store(&nodes[0], &keys);
    for line in ["INCR count", "SET k v NX", "EXPIRE key-00001 9 NX", "GETDEL key-00001"] {
        assert!(client.say(line).ends_with("`pgrid rules apply pgrid-cluster` converts a cluster"), "{line}");
    }
    let writers = Writers::start(&nodes);
    writers.await_more();
    grid.ok(&format!("rules apply pgrid-cluster --yes --node {}", nodes[0].client));
    assert_eq!(client.say("INCR count"), "1");
    writers.await_more();
    let keys = [keys, writers.finish()].concat();
    grid.ok(&format!("status --wait --nodes 4 --node {}", nodes[1].client));
    assert_eq!(missing(&nodes[2], &keys), [""; 0]);
    let back = format!("rules apply buckets --yes --node {}", nodes[0].client);
    grid.fails(&back, 2, "cannot become eventual");
}
