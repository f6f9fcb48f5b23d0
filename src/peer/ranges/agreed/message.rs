//! What the replicas of agreed ranges say to each other. Any message may be lost, late or repeated.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::descriptor::{Descriptor, Epoch, Members, Position, RangeId};
use super::entry::{ChosenLeader, Partner, State, Write};
use super::group::Run;
use super::history::{Cause, History};
use crate::key::{Key, Range};
use crate::peer::io::Id;
use crate::routing::{Card, PeerId, Reference};
use crate::store::Entry;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// For the replica of one range.
    To(RangeId, Word),
    Snapshot(Box<Snapshot>),

    /// Which terms are you in, and do you lead?
    Poll(u64, Vec<RangeId>),
    Polled(u64, Vec<Stand>),

    /// Ranges as I know them. Tell me if you know better.
    Described(Vec<Descriptor>),

    /// If your ranges are still those of this card, keep room for these moves and pass them on.
    Offer(Arc<Card>, Vec<Operation>),
    Ask(Box<Operation>),
    /// Whether the leader has taken up an operation on this range.
    Ruling(RangeId, Result<(), Refusal>),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Refusal {
    TakerHasChanged,
    RangeHasChanged,
    Unsound,
    NoMajority,
    TooFewCopies,
}

impl Refusal {
    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::TakerHasChanged => "the peer that was to take the copy is busy, or has changed",
            Self::RangeHasChanged => "the range is changing, or has changed",
            Self::Unsound => "the range cannot have such bounds or replicas",
            Self::NoMajority => "no majority of the new replicas answers",
            Self::TooFewCopies => "it would leave fewer copies than `replicas`",
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Word {
    /// I have no replica of it.
    Absent,

    /// Would you vote for a log that ends here? The answer binds nobody, and changes no term.
    PreVote {
        last: Position,
        may_stand: bool,
    },
    PreVoted {
        term: u64,
        is_willing: bool,
        has_leader: bool,
    },
    Vote {
        term: u64,
        last: Position,
    },
    Voted {
        term: u64,
    },
    /// Stand for election at once, and then go on with this.
    TakeLead {
        term: u64,
        goal: Option<Goal>,
    },

    Append(Box<Append>),
    Appended(Appended),
    Committed(Position),

    Pull(Box<Pull>),
    /// `None` refuses the pull.
    Chunk(Id, Option<Box<Chunk>>),
    /// I have all the keys now.
    Complete,

    /// My replica of the range above this one is frozen.
    Frozen(Partner),
    /// To the leader of the right range, whose own replica of the left one may be cut off from that range's leader.
    Aborted(Partner),
    /// To the leader of the left range, which may never have had a replica of the right one.
    Thawed(Partner),

    /// Of the stretch that the entry at this index names.
    Checksum {
        index: u64,
        sum: u64,
    },
    /// Your records here are not those of the majority.
    Corrupt(Range),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Append {
    pub id: Id,
    pub term: u64,
    pub run: Run,
    pub committed: Position,
    /// No replica needs the entries up to this index any more.
    pub cut: u64,
}

/// Also the answer to a snapshot.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Appended {
    pub id: Id,
    pub term: u64,
    /// The last position that the follower knows to be in the leader's log, and the end of its own.
    pub shared: Position,
    pub last: Position,
    pub committed: u64,
    pub is_complete: bool,
    /// It is not being paused, and those that it leads in other ranges answer it promptly.
    pub is_quick: bool,
}

/// All of a replica but its keys, which are pulled afterwards.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub id: Id,
    pub term: u64,
    pub state: State,
    /// How to route from there, and the requests to expect.
    pub references: Vec<Reference>,
    pub demand: Vec<(Key, f64)>,
    pub history: History,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Pull {
    pub id: Id,
    pub epoch: Epoch,
    /// The source must have applied as much.
    pub applied: Position,
    pub stretch: Range,
    /// The fingerprints of the records that the sender has there, sorted.
    pub prints: Vec<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Chunk {
    /// What the source had applied when it read this.
    pub applied: Position,
    /// Where the chunk ends, if that is short of the stretch's end.
    pub until: Option<Key>,
    pub entries: Vec<Entry>,
    /// Those of the pull's fingerprints that the source has too, sorted.
    pub shared: Vec<u64>,
    /// The source is serving clients.
    pub is_busy: bool,
}

/// One replica's answer to a poll.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Stand {
    pub range: RangeId,
    pub term: u64,
    pub lead: Option<Lead>,
}

/// What a leader says once it has committed an entry of its own term.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Lead {
    pub committed: Position,
    pub members: Members,
}

/// What a rule asks of one range at one epoch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Operation {
    pub range: RangeId,
    pub epoch: Epoch,
    pub leader: PeerId,
    pub cause: Cause,
    /// What is to become of the range, in key order. More than one make a split.
    pub pieces: Vec<Piece>,
    pub chosen_leader: Option<ChosenLeader>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Piece {
    pub start: Key,
    pub mark: u32,
    pub goal: Goal,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Goal {
    /// Sorted.
    pub voters: Vec<PeerId>,
    /// Once it has those, it takes in the range above.
    pub merges: bool,
}

impl Message {
    /// About how many bytes of keys and values it carries.
    pub(crate) fn payload(&self) -> usize {
        match self {
            Self::To(_, Word::Append(append)) => append.run.bytes(),
            _ => self.entries().map(|entry| entry.record.size(&entry.key)).sum(),
        }
    }

    /// Whether it copies keys to a replica that lacks them.
    pub(crate) fn is_transfer(&self) -> bool {
        matches!(self, Self::To(_, Word::Chunk(..)))
    }

    /// The records that it has its receiver store.
    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        let (logged, pulled) = match self {
            Self::To(_, Word::Append(append)) => (&append.run.entries[..], &[][..]),
            Self::To(_, Word::Chunk(_, Some(chunk))) => (&[][..], &chunk.entries[..]),
            _ => Default::default(),
        };
        let puts = logged.iter().filter_map(|entry| match entry.write()? {
            Write::Put(entry) => Some(entry),
            _ => None,
        });
        puts.chain(pulled)
    }
}
