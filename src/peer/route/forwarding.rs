//! Ranges that have moved away whole: where each has gone, and the references that its new owner needs.
//!
//! Others learn of a move slowly. When many ranges move at once, most references are out of date,
//! and without this lookups wander and neighbours lose each other.

use std::sync::Arc;

use crate::key::Range;
use crate::routing::{Card, PeerId, Reference, Table};

const MAX_ADDRESSES: usize = 64;
const MAX_SURROUNDINGS: usize = 512;

/// Both lists have the latest last.
#[derive(Default)]
pub(super) struct Forwarding {
    addresses: Vec<Reference>,
    /// What our table had around those ranges. It drops that at the move, before the new owners ask.
    surroundings: Vec<Reference>,
}

impl Forwarding {
    /// Notes a plan that takes our card from `before` to `after`. `cards` are the new ones of all that it names.
    pub(super) fn note(&mut self, before: &Card, after: &Card, table: &Table, cards: &[Arc<Card>]) {
        for reference in cards.iter().flat_map(|card| card.references(card.version)) {
            self.addresses.retain(|address| !address.range.overlaps(&reference.range));
            // Peers with one range each have small tables, which are soon renewed.
            if before.ranges.len() > 1
                && before.has_range(&reference.range)
                && !after.has_range(&reference.range)
            {
                self.surroundings.extend(table.seen_from(&reference.range));
                self.addresses.push(reference);
            }
        }
        self.addresses.drain(..self.addresses.len().saturating_sub(MAX_ADDRESSES));
        self.surroundings.drain(..self.surroundings.len().saturating_sub(MAX_SURROUNDINGS));
    }

    /// An agreed range has gone on without us, and `address` is one of its replicas.
    pub(super) fn note_move(&mut self, address: &Reference) {
        self.addresses.retain(|known| !known.range.overlaps(&address.range));
        self.addresses.push(address.clone());
        self.addresses.drain(..self.addresses.len().saturating_sub(MAX_ADDRESSES));
    }

    pub(super) fn address_of(&self, range: &Range) -> Option<&Reference> {
        self.addresses.iter().find(|address| address.range == *range)
    }

    /// The addresses of those that are now the neighbours of `card`.
    pub(super) fn beside(&self, card: &Card) -> Vec<Reference> {
        let is_beside = |address: &&Reference| {
            address.peer != card.id && card.ranges.iter().any(|range| range.touches(&address.range))
        };
        self.addresses.iter().filter(is_beside).cloned().collect()
    }

    pub(super) fn surroundings(&self) -> &[Reference] {
        &self.surroundings
    }

    /// Every new owner has its range now.
    pub(super) fn handed_over(&mut self) {
        self.surroundings = Vec::new();
    }

    pub(super) fn forget(&mut self, peer: PeerId) {
        self.addresses.retain(|address| address.peer != peer);
    }
}
