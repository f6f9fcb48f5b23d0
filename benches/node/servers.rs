//! The servers under test: child processes on loopback, with their data in a temporary directory.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tempfile::TempDir;

const PGRID: &str = env!("CARGO_BIN_EXE_pgrid");

pub(crate) struct Servers {
    pub name: &'static str,
    /// Where clients connect.
    pub addresses: Vec<String>,
    processes: Vec<Child>,
    founder: String,
    directory: TempDir,
}

impl Servers {
    pub(crate) fn etcd() -> Self {
        let (mut servers, peers) = (Self::none("etcd"), [(); 3].map(|()| free_address()));
        let members: Vec<String> =
            (0..).zip(&peers).map(|(nth, peer)| format!("m{nth}=http://{peer}")).collect();
        for (nth, peer) in (0..).zip(&peers) {
            let (client, cluster) = (free_address(), members.join(","));
            servers.spawn("etcd", &format!(
                "--name m{nth} --initial-cluster {cluster} --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer} \
                 --listen-client-urls http://{client} --advertise-client-urls http://{client}"
            ));
            servers.addresses.push(client);
        }
        servers
            .addresses
            .iter()
            .for_each(|address| await_reply(address, "GET /health HTTP/1.0\r\n\r\n", "\"true\""));
        servers
    }

    pub(crate) fn redis() -> Self {
        let (mut servers, address) = (Self::none("redis"), free_address());
        let port = address.rsplit(':').next().unwrap_or_default();
        servers.spawn(
            "redis-server",
            &format!("--bind 127.0.0.1 --port {port} --appendonly yes --appendfsync always"),
        );
        await_reply(&address, "PING\r\nQUIT\r\n", "PONG");
        servers.addresses.push(address);
        servers
    }

    pub(crate) fn pgrid() -> Self {
        let mut servers = Self::none("pgrid");
        assert!(
            Command::new(PGRID)
                .arg("keygen")
                .arg(servers.directory.path().join("secret"))
                .output()
                .is_ok_and(|it| it.status.success())
        );
        servers.addresses = (0..3).map(|_| servers.spawn_pgrid()).collect();
        servers.addresses.iter().for_each(|address| await_reply(address, "INFO\r\nQUIT\r\n", "ready:1"));
        servers
    }

    /// Returns a test of whether the new node is ready.
    pub(crate) fn add_pgrid_node(&mut self) -> impl Fn() -> bool + Clone + use<> {
        let (address, ready) = (self.spawn_pgrid(), Arc::new(AtomicBool::new(false)));
        let flag = ready.clone();
        std::thread::spawn(move || {
            await_reply(&address, "INFO\r\nQUIT\r\n", "ready:1");
            flag.store(true, Ordering::Relaxed);
        });
        move || ready.load(Ordering::Relaxed)
    }

    pub(crate) fn peak_memory(&self) -> f64 {
        self.processes
            .iter()
            .filter_map(|process| crate::memory::read(process.id(), "VmHWM"))
            .fold(0.0, f64::max)
    }

    /// Under `target`, since the system's temporary directory may be in memory, where a sync is free.
    fn none(name: &'static str) -> Self {
        let directory = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).expect("a temporary directory");
        Self { name, addresses: Vec::new(), processes: Vec::new(), founder: free_address(), directory }
    }

    fn spawn_pgrid(&mut self) -> String {
        let (nth, client) = (self.processes.len(), free_address());
        let listen = if nth == 0 { &self.founder } else { "127.0.0.1:0" };
        let flags = format!(
            "--rules pgrid --secret-file secret --listen {listen} --client {client} --http 127.0.0.1:0 --join {}",
            self.founder
        );
        self.spawn(PGRID, &format!("node --data n{nth} {flags}"));
        client
    }

    fn spawn(&mut self, program: &str, line: &str) {
        let mut command = Command::new(program);
        command
            .args(line.split_whitespace())
            .current_dir(self.directory.path())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        self.processes
            .push(command.spawn().unwrap_or_else(|error| panic!("{program}: {error}; run benches/node.sh")));
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        self.processes.iter_mut().for_each(|process| drop(process.kill().and_then(|()| process.wait())));
    }
}

fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0")
        .and_then(|listener| listener.local_addr())
        .expect("a free port")
        .to_string()
}

fn await_reply(address: &str, request: &str, expected: &str) {
    let ask = || {
        std::thread::sleep(Duration::from_millis(200));
        let (mut stream, mut reply) = (TcpStream::connect(address)?, String::new());
        stream.write_all(request.as_bytes())?;
        stream.read_to_string(&mut reply).map(|_| reply)
    };
    assert!(
        (0..6000).any(|_| ask().is_ok_and(|reply| reply.contains(expected))),
        "{address} never became ready"
    );
}
