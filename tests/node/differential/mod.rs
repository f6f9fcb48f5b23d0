//! The same random requests to a cluster and to `redis-server`. Whatever may differ here is listed in `docs/clients.md`.
#![cfg(unix)]

mod requests;

use std::collections::BTreeSet;
use std::os::unix::net::UnixStream;
use std::process::{Child, Stdio};

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::grid::*;
use crate::resp::{Client, Reply};
use requests::{JUNK, KEYS, Request, VALUES};

const STEPS: usize = 1500;
/// The two are asked one after the other. Times to live are much further apart than this.
const SLACK_SECONDS: i64 = 30;

struct Server(Child);

struct Pair<'a> {
    grid: &'a Grid,
    node: &'a Node,
    ours: Client,
    theirs: Client<UnixStream>,
    version: u8,
    /// Since `MULTI`.
    queued: Option<Vec<Request>>,
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

#[test]
#[ignore = "needs redis-server"]
fn replies_are_those_of_redis() {
    let grid = Grid::new();
    let flags = "--port 0 --unixsocket redis.socket --databases 1 --appendonly yes --appendfsync no";
    let _server = Server(
        grid.command("redis-server", flags).args(["--save", ""]).stdout(Stdio::null()).spawn().unwrap(),
    );
    let nodes = grid.cluster(3, "--multi batch");
    eventually("Redis listens", || grid.path("redis.socket").exists());
    let chosen = std::env::var("SEEDS").ok().map(|text| {
        let (first, last) = text.split_once('-').unwrap_or((&text, &text));
        first.parse().unwrap()..last.parse::<u64>().unwrap() + 1
    });
    for seed in chosen.unwrap_or(0..6) {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut pair = Pair::connect(&grid, &nodes[seed as usize % 3], 2 + (seed % 2) as u8);
        pair.compare(&words("FLUSHALL")).unwrap();
        for step in 0..STEPS {
            if let Err(why) = pair.step(&mut rng) {
                panic!("step {step}: {why}\nSEEDS={seed} cargo test --test node differential -- --ignored");
            }
        }
    }
}

impl<'a> Pair<'a> {
    fn connect(grid: &'a Grid, node: &'a Node, version: u8) -> Self {
        let theirs = Client::over(UnixStream::connect(grid.path("redis.socket")).unwrap());
        let mut pair =
            Self { grid, node, ours: Client::connect(&node.client), theirs, version, queued: None };
        pair.compare(&words(&format!("HELLO {version}"))).unwrap();
        pair
    }

    fn reconnect(&mut self) {
        *self = Self::connect(self.grid, self.node, self.version);
    }

    fn step(&mut self, rng: &mut Xoshiro256PlusPlus) -> Result<(), String> {
        match rng.random_range(0..100) {
            0 if self.queued.is_none() => {
                let key = KEYS.choose(rng).unwrap().to_vec();
                self.compare(&vec![b"PEXPIRE".to_vec(), key.clone(), b"5".to_vec()])?;
                let exists = vec![b"EXISTS".to_vec(), key];
                eventually("it has expired in both", || {
                    self.ours.ask(&exists) == Reply::Integer(0)
                        && self.theirs.ask(&exists) == Reply::Integer(0)
                });
                Ok(())
            }
            1..5 if self.queued.is_none() => self.compare_ranges(rng),
            _ => self.compare(&requests::random(rng, self.queued.is_some(), self.version)),
        }
    }

