//! More than a node can take at once: large values, slow replicas and greedy clients.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use redis::Commands;

use crate::grid::*;

fn bytes_sent(nodes: &[Node]) -> u64 {
    nodes.iter().map(|node| node.status()["counters"]["bytes_sent"].as_u64().unwrap()).sum()
}

#[test]
fn two_dozen_writers_of_large_values_all_get_through_and_little_is_sent_twice() {
    let (grid, value) = (Grid::new(), noise(3 << 20));
    let nodes = grid.cluster(3, "--round-ms 500 --threads 2");
    await_three_copies(&nodes, 0);
    thread::scope(|scope| {
        for (writer, node) in (0..24).zip(nodes.iter().cycle()) {
            let (mut redis, value) = (node.redis(), &value);
            scope.spawn(move || (0..2).for_each(|nth| redis.set(format!("{writer}-{nth}"), value).unwrap()));
        }
        (0..20).for_each(|nth| nodes[0].redis().set("small", nth).unwrap());
    });
    // The leader sends each value to two followers, and two values in three must first go to the leader.
    let (sent, least) = (bytes_sent(&nodes), (48 * 2 + 32) * value.len() as u64);
    assert!(sent < least * 13 / 10, "{sent} bytes for {least}");
    assert!(nodes[2].redis().get::<_, Vec<u8>>("0-1").unwrap() == value);
}

#[test]
fn a_crawling_replica_is_named_and_left_behind_and_answers_no_stale_read() {
    let grid = Grid::new();
    let nodes = grid.cluster(3, "--round-ms 500");
    await_three_copies(&nodes, 0);
    let (crawler, is_over) = (&nodes[2], AtomicBool::new(false));
    let (mut writer, mut reader, mut count) = (nodes[0].redis(), crawler.redis(), 0);
    let mut write = || {
        count += 1;
        writer.set("count", count).map(|()| count).unwrap()
    };
    let is_named =
        || nodes[..2].iter().any(|leader| leader.status()["laggards"][0]["address"] == crawler.peers);
    thread::scope(|scope| {
        scope.spawn(|| {
            // It ends by itself if the test fails.
            for _ in (0..400).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                crawler.signal("STOP");
                thread::sleep(Duration::from_millis(300));
                crawler.signal("CONT");
                thread::sleep(Duration::from_millis(5));
            }
        });
        eventually("the crawler is named", || write() > 0 && is_named());
        for _ in 0..4 {
            let key = format!("new-{}", write());
            store(&nodes[0], std::slice::from_ref(&key));
            assert_eq!((write(), reader.get(&key)), (reader.get("count").unwrap(), Ok(key)));
        }
        let warning = format!("writes do not wait for {}", crawler.peers);
        let warns = |leader: &Node| grid.ok(&format!("status --node {}", leader.client)).contains(&warning);
        eventually("its leader warns of it", || write() > 0 && nodes[..2].iter().any(warns));
        is_over.store(true, Ordering::Relaxed);
    });
    crawler.signal("STOP");
    write();
    crawler.signal("CONT");
    eventually("it is readmitted", || !is_named());
    await_three_copies(&nodes, 5);
}

#[test]
fn a_node_that_does_not_answer_is_told_from_one_that_is_down_and_its_range_is_shown() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(2, "--rules pgrid --set replicas=1 --set patience=1000");
    store(&nodes[0], &numbered("key", 3000));
    eventually("each has a range", || nodes.iter().all(|node| (1..3000).contains(&node.keys())));
    let status = |node: &Node| grid.ok(&format!("status --node {}", node.client));
    eventually("both answer", || status(&nodes[0]).contains("2 up, 0 down. Ranges: 2. Keys: 3,000"));
    nodes[1].signal("STOP");
    let told = "1 up, 1 not answering, 0 down. Ranges: 2. Keys: 3,000";
    eventually("it is not answering", || status(&nodes[0]).contains(told));
    nodes[1].kill();
    eventually("it is down", || status(&nodes[0]).contains("1 up, 1 down. Ranges: 2."));
    assert!(status(&nodes[0]).contains("unknown") && nodes[0].get("/", "").1.contains("unknown</td>"));
}

