//! The client and HTTP ports, as stock clients use them.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use redis::{Commands, cmd};

use crate::grid::*;
use crate::resp::Client;

#[test]
fn both_protocol_versions_serve_every_command() {
    let grid = Grid::new();
    let nodes = grid.cluster(3, "");
    for (node, version) in nodes.iter().zip(["resp2", "resp3"]) {
        let client = redis::Client::open(format!("redis://{}/?protocol={version}", node.client)).unwrap();
        let redis = &mut client.get_connection().unwrap();
        let () = redis.mset(&[("b", "0"), ("a", "1"), ("b", "2"), ("c\r\n", "\0")]).unwrap();
        assert_eq!(redis.mget(&["a", "z", "b"]), Ok(vec![Some(1), None, Some(2)]));
        assert_eq!(redis.exists(&["a", "a", "z"]), Ok(2));
        let mut range =
            |arguments: &[&str]| cmd("RANGE").arg(arguments).query::<Vec<String>>(redis).unwrap().join(" ");
        assert_eq!(range(&["", ""]), "a 1 b 2 c\r\n \0");
        assert_eq!(
            [range(&["a", "b"]), range(&["a1", "", "limit", "1"]), range(&["c", "a"])],
            ["a 1", "b 2", ""]
        );
        assert_eq!(redis.del(&["a", "a", "b", "c\r\n", "z"]), Ok(3));
        assert_eq!(redis.get("a"), Ok(None::<String>));
        assert!(cmd("INFO").query::<String>(redis).unwrap().contains("redis_version:"));

        let mut pipeline = redis::pipe();
        (0..2000).for_each(|nth| _ = pipeline.set(nth % 7, nth).ignore().get(nth % 7));
        assert_eq!(pipeline.del(Vec::from_iter(0..7)).ignore().query(redis), Ok(Vec::from_iter(0..2000)));
    }
}

#[test]
fn scan_goes_in_key_order_with_small_integer_cursors_and_ends() {
    let grid = Grid::new();
    let nodes = grid.cluster(3, "");
    let node = &nodes[0];
    let keys: Vec<String> = ["a", "b", "c"]
        .iter()
        .flat_map(|group| (0..500).map(move |nth| format!("{group}:{nth:03}")))
        .collect();
    let () = node.redis().mset(&keys.iter().map(|key| (key, 1)).collect::<Vec<_>>()).unwrap();
    assert_eq!(node.redis().scan::<String>().unwrap().map(Result::unwrap).collect::<Vec<_>>(), keys);

    let (mut cursor, mut pages) = (0, Vec::<Vec<String>>::new());
    while cursor != 0 || pages.is_empty() {
        // A pool may send each page on another connection, and a load balancer to another node.
        let node = &nodes[pages.len() % nodes.len()];
        let (next, page): (u64, _) =
            cmd("SCAN").arg(cursor).arg(&["MATCH", "b:*", "COUNT", "100"]).query(&mut node.redis()).unwrap();
        assert!(next < 1 << 53);
        cursor = next;
        pages.push(page);
    }
    assert_eq!(
        (pages.len(), &pages.concat()[..]),
        (5, &keys[500..1000]),
        "only the prefix's range is visited"
    );
}

#[test]
fn what_cannot_be_honoured_is_an_error_and_changes_nothing() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    let redis = &mut node.redis();
    let long_key = format!("MSET k v {} v", "k".repeat(4097));
    for line in [
        "SET k v NX XX",
        "MSETNX k v",
        "RENAME k l",
        "WATCH k",
        "EVAL return 0",
        "MSET k v l",
        "SELECT 1",
        "SCAN 7",
        "NO",
        &long_key,
    ] {
        let (name, arguments) = line.split_once(' ').unwrap_or((line, ""));
        let refusal = cmd(name).arg(Vec::from_iter(arguments.split_whitespace())).query::<()>(redis);
        assert_eq!(refusal.unwrap_err().code(), Some("ERR"), "{line}");
    }
    assert!(
        redis
            .set::<_, _, ()>("k", vec![0u8; (4 << 20) + 1])
            .unwrap_err()
            .to_string()
            .contains("the limit is 4194304")
    );
    assert_eq!((redis.get("k"), node.keys()), (Ok(None::<u8>), 0));
    let () = redis.set("k", vec![0u8; 4 << 20]).unwrap();
    assert!(redis.mget::<_, ()>(&["k"; 17]).unwrap_err().to_string().contains("larger than the limit"));

    // The refusal comes before the value has.
    let (mut stream, mut reply) = (TcpStream::connect(&node.client).unwrap(), String::new());
    stream.write_all(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$99999999\r\n").unwrap();
    BufReader::new(stream).read_line(&mut reply).unwrap();
    assert!(reply.starts_with("-ERR the value has 99999999 bytes"), "{reply}");
}

#[test]
fn nothing_after_a_refused_multi_runs_however_it_arrives() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    let together = exchange(&node.client, b"MULTI\r\nSET k v\r\nEXEC\r\nGET k\r\n", true);
    assert!(together.matches("\n-").count() == 2 && together.ends_with("$-1\r\n"), "{together}");
    let mut client = Client::connect(&node.client);
    for (end, reply) in [("EXEC", "EXECABORT"), ("DISCARD", "OK"), ("RESET", "RESET")] {
        assert!(client.say("MULTI").contains("--multi batch"));
        assert!(["SET k v", "PING", "MULTI"].iter().all(|line| client.say(line).starts_with("ERR not done")));
        assert!(client.say(end).starts_with(reply));
        assert_eq!(client.say("GET k"), "nil");
    }
}

