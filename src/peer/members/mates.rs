//! The peers that hold some of the keys that we hold. Every write must reach them.

use std::sync::Arc;

use crate::key::Key;
use crate::peer::io::Micros;
use crate::prefetch::prefetch;
use crate::routing::{Card, PeerId};

const MAX_MATES: usize = 1024;

struct Mate {
    /// As on the card, which in a large simulation is a cache miss away.
    id: PeerId,
    card: Arc<Card>,
    /// We have its own word, not hearsay. Only such mates are counted or passed on, so that word
    /// of a peer that has moved or died cannot circulate for ever.
    confirmed: bool,
    /// We or the source of our copy have its word, so it counts as a replica.
    is_vouched_for: bool,
}

#[derive(Default)]
pub(crate) struct Mates {
    /// Sorted by id.
    list: Vec<Mate>,
    /// Who began copying from us, and when.
    newcomers: Vec<(PeerId, Micros)>,
}

impl Mates {
    pub(super) fn prefetch(&self) {
        prefetch(&self.list[..]);
    }

    pub(crate) fn cards(&self) -> impl ExactSizeIterator<Item = &Arc<Card>> + Clone {
        self.list.iter().map(|mate| &mate.card)
    }

    pub(crate) fn confirmed(&self) -> impl Iterator<Item = &Arc<Card>> {
        self.list.iter().filter(|mate| mate.confirmed).map(|mate| &mate.card)
    }

    pub(crate) fn vouched_for(&self) -> impl Iterator<Item = &Arc<Card>> {
        self.list.iter().filter(|mate| mate.is_vouched_for).map(|mate| &mate.card)
    }

    pub(super) fn vouch_for(&mut self, peer: PeerId) {
        if let Ok(at) = self.find(peer) {
            self.list[at].is_vouched_for = true;
        }
    }

    pub(crate) fn holding<'a>(&'a self, key: &'a Key) -> impl Iterator<Item = &'a Arc<Card>> + Clone {
        self.cards().filter(move |card| card.holds(key))
    }

    pub(crate) fn get(&self, peer: PeerId) -> Option<&Arc<Card>> {
        self.find(peer).ok().map(|at| &self.list[at].card)
    }

    /// The mate after `peer` in order of id, wrapping round.
    pub(crate) fn after(&self, peer: PeerId) -> Option<PeerId> {
        let at = self.list.partition_point(|mate| mate.id <= peer);
        self.list.get(at).or(self.list.first()).map(|mate| mate.id)
    }

    /// Returns whether anything changed. The caller has checked that `card` is not outdated.
    pub(super) fn put(&mut self, card: &Arc<Card>, confirmed: bool) -> bool {
        match self.find(card.id) {
            Ok(at) => {
                let mate = &mut self.list[at];
                let changed = mate.card.version != card.version || (confirmed && !mate.confirmed);
                if changed {
                    mate.card = card.clone();
                    mate.confirmed |= confirmed;
                    mate.is_vouched_for |= confirmed;
                }
                changed
            }
            Err(at) => {
                let has_room = self.list.len() < MAX_MATES;
                if has_room {
                    self.list.insert(
                        at,
                        Mate { id: card.id, card: card.clone(), confirmed, is_vouched_for: confirmed },
                    );
                }
                has_room
            }
        }
    }

    pub(super) fn remove(&mut self, peer: PeerId) -> Option<Arc<Card>> {
        self.newcomers.retain(|&(newcomer, _)| newcomer != peer);
        self.find(peer).ok().map(|at| self.list.remove(at).card)
    }

    pub(super) fn welcome(&mut self, peer: PeerId, now: Micros) {
        self.newcomers.retain(|&(newcomer, _)| newcomer != peer);
        self.newcomers.extend(self.find(peer).map(|_| (peer, now)));
    }

    pub(crate) fn newcomers(&self) -> impl Iterator<Item = &Arc<Card>> {
        self.newcomers.iter().filter_map(|&(peer, _)| self.get(peer))
    }

    pub(super) fn settle_newcomers(&mut self, before: Micros) {
        self.newcomers.retain(|&(_, since)| since >= before);
        self.newcomers.shrink_to_fit();
        self.list.shrink_to(4);
    }

    fn find(&self, peer: PeerId) -> Result<usize, usize> {
        self.list.binary_search_by_key(&peer, |mate| mate.id)
    }
}
