//! How a peer begins, and what it keeps across a restart.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::acquaintances::Acquaintances;
use super::activity::Activity;
use super::agreed::RangeNote;
use super::clock::Clock;
use super::conversion::Layout;
use super::core::Portrait;
use super::freshness::Freshness;
use super::holdings::Holdings;
use super::legacy::{Format4, Legacy};
use super::lineage::Origin;
use super::outbox::{Ids, Outbox};
use super::timekeeper::Timekeeper;
use super::{Core, Micros};
use crate::key::{Range, RangeSet};
use crate::routing::{Card, PeerId};
use crate::rules::{Random, Rules};
use crate::store::{Stamp, Store};

pub(crate) struct Setup {
    pub id: PeerId,
    pub rules: Rules,
    pub start: Start,
    /// Keys outside the peer's ranges are routed to their owners.
    pub store: Store,
    /// Whom to call first, and again whenever nobody else answers.
    pub seeds: Vec<PeerId>,
    pub capacity: f64,
    pub zone: Option<Arc<str>>,
    pub round: Micros,
    pub random_seed: u64,
}

pub(crate) enum Start {
    /// As an overlay of one, with the empty path.
    Found,
    /// With no range, until the rules give it one.
    Join,
    /// As part of a ready-made overlay, founded at the given time.
    Member { founded: Stamp, ranges: Vec<Range>, known: Vec<(PeerId, Vec<Range>)> },
    /// With the notes of its agreed ranges.
    Resume(Box<Saved>, Vec<RangeNote>),
}

/// What must survive a restart, beside the store.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Saved {
    pub card: Arc<Card>,
    serving: RangeSet,
    lost: RangeSet,
    lineage: Lineage,
    clock: Stamp,
    peak: usize,
    mates: Vec<Arc<Card>>,
    contacts: Vec<PeerId>,
    /// Only format 4 has this.
    #[serde(default, skip_serializing)]
    knowledge: Option<Format4>,
    /// And only later ones have these.
    #[serde(default)]
    legacy: Legacy,
    #[serde(default)]
    is_agreed: bool,
    #[serde(default)]
    layout: Option<Arc<Layout>>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Lineage {
    origin: Origin,
    /// In format 1, tombstones had been collected up to this.
    #[serde(default, skip_serializing)]
    horizon: Option<Stamp>,
}

impl Saved {
    fn take_legacy(&mut self) -> Legacy {
        match (&self.knowledge, self.lineage.horizon) {
            (Some(knowledge), _) => Legacy::of_format_4(knowledge),
            (None, Some(horizon)) => Legacy::of_format_1(&self.serving.minus(&self.lost), horizon),
            (None, None) => std::mem::take(&mut self.legacy),
        }
    }

    /// Makes this what format 1 would have saved, had it collected every tombstone.
    #[cfg(test)]
    pub(crate) fn backdate(&mut self) {
        self.lineage.horizon = Some(self.clock);
    }

    pub(crate) fn overlay(&self) -> Origin {
        self.lineage.origin
    }
}

impl Core {
    pub(super) fn new(setup: Setup, now: Micros) -> Self {
        let Setup { id, rules, start, store, seeds, capacity, zone, round, random_seed } = setup;
        let mut core = Self {
            id,
            origin: Origin::NONE,
            clock: Clock::new(now, round),
            timekeeper: Timekeeper::default(),
            rng: Random::seed_from_u64(random_seed),
            held: Holdings::new(Card { zone, ..Card::new(id, capacity) }),
            legacy: Legacy::default(),
            freshness: Freshness::Current,
            promise: None,
            activity: Activity::new(now),
            health: match &start {
                Start::Resume(saved, _) => saved.is_agreed,
                _ => rules.is_agreed(),
            }
            .then(Box::default),
            is_committed_to_a_change: false,
            layout: None,
            known: Acquaintances::new(
                rules.settings().refs_per_level,
                seeds.into_iter().filter(|&seed| seed != id).collect(),
            ),
            peak: 1,
            portrait: Portrait::default(),
            outbox: Outbox::default(),
            // Not from the time, which may have gone back since an earlier run.
            ids: Ids::after(xxh3_64(&random_seed.to_be_bytes()) >> 1),
            store,
            rules,
        };
        core.outbox.note_new_holdings();
        if core.store.total().entries() > 0 {
            core.held.expect_leftovers();
        }
        match start {
            Start::Join => {}
            Start::Found => core.found(Origin(now, id), vec![Range::all()]),
            Start::Member { founded, ranges, known } => {
                core.found(Origin(founded, PeerId(0)), ranges);
                for (peer, ranges) in known {
                    core.meet(&Arc::new(Card { ranges: ranges.into(), ..Card::new(peer, capacity) }));
                }
            }
            Start::Resume(saved, _) => core.resume(*saved),
        }
        core.known.contact_seeds();
        // Nobody can be told anything before the first event.
        core.outbox.swap_effects(&mut Vec::new());
        core
    }

