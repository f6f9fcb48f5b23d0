//! What peers say when they meet.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};
use smallvec::SmallVec;

use super::average::Share;
use crate::key::{Bytes, Key, Range};
use crate::peer::io::Id;
use crate::peer::members::SWAPPED;
use crate::peer::route::Course;
use crate::prefetch::prefetch;
use crate::routing::{Card, PeerId, Reference};
use crate::rules::{Survey, View};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Invite(Box<Invite>),
    Reply(Box<Reply>),
    /// The gossip of an invitation and of its reply, without the rest.
    Gossip(Id, Box<Gossip>),
    GossipReply(Id, Box<Gossip>),
    /// Are you alive?
    Ping,
    Pong,
    Note(Note),
    Visit(Box<Visit>),
}

/// A message on its way to whoever owns `key`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Visit {
    pub course: Course,
    pub key: Key,
    pub purpose: Purpose,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Purpose {
    Invite(Box<Invite>),
    Note(Note),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Invite {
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
pub(crate) struct Reply {
    pub id: Id,
    pub view: View,
    pub survey: Option<Arc<Survey>>,
    pub references: Vec<Reference>,
    pub referral: Option<PeerId>,
    pub stranger: Option<PeerId>,
    /// For a guest that owns nothing yet: the peers that the host has lost touch with.
    pub missing: Vec<PeerId>,
    /// Under rules that go by range: who keeps the host's ranges that the guest shares, or that hold its focus.
    pub other_replicas: Vec<Arc<Card>>,
    /// Likewise, the digests of what the host serves and the guest keeps.
    pub digests: Vec<(Range, u64)>,
    pub gossip: Option<Gossip>,
}

/// A strategy's own message. The peer does not look inside.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Note {
    /// How many notes and invitations led to this one.
    pub forwards: u8,
    pub body: Bytes,
}

pub(super) type Offered = SmallVec<[PeerId; SWAPPED]>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Gossip {
    #[serde(deserialize_with = "as_they_arrive")]
    pub contacts: Offered,
    pub share: Share,
}

/// A `SmallVec` would make room for as many as the sender claims to have.
fn as_they_arrive<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Offered, D::Error> {
    Vec::deserialize(deserializer).map(Offered::from)
}

impl From<Purpose> for Message {
    fn from(purpose: Purpose) -> Self {
        match purpose {
            Purpose::Invite(invite) => Self::Invite(invite),
            Purpose::Note(note) => Self::Note(note),
        }
    }
}

impl Message {
    pub(crate) fn card(&self) -> Option<&Arc<Card>> {
        self.view().map(View::card)
    }

    pub(crate) fn references(&self) -> &[Reference] {
        if let Self::Reply(reply) = self { &reply.references } else { &[] }
    }

    pub(crate) fn prefetch_body(&self) {
        match self {
            Self::Invite(invite) => prefetch(&**invite),
            Self::Reply(reply) => prefetch(&**reply),
            Self::Gossip(_, gossip) | Self::GossipReply(_, gossip) => prefetch(&**gossip),
            Self::Visit(visit) => prefetch(&**visit),
            Self::Ping | Self::Pong | Self::Note(_) => {}
        }
    }

    pub(crate) fn prefetch_parts(&self) {
        self.view().into_iter().for_each(|view| prefetch(&*view.group));
        prefetch(self.references());
    }

    fn view(&self) -> Option<&View> {
        match self {
            Self::Invite(invite) => Some(&invite.view),
            Self::Reply(reply) => Some(&reply.view),
            _ => None,
        }
    }
}

#[test]
fn no_room_is_made_for_contacts_that_are_only_claimed() {
    let four_billion_contacts = [0x92, 0xdd, 0xff, 0xff, 0xff, 0xff];
    let error = rmp_serde::from_slice::<Gossip>(&four_billion_contacts).unwrap_err();
    assert!(matches!(error, rmp_serde::decode::Error::InvalidMarkerRead(_)), "{error}");
}
