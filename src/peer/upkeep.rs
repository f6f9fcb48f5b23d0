//! The checks of each round: old references, missing peers and unowned ranges.

use rand::seq::{IndexedRandom, IteratorRandom};

use super::lineage::Origin;
use super::message::Message;
use super::{Core, Micros, lookup};
use crate::key::{Key, Range, RangeSet};
use crate::routing::PeerId;

/// A reference that nobody has refreshed for so long is checked.
const REFERENCE_ROUNDS: u64 = 32;
/// By then every mate has been introduced to a newcomer.
const NEWCOMER_ROUNDS: u64 = 8;
/// How often a missing peer or a seed is called.
const CALL_EVERY: u64 = 4;
const GAPS_WATCHED: usize = 8;
/// New peers that have met only each other for so long found an overlay.
const FOUNDING_ROUNDS: u64 = 2;

#[derive(Default)]
pub(super) struct Upkeep {
    rounds: u64,
    /// Where the stretches without a known owner start, and since when.
    gaps: Vec<(Key, Micros)>,
    /// For how many rounds we have heard from peers, but of none that owns anything.
    ownerless_rounds: u64,
}

impl Upkeep {
    /// Returns the ranges beside ours that have had no owner for too long.
    pub(super) fn round(&mut self, core: &mut Core, rests: bool) -> Vec<Range> {
        self.rounds += 1;
        core.activity.demand.decay();
        core.portrait.end_round();
        core.end_lapsed_promise();
        core.known
            .mates
            .settle_newcomers(core.clock.now().saturating_sub(core.clock.rounds(NEWCOMER_ROUNDS)));
        if !rests {
            check_oldest_reference(core);
        }
        self.call_the_missing(core);
        self.found_if_ownerless(core);
        let is_all_lost =
            core.is_agreed() && core.has_joined() && self.ownerless_rounds > core.ownerless_rounds();
        if is_all_lost { vec![Range::all()] } else { self.watch_gaps(core) }
    }

    fn call_the_missing(&self, core: &mut Core) {
        let lonely = core.known.contacts.all().is_empty() || !core.is_in_touch();
        let missing = core.known.detector.missing().choose(&mut core.rng);
        // We do not know who had a lost range, and any peer that we once knew may lead to them.
        let is_seeking = lonely || !core.lost().is_empty();
        if is_seeking || (missing.is_some() && self.rounds.is_multiple_of(CALL_EVERY)) {
            let seed = core.known.seeds().choose(&mut core.rng).copied().filter(|_| is_seeking);
            for peer in missing.into_iter().chain(seed) {
                core.send(peer, Message::Hello(core.card().clone()));
            }
        }
    }

    /// Peers that all wait to join would wait for ever, so one of them takes the whole key space.
    fn found_if_ownerless(&mut self, core: &mut Core) {
        let ownerless =
            core.card().ranges.is_empty() && core.known.table.all().is_empty() && core.is_in_touch();
        self.ownerless_rounds = if ownerless { self.ownerless_rounds + 1 } else { 0 };
        let is_first = core.known.contacts.all().iter().all(|&other| core.id < other);
        if !is_first || core.card().leaving {
            return;
        }
        if core.origin == Origin::NONE && self.ownerless_rounds > FOUNDING_ROUNDS {
            found_in_company(core);
        } else if self.ownerless_rounds > core.ownerless_rounds() && !core.rules.is_agreed() {
            core.own(vec![Range::all()]);
        }
    }

    fn watch_gaps(&mut self, core: &mut Core) -> Vec<Range> {
        let gaps = if core.is_in_touch() { gaps_beside(core) } else { Vec::new() };
        if !gaps.is_empty() {
            core.note_news();
        }
        let gap_at = |start: &Key| gaps.iter().find(|gap| gap.start() == start);
        let due = core.gap_deadline();
        // A gap that the rules leave to someone else must not keep those behind it from being watched.
        let has_had_its_turn = |since: Micros| gaps.len() > GAPS_WATCHED && core.clock.since(since) > 2 * due;
        self.gaps.retain(|(start, since)| gap_at(start).is_some() && !has_had_its_turn(*since));
        let unwatched = gaps.iter().filter(|gap| self.gaps.iter().all(|(start, _)| start != gap.start()));
        let added = unwatched.sample(&mut core.rng, GAPS_WATCHED - self.gaps.len());
        self.gaps.extend(added.into_iter().map(|gap| (gap.start().clone(), core.clock.now())));
        let latest = core.clock.now().saturating_sub(core.least_wait_for_gap());
        self.gaps.iter_mut().for_each(|(_, since)| *since = latest.min(*since));

        self.gaps.iter().for_each(|(start, _)| lookup::locate(core, start.clone()));
        let overdue = self.gaps.iter().filter(|&&(_, since)| core.clock.since(since) > due);
        overdue.filter_map(|(start, _)| gap_at(start).cloned()).collect()
    }
}

fn check_oldest_reference(core: &mut Core) {
    let outdated = core.clock.shared().saturating_sub(core.clock.rounds(REFERENCE_ROUNDS));
    let trusted = core
        .known
        .table
        .all()
        .iter()
        .filter(|known| known.seen < outdated && core.known.detector.trusts(known.peer));
    if let Some(peer) = trusted.min_by_key(|known| known.seen).map(|known| known.peer) {
        core.suspect(peer);
    }
}

/// The contacts are only a sample, so the peers that we were introduced to may have an earlier turn.
fn found_in_company(core: &mut Core) {
    let is_gone = |seed: PeerId| core.is_silent(seed) || core.known.detector.is_missing(seed);
    let answering = core.known.seeds().iter().copied().filter(|&seed| !is_gone(seed));
    if let Some(earlier) = answering.min().filter(|&seed| seed < core.id) {
        return core.suspect(earlier);
    }
    // We have met another, so not even the first write is acknowledged on one copy.
    core.peak = core.rules.settings().replicas.min(2);
    let origin = Origin(core.clock.stamp(), core.id);
    core.found(origin, vec![Range::all()]);
}

/// The stretches that touch our ranges and have no owner that we know of.
fn gaps_beside(core: &Core) -> Vec<Range> {
    let ranges = &core.card().ranges;
    let has_neighbour = |at: usize, above: bool| {
        let own = if above { ranges.get(at + 1) } else { ranges[..at].last() };
        let referenced = || core.known.table.beside(&ranges[at], above).iter().map(|known| &known.range);
        own.is_some_and(|own| own.touches(&ranges[at]))
            || referenced().any(|range| range.touches(&ranges[at]))
    };
    let is_closed = |at: usize| {
        (ranges[at].start().is_empty() || has_neighbour(at, false))
            && (ranges[at].end().is_none() || has_neighbour(at, true))
    };
    let open: Vec<&Range> = (0..ranges.len()).filter(|&at| !is_closed(at)).map(|at| &ranges[at]).collect();
    if open.is_empty() {
        return Vec::new();
    }
    let of_mates = core.known.mates.cards().flat_map(|mate| &mate.ranges);
    let referenced = core.known.table.all().iter().map(|known| &known.range);
    let owned: RangeSet = core.card().ranges.iter().chain(of_mates).chain(referenced).cloned().collect();
    let unowned = owned.complement();
    unowned.iter().filter(|gap| open.iter().any(|range| range.touches(gap))).cloned().collect()
}
