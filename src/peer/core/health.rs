//! What an operator wants to know of a peer.

use super::Core;
use crate::peer::Micros;
use crate::peer::freshness::Freshness;
use crate::peer::lineage::Origin;
use crate::routing::PeerId;

impl Core {
    /// Whether the peer is part of an overlay, has caught up with it, and can reach enough replicas
    /// to write. Where each key has one copy, a peer may serve by passing requests on.
    pub(crate) fn has_caught_up(&self) -> bool {
        let passes_on = self.rules.settings().replicas == 1 && !self.known.table.all().is_empty();
        let has_role = self.held.filling().is_empty() && (!self.card().ranges.is_empty() || passes_on);
        let is_current = match self.freshness {
            Freshness::Current => true,
            Freshness::CatchingUp { .. } => false,
            Freshness::Unchecked => self.replicas().next().is_none(),
        };
        self.has_joined() && has_role && is_current && 1 + self.answering_replicas().len() >= self.quorum()
    }

    /// Whether it is part of an overlay, if only of its own.
    pub(crate) fn has_joined(&self) -> bool {
        self.lineage.origin != Origin::NONE
    }

    pub(crate) fn is_founder(&self) -> bool {
        self.lineage.origin.1 == self.id
    }

    /// How far the time that the peers share is ahead of our own clock.
    pub(crate) fn clock_lead(&self) -> Micros {
        self.clock.shared().saturating_sub(self.clock.now())
    }

    pub(crate) fn answering_replicas(&self) -> Vec<PeerId> {
        self.replicas().map(|mate| mate.id).filter(|&mate| !self.is_silent(mate)).collect()
    }

    /// The peers that have been silent for a round, and the last few that were given up.
    pub(crate) fn unanswering(&self) -> impl Iterator<Item = PeerId> {
        let suspects = self.known.detector.suspects().iter().map(|&(peer, _)| peer);
        suspects.filter(|&peer| self.is_silent(peer)).chain(self.known.detector.missing())
    }

    /// Whether nobody that answers could take the peer's ranges.
    pub(crate) fn is_alone(&self) -> bool {
        let mut known = self.known.mates.cards().map(|mate| mate.id).chain(self.known.strangers());
        known.all(|peer| self.is_silent(peer))
    }
}
