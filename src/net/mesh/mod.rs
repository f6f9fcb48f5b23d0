//! The connections between nodes.
//!
//! A connection carries frames one way, from the node that dialled it, and heartbeats the other way.
//! Nothing here retransmits: the peer expects to lose messages, so a full queue or a dead link
//! simply drops them.

mod inbound;
mod outbound;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::book::{Book, Listing};
use super::tls::PeerTls;
use super::wire::{self, Frame, Greeting, Terms};
use crate::actor::WallClock;
use crate::peer::{Micros, Traffic};
use crate::routing::PeerId;
use outbound::Lane;

const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const HEARTBEAT: Duration = Duration::from_secs(1);
/// A connection that has carried nothing for so long is closed.
const IDLE_TIME: Duration = Duration::from_secs(60);
/// Of frames that have been read and not yet handled or synced. Beyond it, reading stops.
const INBOUND_BYTES: usize = 3 * wire::MAX_FRAME_LEN;
const RENEWAL: Duration = Duration::from_secs(3600);
const COMPLAINT_INTERVAL: Micros = 30_000_000;
const MAX_COMPLAINTS: usize = 64;

/// Holds a frame's place in the inbound budget.
pub(super) type Room = OwnedSemaphorePermit;

pub(super) enum Arrival {
    Frame(PeerId, Frame, Room),
    /// A peer that answered at an address where we did not know it to be.
    Met(PeerId),
    BookChanged,
}

pub(super) struct Mesh {
    pub book: RefCell<Book>,
    /// Bytes of frames, sent and received.
    pub bytes: [Cell<u64>; 2],
    /// The peer can store nothing more, so its messages are dropped.
    pub is_deaf: Cell<bool>,
    own: RefCell<Listing>,
    terms: Terms,
    tls: PeerTls,
    clock: WallClock,
    /// Two for each peer, so that queries never queue behind a transfer.
    lanes: RefCell<BTreeMap<(PeerId, bool), Rc<Lane>>>,
    room: Arc<Semaphore>,
    deliver: Box<dyn Fn(Arrival)>,
    complaints: RefCell<BTreeMap<String, Micros>>,
}

impl Mesh {
    pub(super) fn new(
        own: Listing,
        known: &[Listing],
        terms: Terms,
        tls: PeerTls,
        deliver: Box<dyn Fn(Arrival)>,
    ) -> Rc<Self> {
        let mut book = Book::default();
        known.iter().for_each(|listing| _ = book.file(listing));
        let mesh = Rc::new(Self {
            book: RefCell::new(book),
            bytes: Default::default(),
            is_deaf: Cell::new(false),
            own: RefCell::new(own.clone()),
            terms,
            tls,
            clock: WallClock::start(),
            lanes: RefCell::default(),
            room: Arc::new(Semaphore::new(INBOUND_BYTES)),
            deliver,
            complaints: RefCell::default(),
        });
        mesh.announce(own.address);
        mesh
    }

    pub(super) fn send(self: &Rc<Self>, to: PeerId, frame: &Frame) {
        let is_bulk = matches!(frame, Frame::Peer(envelope) if envelope.traffic() == Traffic::Transfer);
        let open = self.lanes.borrow().get(&(to, is_bulk)).cloned();
        if let Some(lane) = open.or_else(|| self.open_lane(to, is_bulk)) {
            lane.push(frame);
        }
    }

    /// Tells everyone where we are, or with `None` that we have left.
    pub(super) fn announce(&self, address: Option<String>) {
        let mut own = self.own.borrow().clone();
        let earlier = self.book.borrow().get(own.id).map_or(0, |listing| listing.since);
        (own.address, own.since) = (address, self.clock.now().max(earlier.saturating_add(1)));
        self.own.replace(own.clone());
        self.learn(vec![own]);
    }

    pub(super) async fn keep_announcing(self: Rc<Self>) {
        loop {
            tokio::time::sleep(RENEWAL).await;
            let address = self.own.borrow().address.clone();
            self.announce(address);
        }
    }

    fn learn(&self, mut listings: Vec<Listing>) {
        listings.retain(|listing| self.book.borrow_mut().file(listing));
        if listings.is_empty() {
            return;
        }
        // A peer that has restarted must be answered at once, not when our back-off ends.
        let mut lanes = self.lanes.borrow_mut();
        for key in listings.iter().flat_map(|listing| [(listing.id, false), (listing.id, true)]) {
            lanes.get(&key).inspect(|lane| lane.redial());
        }
        let news = Frame::Listings(listings);
        lanes.iter_mut().filter(|((_, is_bulk), _)| !is_bulk).for_each(|(_, lane)| lane.push(&news));
        (self.deliver)(Arrival::BookChanged);
    }

    fn greeting(&self) -> Greeting {
        let (sender, book) = (self.own.borrow().clone(), self.book.borrow().digest());
        Greeting { version: wire::VERSION, terms: self.terms.clone(), sender, book }
    }

    /// Warns, but not of the same thing twice in a while, and not without bound.
    fn complain(&self, complaint: String) {
        let (mut complaints, now) = (self.complaints.borrow_mut(), self.clock.now());
        complaints.retain(|_, &mut at| now - at < COMPLAINT_INTERVAL);
        if complaints.len() < MAX_COMPLAINTS && !complaints.contains_key(&complaint) {
            tracing::warn!("{complaint}");
            complaints.insert(complaint, now);
        }
    }
}
