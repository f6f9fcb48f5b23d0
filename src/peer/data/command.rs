//! A write to an agreed range, and its verdict.

use serde::{Deserialize, Serialize};

use super::update::{Misfit, Update, Updated};
use crate::key::{Key, Range};
use crate::routing::PeerId;
use crate::store::{Date, Entry, Record, Stamp};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Command {
    pub id: CommandId,
    pub closed: Closed,
    pub order: Order,
    /// The peer that has it now has written its value to a file.
    #[serde(skip)]
    pub is_written_ahead: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Order {
    /// With no deadline, the key keeps the one that it has.
    Update { key: Key, update: Update, deadline: Option<Date> },
    /// Deletes the first keys of a range.
    Clear(Range),
}

/// One run of one origin.
pub(crate) type SessionId = (PeerId, u64);

/// Tells a command from every other, and is the same each time that it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CommandId {
    pub session: SessionId,
    /// A stamp, so the numbers of different sessions tell roughly which is the older.
    pub number: Stamp,
}

/// The numbers of a session's commands that its origin no longer waits for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Closed {
    pub below: Stamp,
    /// Sorted. Without them, one command that is held up would keep the verdicts of all later ones from going.
    pub except: Vec<Stamp>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Verdict {
    Updated(Updated),
    /// So many keys are gone, up to where the range goes on.
    Cleared(u64, Option<Key>),
    Misfit(Misfit),
    /// A replica has no room for the value.
    Full,
    /// The range no longer knows whether it has carried the command out.
    Forgotten,
}

impl Command {
    /// What it would store, if a disk would keep that value apart.
    pub(crate) fn large_entry(&self) -> Option<Entry> {
        let Order::Update { key, update: Update::Set { value, .. }, .. } = &self.order else { return None };
        let record = Record::new(self.id.number, value.clone());
        record.belongs_apart().then(|| Entry { key: key.clone(), record })
    }
}

impl Closed {
    pub(crate) fn below(number: Stamp) -> Self {
        Self { below: number, except: Vec::new() }
    }
}
