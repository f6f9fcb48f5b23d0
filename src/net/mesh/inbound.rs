//! Connections that other nodes dial.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use super::{Arrival, Expectation, FRAME_OVERHEAD, HANDSHAKE_TIME, HEARTBEAT, IDLE_TIME, Mesh};
use crate::net::port::{self, within};
use crate::net::tls::explain;
use crate::net::wire::{self, Frame, Membership};
use crate::routing::PeerId;
use crate::store::LARGE_VALUE_LEN;

/// Of small and of large frames that have been read and not yet handled or synced. Beyond it, reading stops.
const ROOM_BYTES: [usize; 2] = [wire::MAX_FRAME_LEN, 2 * wire::MAX_FRAME_LEN];

/// Where frames come in, on any thread.
pub(super) struct Intake {
    pub deliver: Box<dyn Fn(Arrival) + Send + Sync>,
    pub bytes_received: AtomicU64,
    rooms: [Arc<Semaphore>; 2],
}

impl Mesh {
    pub(in crate::net) async fn listen(self: Rc<Self>, listener: TcpListener, max_connections: usize) {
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
        port::accept(listener, max_connections, b"", serve).await;
    }

    async fn serve(self: &Rc<Self>, stream: TcpStream) -> io::Result<()> {
        let (worker, credentials, ours) = (self.workers.pick(), self.credentials.clone(), self.greeting());
        let handshake = move |stream| async move {
            let mut stream = credentials.access.peer_tls().acceptor.accept(stream).await.map_err(explain)?;
            let greeting = wire::greet(&mut stream, &ours).await?;
            Ok((stream, greeting))
        };
        let (stream, greeting) =
            worker.serve(stream, |stream| within(HANDSHAKE_TIME, handshake(stream))).await?;
        let caller = &greeting.sender;
        if caller.id == self.own_id() {
            // A twin that has only just started is asking whether it may, and needs nothing from us.
            if greeting.run.membership != Membership::New {
                self.face_twin(&greeting);
            }
            return Ok(());
        }
        let seeks_another = greeting.sought.is_some_and(|sought| sought != self.own_id());
        self.meet(&greeting, if seeks_another { Expectation::SameCluster } else { Expectation::None })?;
        let (intake, caller) = (self.intake.clone(), caller.id);
        let pump = async move || {
            let (reader, writer) = tokio::io::split(stream);
            tokio::try_join!(intake.read_frames(caller, BufReader::new(reader)), beat(writer)).map(drop)
        };
        worker.run(pump).await
    }
}

impl Intake {
    pub(super) fn new(deliver: Box<dyn Fn(Arrival) + Send + Sync>) -> Self {
        let rooms = ROOM_BYTES.map(|bytes| Arc::new(Semaphore::new(bytes)));
        Self { deliver, bytes_received: AtomicU64::new(0), rooms }
    }

    async fn read_frames(&self, caller: PeerId, mut stream: impl AsyncRead + Unpin) -> io::Result<()> {
        loop {
            let len = within(2 * IDLE_TIME, wire::read_len(&mut stream, wire::MAX_FRAME_LEN)).await?;
            let rooms = self.rooms[usize::from(len >= LARGE_VALUE_LEN)].clone();
            let permit =
                rooms.acquire_many_owned((len + FRAME_OVERHEAD) as u32).await.map_err(io::Error::other)?;
            let mut body = vec![0; len];
            // A stalled frame keeps its room from everyone else, so it must come at 256 KiB a second.
            within(HEARTBEAT * (5 + (len >> 18) as u32), stream.read_exact(&mut body)).await?;
            self.bytes_received.fetch_add(4 + len as u64, Ordering::Relaxed);
            match wire::decode(&body) {
                Ok(Frame::Peer(envelope)) if envelope.from != caller => {
                    return Err(wire::refusal("it spoke for another peer"));
                }
                Ok(frame) => (self.deliver)(Arrival::Frame(caller, frame, permit)),
                Err(_) => (self.deliver)(Arrival::Unreadable(caller)),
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
