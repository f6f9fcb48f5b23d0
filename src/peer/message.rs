//! What peers say to each other, and what a home needs to know of it. Any message may be lost, late or repeated.

use serde::{Deserialize, Serialize};

use super::data::{self, Operation};
use super::io::Micros;
use super::members::{self, Origin};
use super::ranges::{AgreedMessage, ConversionMessage, EventualMessage};
use super::{meet, route};
use crate::routing::PeerId;
use crate::store::Stamp;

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

/// By the folder that it is of.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Message {
    Members(members::Message),
    Route(route::Message),
    Data(data::Message),
    Agreed(Vec<AgreedMessage>),
    Eventual(EventualMessage),
    Conversion(ConversionMessage),
    Meet(meet::Message),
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
        self.message.operation().is_some_and(|operation| matches!(operation, Operation::Get(_)))
    }

    pub(crate) fn traffic(&self) -> Traffic {
        match &self.message {
            Message::Agreed(messages) if messages.iter().all(AgreedMessage::is_transfer) => Traffic::Transfer,
            Message::Eventual(EventualMessage::Chunk(_)) => Traffic::Transfer,
            Message::Data(_) | Message::Agreed(_) | Message::Eventual(EventualMessage::Replicate(..)) => {
                Traffic::Query
            }
            Message::Route(route::Message::Search(_)) => Traffic::Query,
            _ => Traffic::Other,
        }
    }

    /// About how many bytes of keys and values it carries.
    #[cfg(feature = "node")]
    pub(crate) fn payload(&self) -> usize {
        match &self.message {
            Message::Data(data::Message::Lookup(lookup)) => lookup.operation.bytes(),
            Message::Data(data::Message::Response(it) | data::Message::Relay(_, it)) => it.outcome.bytes(),
            Message::Agreed(messages) => messages.iter().map(AgreedMessage::payload).sum(),
            other => other.stored().map(|entry| entry.record.size(&entry.key)).sum(),
        }
    }

    /// What a repeat of this request or answer has in common with it, and no other message to the same peer.
    #[cfg(feature = "node")]
    pub(crate) fn subject(&self) -> Option<(PeerId, super::io::Id, bool)> {
        match &self.message {
            Message::Data(data::Message::Lookup(lookup)) => Some((lookup.course.origin, lookup.id, false)),
            Message::Data(data::Message::Response(response)) => Some((self.from, response.id, true)),
            Message::Eventual(message) => message.subject().map(|(id, is_answer)| (self.from, id, is_answer)),
            _ => None,
        }
    }
}

impl Message {
    /// Of a client's request.
    pub(super) fn operation(&self) -> Option<&Operation> {
        if let Self::Data(data::Message::Lookup(lookup)) = self { Some(&lookup.operation) } else { None }
    }

    /// The records that it has its receiver store at once.
    #[cfg(feature = "node")]
    pub(super) fn stored(&self) -> impl Iterator<Item = &crate::store::Entry> {
        let agreed = if let Self::Agreed(messages) = self { &messages[..] } else { &[] };
        let eventual = if let Self::Eventual(message) = self { message.entries() } else { &[] };
        agreed.iter().flat_map(AgreedMessage::entries).chain(eventual)
    }
}
