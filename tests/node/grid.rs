//! Starting, killing and watching nodes.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use redis::Commands;
use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const PGRID: &str = env!("CARGO_BIN_EXE_pgrid");

/// Where a test's nodes and files are.
pub(crate) struct Grid {
    directory: TempDir,
    host: Ipv4Addr,
}

pub(crate) struct Node {
    pub process: Child,
    pub id: String,
    pub peers: String,
    pub client: String,
    pub http: String,
    name: String,
    /// Its flags that choose the rules and the round.
    settings: String,
    log: PathBuf,
}

impl Grid {
    pub(crate) fn new() -> Self {
        static COUNT: AtomicU8 = AtomicU8::new(0);
        // On an address of its own, no other socket takes the port of a node that is down. Only Linux has so many.
        let [.., high, low] = std::process::id().to_be_bytes();
        let own = Ipv4Addr::new(127, high % 255, low, 2 + COUNT.fetch_add(1, Ordering::Relaxed) % 250);
        Self {
            directory: TempDir::new().unwrap(),
            host: if cfg!(target_os = "linux") { own } else { Ipv4Addr::LOCALHOST },
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub(crate) fn copy(&self, from: &str, to: &str) {
        assert!(self.command("cp", &format!("-R {from} {to}")).status().unwrap().success());
    }

    /// Compiles C that a node can be started with, in `LD_PRELOAD`.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    pub(crate) fn library(&self, name: &str, source: &str) -> PathBuf {
        let library = self.path(&format!("{name}.so"));
        if !library.exists() {
            self.write(&format!("{name}.c"), source);
            let mut compile = self.command("cc", &format!("-shared -fPIC -o {name}.so {name}.c -ldl"));
            assert!(compile.status().unwrap().success());
        }
        library
    }

    /// Flags in `line` override these, which come from the environment.
    pub(crate) fn command(&self, program: &str, line: &str) -> Command {
        let mut command = Command::new(program);
        command
            .args(line.split_whitespace())
            .current_dir(self.directory.path())
            .env_remove("RUST_LOG")
            .env("PGRID_ROUND_MS", "250");
        command.envs(
            ["PGRID_LISTEN", "PGRID_CLIENT", "PGRID_HTTP"].map(|name| (name, format!("{}:0", self.host))),
        );
        command
    }

    pub(crate) fn run(&self, line: &str) -> Output {
        self.command(PGRID, line).output().unwrap()
    }

    /// Runs a command at a terminal, where someone types `answer`.
    pub(crate) fn answering(&self, line: &str, answer: &str) -> Output {
        use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

        let mut keyboard = File::from(openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap());
        let name = grantpt(&keyboard).and(unlockpt(&keyboard)).and(ptsname(&keyboard, [])).unwrap();
        let terminal = rustix::fs::open(name, OFlags::RDWR | OFlags::NOCTTY, Mode::empty()).unwrap();
        keyboard.write_all(answer.as_bytes()).unwrap();
        self.command(PGRID, line).stdin(terminal).output().unwrap()
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> String {
        let output = self.run(line);
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub(crate) fn fails(&self, line: &str, code: i32, reason: &str) {
        let output = self.run(line);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(code) && message.contains(reason),
            "{line}: {}: {message}",
            output.status
        );
    }

    pub(crate) fn start(&self, name: &str, flags: &str) -> Node {
        self.spawn(name, self.command(PGRID, &format!("node --data {name} {flags}")))
    }

    /// `None` if it refuses to start.
    pub(crate) fn try_start(&self, name: &str, flags: &str) -> Option<Node> {
        let node = self.launch(name, self.command(PGRID, &format!("node --data {name} {flags}")));
        (!node.http.is_empty()).then_some(node)
    }

    pub(crate) fn spawn(&self, name: &str, command: Command) -> Node {
        let node = self.launch(name, command);
        assert!(!node.http.is_empty(), "{name} did not start");
        node
    }

    /// If it refuses to start, it has no addresses.
    pub(crate) fn launch(&self, name: &str, mut command: Command) -> Node {
        let log = self.path(&format!("{name}.log"));
        let stderr = File::options().create(true).append(true).open(&log).unwrap();
        let mut process = command.stdout(Stdio::piped()).stderr(stderr).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(process.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let word = |nth| line.split_whitespace().nth(nth).unwrap_or_default().to_owned();
        let words: Vec<_> = command.get_args().map(|word| word.to_string_lossy()).collect();
        let settings =
            words.windows(2).filter(|pair| ["--rules", "--set", "--round-ms"].contains(&&*pair[0]));
        Node {
            settings: settings.map(|pair| pair.join(" ") + " ").collect(),
            process,
            id: word(1),
            peers: word(3),
            client: word(5),
            http: word(7),
            name: name.into(),
            log,
        }
    }

    /// Nodes that have all joined the first.
    pub(crate) fn cluster(&self, count: usize, flags: &str) -> Vec<Node> {
        let first = self.start("n0", flags);
        let flags = format!("{flags} --join {}", first.peers);
        let nodes: Vec<Node> =
            [first].into_iter().chain((1..count).map(|nth| self.start(&format!("n{nth}"), &flags))).collect();
        nodes.iter().for_each(Node::await_ready);
        nodes
    }

    /// At the same addresses and with the same rules, but with nobody to join.
    pub(crate) fn restart(&self, node: &mut Node) {
        let settings = node.settings.clone();
        self.restart_with(node, &settings);
    }

    pub(crate) fn restart_with(&self, node: &mut Node, flags: &str) {
        node.kill();
        *node = self.start(&node.name, &format!("{flags} {}", node.addresses()));
    }
}

impl Node {
    pub(crate) fn kill(&mut self) {
        let _ = self.process.kill();
        self.process.wait().unwrap();
    }

    /// The flags that put another process at the same addresses.
    pub(crate) fn addresses(&self) -> String {
        format!("--listen {} --client {} --http {}", self.peers, self.client, self.http)
    }

    pub(crate) fn signal(&self, name: &str) {
        signal(&self.process, name);
    }

    pub(crate) fn redis(&self) -> redis::Connection {
        redis::Client::open(format!("redis://{}", self.client)).unwrap().get_connection().unwrap()
    }

    /// The status code and the body.
    pub(crate) fn get(&self, path: &str, header: &str) -> (u16, String) {
        let response = exchange(&self.http, format!("GET {path} HTTP/1.0\r\n{header}\r\n").as_bytes(), false);
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        (head[9..12].parse().unwrap(), body.to_owned())
    }

    pub(crate) fn status(&self) -> Value {
        serde_json::from_str(&self.get("/status", "").1).unwrap()
    }

    pub(crate) fn keys(&self) -> u64 {
        self.status()["key_count"].as_u64().unwrap()
    }

    /// The node's waits are in rounds, and it runs fewer of them on a busy machine.
    pub(crate) fn rounds(&self) -> u64 {
        self.status()["counters"]["rounds"].as_u64().unwrap()
    }

    pub(crate) fn await_rounds(&self, count: u64) {
        let last = self.rounds() + count;
        eventually("its rounds go on", || self.rounds() >= last);
    }

    pub(crate) fn await_ready(&self) {
        eventually("the node is ready", || self.get("/readyz", "").0 == 200);
    }

    pub(crate) fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    /// The most memory that it has had, in MiB, where the system says.
    pub(crate) fn peak_memory(&self) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).ok()?;
        Some(status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse::<u64>().ok()? / 1024)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!("The log of {}, which was {}:\n{}", self.name, self.id, self.log());
        }
    }
}

