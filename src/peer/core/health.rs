//! What an operator wants to know of a peer.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Core;
use crate::key::{Range, RangeSet};
use crate::peer::freshness::Freshness;
use crate::peer::lineage::Origin;
use crate::peer::timeouts::SPARE_ROUNDS;
use crate::peer::{Micros, ReplicaHealth};
use crate::routing::{Card, PeerId};

impl Core {
    /// Whether the peer is part of an overlay, has caught up with it, and can reach enough replicas to write.
    pub(crate) fn has_caught_up(&self) -> bool {
        let has_role = self.held.filling().is_empty() && (!self.card().keeps_nothing() || self.is_spare());
        if let Some(health) = &self.health {
            let votes =
                |it: &ReplicaHealth| it.leader.is_some() && it.descriptor.members.voters.contains(&self.id);
            let takes_part = health.replicas.is_empty() || health.replicas.iter().any(votes);
            return self.has_joined()
                && has_role
                && takes_part
                && health.is_in_touch
                && !health.is_catching_up;
        }
        let is_current = match self.freshness {
            Freshness::Current => true,
            Freshness::CatchingUp { .. } => false,
            Freshness::Unchecked => {
                self.known.mates.confirmed().all(|mate| self.shared_with(mate).is_empty())
            }
        };
        self.has_joined()
            && !self.is_converting()
            && has_role
            && is_current
            && self.fewest_answering_copies().is_none_or(|copies| copies >= self.quorum())
    }

    /// Whether it has been unable to reach the majority of any range for a while, or its ranges are being converted.
    pub(crate) fn serves_nothing(&self) -> bool {
        self.is_converting() || self.health.as_ref().is_some_and(|health| !health.is_in_touch)
    }

    /// The ranges that it knows to wait for an operator, unless their replicas return.
    pub(crate) fn lost(&self) -> &RangeSet {
        self.health.as_ref().map_or(self.held.lost(), |health| &health.lost)
    }

    /// Of any range that we keep, ours included. `None` if we keep none.
    pub(crate) fn fewest_answering_copies(&self) -> Option<usize> {
        self.kept_ranges().iter().map(|range| self.answering_copies(range).count()).min()
    }

    /// Ours included. Of an agreed range only the voters count, since a learner cannot stand in for one that fails.
    pub(crate) fn answering_copies<'a>(&'a self, range: &'a Range) -> impl Iterator<Item = &'a Arc<Card>> {
        let voters = self.replica_around(range.start()).map(|replica| &replica.descriptor.members.voters);
        let copies = self.answering_replicas(range).chain([self.card()]);
        copies.filter(move |card| voters.is_none_or(|voters| voters.contains(&card.id)))
    }

    /// Whether two copies of one of our ranges are in the same zone.
    pub(crate) fn has_copies_in_one_zone(&self) -> bool {
        self.kept_ranges().iter().any(|range| {
            let replicas = Vec::from_iter(self.answering_copies(range));
            (1..replicas.len())
                .any(|at| replicas[..at].iter().any(|other| other.shares_zone_with(replicas[at])))
        })
    }

    /// Whether it is part of an overlay, if only of its own.
    pub(crate) fn has_joined(&self) -> bool {
        self.origin != Origin::NONE
    }

    /// Whether it has only ever run alone.
    pub(crate) fn knows_nobody(&self) -> bool {
        self.known.seeds().is_empty() && self.known.detector.last_heard.is_none()
    }

    pub(crate) fn is_founder(&self) -> bool {
        self.origin.1 == self.id
    }

    /// How far the time that the peers share is ahead of our own clock.
    pub(crate) fn clock_lead(&self) -> Micros {
        self.clock.shared().saturating_sub(self.clock.wall())
    }

    /// In microseconds, how far the median of the clocks that we hear is ahead of ours, and how far each is.
    pub(crate) fn clock_offsets(&self) -> (i64, impl Iterator<Item = (PeerId, i64)>) {
        (self.timekeeper.median_lead(), self.timekeeper.leads())
    }

    /// The peers that have left a message unanswered, and have not been given up.
    pub(crate) fn suspects(&self) -> impl Iterator<Item = PeerId> {
        self.known.detector.suspects().iter().map(|&(peer, _)| peer)
    }

    /// Those of them that have been silent for a round.
    pub(crate) fn silent(&self) -> impl Iterator<Item = PeerId> {
        self.suspects().filter(|&peer| self.is_silent(peer))
    }

    /// Those, and the last few that were given up.
    pub(crate) fn unanswering(&self) -> impl Iterator<Item = PeerId> {
        self.silent().chain(self.known.detector.missing())
    }

    /// The followers of our agreed ranges that answer slowly.
    pub(crate) fn laggards(&self) -> impl Iterator<Item = PeerId> {
        let led = self.health.iter().flat_map(|health| &health.replicas);
        BTreeSet::from_iter(led.flat_map(|replica| replica.laggards.iter().copied())).into_iter()
    }

    /// Under rules that do not need every peer while there are few keys, one with none serves by passing
    /// requests on. It first waits to be given a copy, if any may be lacking.
    fn is_spare(&self) -> bool {
        let has_waited = self.clock.since(self.activity.calm_since) > self.clock.rounds(SPARE_ROUNDS);
        let is_not_needed = self.rules.settings().replicas == 1 || (self.rules.is_by_range() && has_waited);
        is_not_needed && !self.known.table.all().is_empty()
    }
}
