//! The state that all sub-protocols share.

mod acquaintance;
mod completeness;
mod health;
mod holdings;

use std::sync::Arc;

use super::average::Average;
use super::clock::Clock;
use super::contacts::Contacts;
use super::detector::Detector;
use super::forwarding::Forwarding;
use super::lineage::{Lineage, Origin};
use super::mates::Mates;
use super::message::{Id, Message};
use super::{Effect, Envelope, Micros};
use crate::key::RangeSet;
use crate::routing::{Card, PeerId, Table};
use crate::rules::{Group, Random, Rules, View};
use crate::store::{Store, Summary};
pub(super) use completeness::{Knowledge, Source};

/// The most members that a view lists.
const MAX_GROUP: usize = 128;
/// A proposer gives up after one round, and repeats its commit for as long as this.
const PROMISE_ROUNDS: u64 = 3;

pub(crate) struct Core {
    pub id: PeerId,
    pub rules: Rules,
    pub store: Store,
    pub table: Table,
    pub card: Arc<Card>,
    /// Ranges taken over when no copy could be found. Only what has been written since can be read.
    pub lost: RangeSet,
    pub(super) knowledge: Knowledge,
    /// Of which we have a complete copy, whether or not we still own it.
    pub(super) serving: RangeSet,
    /// What we own and do not serve yet.
    pub(super) filling: RangeSet,
    /// There may be a surplus, or keys outside our ranges.
    pub(super) has_leftovers: bool,
    /// After a restart: since when, and the mates that we have caught up with.
    pub(super) recovery: Option<(Micros, Vec<PeerId>)>,
    /// No mate answered after the restart, and our keys have not been compared with one's since.
    pub(super) is_unchecked: bool,
    /// The proposal that we wait for the outcome of, and since when.
    pub(super) promise: Option<(PeerId, Id, Micros)>,
    /// The most replicas that the overlay is known to have had.
    pub(super) peak: usize,
    pub(super) calm_since: Micros,
    pub(super) last_write: Micros,
    pub(super) lineage: Lineage,
    /// It has only ever run alone. It joins the first overlay that it meets, where its
    /// age might otherwise have it absorb a whole cluster.
    pub(super) is_hermit: bool,

    pub(super) mates: Mates,
    pub(super) contacts: Contacts,
    pub(super) forwarding: Forwarding,
    pub(super) seeds: Vec<PeerId>,
    pub(super) detector: Detector,
    pub(super) average: Average,
    /// Kept between views until a member changes.
    pub(super) group: Option<Arc<Group>>,
    pub(super) sides: [Option<Arc<Group>>; 2],

    pub(super) clock: Clock,
    pub(super) rng: Random,
    /// Where ids started, which is another place after each restart.
    pub(super) first_id: Id,
    pub(super) next_id: Id,
    pub(super) effects: Vec<Effect>,
    pub(super) loopback: Vec<Message>,
    pub(super) holdings_changed: bool,
    /// Our ranges have changed, and the rules have not heard of it yet.
    pub(super) rearranged: bool,
    pub(super) unsaved: bool,
    pub(super) explains: bool,
}

impl Core {
    /// Whether the peer serves exactly what it owns, and holds no other keys.
    pub(crate) fn is_at_rest(&self) -> bool {
        self.filling.is_empty() && !self.has_leftovers && self.recovery.is_none()
    }

    /// Of the keys in our ranges.
    pub(crate) fn summary(&self) -> Summary {
        if !self.has_leftovers {
            return self.store.total();
        }
        self.card.ranges.iter().map(|range| self.store.summary(range)).sum()
    }

    /// How many copies a write needs. Fewer than a majority only if the overlay never had as many.
    pub(crate) fn quorum(&self) -> usize {
        self.rules.settings().majority().min(self.peak)
    }

    /// The overlay that the peer says it is of: none, if it would give up its own for any other.
    pub(crate) fn overlay(&self) -> Origin {
        if self.is_hermit { Origin::NONE } else { self.lineage.origin }
    }

    /// The overlay's load per unit of capacity, as gossip has it.
    pub(crate) fn estimated_load(&self) -> f64 {
        self.average.estimate()
    }