pub(crate) fn signal(process: &Child, name: &str) {
    assert!(
        Command::new("sh")
            .arg("-c")
            .arg(format!("kill -s {name} {}", process.id()))
            .status()
            .unwrap()
            .success()
    );
    // The other threads of a process run on until one of them has taken the signal.
    if name == "STOP" {
        let options = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(Pid::from_child(process)), options).unwrap();
    }
}

/// Sends `request`, and returns all that comes back until the node closes the connection.
pub(crate) fn exchange(address: &str, request: &[u8], hang_up: bool) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), Vec::new());
    stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let _ = stream.write_all(request);
    let _ = hang_up.then(|| stream.shutdown(std::net::Shutdown::Write));
    let _ = stream.read_to_end(&mut response);
    String::from_utf8_lossy(&response).into_owned()
}

/// Passes a connection on to `target`, if that answers.
pub(crate) fn forward(outside: TcpStream, target: &str) {
    let Ok(inside) = TcpStream::connect(target) else { return };
    for (mut from, mut to) in [(outside.try_clone().unwrap(), inside.try_clone().unwrap()), (inside, outside)]
    {
        thread::spawn(move || (std::io::copy(&mut from, &mut to), to.shutdown(std::net::Shutdown::Both)));
    }
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let mut attempts = (0..1800).inspect(|&nth| thread::sleep(Duration::from_millis(50 * nth.min(1))));
    assert!(attempts.any(|_| holds()), "it never came true that {what}");
}