    fn compare(&mut self, request: &Request) -> Result<(), String> {
        let name = name_of(request);
        if ["DBSIZE", "INFO"].contains(&&*name) {
            // Redis counts an expired key until something has looked at it.
            let mut all = words("EXISTS");
            all.extend(
                KEYS.into_iter()
                    .chain(JUNK.iter().chain(VALUES).map(|word| word.as_bytes()))
                    .map(<[u8]>::to_vec),
            );
            self.theirs.ask(&all);
        }
        let (ours, theirs) = (self.ours.ask(request), self.theirs.ask(request));
        let agree = match (&*name, &ours, &theirs) {
            ("EXEC", Reply::Array(ours), Reply::Array(theirs)) => {
                let mut queued = self.queued.iter().flatten().zip(ours.iter().zip(theirs));
                ours.len() == theirs.len()
                    && queued.all(|(request, (ours, theirs))| agree(request, ours, theirs))
            }
            // A cursor that a node has not given is an error there.
            ("SCAN", Reply::Error(why), _) if request.len() > 1 && request[1] != b"0" => {
                why.starts_with("ERR invalid cursor") || agree(request, &ours, &theirs)
            }
            // Redis acts on each option before it has read the next.
            ("HELLO", Reply::Error(why), Reply::Error(_)) if why.starts_with("ERR Syntax error") => {
                let is_same = ours == theirs || theirs.text().starts_with("WRONGPASS");
                self.reconnect();
                is_same
            }
            ("SCAN", Reply::Array(_), Reply::Array(_)) => {
                let ours = rest_of_scan(request, ours.clone(), |next| self.ours.ask(next));
                let theirs = rest_of_scan(request, theirs.clone(), |next| self.theirs.ask(next));
                are_the_same_keys(request, ours, Vec::from_iter(BTreeSet::from_iter(theirs)))
            }
            ("RANDOMKEY", Reply::Bulk(key), Reply::Bulk(_)) => {
                self.theirs.ask(&[b"EXISTS", &key[..]]) == Reply::Integer(1)
            }
            _ => agree(request, &ours, &theirs),
        };
        if !agree {
            let shown = |request: &Request| {
                Vec::from_iter(request.iter().map(|word| word.escape_ascii().to_string()))
            };
            let queued = Vec::from_iter(self.queued.iter().flatten().map(shown));
            return Err(format!(
                "{:?} got {ours:?}, and from Redis {theirs:?}; queued: {queued:?}",
                shown(request)
            ));
        }
        match (&*name, &*theirs.text()) {
            (_, "QUEUED") => self.queued.iter_mut().for_each(|queued| queued.push(request.clone())),
            ("MULTI", "OK") => self.queued = Some(Vec::new()),
            ("EXEC", _) | ("DISCARD", "OK") => self.queued = None,
            ("QUIT", _) | ("RESET", "RESET") => {
                if name == "RESET" {
                    self.queued = None;
                    self.compare(&words("CLIENT GETNAME"))?;
                }
                self.reconnect();
            }
            _ => {}
        }
        Ok(())
    }

    /// Redis has no such commands, so their replies are made from its keys.
    fn compare_ranges(&mut self, rng: &mut Xoshiro256PlusPlus) -> Result<(), String> {
        let [start, end] = [(); 2].map(|()| *KEYS.choose(rng).unwrap());
        let name = *["RANGE", "RANGE", "RANGE", "COUNTRANGE", "DELRANGE", "DELPREFIX"].choose(rng).unwrap();
        let mut request = vec![name.as_bytes(), start];
        request.extend((name != "DELPREFIX").then_some(end));
        let is_inside = |key: &[u8]| match name {
            "DELPREFIX" => key.starts_with(start),
            _ => start <= key && (end.is_empty() || key < end),
        };
        let all = self.theirs.ask(&["KEYS", "*"]);
        let mut keys = Vec::from_iter(all.items().iter().map(bytes_of).filter(|key| is_inside(key)));
        keys.sort();
        let mut expected = Reply::Integer(keys.len() as i64);
        if name == "RANGE" {
            let [is_reversed, keys_only, is_limited] = rng.random();
            if is_reversed {
                request.push(b"REV");
                keys.reverse();
            }
            if is_limited {
                request.extend([&b"LIMIT"[..], b"2"]);
                keys.truncate(2);
            }
            request.extend(keys_only.then_some(&b"NOVALUES"[..]));
            let row = |key: &&[u8]| {
                let value = (!keys_only).then(|| self.theirs.ask(&[b"GET", *key]));
                [Reply::Bulk(key.to_vec())].into_iter().chain(value)
            };
            expected = Reply::Array(keys.iter().flat_map(row).collect());
        } else if name.starts_with("DEL") {
            keys.iter().for_each(|key| drop(self.theirs.ask(&[b"DEL", *key])));
        }
        let ours = self.ours.ask(&request);
        (ours == expected)
            .then_some(())
            .ok_or(format!("{name} {request:?} got {ours:?}, and not {expected:?}"))
    }
}

