//! Policies on real nodes: what they do, what a dry run foretells of them, and what the cluster tells afterwards.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::grid::*;

const FAST: &str = "--round-ms 100";

/// Six nodes that take `zones` in turn, and the example policies beside them.
fn cluster_in(grid: &Grid, zones: &[&str], flags: &str) -> Vec<Node> {
    grid.write("pinned.toml", include_str!("../../examples/rules/pinned.toml"));
    grid.write("more-copies.toml", include_str!("../../examples/rules/more-copies.toml"));
    let mut nodes: Vec<Node> = Vec::new();
    for (nth, zone) in (0..6).zip(zones.iter().cycle()) {
        let join = nodes.first().map(|first| format!("--join {}", first.peers)).unwrap_or_default();
        nodes.push(grid.start(&format!("n{nth}"), &format!("{FAST} {flags} --zone {zone} {join}")));
    }
    nodes.iter().for_each(Node::await_ready);
    nodes
}

/// A tenth are under `4`, as a sixteenth of the writers' are.
fn load(node: &Node) -> Vec<String> {
    let keys = Vec::from_iter((0..10).flat_map(|digit| numbered(&format!("{digit}/key"), 600)));
    // In no order, as most keys come.
    (0..12).for_each(|nth| store(node, &Vec::from_iter(keys.iter().skip(nth).step_by(12).cloned())));
    keys
}

/// The zones of a range's voters, as in "abb": first for those under the prefix `4`, and then for the others.
fn placements(nodes: &[Node]) -> [Vec<String>; 2] {
    let mut zones: BTreeMap<(bool, String), Vec<String>> = BTreeMap::new();
    for status in nodes.iter().map(Node::status) {
        let votes = |group: &&Value| group["voters"].as_array().unwrap().contains(&status["id"]);
        for range in status["groups"].as_array().unwrap().iter().filter(votes).map(|group| &group["range"]) {
            let is_under =
                range[0].as_str() >= Some("34") && range[1].as_str().is_some_and(|end| end <= "35");
            zones
                .entry((is_under, range.to_string()))
                .or_default()
                .push(status["zone"].as_str().unwrap().into());
        }
    }
    zones.values_mut().for_each(|zones| zones.sort());
    [true, false].map(|wanted| {
        let chosen = zones.iter().filter(|((is_under, _), _)| *is_under == wanted);
        BTreeSet::from_iter(chosen.map(|(_, zones)| zones.concat())).into_iter().collect()
    })
}

fn warnings(nodes: &[Node]) -> String {
    nodes
        .iter()
        .flat_map(|node| node.status()["warnings"].as_array().unwrap().clone())
        .map(|it| it.to_string())
        .collect()
}

fn keys_moved(nodes: &[Node]) -> u64 {
    nodes.iter().map(|node| node.status()["counters"]["keys_moved_in"].as_u64().unwrap()).sum()
}

/// Until no range has changed for 60 rounds.
fn await_rest(nodes: &[Node]) {
    let layout = || Vec::from_iter(nodes.iter().map(|node| node.status()["ranges"].clone()));
    let (mut last, mut since) = (layout(), nodes[0].rounds());
    eventually("nothing moves", || {
        if std::mem::replace(&mut last, layout()) != last {
            since = nodes[0].rounds();
        }
        nodes[0].rounds() >= since + 60
    });
}

fn lose(grid: &Grid, nodes: &mut Vec<Node>, nth: usize) {
    let mut lost = nodes.remove(nth);
    lost.kill();
    grid.ok(&format!("remove {} --node {}", lost.id, nodes[0].client));
}

#[test]
#[ignore = "takes up to a minute; `.ci/run` has it"]
fn a_pinned_prefix_goes_to_its_zone_under_writes_and_outlasts_a_node_there() {
    let grid = Grid::new();
    let mut nodes = cluster_in(&grid, &["a", "c", "b", "b", "b", "b"], "");
    let keys = load(&nodes[0]);
    let writers = Writers::start(&nodes[..2]);
    let apply = format!("rules apply pinned.toml --set prefix=4 --set zone=b --node {}", nodes[0].client);
    grid.fails(&apply, 1, "give --yes");
    grid.ok(&format!("{apply} --yes"));
    let is_pinned = |nodes: &[Node]| placements(nodes) == [["bbb"], ["abc"]];
    eventually("the prefix is in its zone", || is_pinned(&nodes));

    lose(&grid, &mut nodes, 5);
    writers.await_more();
    eventually("it is on the three that are left there", || is_pinned(&nodes));
    lose(&grid, &mut nodes, 4);
    eventually("its third copy is elsewhere", || {
        placements(&nodes)[0].iter().all(|it| ["abb", "bbc"].contains(&&**it))
    });
    eventually("that is reported", || warnings(&nodes).contains("`moveMisplaced` cannot be met"));
    nodes.push(grid.start("new", &format!("{FAST} --zone b --join {}", nodes[0].peers)));
    eventually("it is back", || is_pinned(&nodes) && warnings(&nodes).is_empty());
    writers.await_more();
    assert_eq!(missing(&nodes[4], &[keys, writers.finish()].concat()), [""; 0]);
}

