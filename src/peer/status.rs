//! What a home may read of a peer, for operators and for measurement.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::io::Micros;
use super::io::timeouts::{OSCILLATION_ROUNDS, SPARE_ROUNDS};
use super::machine::Peer;
use super::members::Origin;
use super::ranges::{Decision, Health, Remnant};
use crate::key::{Key, Range, RangeSet};
use crate::routing::{Card, PeerId, Reference};
use crate::rules::{Rules, Unmet};
use crate::store::{Demand, Store, Summary};

// Who it is, and what it has.
impl Peer {
    pub(crate) fn id(&self) -> PeerId {
        self.members.id()
    }

    pub(crate) fn card(&self) -> &Arc<Card> {
        self.members.card()
    }

    pub(crate) fn rules(&self) -> &Rules {
        self.io.rules()
    }

    pub(crate) fn store(&self) -> &Store {
        self.data.store()
    }

    /// Of the keys in the ranges that it owns.
    pub(crate) fn summary(&self) -> Summary {
        self.ranges.summary(self.card(), self.store())
    }

    pub(crate) fn demand(&self) -> &Demand {
        self.data.demand()
    }

    /// Since it started.
    pub(crate) fn rounds(&self) -> u64 {
        self.members.rounds()
    }

    /// Likewise.
    pub(crate) fn reads_served(&self) -> u64 {
        self.data.reads_served()
    }

    pub(crate) fn references(&self) -> &[Reference] {
        self.router.table().all()
    }

    /// The overlay's load per unit of capacity, as gossip has it.
    pub(crate) fn estimated_load(&self) -> f64 {
        self.meetings.estimated_load()
    }

    pub(crate) fn overlay(&self) -> Origin {
        self.members.origin()
    }

    pub(crate) fn has_joined(&self) -> bool {
        self.members.has_joined()
    }

    pub(crate) fn is_founder(&self) -> bool {
        self.overlay().1 == self.id()
    }

    /// Whether it has stored a write, or has promised to.
    pub(crate) fn is_written(&self) -> bool {
        self.ranges.are_written(self.store())
    }

    /// How many things it remembers.
    #[cfg(test)]
    pub(crate) fn footprint(&self) -> usize {
        let peers =
            self.members.mates().cards().len() + self.members.seeds().len() + self.members.suspects().len();
        peers + self.lost().iter().len() + self.references().len() + self.store().total().entries() as usize
    }
}

// How its ranges stand.
impl Peer {
    pub(crate) fn is_agreed(&self) -> bool {
        self.ranges.are_agreed()
    }

    pub(crate) fn is_converting(&self) -> bool {
        self.ranges.are_converting(&self.io)
    }

    /// `None` unless its ranges are agreed.
    pub(crate) fn health(&self) -> Option<&Health> {
        self.ranges.health()
    }

    #[cfg(test)]
    pub(crate) fn replica_around(&self, key: &Key) -> Option<&super::ReplicaHealth> {
        self.health()?.replica_around(key)
    }

    /// What it has of agreed ranges, for an operator who accepts a loss.
    pub(crate) fn remnants(&self) -> Vec<Remnant> {
        self.health().map(|health| health.remnants(self.id())).unwrap_or_default()
    }

    /// Its ranges and further copies, in key order.
    pub(crate) fn kept_ranges(&self) -> Vec<Range> {
        self.members.kept_ranges()
    }

    /// What it keeps, and has yet to copy.
    pub(crate) fn arriving(&self) -> &RangeSet {
        self.ranges.holdings().filling()
    }

    /// The ranges that it knows to wait for an operator, unless their replicas return.
    pub(crate) fn lost(&self) -> &RangeSet {
        self.ranges.lost()
    }

    /// Whether it serves exactly what it owns, and holds no other keys.
    pub(crate) fn is_at_rest(&self) -> bool {
        self.ranges.are_at_rest()
    }

    /// Whether it is part of an overlay, has caught up with it, and can reach enough replicas to write.
    pub(crate) fn has_caught_up(&self) -> bool {
        let has_role = self.arriving().is_empty() && (!self.card().keeps_nothing() || self.is_spare());
        self.has_joined() && has_role && self.ranges.have_caught_up(&self.io, &self.members)
    }

    /// Whether it has been unable to reach the majority of any range for a while, or its ranges are being converted.
    pub(crate) fn serves_nothing(&self) -> bool {
        self.is_converting() || self.health().is_some_and(|health| !health.is_in_touch)
    }

    /// How many copies a write to an eventual range needs.
    pub(crate) fn quorum(&self) -> usize {
        self.members.quorum(&self.io)
    }

    /// The others that keep all of `range`, and are not silent.
    pub(crate) fn answering_replicas<'a>(&'a self, range: &'a Range) -> impl Iterator<Item = &'a Arc<Card>> {
        self.members.answering_mates(&self.io).filter(|mate| mate.keeps(range))
    }

