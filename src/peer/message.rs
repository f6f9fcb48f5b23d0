//! What peers say to each other. Any message may be lost, late or repeated.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::average::Share;
use super::lineage::Origin;
use crate::key::{Bytes, Key, Range, RangeSet};
use crate::routing::{Card, PeerId, Reference};
use crate::rules::{Survey, View};
use crate::store::{Entry, Stamp, Summary};

/// Ties an answer to its question. Unique at the peer that asks, across restarts too.
pub(super) type Id = u64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub from: PeerId,
    pub(super) clock: Stamp,
    pub(super) origin: Origin,
    pub(super) horizon: Stamp,
    pub(super) message: Message,
}

/// What a message is part of, for homes that treat them differently.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Traffic {
    /// A client's request or its answer. It says nothing of the sender's ranges.
    Query,
    /// Keys moving for balance or repair.
    Transfer,
    Other,
}

impl Envelope {
    /// Whether this is a get on its way.
    pub(crate) fn is_get(&self) -> bool {
        matches!(&self.message, Message::Lookup(lookup) if matches!(lookup.operation, Operation::Get(_)))
    }

    pub(crate) fn traffic(&self) -> Traffic {
        match &self.message {
            Message::Lookup(lookup)
                if matches!(lookup.operation, Operation::Visit(_) | Operation::Note(..)) =>
            {
                Traffic::Other
            }
            Message::Lookup(_) | Message::Response { .. } | Message::Replicate(..) => Traffic::Query,
            Message::Chunk(_) => Traffic::Transfer,
            _ => Traffic::Other,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Message {
    /// My card; send me yours.
    Hello(Arc<Card>),
    Announce(Arc<Card>),
    /// I have given up on this replica of ours; check it yourself.
    Suspect(PeerId),
    Goodbye,
    References(Vec<Reference>),

    Invite(Box<Invite>),
    Reply(Box<Reply>),
    Agreement(Id, Word),

    Note(Note),

    /// Pull this range from me.
    Fetch(Range),
    Pull(Box<Pull>),
    Chunk(Box<Chunk>),
    Offer(Box<Offer>),
    Receipt(Id, Receipt),
    /// The answer to [`Operation::Locate`].
    Holders(Vec<Arc<Card>>),

    Lookup(Box<Lookup>),
    Response {
        id: Id,
        hops: u8,
        outcome: Outcome,
    },
    Replicate(Id, Box<Entry>),
    Stored(Stored),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Invite {
    pub id: Id,
    pub view: View,
    /// The key that the guest wants to get nearer to.
    pub focus: Key,
    /// Whether it wants the references beside `focus`, or a random sample.
    pub near: bool,
    pub gossip: Option<Gossip>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Reply {
    pub id: Id,
    pub view: View,
    pub survey: Option<Survey>,
    pub references: Vec<Reference>,
    pub referral: Option<PeerId>,
    pub stranger: Option<PeerId>,
    pub gossip: Option<Gossip>,
}

/// What rides on random meetings only, because it needs them unbiased.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Gossip {
    pub contacts: Vec<PeerId>,
    pub share: Share,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Word {
    /// If you still own what this card says and are free, promise to wait for me.
    Propose(Arc<Card>),
    Accept(Arc<Card>),
    Decline(Arc<Card>),
    /// Everyone's cards as they are from now on.
    Commit(Arc<[Arc<Card>]>),
    Committed,
    Abort,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Pull {
    pub id: Id,
    pub range: Range,
    pub have: Have,
    /// On the first pull of a range that the sender is taking on.
    pub newcomer: Option<Arc<Card>>,
}

/// What the sender of a [`Pull`] has in its range.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Have {
    Many(Summary),
    /// The fingerprint of each entry, sorted.
    Few(Vec<u64>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Chunk {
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
}

/// I want to drop what I have in this range. Confirm that you have it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Offer {
    pub id: Id,
    pub card: Arc<Card>,
    pub range: Range,
    pub summary: Summary,
    /// The entries themselves, if they are few.
    pub entries: Option<Vec<Entry>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Receipt {
    Held,
    NotYet,
    NotMine(Arc<Card>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Lookup {
    pub origin: PeerId,
    pub id: Id,
    pub hops: u8,
    /// An earlier attempt got lost, so every hop checks that the next is alive.
    pub careful: bool,
    /// The range that the sender believes the receiver owns.
    pub via: Option<Range>,
    pub operation: Operation,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Operation {
    Get(Key),
    /// Unless the origin insists, a later record makes the write come back for a new stamp.
    Put {
        entry: Entry,
        insist: bool,
    },
    Scan {
        range: Range,
        limit: usize,
    },
    /// Who owns this key, other than the origin?
    Locate(Key),
    /// An invitation to whoever owns its focus.
    Visit(Box<Invite>),
    Note(Key, Note),
}

/// A strategy's own message. The peer does not look inside.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Note {
    /// How many notes and invitations led to this one.
    pub forwards: u8,
    pub body: Bytes,
}

impl Operation {
    pub(super) fn key(&self) -> &Key {
        match self {
            Self::Get(key) | Self::Locate(key) | Self::Note(key, _) => key,
            Self::Visit(invite) => &invite.focus,
            Self::Put { entry, .. } => &entry.key,
            Self::Scan { range, .. } => range.start(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Outcome {
    Value(Option<Bytes>),
    Written { existed: bool },
    Superseded(Stamp),
    NoQuorum,
    Page { items: Vec<(Key, Bytes)>, next: Option<Key> },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Stored {
    pub id: Id,
    /// The stamp of a later record that the replica has.
    pub later: Option<Stamp>,
    /// Peers that began copying from it lately, whom the coordinator may not know.
    pub newcomers: Vec<Arc<Card>>,
}
