//! Child processes on loopback, which end when they are dropped.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

const LONGEST_START: Duration = Duration::from_secs(300);
const LONGEST_SILENCE: Duration = Duration::from_secs(5);

pub(crate) struct Process {
    command: Command,
    child: Child,
    /// Of the runs before the last restart.
    earlier_peak: u64,
}

impl Process {
    pub(crate) fn spawn(program: impl AsRef<Path>, arguments: &str, directory: &TempDir) -> Self {
        let mut command = Command::new(program.as_ref());
        command.args(arguments.split_whitespace()).current_dir(directory);
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let child =
            command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}; run benches/node.sh"));
        Self { command, child, earlier_peak: 0 }
    }

    /// Kills it, starts it again, and returns the moment of that start.
    pub(crate) fn restart(&mut self) -> Instant {
        self.earlier_peak = self.peak_memory();
        self.kill();
        let start = Instant::now();
        self.child = self.command.spawn().expect("a restart");
        start
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).expect("a process to signal");
    }

    /// In bytes.
    pub(crate) fn peak_memory(&self) -> u64 {
        self.earlier_peak.max(crate::memory::read(self.child.id(), "VmHWM").unwrap_or_default() as u64)
    }

    /// Asks again after each `pause`, until the reply has `expected` in it.
    pub(crate) fn await_reply(&mut self, address: &str, request: &str, expected: &str, pause: Duration) {
        let start = Instant::now();
        while !exchange(address, request).is_ok_and(|reply| reply.contains(expected)) {
            assert!(matches!(self.child.try_wait(), Ok(None)), "{:?} has exited", self.command);
            assert!(start.elapsed() < LONGEST_START, "{:?} never said {expected}", self.command);
            std::thread::sleep(pause);
        }
    }

    fn kill(&mut self) {
        drop(self.child.kill().and_then(|()| self.child.wait()));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Under `target`, since the system's temporary directory may be in memory, where a sync is free.
pub(crate) fn directory() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).expect("a temporary directory")
}

/// Never the same twice, since a server may not yet have bound the one that it was given.
pub(crate) fn free_address() -> String {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    loop {
        let address = TcpListener::bind("127.0.0.1:0").and_then(|it| it.local_addr()).expect("a free port");
        if GIVEN.lock().expect("the ports given").insert(address.port()) {
            return address.to_string();
        }
    }
}

/// The request must make the server hang up once it has answered.
pub(crate) fn exchange(address: &str, request: &str) -> io::Result<String> {
    let (mut stream, mut reply) = (TcpStream::connect(address)?, String::new());
    stream.set_read_timeout(Some(LONGEST_SILENCE))?;
    stream.write_all(request.as_bytes())?;
    stream.read_to_string(&mut reply)?;
    Ok(reply)
}
