//! The connections between nodes.
//!
//! A connection carries frames one way, from the node that dialled it, and heartbeats the other way.
//! Nothing here retransmits: the peer expects to lose messages, so a full queue or a dead link
//! simply drops them. What is known of the nodes stays on the peer's thread, and each connection's bytes are
//! moved by a worker.

mod belonging;
mod inbound;
mod join;
mod lane;
mod outbound;
mod twin;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;

use super::access::Access;
use super::affiliation::Relation;
use super::book::{Book, FORGOTTEN, Listing, MAX_LISTINGS};
use super::cluster_rules::{ClusterRules, Stance};
use super::wire::{self, Frame, Greeting, Membership, Run, Terms};
use super::workers::Workers;
use crate::actor::WallClock;
use crate::peer::Micros;
use crate::routing::PeerId;
use belonging::{Expectation, Sightings};
use inbound::Intake;
pub(super) use join::IfAlone;
use lane::{Kind, Lane, Link};
pub(super) use outbound::founding_delay;
pub(super) use twin::explain_twin;

const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const HEARTBEAT: Duration = Duration::from_secs(1);
/// A connection that has carried nothing for so long is closed.
const IDLE_TIME: Duration = Duration::from_secs(60);
/// About what a frame costs beyond the keys and values in it, while it is queued.
const FRAME_OVERHEAD: usize = 512;
const RENEWAL: Duration = Duration::from_secs(3600);
const COMPLAINT_INTERVAL: Micros = 30_000_000;
const MAX_COMPLAINTS: usize = 64;

/// Holds a frame's place in the inbound budget.
pub(super) type Permit = OwnedSemaphorePermit;

pub(super) enum Arrival {
    Frame(PeerId, Frame, Permit),
    /// A frame from this peer that cannot be decoded.
    Unreadable(PeerId),
    /// A peer that answered at an address where we did not know it to be.
    Met(PeerId),
    BookChanged,
    /// This node has turned out to be of the wrong cluster.
    Claimed,
    /// The node at this address has our identity, and had it first.
    Twin(String),
}

/// What a node needs to greet another.
pub(super) struct Credentials {
    pub terms: Terms,
    pub access: Arc<Access>,
    pub clock: WallClock,
    pub run_id: u64,
}

pub(super) struct Mesh {
    pub book: RefCell<Book>,
    /// The peer can store nothing more, so its listing is not renewed.
    pub is_deaf: Cell<bool>,
    /// What greetings say of the peer: its membership, and the lead of its overlay's time.
    pub standing: Cell<(Membership, Micros)>,
    own: RefCell<Listing>,
    /// When each node last greeted us, in our steady time. Its listing goes by its own.
    heard: RefCell<BTreeMap<PeerId, Micros>>,
    sightings: RefCell<Sightings>,
    cluster_rules: RefCell<Option<ClusterRules>>,
    credentials: Arc<Credentials>,
    lanes: RefCell<BTreeMap<(PeerId, Kind), Arc<Lane>>>,
    bytes_sent: Arc<AtomicU64>,
    intake: Arc<Intake>,
    workers: Rc<Workers>,
    complaints: RefCell<BTreeMap<String, Micros>>,
}

impl Mesh {
    pub(super) fn new(
        mut own: Listing,
        known: &[Listing],
        credentials: Credentials,
        workers: Rc<Workers>,
        deliver: Box<dyn Fn(Arrival) + Send + Sync>,
    ) -> Rc<Self> {
        let mut book = Book::default();
        known.iter().for_each(|listing| _ = book.file(listing));
        own.has_moved =
            book.get(own.id).is_some_and(|before| before.has_moved || before.address != own.address);
        let mesh = Rc::new(Self {
            book: RefCell::new(book),
            is_deaf: Cell::new(false),
            own: RefCell::new(own.clone()),
            standing: Cell::default(),
            heard: RefCell::default(),
            sightings: RefCell::default(),
            cluster_rules: RefCell::default(),
            credentials: Arc::new(credentials),
            lanes: RefCell::default(),
            bytes_sent: Arc::default(),
            intake: Arc::new(Intake::new(deliver)),
            workers,
            complaints: RefCell::default(),
        });
        mesh.announce(own.address);
        mesh
    }

    pub(super) fn own_id(&self) -> PeerId {
        self.own.borrow().id
    }

