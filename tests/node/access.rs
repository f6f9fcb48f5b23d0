//! Settings, secrets, passwords, TLS and garbage.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use redis::Commands;

use crate::grid::*;

#[test]
fn unsafe_or_misspelt_settings_are_refused_before_anything_is_made() {
    let grid = Grid::new();
    grid.ok("keygen secret");
    grid.fails("keygen secret", 2, "exists");
    grid.write("short", "abc");
    grid.write("node.toml", "data = \"a\"\nlisten = \"127.0.0.1:0\"\nsecret_file = \"secret\"\n");
    let cases = [
        ("--listen 0.0.0.0:0", "needs a secret"),
        ("--advertise node.example:7600", "needs a secret"),
        ("--listen 0.0.0.0:0 --secret-file secret", "--advertise"),
        ("--client 0.0.0.0:0", "needs a password"),
        ("--http 0.0.0.0:0 --password=", "needs a password"),
        ("--secret-file short", "pgrid keygen"),
        ("--join nowhere", "HOST:PORT"),
        ("--tls-cert secret", "go together"),
        ("--set replica=2", "did you mean `replicas`?"),
        ("--config node.toml", "node.toml:3:1: unknown setting `secret_file`; did you mean `secret-file`?"),
    ];
    cases.into_iter().for_each(|(flags, reason)| grid.fails(&format!("node --data a {flags}"), 2, reason));
    assert!(!grid.path("a").exists());
}

#[test]
fn flags_override_the_environment_which_overrides_the_file() {
    let grid = Grid::new();
    grid.write(
        "node.toml",
        "cluster-name = \"file\"\ncapacity = 2\nrules = \"hashing\"\n[set]\nvirtual_nodes = 2\n",
    );
    let mut command = grid.command(PGRID, "node --data a --config node.toml --capacity 4");
    command.env("PGRID_CLUSTER_NAME", "environment").env("PGRID_CAPACITY", "3");
    let status = grid.spawn("a", command).status();
    assert_eq!(
        format!("{} {} {}", status["rules"], status["cluster"], status["capacity"]),
        "\"hashing\" \"environment\" 4.0"
    );
}

#[test]
fn settings_may_name_the_home_directory_and_a_single_node_to_join() {
    let grid = Grid::new();
    let first = grid.start("a", "");
    grid.write("node.toml", format!("data = \"~/pgrid\"\njoin = \"{}\"\n", first.peers));
    let mut command = grid.command(PGRID, "node --config node.toml");
    command.env("HOME", grid.path("home"));
    let _second = grid.spawn("b", command);
    assert!(grid.path("home/pgrid/FORMAT").exists() && !grid.path("~").exists());
    eventually("it joins", || first.status()["peers_known"] == 1);

    std::fs::create_dir_all(grid.path("~/pgrid")).unwrap();
    grid.fails("node --config node.toml", 2, "a directory that is named `~`");
    grid.fails("node --data $HOME/pgrid", 2, "only `~/` is expanded");
}

#[test]
fn a_misspelt_variable_is_named_and_those_of_kubernetes_do_no_harm() {
    let grid = Grid::new();
    for (typed, meant) in [("PGRID_JOINS", "PGRID_JOIN"), ("PGRID_PASSWORDFILE", "PGRID_PASSWORD_FILE")] {
        let mut command = grid.command(PGRID, "node --data a");
        command.env(typed, "x");
        let refused = grid.launch("a", command);
        assert!(refused.http.is_empty());
        assert!(refused.log().contains(&format!("{typed} is not a setting; did you mean {meant}?")));
    }
    let mut command = grid.command(PGRID, "node --data b");
    command.envs([
        ("PGRID_PORT", "tcp://192.0.2.1:7379"),
        ("PGRID_SERVICE_HOST", "192.0.2.1"),
        ("PGRID_PEERS", "b"),
    ]);
    let log = grid.spawn("b", command).log();
    assert!(
        log.contains("PGRID_PEERS is not") && !log.contains("PGRID_PORT") && !log.contains("SERVICE"),
        "{log}"
    );
}