fn agree(request: &Request, ours: &Reply, theirs: &Reply) -> bool {
    let are_near =
        |ours: i64, theirs: i64, slack: i64| ours.min(theirs) > 0 && (ours - theirs).abs() <= slack;
    let seconds = |time: &Reply| time.items()[0].text().parse().unwrap();
    let second_word = request.get(1).map(|word| word.to_ascii_uppercase()).unwrap_or_default();
    match (&*name_of(request), ours, theirs) {
        _ if ours == theirs => true,
        ("SELECT", Reply::Error(ours), Reply::Error(theirs)) if theirs.contains("value must") => {
            ours.contains("only database 0")
        }
        // Either may go on to give advice.
        (_, Reply::Error(ours), Reply::Error(theirs)) => {
            ours.split("; ").next() == theirs.split(". Try").next()
        }
        ("TTL" | "EXPIRETIME", &Reply::Integer(ours), &Reply::Integer(theirs))
            if theirs < 4_000_000_000 || name_of(request) == "TTL" =>
        {
            are_near(ours, theirs, SLACK_SECONDS)
        }
        ("PTTL" | "PEXPIRETIME", &Reply::Integer(ours), &Reply::Integer(theirs))
            if theirs < 4_000_000_000_000 || name_of(request) == "PTTL" =>
        {
            are_near(ours, theirs, 1000 * SLACK_SECONDS)
        }
        ("TIME", Reply::Array(parts), Reply::Array(_)) => {
            parts.len() == 2 && are_near(seconds(ours), seconds(theirs), SLACK_SECONDS)
        }
        ("KEYS", Reply::Array(ours), Reply::Array(theirs)) => {
            are_the_same_keys(request, ours.clone(), Vec::from_iter(BTreeSet::from_iter(theirs.clone())))
        }
        ("CONFIG", Reply::Array(ours), Reply::Array(theirs))
        | ("CONFIG", Reply::Map(ours), Reply::Map(theirs)) => {
            BTreeSet::from_iter(ours.chunks(2)) == BTreeSet::from_iter(theirs.chunks(2))
        }
        ("HELLO", Reply::Array(ours), Reply::Array(theirs))
        | ("HELLO", Reply::Map(ours), Reply::Map(theirs)) => {
            let is_its_own = |name: &Reply| ["server", "version", "id"].contains(&&*name.text());
            let is_same = |(ours, theirs): (&[Reply], &[Reply])| {
                ours == theirs || (ours[0] == theirs[0] && is_its_own(&ours[0]))
            };
            ours.len() == theirs.len() && ours.chunks(2).zip(theirs.chunks(2)).all(is_same)
        }
        ("INFO", Reply::Bulk(_), Reply::Bulk(_)) => {
            let counts =
                |info: &Reply| Some(info.text().split_once("db0:")?.1.split_once(",avg_ttl")?.0.to_owned());
            counts(ours) == counts(theirs)
        }
        ("CLIENT", Reply::Integer(_), Reply::Integer(_)) => second_word == b"ID",
        // Redis looks at the time only if the key is there.
        ("GETEX", Reply::Error(why), Reply::Null(_)) => {
            why.contains("invalid expire time") || why.contains("not an integer")
        }
        _ => false,
    }
}

/// Ours must be in key order, as `theirs` has been put.
fn are_the_same_keys(request: &Request, mut ours: Vec<Reply>, theirs: Vec<Reply>) -> bool {
    // In Redis only a single star matches the empty key.
    if request.iter().any(|word| word.len() > 1 && word.iter().all(|&byte| byte == b'*')) {
        ours.retain(|key| *key != Reply::Bulk(Vec::new()));
    }
    ours == theirs
}

fn rest_of_scan(request: &Request, mut page: Reply, mut ask: impl FnMut(&Request) -> Reply) -> Vec<Reply> {
    let (mut next, mut keys) = (request.clone(), Vec::new());
    loop {
        keys.extend_from_slice(page.items()[1].items());
        next[1] = bytes_of(&page.items()[0]).to_vec();
        if next[1] == b"0" {
            return keys;
        }
        page = ask(&next);
    }
}

fn bytes_of(reply: &Reply) -> &[u8] {
    let Reply::Bulk(bytes) = reply else { panic!("{reply:?} is not a string") };
    bytes
}

fn name_of(request: &Request) -> String {
    String::from_utf8_lossy(&request[0]).to_uppercase()
}

fn words(line: &str) -> Request {
    line.split(' ').map(|word| word.as_bytes().to_vec()).collect()
}