    pub(super) fn found(&mut self, origin: Origin, ranges: Vec<Range>) {
        self.origin = origin;
        self.held.serve_only(ranges.iter().cloned().collect(), &RangeSet::default());
        self.own(ranges);
        self.outbox.note_founding();
    }

    pub(super) fn introduce(&mut self, peer: PeerId) {
        if peer == self.id {
            if self.origin == Origin::NONE && self.known.seeds().is_empty() {
                let origin = Origin(self.clock.stamp(), self.id);
                self.found(origin, vec![Range::all()]);
            }
        } else if self.known.introduce(peer) {
            self.suspect(peer);
        }
    }

    /// Keeps `peer` as one to call when others fail us.
    pub(super) fn remember(&mut self, peer: PeerId) {
        if peer != self.id {
            self.known.remember(peer);
        }
    }

    /// Peers start their rounds at different times, so that they do not all propose at once.
    pub(super) fn random_phase(&mut self) -> Micros {
        self.rng.random_range(0..self.clock.rounds(1))
    }

    pub(crate) fn saved(&self) -> Saved {
        let neighbours = self.known.table.all().iter().map(|reference| reference.peer).take(8);
        Saved {
            card: self.card().clone(),
            serving: self.held.serving().clone(),
            lost: self.held.lost().clone(),
            lineage: Lineage { origin: self.origin, horizon: None },
            clock: self.clock.shared(),
            peak: self.peak,
            knowledge: None,
            legacy: self.legacy.clone(),
            is_agreed: self.is_agreed(),
            layout: self.layout.clone(),
            mates: self.known.mates.vouched_for().cloned().collect(),
            contacts: self
                .known
                .contacts
                .all()
                .iter()
                .copied()
                .chain(neighbours)
                .chain(self.known.detector.missing())
                .chain(self.known.seeds().iter().copied())
                .collect(),
        }
    }

    /// Whether `saved` has all that the guarantees rest on, as it is now.
    #[cfg(test)]
    pub(crate) fn is_saved_in(&self, saved: &Saved) -> bool {
        (saved.card.version, &saved.serving, &saved.lost)
            == (self.card().version, self.held.serving(), self.held.lost())
            && (saved.lineage.origin, saved.peak) == (self.origin, self.peak)
            && saved.legacy == self.legacy
    }

    fn resume(&mut self, mut saved: Saved) {
        self.legacy = saved.take_legacy();
        self.clock.observe(saved.clock);
        (self.origin, self.peak, self.layout) = (saved.lineage.origin, saved.peak, saved.layout);
        self.held.serve_only(saved.serving, &saved.lost);
        self.held.reissue(Card { leaving: saved.card.leaving, ..Card::clone(self.card()) }, 0);
        self.keep_as(&saved.card);
        saved.mates.iter().for_each(|card| self.meet(card));
        if !self.legacy.collected.is_empty() {
            self.held.expect_leftovers();
        }
        let mates = saved.mates.iter().map(|card| card.id);
        for peer in saved.contacts.into_iter().chain(mates) {
            self.remember(peer);
        }
        if !self.known.seeds().is_empty() {
            self.recover();
        }
    }

    /// We have been stopped or frozen, and our mates may have gone on without us.
    pub(super) fn recover(&mut self) {
        // An agreed range confirms each read, and needs no more.
        if self.is_agreed() {
            return;
        }
        for mate in self.known.mates.vouched_for().cloned().collect::<Vec<_>>() {
            self.suspect(mate.id);
        }
        self.catch_up();
    }
}
