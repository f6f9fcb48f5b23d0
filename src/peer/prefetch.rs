//! What an event is likely to read, for a home that has many peers to [`prefetch`].
//!
//! A pointer can be followed for free only once it has arrived itself. So there are three stages, with other
//! events between them: the body of a message, what that points to, and what the peer will compare it with.

use std::sync::Arc;

use super::message::{Message, Word};
use super::{Event, Peer};
use crate::key::Range;
use crate::prefetch::prefetch;
use crate::routing::{Card, Reference};

impl Event {
    pub(crate) fn prefetch_body(&self) {
        let Self::Message(envelope) = self else { return };
        match &envelope.message {
            Message::References(references) => prefetch(&references[..]),
            Message::Holders(cards) => prefetch(&cards[..]),
            Message::Agreement(_, Word::Commit(cards)) => prefetch(&cards[..]),
            Message::Invite(invite) => prefetch(&**invite),
            Message::Reply(reply) => prefetch(&**reply),
            Message::Gossip(_, gossip) | Message::GossipReply(_, gossip) => prefetch(&**gossip),
            Message::Lookup(lookup) => prefetch(&**lookup),
            Message::Response(response) => prefetch(&**response),
            Message::Offer(offer) => prefetch(&**offer),
            Message::Pull(pull) => prefetch(&**pull),
            Message::Chunk(chunk) => prefetch(&**chunk),
            _ => {}
        }
    }

    pub(crate) fn prefetch_parts(&self) {
        let Self::Message(envelope) = self else { return };
        cards_in(&envelope.message).iter().for_each(|card| prefetch(&**card));
        match &envelope.message {
            Message::Invite(invite) => prefetch(&*invite.view.group),
            Message::Reply(reply) => {
                prefetch(&*reply.view.group);
                prefetch(&reply.references[..]);
            }
            Message::Offer(offer) => {
                offer.range.prefetch();
                offer.entries.iter().for_each(|entries| prefetch(&entries[..]));
            }
            Message::Pull(pull) => pull.range.prefetch(),
            Message::Chunk(chunk) => {
                prefetch(&chunk.entries[..]);
                prefetch(&chunk.references[..]);
            }
            _ => {}
        }
    }
}

impl Peer {
    pub(crate) fn prefetch_for(&self, event: &Event) {
        let core = &self.core;
        if let Event::Message(envelope) = event {
            let message = &envelope.message;
            match message {
                Message::Gossip(..) | Message::GossipReply(..) => return,
                Message::Offer(_) | Message::Receipt(..) | Message::Holders(_) => core.store.prefetch(),
                Message::Pull(_) | Message::Chunk(_) => core.store.prefetch(),
                Message::Invite(_) | Message::Reply(_) => core.portrait.prefetch(),
                _ => {}
            }
            cards_in(message).iter().filter_map(|card| card.range()).for_each(Range::prefetch);
            references_in(message).iter().for_each(|reference| reference.range.prefetch());
        } else {
            core.portrait.prefetch();
        }
        prefetch(&**core.card());
        core.known.mates.prefetch();
        core.known.table.prefetch();
    }
}

fn cards_in(message: &Message) -> &[Arc<Card>] {
    use std::slice::from_ref;
    match message {
        Message::Hello(card) | Message::Announce(card) => from_ref(card),
        Message::Agreement(_, Word::Propose(card) | Word::Accept(card) | Word::Decline(card)) => {
            from_ref(card)
        }
        Message::Agreement(_, Word::Commit(cards)) => cards,
        Message::Holders(cards) => cards,
        Message::Invite(invite) => from_ref(&invite.view.card),
        Message::Reply(reply) => from_ref(&reply.view.card),
        Message::Offer(offer) => from_ref(&offer.card),
        Message::Pull(pull) => pull.newcomer.as_slice(),
        Message::Chunk(chunk) => &chunk.mates,
        _ => &[],
    }
}

fn references_in(message: &Message) -> &[Reference] {
    match message {
        Message::References(references) => references,
        Message::Reply(reply) => &reply.references,
        Message::Chunk(chunk) => &chunk.references,
        _ => &[],
    }
}