/// Waits until each of `keys` is on three of `nodes`, in ranges of three owners or more.
#[track_caller]
pub(crate) fn await_three_copies(nodes: &[Node], keys: usize) {
    eventually("every key has three copies", || {
        let statuses: Vec<Value> = nodes.iter().map(Node::status).collect();
        let mut holders: BTreeMap<String, Vec<[&Value; 2]>> = BTreeMap::new();
        for status in &statuses {
            for (range, holding) in
                status["ranges"].as_array().unwrap().iter().zip(status["holdings"].as_array().unwrap())
            {
                holders.entry(range.to_string()).or_default().push([&holding["keys"], &holding["bytes"]]);
            }
        }
        let agree =
            holders.values().all(|copies| copies.len() >= 3 && copies.iter().all(|copy| *copy == copies[0]));
        let counted: u64 = holders.values().map(|copies| copies[0][0].as_u64().unwrap()).sum();
        agree && counted >= keys as u64 && statuses.iter().all(|status| status["state"] == "serving")
    });
}

/// The same, in more than one range.
#[track_caller]
pub(crate) fn await_split(nodes: &[Node], keys: usize) {
    let owns_a_part = |node: &Node| {
        node.status()["ranges"][0].as_array().is_some_and(|ends| ends[0] != "" || !ends[1].is_null())
    };
    eventually("the key space splits", || nodes.iter().all(owns_a_part));
    await_three_copies(nodes, keys);
}

/// Bytes that do not compress.
pub(crate) fn noise(len: usize) -> Vec<u8> {
    (0u64..).flat_map(|nth| xxhash_rust::xxh3::xxh3_64(&nth.to_be_bytes()).to_be_bytes()).take(len).collect()
}

pub(crate) fn numbered(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|nth| format!("{prefix}-{nth:05}")).collect()
}

/// Each key as its own value.
#[track_caller]
pub(crate) fn store(node: &Node, keys: &[String]) {
    let () = node.redis().mset(&keys.iter().map(|key| (key, key)).collect::<Vec<_>>()).unwrap();
}

/// Clients that write new keys without pause, each through one address, and remember which
/// writes were acknowledged.
pub(crate) struct Writers {
    stop: Arc<AtomicBool>,
    acknowledged: Arc<Mutex<Vec<String>>>,
    threads: Vec<JoinHandle<()>>,
}

impl Writers {
    pub(crate) fn start(nodes: &[Node]) -> Self {
        let (stop, acknowledged) = (Arc::new(AtomicBool::new(false)), Arc::new(Mutex::new(Vec::new())));
        let writer = |(writer, node): (usize, &Node)| {
            let (stop, acknowledged) = (stop.clone(), acknowledged.clone());
            let client = redis::Client::open(format!("redis://{}", node.client)).unwrap();
            thread::spawn(move || {
                let mut keys = (0u32..)
                    .map(|nth| format!("{:08x}-{writer}", nth.reverse_bits()))
                    .take_while(|_| !stop.load(Ordering::Relaxed));
                while keys.next().is_some() {
                    if let Ok(mut connection) = client.get_connection() {
                        let written =
                            keys.by_ref().take_while(|key| connection.set::<_, _, ()>(key, key).is_ok());
                        written.for_each(|key| acknowledged.lock().unwrap().push(key));
                    }
                    thread::sleep(Duration::from_millis(20));
                }
            })
        };
        Self { threads: nodes.iter().enumerate().map(writer).collect(), stop, acknowledged }
    }

    pub(crate) fn await_more(&self) {
        let count = || self.acknowledged.lock().unwrap().len();
        let before = count();
        eventually("writes go on", || count() > before + 100);
    }

    pub(crate) fn so_far(&self) -> Vec<String> {
        self.acknowledged.lock().unwrap().clone()
    }

    pub(crate) fn finish(self) -> Vec<String> {
        self.stop.store(true, Ordering::Relaxed);
        self.threads.into_iter().for_each(|thread| thread.join().unwrap());
        self.acknowledged.lock().unwrap().clone()
    }
}

/// Those of `keys` that `node` does not return as their own values.
pub(crate) fn missing(node: &Node, keys: &[String]) -> Vec<String> {
    let mut connection = node.redis();
    let values = keys
        .chunks(1000)
        .flat_map(|keys| redis::cmd("MGET").arg(keys).query::<Vec<Option<String>>>(&mut connection).unwrap());
    keys.iter()
        .zip(values)
        .filter(|(key, value)| value.as_ref() != Some(key))
        .map(|(key, _)| key.clone())
        .collect()
}
