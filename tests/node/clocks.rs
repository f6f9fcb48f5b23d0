//! Nodes whose clocks are wrong.
#![cfg(all(target_os = "linux", target_env = "gnu"))]

use std::fs::File;
use std::io::Write;
use std::process::Command;
use std::time::UNIX_EPOCH;

use redis::Commands;

use crate::grid::*;
use crate::resp::Client;

const WEEK: i64 = 7 * 24 * 3600;

/// A library that puts the date of any process that loads it ahead, by the seconds in the file `CLOCK_AHEAD`.
const WRONG_CLOCK: &str = r#"
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    static int (*real)(clockid_t, struct timespec *);
    static volatile long long *ahead;
    if (!ahead) ahead = mmap(0, 8, PROT_READ, MAP_SHARED, open(getenv("CLOCK_AHEAD"), O_RDONLY), 0);
    if (!real) real = dlsym(RTLD_NEXT, "clock_gettime");
    int failed = real(clock, time);
    if (!failed && clock == CLOCK_REALTIME) time->tv_sec += *ahead;
    return failed;
}
"#;

/// In place, since a running node has the file mapped.
fn set_clock(grid: &Grid, name: &str, seconds_ahead: i64) {
    let file =
        File::options().create(true).write(true).truncate(false).open(grid.path(&format!("{name}.clock")));
    file.unwrap().write_all(&seconds_ahead.to_ne_bytes()).unwrap();
}

fn start_ahead(grid: &Grid, name: &str, flags: &str, seconds: i64) -> Node {
    spawn_ahead(grid, name, grid.command(PGRID, &format!("node --data {name} {flags}")), seconds)
}

pub(crate) fn spawn_ahead(grid: &Grid, name: &str, mut command: Command, seconds: i64) -> Node {
    set_clock(grid, name, seconds);
    command.env("LD_PRELOAD", grid.library("clock", WRONG_CLOCK)).env("CLOCK_AHEAD", format!("{name}.clock"));
    grid.spawn(name, command)
}

#[test]
#[ignore = "takes up to half a minute; `.ci/run` has it"]
fn writes_go_on_after_all_clocks_jump_a_week_and_one_node_keeps_restarting() {
    let (grid, flags) = (Grid::new(), "--rules pgrid --round-ms 100 --set patience=40");
    let mut nodes = grid.cluster(6, flags);
    await_split(&nodes, 0);
    let restart = |nodes: &mut [Node], nth: usize| {
        nodes[nth] =
            start_ahead(&grid, &format!("n{nth}"), &format!("{flags} {}", nodes[nth].addresses()), WEEK);
    };
    nodes.iter_mut().for_each(Node::kill);
    (0..6).for_each(|nth| restart(&mut nodes, nth));
    nodes.iter().for_each(Node::await_ready);
    let mut keys = Vec::new();
    for outage in 0..3 {
        nodes[5].kill();
        nodes[0].await_rounds(40);
        restart(&mut nodes, 5);
        nodes[5].await_ready();
        // Some for each half of the key space.
        let more = ["a", "é"].map(|start| numbered(&format!("{start}{outage}"), 20)).concat();
        store(&nodes[0], &more);
        keys.extend(more);
    }
    await_three_copies(&nodes, keys.len());
    assert_eq!(missing(&nodes[5], &keys), [""; 0]);
}

#[test]
fn a_clock_ten_years_ahead_cannot_join_and_does_no_lasting_harm_in_a_member() {
    let (grid, flags) = (Grid::new(), "--round-ms 100");
    let mut nodes = grid.cluster(4, flags);
    let stranger = start_ahead(&grid, "ahead", &format!("{flags} --join {}", nodes[0].peers), 520 * WEEK);
    eventually("both say why", || {
        stranger.log().contains("this node's clock is") && nodes[0].log().contains("its clock is")
    });
    assert!(stranger.get("/readyz", "").0 == 503 && nodes[0].status()["peers_known"] == 3);

    nodes[3].kill();
    let member = start_ahead(&grid, "n3", &format!("{flags} {}", nodes[3].addresses()), 520 * WEEK);
    member.await_ready();
    let () = member.redis().mset(&[("kept", "early"), ("deleted", "early")]).unwrap();
    grid.ok(&format!("leave --node {}", member.client));
    assert!(nodes[0].log().contains("h behind"));
    nodes.truncate(3);
    nodes.iter_mut().for_each(|node| grid.restart(node));
    let mut client = nodes[0].redis();
    let () = client.set("kept", "late").and_then(|()| client.del("deleted")).unwrap();
    assert_eq!(client.mget(&["kept", "deleted"]), Ok(vec![Some("late".to_owned()), None]));
}

