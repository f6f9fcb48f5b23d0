//! Everyone that a peer knows of, and how it knows them.

use super::contacts::Contacts;
use super::detector::Detector;
use super::forwarding::Forwarding;
use super::mates::Mates;
use crate::routing::{PeerId, Shortcuts, Table};

const MAX_SEEDS: usize = 128;

/// One peer may be in several of the lists.
pub(crate) struct Acquaintances {
    pub table: Table,
    pub(super) shortcuts: Shortcuts,
    pub(super) mates: Mates,
    pub(super) contacts: Contacts,
    pub(super) forwarding: Forwarding,
    pub(super) detector: Detector,
    /// Whom to call when nobody else answers. These are never forgotten.
    seeds: Vec<PeerId>,
}

impl Acquaintances {
    pub(super) fn new(refs_per_level: usize, seeds: Vec<PeerId>) -> Self {
        let (shortcuts, mates, contacts, forwarding, detector) = Default::default();
        Self {
            table: Table::new(Vec::new(), refs_per_level),
            shortcuts,
            mates,
            contacts,
            forwarding,
            detector,
            seeds,
        }
    }

    pub(super) fn seeds(&self) -> &[PeerId] {
        &self.seeds
    }

    /// Makes `peer` the first seed and a contact. Returns whether it is new as a seed.
    pub(super) fn introduce(&mut self, peer: PeerId) -> bool {
        let is_new = !self.seeds.contains(&peer);
        if is_new {
            self.seeds.truncate(MAX_SEEDS - 1);
            self.seeds.insert(0, peer);
            self.contacts.swap(&[], [peer]);
        }
        is_new
    }

    /// Makes `peer` the last seed, if there is room.
    pub(super) fn remember(&mut self, peer: PeerId) {
        if self.seeds.len() < MAX_SEEDS && !self.seeds.contains(&peer) {
            self.seeds.push(peer);
        }
    }

    pub(super) fn contact_seeds(&mut self) {
        self.contacts.swap(&[], self.seeds.iter().copied());
    }

    /// Those in the routing table and the contacts, perhaps with repeats.
    pub(super) fn strangers(&self) -> impl Iterator<Item = PeerId> {
        let referenced = self.table.all().iter().map(|reference| reference.peer);
        referenced.chain(self.contacts.all().iter().copied())
    }

    /// Except as a mate, since the loss of one has consequences that the caller must draw.
    pub(super) fn forget(&mut self, peer: PeerId) {
        self.table.forget(peer);
        self.shortcuts.forget(peer);
        self.contacts.forget(peer);
        self.forwarding.forget(peer);
        self.detector.clear(peer);
    }
}
