//! Changing what a peer owns and serves, and telling those concerned.

use std::sync::Arc;

use super::Core;
use crate::key::{Range, RangeSet};
use crate::peer::Effect;
use crate::peer::message::Message;
use crate::routing::{Card, PeerId};

impl Core {
    /// Takes these ranges, and nothing else.
    pub(in crate::peer) fn own(&mut self, ranges: Vec<Range>) {
        self.keep_as(&Card { ranges: ranges.into(), ..Card::new(self.id, self.card().capacity) });
    }

    /// Takes the ranges, marks and further copies of `model`. Copying and releasing follow by themselves.
    pub(in crate::peer) fn keep_as(&mut self, model: &Card) {
        let Card { ranges, marks, copies, .. } = model.clone();
        let copies = if self.rules.keeps_further_copies() { copies } else { RangeSet::default() };
        // Even a range that was never served may have keys in it.
        if !self.card().keeps_nothing() {
            self.held.expect_leftovers();
        }
        if model.owns_the_same_as(self.card()) && copies != self.card().copies {
            // That is none of the strategy's business.
            return self.publish(Card { copies, ..Card::clone(self.card()) }, Vec::new());
        }
        if self.outbox.explains() {
            self.outbox.push(Effect::Explained(true, format!("now owns {ranges:?}")));
        }
        let old = self.card().clone();
        let lacks = |list: &[Range], range: &Range| {
            !list.binary_search_by_key(&range.start(), Range::start).is_ok_and(|at| list[at] == *range)
        };
        let given_up: Vec<&Range> = old.ranges.iter().filter(|range| lacks(&ranges, range)).collect();
        let taken: Vec<Range> = ranges.iter().filter(|range| lacks(&old.ranges, range)).cloned().collect();
        // A neighbour beside a bound that stays has the right idea of us, as far as it matters to it.
        let mut neighbours = self.neighbours_of(given_up, &ranges);
        self.store.align(&ranges);
        self.known.table.move_to(ranges.clone(), self.clock.shared());
        neighbours.extend(self.neighbours_of(&taken, &old.ranges));
        (self.activity.calm_since, self.activity.last_rearranged) = (self.clock.now(), self.clock.now());
        self.portrait.forget_sides();
        self.outbox.note_rearrangement();
        self.publish(Card { ranges, marks, copies, ..Card::clone(&old) }, neighbours);
    }

    /// We now have a complete copy of `range`.
    pub(in crate::peer) fn start_serving(&mut self, range: &Range, lost: &RangeSet) {
        self.held.finish_filling(range, lost);
        self.outbox.note_new_holdings();
        let around = self.card().ranges.iter().filter(|own| own.overlaps(range));
        for neighbour in self.neighbours_of(around, &[]) {
            self.announce_to(neighbour);
        }
    }

    pub(in crate::peer) fn stop_serving(&mut self, range: &Range) {
        if self.held.serving().overlaps(range) {
            self.held.serve_only(self.held.serving().minus([range]), &self.held.lost().clone());
            // With many mates, most have no use for the news.
            let is_by_range = self.rules.is_by_range();
            self.publish_to(Card::clone(self.card()), Vec::new(), |mate| {
                !is_by_range || mate.holds_some_of(range)
            });
        }
    }

    /// Gives up all ranges at once, because others are known to cover them. The keys stay until
    /// those others confirm them.
    pub(in crate::peer) fn abdicate(&mut self) {
        self.held.serve_only(RangeSet::default(), &RangeSet::default());
        (self.freshness, self.promise) = Default::default();
        self.own(Vec::new());
        self.known.table.clear();
    }

    pub(in crate::peer) fn set_leaving(&mut self, leaving: bool) {
        if self.card().leaving != leaving {
            self.publish(Card { leaving, ..Card::clone(self.card()) }, Vec::new());
        }
    }

    pub(in crate::peer) fn set_room(&mut self, capacity: f64, is_full: bool) {
        self.publish(Card { capacity, is_full, ..Card::clone(self.card()) }, Vec::new());
    }

    /// A commit that never reached us may have given our mates a card for us, which this one outdates.
    pub(in crate::peer) fn end_lapsed_promise(&mut self) {
        if self.live_promise().is_none() && self.promise.take().is_some() {
            self.publish(Card::clone(self.card()), Vec::new());
        }
    }

    pub(in crate::peer) fn say_goodbye(&mut self) {
        self.tell_each(self.known.strangers().collect(), &Message::Goodbye);
        self.outbox.push(Effect::Left);
    }

    /// Makes `card` ours, and tells our mates and the others `concerned`.
    fn publish(&mut self, card: Card, concerned: Vec<PeerId>) {
        self.publish_to(card, concerned, |_| true);
    }

    /// The same, but only the mates that `is_concerned` picks are told. All must hear of a range that we
    /// take on, since any of them may hold it without our knowing.
    fn publish_to(&mut self, card: Card, mut concerned: Vec<PeerId>, is_concerned: impl Fn(&Card) -> bool) {
        let before = self.held.reissue(card, self.clock.stamp());
        if before.keeps_the_same_as(self.card()) {
            self.portrait.forget_group();
        } else {
            self.portrait.forget_members();
        }
        self.outbox.note_new_holdings();
        let mates: Vec<Arc<Card>> =
            self.known.mates.cards().filter(|mate| is_concerned(mate)).cloned().collect();
        concerned.extend(mates.iter().map(|mate| mate.id));
        self.tell_each(concerned, &Message::Announce(self.card().clone()));
        for mate in &mates {
            // A peer with many ranges hears of its neighbours from those that it copies from.
            if !self.rules.is_by_range() || !self.card().shares_keys_with(mate) {
                self.file(mate, false);
            }
        }
        self.raise_peak();
    }

    /// Except beside a bound that one of `others` has too. Those are in order.
    fn neighbours_of<'a>(
        &self,
        ranges: impl IntoIterator<Item = &'a Range>,
        others: &'a [Range],
    ) -> Vec<PeerId> {
        let is_shared = |range: &'a Range, above: bool| {
            let bound = |range| if above { Range::end(range) } else { Some(Range::start(range)) };
            // An open end comes after every other.
            let place = |range| (bound(range).is_none(), bound(range));
            others.binary_search_by_key(&place(range), place).is_ok()
        };
        let sides = ranges.into_iter().flat_map(|range| [(range, false), (range, true)]);
        let own_sides = sides.filter(|&(range, above)| !is_shared(range, above));
        own_sides
            .flat_map(|(range, above)| self.known.table.beside(range, above))
            .map(|known| known.peer)
            .collect()
    }

    pub(in crate::peer) fn tell_each(&mut self, mut peers: Vec<PeerId>, message: &Message) {
        peers.sort_unstable();
        peers.dedup();
        peers.into_iter().for_each(|peer| self.send(peer, message.clone()));
    }
}
