//! What goes into a peer, and what comes out.

use std::sync::Arc;

use super::client::{Answer, QueryError, Request, Ticket};
use super::io::{Errand, Micros, Report};
use super::members::Origin;
use super::message::{Envelope, Message};
use super::ranges::Decision;
use crate::key::{Range, RangeSet};
use crate::routing::PeerId;
use crate::rules::Rules;

pub(crate) enum Event {
    /// A wake-up that the peer asked for. Extra ones are harmless.
    Wake,
    Message(Envelope),
    Request(Ticket, Request),
    /// What an [`Effect::Errand`] has returned.
    #[cfg_attr(not(feature = "node"), expect(dead_code, reason = "only a disk keeps work waiting"))]
    Resume(Sequel),
    /// The disk has room for so much load. If it is full, the peer takes deletes and no values.
    Capacity {
        capacity: f64,
        is_full: bool,
    },
    /// Copy at most so many bytes a second from other peers, except to catch up.
    #[cfg_attr(not(feature = "node"), allow(dead_code, reason = "it is a node's setting"))]
    CapCopying(u64),
    /// This peer can be reached, and should be called whenever nobody else answers. If it is the
    /// peer itself, there is nobody else to join.
    Introduce(PeerId),
    /// Give up the present overlay, in which nothing was ever written, and join this one.
    #[cfg_attr(not(feature = "node"), allow(dead_code, reason = "only nodes choose their overlay"))]
    Enlist(Origin),
    /// The machine's clock has been set by so much, or has run on during a suspend. Local time has not.
    ClockStep(i64),
    /// Hand everything over, then stop.
    Leave,
    /// Call off a leave.
    Stay,
    /// While paused, the peer proposes no new ranges and does all else as usual.
    Pause(bool),
    /// Go on under these rules, which the present ranges can follow.
    Rules(Rules),
    /// Stop waiting for the replicas that these ranges have lost.
    AcceptLoss(RangeSet),
    /// Start this agreed range anew with the keys that are here, since an operator has accepted its loss.
    Reclaim(Range),
    /// These are all the peers that may have eventual ranges, and a conversion waits for each.
    #[cfg_attr(not(feature = "node"), allow(dead_code, reason = "only nodes keep a list of all"))]
    Members(Vec<PeerId>),
    /// Stop waiting for this peer, as if it had been silent for `patience` rounds.
    GiveUp(PeerId),
    /// From now on, say what becomes of each rule.
    Explain,
}

/// What there is to send once an errand has returned.
pub(crate) struct Sequel(pub(super) Option<(PeerId, Box<Message>)>);

pub(crate) enum Effect {
    Send(PeerId, Envelope),
    /// Deliver [`Event::Wake`] after this long.
    Wake(Micros),
    Answer(Ticket, Result<Answer, QueryError>),
    /// Run this where it may wait for the disk, and deliver [`Event::Resume`]. It may be lost, like a message.
    #[cfg_attr(not(feature = "node"), expect(dead_code, reason = "only a disk keeps work waiting"))]
    Errand(Errand, Box<dyn FnOnce() -> Sequel + Send>),
    /// What must survive a restart has changed.
    Save,
    /// The query traffic of this event must wait until so many of the store's changes are durable.
    Rely(u64),
    Report(Report),
    /// The peer leads a range, and has taken up an operation on it.
    Decided(
        #[cfg_attr(not(feature = "node"), expect(dead_code, reason = "only a node keeps a log"))]
        Arc<Decision>,
    ),
    /// The peer has left, and ignores further events.
    Left,
}
