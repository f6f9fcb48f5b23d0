//! What peers say to each other. Any message may be lost, late or repeated.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Micros;
use super::agreed::{self, Closed, CommandId};
use super::conversion::{Inventory, Layout};
use super::gossip::Gossip;
use super::legacy::Collected;
use super::lineage::Origin;
use super::outcome::Outcome;
use super::update::Update;
use crate::key::{Bytes, Key, Range, RangeSet};
use crate::routing::{Card, Owners, PeerId, Reference};
use crate::rules::{Survey, View};
use crate::store::{Date, Entry, Lifetime, Record, Stamp, Summary};

/// Ties an answer to its question. Unique at the peer that asks, across restarts too.
pub(super) type Id = u64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub from: PeerId,
    pub(super) clock: Stamp,
    pub origin: Origin,
    /// The sender's own clock, and the date that it goes by, which is 0 if it has none.
    pub(super) wall: Micros,
    pub(super) date: Micros,
    /// The sender does not hear the receiver. So this message is no sign that the receiver's own arrive.
    pub(super) is_deaf: bool,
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

    /// About how many bytes of keys and values it carries.
    #[cfg(feature = "node")]
    pub(crate) fn payload(&self) -> usize {
        match &self.message {
            Message::Response(response) | Message::Relay(_, response) => response.outcome.bytes(),
            Message::Agreed(messages) => messages.iter().map(agreed::Message::payload).sum(),
            Message::Lookup(lookup) if matches!(lookup.operation, Operation::Command(_)) => {
                lookup.operation.bytes()
            }
            message => bytes_in(message.entries()),
        }
    }

    /// What a repeat of this request or answer has in common with it, and no other message to the same peer.
    #[cfg(feature = "node")]
    pub(crate) fn subject(&self) -> Option<(PeerId, Id, bool)> {
        match &self.message {
            Message::Lookup(lookup) => Some((lookup.origin, lookup.id, false)),
            Message::Replicate(id, _) => Some((self.from, *id, false)),
            Message::Response(response) => Some((self.from, response.id, true)),
            Message::Chunk(chunk) => Some((self.from, chunk.id, true)),
            _ => None,
        }
    }

    pub(crate) fn traffic(&self) -> Traffic {
        match &self.message {
            Message::Lookup(lookup)
                if matches!(lookup.operation, Operation::Visit(_) | Operation::Note(..)) =>
            {
                Traffic::Other
            }
            Message::Agreed(messages) if messages.iter().all(agreed::Message::is_transfer) => {
                Traffic::Transfer
            }
            Message::Lookup(_) | Message::Response(_) | Message::Relay(..) | Message::Agreed(_) => {
                Traffic::Query
            }
            Message::Replicate(..) => Traffic::Query,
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
    /// This replica of ours does not answer me; check it yourself.
    Suspect(PeerId),
    Goodbye,
    References(Vec<Reference>),

    Invite(Box<Invite>),
    Reply(Box<Reply>),
    /// The gossip of an invitation and of its reply, without the rest.
    Gossip(Id, Box<Gossip>),
    GossipReply(Id, Box<Gossip>),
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
    Response(Box<Response>),
    Replicate(Id, Box<Entry>),
    Stored(Box<Stored>),

    Agreed(Vec<agreed::Message>),
    /// Pass this on to that origin.
    Relay(PeerId, Box<Response>),
    Inventory(Box<Inventory>),
    Layout(Arc<Layout>),
}

impl Message {
    /// Whether it has a meaning only for eventual ranges.
    pub(super) fn is_eventual(&self) -> bool {
        matches!(
            self,
            Self::Agreement(..)
                | Self::Fetch(_)
                | Self::Pull(_)
                | Self::Chunk(_)
                | Self::Offer(_)
                | Self::Receipt(..)
                | Self::Replicate(..)
                | Self::Stored(_)
        )
    }

    /// The records that it has its receiver store.
    #[cfg(feature = "node")]
    pub(super) fn stored(&self) -> impl Iterator<Item = &Entry> {
        let agreed = if let Self::Agreed(messages) = self { &messages[..] } else { &[] };
        let eventual = if let Self::Lookup(_) = self { &[] } else { self.entries() };
        agreed.iter().flat_map(agreed::Message::entries).chain(eventual)
    }

    #[cfg(feature = "node")]
    pub(super) fn entries(&self) -> &[Entry] {
        match self {
            Self::Lookup(lookup) => match &lookup.operation {
                Operation::Put { entry, .. } | Operation::Revise { entry, .. } => std::slice::from_ref(entry),
                _ => &[],
            },
            Self::Replicate(_, entry) => std::slice::from_ref(entry),
            Self::Chunk(chunk) => &chunk.entries,
            Self::Offer(offer) => offer.entries.as_deref().unwrap_or_default(),
            _ => &[],
        }
    }
}

fn bytes_in(entries: &[Entry]) -> usize {
    entries.iter().map(|entry| entry.record.size(&entry.key)).sum()
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Invite {
    pub id: Id,
    pub view: View,
    /// The key that the guest wants to get nearer to.
    pub focus: Key,
    /// Whether it wants the references beside `focus`, or a random sample.
    pub near: bool,
    /// On random meetings only, because it needs them unbiased.
    pub gossip: Option<Gossip>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Reply {
    pub id: Id,
    pub view: View,
    pub survey: Option<Arc<Survey>>,
    pub references: Vec<Reference>,
    pub referral: Option<PeerId>,
    pub stranger: Option<PeerId>,
    /// For a guest that owns nothing yet: the peers that the host has lost touch with.
    pub missing: Vec<PeerId>,
    /// Under rules that go by range: who keeps the host's ranges that the guest shares, or that hold its focus.
    pub fellows: Vec<Arc<Card>>,
    /// Likewise, the digests of what the host serves and the guest keeps.
    pub digests: Vec<(Range, u64)>,
    pub gossip: Option<Gossip>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Word {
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
pub(super) struct Pull {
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
pub(super) enum Have {
    Many(Summary),
    /// The fingerprint of each entry, sorted.
    Few(Vec<u64>),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
        bytes_in(&self.entries)
    }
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
    pub collected: Collected,
    /// Where the copy is a full one.
    pub full: RangeSet,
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
    /// A bit for each peer that has passed it on, by a hash of its id.
    pub trail: [u64; 2],
    /// An earlier attempt got lost, so every hop checks that the next is alive.
    pub careful: bool,
    /// The range that the sender believes the receiver owns.
    pub via: Option<Range>,
    pub operation: Operation,
    pub passage: Passage,
}

/// What a request for an agreed range has been through, and what it asks of the replica that serves it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Passage {
    pub reading: Reading,
    /// The origin has had no answer, and no replica has yet checked on its leader for that.
    pub is_repeat: bool,
    /// How many peers have found no owner that answers where they knew of one.
    pub dead_ends: u8,
    /// How often one replica has passed it to another, and whether one has for lack of a leader.
    pub passes: u8,
    pub has_sought_leader: bool,
    /// The first that has. The answer goes back through that one.
    pub relay: Option<PeerId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Reading {
    #[default]
    Confirmed,
    /// Whatever the replica has.
    Stale,
    /// It has met a key whose deadline has come. The leader must first delete those that are due by the date that it sets.
    AfterExpiry(Option<Date>),
}

/// Where the answer to a request goes.
#[derive(Clone, Copy)]
pub(super) struct Sender {
    pub origin: PeerId,
    pub id: Id,
    pub hops: u8,
    pub relay: Option<PeerId>,
}

impl Lookup {
    pub(super) fn new(origin: PeerId, id: Id, operation: Operation) -> Self {
        Self {
            origin,
            id,
            hops: 0,
            trail: [0; 2],
            careful: false,
            via: None,
            operation,
            passage: Passage::default(),
        }
    }

    pub(super) fn sender(&self) -> Sender {
        Sender { origin: self.origin, id: self.id, hops: self.hops, relay: self.passage.relay }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Response {
    pub id: Id,
    pub hops: u8,
    pub outcome: Outcome,
    /// For the origin's shortcuts.
    pub owners: Option<Box<Owners>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Operation {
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
    /// What is its descriptor, at a replica other than the origin?
    Identify(Key),
    /// Who owns this key, other than the origin?
    Locate(Key),
    /// An invitation to whoever owns its focus.
    Visit(Box<Invite>),
    Note(Key, Note),
}

/// A write to an agreed range.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Command {
    pub id: CommandId,
    pub closed: Closed,
    pub order: Order,
    /// The peer that has it now has written its value to a file.
    #[serde(skip)]
    pub is_written_ahead: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Order {
    /// With no deadline, the key keeps the one that it has.
    Update { key: Key, update: Update, deadline: Option<Date> },
    /// Deletes the first keys of a range.
    Clear(Range),
}

impl Command {
    /// What it would store, if a disk would keep that value apart.
    pub(super) fn large_entry(&self) -> Option<Entry> {
        let Order::Update { key, update: Update::Set { value, .. }, .. } = &self.order else { return None };
        let record = Record::new(self.id.number, value.clone());
        record.belongs_apart().then(|| Entry { key: key.clone(), record })
    }
}

/// Gives a key's present value another deadline.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Retime {
    pub key: Key,
    pub deadline: Date,
    /// Both as for a put.
    pub stamp: Stamp,
    pub insist: bool,
    pub wants_value: bool,
}

/// A strategy's own message. The peer does not look inside.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Note {
    /// How many notes and invitations led to this one.
    pub forwards: u8,
    pub body: Bytes,
}

impl Operation {
    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Put { entry, .. } => entry.record.size(&entry.key),
            Self::Command(command) if let Order::Update { update, .. } = &command.order => update.value_len(),
            _ => 0,
        }
    }

    pub(super) fn key(&self) -> &Key {
        match self {
            Self::Get(key) | Self::Describe(key) | Self::Locate(key) | Self::Note(key, _) => key,
            Self::Find(key) | Self::Identify(key) => key,
            Self::Command(command) => match &command.order {
                Order::Update { key, .. } => key,
                Order::Clear(range) => range.start(),
            },
            Self::Retime(retime) => &retime.key,
            Self::Visit(invite) => &invite.focus,
            Self::Put { entry, .. } | Self::Revise { entry, .. } => &entry.key,
            Self::Scan { back_from: Some(key), .. } => key,
            Self::Scan { range, .. } | Self::Count { range, .. } => range.start(),
        }
    }

    /// Gives a write a new stamp, on which it insists. Returns whether it is one.
    pub(super) fn restamp(&mut self, stamp: Stamp) -> bool {
        match self {
            Self::Put { entry, insist, .. } => (entry.record.stamp, *insist) = (stamp, true),
            Self::Retime(retime) => (retime.stamp, retime.insist) = (stamp, true),
            _ => return false,
        }
        true
    }

    pub(super) fn set_deadline(&mut self, deadline: Date) {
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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Stored {
    pub id: Id,
    /// The stamp of a later record that the replica has.
    pub later: Option<Stamp>,
    /// Peers that began copying from it lately, whom the coordinator may not know.
    pub newcomers: Vec<Arc<Card>>,
}
