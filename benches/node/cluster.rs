//! The pgrid nodes under test, with the default rules.

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::client::{Protocol, Target};
use crate::process::{self, Process, free_address};
use crate::status::Status;

/// The default, given all the same so that the environment cannot change it.
pub(crate) const CACHE_MIB: u64 = 128;
pub(crate) const POLL: Duration = Duration::from_millis(250);
pub(crate) const LONGEST_MOVE: Duration = Duration::from_secs(600);
/// Longer than the gaps between one move and the next.
const CALM: Duration = Duration::from_secs(15);

pub(crate) struct Cluster {
    // Fields are dropped in order, and the nodes must end before their directory goes.
    pub nodes: Vec<Node>,
    flags: String,
    directory: TempDir,
}

pub(crate) struct Node {
    pub process: Process,
    pub data: PathBuf,
    peer: String,
    client: String,
    http: String,
}

/// `PGRID_BIN` names another release to measure.
fn program() -> PathBuf {
    let path = std::env::var_os("PGRID_BIN").unwrap_or_else(|| env!("CARGO_BIN_EXE_pgrid").into());
    // The nodes run in another directory.
    std::fs::canonicalize(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

impl Cluster {
    /// Returns once all are ready.
    pub(crate) fn start(size: usize, flags: &str) -> Self {
        let directory = process::directory();
        let keygen = Command::new(program()).args(["keygen", "secret"]).current_dir(&directory).output();
        assert!(keygen.as_ref().is_ok_and(|output| output.status.success()), "no secret: {keygen:?}");
        let mut cluster = Self { nodes: Vec::new(), flags: flags.to_owned(), directory };
        cluster.grow_to(size);
        cluster.nodes.iter_mut().for_each(Node::await_ready);
        cluster
    }

    /// Does not wait for the new nodes.
    pub(crate) fn grow_to(&mut self, size: usize) {
        for nth in self.nodes.len()..size {
            let [peer, client, http] = [(); 3].map(|()| free_address());
            let founder = self.nodes.first().map_or(&peer, |first| &first.peer);
            let arguments = format!(
                "node --data n{nth} --secret-file secret --cache-mib {CACHE_MIB} \
                 --listen {peer} --client {client} --http {http} --join {founder} {}",
                self.flags
            );
            let process = Process::spawn(program(), &arguments, &self.directory);
            let data = self.directory.path().join(format!("n{nth}"));
            self.nodes.push(Node { process, data, peer, client, http });
        }
    }

    pub(crate) fn target(&self) -> Target {
        let addresses = self.nodes.iter().map(|node| node.client.clone()).collect();
        Target { protocol: Protocol::Redis, addresses }
    }

    /// `None` unless all answer.
    pub(crate) fn statuses(&self) -> Option<Vec<Status>> {
        self.nodes.iter().map(Node::status).collect()
    }

    /// The largest node's, in bytes.
    pub(crate) fn peak_memory(&self) -> u64 {
        self.nodes.iter().map(|node| node.process.peak_memory()).max().unwrap_or_default()
    }

    /// Waits until every node has some of the `keys`, no copy is left over, and none moves any more.
    /// Returns when the last one moved, and the nodes' statuses since.
    pub(crate) fn await_spread(&self, keys: u64) -> (Instant, Vec<Status>) {
        let (start, mut last_move, mut counts) = (Instant::now(), Instant::now(), Vec::new());
        while start.elapsed() < LONGEST_MOVE {
            std::thread::sleep(POLL);
            let Some(nodes) = self.statuses() else { continue };
            let now = Vec::from_iter(nodes.iter().map(|node| (node.key_count, node.counters.keys_moved_in)));
            if now != counts {
                (counts, last_move) = (now, Instant::now());
            }
            let is_spread = nodes.iter().all(|node| node.state == "serving" && node.key_count > 0)
                && nodes.iter().map(|node| node.key_count).sum::<u64>() == nodes[0].replicas * keys;
            if is_spread && last_move.elapsed() > CALM {
                return (last_move, nodes);
            }
        }
        panic!("not at rest after {LONGEST_MOVE:?}; keys held and moved in: {counts:?}");
    }
}

impl Node {
    pub(crate) fn status(&self) -> Option<Status> {
        Status::fetch(&self.http)
    }

    /// Kills it, and returns the time from its next start until it answers a `PING`.
    pub(crate) fn time_restart(&mut self) -> Duration {
        let start = self.process.restart();
        self.process.await_reply(&self.client, "PING\r\nQUIT\r\n", "PONG", Duration::from_millis(1));
        let elapsed = start.elapsed();
        self.await_ready();
        elapsed
    }

    fn await_ready(&mut self) {
        self.process.await_reply(&self.client, "INFO\r\nQUIT\r\n", "ready:1", POLL);
    }
}
