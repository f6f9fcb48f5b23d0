//! What a request asks of the replica that it reaches.

use serde::{Deserialize, Serialize};

use super::command::{Command, Order};
use super::outcome::Outcome;
use crate::key::{Key, Range};
use crate::store::{Date, Entry, Lifetime, Stamp};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Operation {
    Get(Key),
    /// Unless the origin insists, a later record makes the write come back for a new stamp.
    Put {
        entry: Entry,
        insist: bool,
        /// It takes the deadline of the value that it replaces.
        keeps_deadline: bool,
    },
    /// How long is its value, and when does that expire?
    Describe(Key),
    Retime(Box<Retime>),
    /// What a replica makes of that: store this revision, and then answer so.
    Revise {
        entry: Entry,
        insist: bool,
        outcome: Box<Outcome>,
    },
    Scan {
        range: Range,
        limit: usize,
        keys_only: bool,
        /// For a scan from the end of the range: a key that is probably with the same replicas as the last.
        back_from: Option<Key>,
    },
    /// How many keys does the start of this range have? It stops short of `limit`, and never passes it.
    Count {
        range: Range,
        limit: u64,
    },
    /// For an agreed range.
    Command(Box<Command>),
    /// Who leads the agreed range of this key?
    Find(Key),
}

/// Gives a key's present value another deadline.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Retime {
    pub key: Key,
    pub deadline: Date,
    /// Both as for a put.
    pub stamp: Stamp,
    pub insist: bool,
    pub wants_value: bool,
}

impl Operation {
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Put { entry, .. } | Self::Revise { entry, .. } => entry.record.size(&entry.key),
            Self::Command(command) if let Order::Update { update, .. } = &command.order => update.value_len(),
            _ => 0,
        }
    }

    pub(crate) fn key(&self) -> &Key {
        match self {
            Self::Get(key) | Self::Describe(key) | Self::Find(key) => key,
            Self::Command(command) => match &command.order {
                Order::Update { key, .. } => key,
                Order::Clear(range) => range.start(),
            },
            Self::Retime(retime) => &retime.key,
            Self::Put { entry, .. } | Self::Revise { entry, .. } => &entry.key,
            Self::Scan { back_from: Some(key), .. } => key,
            Self::Scan { range, .. } | Self::Count { range, .. } => range.start(),
        }
    }

    pub(crate) fn is_write(&self) -> bool {
        matches!(self, Self::Put { .. } | Self::Revise { .. } | Self::Command(_))
    }

    /// The key whose record it looks at, if there is just one.
    #[cfg(feature = "node")]
    pub(crate) fn record_read(&self) -> Option<&Key> {
        (!matches!(self, Self::Scan { .. } | Self::Count { .. } | Self::Find(_))).then(|| self.key())
    }

    /// Gives a write a new stamp, on which it insists. Returns whether it is one.
    pub(crate) fn restamp(&mut self, stamp: Stamp) -> bool {
        match self {
            Self::Put { entry, insist, .. } => (entry.record.stamp, *insist) = (stamp, true),
            Self::Retime(retime) => (retime.stamp, retime.insist) = (stamp, true),
            _ => return false,
        }
        true
    }

    pub(crate) fn set_deadline(&mut self, deadline: Date) {
        match self {
            Self::Put { entry, .. } => entry.record.lifetime = Lifetime::until(deadline),
            Self::Retime(retime) => retime.deadline = deadline,
            Self::Command(command) => {
                if let Order::Update { deadline: Some(set), .. } = &mut command.order {
                    *set = deadline;
                }
            }
            _ => {}
        }
    }
}
