//! Listening, with a bound on connections.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

/// Runs `serve` for each connection, `limit` at a time. Any more are told `refusal` and closed.
pub(super) async fn accept<F: Future<Output = ()> + 'static>(
    listener: TcpListener,
    limit: usize,
    refusal: &'static [u8],
    serve: impl Fn(TcpStream) -> F,
) {
    let room = Arc::new(Semaphore::new(limit));
    loop {
        match (listener.accept().await, room.clone().try_acquire_owned()) {
            (Ok((stream, _)), Ok(place)) => {
                let _ = stream.set_nodelay(true);
                let served = serve(stream);
                actix_rt::spawn(async move { drop((served.await, place)) });
            }
            (Ok((stream, _)), Err(_)) => {
                drop(stream.into_std().and_then(|mut stream| io::Write::write(&mut stream, refusal)))
            }
            (Err(error), _) => {
                // Out of file descriptors, most likely. Trying again at once would spin.
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        }
    }
}

pub(super) async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}
