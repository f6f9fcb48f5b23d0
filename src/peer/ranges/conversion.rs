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

use super::agreed::{Descriptor, Epoch, Members, RangeId};
use super::context::Context;
use crate::key::{Key, Range};
use crate::peer::io::{Id, Outbox, Outgoing};
use crate::routing::PeerId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Inventory(Box<Inventory>),
    Layout(Arc<Layout>),
}

#[derive(Default)]
pub(super) struct Conversion {
    /// Whom it waits for, sorted.
    members: Vec<PeerId>,
    /// The latest of each member.
    inventories: BTreeMap<PeerId, Inventory>,
    /// The one that we have called, and what we had found before it.
    recount: Option<(Id, Vec<Holding>)>,
    /// Its outcome, for members that have yet to hear of it.
    layout: Option<Arc<Layout>>,
    outbox: Outbox<Message>,
}

/// A stretch, with its digest and all its holders.
type Holding = ((Range, u64), Vec<PeerId>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Inventory {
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
pub(crate) struct Layout {
    /// Each with the holder whose keys count.
    pub(super) ranges: Vec<(Descriptor, PeerId)>,
}

impl Conversion {
    pub(super) fn name_everyone(&mut self, members: Vec<PeerId>) {
        self.members = members;
    }

    pub(super) fn layout(&self) -> Option<&Arc<Layout>> {
        self.layout.as_ref()
    }

    /// Not from a peer that has been removed, since those who are left may have decided without it.
    pub(super) fn takes_layout_from(&self, peer: PeerId) -> bool {
        self.members.contains(&peer) && self.layout.is_none()
    }

    pub(super) fn keep(&mut self, layout: Arc<Layout>) {
        self.layout = Some(layout);
        self.call_off();
    }

    pub(super) fn call_off(&mut self) {
        (self.inventories, self.recount) = Default::default();
    }

    pub(super) fn take_outgoing(&mut self) -> Vec<Outgoing<Message>> {
        self.outbox.take()
    }

    /// Returns the layout, if it is ours to decide and the time has come. Our inventory `is_final` if no key is on its way.
    pub(super) fn round(&mut self, cx: &mut Context, is_final: bool) -> Option<Arc<Layout>> {
        // What we were handing over may never get there now.
        if !cx.card().surplus.is_empty() {
            let mut ranges = Vec::from_iter(cx.card().held().cloned());
            ranges.sort_by(|a, b| a.start().cmp(b.start()));
            cx.own(ranges);
        }
        let members = &self.members.clone();
        let mut ours =
            Inventory { members: members.to_vec(), is_final, stretches: self.stretches(cx), recount: None };
        self.inventories.retain(|peer, _| members.contains(peer));
        self.inventories.insert(cx.id, ours.clone());
        let holdings = self.decider().filter(|&(peer, _)| peer == cx.id).and_then(|_| self.holdings(members));
        self.recount = holdings.map(|holdings| {
            self.recount
                .take()
                .filter(|(_, before)| *before == holdings)
                .unwrap_or_else(|| (cx.io.fresh_id(), holdings))
        });
        ours.recount =
            self.recount.as_ref().map(|&(id, _)| id).or(self.decider().and_then(|(_, it)| it.recount));
        let others = Vec::from_iter(members.iter().copied().filter(|&peer| peer != cx.id));
        self.outbox.send_to_all(others.clone(), &Message::Inventory(Box::new(ours)));
        let layout = self.decide(cx).filter(|_| members.contains(&cx.id)).map(Arc::new)?;
        self.outbox.send_to_all(others, &Message::Layout(layout.clone()));
        Some(layout)
    }

    pub(super) fn hear(&mut self, from: PeerId, inventory: Inventory) {
        if self.members.contains(&from) {
            self.inventories.insert(from, inventory);
        }
    }

    /// The same, at a peer whose ranges are agreed already. Unless it `has_replicas` it is a spare, which has nothing to convert.
    pub(super) fn answer(&mut self, from: PeerId, theirs: &Inventory, has_replicas: bool) {
        if let Some(layout) = &self.layout {
            self.outbox.send(from, Message::Layout(layout.clone()));
        } else if !has_replicas && !theirs.stretches.is_empty() {
            let ours =
                Inventory { members: self.members.clone(), is_final: true, stretches: Vec::new(), ..*theirs };
            self.outbox.send(from, Message::Inventory(Box::new(ours)));
        }
    }

    /// One of the stretches that another member has otherwise than we do.
    pub(super) fn any_difference(&self, cx: &mut Context) -> Option<(PeerId, Range)> {
        let theirs = self.inventories.iter().filter(|&(&peer, _)| peer != cx.id);
        let stretches =
            theirs.flat_map(|(&peer, inventory)| inventory.stretches.iter().map(move |it| (peer, it)));
        let differing = stretches.filter(|(_, (range, digest))| {
            cx.holdings.serving().covers(range) && cx.data.store().summary(range).digest != *digest
        });
        differing.choose(cx.rng).map(|(peer, (range, _))| (peer, range.clone()))
    }

    fn stretches(&self, cx: &Context) -> Vec<(Range, u64)> {
        let heard = self.inventories.values().flat_map(|inventory| &inventory.stretches);
        let bounds: BTreeSet<&Key> =
            heard.flat_map(|(range, _)| [Some(range.start()), range.end()]).flatten().collect();
        let mut parts = Vec::new();
        for mut rest in cx.card().ranges.iter().cloned() {
            for bound in bounds.range::<&Key, _>(&rest.start().clone()..) {
                if let Some((part, after)) = rest.split_at(bound) {
                    parts.push(part);
                    rest = after;
                }
            }
            parts.push(rest);
        }
        parts.into_iter().map(|part| (part.clone(), cx.data.store().summary(&part).digest)).collect()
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

    fn decide(&self, cx: &mut Context) -> Option<Layout> {
        let (recount, holdings) = self.recount.as_ref()?;
        let mut others = self.inventories.iter().filter(|&(&peer, _)| peer != cx.id);
        others.all(|(&peer, it)| it.recount == Some(*recount) && !cx.is_absent(peer)).then_some(())?;
        let epoch = Epoch { generation: cx.io.stamp(), changes: 0 };
        let describe = |((range, _), holders): &Holding| {
            let descriptor =
                Descriptor::new(RangeId(cx.rng.random()), range.clone(), Members::of(holders.clone()));
            (Descriptor { epoch, ..descriptor }, holders[cx.rng.random_range(0..holders.len())])
        };
        Some(Layout { ranges: holdings.iter().map(describe).collect() })
    }
}
