//! Connections that this node dials: to send, and to join.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_rustls::client::TlsStream;

use super::{Arrival, Credentials, HANDSHAKE_TIME, HEARTBEAT, IDLE_TIME, Mesh};
use crate::net::book::FORGOTTEN;
use crate::net::port::within;
use crate::net::tls::{PEER_NAME, explain};
use crate::net::wire::{self, Frame, Greeting};
use crate::peer::Micros;
use crate::routing::PeerId;

const FIRST_BACK_OFF: Duration = Duration::from_millis(50);
/// Unless two rounds are shorter.
const LAST_BACK_OFF: Duration = Duration::from_secs(1);
/// A `--join` address is looked at again this often, in case another node has come to live there.
const REJOIN: Duration = Duration::from_secs(15);
/// How much may wait for a peer that is not connected, and for one that is.
const QUEUE_BYTES: [usize; 2] = [256 << 10, 16 << 20];

/// How long a new node listens before it founds a cluster. If it has taken the place of one whose disk
/// was wiped, that cluster keeps calling the address, and finds it by then.
pub(in crate::net) fn founding_delay(round: Micros) -> Duration {
    last_back_off(round) * 2
}

fn last_back_off(round: Micros) -> Duration {
    LAST_BACK_OFF.min(2 * Duration::from_micros(round))
}

/// Frames on their way to one peer. All that have gathered go in one write.
#[derive(Default)]
pub(super) struct Lane {
    queue: RefCell<Vec<u8>>,
    is_connected: Cell<bool>,
    filled: Notify,
    outdated: Notify,
}

impl Lane {
    pub(super) fn push(&self, frame: &Frame) {
        let mut queue = self.queue.borrow_mut();
        if queue.len() < QUEUE_BYTES[usize::from(self.is_connected.get())] && wire::encode(&mut queue, frame)
        {
            self.filled.notify_one();
        }
    }

    /// A peer that has restarted must be answered at once, not when our back-off ends.
    pub(super) fn redial(&self, has_moved: bool) {
        if has_moved || !self.is_connected.get() {
            self.outdated.notify_one();
        }
    }

    /// Waits for a frame. Returns false if none came for a long time.
    async fn has_work(&self) -> bool {
        while self.queue.borrow().is_empty() {
            if timeout(IDLE_TIME, self.filled.notified()).await.is_err() {
                return false;
            }
        }
        true
    }
}

impl Mesh {
    pub(super) fn open_lane(self: &Rc<Self>, to: PeerId, is_bulk: bool) -> Option<Rc<Lane>> {
        self.book.borrow().get(to)?.address.as_ref()?;
        let (mesh, lane) = (self.clone(), Rc::new(Lane::default()));
        self.lanes.borrow_mut().insert((to, is_bulk), lane.clone());
        let driven = lane.clone();
        actix_rt::spawn(async move {
            mesh.drive(to, &driven).await;
            mesh.lanes.borrow_mut().remove(&(to, is_bulk));
        });
        Some(lane)
    }

    /// Calls `address` until a peer answers there, and now and then afterwards. If that peer is this
    /// one and `is_only`, there is nobody to join.
    pub(in crate::net) async fn join(self: Rc<Self>, address: String, is_only: bool) {
        let mut back_off = FIRST_BACK_OFF;
        loop {
            match self.dial(&address).await {
                Ok((_, greeting)) => {
                    let is_us = greeting.sender.id == self.own.borrow().id;
                    if is_us && is_only {
                        sleep(founding_delay(self.credentials.terms.round)).await;
                    }
                    if is_only || !is_us {
                        (self.deliver)(Arrival::Met(greeting.sender.id));
                    }
                    sleep(REJOIN).await;
                }
                Err(error) => {
                    self.complain(format!("cannot join {address}, and will keep trying: {error}"));
                    sleep(back_off).await;
                    back_off = LAST_BACK_OFF.min(2 * back_off);
                }
            }
        }
    }

