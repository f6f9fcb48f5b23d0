//! What a peer owns, serves and stores.

use std::sync::Arc;

use super::Core;
use crate::key::{Range, RangeSet};
use crate::peer::Effect;
use crate::peer::message::Message;
use crate::routing::{Card, HandOver, PeerId};

const MAX_RELEASED: usize = 16;

impl Core {
    /// Takes new ranges. Copying and releasing follow by themselves.
    pub(in crate::peer) fn own(&mut self, ranges: Vec<Range>, marks: Vec<u32>) {
        if self.explains {
            self.effects.push(Effect::Explained(true, format!("now owns {ranges:?}")));
        }
        let old = self.card.clone();
        let lacks = |list: &[Range], range: &Range| {
            !list.binary_search_by_key(&range.start(), Range::start).is_ok_and(|at| list[at] == *range)
        };
        let given_up: Vec<&Range> = old.ranges.iter().filter(|range| lacks(&ranges, range)).collect();
        let taken: Vec<Range> = ranges.iter().filter(|range| lacks(&old.ranges, range)).cloned().collect();
        let mut neighbours = self.neighbours_of(given_up);
        self.store.align(&ranges);
        self.table.move_to(ranges.clone());
        neighbours.extend(self.neighbours_of(&taken));
        self.has_leftovers |= !old.ranges.is_empty();
        self.calm_since = self.clock.now();
        (self.sides, self.rearranged) = ([None, None], true);
        self.publish(Card { ranges, marks, ..Card::clone(&old) }, neighbours);
    }

    /// We now have a complete copy of `range`.
    pub(in crate::peer) fn start_serving(&mut self, range: &Range, lost: &RangeSet) {
        let gained = self.filling.within(range);
        for part in &gained {
            for empty in &lost.within(part) {
                self.lost.insert(empty.clone());
                self.knowledge.ledger.set_lacks_unmarked(empty, true);
            }
            self.serving.insert(part.clone());
        }
        self.filling.remove(range);
        (self.holdings_changed, self.unsaved) = (true, true);
        let around = self.card.ranges.iter().filter(|own| own.overlaps(range));
        for neighbour in self.neighbours_of(around) {
            self.announce_to(neighbour);
        }
    }

    pub(in crate::peer) fn stop_serving(&mut self, range: &Range, heirs: Vec<PeerId>) {
        if self.serving.overlaps(range) {
            let mut card = Card::clone(&self.card);
            // With no ledger nothing has been written here, which spares a large simulation the memory.
            if !self.knowledge.ledger.is_empty() && !self.lost.covers(range) {
                card.released.truncate(MAX_RELEASED - 1);
                card.released.insert(0, HandOver { range: range.clone(), heirs, at: self.clock.stamp() });
            }
            self.serving.remove(range);
            self.lost.remove(range);
            self.publish(card, Vec::new());
        }
    }

    /// Gives up all ranges at once, because others are known to cover them. The keys stay until
    /// those others confirm them.
    pub(in crate::peer) fn abdicate(&mut self) {
        (self.serving, self.lost, self.recovery, self.promise) = Default::default();
        self.own(Vec::new(), Vec::new());
        self.table.clear();
    }

    pub(in crate::peer) fn set_leaving(&mut self, leaving: bool) {
        if self.card.leaving != leaving {
            self.publish(Card { leaving, ..Card::clone(&self.card) }, Vec::new());
        }
    }

    pub(in crate::peer) fn is_empty_handed(&self) -> bool {
        self.card.ranges.is_empty() && !self.has_leftovers
    }

    pub(in crate::peer) fn say_goodbye(&mut self) {
        let known = self
            .table
            .all()
            .iter()
            .map(|reference| reference.peer)
            .chain(self.contacts.all().iter().copied());
        self.tell_each(known.collect(), &Message::Goodbye);
        self.effects.push(Effect::Left);
    }

    pub(in crate::peer) fn held_within(&self, range: &Range) -> RangeSet {
        self.card.held().filter_map(|held| held.intersect(range)).collect()
    }

    /// Makes `card` ours, with its surplus and version brought up to date, and tells those concerned.
    fn publish(&mut self, card: Card, mut concerned: Vec<PeerId>) {
        self.filling = RangeSet::from_iter(card.ranges.iter().cloned()).minus(&self.serving);
        let surplus = self.serving.minus(&card.ranges);
        self.has_leftovers |= !surplus.is_empty();
        let card = Arc::new(Card { version: self.clock.stamp(), surplus, ..card });
        let before = std::mem::replace(&mut self.card, card);
        self.follow_holdings(&before);
        (self.group, self.holdings_changed, self.unsaved) = (None, true, true);
        let mates: Vec<Arc<Card>> = self.mates.cards().cloned().collect();
        concerned.extend(mates.iter().map(|mate| mate.id));
        self.tell_each(concerned, &Message::Announce(self.card.clone()));
        for mate in &mates {
            self.file(mate, false);
        }
        self.note_group_size();
    }

    fn neighbours_of<'a>(&self, ranges: impl IntoIterator<Item = &'a Range>) -> Vec<PeerId> {
        let sides =
            ranges.into_iter().flat_map(|range| [false, true].map(|above| self.table.beside(range, above)));
        sides.flatten().map(|reference| reference.peer).collect()
    }

    pub(in crate::peer) fn tell_each(&mut self, mut peers: Vec<PeerId>, message: &Message) {
        peers.sort_unstable();
        peers.dedup();
        peers.into_iter().for_each(|peer| self.send(peer, message.clone()));
    }
}