#[test]
fn a_peer_that_does_not_belong_gets_nothing_and_is_told_why() {
    let grid = Grid::new();
    grid.ok("keygen ours");
    grid.ok("keygen theirs");
    let member = grid.start("member", "--secret-file ours");
    let () = member.redis().set("private", 1).unwrap();
    let cases = [
        ("--secret-file theirs", "another secret"),
        ("", "another secret"),
        ("--secret-file ours --rules hashing", "its key space is"),
        ("--secret-file ours --round-ms 300", "its rounds last"),
    ];
    for (nth, (flags, reason)) in cases.into_iter().enumerate() {
        let stranger = grid.start(&format!("n{nth}"), &format!("{flags} --join {}", member.peers));
        eventually(reason, || stranger.log().contains(reason) && member.log().contains(reason));
        assert_eq!((stranger.keys(), &member.status()["peers_known"]), (0, &0.into()));
    }
    let friend = grid.start("friend", &format!("--secret-file ours --join {}", member.peers));
    eventually("a friend gets the keys", || friend.keys() == 1);
}

#[test]
fn with_no_secret_it_takes_the_password_to_join() {
    let grid = Grid::new();
    grid.write("password", "old");
    let member = grid.start("member", "--password-file password");
    grid.ok(&format!("put private 1 --password old --node {}", member.client));
    grid.write("password", "new");
    member.signal("HUP");
    eventually("it has reloaded", || member.log().contains("reloaded"));
    for (name, flags) in [("none", ""), ("old", "--password old")] {
        let stranger = grid.start(name, &format!("{flags} --join {}", member.peers));
        eventually("it is told why", || stranger.log().contains("need the same password"));
        assert_eq!(stranger.get("/readyz", "").0, 503);
    }
    let friend = grid.start("friend", &format!("--password new --join {}", member.peers));
    assert_eq!(grid.ok(&format!("get private --password new --node {}", friend.client)), "1\n");
}

#[test]
fn a_client_without_the_password_gets_nothing() {
    let grid = Grid::new();
    grid.write("password", "open sesame\n");
    let node = grid.start("a", "--password-file password");
    grid.ok(&format!("put fig sweet --password-file password --node {}", node.client));
    grid.fails(&format!("get fig --node {}", node.client), 1, "wants a password");
    let attempts = "GET fig\nSET a 1\nSCAN 0\nRANGE a z\nINFO\nPGRID.CLUSTER\nPGRID.LEAVE\nHELLO 3\nAUTH open\nHELLO 3 AUTH default x\nGET fig\n";
    let replies = exchange(&node.client, attempts.as_bytes(), true);
    assert!(
        replies.lines().count() == 11
            && replies.lines().all(|line| line.starts_with("-NOAUTH") || line.starts_with("-WRONGPASS"))
    );
    for version in ["resp2", "resp3"] {
        let mut client =
            redis::Client::open(format!("redis://:open%20sesame@{}/?protocol={version}", node.client))
                .unwrap();
        assert_eq!(client.get("fig"), Ok("sweet".to_owned()));
    }
    // The second is "me:open sesame".
    let headers = [
        "",
        "Authorization: Bearer open\r\n",
        "Authorization: Basic bWU6b3BlbiBzZXNhbWU=\r\n",
        "Authorization: Bearer open sesame\r\n",
    ];
    for path in ["/", "/status", "/cluster", "/metrics", "/rules"] {
        assert_eq!(headers.map(|header| node.get(path, header).0), [401, 401, 200, 200], "{path}");
    }
    assert_eq!(node.get("/readyz", ""), (200, "ok\n".into()));
}

#[test]
fn with_no_password_the_http_port_answers_only_to_its_own_names() {
    let grid = Grid::new();
    let [open, guarded] =
        [("open", ""), ("guarded", "--password sesame")].map(|(name, flags)| grid.start(name, flags));
    let code = |node: &Node, path: &str, host: &str| {
        node.get(path, &format!("Host: {host}\r\nAuthorization: Bearer sesame\r\n")).0
    };
    for own in [&open.http, "localhost:7480", "LOCALHOST", "[::1]:7480"] {
        assert_eq!(code(&open, "/status", own), 200, "{own}");
    }
    for foreign in ["rebound.example:7480", "localhost.example", "127.0.0.1.example", "192.0.2.1"] {
        let codes = [(&open, "/"), (&open, "/status"), (&open, "/healthz"), (&guarded, "/status")];
        assert_eq!(codes.map(|(node, path)| code(node, path, foreign)), [403, 403, 200, 200], "{foreign}");
    }
}

