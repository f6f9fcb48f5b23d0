//! Peers that all wait to join would wait for ever, so one of them takes the whole key space.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::agreed::{self, Descriptor, RangeId};
use super::context::Context;
use crate::key::Range;
use crate::peer::members::{Members, Origin};

/// New peers that have met only each other for so long found an overlay.
const FOUNDING_ROUNDS: u64 = 2;

pub(super) enum Step {
    Wait,
    Found,
    /// An overlay of agreed ranges has no owner left, and only an operator may start them anew.
    ReportLoss,
}

/// Once a round. `ownerless_rounds` counts those in which we have heard from peers, but of none that owns anything.
pub(super) fn step(cx: &mut Context, ownerless_rounds: &mut u64) -> Step {
    let is_ownerless =
        cx.card().ranges.is_empty() && cx.router.table().all().is_empty() && cx.members.is_in_touch(cx.io);
    *ownerless_rounds = if is_ownerless { *ownerless_rounds + 1 } else { 0 };
    let is_our_turn = || !cx.card().leaving && cx.members.contacts().all().iter().all(|&other| cx.id < other);
    if !cx.members.has_joined() {
        return if *ownerless_rounds > FOUNDING_ROUNDS && is_our_turn() {
            found_in_company(cx)
        } else {
            Step::Wait
        };
    } else if *ownerless_rounds <= cx.io.ownerless_rounds() {
        return Step::Wait;
    } else if cx.io.rules().is_agreed() {
        return Step::ReportLoss;
    } else if is_our_turn() {
        cx.own(vec![Range::all()]);
    }
    Step::Wait
}

/// The contacts are only a sample, so the peers that we were introduced to may have an earlier turn.
fn found_in_company(cx: &mut Context) -> Step {
    let answering = cx.members.seeds().iter().copied().filter(|&seed| !cx.is_absent(seed));
    if let Some(earlier) = answering.min().filter(|&seed| seed < cx.id) {
        cx.suspect(earlier);
        return Step::Wait;
    }
    // We have met another, so not even the first write is acknowledged on one copy.
    cx.members.set_peak(cx.io.settings().replicas.min(2));
    Step::Found
}

/// The groups of the ranges that we have founded an overlay with, and that our keys count. In a ready-made overlay others
/// have them too, and come to the same.
pub(super) fn first_groups(members: &Members) -> Vec<(Descriptor, bool)> {
    let Origin(founded, founder) = members.origin();
    let describe = |range: &Range| {
        let id = RangeId(xxh3_64_with_seed(range.start(), founded ^ founder.0));
        let mates = members.mates().cards().filter(|mate| mate.has_range(range)).map(|mate| mate.id);
        (Descriptor::new(id, range.clone(), agreed::Members::of(mates.chain([members.id()]))), true)
    };
    members.card().ranges.iter().map(describe).collect()
}
