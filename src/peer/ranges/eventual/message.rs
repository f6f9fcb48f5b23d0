//! What the replicas of eventual ranges say to each other.

use std::slice::from_ref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::legacy::Collected;
use crate::key::{Key, Range, RangeSet};
use crate::peer::io::Id;
use crate::prefetch::prefetch;
use crate::routing::{Card, Reference};
use crate::store::{Entry, Stamp, Summary};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Plan(Id, Word),

    /// Pull this range from me.
    Fetch(Range),
    Pull(Box<Pull>),
    Chunk(Box<Chunk>),
    Offer(Box<Offer>),
    Receipt(Id, Receipt),

    Replicate(Id, Box<Entry>),
    Stored(Box<Stored>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Word {
    /// If you still own what this card says and are free, promise to wait for me.
    Propose(Arc<Card>),
    /// The same, about these ranges alone.
    ProposeWithin(Arc<Card>, RangeSet),
    Accept(Arc<Card>),
    Decline(Arc<Card>),
    /// Everyone's cards as they are from now on.
    Commit(Arc<[Arc<Card>]>),
    Committed,
    Abort,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Pull {
    pub id: Id,
    pub range: Range,
    pub have: Have,
    /// On the first pull of a range that the sender is taking on.
    pub newcomer: Option<Arc<Card>>,
    /// Large values that have only just been written may be left out, since they are probably on their way.
    pub can_wait: bool,
}

/// What the sender of a [`Pull`] has in its range.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Have {
    Many(Summary),
    /// The fingerprint of each entry, sorted.
    Few(Vec<u64>),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub id: Id,
    pub entries: Vec<Entry>,
    /// Where to pull next, and what the source has there if it knows.
    pub parts: Vec<(Range, Option<Summary>)>,
    /// Whether the source has a complete copy of the range asked for.
    pub served: bool,
    pub lost: RangeSet,
    /// For a newcomer: who else holds the range, and how to route from there.
    pub mates: Vec<Arc<Card>>,
    pub references: Vec<Reference>,
    /// Also for a newcomer: the requests that it can expect.
    pub demand: Vec<(Key, f64)>,
    pub collected: Collected,
    /// Those of the pull's fingerprints that the source has not, if it has collected tombstones. Sorted.
    pub lacking: Vec<u64>,
    /// What the source has in the range, if it sends all that because the receiver has too much to list.
    pub whole: Option<Summary>,
    /// Something was left out, as the pull allowed.
    pub is_partial: bool,
    /// The source may have missed writes.
    pub is_behind: bool,
    /// The source is serving clients.
    pub is_busy: bool,
}

impl Chunk {
    pub(super) fn bytes(&self) -> usize {
        self.entries.iter().map(|entry| entry.record.size(&entry.key)).sum()
    }
}

/// I want to drop what I have in this range. Confirm that you have it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub id: Id,
    pub card: Arc<Card>,
    pub range: Range,
    pub summary: Summary,
    /// The entries themselves, if they are few.
    pub entries: Option<Vec<Entry>>,
    pub collected: Collected,
    /// Where the copy is a full one.
    pub full: RangeSet,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Receipt {
    Held,
    NotYet,
    NotMine(Arc<Card>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Stored {
    pub id: Id,
    /// The stamp of a later record that the replica has.
    pub later: Option<Stamp>,
    /// Peers that began copying from it lately, whom the coordinator may not know.
    pub newcomers: Vec<Arc<Card>>,
}

impl Message {
    /// The records that it has its receiver store.
    pub(crate) fn entries(&self) -> &[Entry] {
        match self {
            Self::Replicate(_, entry) => from_ref(entry),
            Self::Chunk(chunk) => &chunk.entries,
            Self::Offer(offer) => offer.entries.as_deref().unwrap_or_default(),
            _ => &[],
        }
    }

    /// If it may be large and repeated: its id, and whether it is an answer.
    #[cfg(feature = "node")]
    pub(crate) fn subject(&self) -> Option<(Id, bool)> {
        match self {
            Self::Replicate(id, _) => Some((*id, false)),
            Self::Chunk(chunk) => Some((chunk.id, true)),
            _ => None,
        }
    }

    pub(crate) fn cards(&self) -> &[Arc<Card>] {
        match self {
            Self::Plan(_, Word::Propose(card) | Word::Accept(card) | Word::Decline(card)) => from_ref(card),
            Self::Plan(_, Word::Commit(cards)) => cards,
            Self::Offer(offer) => from_ref(&offer.card),
            Self::Pull(pull) => pull.newcomer.as_slice(),
            Self::Chunk(chunk) => &chunk.mates,
            _ => &[],
        }
    }

    pub(crate) fn references(&self) -> &[Reference] {
        if let Self::Chunk(chunk) = self { &chunk.references } else { &[] }
    }

    pub(crate) fn prefetch_body(&self) {
        match self {
            Self::Plan(_, Word::Commit(cards)) => prefetch(&cards[..]),
            Self::Offer(offer) => prefetch(&**offer),
            Self::Pull(pull) => prefetch(&**pull),
            Self::Chunk(chunk) => prefetch(&**chunk),
            _ => {}
        }
    }

    pub(crate) fn prefetch_parts(&self) {
        prefetch(self.entries());
        prefetch(self.references());
        match self {
            Self::Offer(offer) => offer.range.prefetch(),
            Self::Pull(pull) => pull.range.prefetch(),
            _ => {}
        }
    }
}