    /// How many things the peer remembers.
    #[cfg(test)]
    pub(crate) fn footprint(&self) -> usize {
        let peers = self.mates.cards().len() + self.seeds.len() + self.detector.suspects().len();
        let past = self.lost.iter().len() + self.knowledge.ledger.ranges().len() + self.absentees().count();
        peers + past + self.table.all().len() + self.store.total().entries() as usize
    }

    pub(super) fn set_rules(&mut self, rules: Rules) {
        self.table.set_per_level(rules.settings().refs_per_level);
        (self.rules, self.group, self.rearranged, self.unsaved) = (rules, None, true, true);
        self.note_group_size();
    }

    pub(super) fn view(&mut self) -> View {
        let summary = self.summary();
        let unit = self.rules.settings().load_unit;
        let load = summary.load(unit) as f64;
        let weighed = if self.rules.needs_loads() { self.card.ranges() } else { &[] };
        let loads = weighed.iter().map(|range| self.store.summary(range).load(unit) as f64).collect();
        let group = self.group.take().filter(|group| group.load == load).unwrap_or_else(|| {
            let replicas = self.replicas().take(MAX_GROUP - 1);
            let members = [&self.card].into_iter().chain(replicas).cloned().collect();
            Arc::new(Group { members, load, handing_over: self.is_handing_over() })
        });
        View {
            card: self.card.clone(),
            group: self.group.insert(group).clone(),
            summary,
            loads,
            sides: self.sides.clone(),
            lost: self.lost.clone(),
            busy: self.is_busy(),

            calm: self.clock.since(self.calm_since) / self.clock.rounds(1),
        }
    }

    /// The mates that own exactly what we own.
    pub(super) fn replicas(&self) -> impl Iterator<Item = &Arc<Card>> {
        self.mates.confirmed().filter(|mate| !mate.ranges.is_empty() && mate.ranges == self.card.ranges)
    }

    pub(super) fn is_busy(&self) -> bool {
        self.live_promise().is_some() || !self.filling.is_empty() || self.recovery.is_some()
    }

    /// The proposal that we are bound to, unless the promise has lapsed.
    pub(super) fn live_promise(&self) -> Option<(PeerId, Id)> {
        let (proposer, id, since) = self.promise?;
        (self.clock.since(since) < self.clock.rounds(PROMISE_ROUNDS)).then_some((proposer, id))
    }

    fn is_handing_over(&self) -> bool {
        let mut left_behind = self.mates.cards().flat_map(|mate| &mate.surplus);
        !self.card.surplus.is_empty()
            || left_behind.any(|range| self.card.ranges.iter().any(|own| own.overlaps(range)))
    }

    pub(super) fn has_loose_ends(&self) -> bool {
        !self.is_at_rest() || !self.detector.suspects().is_empty()
    }

    /// How long a tombstone is kept.
    pub(super) fn grace(&self) -> Micros {
        self.clock.rounds(self.rules.settings().tombstone_rounds)
    }

    /// How long a peer may be silent before it is given up.
    pub(super) fn patience(&self) -> Micros {
        self.clock.rounds(self.rules.settings().patience)
    }

    pub(super) fn fresh_id(&mut self) -> Id {
        self.next_id = self.next_id.wrapping_add(1);
        self.next_id
    }

    /// Changes whenever a record is removed, and at a restart.
    pub(super) fn removals(&self) -> u64 {
        self.first_id.wrapping_add(self.store.removals())
    }

    pub(super) fn send(&mut self, to: PeerId, message: Message) {
        if to == self.id {
            return self.loopback.push(message);
        }
        let (origin, horizon) = (self.overlay(), self.lineage.horizon);
        let envelope = Envelope { from: self.id, clock: self.clock.shared(), origin, horizon, message };
        self.effects.push(Effect::Send(to, envelope));
    }

    pub(super) fn announce_to(&mut self, peer: PeerId) {
        self.send(peer, Message::Announce(self.card.clone()));
    }

    pub(super) fn fired(&mut self, rule: usize, reassigned: bool) {
        tracing::debug!(
            target: "pgrid::rules",
            peer = self.id.0,
            rule = rule + 1,
            action = %self.rules.action_of(rule).name,
            ranges = ?self.card.ranges,
            "fired"
        );
        self.effects.push(Effect::Fired { rule, reassigned });
    }
}