    /// Its own included. Of an agreed range only the voters count, since a learner cannot stand in for one that fails.
    pub(crate) fn answering_copies<'a>(&'a self, range: &'a Range) -> impl Iterator<Item = &'a Arc<Card>> {
        let replica = self.health().and_then(|health| health.replica_around(range.start()));
        let voters = replica.map(|replica| &replica.descriptor.members.voters);
        let copies = self.answering_replicas(range).chain([self.card()]);
        copies.filter(move |card| voters.is_none_or(|voters| voters.contains(&card.id)))
    }

    /// Of any range that it keeps. `None` if it keeps none.
    pub(crate) fn fewest_answering_copies(&self) -> Option<usize> {
        self.kept_ranges().iter().map(|range| self.answering_copies(range).count()).min()
    }

    /// Whether two copies of one of its ranges are in the same zone. A prefix that the rules name has a policy of its
    /// own, so its ranges do not count.
    pub(crate) fn has_copies_in_one_zone(&self) -> bool {
        let is_ordinary = |range: &&Range| !self.rules().prefixes().iter().any(|prefix| prefix.covers(range));
        self.kept_ranges().iter().filter(is_ordinary).any(|range| {
            let replicas = Vec::from_iter(self.answering_copies(range));
            (1..replicas.len())
                .any(|at| replicas[..at].iter().any(|other| other.shares_zone_with(replicas[at])))
        })
    }

    /// By when after a start a range with no replica shows as lost.
    pub(crate) fn time_to_notice_loss(&self) -> Micros {
        self.io.time_to_notice_loss()
    }

    /// Under rules that do not need every peer while there are few keys, one with none serves by passing
    /// requests on. It first waits to be given a copy, if any may be lacking.
    fn is_spare(&self) -> bool {
        let has_waited = self.io.since(self.ranges.holdings().calm_since()) > self.io.rounds(SPARE_ROUNDS);
        let is_not_needed = self.io.settings().replicas == 1 || (self.rules().is_by_range() && has_waited);
        is_not_needed && !self.references().is_empty()
    }
}

// What its rules have done, and cannot do.
impl Peer {
    /// The last decisions on the agreed range around `key`, the latest first.
    pub(crate) fn decisions_around(&self, key: &Key) -> impl Iterator<Item = &Decision> {
        let around = self.ranges.histories().find(|(range, _)| range.contains(key));
        around.into_iter().flat_map(|(_, history)| history.decisions())
    }

    /// For each of its ranges that is being moved to and fro, the decision that keeps coming back.
    pub(crate) fn oscillations(&self) -> impl Iterator<Item = &Decision> {
        let since = self.shared_time().saturating_sub(self.io.rounds(OSCILLATION_ROUNDS));
        self.ranges.histories().filter_map(move |(_, history)| history.oscillation(since))
    }

    /// What its rules have long wanted in vain, in order of rule.
    pub(crate) fn unmet(&self) -> impl Iterator<Item = &Unmet> {
        self.meetings.unmet()
    }

    /// What a decision is dated by.
    pub(crate) fn shared_time(&self) -> Micros {
        self.io.clock().shared()
    }
}

// What it knows of other peers and their clocks.
impl Peer {
    /// Whether it has only ever run alone.
    pub(crate) fn knows_nobody(&self) -> bool {
        self.members.knows_nobody()
    }

    #[cfg(test)]
    pub(crate) fn has_mate(&self, peer: PeerId) -> bool {
        self.members.mates().get(peer).is_some()
    }

    /// The peers that have left a message unanswered, and have not been given up.
    pub(crate) fn suspects(&self) -> impl Iterator<Item = PeerId> {
        self.members.suspects()
    }

    /// Those of them that have been silent for a round.
    pub(crate) fn silent(&self) -> impl Iterator<Item = PeerId> {
        self.suspects().filter(|&peer| self.members.is_silent(&self.io, peer))
    }

    /// Those, and the last few that were given up.
    pub(crate) fn unanswering(&self) -> impl Iterator<Item = PeerId> {
        self.silent().chain(self.members.missing())
    }

    /// The followers of its agreed ranges that answer slowly.
    pub(crate) fn slow_followers(&self) -> impl Iterator<Item = PeerId> {
        let replicas = self.health().into_iter().flat_map(|health| &health.replicas);
        BTreeSet::from_iter(replicas.flat_map(|replica| replica.slow_followers.iter().copied())).into_iter()
    }

    /// What a time to live counts from.
    pub(crate) fn time_for_clients(&self) -> Micros {
        self.members.time_for_clients(&self.io)
    }

    /// How far the time that the peers share is ahead of its own clock.
    pub(crate) fn clock_lead(&self) -> Micros {
        self.io.clock().shared().saturating_sub(self.io.clock().wall())
    }

    /// In microseconds, how far the median of the clocks that it hears is ahead of its own, and how far each is.
    pub(crate) fn clock_offsets(&self) -> (i64, impl Iterator<Item = (PeerId, i64)>) {
        self.members.clock_offsets()
    }
}
