//! `pgrid leave`, when it is safe and when it is not.

use std::fs::File;
use std::process::Stdio;
use std::thread;

use crate::grid::*;

const FAST: &str = "--round-ms 100";

fn leave(node: &Node, flags: &str) -> String {
    format!("leave {flags} --node {}", node.client)
}

#[test]
fn a_node_leaves_while_its_clients_keep_it_busy() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(4, "");
    let writers: Vec<Writers> = (0..8).map(|_| Writers::start(&nodes[3..])).collect();
    writers[0].await_more();
    grid.ok(&leave(&nodes[3], ""));
    assert!(nodes[3].process.wait().unwrap().success());
    let keys: Vec<String> = writers.into_iter().flat_map(Writers::finish).collect();
    assert_eq!(missing(&nodes[0], &keys), [""; 0]);
}

#[test]
fn a_leave_that_takes_a_copy_away_is_shown_and_asked_about() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(3, FAST);
    await_three_copies(&nodes, 0);
    grid.fails(&leave(&nodes[2], ""), 1, "give --yes");
    let declined = grid.answering(&leave(&nodes[2], ""), "no\n");
    assert!(
        !declined.status.success() && String::from_utf8_lossy(&declined.stdout).contains("only 2 running")
    );
    assert!(redis::cmd("PGRID.LEAVE").exec(&mut nodes[2].redis()).is_err());
    assert_eq!(nodes[2].status()["state"], "serving");
    assert!(grid.answering(&leave(&nodes[2], ""), "yes\n").status.success());
    assert!(nodes[2].process.wait().unwrap().success());
}

#[test]
fn when_all_are_told_to_leave_at_once_the_last_refuse_and_stay_ready() {
    for (count, flags, staying) in [(5, "", 3), (5, "--yes", 1), (2, "--yes", 1)] {
        let (grid, keys) = (Grid::new(), numbered("key", 500));
        let mut nodes = grid.cluster(count, FAST);
        store(&nodes[0], &keys);
        let commands = Vec::from_iter(nodes.iter().map(|node| {
            grid.command(PGRID, &leave(node, flags)).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
        }));
        let mut commands = Vec::from_iter(commands.into_iter().flatten());
        eventually("all have ended", || commands.iter_mut().all(|it| it.try_wait().unwrap().is_some()));
        let mut have_left = commands.iter_mut().map(|command| command.wait().unwrap().success());
        nodes.retain(|_| !have_left.next().unwrap());
        assert_eq!(nodes.len(), staying, "{count} {flags}");
        nodes.iter().for_each(Node::await_ready);
        assert_eq!(missing(&nodes[0], &keys), [""; 0]);
        store(&nodes[0], &keys[..1]);
    }
}

#[test]
fn a_leave_that_is_held_up_says_why_and_is_called_off_by_a_command_a_restart_or_a_death() {
    let (grid, keys) = (Grid::new(), numbered("key", 1000));
    let mut nodes = grid.cluster(3, FAST);
    store(&nodes[0], &keys);
    await_three_copies(&nodes, 1000);
    let mut full = grid.start("full", &format!("{FAST} --reserve-mib 1000000000 --join {}", nodes[0].peers));
    eventually("its disk is full", || {
        full.status()["disk_is_full"] == true && full.status()["peers_known"] == 3
    });
    full.await_ready();
    for end in ["command", "restart", "death"] {
        let mut command = grid.command(PGRID, &leave(&nodes[2], ""));
        command.stderr(File::create(grid.path("said")).unwrap());
        let leaving = thread::spawn(move || command.status().unwrap());
        let said = || std::fs::read_to_string(grid.path("said")).unwrap();
        eventually("it says why", || said().contains(&format!("full disk: {}", full.peers)));
        assert!(
            said().contains("keys left") && nodes[2].status()["warnings"].to_string().contains("full disk")
        );
        match end {
            "command" => assert_eq!(grid.ok(&leave(&nodes[2], "--cancel")), "The node stays.\n"),
            "restart" => grid.restart(&mut nodes[2]),
            _ => full.kill(),
        }
        eventually("the command ends", || leaving.is_finished());
        assert!(!leaving.join().unwrap().success());
        nodes[2].await_ready();
    }
    assert_eq!(missing(&nodes[2], &keys), [""; 0]);
}