#[test]
fn a_batch_runs_in_order_at_exec_unless_one_of_its_commands_was_refused() {
    let grid = Grid::new();
    let node = grid.start("a", "--multi batch");
    let [mut client, mut other] = [(); 2].map(|()| Client::connect(&node.client));
    assert_eq!(
        ["MULTI", "SET k 1", "GET k", "SET l 2"].map(|line| client.say(line)),
        ["OK", "QUEUED", "QUEUED", "QUEUED"]
    );
    assert_eq!([other.say("GET k"), client.say("EXEC")], ["nil", "OK 1 OK"]);

    let value = vec![0; 4 << 20];
    let spoilers: [&dyn Fn(&mut Client) -> String; 3] = [
        &|client| client.say("RENAME k l"),
        &|client| client.ask(&[&b"SET"[..], b"k", &vec![0; 5 << 20]]).text(),
        &|client| (0..16).map(|_| client.ask(&[&b"SET"[..], b"k", &value]).text()).last().unwrap(),
    ];
    for spoil in spoilers {
        assert_eq!([client.say("MULTI"), client.say("DEL l")], ["OK", "QUEUED"]);
        assert!(spoil(&mut client).starts_with("ERR") && client.say("EXEC").starts_with("EXECABORT"));
        assert_eq!(client.say("MGET k l"), "1 2");
    }
}

#[test]
fn what_redis_takes_is_taken_and_a_cursor_can_be_used_again() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    let mut client = Client::connect(&node.client);
    assert_eq!(client.say("MSET a 1 b 2 c 3 d 4"), "OK");
    let lines = ["SCAN 0 MATCH [z-c]", "SCAN 0 MATCH a[", "CONFIG GET a b", "AUTH default x"];
    assert_eq!(lines.map(|line| client.say(line)), ["0 c d", "0 ", "", "OK"]);
    let mut page = |cursor: &str| {
        let reply = client.say(&format!("SCAN {cursor} COUNT 1"));
        reply.split_once(' ').map(|(cursor, key)| (cursor.to_owned(), key.to_owned())).unwrap()
    };
    let (first, _) = page("0");
    let (second, _) = page(&first);
    assert_eq!([page(&second).1, page(&first).1], ["c", "b"]);
}

#[test]
fn info_counts_the_clusters_keys_and_this_nodes_clients() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    let [mut client, mut other] = [(); 2].map(|()| Client::connect(&node.client));
    assert_eq!(
        [other.say("MSET a 1 b 2"), other.say("MGET a b z"), other.say("EXPIRE a 100")],
        ["OK", "1 2 nil", "1"]
    );
    let info = client.say("INFO");
    let figures = [
        "db0:keys=2,expires=1,",
        "connected_clients:2\r",
        "total_commands_processed:4\r",
        "keyspace_hits:2\r",
        "keyspace_misses:1\r",
    ];
    assert!(figures.iter().all(|figure| info.contains(figure)), "{info}");
    assert!(!cfg!(target_os = "linux") || info.contains("used_memory:"));
    assert_eq!(client.say("INFO stats Clients").matches('#').count(), 2);
    assert_eq!(client.say("INFO cluster"), "# Cluster\r\ncluster_enabled:0\r\n");
}

#[test]
fn inline_commands_work_and_a_browsers_request_does_not() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    assert_eq!(
        exchange(&node.client, b"PING\r\n\r\nset a 1\nGET a\r\nQUIT\r\nDEL a\r\n", false),
        "+PONG\r\n+OK\r\n$1\r\n1\r\n+OK\r\n"
    );
    assert_eq!(exchange(&node.client, b"SET A \"b c\"\r\nGET 'A'\r\n", true), "+OK\r\n$3\r\nb c\r\n");
    for method in ["POST", "DELRANGE", "DEL a", "SET", "GET"] {
        let request = format!("{method} / HTTP/1.1\r\nHost: a\r\n\r\nDEL a\r\n");
        let reply = exchange(&node.client, request.as_bytes(), false);
        assert_eq!(reply, "-ERR Protocol error: this port does not speak HTTP\r\n", "{method}");
    }
    assert_eq!(node.keys(), 2);
}

#[test]
fn a_client_may_send_a_long_pipeline_before_it_reads() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    let request = format!("ECHO {}\r\n", "x".repeat(1000)).repeat(20_000);
    assert_eq!(exchange(&node.client, request.as_bytes(), true).lines().count(), 40_000);
}

#[test]
fn connections_are_limited_in_number_and_idle_time() {
    let grid = Grid::new();
    let node = grid.start("a", "--max-clients 1 --idle-timeout 2");
    let mut first = node.redis();
    assert_eq!(exchange(&node.client, b"", false), "-ERR max number of clients reached\r\n");
    eventually("the idle one is closed", || exchange(&node.client, b"PING\r\n", true) == "+PONG\r\n");
    assert!(first.ping::<()>().is_err());
}

#[test]
fn the_dashboard_and_metrics_show_keys_as_text() {
    let grid = Grid::new();
    let nodes = grid.cluster(3, "--cluster-name <i>");
    let () = nodes[0].redis().set("<script>alert(1)</script>", "x").unwrap();
    let (code, page) = nodes[1].get("/", "");
    assert!(
        code == 200
            && page.contains("&lt;script&gt;alert(1)")
            && !page.contains("<script")
            && !page.contains("<i>"),
        "{page}"
    );
    assert!(
        nodes.iter().all(|node| page.contains(&node.peers))
            && page.contains("<code>restoreCopies</code>")
            && !page.contains("://")
    );
    eventually("it counts the key", || {
        nodes[2].get("/metrics", "").1.contains("# TYPE pgrid_keys gauge\npgrid_keys 1\n")
    });
    assert_eq!(nodes[2].status()["ranges"], serde_json::json!([["", null]]));
    assert_eq!(nodes[2].get("/other", "").0, 404);
}
