//! What a peer keeps across a restart, beside its store and the notes of its agreed ranges.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::machine::Peer;
use super::members::Origin;
use super::ranges::{Format4, Layout, Legacy, RangeNote, Resumption};
use crate::key::RangeSet;
use crate::routing::{Card, PeerId};
use crate::store::Stamp;

/// So many peers from the routing table are saved, to be called after a restart.
const SAVED_REFERENCES: usize = 8;

/// The names of its fields are part of the data format.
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
    pub(crate) fn overlay(&self) -> Origin {
        self.lineage.origin
    }

    pub(super) fn is_agreed(&self) -> bool {
        self.is_agreed
    }

    /// Makes this what format 1 would have saved, had it collected every tombstone.
    #[cfg(test)]
    pub(crate) fn backdate(&mut self) {
        self.lineage.horizon = Some(self.clock);
    }
}

impl Peer {
    pub(crate) fn saved(&self) -> Saved {
        let (members, holdings) = (&self.members, self.ranges.holdings());
        let referenced =
            self.router.table().all().iter().map(|reference| reference.peer).take(SAVED_REFERENCES);
        let contacts = members.contacts().all().iter().copied().chain(referenced).chain(members.missing());
        Saved {
            card: members.card().clone(),
            serving: holdings.serving().clone(),
            lost: holdings.lost().clone(),
            lineage: Lineage { origin: members.origin(), horizon: None },
            clock: self.io.clock().shared(),
            peak: members.peak(),
            mates: members.mates().vouched_for().cloned().collect(),
            contacts: contacts.chain(members.seeds().iter().copied()).collect(),
            knowledge: None,
            legacy: self.ranges.legacy(),
            is_agreed: self.ranges.are_agreed(),
            layout: self.ranges.layout().cloned(),
        }
    }

    /// What has changed of its agreed ranges. The home syncs that in one batch with the store's changes so far.
    pub(crate) fn take_notes(&mut self) -> Vec<RangeNote> {
        self.ranges.take_notes()
    }

    /// Whether `saved` has all that the guarantees rest on, as it is now.
    #[cfg(test)]
    pub(crate) fn is_saved_in(&self, saved: &Saved) -> bool {
        let gist = |it: &Saved| (it.card.version, it.lineage.origin, it.peak, it.is_agreed);
        let now = self.saved();
        gist(&now) == gist(saved)
            && (&now.serving, &now.lost, &now.legacy) == (&saved.serving, &saved.lost, &saved.legacy)
    }

    pub(super) fn resume(&mut self, saved: Saved, notes: Vec<RangeNote>) {
        let Saved {
            card,
            serving,
            lost,
            lineage,
            clock,
            peak,
            mates,
            contacts,
            knowledge,
            legacy,
            layout,
            ..
        } = saved;
        let legacy = match (knowledge, lineage.horizon) {
            (Some(knowledge), _) => Legacy::of_format_4(&knowledge),
            (None, Some(horizon)) => Legacy::of_format_1(&serving.minus(&lost), horizon),
            (None, None) => legacy,
        };
        self.io.clock_mut().observe(clock);
        self.members.set_origin(&mut self.io, lineage.origin);
        self.members.set_peak(peak);
        self.seam().resume(Resumption { card, serving, lost, legacy, layout, notes });
        mates.iter().for_each(|card| self.router.meet(&mut self.io, &mut self.members, card));
        contacts
            .into_iter()
            .chain(mates.iter().map(|card| card.id))
            .for_each(|peer| self.members.remember(peer));
        if !self.members.seeds().is_empty() {
            self.seam().recover();
        }
    }
}
