//! What all the replicas of a peer have in common.

use std::sync::Arc;

use rand::seq::IndexedRandom;

use super::health::Health;
use super::history::Decision;
use super::message::Message;
use crate::key::{Range, RangeSet};
use crate::peer::io::Outbox;
use crate::routing::{Card, PeerId};

pub(super) type Context<'a> = crate::peer::ranges::context::Context<'a, &'a mut Common>;

#[derive(Default)]
pub(super) struct Common {
    pub health: Health,
    /// Below zero if most of the last few answers from the followers of our ranges were slow.
    promptness: i8,
    /// Those that it has made as a leader, until its home is told.
    pub decisions: Vec<Arc<Decision>>,
    pub outbox: Outbox<Vec<Message>>,
}

impl Context<'_> {
    pub(super) fn note_answer(&mut self, is_prompt: bool) {
        self.mode.promptness = (self.mode.promptness + if is_prompt { 1 } else { -1 }).clamp(-4, 4);
    }

    pub(super) fn is_quick(&self) -> bool {
        self.mode.promptness >= 0 && !self.io.stutters()
    }

    /// Other than this one.
    pub(super) fn any_trusted(&mut self, peers: impl Iterator<Item = PeerId>) -> Option<PeerId> {
        Vec::from_iter(peers.filter(|&peer| peer != self.id && self.members.trusts(peer)))
            .choose(self.rng)
            .copied()
    }

    /// Has our card list these ranges and marks. We have all the keys of those that are `complete`.
    pub(super) fn advertise(&mut self, marked: Vec<(Range, u32)>, complete: RangeSet) {
        let mut card = Card::clone(self.card());
        card.set_marked_ranges(marked);
        let is_the_same = card.owns_the_same_as(self.card());
        if is_the_same && complete == *self.holdings.serving() {
            return;
        }
        self.holdings.serve_only(complete, &RangeSet::default());
        if is_the_same {
            self.members.set_card(self.io, self.holdings.follow(card));
        } else {
            self.keep_as(&card);
        }
    }
}
