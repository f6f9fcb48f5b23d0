//! The seam between a peer and its ranges, which are eventual, agreed, or being converted from the one to the other.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::agreed::{Agreed, Descriptor, Members, RangeId, RangeNote};
use super::conversion::{Conversion, Inventory, Layout};
use super::lineage::Origin;
use super::message::Message;
use super::{Core, Peer};
use crate::key::Range;
use crate::routing::PeerId;

pub(super) enum Keeping {
    Eventual,
    Converting(Box<Conversion>),
    Agreed(Box<Agreed>),
}

impl Keeping {
    pub(super) fn of(core: &mut Core, notes: Vec<RangeNote>) -> Self {
        if core.is_agreed() { Self::Agreed(Box::new(Agreed::new(core, notes))) } else { Self::Eventual }
    }

    pub(super) fn agreed(&mut self) -> Option<&mut Agreed> {
        if let Self::Agreed(agreed) = self { Some(agreed) } else { None }
    }
}

impl Peer {
    /// What has changed of its agreed ranges. The home syncs that in one batch with the store's changes so far.
    pub(crate) fn take_notes(&mut self) -> Vec<RangeNote> {
        self.keeping.agreed().map(Agreed::take_notes).unwrap_or_default()
    }

    /// Keeps its ranges as its rules say, or begins to. There is no way back for a peer that has an agreed one.
    pub(super) fn follow_consistency(&mut self) {
        let holds_nothing = self.core.card().held().next().is_none();
        // Keys that it has yet to hand to their owners must be in the conversion.
        let owes_keys = self.core.overlay() != Origin::NONE && self.core.store.total().entries() > 0;
        match (&self.keeping, self.core.rules.is_agreed()) {
            (Keeping::Eventual | Keeping::Converting(_), true) if holds_nothing && !owes_keys => {
                self.become_agreed(&Layout::default())
            }
            (Keeping::Eventual, true) => {
                self.agreement.abort(&mut self.core);
                self.keeping = Keeping::Converting(Box::default());
            }
            (Keeping::Converting(_), false) => self.keeping = Keeping::Eventual,
            (Keeping::Agreed(_), false) if holds_nothing => {
                (self.keeping, self.core.health) = (Keeping::Eventual, None);
                self.core.outbox.note_new_holdings();
            }
            _ => {}
        }
    }

    /// Makes groups of the ranges that we have founded an overlay with. In a ready-made one, others have them too.
    pub(super) fn found_groups(&mut self) {
        let core = &self.core;
        let describe = |range: &Range| {
            let id = RangeId(xxh3_64_with_seed(range.start(), core.overlay().0 ^ core.overlay().1.0));
            let mates = core.known.mates.cards().filter(|mate| mate.has_range(range)).map(|mate| mate.id);
            (Descriptor::new(id, range.clone(), Members::of(mates.chain([core.id]))), true)
        };
        if let Some(agreed) = self.keeping.agreed() {
            agreed.found(core, core.card().ranges.iter().map(describe));
        }
    }

    pub(super) fn convert(&mut self) {
        let is_quiet = !self.writes.is_active();
        if let Keeping::Converting(conversion) = &mut self.keeping
            && let Some(layout) = conversion.round(&mut self.core, &self.members, is_quiet)
        {
            let others = self.members.iter().copied().filter(|&peer| peer != self.core.id).collect();
            self.core.tell_each(others, &Message::Layout(layout.clone()));
            self.take_layout(self.core.id, layout);
        }
    }

    pub(super) fn hear_inventory(&mut self, from: PeerId, inventory: Inventory) {
        let answer = match (&mut self.keeping, &self.core.layout) {
            (Keeping::Converting(conversion), _) => return conversion.hear(from, &self.members, inventory),
            (Keeping::Agreed(_), Some(layout)) => Some(Message::Layout(layout.clone())),
            (Keeping::Agreed(agreed), None) if !agreed.has_replicas() => {
                inventory.answer_of_a_spare(&self.members).map(|ours| Message::Inventory(Box::new(ours)))
            }
            _ => None,
        };
        answer.into_iter().for_each(|answer| self.core.send(from, answer));
    }

    /// Not from a peer that has been removed, since those who are left may have decided without it.
    pub(super) fn take_layout(&mut self, from: PeerId, layout: Arc<Layout>) {
        if !self.members.contains(&from) || self.core.layout.is_some() {
            return;
        }
        match self.keeping {
            Keeping::Eventual => return,
            Keeping::Converting(_) => {
                tracing::info!(
                    peer = self.core.id.0,
                    "the ranges have been converted, and are agreed from now on"
                );
                self.become_agreed(&layout);
            }
            Keeping::Agreed(_) => {}
        }
        self.core.layout = Some(layout);
        self.core.outbox.save();
    }

    fn become_agreed(&mut self, layout: &Layout) {
        let (core, cap) = (&mut self.core, self.transfers.capped_at());
        (self.agreement, self.transfers, self.release, self.writes, self.is_expiring) = Default::default();
        (core.legacy, core.freshness, core.promise) = Default::default();
        let mut agreed = Box::new(Agreed::new(core, Vec::new()));
        cap.into_iter().for_each(|cap| agreed.cap_copying(cap));
        agreed.found(
            core,
            layout.ranges.iter().map(|(descriptor, source)| (descriptor.clone(), *source == core.id)),
        );
        self.keeping = Keeping::Agreed(agreed);
    }
}
