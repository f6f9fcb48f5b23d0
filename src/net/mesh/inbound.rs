//! Connections that other nodes dial.

use std::io;
use std::rc::Rc;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::{Arrival, HANDSHAKE_TIME, HEARTBEAT, IDLE_TIME, Mesh};
use crate::net::port::{self, within};
use crate::net::tls::explain;
use crate::net::wire::{self, Frame, Membership};
use crate::routing::PeerId;

const MAX_CONNECTIONS: usize = 2048;
/// About what a frame costs beyond its bytes, once it is decoded and queued.
const FRAME_OVERHEAD: usize = 512;

impl Mesh {
    pub(in crate::net) async fn listen(self: Rc<Self>, listener: TcpListener) {
        let serve = |stream: TcpStream| {
            let (mesh, caller) = (self.clone(), stream.peer_addr());
            async move {
                if let (Err(error), Ok(caller)) = (mesh.serve(stream).await, caller)
                    && error.kind() == io::ErrorKind::PermissionDenied
                {
                    mesh.complain(format!("refused a peer at {}: {error}", caller.ip()));
                }
            }
        };
        port::accept(listener, MAX_CONNECTIONS, b"", serve).await;
    }

    async fn serve(self: &Rc<Self>, stream: TcpStream) -> io::Result<()> {
        let handshake = async {
            let mut stream = self.credentials.tls.acceptor.accept(stream).await.map_err(explain)?;
            let greeting = wire::greet(&mut stream, &self.greeting()).await?;
            Ok((stream, greeting))
        };
        let (stream, greeting) = within(HANDSHAKE_TIME, handshake).await?;
        let caller = &greeting.sender;
        if caller.id == self.own.borrow().id {
            // A twin that has only just started is asking whether it may, and needs nothing from us.
            if greeting.run.is_some_and(|run| run.membership != Membership::New) {
                self.face_twin(&greeting);
            }
            return Ok(());
        }
        self.meet(caller);
        let (reader, writer) = tokio::io::split(stream);
        tokio::try_join!(self.read_frames(caller.id, BufReader::new(reader)), beat(writer)).map(drop)
    }

    async fn read_frames(
        self: &Rc<Self>,
        caller: PeerId,
        mut stream: impl AsyncRead + Unpin,
    ) -> io::Result<()> {
        loop {
            let len = within(2 * IDLE_TIME, wire::read_len(&mut stream, wire::MAX_FRAME_LEN)).await?;
            let room = self
                .room
                .clone()
                .acquire_many_owned((len + FRAME_OVERHEAD) as u32)
                .await
                .map_err(io::Error::other)?;
            let mut body = vec![0; len];
            // A stalled frame keeps its room from everyone else, so it must come at 256 KiB a second.
            within(HEARTBEAT * (5 + (len >> 18) as u32), stream.read_exact(&mut body)).await?;
            self.bytes[1].update(|received| received + 4 + len as u64);
            self.reinstate(caller);
            match wire::decode(&body) {
                Ok(Frame::Listings(listings)) => self.learn(listings),
                Ok(Frame::Peer(envelope)) if envelope.from != caller => {
                    return Err(wire::refusal("it spoke for another peer"));
                }
                Ok(Frame::Peer(_)) if self.is_deaf.get() => {}
                Ok(frame) => (self.deliver)(Arrival::Frame(caller, frame, room)),
                Err(_) => {
                    self.complain(format!("dropped a frame from peer {caller} that this release cannot read"))
                }
            }
        }
    }
}

/// Lets the caller tell a slow reader from a dead link, which TCP takes minutes to do.
async fn beat(mut stream: impl AsyncWrite + Unpin) -> io::Result<()> {
    loop {
        tokio::time::sleep(HEARTBEAT).await;
        stream.write_all(&[0]).await?;
        stream.flush().await?;
    }
}