#[test]
fn a_password_need_not_be_ascii() {
    let grid = Grid::new();
    grid.write("password", "sésame\n");
    let node = grid.start("a", "--password-file password");
    let is_admitted = |credentials: &[u8]| {
        let request = [b"GET /status HTTP/1.0\r\nAuthorization: ", credentials, b"\r\n\r\n"].concat();
        exchange(&node.http, &request, false).starts_with("HTTP/1.0 200")
    };
    // The second is ":sésame".
    assert!(["Bearer sésame".as_bytes(), b"Basic OnPDqXNhbWU="].into_iter().all(is_admitted));
    assert!(
        !["Bearer sèsame".as_bytes(), b"Bearer s\xe9same", b"Bearer sesame"].into_iter().any(is_admitted)
    );
}

#[test]
fn the_client_and_http_ports_can_use_tls() {
    let grid = Grid::new();
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    grid.write("cert.pem", certified.cert.pem());
    grid.write("key.pem", certified.signing_key.serialize_pem());
    let node =
        grid.start("a", "--client 127.0.0.1:0 --http 127.0.0.1:0 --tls-cert cert.pem --tls-key key.pem");
    grid.ok(&format!("put fig sweet --tls-ca cert.pem --node {}", node.client));
    assert_eq!(grid.ok(&format!("get fig --tls-ca cert.pem --node {}", node.client)), "sweet\n");
    assert!(!exchange(&node.client, b"GET fig\r\n", true).contains("sweet"));
    assert!(!exchange(&node.http, b"GET /healthz HTTP/1.0\r\n\r\n", true).contains("ok"));
}

#[test]
fn a_certificate_that_cannot_be_trusted_is_explained() {
    let grid = Grid::new();
    let start = |name: &str, host: &str, is_ca| {
        let (key, mut params) =
            (rcgen::KeyPair::generate().unwrap(), rcgen::CertificateParams::new([host.to_owned()]).unwrap());
        params.is_ca = is_ca;
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        grid.write(&format!("{name}.pem"), params.self_signed(&key).unwrap().pem());
        grid.write(&format!("{name}.key"), key.serialize_pem());
        grid.start(name, &format!("--client 127.0.0.1:0 --tls-cert {name}.pem --tls-key {name}.key"))
    };
    let authority = start("authority", "127.0.0.1", rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained));
    let misnamed = start("misnamed", "other.invalid", rcgen::IsCa::ExplicitNoCa);
    for (node, trusted, said) in [
        (&authority, "authority", "marked as an authority's"),
        (&authority, "authority", "basicConstraints=critical,CA:FALSE"),
        (&misnamed, "misnamed", "must be in its subjectAltName"),
        (&misnamed, "authority", "is not trusted"),
    ] {
        grid.fails(&format!("get fig --tls-ca {trusted}.pem --node {}", node.client), 1, said);
    }
}

#[test]
fn every_port_survives_truncated_oversized_and_random_bytes() {
    let grid = Grid::new();
    let nodes = grid.cluster(2, "");
    let valid: [&[u8]; 3] = [
        b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$5\r\nhello\r\n",
        b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03",
        b"GET / HTTP/1.1\r\nHost: a",
    ];
    let truncated = (0..3usize, any::<prop::sample::Index>())
        .prop_map(move |(nth, cut)| valid[nth][..cut.index(valid[nth].len())].to_vec());
    let starts = prop::sample::select(vec![
        "*99999999999\r\n",
        "*500000000\r\n",
        "*1\r\n$400000000\r\n",
        "*1\r\n$-5\r\n",
        "GET /",
        "",
    ]);
    let oversized = (starts, prop::sample::select(vec!["*1\r\n", "$0\r\n\r\n", "x"]))
        .prop_map(|(start, filling)| (start.to_owned() + &filling.repeat(1 << 20)).into_bytes());
    let mut runner = TestRunner::new(Config {
        cases: 150,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Config::default()
    });
    let garbage = prop_oneof![truncated, oversized, vec(any::<u8>(), 0..2000)];
    let outcome = runner.run(&garbage, |bytes| {
        [&nodes[0].client, &nodes[0].peers, &nodes[0].http]
            .into_iter()
            .for_each(|port| drop(exchange(port, &bytes, true)));
        prop_assert_eq!(nodes[0].redis().set("alive", bytes.len()), Ok(()));
        Ok(())
    });
    assert!(outcome.is_ok(), "{:.500}", outcome.unwrap_err().to_string());
    assert!(nodes[1].keys() == 1 && !nodes[0].log().contains("panic"));
    assert!(nodes[0].peak_memory().is_none_or(|mib| mib < 200), "{:?} MiB", nodes[0].peak_memory());
}
