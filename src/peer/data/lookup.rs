//! A client's request on its way to a replica, and the answer on its way back.

use serde::{Deserialize, Serialize};

use super::operation::Operation;
use super::outcome::Outcome;
use crate::peer::io::Id;
use crate::peer::route::Course;
use crate::routing::{Owners, PeerId};
use crate::store::Date;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Lookup(Box<Lookup>),
    Response(Box<Response>),
    /// Pass this on to that origin.
    Relay(PeerId, Box<Response>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Lookup {
    pub id: Id,
    pub course: Course,
    pub operation: Operation,
    pub passage: Passage,
}

/// What a request for an agreed range has been through, and what it asks of the replica that serves it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Passage {
    pub reading: Reading,
    /// The origin has had no answer, and no replica has yet checked on its leader for that.
    pub is_repeat: bool,
    /// How often one replica has passed it to another, and whether one has for lack of a leader.
    pub passes: u8,
    pub has_sought_leader: bool,
    /// The first that has. The answer goes back through that one.
    pub relay: Option<PeerId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Reading {
    #[default]
    Confirmed,
    /// Whatever the replica has.
    Stale,
    /// It has met a key whose deadline has come. The leader must first delete those that are due by the date that it sets.
    AfterExpiry(Option<Date>),
}

/// Where the answer to a request goes.
#[derive(Clone, Copy)]
pub(crate) struct Sender {
    pub origin: PeerId,
    pub id: Id,
    hops: u8,
    relay: Option<PeerId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Response {
    pub id: Id,
    pub hops: u8,
    pub outcome: Outcome,
    /// For the origin's shortcuts.
    pub owners: Option<Box<Owners>>,
}

impl Lookup {
    pub(crate) fn sender(&self) -> Sender {
        Sender { origin: self.course.origin, id: self.id, hops: self.course.hops, relay: self.passage.relay }
    }

    /// To be routed again from here, with no word of what the last hop expected.
    pub(crate) fn rerouted(mut self) -> Box<Self> {
        self.course.via = None;
        Box::new(self)
    }

    /// `peer` passes it on. Once a replica has done so, the origin may be unable to reach whoever answers.
    pub(crate) fn note_passing(&mut self, peer: PeerId) {
        if self.passage.passes > 0 && self.course.origin != peer {
            self.passage.relay.get_or_insert(peer);
        }
    }
}

impl Sender {
    pub(crate) fn reply(self, outcome: Outcome, owners: Option<Box<Owners>>) -> (PeerId, Message) {
        let response = Box::new(Response { id: self.id, hops: self.hops, outcome, owners });
        match self.relay {
            Some(relay) => (relay, Message::Relay(self.origin, response)),
            None => (self.origin, Message::Response(response)),
        }
    }
}
