//! One set of rules for a cluster.

use redis::Commands;

use crate::grid::*;

fn all_have(nodes: &[Node], field: &str, value: impl Into<serde_json::Value> + Copy) -> bool {
    nodes.iter().all(|node| node.status()[field] == value.into())
}

fn warns_of(node: &Node, words: &str) -> bool {
    node.status()["warnings"].to_string().contains(words)
}

#[test]
fn a_restart_with_other_parameters_changes_nothing_until_all_nodes_have_had_it() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(3, "");
    for (nth, change) in ["--set patience=100", "--set replicas=1"].into_iter().enumerate() {
        grid.restart_with(&mut nodes[2], change);
        nodes[2].await_ready();
        nodes.iter().for_each(|node| store(node, &numbered(&format!("{nth}-{}", node.id), 10)));
        assert!(
            warns_of(&nodes[2], "started with other rules")
                && nodes[2].log().contains("started with other rules")
        );
        assert!(all_have(&nodes, "write_quorum", 2) && all_have(&nodes, "rules_version", 1));
    }
    await_three_copies(&nodes, 60);

    for nth in 0..3 {
        assert!(all_have(&nodes, "replicas", 3));
        grid.restart_with(&mut nodes[nth], "--set replicas=2");
        nodes[nth].await_ready();
    }
    eventually("the change takes effect", || {
        all_have(&nodes, "replicas", 2) && all_have(&nodes, "rules_version", 2)
    });
    assert!(!nodes.iter().any(|node| warns_of(node, "rules")));
}

#[test]
fn a_cluster_keeps_its_rules_when_its_nodes_restart_with_none() {
    for name in ["buckets", "hashing"] {
        let (grid, keys) = (Grid::new(), numbered("key", 300));
        let mut nodes = grid.cluster(3, &format!("--rules {name}"));
        store(&nodes[0], &keys);
        nodes.iter_mut().for_each(Node::kill);
        nodes.iter_mut().for_each(|node| grid.restart_with(node, ""));
        nodes.iter().for_each(Node::await_ready);
        assert_eq!(missing(&nodes[1], &keys), [""; 0]);
        assert!(all_have(&nodes, "rules", name) && !nodes.iter().any(|node| warns_of(node, "other rules")));
        grid.restart_with(&mut nodes[0], "--set patience=9");
        assert!(warns_of(&nodes[0], "started with other rules"));
    }
}

#[test]
fn applied_rules_reach_every_node_and_outlast_the_settings_that_it_starts_with() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(4, "--rules pgrid");
    let (writers, at) = (Writers::start(&nodes[..2]), format!("--node {}", nodes[1].client));
    nodes[3].kill();
    grid.write("base.toml", grid.ok("rules show pgrid").replace("replicas = 3 ", "replicas = 1 "));
    grid.write("mine.toml", "extends = \"base.toml\"\n[[rule]]\nname = \"shift\"\nand = \"peers > 2\"");
    grid.write("broken.toml", "[[rule]]\non = \"round\"\ndo = \"splat\"\n");
    grid.fails(&format!("rules apply broken.toml {at}"), 2, "broken.toml:3");
    grid.fails(
        &format!("rules apply hashing {at}"),
        2,
        "its keys are ordered, and these rules need them hashed",
    );
    let applied = grid.ok(&format!("rules apply mine.toml --set replicas=2 --yes {at}"));
    assert!(
        applied.contains("version 2. Nodes that run them: 3.") && applied.contains("return: 1."),
        "{applied}"
    );

    grid.restart(&mut nodes[3]);
    nodes.push(grid.start("new", &format!("--set replicas=5 --join {}", nodes[0].peers)));
    eventually("all have them", || all_have(&nodes, "rules", "mine.toml") && all_have(&nodes, "replicas", 2));
    eventually("four nodes make two ranges", || {
        nodes.iter().all(|node| node.status()["ranges"][0] != serde_json::json!(["", null]))
    });
    grid.fails(&format!("rules apply pgrid-paper {at}"), 2, "a path of bits");
    writers.await_more();
    let keys = writers.finish();
    for node in &mut nodes {
        grid.restart_with(node, "");
        node.await_ready();
    }
    assert_eq!(grid.ok(&format!("status {at}")).matches("mine.toml, version 2").count(), 6);
    assert_eq!(missing(&nodes[4], &keys), [""; 0]);
}

