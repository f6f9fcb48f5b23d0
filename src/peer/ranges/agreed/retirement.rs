//! Ending a replica that its range has gone on without, and deleting its keys.
//!
//! A replica ends only on the word of a later descriptor, which was committed. It leaves a *fence*, the epoch of that
//! descriptor. No earlier one can make a replica here again, however late it comes, for that replica would have
//! forgotten its votes and its entries.

use super::apply::DISCARD_STEP;
use super::context::Context;
use super::descriptor::{Descriptor, RangeId};
use super::entry::Merging;
use super::groups::Groups;
use super::message::{Message, Word};
use super::replica::Replica;
use crate::key::{Key, RangeSet};
use crate::peer::route::Question;
use crate::routing::{Card, PeerId, Reference};

/// In one message.
const MAX_DESCRIPTORS: usize = 256;

impl Groups {
    pub(super) fn hear_descriptors(&mut self, cx: &mut Context, from: PeerId, descriptors: Vec<Descriptor>) {
        let mut corrections = Vec::new();
        for theirs in descriptors.iter().take(MAX_DESCRIPTORS) {
            self.learn(cx, theirs);
            let ours = self.replicas.around(theirs.range.start()).map(Replica::descriptor);
            corrections.extend(ours.filter(|ours| ours.epoch > theirs.epoch).cloned());
            match self.replicas.get_mut(theirs.id) {
                Some(replica) => {
                    replica.hear_of_change(theirs);
                    if let Some(leadership) = replica.leadership().filter(|_| !corrections.is_empty()) {
                        leadership.call(from);
                    }
                }
                None => self.post.tell(from, theirs.id, Word::Absent),
            }
            self.touch(theirs.id);
        }
        if !corrections.is_empty() {
            self.post.send(from, Message::Described(corrections));
        }
    }

    /// Ends the replicas that `later` shows to be over.
    pub(super) fn learn(&mut self, cx: &mut Context, later: &Descriptor) {
        let is_over = |replica: &&Replica| {
            let own = replica.descriptor();
            // An entry that it has yet to apply may have added it again.
            let is_removed = own.id == later.id && own.epoch < later.epoch && !later.members.includes(cx.id);
            (is_removed && replica.has_applied_all()) || (later.supplants(own) && !self.is_awaited(replica))
        };
        for id in Vec::from_iter(self.replicas.overlapping(&later.range).filter(is_over).map(Replica::id)) {
            self.retire(cx, id, later);
        }
        // Others keep these keys, so any that we have outside our replicas can go.
        if cx.holdings.has_leftovers() && !later.members.includes(cx.id) {
            self.doomed.insert(later.range.clone());
        }
    }

    /// Whether our replica of the range below may yet apply a merge that takes in this one's keys.
    fn is_awaited(&self, right: &Replica) -> bool {
        self.replicas
            .below(right.range())
            .is_some_and(|left| left.state.merging == Merging::Begun(right.as_partner()))
            && right.state.merging == Merging::Frozen
    }

    /// Returns whether a snapshot with `descriptor` can be taken. A replica in its way has yet to apply a split, or to end.
    pub(super) fn make_way_for(&mut self, cx: &mut Context, descriptor: &Descriptor) -> bool {
        let own = self.replicas.get(descriptor.id);
        let others = self.replicas.overlapping(&descriptor.range).filter(|other| other.id() != descriptor.id);
        // The snapshot of a left range stands for the merge that it awaited.
        let (merged, in_the_way): (Vec<&Replica>, _) = others.partition(|other| {
            descriptor.supplants(other.descriptor())
                && own.is_some_and(|own| own.range().precedes(other.range()))
        });
        let is_wanted = descriptor.members.includes(cx.id)
            && !self.is_fenced(descriptor)
            && own.is_none_or(|own| own.range().start() == descriptor.range.start());
        if !(is_wanted && in_the_way.is_empty()) {
            for id in Vec::from_iter(in_the_way.into_iter().map(Replica::id)) {
                self.ask_leader_about(cx, id);
            }
            return false;
        }
        Vec::from_iter(merged.into_iter().map(Replica::id))
            .into_iter()
            .for_each(|id| self.retire(cx, id, descriptor));
        true
    }