    /// Random, and new at each start.
    pub(super) fn run_id(&self) -> u64 {
        self.credentials.run_id
    }

    pub(super) fn send(self: &Rc<Self>, to: PeerId, frame: Frame) {
        let kind = Kind::of(&frame);
        let open = self.lanes.borrow().get(&(to, kind)).cloned();
        if let Some(lane) = open.or_else(|| self.open_lane(to, kind)) {
            lane.push(frame);
        }
    }

    /// Whether a connection to `node` stands, which shows that its process is there.
    pub(super) fn reaches(&self, node: PeerId) -> bool {
        self.lanes.borrow().get(&(node, Kind::Small)).is_some_and(|lane| lane.link() == Link::Up)
    }

    /// Whether the peer may have a message from `node`. It takes any message as a sign that its own arrive, and
    /// would have every write wait for a replica that can call but not be called.
    pub(super) fn admits(&self, node: PeerId) -> bool {
        let lanes = self.lanes.borrow();
        let Some(lane) = lanes.get(&(node, Kind::Small)).filter(|lane| lane.link() == Link::Down) else {
            return true;
        };
        // In place of the reply, which would have had the lane try again.
        if lane.is_empty() {
            lane.push(Frame::Listings(Vec::new()));
        }
        false
    }

    /// Of frames, sent and received.
    pub(super) fn bytes(&self) -> [u64; 2] {
        [&*self.bytes_sent, &self.intake.bytes_received].map(|bytes| bytes.load(Ordering::Relaxed))
    }

    /// Tells everyone where we are, or with `None` that we have left.
    pub(super) fn announce(self: &Rc<Self>, address: Option<String>) {
        let mut own = self.own.borrow().clone();
        let earlier = self.book.borrow().get(own.id).map_or(0, |listing| listing.since);
        (own.address, own.since) = (address, WallClock::date().max(earlier.saturating_add(1)));
        self.own.replace(own.clone());
        self.learn(vec![own]);
    }

    /// Tells everyone that `node` has left, as it would have if it could.
    pub(super) fn strike_out(self: &Rc<Self>, node: PeerId) {
        let listed = self.book.borrow().get(node).filter(|listing| listing.address.is_some()).cloned();
        self.learn(listed.map(Listing::with_removal_toggled).into_iter().collect());
    }

    /// Strikes out `node` if the one that has `answered` at its `address` has taken its place.
    fn note_successor(self: &Rc<Self>, node: PeerId, address: &str, answered: &Greeting) {
        let (successor, run) = (&answered.sender, answered.run);
        // Two that run at once have been given one address by mistake.
        let has_greeted_since = self
            .heard
            .borrow()
            .get(&node)
            .is_some_and(|greeted| self.credentials.clock.now() - greeted < run.uptime);
        if successor.address.as_deref() == Some(address) && !successor.has_moved && !has_greeted_since {
            tracing::warn!(
                node = node.0,
                "a new node has taken the place of the one at {address}, which counts as gone"
            );
            self.strike_out(node);
        }
    }

    /// Whether `node` has been removed or replaced, or has gone to another cluster.
    pub(super) fn is_gone(&self, node: PeerId) -> bool {
        self.book.borrow().get(node).is_some_and(|listing| listing.removed_from.is_some())
            || self.relation_to(node) == Relation::Rival
    }

    /// A node that was removed while it was frozen or cut off does not know, and so does not list itself anew.
    pub(super) fn reinstate(self: &Rc<Self>, node: PeerId) {
        let removed = self.book.borrow().get(node).filter(|listing| listing.removed_from.is_some()).cloned();
        if let Some(listing) = removed {
            self.learn(vec![listing.with_removal_toggled()]);
        }
    }

    pub(super) async fn keep_announcing(self: Rc<Self>) {
        loop {
            tokio::time::sleep(RENEWAL).await;
            self.renew();
        }
    }

    /// Makes our rules known, if they or our wish have changed.
    pub(super) fn proclaim(self: &Rc<Self>, cluster_rules: &ClusterRules, stance: Stance) {
        if self.own.borrow_mut().rules.replace(stance) != Some(stance) {
            self.cluster_rules.replace(Some(cluster_rules.clone()));
            self.lanes.borrow().iter().for_each(|(&(to, _), lane)| self.update_rules_of(to, lane));
            self.renew();
        }
    }

