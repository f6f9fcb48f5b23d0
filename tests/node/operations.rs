//! What operators do every day: start nodes behind one name, reload, roll a restart, and watch.

use std::net::TcpListener;
use std::process::Stdio;
use std::thread;

use redis::Commands;
use serde_json::Value;

use crate::grid::*;
use crate::resp::Client;

#[test]
fn a_node_that_is_alone_behind_a_name_founds_a_cluster_only_if_the_name_is_its_own() {
    let grid = Grid::new();
    let start = |name: &str, host: &str| {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        grid.start(name, &format!("--round-ms 50 --listen 127.0.0.1:{port} --join {host}:{port}"))
    };
    // To the resolver this is 127.0.0.1, and to the node a name like any other.
    let first = start("first", "127.1");
    for own in ["127.0.0.1", "localhost"] {
        start(own, own).await_ready();
    }
    eventually("it says that it waits", || first.log().contains("waits for a second"));
    grid.fails(&format!("status --ready --node {}", first.client), 1, "not ready: joining");
    let second = grid.start("second", &format!("--round-ms 50 --join {}", first.peers));
    eventually("a write is acknowledged", || first.redis().set::<_, _, ()>("fig", "sweet").is_ok());
    assert_eq!([&first, &second].map(|node| node.status()["ranges"][0].is_array()), [true; 2]);
    eventually("both have applied it", || [first.keys(), second.keys()] == [1, 1]);
}

#[test]
fn an_address_that_first_leads_a_node_to_itself_is_called_again() {
    let (grid, balancer) = (Grid::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let flags = format!("--round-ms 50 --join 127.1:{}", balancer.local_addr().unwrap().port());
    let first = grid.start("first", &flags);
    forward(balancer.accept().unwrap().0, &first.peers);
    let second = grid.start("second", "--round-ms 50");
    let target = second.peers.clone();
    thread::spawn(move || balancer.incoming().for_each(|call| forward(call.unwrap(), &target)));
    first.await_ready();
}

#[test]
fn a_hangup_reloads_the_password_and_the_certificate_or_neither() {
    let grid = Grid::new();
    let issue = |name: &str| {
        let certified = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        grid.write(&format!("{name}.pem"), certified.cert.pem());
        grid.write("cert.pem", certified.cert.pem());
        grid.write("key.pem", certified.signing_key.serialize_pem());
        grid.write("password", name);
    };
    issue("old");
    let node = grid
        .start("a", "--client 127.0.0.1:0 --tls-cert cert.pem --tls-key key.pem --password-file password");
    let put = |trusted: &str, password: &str| {
        format!("put fig sweet --tls-ca {trusted}.pem --password {password} --node {}", node.client)
    };
    issue("new");
    grid.write("cert.pem", std::fs::read(grid.path("old.pem")).unwrap());
    node.signal("HUP");
    eventually("it says why not", || {
        node.log().contains("stay as they were: cannot use cert.pem with key.pem")
    });
    grid.ok(&put("old", "old"));

    issue("new");
    node.signal("HUP");
    eventually("it has reloaded", || node.log().contains("reloaded"));
    grid.ok(&put("new", "new"));
    grid.fails(&put("new", "old"), 1, "invalid username-password");
    grid.fails(&put("old", "new"), 1, "certificate is not");
}

#[test]
fn a_reload_reaches_both_ports_and_cannot_take_the_password_away() {
    let grid = Grid::new();
    grid.write("node.toml", "password = 'old'");
    let node = grid.start("a", "--config node.toml");
    let (mut admitted, mut waiting) = (Client::connect(&node.client), Client::connect(&node.client));
    assert_eq!([admitted.say("AUTH old"), waiting.say("PING")[..6].to_owned()], ["OK", "NOAUTH"]);
    for (settings, said) in [("password = 'new'", "reloaded"), ("", "restart to do without a password")] {
        grid.write("node.toml", settings);
        node.signal("HUP");
        eventually(said, || node.log().contains(said));
        let codes =
            ["old", "new"].map(|word| node.get("/status", &format!("Authorization: Bearer {word}\r\n")).0);
        assert_eq!((codes, admitted.say("PING")), ([401, 200], "PONG".to_owned()));
        assert!(waiting.say("AUTH old").contains("WRONGPASS"));
    }
}

#[test]
fn every_line_of_a_json_log_is_json_and_only_a_guessable_secret_is_warned_of() {
    let grid = Grid::new();
    grid.write("weak", "my-cluster-secret");
    grid.ok("keygen strong");
    let messages = |secret: &str| {
        // The last setting is judged after the secret, and ends the run.
        let output = grid.run(&format!(
            "node --data a --log-format json --secret-file {secret} --password-file {secret} --capacity 0"
        ));
        assert_eq!(output.status.code(), Some(2));
        let parse =
            |line: &str| serde_json::from_str::<Value>(line).unwrap()["message"].as_str().unwrap().to_owned();
        Vec::from_iter(String::from_utf8(output.stderr).unwrap().lines().map(parse))
    };
    assert!(messages("weak").iter().any(|message| message.starts_with("the secret is easy to guess")));
    assert_eq!(messages("strong"), ["the capacity must be from 0.000001 to 1000000"]);
}

#[test]
fn waiting_ends_when_a_restarted_node_is_back_and_not_while_one_is_down() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(3, "--round-ms 100");
    let wait = |node: &Node, flags: &str| format!("status --wait {flags} --node {}", node.client);
    grid.fails(&wait(&nodes[0], "--nodes 4 --timeout 1ms"), 1, "of 4");
    nodes[2].kill();
    let keys = numbered("missed", 2000);
    store(&nodes[0], &keys);
    grid.fails(&wait(&nodes[0], "--timeout 3"), 1, &format!("down: {}", nodes[2].peers));
    let waiting = grid.command(PGRID, &wait(&nodes[2], "")).stdout(Stdio::piped()).spawn().unwrap();
    grid.restart(&mut nodes[2]);
    let output = waiting.wait_with_output().unwrap();
    assert!(output.status.success() && String::from_utf8_lossy(&output.stdout).contains("3 up, 0 down"));
    assert_eq!(nodes[2].keys(), 2000);
    grid.fails(&wait(&nodes[0], "--password wrong"), 1, "without any password");
}