    pub(super) fn is_fenced(&self, descriptor: &Descriptor) -> bool {
        self.fences.get(&descriptor.id).is_some_and(|&fence| descriptor.epoch <= fence)
    }

    /// Ends the replica of `id`, whose first key is now in `later`.
    pub(super) fn retire(&mut self, cx: &mut Context, id: RangeId, later: &Descriptor) {
        let Some(mut replica) = self.replicas.remove(id) else { return };
        self.fences.insert(id, later.epoch);
        self.post.save(cx, id);
        let new_owners = later.members.electorate().filter(|&peer| peer != cx.id);
        let references = Vec::from_iter(
            new_owners.map(|peer| Reference::new(peer, later.range.clone(), cx.io.clock().shared())),
        );
        if let Some(address) = references.iter().find(|it| cx.members.trusts(it.peer)) {
            cx.router.note_move(address);
        }
        self.advertise(cx);
        cx.learn(references);
        if !later.members.includes(cx.id) {
            self.doomed.extend(replica.range().intersect(&later.range));
        }
        replica.hold_reads(cx);
        for (lookup, _) in replica.held {
            cx.data.pass(cx.id, Box::new(lookup));
        }
    }

    /// A replica that has missed its removal hears nothing more, so each asks now and then.
    pub(super) fn ask_leader_about(&mut self, cx: &mut Context, id: RangeId) {
        if let Some(replica) = self.replicas.get(id)
            && let Some(leader) = replica.leader(cx).filter(|&leader| leader != cx.id)
        {
            self.post.send(leader, Message::Described(vec![replica.descriptor().clone()]));
        }
    }

    /// Tells the peer of `card` of those of our ranges that it claims some of and is no member of. With
    /// `only_after_loss`, just of those that have been taken from it: it may have a majority of the old replicas.
    pub(super) fn correct(&mut self, card: &Card, only_after_loss: bool) {
        let is_misled = |it: &&Descriptor| {
            (it.epoch.generation > 0 || !only_after_loss)
                && !it.members.includes(card.id)
                && card.keeps_some_of(&it.range)
        };
        let descriptors =
            self.replicas.iter().map(Replica::descriptor).filter(is_misled).take(MAX_DESCRIPTORS);
        let descriptors = Vec::from_iter(descriptors.cloned());
        if !descriptors.is_empty() {
            self.post.send(card.id, Message::Described(descriptors));
        }
    }

    /// The stretches outside our replicas in which we have keys.
    pub(super) fn strays(&self, cx: &Context) -> RangeSet {
        if !cx.holdings.has_leftovers() {
            return RangeSet::default();
        }
        let outside =
            RangeSet::from_iter(self.replicas.iter().map(|replica| replica.range().clone())).complement();
        outside.into_iter().filter(|stretch| cx.data.store().summary(stretch).entries() > 0).collect()
    }

    /// Deletes some of the keys that others are known to keep. Any other strays may be the last copy.
    pub(super) fn discard_strays(&mut self, cx: &mut Context) {
        let (strays, mut room) = (self.strays(cx), DISCARD_STEP as u64);
        self.doomed = self.doomed.intersect(&strays);
        for stretch in self.doomed.clone() {
            let before = cx.data.store().changes();
            if room > 0 && cx.data.store_mut().discard(&stretch, room as usize).is_none() {
                self.doomed.remove(&stretch);
            }
            room = room.saturating_sub(cx.data.store().changes() - before);
        }
        if self.strays(cx).is_empty() {
            cx.holdings.rule_out_leftovers();
        }
    }

    /// Asks who keeps the next of the strays.
    pub(super) fn identify_strays(&mut self, cx: &mut Context) {
        let strays = self.strays(cx).minus(&self.doomed);
        let first_from = |key: &Key| {
            strays.iter().filter_map(|it| it.from(key)).find_map(|it| cx.data.store().first_key(&it))
        };
        // In turn, so that the strays of a lost range hold up no others.
        if let Some(key) = first_from(&self.next_stray).or_else(|| first_from(&Key::default())) {
            let next_known = cx.router.table().successor(&key, |_| true).map(|known| known.range.start());
            self.next_stray = next_known.filter(|&next| *next > key).cloned().unwrap_or_default();
            cx.ask(Question::Descriptor, key);
        }
    }
}
