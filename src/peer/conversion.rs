//! Turning the eventual ranges of an overlay into agreed ones, in one founding.
//!
//! A peer that has eventual ranges and is given agreed rules takes no more requests and moves no more ranges. It goes
//! on repairing, by the merge law, and each round sends every member its *inventory*. Once all of them have been heard
//! and all copies are equal, the first of those that hold anything decides the *layout*: a descriptor for each stretch.
//! One holder is its voter. The others are learners, which find nothing to copy and soon vote too.
//!
//! A peer that has taken the layout sends no more inventories, and answers any with that layout. So no second one can
//! be decided, unless an operator removes every peer that knows the first.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rand::RngExt;
use rand::seq::IteratorRandom;
use serde::{Deserialize, Serialize};

use super::Core;
use super::agreed::{Descriptor, Members, RangeId};
use super::message::Message;
use super::transfer::Transfers;
use crate::key::{Key, Range};
use crate::routing::PeerId;

#[derive(Default)]
pub(super) struct Conversion {
    /// The latest of each member.
    inventories: BTreeMap<PeerId, Inventory>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Inventory {
    /// Whom its sender waits for, sorted.
    members: Vec<PeerId>,
    /// The sender has nothing on its way, and is in no doubt.
    is_final: bool,
    /// What it holds, cut at every bound that it has heard of, with the digest of each part.
    stretches: Vec<(Range, u64)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Layout {
    pub descriptors: Vec<Descriptor>,
}

impl Inventory {
    /// What a member that holds nothing answers, unless this is such an answer itself.
    pub(super) fn answer_of_a_spare(&self, members: &[PeerId]) -> Option<Self> {
        (!self.stretches.is_empty()).then(|| Self {
            members: members.to_vec(),
            is_final: true,
            stretches: Vec::new(),
        })
    }
}

impl Conversion {
    /// Returns the layout, if it is ours to decide and the time has come. `is_quiet` says that we have no write open.
    pub(super) fn round(
        &mut self,
        core: &mut Core,
        members: &[PeerId],
        is_quiet: bool,
    ) -> Option<Arc<Layout>> {
        // What we were handing over may never get there now.
        if !core.card().surplus.is_empty() {
            let mut ranges = Vec::from_iter(core.card().held().cloned());
            ranges.sort_by(|a, b| a.start().cmp(b.start()));
            core.own(ranges);
        }
        let is_final = is_quiet && core.is_at_rest() && core.doubted().is_empty();
        let ours = Inventory { members: members.to_vec(), is_final, stretches: self.stretches(core) };
        let others = members.iter().copied().filter(|&peer| peer != core.id).collect();
        core.tell_each(others, &Message::Inventory(Box::new(ours.clone())));
        self.inventories.retain(|peer, _| members.contains(peer));
        self.inventories.insert(core.id, ours);
        self.decide(core, members).map(Arc::new)
    }

    pub(super) fn hear(&mut self, from: PeerId, members: &[PeerId], inventory: Inventory) {
        if members.contains(&from) {
            self.inventories.insert(from, inventory);
        }
    }

    /// Pulls one of the stretches that another member has otherwise.
    pub(super) fn repair(&self, core: &mut Core, transfers: &mut Transfers) {
        let theirs = self.inventories.iter().filter(|&(&peer, _)| peer != core.id);
        let stretches =
            theirs.flat_map(|(&peer, inventory)| inventory.stretches.iter().map(move |it| (peer, it)));
        let differing = stretches.filter(|(_, (range, digest))| {
            core.held.serving().covers(range) && core.store.summary(range).digest != *digest
        });
        if let Some((peer, (range, _))) = differing.choose(&mut core.rng) {
            transfers.repair(core, peer, range.clone());
        }
    }

    fn stretches(&self, core: &Core) -> Vec<(Range, u64)> {
        let heard = self.inventories.values().flat_map(|inventory| &inventory.stretches);
        let bounds: BTreeSet<&Key> =
            heard.flat_map(|(range, _)| [Some(range.start()), range.end()]).flatten().collect();
        let mut parts = Vec::new();
        for mut rest in core.card().ranges.iter().cloned() {
            for bound in bounds.range::<&Key, _>(&rest.start().clone()..) {
                if let Some((part, after)) = rest.split_at(bound) {
                    parts.push(part);
                    rest = after;
                }
            }
            parts.push(rest);
        }
        parts.into_iter().map(|part| (part.clone(), core.store.summary(&part).digest)).collect()
    }

    fn decide(&self, core: &mut Core, members: &[PeerId]) -> Option<Layout> {
        let is_heard =
            |peer| self.inventories.get(peer).is_some_and(|it| it.is_final && it.members == members);
        let (&first, _) = self.inventories.iter().find(|(_, inventory)| !inventory.stretches.is_empty())?;
        if first != core.id || !members.contains(&core.id) || !members.iter().all(is_heard) {
            return None;
        }
        let mut holders: BTreeMap<&Key, (&(Range, u64), Vec<PeerId>)> = BTreeMap::new();
        for (&peer, inventory) in &self.inventories {
            for stretch in &inventory.stretches {
                let (known, peers) = holders.entry(stretch.0.start()).or_insert((stretch, Vec::new()));
                (*known == stretch).then(|| peers.push(peer))?;
            }
        }
        let describe = |((range, _), mut learners): (&(Range, u64), Vec<PeerId>)| {
            let voters = vec![learners.remove(core.rng.random_range(0..learners.len()))];
            Descriptor::new(
                RangeId(core.rng.random()),
                range.clone(),
                Members { voters, learners, ..Members::default() },
            )
        };
        let descriptors = Vec::from_iter(holders.into_values().map(describe));
        descriptors.is_sorted_by(|a, b| !a.range.overlaps(&b.range)).then_some(Layout { descriptors })
    }
}