#[test]
fn a_lingering_node_stays_up_and_out_after_it_has_left() {
    let grid = Grid::new();
    let mut nodes = grid.cluster(2, "--linger --round-ms 100");
    grid.ok(&format!("leave --yes --node {}", nodes[1].client));
    assert!(grid.ok(&format!("status --wait --node {}", nodes[0].client)).contains("1 up, 0 down"));
    assert_eq!(["/healthz", "/readyz"].map(|probe| nodes[1].get(probe, "").0), [200, 503]);
    assert!(nodes[1].redis().get::<_, ()>("fig").is_err());
    nodes[1].signal("TERM");
    assert!(nodes[1].process.wait().unwrap().success());
}

#[test]
fn the_metrics_and_the_dashboard_show_traffic_and_a_zone_that_is_down() {
    let grid = Grid::new();
    let first = grid.start("a", "--zone a");
    let [_second, mut third] =
        ["b", "<c>"].map(|zone| grid.start(zone, &format!("--zone {zone} --join {}", first.peers)));
    let has = |line: &str| first.get("/metrics", "").1.lines().any(|given| given == line);
    eventually("it has three copies", || has("pgrid_replicas 3") && has("pgrid_ranges_short_of_copies 0"));
    let mut client = Client::connect(&first.client);
    ["SET fig sweet", "GET fig", "GET plum", "INCR fig"].into_iter().for_each(|line| drop(client.say(line)));
    third.kill();
    eventually("a copy is missed", || has("pgrid_ranges_short_of_copies 1"));
    assert!(has("pgrid_command_duration_seconds_count{command=\"get\"} 2"));
    assert!(has("pgrid_errors_total{kind=\"ERR\"} 1") && has("pgrid_errors_total{kind=\"LOST\"} 0"));
    eventually("the dashboard has it all", || {
        let page = first.get("/", "").1;
        let said = [
            "Zone &lt;c&gt;",
            "0 of 1 up",
            "ranges short of copies: 1",
            "<b>1</b>requests a second",
            "patience = 600",
        ];
        said.iter().all(|words| page.contains(words)) && page.contains(&first.client)
    });
    assert!(first.get("/rules", "").1.contains("name = \"restoreCopies\""));
}