    /// A node that has gone down is called even with nothing to say, in case a new one starts in its place.
    async fn drive(self: &Rc<Self>, to: PeerId, lane: &Lane) {
        let Credentials { clock, terms, .. } = &self.credentials;
        let (mut back_off, mut down_since) = (FIRST_BACK_OFF, None);
        while down_since.is_some_and(|since| clock.now() - since < FORGOTTEN) || lane.has_work().await {
            let Some(address) = self.book.borrow().get(to).and_then(|listing| listing.address.clone()) else {
                return;
            };
            let attempt = async {
                let was_down_since = down_since.take();
                let Err(error) = self.deliver_to(to, &address, lane).await else { return };
                if error.kind() == io::ErrorKind::PermissionDenied {
                    self.complain(format!("refused the node at {address}: {error}"));
                }
                let was_connected = lane.is_connected.take();
                if ![io::ErrorKind::PermissionDenied, io::ErrorKind::AddrInUse].contains(&error.kind()) {
                    down_since = was_down_since.filter(|_| !was_connected).or(Some(clock.now()));
                }
                back_off =
                    if was_connected { FIRST_BACK_OFF } else { last_back_off(terms.round).min(2 * back_off) };
                lane.queue.take();
                sleep(back_off).await;
            };
            tokio::select! {
                () = attempt => {}
                () = lane.outdated.notified() => {}
            }
            lane.is_connected.set(false);
        }
    }

    /// Sends the lane's frames until it is idle.
    async fn deliver_to(self: &Rc<Self>, to: PeerId, address: &str, lane: &Lane) -> io::Result<()> {
        let (mut stream, Greeting { sender, book, .. }) = self.dial(address).await?;
        if sender.id != to {
            if sender.id != self.own.borrow().id {
                (self.deliver)(Arrival::Met(sender.id));
            }
            return Err(io::Error::new(io::ErrorKind::AddrInUse, "another peer lives there now"));
        }
        // The frames may name peers that the other has not heard of, and rest on rules that it has not.
        let mut opening = Vec::new();
        if let Some(charter) = self.charter_for(&sender) {
            wire::encode(&mut opening, &charter);
        }
        if book != self.book.borrow().digest() {
            wire::encode(&mut opening, &Frame::Listings(self.book.borrow().listings()));
        }
        within(HANDSHAKE_TIME, stream.write_all(&opening)).await?;
        lane.is_connected.set(true);
        let (reader, writer) = tokio::io::split(stream);
        tokio::select! {
            written = self.write_frames(lane, writer) => written,
            heard = hear_heartbeats(reader) => heard,
        }
    }

    async fn write_frames(&self, lane: &Lane, mut stream: impl AsyncWrite + Unpin) -> io::Result<()> {
        while lane.has_work().await {
            let frames = lane.queue.take();
            self.bytes[0].update(|sent| sent + frames.len() as u64);
            stream.write_all(&frames).await?;
            stream.flush().await?;
        }
        stream.shutdown().await
    }

    pub(super) async fn dial(self: &Rc<Self>, address: &str) -> io::Result<(TlsStream<TcpStream>, Greeting)> {
        let (stream, greeting) =
            within(HANDSHAKE_TIME, self.credentials.dial(address, &self.greeting())).await?;
        if greeting.sender.id == self.own.borrow().id {
            self.face_twin(&greeting);
        } else {
            self.meet(&greeting.sender);
        }
        Ok((stream, greeting))
    }
}

impl Credentials {
    pub(in crate::net) async fn dial(
        &self,
        address: &str,
        ours: &Greeting,
    ) -> io::Result<(TlsStream<TcpStream>, Greeting)> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let name = ServerName::try_from(PEER_NAME).map_err(io::Error::other)?;
        let mut stream = self.tls.connector.connect(name, stream).await.map_err(explain)?;
        let greeting = wire::greet(&mut stream, ours).await?;
        Ok((stream, greeting))
    }
}

async fn hear_heartbeats(mut stream: impl AsyncRead + Unpin) -> io::Result<()> {
    loop {
        within(5 * HEARTBEAT, stream.read_u8()).await?;
    }
}
