//! What goes into a peer, and what comes out.

use super::{Core, Envelope, Micros};
use crate::key::{Bytes, Key, MAX_BOUND_LEN, MAX_KEY_LEN, MAX_VALUE_LEN, Range, RangeSet};
use crate::routing::PeerId;
use crate::rules::Rules;
use crate::store::LARGE_VALUE_LEN;

/// The client's name for a request.
pub(crate) type Ticket = u64;

pub(crate) enum Event {
    /// A wake-up that the peer asked for. Extra ones are harmless.
    Wake,
    Message(Envelope),
    Request(Ticket, Request),
    /// What an [`Effect::Errand`] has returned.
    #[cfg_attr(not(feature = "node"), expect(dead_code, reason = "only a disk keeps work waiting"))]
    Resume(Sequel),
    /// The disk has room for so much load. If it is full, the peer takes deletes and no values.
    #[cfg_attr(not(feature = "node"), allow(dead_code, reason = "only a disk fills up"))]
    Room {
        capacity: f64,
        is_full: bool,
    },
    /// Copy at most so many bytes a second from other peers, except to catch up.
    #[cfg_attr(not(feature = "node"), allow(dead_code, reason = "it is a node's setting"))]
    CapCopying(u64),
    /// This peer can be reached, and should be called whenever nobody else answers. If it is the
    /// peer itself, there is nobody else to join.
    Introduce(PeerId),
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
    /// Stop waiting for this peer, as if it had been silent for `patience` rounds.
    GiveUp(PeerId),
    /// From now on, say what becomes of each rule.
    Explain,
}

#[derive(Clone, Copy)]
pub(crate) enum Errand {
    Read,
    WriteAhead,
}

/// What is left to do once an errand has returned.
pub(crate) struct Sequel(pub(super) Box<dyn FnOnce(&mut Core) + Send>);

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
    /// A rule's plan was carried out.
    Fired {
        rule: usize,
        reassigned: bool,
    },
    /// So many entries arrived from another peer, for balance or repair.
    Received {
        entries: u64,
        bytes: u64,
    },
    /// Whether something happened, or only might have, and an account of it.
    Explained(bool, String),
    /// An invitation was answered.
    Met,
    /// The peer has left, and ignores further events.
    Left,
}

#[derive(Clone, Debug)]
pub(crate) enum Request {
    Get(Key),
    /// Without a value, a delete.
    Put(Key, Option<Bytes>),
    /// The first keys of a range, up to a number of them.
    Scan(Range, usize),
    /// The same, but the values may come empty.
    #[cfg_attr(not(feature = "node"), allow(dead_code, reason = "it is for a node's clients"))]
    Keys(Range, usize),
    /// As a scan, but of a lost range it gives what there is, and not an error.
    Salvage(Range, usize),
}

impl Request {
    /// The length of its value, if that is a large one.
    pub(crate) fn large_len(&self) -> Option<usize> {
        let Self::Put(_, Some(value)) = self else { return None };
        Some(value.len()).filter(|&len| len >= LARGE_VALUE_LEN)
    }

    pub(crate) fn check_limits(&self) -> Result<(), QueryError> {
        let longest_key = match self {
            Self::Put(_, Some(value)) if value.len() > MAX_VALUE_LEN => {
                return Err(QueryError::ValueTooLong(value.len()));
            }
            Self::Get(key) | Self::Put(key, _) => key.len(),
            // A scan goes on from a position or a boundary, which may be longer than a key.
            Self::Scan(range, _) | Self::Keys(range, _) | Self::Salvage(range, _) => {
                let bound = range.start().len().max(range.end().map_or(0, |end| end.len()));
                if bound > MAX_BOUND_LEN { bound } else { 0 }
            }
        };
        if longest_key > MAX_KEY_LEN { Err(QueryError::KeyTooLong(longest_key)) } else { Ok(()) }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Answer {
    Value {
        value: Option<Bytes>,
        hops: u8,
    },
    Written {
        existed: bool,
    },
    /// Every key of the range up to `next`, where the scan can go on.
    Page {
        items: Vec<(Key, Bytes)>,
        next: Option<Key>,
        /// For a salvage: the page ends in this lost range, of which it has only what there is.
        lost: Option<Range>,
    },
}

/// Why a query failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum QueryError {
    /// The key is longer than [`MAX_KEY_LEN`].
    #[error("the key has {0} bytes, and the limit is {MAX_KEY_LEN}")]
    KeyTooLong(usize),
    /// The value is longer than [`MAX_VALUE_LEN`].
    #[error("the value has {0} bytes, and the limit is {MAX_VALUE_LEN}")]
    ValueTooLong(usize),
    /// The rules hash their keys, so there is no key order to scan in.
    #[error("this strategy places keys by their hash, so it cannot scan them in order")]
    Unordered,
    /// No owner of the key answered in time. A write may or may not have taken effect.
    #[error("no owner of the key answered in time")]
    Unavailable,
    /// Too few replicas answered. The write may or may not take effect.
    #[error("too few replicas answered to acknowledge the write, which may still take effect")]
    NoQuorum,
    /// Too many requests are in flight. Nothing was done; try again.
    #[error("too many requests are in flight")]
    Busy,
    /// A replica's disk is nearly full, so it takes deletes and no values. The write may still take effect.
    #[error("a replica's disk is nearly full; delete some keys, make room on it, or add a node")]
    Full,
    /// The node's disk has failed, so it serves nothing until it is restarted.
    #[error("this node's disk has failed: {0}")]
    Storage(String),
    /// No replica of the key's range is left, so whether the key has a value is not known. This ends
    /// when one returns, or an operator accepts the loss.
    #[error(
        "no replica of this range is left, so only keys written since can be read; start the missing nodes, or run `pgrid accept-loss`"
    )]
    Lost,
    /// The peer has stopped or left.
    #[error("the peer has stopped")]
    Stopped,
}