#[test]
#[ignore = "takes up to a minute; `.ci/run` has it"]
fn a_prefix_gets_five_copies_under_writes_and_has_them_again_after_a_loss() {
    let grid = Grid::new();
    let mut nodes = cluster_in(&grid, &["a", "b", "c"], "");
    let keys = load(&nodes[0]);
    let writers = Writers::start(&nodes[..2]);
    grid.ok(&format!("rules apply more-copies.toml --set prefix=4 --node {}", nodes[0].client));
    let has_five = |nodes: &[Node]| {
        let [more, others] = placements(nodes);
        !more.is_empty() && more.iter().all(|zones| zones.len() == 5) && others == ["abc"]
    };
    eventually("the prefix has five copies", || has_five(&nodes));
    lose(&grid, &mut nodes, 5);
    writers.await_more();
    eventually("it has five again", || has_five(&nodes) && warnings(&nodes).is_empty());
    let keys = [keys, writers.finish()].concat();
    assert_eq!(missing(&nodes[2], &keys), [""; 0]);

    // Three copies would not outlast this.
    nodes[..2].iter_mut().for_each(Node::kill);
    let under_the_prefix = Vec::from_iter(keys.into_iter().filter(|key| key.starts_with('4')));
    assert_eq!(missing(&nodes[2], &under_the_prefix), [""; 0]);
}

/// Applies `change` after a dry run of it.
#[track_caller]
fn assert_foretold(grid: &Grid, nodes: &[Node], change: &str) {
    let apply = format!("rules apply {change} --node {}", nodes[0].client);
    await_rest(nodes);
    let (before, version) = (keys_moved(nodes), nodes[0].status()["rules_version"].clone());
    let forecast: Value = serde_json::from_str(&grid.ok(&format!("{apply} --dry-run --json"))).unwrap();
    assert_eq!((keys_moved(nodes), &nodes[0].status()["rules_version"]), (before, &version));
    grid.ok(&format!("{apply} --yes"));
    await_rest(nodes);
    let (foretold, moved) = (forecast["items_moved"].as_f64().unwrap(), (keys_moved(nodes) - before) as f64);
    println!("{change}: {foretold} keys were to move, and {moved} did");
    assert!(moved > 500.0 && (foretold / moved - 1.0).abs() <= 0.2, "{forecast}");
}

#[test]
#[ignore = "takes up to a minute; `.ci/run` has it"]
fn a_dry_run_foretells_the_keys_that_move_to_within_a_fifth() {
    let grid = Grid::new();
    let mut nodes = cluster_in(&grid, &["a", "b", "c"], "");
    load(&nodes[0]);
    assert_foretold(&grid, &nodes, "more-copies.toml --set prefix=4");
    grid.ok(&format!(
        "rules apply pgrid-cluster --set over=9 --set under=0 --yes --node {}",
        nodes[0].client
    ));
    await_rest(&nodes);
    nodes.push(grid.start("new", &format!("{FAST} --zone b --join {}", nodes[0].peers)));
    assert_foretold(&grid, &nodes, "pgrid-cluster --set over=1.045 --set under=0.9");
    assert_foretold(&grid, &nodes, "pinned.toml --set prefix=4 --set zone=b");
}

