//! What an event leaves to be sent and saved, and which sync the sending must wait for.
//!
//! A follower's answer waits for the sync of its own log. A leader sends entries while it is still syncing them, and
//! Raft counts its copy at once. So whatever could show that an entry is committed waits for the leader's sync of it.

use std::collections::{BTreeMap, BTreeSet};

use super::context::Context;
use super::descriptor::RangeId;
use super::message::{Message, Word};
use crate::routing::PeerId;
use crate::store::LARGE_VALUE_LEN;

#[derive(Default)]
pub(super) struct Post {
    outgoing: BTreeMap<PeerId, Vec<Message>>,
    /// The ranges whose stored state is out of date.
    unsaved: BTreeSet<RangeId>,
    /// Counts of the store's changes that must be synced: before anything goes out, and before this event's does.
    exposed: u64,
    promised: u64,
}

impl Post {
    pub(super) fn send(&mut self, to: PeerId, message: Message) {
        self.outgoing.entry(to).or_default().push(message);
    }

    pub(super) fn tell(&mut self, to: PeerId, range: RangeId, word: Word) {
        self.send(to, Message::To(range, word));
    }

    /// Has the next batch save `range`. Returns the count of changes that is synced once it has.
    pub(super) fn save(&mut self, cx: &mut Context, range: RangeId) -> u64 {
        self.unsaved.insert(range);
        cx.data.store_mut().note_change()
    }

    pub(super) fn take_unsaved(&mut self) -> BTreeSet<RangeId> {
        std::mem::take(&mut self.unsaved)
    }

    /// From now on, anything that we say may rest on so many changes.
    pub(super) fn expose(&mut self, changes: u64) {
        self.exposed = self.exposed.max(changes);
    }

    /// What this event says rests on so many changes.
    pub(super) fn promise(&mut self, changes: u64) {
        self.promised = self.promised.max(changes);
    }

    /// The messages for one peer share a frame, but for large ones, which would hold up the rest.
    pub(super) fn flush(&mut self, cx: &mut Context) {
        while let Some((to, mut messages)) = self.outgoing.pop_first() {
            let is_large = |message: &mut Message| message.payload() >= LARGE_VALUE_LEN;
            for large in messages.extract_if(.., is_large) {
                cx.mode.outbox.send(to, vec![large]);
            }
            if !messages.is_empty() {
                cx.mode.outbox.send(to, messages);
            }
        }
        cx.io.rely_on(std::mem::take(&mut self.promised).max(self.exposed));
    }
}
