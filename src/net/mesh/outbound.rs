//! Connections that this node dials.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::sleep;
use tokio_rustls::client::TlsStream;

use super::lane::{Kind, Lane, Link};
use super::{Arrival, Credentials, Expectation, HANDSHAKE_TIME, HEARTBEAT, Mesh};
use crate::net::book::FORGOTTEN;
use crate::net::port::within;
use crate::net::tls::{PEER_NAME, explain};
use crate::net::wire::{self, Frame, Greeting};
use crate::net::workers::Worker;
use crate::peer::Micros;
use crate::routing::PeerId;

pub(super) const FIRST_BACK_OFF: Duration = Duration::from_millis(50);
/// Unless two rounds are shorter.
pub(super) const LAST_BACK_OFF: Duration = Duration::from_secs(1);

/// Why an address is dialled.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Join,
    Reach(PeerId),
    FindTwin,
}

/// How long a new node listens before it founds a cluster. If it has taken the place of one whose disk
/// was wiped, that cluster keeps calling the address, and finds it by then.
pub(in crate::net) fn founding_delay(round: Micros) -> Duration {
    last_back_off(round) * 2
}

fn last_back_off(round: Micros) -> Duration {
    LAST_BACK_OFF.min(2 * Duration::from_micros(round))
}

impl Mesh {
    pub(super) fn open_lane(self: &Rc<Self>, to: PeerId, kind: Kind) -> Option<Arc<Lane>> {
        self.book.borrow().get(to)?.address.as_ref()?;
        let (mesh, lane) = (self.clone(), Arc::new(Lane::default()));
        self.lanes.borrow_mut().insert((to, kind), lane.clone());
        let driven = lane.clone();
        actix_rt::spawn(async move {
            mesh.drive(to, &driven).await;
            mesh.lanes.borrow_mut().remove(&(to, kind));
        });
        Some(lane)
    }

    /// A node that has gone down is called even with nothing to say, in case a new one starts in its place.
    async fn drive(self: &Rc<Self>, to: PeerId, lane: &Arc<Lane>) {
        let Credentials { clock, terms, .. } = &*self.credentials;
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
                let was_connected = lane.link() == Link::Up;
                if ![io::ErrorKind::PermissionDenied, io::ErrorKind::AddrInUse].contains(&error.kind()) {
                    down_since = was_down_since.filter(|_| !was_connected).or(Some(clock.now()));
                }
                back_off =
                    if was_connected { FIRST_BACK_OFF } else { last_back_off(terms.round).min(2 * back_off) };
                lane.set_link(Link::Down);
                sleep(back_off).await;
            };
            tokio::select! {
                () = attempt => {}
                () = lane.outdated.notified() => {}
            }
            if lane.link() == Link::Up {
                lane.set_link(Link::Untried);
            }
        }
    }

    /// Sends the lane's frames until it is idle.
    async fn deliver_to(self: &Rc<Self>, to: PeerId, address: &str, lane: &Arc<Lane>) -> io::Result<()> {
        let (mut stream, greeting, worker) = self.dial(address, Purpose::Reach(to)).await?;
        let Greeting { sender, book, .. } = &greeting;
        if sender.id != to {
            self.note_successor(to, address, &greeting);
            if sender.id != self.own_id() {
                (self.intake.deliver)(Arrival::Met(sender.id));
            }
            return Err(io::Error::new(io::ErrorKind::AddrInUse, "another peer lives there now"));
        }
        // The frames may name peers that the other has not heard of, and rest on rules that it has not.
        let mut opening = Vec::new();
        if let Some(cluster_rules) = self.cluster_rules_for(sender) {
            wire::encode(&mut opening, &cluster_rules);
        }
        if *book != self.book.borrow().digest() {
            wire::encode(&mut opening, &Frame::Listings(self.book.borrow().listings()));
        }
        let (lane, sent) = (lane.clone(), self.bytes_sent.clone());
        let pump = async move || {
            within(HANDSHAKE_TIME, stream.write_all(&opening)).await?;
            lane.set_link(Link::Up);
            let (reader, writer) = tokio::io::split(stream);
            tokio::select! {
                written = lane.drain(writer, &sent) => written,
                heard = hear_heartbeats(reader) => heard,
            }
        };
        worker.run(pump).await
    }

    /// The worker is the one whose thread the connection wakes.
    pub(super) async fn dial(
        self: &Rc<Self>,
        address: &str,
        purpose: Purpose,
    ) -> io::Result<(TlsStream<TcpStream>, Greeting, Worker)> {
        let (sought, expected) = match purpose {
            Purpose::Join => (None, Expectation::SameCluster),
            Purpose::Reach(node) => (self.may_claim().then_some(node), Expectation::None),
            Purpose::FindTwin => (None, Expectation::None),
        };
        let (worker, credentials) = (self.workers.pick(), self.credentials.clone());
        let (address, ours) = (address.to_owned(), Greeting { sought, ..self.greeting() });
        let dial = async move || within(HANDSHAKE_TIME, credentials.dial(&address, &ours)).await;
        let (stream, greeting) = worker.run(dial).await?;
        if greeting.sender.id == self.own_id() {
            self.face_twin(&greeting);
        } else {
            self.meet(&greeting, expected)?;
        }
        Ok((stream, greeting, worker))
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
        let mut stream = self.access.peer_tls().connector.connect(name, stream).await.map_err(explain)?;
        let greeting = wire::greet(&mut stream, ours).await?;
        Ok((stream, greeting))
    }
}

async fn hear_heartbeats(mut stream: impl AsyncRead + Unpin) -> io::Result<()> {
    loop {
        within(5 * HEARTBEAT, stream.read_u8()).await?;
    }
}