#[test]
fn one_wrong_clock_expires_no_key_and_gives_none_a_wrong_deadline() {
    let (grid, flags) = (Grid::new(), "--round-ms 100");
    let mut nodes = grid.cluster(3, flags);
    await_three_copies(&nodes, 0);
    assert_eq!(Client::connect(&nodes[0].client).say("SET before v EX 3600"), "OK");
    for ahead in [520 * WEEK, -520 * WEEK] {
        nodes[2].kill();
        nodes[2] = start_ahead(&grid, "n2", &format!("{flags} {}", nodes[2].addresses()), ahead);
        nodes[2].await_ready();
        let mut wrong = Client::connect(&nodes[2].client);
        assert_eq!([wrong.say("SET since v EX 3600"), wrong.say("SET brief v PX 200")], ["OK", "OK"]);
        eventually("the brief one expires", || nodes.iter().all(|node| node.keys() == 2));
        for mut client in nodes.iter().map(|node| Client::connect(&node.client)) {
            let left = ["TTL before", "TTL since"].map(|line| client.say(line).parse::<i64>().unwrap());
            assert!(
                left.iter().all(|left| (3400..=3600).contains(left)),
                "{left:?} with a clock {ahead} s ahead"
            );
        }
    }

    // With nobody to ask, it neither drops the keys nor says that they are gone.
    nodes.iter_mut().for_each(Node::kill);
    let alone = start_ahead(&grid, "n2", &format!("{flags} {}", nodes[2].addresses()), 520 * WEEK);
    assert!(Client::connect(&alone.client).say("GET before").starts_with("TRYAGAIN"));
    assert_eq!(alone.keys(), 2);
}

/// Steady time does not see a clock being set, just as it does not see a suspend.
#[test]
fn the_date_follows_clocks_that_are_set_right_while_the_nodes_run() {
    for (count, wrong_by) in [(1, 3600), (1, -3600), (3, 3600), (3, -3600)] {
        let (grid, mut nodes) = (Grid::new(), Vec::<Node>::new());
        for nth in 0..count {
            let join = nodes.first().map(|first| format!("--join {}", first.peers)).unwrap_or_default();
            nodes.push(start_ahead(&grid, &format!("n{nth}"), &format!("--round-ms 100 {join}"), wrong_by));
        }
        nodes.iter().for_each(Node::await_ready);
        let now = || UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
        let are_off_by = |seconds: i64| {
            nodes.iter().all(|node| {
                let (time, _): (i64, i64) = redis::cmd("TIME").query(&mut node.redis()).unwrap();
                time.abs_diff(now() + seconds) < 60
            })
        };
        assert!(are_off_by(wrong_by));
        (0..count).for_each(|nth| set_clock(&grid, &format!("n{nth}"), 0));
        eventually("all have the right date", || {
            let agrees = |node: &Node| node.status()["clock_offset_seconds"].as_f64().unwrap().abs() < 60.0;
            let mut client = Client::connect(&nodes[0].client);
            client.say(&format!("SET lasting v EXAT {}", now() + 600));
            are_off_by(0) && nodes.iter().all(agrees) && client.say("GET lasting") == "v"
        });
        let mut client = Client::connect(&nodes[0].client);
        assert_eq!(client.say(&format!("SET brief v EXAT {}", now() + 1)), "OK");
        eventually("the brief one expires", || nodes.iter().all(|node| node.keys() == 1));
        assert_eq!(client.say("MGET lasting brief"), "v nil");
    }
}

#[test]
fn a_node_that_was_refused_for_its_clock_joins_once_that_is_set() {
    let grid = Grid::new();
    let member = grid.start("member", "");
    let early = start_ahead(&grid, "early", &format!("--join {}", member.peers), WEEK);
    eventually("it is refused", || early.log().contains("set the clock"));
    set_clock(&grid, "early", 0);
    early.await_ready();
}

#[test]
fn a_node_that_has_been_dead_for_days_is_still_listed() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(3, "");
    await_three_copies(&nodes, 0);
    nodes.iter_mut().for_each(Node::kill);
    let survivor = start_ahead(&grid, "n0", &nodes[0].addresses(), WEEK);
    assert!(grid.ok(&format!("status --node {}", survivor.client)).contains("1 up, 2 down"));
}