#[test]
fn explain_the_log_and_the_dashboard_tell_why_a_range_is_as_it_is() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(3, FAST);
    store(&nodes[0], &numbered("key", 300));
    await_split(&nodes, 300);
    let rule = "name = '<b>fence'\non = 'range'\nif = 'r_under(\"key-001\") && r_load > 0'\ndo = 'splitRange'\nwith.parts = 32";
    grid.write("fence.toml", format!("extends = 'pgrid-cluster'\nremove = ['joinSmall']\n[[rule]]\n{rule}"));
    grid.ok(&format!("rules apply fence.toml --node {}", nodes[0].client));

    let explain =
        |node: &Node, flags: &str| grid.ok(&format!("explain key-00150 {flags} --node {}", node.client));
    eventually("it is explained", || {
        explain(&nodes[1], "").contains("ranges, by the rule `<b>fence` at 127.")
    });
    let told = explain(&nodes[1], "");
    assert!(
        nodes.iter().all(|node| told.contains(&node.peers)) && told.contains("r_under(\"key-001\")=true"),
        "{told}"
    );
    assert!(told.contains("add a copy on") && told.contains("`restoreCopies`"), "{told}");
    assert!(nodes.iter().any(|node| node.log().contains("by the rule `<b>fence`")));

    // Each node has every range, so these reads are all answered where they enter.
    let hot = vec!["key-00299".to_owned(); 100];
    eventually("the dashboard shows the hot range and the rule", || {
        assert_eq!(missing(&nodes[2], &hot), [""; 0]);
        let page = nodes[0].get("/", "").1;
        let hottest = page.split_once("Hottest ranges").and_then(|(_, table)| table.split("<code>").nth(1));
        hottest.is_some_and(|from| from.starts_with("key-002"))
            && page.contains("<code>&lt;b&gt;fence</code>")
    });

    nodes[2].kill();
    eventually("a replica is down, and another leads", || {
        let json: Value = serde_json::from_str(&explain(&nodes[0], "--json")).unwrap();
        let replicas = json["replicas"].as_array().unwrap();
        replicas.iter().any(|it| it["address"] == nodes[2].peers && it["answers"] == false)
            && replicas.iter().any(|it| it["role"] == "leader" && it["answers"] == true)
    });
}

#[test]
#[ignore = "takes up to half a minute; `.ci/run` has it"]
fn rules_that_cannot_be_met_or_never_rest_are_foretold_and_reported() {
    let grid = Grid::new();
    let nodes = grid.cluster(4, FAST);
    store(&nodes[0], &numbered("key", 200));
    let rule = |name: &str, condition: &str| {
        format!("[[rule]]\nname = '{name}'\non = 'range'\nif = '{condition}'\n")
    };
    let abroad =
        rule("abroad", "r_under(\"key-000\")") + "do = 'moveCopy'\nwith.where = 'q_zone == \"mars\"'\n";
    let more = rule("more", "r_under(\"key-00150\") && r_copies < 4") + "do = 'addCopy'\n";
    grid.write("odd.toml", format!("extends = 'pgrid-cluster'\n[params]\npieces = 2\n{abroad}{more}"));
    let shown = grid.ok(&format!("rules apply odd.toml --yes --node {}", nodes[0].client));
    for said in
        ["+ rule abroad: on = ", "the rule `abroad` cannot be met", "to and fro", "do not come to rest"]
    {
        assert!(shown.contains(said), "{said}: {shown}");
    }
    eventually("both are in the status", || {
        ["the rule `abroad` cannot be met for", "ranges to and fro"]
            .iter()
            .all(|said| warnings(&nodes).contains(said))
    });
}

#[test]
fn earlier_rules_are_listed_and_restored_at_any_node_and_after_a_restart() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(3, FAST);
    let rules = |node: &Node, line: &str| format!("rules {line} --node {}", node.client);
    grid.write("mine.toml", "extends = 'pgrid-cluster'\n[params]\npieces = 7");
    grid.ok(&rules(&nodes[0], "apply mine.toml --set patience=120"));
    let digest = nodes[0].status()["rules_digest"].clone();
    grid.ok(&rules(&nodes[1], "apply pgrid-cluster --set shortcuts=9"));
    nodes.iter_mut().for_each(|node| grid.restart(node));
    nodes.iter().for_each(Node::await_ready);

    let listed = grid.ok(&rules(&nodes[2], "history"));
    let rows = Vec::from_iter(listed.lines().skip(1).map(|line| line.split_once(" ago").unwrap().1.trim()));
    let in_force = "pgrid-cluster --set patience=120 --set shortcuts=9  (in force)";
    assert_eq!(rows, [in_force, "mine.toml --set patience=120", "pgrid-cluster"]);
    assert!(grid.ok(&rules(&nodes[2], "history 2")).contains("pieces = 7"));
    grid.fails(&rules(&nodes[2], "restore 9"), 2, "but only 1, 2, 3");
    assert!(grid.ok(&rules(&nodes[2], "restore 2 --dry-run")).contains("pieces: 16 -> 7"));
    assert!(grid.ok(&rules(&nodes[2], "restore 2")).contains("are version 4"));
    assert!(nodes.iter().all(|node| node.status()["rules_digest"] == digest));
}
