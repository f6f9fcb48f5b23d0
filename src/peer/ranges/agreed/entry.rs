//! The entries of a range's log, and the state that they add up to beside its keys.
//!
//! An entry holds an effect, and never the command that led to it. Applying it reads no clock and decides nothing.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::descriptor::{Descriptor, Epoch, Members, Position, RangeId};
use super::history::Decision;
use super::results::{Receipt, Results};
use crate::key::{Key, Range};
use crate::peer::data::Verdict;
use crate::routing::PeerId;
use crate::store::{Date, Entry};

/// About what an entry takes beside its keys and values.
const OVERHEAD: usize = 160;
const REMEMBERED_SPLITS: usize = 8;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum LogEntry {
    /// A leader's first entry.
    Term(u64),
    Members(Members),
    Change(Arc<Change>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Change {
    /// A command that has no effect is logged too, or a late copy of it might have one.
    Command(Receipt, Option<Write>),
    /// Deletes keys whose deadlines have come.
    Expire(Vec<Key>),
    /// The range takes this mark, and these are cut off it. They are in key order.
    Split(u32, Vec<Cut>),
    Merge(MergeStep),
    /// Each replica tells the leader the checksum of this stretch.
    Scrub(Range),
    ChooseLeader(ChosenLeader),
    /// Why the entries that follow are made.
    Decide(Arc<Decision>),
    /// The leader has given up the last change of copies that it decided on.
    CallOff,
}

/// The voter that a rule wants to lead.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ChosenLeader {
    pub peer: PeerId,
    /// The digest of the rule's file.
    pub rules: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Write {
    Put(Entry),
    Delete(Key),
    Retime(Key, Date),
    /// The command has left the key as it was. It is named so that every replica can count the request.
    Keep(Key),
    Clear(Range),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Cut {
    pub id: RangeId,
    pub start: Key,
    pub mark: u32,
}

/// [`merge`](super::merge) tells how they follow each other.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum MergeStep {
    // In the log of the left range
    Begin(Partner),
    Commit,
    Abort,
    End,
    // In that of the right one
    Freeze,
    Thaw,
}

/// The right range of a merge, as the left one found it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Partner {
    pub id: RangeId,
    pub epoch: Epoch,
}

/// A range's part in a merge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Merging {
    #[default]
    No,
    Begun(Partner),
    Aborted(Partner),
    Frozen,
}

/// The same at every replica that has applied the same entries.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct State {
    pub(super) descriptor: Descriptor,
    pub(super) applied: Position,
    pub(super) results: Results,
    pub(super) merging: Merging,
    /// Where its last few splits are in the log.
    pub(super) splits: VecDeque<Position>,
    #[serde(default)]
    pub(super) chosen_leader: Option<ChosenLeader>,
}

impl State {
    /// Of a range whose log has yet to begin.
    pub(super) fn new(descriptor: Descriptor, results: Results) -> Self {
        Self {
            descriptor,
            applied: Position::default(),
            results,
            merging: Merging::No,
            splits: VecDeque::new(),
            chosen_leader: None,
        }
    }

    /// The entry that it has just applied is one.
    pub(super) fn note_split(&mut self) {
        self.splits.truncate(REMEMBERED_SPLITS - 1);
        self.splits.push_front(self.applied);
    }
}

impl LogEntry {
    pub(super) fn bytes(&self) -> usize {
        if let Self::Change(change) = self { change.bytes() } else { OVERHEAD }
    }

    pub(super) fn write(&self) -> Option<&Write> {
        let Self::Change(change) = self else { return None };
        let Change::Command(_, write) = &**change else { return None };
        write.as_ref()
    }
}

impl Change {
    pub(super) fn bytes(&self) -> usize {
        let size = match self {
            Self::Command(receipt, write) => {
                let verdict =
                    if let Verdict::Updated(it) = &receipt.verdict { it.value.as_ref() } else { None };
                let write = match write {
                    Some(Write::Put(entry)) => entry.record.size(&entry.key),
                    other => other.as_ref().map_or(0, |write| write.key().len()),
                };
                verdict.map_or(0, |value| value.len()) + size_of_val(&receipt.closed.except[..]) + write
            }
            Self::Expire(keys) => keys.iter().map(|key| size_of::<Key>() + key.len()).sum(),
            Self::Split(_, cuts) => cuts.iter().map(|cut| OVERHEAD + cut.start.len()).sum(),
            Self::Decide(decision) => decision.cause.facts.len(),
            Self::Merge(_) | Self::Scrub(_) | Self::ChooseLeader(_) | Self::CallOff => 0,
        };
        OVERHEAD + size
    }
}

impl Write {
    /// The first that it touches.
    pub(super) fn key(&self) -> &Key {
        match self {
            Self::Put(Entry { key, .. }) | Self::Delete(key) | Self::Retime(key, _) | Self::Keep(key) => key,
            Self::Clear(range) => range.start(),
        }
    }
}