#[test]
fn rules_that_put_keys_at_risk_are_shown_and_asked_about() {
    let grid = Grid::new();
    let (agreed, eventual) = (grid.cluster(3, "--zone a"), [grid.start("alone", "--rules pgrid")]);
    let apply = |what: &str, nodes: &[Node]| format!("rules apply {what} --node {}", nodes[0].client);
    let variant = |change: &str| format!("extends = \"pgrid-cluster\"\n{change}");
    grid.write("unrepaired.toml", "extends = \"buckets\"\nremove = [\"closeGap\"]");
    grid.write("unrestored.toml", variant("[[rule]]\nname = \"restoreCopies\"\nand = \"p_load < 0\""));
    grid.write("zoneless.toml", variant("[define]\np_fits = true\nq_fits = true"));
    for (what, nodes, said) in [
        ("buckets", &eventual[..], "one copy and not 3"),
        ("unrepaired.toml", &eventual, "cannot repair a gap"),
        ("pgrid-cluster --set replicas=1", &agreed, "replicas: 3 -> 1"),
        ("zoneless.toml", &agreed, "different zones"),
        ("unrestored.toml", &agreed, "too few copies"),
    ] {
        let refused = grid.run(&apply(what, nodes));
        let [shown, error] = [refused.stdout, refused.stderr].map(|text| String::from_utf8(text).unwrap());
        assert!(shown.contains(said) && error.contains("give --yes"), "{what}: {shown}{error}");
    }
    let one_copy = apply("pgrid-cluster --set replicas=1", &agreed);
    assert!(!grid.answering(&one_copy, "no\n").status.success() && all_have(&agreed, "rules_version", 1));
    assert!(grid.answering(&one_copy, "yes\n").status.success() && all_have(&agreed, "replicas", 1));
}

#[test]
fn settings_that_are_not_named_stay() {
    let grid = Grid::new();
    let node = grid.start("a", "--set shortcuts=7");
    let apply = |what: &str| grid.ok(&format!("rules apply {what} --node {}", node.client));
    let settings = || {
        Vec::from_iter(node.get("/rules", "").1.lines().filter_map(|line| line.strip_prefix("# --set ")))
            .join(" ")
    };
    apply("pgrid-cluster --set replicas=5");
    assert!(apply("pgrid-cluster --set patience=120").contains("patience: 600 -> 120"));
    assert_eq!(
        (settings(), &node.status()["replicas"]),
        ("patience=120 replicas=5 shortcuts=7".into(), &5.into())
    );
    grid.write("mine.toml", "extends = \"pgrid-cluster\"\n[params]\npatience = 60");
    assert!(apply("mine.toml").contains("patience: 120 -> 60"));
    assert_eq!(settings(), "replicas=5 shortcuts=7");
}

#[test]
#[ignore = "takes up to half a minute; `.ci/run` has it"]
fn the_steps_that_the_manual_begins_with_work_on_a_default_cluster() {
    let (grid, manual) = (Grid::new(), include_str!("../../docs/rules.md"));
    let mut nodes = grid.cluster(2, "--round-ms 100 --zone 1");
    let join = format!("--round-ms 100 --join {}", nodes[0].peers);
    nodes.extend(["0", "2"].map(|zone| grid.start(zone, &format!("{join} --zone {zone}"))));
    store(&nodes[0], &numbered("key", 3000));
    await_split(&nodes, 3000);
    let run = |step: &str| {
        let output = grid.command(PGRID, step).env("PGRID_NODE", &nodes[0].client).output().unwrap();
        assert!(output.status.success(), "{step}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let (mut file, mut has_worked) = (String::new(), false);
    for block in manual.split("\n## ").nth(1).unwrap().split("```").skip(1).step_by(2) {
        file.extend(block.strip_prefix("toml"));
        grid.write("mine.toml", &file);
        for step in block.lines().filter_map(|line| line.strip_prefix("pgrid ")) {
            if step.starts_with("explain") {
                let is_led_from_zone_0 = |line: &str| line.split_whitespace().skip(1).eq(["leader", "0"]);
                eventually("the policy holds", || {
                    let told = run(step);
                    told.matches(" voter ").count() == 3 && told.lines().any(is_led_from_zone_0)
                });
                has_worked = all_have(&nodes, "rules", "mine.toml");
            }
            run(step);
        }
    }
    assert!(has_worked && all_have(&nodes, "rules", "pgrid-cluster"));
}

/// Each on four nodes, of which one joins late and one is restarted.
#[test]
fn the_papers_strategies_run_on_nodes() {
    for rules in
        ["pgrid", "pgrid-paper --set replicas=3", "slots --set replicas=3", "items-ordered --set replicas=3"]
    {
        let (grid, flags) = (Grid::new(), format!("--round-ms 100 --rules {rules}"));
        let (mut nodes, keys) = (grid.cluster(3, &flags), numbered("key", 300));
        store(&nodes[0], &keys);
        nodes.push(grid.start("late", &format!("{flags} --join {}", nodes[0].peers)));
        // These keys all start with the same bits, so a split of bit paths may leave it an empty one.
        let has_a_path = || rules.starts_with("pgrid-paper") && nodes[3].status()["ranges"][0].is_array();
        eventually(&format!("the late one has a share under {rules}"), || {
            nodes[3].keys() > 0 || has_a_path()
        });
        nodes[1].kill();
        eventually("writes go on", || nodes[0].redis().del::<_, ()>(&keys[..100]).is_ok());
        grid.restart(&mut nodes[1]);
        nodes[1].await_ready();
        for node in &nodes {
            assert_eq!(node.status()["consistency"], "eventual");
            eventually(rules, || missing(node, &keys) == keys[..100]);
        }
    }
}
