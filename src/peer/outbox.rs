//! What an event leaves to be done: by the peer's home, or by the peer before it takes the next.

use std::mem::take;

use super::message::{Id, Message};
use super::{Effect, free_if_empty};

#[derive(Default)]
pub(super) struct Outbox {
    effects: Vec<Effect>,
    /// What the peer has said to itself.
    loopback: Vec<Message>,
    /// Copying or releasing may have to start.
    holdings_changed: bool,
    /// Our ranges have changed, and the rules have not heard of it yet.
    rearranged: bool,
    unsaved: bool,
    explains: bool,
    /// We have founded an overlay with the ranges on our card.
    has_founded: bool,
}

impl Outbox {
    pub(super) fn push(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    /// The peer writes straight into its home's list, which it borrows for one event.
    pub(super) fn swap_effects(&mut self, effects: &mut Vec<Effect>) {
        std::mem::swap(&mut self.effects, effects);
    }

    pub(super) fn loop_back(&mut self, message: Message) {
        self.loopback.push(message);
    }

    pub(super) fn next_own_message(&mut self) -> Option<Message> {
        self.loopback.pop()
    }

    /// What must survive a restart has changed.
    pub(super) fn save(&mut self) {
        self.unsaved = true;
    }

    pub(super) fn save_if(&mut self, has_changed: bool) {
        self.unsaved |= has_changed;
    }

    pub(super) fn note_new_holdings(&mut self) {
        (self.holdings_changed, self.unsaved) = (true, true);
    }

    pub(super) fn take_new_holdings(&mut self) -> bool {
        take(&mut self.holdings_changed)
    }

    pub(super) fn note_rearrangement(&mut self) {
        (self.rearranged, self.unsaved) = (true, true);
    }

    pub(super) fn take_rearrangement(&mut self) -> bool {
        take(&mut self.rearranged)
    }

    pub(super) fn note_founding(&mut self) {
        self.has_founded = true;
    }

    pub(super) fn take_founding(&mut self) -> bool {
        take(&mut self.has_founded)
    }

    pub(super) fn start_explaining(&mut self) {
        self.explains = true;
    }

    pub(super) fn explains(&self) -> bool {
        self.explains
    }

    /// Ends an event, with one save for all its changes.
    pub(super) fn seal(&mut self) {
        free_if_empty(&mut self.loopback);
        if take(&mut self.unsaved) {
            self.effects.push(Effect::Save);
        }
    }
}

/// The ids of our questions.
pub(super) struct Ids {
    /// Another after each restart.
    first: Id,
    last: Id,
}

impl Ids {
    pub(super) fn after(first: Id) -> Self {
        Self { first, last: first }
    }

    pub(super) fn first(&self) -> Id {
        self.first
    }

    pub(super) fn fresh(&mut self) -> Id {
        self.last = self.last.wrapping_add(1);
        self.last
    }
}
