//! What an event is likely to read, so that a home can fetch it ahead: into the processor's cache, or from its disk.
//!
//! A pointer can be followed for free only once it has arrived itself. So the cache is filled in three stages, with other
//! events between them: the body of a message, what that points to, and what the peer will compare it with.

use std::slice::from_ref;
use std::sync::Arc;

use super::event::Event;
use super::machine::Peer;
use super::meet::Message::{Gossip, GossipReply, Ping, Pong};
use super::message::Message;
use super::{data, members, route};
use crate::key::Range;
use crate::prefetch::prefetch;
use crate::routing::{Card, Reference};

impl Event {
    pub(crate) fn prefetch_body(&self) {
        let Self::Message(envelope) = self else { return };
        match &envelope.message {
            Message::Route(route::Message::References(references)) => prefetch(&references[..]),
            Message::Route(route::Message::Holders(cards)) => prefetch(&cards[..]),
            Message::Route(route::Message::Search(search)) => prefetch(&**search),
            Message::Data(data::Message::Lookup(lookup)) => prefetch(&**lookup),
            Message::Data(data::Message::Response(response)) => prefetch(&**response),
            Message::Eventual(message) => message.prefetch_body(),
            Message::Meet(message) => message.prefetch_body(),
            _ => {}
        }
    }

    pub(crate) fn prefetch_parts(&self) {
        let Self::Message(envelope) = self else { return };
        cards_in(&envelope.message).iter().for_each(|card| prefetch(&**card));
        match &envelope.message {
            Message::Eventual(message) => message.prefetch_parts(),
            Message::Meet(message) => message.prefetch_parts(),
            _ => {}
        }
    }

    /// The entries that it would have stored at once, so that a home can write large ones ahead.
    #[cfg(feature = "node")]
    pub(crate) fn entries_stored(&self) -> impl Iterator<Item = &crate::store::Entry> {
        let message = if let Self::Message(envelope) = self { Some(&envelope.message) } else { None };
        message.into_iter().flat_map(Message::stored)
    }
}

impl Peer {
    pub(crate) fn prefetch_for(&self, event: &Event) {
        let message = if let Event::Message(envelope) = event { Some(&envelope.message) } else { None };
        match message {
            Some(Message::Meet(Gossip(..) | GossipReply(..) | Ping | Pong)) => return,
            Some(Message::Eventual(_) | Message::Route(route::Message::Holders(_))) => {
                self.data.store().prefetch()
            }
            Some(Message::Meet(_)) | None => {
                self.members.prefetch_group();
                self.meetings.prefetch();
            }
            _ => {}
        }
        if let Some(message) = message {
            cards_in(message).iter().filter_map(|card| card.range()).for_each(Range::prefetch);
            references_in(message).iter().for_each(|reference| reference.range.prefetch());
        }
        self.members.prefetch();
        self.router.table().prefetch();
    }

    /// Shows `visit` the keys that `event` would look up.
    #[cfg(feature = "node")]
    pub(crate) fn keys_read_by(&self, event: &Event, visit: impl FnMut(&crate::key::Key)) {
        let (requested, looked_up) = match event {
            Event::Request(_, request) => {
                (request.key().map(|key| self.io.rules().key_space().position(key)), None)
            }
            Event::Message(envelope) => {
                (None, envelope.message.operation().and_then(data::Operation::record_read))
            }
            _ => return,
        };
        let keys = requested.iter().chain(looked_up).chain(event.entries_stored().map(|entry| &entry.key));
        keys.filter(|key| self.members.card().holds(key)).for_each(visit);
    }
}

fn cards_in(message: &Message) -> &[Arc<Card>] {
    match message {
        Message::Members(members::Message::Hello(card) | members::Message::Announce(card)) => from_ref(card),
        Message::Route(route::Message::Holders(cards)) => cards,
        Message::Eventual(message) => message.cards(),
        Message::Meet(message) => message.card().map_or(&[], from_ref),
        _ => &[],
    }
}

fn references_in(message: &Message) -> &[Reference] {
    match message {
        Message::Route(route::Message::References(references)) => references,
        Message::Eventual(message) => message.references(),
        Message::Meet(message) => message.references(),
        _ => &[],
    }
}
