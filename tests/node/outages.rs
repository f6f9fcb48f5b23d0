//! Nodes that are down until their copies have been replaced, and come back in an awkward order.

use redis::Commands;

use crate::grid::*;

/// Nodes form groups that can be stopped together.
const FAST: &str = "--rules pgrid --round-ms 100";

fn is_set(node: &Node, field: &str) -> bool {
    !node.status()[field].as_array().unwrap().is_empty()
}

fn await_no_warnings(nodes: &[Node]) {
    eventually("every warning clears", || nodes.iter().all(|node| !is_set(node, "warnings")));
}

/// Six or seven nodes in two groups, with the indices of those that own the lowest keys first.
fn two_groups(grid: &Grid, count: usize, keys: &[String]) -> (Vec<Node>, [Vec<usize>; 2]) {
    let mut nodes = grid.cluster(3, FAST);
    store(&nodes[0], keys);
    let flags = format!("{FAST} --join {}", nodes[0].peers);
    nodes.extend((3..count).map(|nth| grid.start(&format!("n{nth}"), &flags)));
    await_split(&nodes, keys.len());
    let (lower, upper) = (0..count).partition(|&nth| nodes[nth].status()["ranges"][0][0] == "");
    (nodes, [lower, upper])
}

#[test]
fn writes_that_a_minority_never_saw_outlive_its_time_alone() {
    let (grid, keys) = (Grid::new(), numbered("key", 100));
    let mut nodes = grid.cluster(5, FAST);
    nodes[3..].iter_mut().for_each(Node::kill);
    store(&nodes[0], &keys);
    nodes[..3].iter_mut().for_each(Node::kill);
    nodes[3..].iter_mut().for_each(|node| grid.restart(node));
    eventually("they have gone on by themselves", || {
        nodes[3..].iter().all(|node| node.status()["fewest_copies"] == 2)
    });
    nodes[3..].iter().for_each(Node::await_ready);
    store(&nodes[3], &numbered("meanwhile", 10));
    let () = nodes[3].redis().del(&keys[0]).unwrap();
    nodes[4].kill();
    eventually("the last one is in doubt", || is_set(&nodes[3], "ranges_in_doubt"));
    grid.restart(&mut nodes[4]);

    nodes[..3].iter_mut().for_each(|node| grid.restart(node));
    await_three_copies(&nodes, 109);
    await_no_warnings(&nodes);
    assert_eq!(missing(&nodes[4], &[keys.clone(), numbered("meanwhile", 10)].concat()), keys[..1]);
}

#[test]
fn deleted_keys_stay_deleted_when_their_stale_replica_is_the_first_back() {
    let (grid, keys) = (Grid::new(), numbered("key", 1000));
    let (mut nodes, [lower, upper]) = two_groups(&grid, 7, &keys);
    nodes[lower[0]].kill();
    let deleted: Vec<String> = keys.iter().step_by(2).cloned().collect();
    let () = nodes[upper[0]].redis().del(&deleted).unwrap();
    let others = || (0..7).filter(|&nth| nth != lower[0]);
    eventually("its copies are replaced", || {
        others().all(|nth| nodes[nth].status()["fewest_copies"].as_u64() >= Some(3))
    });
    let (late, early): (Vec<usize>, _) = others().partition(|&nth| nodes[nth].status()["ranges"][0][0] == "");
    nodes.iter_mut().for_each(Node::kill);
    early.into_iter().chain([lower[0]]).for_each(|nth| grid.restart(&mut nodes[nth]));
    eventually("the stale keys have new copies", || {
        nodes[lower[0]].status()["fewest_copies"].as_u64() >= Some(2)
            && nodes[lower[0]].status()["state"] == "serving"
    });
    late.into_iter().for_each(|nth| grid.restart(&mut nodes[nth]));
    eventually("the two groups have met", || nodes.iter().all(|node| missing(node, &keys) == deleted));
    await_three_copies(&nodes, 500);
    await_no_warnings(&nodes);
    nodes.iter().for_each(|node| assert_eq!(missing(node, &keys), deleted));
}