#[test]
fn a_scan_of_keys_moves_no_values() {
    let (grid, value) = (Grid::new(), noise(1 << 20));
    let nodes = grid.cluster(2, "--rules hashing");
    (0..20).for_each(|key| nodes[0].redis().set(key, &value).unwrap());
    eventually("each has some", || {
        nodes.iter().all(|node| node.keys() > 0 && node.status()["state"] == "serving")
    });
    let before = bytes_sent(&nodes);
    for node in &nodes {
        assert_eq!(node.redis().scan::<u8>().unwrap().count(), 20);
    }
    assert!(bytes_sent(&nodes) - before < 1 << 20);
}

#[test]
fn a_pipeline_that_is_sent_before_any_reply_is_read_is_answered_or_told_the_limit() {
    let grid = Grid::new();
    let node = grid.start("a", "--threads 1");
    let () = node.redis().set("k", "x".repeat(1000)).unwrap();
    // Longer than the sockets' buffers.
    let get = format!("GET{}k\r\n", " ".repeat(100));
    let replies = exchange(&node.client, get.repeat(150_000).as_bytes(), true);
    assert_eq!(replies.matches("$1000\r\n").count(), 150_000);
    let replies = exchange(&node.client, get.repeat(1_000_000).as_bytes(), true);
    assert!(replies.starts_with("$1000") && replies.ends_with("send shorter pipelines\r\n"));
}

#[test]
fn a_large_request_that_finds_no_room_is_told_to_try_again_and_its_connection_goes_on() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    let begin = || {
        let mut stream = TcpStream::connect(&node.client).unwrap();
        stream.write_all(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1000000\r\n").unwrap();
        stream.set_nonblocking(true).map(|()| stream).unwrap()
    };
    // Eight have room, and 256 wait for it.
    let streams = Vec::from_iter((0..265).map(|_| begin()));
    let refused = || streams.iter().find(|stream| stream.peek(&mut [0]).is_ok());
    eventually("one is refused", || refused().is_some());
    let (mut stream, mut replies) = (refused().unwrap(), String::new());
    stream.set_nonblocking(false).unwrap();
    stream.write_all(&[&[b'x'; 1_000_000][..], b"\r\nGET k\r\nQUIT\r\n"].concat()).unwrap();
    stream.read_to_string(&mut replies).unwrap();
    assert!(replies.starts_with("-TRYAGAIN") && replies.ends_with("\r\n$-1\r\n+OK\r\n"), "{replies}");
}

#[test]
fn requests_whose_body_never_comes_are_closed_and_probes_answer() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    let post = |nth: usize| {
        let (mut stream, path) =
            (TcpStream::connect(&node.http).unwrap(), ["/", "/healthz", "/other"][nth % 3]);
        write!(stream, "POST {path} HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n").unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(30))).map(|()| stream).unwrap()
    };
    let posts = Vec::from_iter((0..256).map(post));
    assert_eq!(node.get("/healthz", "").0, 200);
    posts.into_iter().for_each(|mut stream| _ = stream.read_to_end(&mut Vec::new()).unwrap());
}

#[cfg(target_os = "linux")]
#[test]
fn idle_clients_cannot_take_the_files_that_the_disk_needs() {
    let (grid, value) = (Grid::new(), noise(1 << 20));
    for (name, limits, takes_all) in [("soft", "300:4096", true), ("hard", "300:300", false)] {
        let node = grid
            .spawn(name, grid.command("prlimit", &format!("--nofile={limits} {PGRID} node --data {name}")));
        let mut writer = node.redis();
        let idle = Vec::from_iter((0..296).map(|_| TcpStream::connect(&node.client).unwrap()));
        assert_eq!(exchange(&node.client, b"PING\r\n", true) == "+PONG\r\n", takes_all);
        (0..40).for_each(|key| writer.set(key, &value).unwrap());
        assert_eq!((node.get("/healthz", "").0, node.log().contains("ulimit")), (200, !takes_all));
        drop(idle);
    }
}
