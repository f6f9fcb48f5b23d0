//! The checks of each round: old references, missing peers, unowned ranges and old tombstones.

use rand::seq::{IndexedRandom, IteratorRandom};

use super::lineage::Origin;
use super::message::Message;
use super::{Core, Micros, lookup};
use crate::key::{Key, Range, RangeSet};

/// A reference that nobody has refreshed for so long is checked.
const REFERENCE_ROUNDS: u64 = 32;
/// By then every mate has been introduced to a newcomer.
const NEWCOMER_ROUNDS: u64 = 8;
/// How often a missing peer or a seed is called.
const CALL_EVERY: u64 = 4;
const GAPS_WATCHED: usize = 8;

#[derive(Default)]
pub(super) struct Upkeep {
    rounds: u64,
    /// Where the stretches without a known owner start, and since when.
    gaps: Vec<(Key, Micros)>,
    /// For how many rounds we have heard from peers, but of none that owns anything.
    ownerless_rounds: u64,
    /// The horizon when tombstones were last collected, in eighths of their lifetime.
    collected: u64,
    /// How far that has got, if it is not finished.
    collecting: Option<Key>,
}

impl Upkeep {
    /// Returns a range beside ours that has had no owner for too long.
    pub(super) fn round(&mut self, core: &mut Core) -> Option<Range> {
        self.rounds += 1;
        core.mates.settle_newcomers(core.clock.now().saturating_sub(core.clock.rounds(NEWCOMER_ROUNDS)));
        self.check_acquaintances(core);
        self.collect_tombstones(core);
        self.found_if_ownerless(core);
        self.watch_gaps(core)
    }

    fn check_acquaintances(&mut self, core: &mut Core) {
        let outdated = core.clock.shared().saturating_sub(core.clock.rounds(REFERENCE_ROUNDS));
        let trusted =
            core.table.all().iter().filter(|known| known.seen < outdated && core.detector.trusts(known.peer));
        if let Some(peer) = trusted.min_by_key(|known| known.seen).map(|known| known.peer) {
            core.suspect(peer);
        }
        let lonely = core.contacts.all().is_empty() || !core.is_in_touch();
        let missing = core.detector.missing().choose(&mut core.rng);
        if lonely || (missing.is_some() && self.rounds.is_multiple_of(CALL_EVERY)) {
            let seed = core.seeds.choose(&mut core.rng).copied().filter(|_| lonely);
            for peer in missing.into_iter().chain(seed) {
                core.send(peer, Message::Hello(core.card.clone()));
            }
        }
    }

    fn collect_tombstones(&mut self, core: &mut Core) {
        let always_alone = core.seeds.is_empty() && core.detector.last_heard.is_none();
        if core.lineage.stale || core.lineage.origin == Origin::NONE || !(always_alone || core.is_in_touch())
        {
            return;
        }
        let grace = core.grace();
        core.lineage.advance(core.clock.shared(), core.clock.rounds(1), grace);
        // In steps, so that replicas collect the same tombstones at about the same time.
        let step = grace / 8;
        let eighths = core.lineage.horizon / step;
        if std::mem::replace(&mut self.collected, eighths) != eighths {
            self.collecting.get_or_insert_default();
            core.unsaved = true;
        }
        let expired = |key: &Key, stamp| stamp < eighths * step && !core.lost.contains(key);
        self.collecting =
            self.collecting.take().and_then(|from| core.store.collect_tombstones(&from, expired));
    }

    /// Peers that all wait to join would wait for ever, so one of them takes the whole key space.
    fn found_if_ownerless(&mut self, core: &mut Core) {
        let ownerless = core.card.ranges.is_empty() && core.table.all().is_empty() && core.is_in_touch();
        self.ownerless_rounds = if ownerless && !core.lineage.stale { self.ownerless_rounds + 1 } else { 0 };
        let is_first = core.contacts.all().iter().all(|&other| core.id < other);
        if !is_first || core.card.leaving {
            return;
        }
        let patience = core.rules.settings().patience;
        if core.lineage.origin == Origin::NONE && self.ownerless_rounds > 2 {
            let origin = Origin(core.clock.stamp(), core.id);
            core.found(origin, vec![Range::all()]);
        } else if self.ownerless_rounds > 32 + 2 * patience {
            core.own(vec![Range::all()], Vec::new());
        }
    }

    fn watch_gaps(&mut self, core: &mut Core) -> Option<Range> {
        let gaps = if core.is_in_touch() { gaps_beside(core) } else { Vec::new() };
        self.gaps.retain(|(start, _)| gaps.iter().any(|gap| gap.start() == start));
        let mut overdue = None;
        for gap in gaps {
            lookup::locate(core, gap.start().clone());
            match self.gaps.iter().find(|(start, _)| start == gap.start()) {
                Some(&(_, since)) if core.clock.since(since) > core.patience() + core.clock.rounds(4) => {
                    overdue = Some(gap)
                }
                Some(_) => {}
                None => self.gaps.push((gap.start().clone(), core.clock.now())),
            }
        }
        overdue
    }
}

/// The stretches that touch our ranges and have no owner that we know of.
fn gaps_beside(core: &Core) -> Vec<Range> {
    let meets_neighbour =
        |range: &Range, above| core.table.beside(range, above).iter().any(|known| known.range.touches(range));
    let closed = |range: &Range| {
        (range.start().is_empty() || meets_neighbour(range, false))
            && (range.end().is_none() || meets_neighbour(range, true))
    };
    let open: Vec<&Range> = core.card.ranges.iter().filter(|range| !closed(range)).collect();
    if open.is_empty() {
        return Vec::new();
    }
    let of_mates = core.mates.cards().flat_map(|mate| &mate.ranges);
    let referenced = core.table.all().iter().map(|known| &known.range);
    let owned: RangeSet = core.card.ranges.iter().chain(of_mates).chain(referenced).cloned().collect();
    let unowned = owned.complement();
    unowned
        .iter()
        .filter(|gap| open.iter().any(|range| range.touches(gap)))
        .take(GAPS_WATCHED)
        .cloned()
        .collect()
}
