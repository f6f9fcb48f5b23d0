//! How a peer begins, and what it keeps across a restart.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::clock::Clock;
use super::core::Knowledge;
use super::lineage::{Lineage, Origin};
use super::{Core, Micros};
use crate::key::{Range, RangeSet};
use crate::routing::{Card, PeerId, Table};
use crate::rules::{Random, Rules};
use crate::store::{Stamp, Store};

const MAX_SEEDS: usize = 128;

pub(crate) struct Setup {
    pub id: PeerId,
    pub rules: Rules,
    pub start: Start,
    /// Keys outside the peer's ranges are routed to their owners.
    pub store: Store,
    /// Whom to call first, and again whenever nobody else answers.
    pub seeds: Vec<PeerId>,
    pub capacity: f64,
    pub round: Micros,
    pub random_seed: u64,
}

pub(crate) enum Start {
    /// As an overlay of one, with the empty path.
    Found,
    /// With no range, until the rules give it one.
    Join,
    /// As part of a ready-made overlay, founded at the given time.
    Member {
        founded: Stamp,
        ranges: Vec<Range>,
        known: Vec<(PeerId, Vec<Range>)>,
    },
    Resume(Box<Saved>),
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
    /// Format 1 has none.
    #[serde(default)]
    knowledge: Option<Knowledge>,
}

impl Core {
    pub(super) fn new(setup: Setup, now: Micros) -> Self {
        let Setup { id, rules, start, store, seeds, capacity, round, random_seed } = setup;
        let card = |id, ranges| {
            Arc::new(Card {
                id,
                version: 0,
                ranges,
                marks: Vec::new(),
                surplus: RangeSet::default(),
                released: Vec::new(),
                capacity,
                leaving: false,
            })
        };
        // Not the time, which may have gone back since an earlier run.
        let first_id = xxh3_64(&random_seed.to_be_bytes()) >> 1;
        let mut core = Self {
            id,
            clock: Clock::new(now, round),
            rng: Random::seed_from_u64(random_seed),
            first_id,
            next_id: first_id,
            card: card(id, Vec::new()),
            serving: RangeSet::default(),
            filling: RangeSet::default(),
            lost: RangeSet::default(),
            knowledge: Knowledge::default(),
            has_leftovers: store.total().entries() > 0,
            recovery: None,
            is_unchecked: false,
            is_hermit: false,
            promise: None,
            peak: 1,
            calm_since: now,
            last_write: 0,
            lineage: Lineage::NONE,
            table: Table::new(Vec::new(), rules.settings().refs_per_level),
            mates: Default::default(),
            forwarding: Default::default(),
            contacts: Default::default(),
            detector: Default::default(),
            average: Default::default(),
            group: None,
            sides: [None, None],
            effects: Vec::new(),
            loopback: Vec::new(),
            holdings_changed: true,
            rearranged: false,
            unsaved: true,
            explains: false,
            seeds: seeds.into_iter().filter(|&seed| seed != id).collect(),
            store,
            rules,
        };
        match start {
            Start::Join => {}
            Start::Found => core.found(Origin(now, id), vec![Range::all()]),
            Start::Member { founded, ranges, known } => {
                core.found(Origin(founded, PeerId(0)), ranges);
                known.into_iter().for_each(|(peer, ranges)| core.meet(&card(peer, ranges)));
            }
            Start::Resume(saved) => core.resume(*saved),
        }
        core.contacts.swap(&[], core.seeds.iter().copied());
        // Nobody can be told anything before the first event.
        core.effects = Vec::new();
        core
    }

    pub(super) fn found(&mut self, origin: Origin, ranges: Vec<Range>) {
        self.lineage = Lineage::founded(origin, self.grace());
        self.serving = ranges.iter().cloned().collect();
        self.own(ranges, Vec::new());
    }

    pub(super) fn introduce(&mut self, peer: PeerId) {
        if peer == self.id {
            if self.lineage.origin == Origin::NONE && self.seeds.is_empty() {
                let origin = Origin(self.clock.stamp(), self.id);
                self.found(origin, vec![Range::all()]);
                self.is_hermit = true;
            }
        } else if !self.seeds.contains(&peer) {
            self.seeds.truncate(MAX_SEEDS - 1);
            self.seeds.insert(0, peer);
            self.contacts.swap(&[], [peer]);
            self.suspect(peer);
        }
    }

    /// Keeps `peer` as one to call when others fail us.
    pub(super) fn remember(&mut self, peer: PeerId) {
        if peer != self.id && self.seeds.len() < MAX_SEEDS && !self.seeds.contains(&peer) {
            self.seeds.push(peer);
        }
    }

    /// Peers start their rounds at different times, so that they do not all propose at once.
    pub(super) fn random_phase(&mut self) -> Micros {
        self.rng.random_range(0..self.clock.rounds(1))
    }

    pub(crate) fn saved(&self) -> Saved {
        let neighbours = self.table.all().iter().map(|reference| reference.peer).take(8);
        Saved {
            card: self.card.clone(),
            serving: self.serving.clone(),
            lost: self.lost.clone(),
            lineage: self.lineage,
            clock: self.clock.shared(),
            peak: self.peak,
            knowledge: Some(self.knowledge.clone()),
            mates: self.mates.vouched_for().cloned().collect(),
            contacts: self
                .contacts
                .all()
                .iter()
                .copied()
                .chain(neighbours)
                .chain(self.detector.missing())
                .chain(self.seeds.iter().copied())
                .collect(),
        }
    }

    /// Whether `saved` has all that the guarantees rest on, as it is now.
    #[cfg(test)]
    pub(crate) fn is_saved_in(&self, saved: &Saved) -> bool {
        let ledger = saved.knowledge.as_ref().map(|knowledge| &knowledge.ledger);
        (saved.card.version, &saved.serving, &saved.lost) == (self.card.version, &self.serving, &self.lost)
            && (saved.lineage.origin, saved.peak) == (self.lineage.origin, self.peak)
            && ledger == Some(&self.knowledge.ledger)
    }

    fn resume(&mut self, saved: Saved) {
        self.clock.observe(saved.clock);
        (self.serving, self.lost, self.lineage, self.peak) =
            (saved.serving, saved.lost, saved.lineage, saved.peak);
        let (leaving, released) = (saved.card.leaving, saved.card.released.clone());
        self.card = Arc::new(Card { leaving, released, ..Card::clone(&self.card) });
        self.own(saved.card.ranges.clone(), saved.card.marks.clone());
        saved.mates.iter().for_each(|card| self.meet(card));
        self.knowledge = saved.knowledge.unwrap_or_else(|| {
            Knowledge::before_ledgers(&self.serving.minus(&self.lost), &self.lost, self.lineage.horizon)
        });
        self.has_leftovers |= !self.knowledge.ledger.is_empty();
        let mates = saved.mates.iter().map(|card| card.id);
        for peer in saved.contacts.into_iter().chain(mates) {
            self.remember(peer);
        }
        self.is_hermit = self.seeds.is_empty();
        if !self.is_hermit {
            self.recover();
        }
    }

    /// We have been stopped or frozen, and our mates may have gone on without us.
    pub(super) fn recover(&mut self) {
        for mate in self.mates.vouched_for().cloned().collect::<Vec<_>>() {
            self.miss(&mate);
            self.suspect(mate.id);
        }
        self.recovery = (!self.serving.is_empty()).then(|| (self.clock.now(), Vec::new()));
    }
}
