//! The servers that pgrid is measured beside.

use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;

use crate::process::{self, Process, free_address};

const PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Rival {
    /// Where clients connect.
    pub addresses: Vec<String>,
    // Fields are dropped in order, and the processes must end before their directory goes.
    _processes: Vec<Process>,
    _directory: TempDir,
}

impl Rival {
    /// Three members.
    pub(crate) fn etcd() -> Self {
        let directory = process::directory();
        let [peers, clients] = [(); 2].map(|()| [(); 3].map(|()| free_address()));
        let members = [0, 1, 2].map(|nth| format!("m{nth}=http://{}", peers[nth])).join(",");
        let mut processes = [0, 1, 2].map(|nth| {
            let (peer, client) = (&peers[nth], &clients[nth]);
            let arguments = format!(
                "--name m{nth} --initial-cluster {members} \
                 --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer} \
                 --listen-client-urls http://{client} --advertise-client-urls http://{client}"
            );
            Process::spawn("etcd", &arguments, &directory)
        });
        for (process, client) in processes.iter_mut().zip(&clients) {
            process.await_reply(client, "GET /health HTTP/1.0\r\n\r\n", "\"true\"", PAUSE);
        }
        Self { addresses: clients.into(), _processes: processes.into(), _directory: directory }
    }

    /// One server that syncs each write, if Redis is installed.
    pub(crate) fn redis() -> Option<Self> {
        Command::new("redis-server").arg("--version").output().ok()?;
        let (directory, address) = (process::directory(), free_address());
        let port = address.rsplit(':').next().unwrap_or_default();
        let arguments = format!("--bind 127.0.0.1 --port {port} --appendonly yes --appendfsync always");
        let mut process = Process::spawn("redis-server", &arguments, &directory);
        process.await_reply(&address, "PING\r\nQUIT\r\n", "PONG", PAUSE);
        Some(Self { addresses: vec![address], _processes: vec![process], _directory: directory })
    }
}