#[test]
fn a_range_whose_replicas_boot_late_is_lost_until_they_do() {
    let (grid, keys) = (Grid::new(), numbered("key", 400));
    let (mut nodes, [lower, upper]) = two_groups(&grid, 6, &keys);
    let held = nodes[lower[0]].keys() as usize;
    nodes.iter_mut().for_each(Node::kill);
    lower.iter().for_each(|&nth| grid.restart(&mut nodes[nth]));
    eventually("the range is lost", || lower.iter().all(|&nth| is_set(&nodes[nth], "lost_ranges")));

    let (mut client, at) = (nodes[lower[0]].redis(), format!("--node {}", nodes[lower[0]].client));
    assert_eq!(client.get::<_, String>(&keys[399]).unwrap_err().code(), Some("LOST"));
    assert_eq!(redis::cmd("RANGE").arg("").arg("").exec(&mut client).unwrap_err().code(), Some("LOST"));
    assert_eq!(
        redis::cmd("SCAN").arg(&["0", "COUNT", "1000"]).exec(&mut client).unwrap_err().code(),
        Some("LOST")
    );
    let () = client.set("written since", "written since").unwrap();
    assert_eq!(client.get("written since"), Ok("written since".to_owned()));
    grid.fails(&format!("export all.jsonl {at}"), 1, "--partial");
    assert!(!grid.path("all.jsonl").exists());
    let partial = grid.run(&format!("export --partial {at}"));
    assert!(partial.status.success() && String::from_utf8_lossy(&partial.stderr).contains(".. (end)"));
    assert_eq!(partial.stdout.split_inclusive(|&byte| byte == b'\n').count(), held + 1);

    upper.iter().for_each(|&nth| grid.restart(&mut nodes[nth]));
    await_three_copies(&nodes, 401);
    await_no_warnings(&nodes);
    assert_eq!(grid.ok(&format!("export {at}")).lines().count(), 401);
}

#[test]
fn an_operator_is_asked_before_a_loss_is_accepted_and_a_late_return_still_counts() {
    let (grid, keys) = (Grid::new(), numbered("key", 400));
    let (mut nodes, [lower, upper]) = two_groups(&grid, 6, &keys);
    let command = format!("accept-loss --node {}", nodes[lower[0]].client);
    assert!(grid.ok(&command).contains("No range"));
    upper.iter().for_each(|&nth| nodes[nth].kill());
    eventually("the range is lost", || lower.iter().all(|&nth| is_set(&nodes[nth], "lost_ranges")));
    let answer = |words: &str| {
        let output = grid.answering(&command, words);
        assert!(String::from_utf8_lossy(&output.stdout).contains(".. (end)"));
        output.status.success()
    };
    grid.fails(&command, 1, "give --yes");
    assert!(!answer("no\n") && !answer("\n") && is_set(&nodes[lower[1]], "lost_ranges"));
    assert!(answer("yes\n") && lower.iter().all(|&nth| !is_set(&nodes[nth], "warnings")));
    assert!(missing(&nodes[lower[1]], &keys).contains(&keys[399]));

    upper.iter().for_each(|&nth| grid.restart(&mut nodes[nth]));
    await_three_copies(&nodes, 400);
}

#[test]
fn three_nodes_that_grow_to_six_split_every_time() {
    // In short rounds a disk's syncs take long enough to break the tie between plans that cross.
    let slow = "--rules pgrid --round-ms 1000";
    for at_once in [true, false, true] {
        let (grid, keys) = (Grid::new(), numbered("key", 15_000));
        let mut nodes = grid.cluster(3, slow);
        store(&nodes[0], &keys);
        for nth in 3..6 {
            nodes.push(grid.start(&format!("n{nth}"), &format!("{slow} --join {}", nodes[0].peers)));
            if !at_once {
                nodes[nth].await_ready();
            }
        }
        await_split(&nodes, keys.len());
        assert!(nodes.iter().all(|node| (6000..=9000).contains(&node.keys())));
    }
}
