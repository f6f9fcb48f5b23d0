//! How much of what a peer keeps it can answer for.
//!
//! A peer that is given a range first *fills* it, by copying, and then *serves* it. One that gives an eventual
//! range away goes on serving it, as *surplus*, until the new owners have it. So at all times:
//!
//! ```text
//! filling = kept − serving        surplus = serving − kept        lost ⊆ serving
//! ```

use std::mem::take;

use crate::key::{Range, RangeSet};
use crate::peer::io::Micros;
use crate::routing::Card;

/// Where one replica stands.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ReplicaState {
    /// It lacks some keys, and so serves nothing.
    Copying,
    /// It may have missed writes while its peer was stopped or frozen.
    CatchingUp,
    Serving,
    /// No copy of an eventual range was found. Only what has been written since can be read.
    Lost,
    // The log of an agreed range is changing it.
    Splitting,
    Merging,
    ChangingMembers,
}

#[derive(Default)]
pub(crate) struct Holdings {
    serving: RangeSet,
    filling: RangeSet,
    lost: RangeSet,
    has_leftovers: bool,
    /// When our ranges last changed, or we copied keys.
    calm_since: Micros,
    last_rearranged: Micros,
    rearrangements: u64,
    /// Copying or releasing may have to start.
    has_changed: bool,
    /// Our ranges have changed, and the rules have not heard of it yet.
    has_news_for_rules: bool,
}

impl Holdings {
    pub(super) fn new(now: Micros) -> Self {
        Self { calm_since: now, has_changed: true, ..Self::default() }
    }

    /// Of which we have a complete copy, whether or not we still keep it.
    pub(crate) fn serving(&self) -> &RangeSet {
        &self.serving
    }

    /// What we keep and do not serve yet.
    pub(crate) fn filling(&self) -> &RangeSet {
        &self.filling
    }

    /// Eventual ranges that were taken over when no copy could be found.
    pub(crate) fn lost(&self) -> &RangeSet {
        &self.lost
    }

    /// Whether there may be a surplus, or keys outside our ranges.
    pub(crate) fn has_leftovers(&self) -> bool {
        self.has_leftovers
    }

    /// What we serve of that which `mate` keeps.
    pub(crate) fn shared_with(&self, mate: &Card) -> RangeSet {
        self.serving.intersect(&mate.kept().cloned().collect())
    }

    pub(crate) fn calm_since(&self) -> Micros {
        self.calm_since
    }

    pub(crate) fn last_rearranged(&self) -> Micros {
        self.last_rearranged
    }

    /// How often what we own has changed.
    pub(crate) fn rearrangements(&self) -> u64 {
        self.rearrangements
    }

    /// `card` is to be ours. Returns it with its surplus worked out.
    pub(super) fn follow(&mut self, card: Card) -> Card {
        let kept = RangeSet::from_iter(card.kept().cloned());
        let surplus = self.serving.minus(&kept);
        self.filling = kept.minus(&self.serving);
        self.has_leftovers |= !surplus.is_empty();
        self.has_changed = true;
        debug_assert!(self.lost.iter().all(|lost| self.serving.covers(lost)));
        Card { surplus, ..card }
    }

    /// What we were filling of `range` is served from now on, and counts as lost where `lost` says.
    pub(super) fn finish_filling(&mut self, range: &Range, lost: &RangeSet) {
        let gained = self.filling.within(range);
        self.lost.extend(lost.intersect(&gained));
        self.serving.extend(gained);
        self.filling.remove(range);
        self.has_changed = true;
    }

    /// Serves just these from now on. It must next [follow](Self::follow) a card.
    pub(super) fn serve_only(&mut self, serving: RangeSet, lost: &RangeSet) {
        self.lost = lost.intersect(&serving);
        self.serving = serving;
    }

    /// What we have in `ranges` is all that there is.
    pub(super) fn end_loss(&mut self, ranges: &RangeSet) {
        self.lost = self.lost.minus(ranges);
    }

    pub(super) fn expect_leftovers(&mut self) {
        self.has_leftovers = true;
    }

    /// A search has found no surplus, and no key outside our ranges.
    pub(super) fn rule_out_leftovers(&mut self) {
        self.has_leftovers = false;
    }

    pub(super) fn note_copying(&mut self, now: Micros) {
        self.calm_since = now;
    }

    pub(super) fn note_rearrangement(&mut self, now: Micros) {
        (self.calm_since, self.last_rearranged) = (now, now);
        self.rearrangements += 1;
        self.note_news_for_rules();
    }

    pub(super) fn note_news_for_rules(&mut self) {
        self.has_news_for_rules = true;
    }

    pub(super) fn has_news_for_rules(&self) -> bool {
        self.has_news_for_rules
    }

    pub(super) fn take_news_for_rules(&mut self) -> bool {
        take(&mut self.has_news_for_rules)
    }

    pub(super) fn note_change(&mut self) {
        self.has_changed = true;
    }

    pub(super) fn has_changed(&self) -> bool {
        self.has_changed
    }

    pub(super) fn take_change(&mut self) -> bool {
        take(&mut self.has_changed)
    }
}
