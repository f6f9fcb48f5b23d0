//! Looking for a copy of a range that we own and lack, and giving up if there is none.
//!
//! An outage can leave a peer with many such ranges. Each has a search of its own, so that none is
//! unusable for longer because of the others.

use std::sync::Arc;

use rand::seq::IteratorRandom;

use crate::key::{Key, Range, RangeSet};
use crate::peer::io::{Micros, free_if_empty};
use crate::peer::ranges::eventual::context::Context;
use crate::peer::route::Question;
use crate::routing::{Card, PeerId};

/// A search asks the overlay once in so many beats.
const LOCATE_EVERY: u64 = 4;

/// A missing range is named by its start, which is where it is filled from.
#[derive(Default)]
pub(super) struct Searches {
    /// The mates that could not fill a range, since the last beat.
    refusals: Vec<(PeerId, Key)>,
    /// The ranges that none could, and since when.
    open: Vec<(Key, Micros)>,
}

impl Searches {
    pub(super) fn is_open_for(&self, missing: &Range) -> bool {
        self.open.iter().any(|(start, _)| start == missing.start())
    }

    /// A mate to copy from, and how much of `missing` it holds.
    pub(super) fn choose_source(&self, cx: &mut Context, missing: &Range) -> Option<(PeerId, Range)> {
        let start = missing.start();
        let has_refused =
            |mate: PeerId| self.refusals.iter().any(|(who, what)| *who == mate && what == start);
        let untried = cx.members.mates().holding(start).filter(|mate| !has_refused(mate.id));
        let candidates: Vec<&Arc<Card>> = untried.filter(|mate| !cx.is_silent(mate.id)).collect();
        // A peer on its way out certainly has the keys; another owner may be as new as we are.
        let former_owner = candidates.iter().filter(|mate| mate.surplus.contains(start)).choose(cx.rng);
        let source = former_owner.or_else(|| candidates.iter().choose(cx.rng))?;
        Some((source.id, source.held_around(start)?.intersect(missing)?))
    }

    pub(super) fn note_refusal(&mut self, mate: PeerId, missing: &Range) {
        self.refusals.push((mate, missing.start().clone()));
    }

    /// Those that refused may have found a copy since.
    pub(super) fn forget_refusals(&mut self) {
        self.refusals = Vec::new();
    }

    /// No mate can fill `missing`. Asks the overlay, and in the end declares it lost.
    pub(super) fn pursue(&mut self, cx: &mut Context, missing: &Range) {
        let start = missing.start();
        if !cx.members.is_in_touch(cx.io) {
            self.close(missing);
        }
        let waited = cx.io.since(self.opened_at(start, cx.io.now()));
        let unsure = cx.members.mates().holding(start).any(|mate| cx.members.is_suspect(mate.id));
        if waited > cx.io.brief_patience() && !unsure {
            self.close(missing);
            take_over_as_lost(cx, missing);
        } else if (waited / cx.io.beats(1)) % LOCATE_EVERY == 1 {
            cx.ask(Question::Holders, start.clone());
        }
    }

    pub(super) fn close(&mut self, missing: &Range) {
        self.open.retain(|(start, _)| start != missing.start());
    }

    pub(super) fn close_all_but(&mut self, missing: &[Range]) {
        self.open.retain(|(start, _)| missing.iter().any(|range| range.start() == start));
        free_if_empty(&mut self.open);
    }

    /// When the search for the range at `start` began, which is `now` if there was none.
    fn opened_at(&mut self, start: &Key, now: Micros) -> Micros {
        match self.open.iter().find(|(sought, _)| sought == start) {
            Some(&(_, since)) => since,
            None => self.open.push_mut((start.clone(), now)).1,
        }
    }
}

/// Only as far as the next range that a mate holds, since that one may yet be copied.
fn take_over_as_lost(cx: &mut Context, missing: &Range) {
    let held_by_mates = cx.members.mates().cards().flat_map(|mate| mate.held());
    let next_held = held_by_mates.map(Range::start).filter(|&start| start > missing.start()).min();
    let lost = next_held.and_then(|start| missing.until(start)).unwrap_or_else(|| missing.clone());
    tracing::warn!(peer = cx.id.0, range = ?lost, "no copy of a range was found; taking it over as lost");
    cx.start_serving(&lost, &RangeSet::of(&lost));
}
