//! Turning the eventual ranges of an overlay into agreed ones, in one founding.
//!
//! A peer that has eventual ranges and is given agreed rules takes no more requests and moves no more ranges. It goes
//! on repairing, and each round sends every member its *inventory*. Once all of them have been heard
//! and all copies are equal, the first of those that hold anything calls a *recount*. Inventories are made at different
//! times, and only a second set that is the same shows that no key was on its way between them. That peer then decides
//! the *layout*: a descriptor for each stretch, in which all its holders vote. They compare their keys with one of them.
//!
//! A peer that has taken the layout sends no more inventories, and answers any with that layout. So no second one can
//! be decided, unless an operator removes every peer that knows the first. Those are no majority of any range that the
//! second has, unless they were most of its holders, and the second is of a later generation.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rand::RngExt;
use rand::seq::IteratorRandom;
use serde::{Deserialize, Serialize};

use super::Core;
use super::agreed::{Descriptor, Epoch, Members, RangeId};
use super::message::{Id, Message};
use super::transfer::Transfers;
use crate::key::{Key, Range};
use crate::routing::PeerId;

#[derive(Default)]
pub(super) struct Conversion {
    /// The latest of each member.
    inventories: BTreeMap<PeerId, Inventory>,
    /// The one that we have called, and what we had found before it.
    recount: Option<(Id, Vec<Holding>)>,
}

/// A stretch, with its digest and all its holders.
type Holding = ((Range, u64), Vec<PeerId>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Inventory {
    /// Whom its sender waits for, sorted.
    members: Vec<PeerId>,
    /// The sender has nothing on its way, and nothing lost.
    is_final: bool,
    /// What it holds, cut at every bound that it has heard of, with the digest of each part.
    stretches: Vec<(Range, u64)>,
    /// The last that its sender has called or heard of.
    recount: Option<Id>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Layout {
    /// Each with the holder whose keys count.
    pub ranges: Vec<(Descriptor, PeerId)>,
}

impl Inventory {
    /// What a member that holds nothing answers, unless this is such an answer itself.
    pub(super) fn answer_of_a_spare(&self, members: &[PeerId]) -> Option<Self> {
        (!self.stretches.is_empty()).then(|| Self {
            members: members.to_vec(),
            is_final: true,
            stretches: Vec::new(),
            recount: self.recount,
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
        let is_final = is_quiet && core.is_at_rest() && core.held.lost().is_empty();
        let mut ours =
            Inventory { members: members.to_vec(), is_final, stretches: self.stretches(core), recount: None };
        self.inventories.retain(|peer, _| members.contains(peer));
        self.inventories.insert(core.id, ours.clone());
        let holdings =
            self.decider().filter(|&(peer, _)| peer == core.id).and_then(|_| self.holdings(members));
        self.recount = holdings.map(|holdings| {
            self.recount
                .take()
                .filter(|(_, before)| *before == holdings)
                .unwrap_or_else(|| (core.ids.fresh(), holdings))
        });
        ours.recount =
            self.recount.as_ref().map(|&(id, _)| id).or(self.decider().and_then(|(_, it)| it.recount));
        let others = members.iter().copied().filter(|&peer| peer != core.id).collect();
        core.tell_each(others, &Message::Inventory(Box::new(ours)));
        self.decide(core).filter(|_| members.contains(&core.id)).map(Arc::new)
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

    fn decider(&self) -> Option<(PeerId, &Inventory)> {
        self.inventories.iter().map(|(&peer, it)| (peer, it)).find(|(_, it)| !it.stretches.is_empty())
    }

    /// `None` unless every member's inventory is final, and they all fit together.
    fn holdings(&self, members: &[PeerId]) -> Option<Vec<Holding>> {
        let is_heard =
            |peer| self.inventories.get(peer).is_some_and(|it| it.is_final && it.members == members);
        members.iter().all(is_heard).then_some(())?;
        let mut holdings: BTreeMap<&Key, Holding> = BTreeMap::new();
        for (&peer, inventory) in &self.inventories {
            for stretch in &inventory.stretches {
                let (known, peers) =
                    holdings.entry(stretch.0.start()).or_insert((stretch.clone(), Vec::new()));
                (known == stretch).then(|| peers.push(peer))?;
            }
        }
        let holdings = Vec::from_iter(holdings.into_values());
        holdings.is_sorted_by(|((a, _), _), ((b, _), _)| !a.overlaps(b)).then_some(holdings)
    }

    fn decide(&self, core: &mut Core) -> Option<Layout> {
        let (recount, holdings) = self.recount.as_ref()?;
        let mut others = self.inventories.iter().filter(|&(&peer, _)| peer != core.id);
        others.all(|(&peer, it)| it.recount == Some(*recount) && !core.is_absent(peer)).then_some(())?;
        let epoch = Epoch { generation: core.clock.stamp(), changes: 0 };
        let describe = |((range, _), holders): &Holding| {
            let descriptor =
                Descriptor::new(RangeId(core.rng.random()), range.clone(), Members::of(holders.clone()));
            (Descriptor { epoch, ..descriptor }, holders[core.rng.random_range(0..holders.len())])
        };
        Some(Layout { ranges: holdings.iter().map(describe).collect() })
    }
}
