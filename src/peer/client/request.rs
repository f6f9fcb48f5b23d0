//! What clients ask of a peer, and what they are told.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::key::{Bytes, Key, MAX_BOUND_LEN, MAX_KEY_LEN, MAX_VALUE_LEN, Range};
use crate::peer::data::{Misfit, PageDeadlines, Retimed, Update, Updated};
use crate::store::{Count, Date, Direction, LARGE_VALUE_LEN};

/// The client's name for a request.
pub(crate) type Ticket = u64;

/// When a key expires. Deadlines are kept to the millisecond, and go by the date that the peers agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expiry {
    /// It stays until it is deleted.
    Never,
    /// So long from now.
    After(Duration),
    /// At this time, or at once if that has passed.
    At(SystemTime),
    /// When it would have anyway.
    Unchanged,
}

/// What is known of a key, short of its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub(super) value_len: usize,
    /// With the time left until then.
    pub(super) deadline: Option<(Date, Duration)>,
}

impl Metadata {
    /// In bytes.
    pub fn value_len(&self) -> usize {
        self.value_len
    }

    /// When it expires, if it does.
    pub fn expires_at(&self) -> Option<SystemTime> {
        UNIX_EPOCH.checked_add(Duration::from_millis(self.deadline?.0))
    }

    /// How long it had left when this was asked, if it expires.
    pub fn time_to_live(&self) -> Option<Duration> {
        self.deadline.map(|(_, left)| left)
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Request {
    Get(Key),
    /// Without a value, a delete.
    Put(Key, Option<Bytes>),
    PutExpiring(Key, Bytes, Expiry),
    Describe(Key),
    /// Changes the deadline of a key's value.
    Retime {
        key: Key,
        expiry: Expiry,
        wants_value: bool,
    },
    /// Only agreed ranges take it.
    Update(Key, Update, Expiry),
    /// A read that any one replica may answer.
    Stale(Box<Request>),
    Scan(Scan),
    /// Counts the first keys of a range. It may stop well short of the limit.
    Count(Range, u64),
    /// Deletes the first keys of a range.
    DeleteRange(Range),
}

/// Asks for the first keys of a range.
#[derive(Clone, Debug)]
pub(crate) struct Scan {
    pub range: Range,
    pub limit: usize,
    pub direction: Direction,
    /// The values may come empty.
    pub keys_only: bool,
    /// Of a lost range it gives what there is, and not an error.
    pub salvages: bool,
}

impl Scan {
    pub(crate) fn new(range: Range, limit: usize) -> Self {
        Self { range, limit, direction: Direction::Forward, keys_only: false, salvages: false }
    }
}

impl Request {
    pub(crate) fn is_write(&self) -> bool {
        match self {
            Self::Put(..)
            | Self::PutExpiring(..)
            | Self::Retime { .. }
            | Self::Update(..)
            | Self::DeleteRange(_) => true,
            Self::Get(_) | Self::Describe(_) | Self::Stale(_) | Self::Scan(_) | Self::Count(..) => false,
        }
    }

    /// The one that it is about, unless it is about a range.
    pub(crate) fn key(&self) -> Option<&Key> {
        match self {
            Self::Get(key) | Self::Put(key, _) | Self::PutExpiring(key, ..) => Some(key),
            Self::Describe(key) | Self::Retime { key, .. } | Self::Update(key, ..) => Some(key),
            Self::Stale(read) => read.key(),
            Self::Scan(_) | Self::Count(..) | Self::DeleteRange(_) => None,
        }
    }

    fn value_len(&self) -> usize {
        match self {
            Self::Put(_, Some(value)) | Self::PutExpiring(_, value, _) => value.len(),
            Self::Update(_, update, _) => update.value_len(),
            _ => 0,
        }
    }

    /// The length of its value, if that is a large one.
    pub(crate) fn large_len(&self) -> Option<usize> {
        Some(self.value_len()).filter(|&len| len >= LARGE_VALUE_LEN)
    }

    pub(crate) fn check_limits(&self) -> Result<(), QueryError> {
        let longest_key = match self {
            _ if self.value_len() > MAX_VALUE_LEN => return Err(QueryError::ValueTooLong(self.value_len())),
            Self::Stale(read) => return read.check_limits(),
            // A scan goes on from a position or a boundary, which may be longer than a key.
            Self::Scan(Scan { range, .. }) | Self::Count(range, _) | Self::DeleteRange(range) => {
                let bound = range.start().len().max(range.end().map_or(0, |end| end.len()));
                if bound > MAX_BOUND_LEN { bound } else { 0 }
            }
            _ => self.key().map_or(0, |key| key.len()),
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
    Described(Option<Metadata>),
    Retimed(Retimed),
    Updated(Updated),
    /// Both are of the range up to `next`.
    Counted {
        count: Count,
        next: Option<Key>,
    },
    Deleted {
        keys: u64,
        next: Option<Key>,
    },
    /// Every key of the range up to `next`, where the scan can go on.
    Page {
        items: Vec<(Key, Bytes)>,
        next: Option<Key>,
        deadlines: PageDeadlines,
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
    /// No owner of the key answered in time. Nothing was done.
    #[error("no owner of the key answered in time")]
    Unavailable,
    /// No majority of the key's replicas could be reached. Nothing was done.
    #[error("no majority of the key's replicas could be reached, so the write was not made")]
    NoQuorum,
    /// The write was sent, and what became of it is not known. It may have taken effect, or may yet, but only once.
    /// After any other error a write to one key has had no effect.
    #[error("the write was not acknowledged in time, and may or may not take effect")]
    Uncertain,
    /// The value that is stored does not allow the command. Nothing was done.
    #[error(transparent)]
    Misfit(Misfit),
    /// The command reads and writes in one step, and the rules keep eventual ranges. Nothing was done.
    #[error(
        "this command reads and writes in one step, which takes agreed ranges, and these rules have eventual ones; \
         `pgrid rules apply pgrid-cluster` converts a cluster"
    )]
    NotAgreed,
    /// Too many requests are in flight. Nothing was done; try again.
    #[error("too many requests are in flight")]
    Busy,
    /// A replica's disk is nearly full, so it takes deletes and no values. Nothing was done.
    #[error("a replica's disk is nearly full; delete some keys, make room on it, or add a node")]
    Full,
    /// The node's disk has failed, so it serves nothing until it is restarted.
    #[error("this node's disk has failed: {0}")]
    Storage(String),
    /// Too few replicas of the key's range are left to know whether the key has a value. Nothing was done. This ends
    /// when they return, or an operator accepts the loss.
    #[error("too few replicas of this range are left; start the missing nodes, or run `pgrid accept-loss`")]
    Lost,
    /// The node was expected to be of the same cluster as the one at this address, and cannot join it.
    /// Nothing was done.
    #[error(
        "this node serves nothing, since it is not of the same cluster as the node at {0}. If that one is out of \
         place, stop it and restart this one. If this one is, start it on an empty directory with --join; to keep \
         its keys, first start it with another --cluster-name and no --join, and run `pgrid export`"
    )]
    WrongCluster(String),
    /// The peer has stopped or left.
    #[error("the peer has stopped")]
    Stopped,
}
