//! A real partition, between network namespaces.
#![cfg(target_os = "linux")]

use std::process::Command;

use crate::grid::*;

/// A namespace for each node, and one more for the bridge that joins them. The machine's own
/// network is not touched.
struct Network(Vec<String>);

fn ip(line: &str) {
    assert!(Command::new("ip").args(line.split_whitespace()).status().unwrap().success(), "ip {line}");
}

impl Network {
    fn new(hosts: usize) -> Self {
        let network = Self((0..=hosts).map(|nth| format!("pgrid-{}-{nth}", std::process::id())).collect());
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
#[ignore = "needs root, iproute2 and nftables"]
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
    std::thread::sleep(std::time::Duration::from_secs(10));

    (3..5).for_each(|nth| assert!(within(nth, "nft delete table inet cut").status().unwrap().success()));
    // Each node holds the whole range, so each answers from its own copy.
    eventually("replicas agree", || {
        (0..5).all(|nth| replicas(nth) == 4 && ask(nth, "range") == "both\tlater\nleft\t1\nright\t1\n")
    });
}
