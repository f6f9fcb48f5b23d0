//! Moving a client's bytes, with a bound on how many wait and for how long.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::sleep;

use super::allowance::SMALL;
use super::queries::MAX_REPLY_LEN;
use super::session::Session;
use crate::net::port::within;

/// For a client that is half-way through a request, is not reading, or has not given the password.
pub(super) const STALL_TIME: Duration = Duration::from_secs(20);
const READ_LEN: usize = 16 << 10;

pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite,
    mut session: Session<'_>,
    idle_timeout: Duration,
) -> io::Result<()> {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let (mut input, mut output) = (BytesMut::new(), BytesMut::new());
    let mut unflushed = false;
    while !session.is_over {
        let has_room = |session: &Session<'_>, output: &BytesMut| {
            output.len() < MAX_REPLY_LEN && session.allowance.covers(output.len())
        };
        while has_room(&session, &output) && session.serve_some(&mut input, &mut output).await {}
        unflushed |= !output.is_empty();
        if session.is_over {
            break;
        }
        let (backlog, arriving) = (output.len(), session.arriving());
        if backlog == 0 && arriving <= SMALL && (session.allowance.reset() || output.capacity() > 4 * SMALL) {
            (input, output) = (BytesMut::from(&input[..]), BytesMut::new());
        }

        // Some clients send a whole pipeline before they read, so reading goes on while replies wait.
        let read = async {
            session.allowance.extend_to(backlog.max(arriving)).await?;
            input.reserve(READ_LEN);
            reader.read_buf(&mut input).await
        };
        let write = async {
            writer.write_buf(&mut output).await?;
            writer.flush().await
        };
        let is_idle = !unflushed && arriving == 0 && session.is_admitted;
        tokio::select! {
            biased;
            written = write, if unflushed => unflushed = written.map(|()| !output.is_empty())?,
            read = read, if backlog < MAX_REPLY_LEN => if read? == 0 {
                while output.len() < MAX_REPLY_LEN && session.serve_some(&mut input, &mut output).await {}
                break;
            },
            () = sleep(if is_idle { idle_timeout } else { STALL_TIME.min(idle_timeout) }) => return Ok(()),
        }
    }
    within(STALL_TIME, writer.write_all(&output)).await?;
    within(STALL_TIME, writer.shutdown()).await
}
