//! Real partitions, between network namespaces.
#![cfg(all(target_os = "linux", target_env = "gnu"))]

use std::process::Command;
use std::sync::atomic::{AtomicU8, Ordering};

use crate::clocks::spawn_ahead;
use crate::grid::*;

/// A namespace for each node, and one more for the bridge that joins them. The machine's own
/// network is not touched.
struct Network(Vec<String>);

fn ip(line: &str) {
    assert!(Command::new("ip").args(line.split_whitespace()).status().unwrap().success(), "ip {line}");
}

impl Network {
    fn new(hosts: usize) -> Self {
        static COUNT: AtomicU8 = AtomicU8::new(0);
        let prefix = format!("pgrid-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let network = Self((0..=hosts).map(|nth| format!("{prefix}-{nth}")).collect());
        network.0.iter().for_each(|name| ip(&format!("netns add {name}")));
        let switch = &network.0[hosts];
        ip(&format!("-n {switch} link add bridge0 up type bridge"));
        for (nth, host) in network.0[..hosts].iter().enumerate() {
            ip(&format!("-n {switch} link add port{nth} type veth peer name eth0 netns {host}"));
            ip(&format!("-n {switch} link set port{nth} master bridge0 up"));
            ip(&format!("-n {host} address add 10.0.0.{}/24 dev eth0", nth + 1));
            ["eth0", "lo"].into_iter().for_each(|link| ip(&format!("-n {host} link set {link} up")));
        }
        network
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.0.iter().for_each(|name| drop(Command::new("ip").args(["netns", "delete", name]).status()));
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables; `.ci/run` has it"]
fn a_partition_heals_with_replicas_agreeing() {
    let (grid, network) = (Grid::new(), Network::new(5));
    let within =
        |nth: usize, line: &str| grid.command("ip", &format!("netns exec {} {line}", network.0[nth]));
    grid.ok("keygen secret");
    let start = |nth: usize| {
        let flags = format!(
            "--rules pgrid --data n{nth} --secret-file secret --listen 10.0.0.{}:7600 --client 127.0.0.1:7379",
            nth + 1
        );
        grid.spawn(&format!("n{nth}"), within(nth, &format!("{PGRID} node {flags} --join 10.0.0.1:7600")))
    };
    let _nodes: Vec<Node> = (0..5).map(start).collect();
    let ask = |nth: usize, line: &str| {
        let output = within(nth, &format!("{PGRID} {line}")).output().unwrap();
        assert!(output.status.success(), "{line} at {nth}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    let replicas = |nth| {
        serde_json::from_str::<serde_json::Value>(&ask(nth, "status --json")).unwrap()["replica_peers"]
            .as_array()
            .unwrap()
            .len()
    };
    eventually("all five are replicas", || (0..5).all(|nth| replicas(nth) == 4));
    ["put both before", "put doomed before"].into_iter().for_each(|line| drop(ask(0, line)));

    let drop_rule =
        "ip saddr { 10.0.0.1, 10.0.0.2, 10.0.0.3 } drop; ip daddr { 10.0.0.1, 10.0.0.2, 10.0.0.3 } drop";
    let chain = |hook| format!("chain {hook} {{ type filter hook {hook} priority 0; {drop_rule}; }}");
    grid.write("cut.nft", format!("table inet cut {{\n{}\n{}\n}}\n", chain("input"), chain("output")));
    (3..5).for_each(|nth| assert!(within(nth, "nft -f cut.nft").status().unwrap().success()));
    eventually("each side gives the other up", || (0..5).map(replicas).eq([2, 2, 2, 1, 1]));
    for (nth, line) in [
        (0, "put left 1"),
        (1, "put both earlier"),
        (2, "del doomed"),
        (3, "put right 1"),
        (4, "put both later"),
    ] {
        ask(nth, line);
    }
    assert_eq!(ask(4, "range"), "both\tlater\ndoomed\tbefore\nright\t1\n");

    (3..5).for_each(|nth| assert!(within(nth, "nft delete table inet cut").status().unwrap().success()));
    // Each node holds the whole range, so each answers from its own copy.
    eventually("replicas agree", || {
        (0..5).all(|nth| replicas(nth) == 4 && ask(nth, "range") == "both\tlater\nleft\t1\nright\t1\n")
    });
}

/// Nodes under the default rules, each in a namespace of its own.
struct Apart {
    // The nodes must end before their namespaces and their directory go.
    nodes: Vec<Node>,
    network: Network,
    grid: Grid,
}

impl Apart {
    fn start(count: usize, keys: usize) -> Self {
        let mut apart = Self { nodes: Vec::new(), network: Network::new(count), grid: Grid::new() };
        apart.grid.ok("keygen secret");
        apart.nodes = (0..count).map(|nth| apart.grid.spawn(&format!("n{nth}"), apart.node(nth))).collect();
        apart.grid.write("keys.txt", numbered("key", keys).join("\n"));
        for line in [&format!("status --wait --nodes {count}"), "import keys.txt", "status --wait"] {
            apart.ask(0, line).unwrap();
        }
        apart
    }

    fn node(&self, nth: usize) -> Command {
        let listen = format!("--listen 10.0.0.{}:7600 --client 127.0.0.1:7379 --join 10.0.0.1:7600", nth + 1);
        self.command(nth, &format!("node --data n{nth} --secret-file secret --set patience=8 {listen}"))
    }

    fn command(&self, nth: usize, line: &str) -> Command {
        self.grid.command("ip", &format!("netns exec {} {PGRID} {line}", self.network.0[nth]))
    }

    fn ask(&self, nth: usize, line: &str) -> Result<String, String> {
        let output = self.command(nth, line).output().unwrap();
        let text = |bytes: Vec<u8>| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    /// With `add` it cuts the links from each of `left` to each of `right`, and with `delete` it mends them.
    fn route(&self, change: &str, left: &[usize], right: &[usize]) {
        for (from, to) in left.iter().flat_map(|&from| right.iter().map(move |to| (from, to + 1))) {
            ip(&format!("-n {} route {change} blackhole 10.0.0.{to}", self.network.0[from]));
        }
    }
}

#[test]
#[ignore = "needs root and iproute2; `.ci/run` has it"]
fn of_two_halves_only_one_takes_writes_to_a_key_and_a_clock_that_is_ahead_wins_nothing() {
    let (mut apart, keys) = (Apart::start(6, 60), numbered("key", 60));
    apart.route("add", &[0, 1, 2], &[3, 4, 5]);
    apart.nodes[0].kill();
    apart.nodes[0] = spawn_ahead(&apart.grid, "n0", apart.node(0), 30);
    // The sides give each other up, and replace what copies they can.
    eventually("each side has lost ranges", || {
        [0, 3].iter().all(|&nth| apart.ask(nth, "status").is_ok_and(|status| status.contains("lost")))
    });
    let put = |nth: usize, key: &String| apart.ask(nth, &format!("put {key} {nth}")).is_ok();
    let taken: Vec<[bool; 2]> = std::thread::scope(|scope| {
        let puts = Vec::from_iter(keys.iter().map(|key| scope.spawn(|| [put(0, key), put(3, key)])));
        puts.into_iter().map(|puts| puts.join().unwrap()).collect()
    });
    assert!(taken.iter().all(|[left, right]| left != right), "{taken:?}");
    apart.route("delete", &[0, 1, 2], &[3, 4, 5]);
    apart.ask(0, "status --wait").unwrap();
    let expected =
        keys.iter().zip(taken).map(|(key, [left, _])| format!("{key}\t{}\n", if left { 0 } else { 3 }));
    assert_eq!(apart.ask(5, "range"), Ok(expected.collect()));
    for key in &keys {
        apart.ask(0, &format!("put {key} earlier")).unwrap();
        apart.ask(5, &format!("put {key} later")).unwrap();
    }
    assert_eq!(apart.ask(0, "range"), Ok(keys.iter().map(|key| format!("{key}\tlater\n")).collect()));
}

#[test]
#[ignore = "needs root and iproute2; `.ci/run` has it"]
fn one_cut_link_costs_nothing_and_a_node_that_is_cut_off_denies_no_key() {
    let apart = Apart::start(3, 500);
    apart.route("add", &[0], &[1]);
    for (nth, key) in numbered("key", 500).iter().step_by(10).enumerate() {
        apart.ask(nth % 3, &format!("put {key} new")).unwrap();
        assert!((0..3).all(|reader| apart.ask(reader, &format!("get {key}")) == Ok("new\n".into())), "{key}");
    }
    apart.route("add", &[0], &[2]);
    apart.ask(1, "put fresh v").unwrap();
    eventually("it is not ready", || apart.ask(0, "status --ready").is_err());
    for line in ["get fresh", "get key-00001", "export"] {
        assert!(apart.ask(0, line).is_err_and(|why| !why.contains("not found")), "{line}");
    }
}
