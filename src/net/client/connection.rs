//! Moving a client's bytes, with a bound on how many wait and for how long.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::sleep;

use super::allowance::SMALL;
use super::session::Session;
use crate::net::port::within;

/// For a client that is half-way through a request, is not reading, or has not given the password.
pub(super) const STALL_TIME: Duration = Duration::from_secs(20);
const READ_LEN: usize = 16 << 10;
/// Of requests that wait because their client has not read the replies before them.
const MAX_UNSERVED_LEN: usize = 64 << 20;
/// A client that has sent as much, and reads nothing for so long, is waiting for us to read more.
const DEADLOCK_TIME: Duration = Duration::from_secs(2);

pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite,
    mut session: Session<'_>,
    idle_timeout: Duration,
) -> io::Result<()> {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let (mut input, mut output) = (BytesMut::new(), BytesMut::new());
    let (mut unflushed, mut has_hung_up) = (false, false);
    loop {
        while output.len() < SMALL && session.serve_some(&mut input, &mut output).await {}
        unflushed |= !output.is_empty();
        if session.is_over || (has_hung_up && output.len() < SMALL) {
            break;
        }
        let (backlog, arriving) = (output.len(), session.arriving());
        let needs_little = backlog == 0 && arriving.max(session.queued()) <= SMALL;
        if needs_little && (session.allowance.reset() || output.capacity() > 4 * SMALL) {
            (input, output) = (BytesMut::from(&input[..]), BytesMut::new());
        }

        // Some clients send a whole pipeline before they read, so reading goes on while replies wait.
        let is_overrun = input.len() >= MAX_UNSERVED_LEN;
        let read = async {
            match session.allowance.extend_to(arriving.max(input.len())).await {
                Err(_) if arriving > SMALL => return Ok(None),
                Err(_) => std::future::pending().await,
                Ok(()) => input.reserve(READ_LEN),
            }
            reader.read_buf(&mut input).await.map(Some)
        };
        let write = async {
            writer.write_buf(&mut output).await?;
            writer.flush().await
        };
        let is_idle = !unflushed && arriving == 0 && session.queued() <= SMALL && session.is_admitted;
        let patience = match (is_overrun, is_idle) {
            (true, _) => DEADLOCK_TIME,
            (_, true) => idle_timeout,
            _ => STALL_TIME.min(idle_timeout),
        };
        tokio::select! {
            biased;
            written = write, if unflushed => unflushed = written.map(|()| !output.is_empty())?,
            read = read, if !is_overrun && !has_hung_up => match read? {
                Some(len) => has_hung_up = len == 0,
                None => session.turn_away(&mut output),
            },
            () = sleep(patience) => if is_overrun {
                session.break_off(overrun(), &mut output)
            } else {
                return Ok(());
            },
        }
    }
    let was_overrun = input.len() >= MAX_UNSERVED_LEN;
    drop(input);
    let say_the_rest = async {
        writer.write_all(&output).await?;
        writer.shutdown().await
    };
    // The client may not read until it has sent everything. Closing on unread bytes would also lose our last ones.
    let ignore_the_rest = async {
        if was_overrun { tokio::io::copy(&mut reader, &mut tokio::io::sink()).await } else { Ok(0) }
    };
    within(STALL_TIME, async { tokio::try_join!(say_the_rest, ignore_the_rest).map(drop) }).await
}

fn overrun() -> String {
    format!(
        "this request and those after it were not done: over {MAX_UNSERVED_LEN} bytes of them were sent before the replies were read; send shorter pipelines"
    )
}
