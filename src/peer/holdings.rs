//! What a peer keeps, and how much of that it can answer for.
//!
//! A peer that is given a range first *fills* it, by copying, and then *serves* it. One that gives a
//! range away goes on serving it, as *surplus*, until its heirs have it. So at all times:
//!
//! ```text
//! filling = kept − serving        surplus = serving − kept        lost ⊆ serving
//! ```

use std::sync::Arc;

use crate::key::{Range, RangeSet};
use crate::routing::Card;
use crate::store::Stamp;

pub(crate) struct Holdings {
    card: Arc<Card>,
    serving: RangeSet,
    filling: RangeSet,
    lost: RangeSet,
    has_leftovers: bool,
}

impl Holdings {
    /// `card` owns nothing.
    pub(super) fn new(card: Card) -> Self {
        let (serving, filling, lost) = Default::default();
        Self { card: Arc::new(card), serving, filling, lost, has_leftovers: false }
    }

    pub(crate) fn card(&self) -> &Arc<Card> {
        &self.card
    }

    /// Of which we have a complete copy, whether or not we still keep it.
    pub(super) fn serving(&self) -> &RangeSet {
        &self.serving
    }

    /// What we keep and do not serve yet.
    pub(crate) fn filling(&self) -> &RangeSet {
        &self.filling
    }

    /// Ranges taken over when no copy could be found. Only what has been written since can be read.
    pub(crate) fn lost(&self) -> &RangeSet {
        &self.lost
    }

    /// Whether there may be a surplus, or keys outside our ranges.
    pub(super) fn has_leftovers(&self) -> bool {
        self.has_leftovers
    }

    pub(super) fn is_empty(&self) -> bool {
        self.card.keeps_nothing() && !self.has_leftovers
    }

    /// What we keep or serve of `range`.
    pub(super) fn within(&self, range: &Range) -> RangeSet {
        self.card.holdings_within(range)
    }

    /// Makes `card` ours, as of `version` and with its surplus worked out. Returns the one before.
    pub(super) fn reissue(&mut self, card: Card, version: Stamp) -> Arc<Card> {
        let kept = RangeSet::from_iter(card.kept().cloned());
        let surplus = self.serving.minus(&kept);
        self.filling = kept.minus(&self.serving);
        self.has_leftovers |= !surplus.is_empty();
        std::mem::replace(&mut self.card, Arc::new(Card { version, surplus, ..card }))
    }

    /// What we were filling of `range` is served from now on, and counts as lost where `lost` says.
    pub(super) fn finish_filling(&mut self, range: &Range, lost: &RangeSet) {
        let gained = self.filling.within(range);
        self.lost.extend(lost.intersect(&gained));
        self.serving.extend(gained);
        self.filling.remove(range);
    }

    /// Serves just these from now on. The card must be [reissued](Self::reissue) next.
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
}
