//! The threads that serve connections: TLS, frames and the Redis protocol.

use std::cell::Cell;
use std::io;

use actix_rt::{Arbiter, ArbiterHandle};
use tokio::net::TcpStream;
use tokio::sync::oneshot;

const MAX_THREADS: usize = 8;

pub(super) struct Workers {
    arbiters: Vec<Arbiter>,
    next: Cell<usize>,
}

#[derive(Clone)]
pub(super) struct Worker(ArbiterHandle);

pub(super) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

impl Workers {
    /// One core is left to the peer and one to the disk. With no more than those, handing work from
    /// thread to thread only adds to it.
    pub(super) fn count_for_machine() -> usize {
        cores().saturating_sub(2).min(MAX_THREADS)
    }

    /// With a `count` of none, the calling thread does their work.
    pub(super) fn start(count: usize) -> Self {
        Self { arbiters: (0..count).map(|_| Arbiter::new()).collect(), next: Cell::new(0) }
    }

    /// Each in turn.
    pub(super) fn pick(&self) -> Worker {
        let nth = self.next.replace((self.next.get() + 1) % self.arbiters.len().max(1));
        Worker(self.arbiters.get(nth).map_or_else(Arbiter::current, Arbiter::handle))
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        for arbiter in self.arbiters.drain(..) {
            arbiter.stop();
            let _ = arbiter.join();
        }
    }
}

impl Worker {
    /// Runs `work` on the worker's thread, for as long as the caller waits for it.
    pub(super) async fn run<T: Send + 'static, F: Future<Output = io::Result<T>> + 'static>(
        &self,
        work: impl FnOnce() -> F + Send + 'static,
    ) -> io::Result<T> {
        let (mut sender, outcome) = oneshot::channel();
        self.0.spawn_fn(move || {
            actix_rt::spawn(async move {
                tokio::select! {
                    outcome = work() => drop(sender.send(outcome)),
                    () = sender.closed() => {}
                }
            });
        });
        outcome.await.map_err(io::Error::other)?
    }

    /// The same, with a connection that from now on wakes the worker's thread and not the caller's.
    pub(super) async fn serve<T: Send + 'static, F: Future<Output = io::Result<T>> + 'static>(
        &self,
        stream: TcpStream,
        work: impl FnOnce(TcpStream) -> F + Send + 'static,
    ) -> io::Result<T> {
        let stream = stream.into_std()?;
        self.run(async move || work(TcpStream::from_std(stream)?).await).await
    }
}