    /// The other nodes of the cluster, whether or not they are up, and those that have long been silent.
    pub(super) fn others_and_forgotten(&self) -> (Vec<Listing>, Vec<Listing>) {
        let (date, now, heard) = (WallClock::date(), self.credentials.clock.now(), self.heard.borrow());
        let is_recent = |listing: &Listing| {
            date.saturating_sub(listing.since) < FORGOTTEN
                || heard.get(&listing.id).is_some_and(|greeted| now - greeted < FORGOTTEN)
        };
        self.book.borrow().others(self.own_id()).into_iter().partition(is_recent)
    }

    pub(super) fn others(&self) -> Vec<Listing> {
        self.others_and_forgotten().0
    }

    /// Takes the listing that a node has greeted us with, unless that is a rival.
    fn meet(self: &Rc<Self>, greeting: &Greeting, expected: Expectation) -> io::Result<()> {
        self.refuse_rival(greeting, expected)?;
        let listing = &greeting.sender;
        self.learn(vec![listing.clone()]);
        let (mut heard, book) = (self.heard.borrow_mut(), self.book.borrow());
        heard.insert(listing.id, self.credentials.clock.now());
        if heard.len() > 2 * MAX_LISTINGS {
            heard.retain(|&peer, _| book.get(peer).is_some());
        }
        Ok(())
    }

    fn renew(self: &Rc<Self>) {
        let address = self.own.borrow().address.clone();
        if !self.is_deaf.get() {
            self.announce(address);
        }
    }

    /// Our rules, if the node with this listing has an earlier edition.
    fn cluster_rules_for(&self, listing: &Listing) -> Option<Frame> {
        let (ours, theirs) = (self.cluster_rules.borrow(), listing.rules?);
        let later = ours.as_ref().filter(|cluster_rules| cluster_rules.edition.outranks(&theirs.edition));
        later.map(|cluster_rules| Frame::ClusterRules(Box::new(cluster_rules.clone())))
    }

    fn update_rules_of(&self, peer: PeerId, lane: &Lane) {
        if let Some(cluster_rules) =
            self.book.borrow().get(peer).and_then(|listing| self.cluster_rules_for(listing))
        {
            lane.push(cluster_rules);
        }
    }

    pub(super) fn learn(self: &Rc<Self>, mut listings: Vec<Listing>) {
        let lanes = self.lanes.borrow();
        listings.retain(|listing| {
            let before = self.book.borrow().get(listing.id).and_then(|known| known.address.clone());
            if !self.book.borrow_mut().file(listing) {
                return false;
            }
            for lane in Kind::ALL.into_iter().filter_map(|kind| lanes.get(&(listing.id, kind))) {
                lane.redial(before != listing.address);
                self.update_rules_of(listing.id, lane);
            }
            self.note_move(before, listing);
            true
        });
        if listings.is_empty() {
            return;
        }
        self.mature_with(&listings);
        let news = Frame::Listings(listings);
        lanes
            .iter()
            .filter(|((_, kind), _)| *kind == Kind::Small)
            .for_each(|(_, lane)| lane.push(news.clone()));
        (self.intake.deliver)(Arrival::BookChanged);
    }

    fn greeting(&self) -> Greeting {
        let (sender, book) = (self.own.borrow().clone(), self.book.borrow().digest());
        self.credentials.greeting(sender, book, self.standing.get())
    }

    fn run(&self) -> Run {
        self.credentials.run(self.standing.get())
    }

    /// Warns, but not of the same thing twice in a while, and not without bound.
    pub(super) fn complain(&self, complaint: String) {
        let (mut complaints, now) = (self.complaints.borrow_mut(), self.credentials.clock.now());
        complaints.retain(|_, &mut at| now - at < COMPLAINT_INTERVAL);
        if complaints.len() < MAX_COMPLAINTS && !complaints.contains_key(&complaint) {
            tracing::warn!("{complaint}");
            complaints.insert(complaint, now);
        }
    }
}

impl Credentials {
    pub(super) fn greeting(&self, sender: Listing, book: u64, standing: (Membership, Micros)) -> Greeting {
        Greeting {
            version: wire::VERSION,
            terms: self.terms.clone(),
            sender,
            book,
            run: self.run(standing),
            sought: None,
        }
    }

    fn run(&self, (membership, lead): (Membership, Micros)) -> Run {
        Run { id: self.run_id, uptime: self.clock.uptime(), clock: WallClock::date(), lead, membership }
    }
}
