//! Gossip: two random peers swap contacts, and average their shares of the overlay's load.
//!
//! It rides on each round's random invitation. The average needs it in every round, so a peer that rests
//! sends it alone.

use super::average::EPOCH_ROUNDS;
use super::context::Context;
use super::message::{Gossip, Offered};
use crate::key::Range;
use crate::peer::ranges::Health;
use crate::routing::PeerId;
use crate::store::Summary;

/// The next host, and what to tell it.
pub(super) fn begin(cx: &mut Context) -> Option<(PeerId, Gossip)> {
    let host = cx.members.contacts_mut().take_oldest()?;
    renew_average(cx);
    let contacts = cx.members.contacts().offer(cx.rng).collect();
    Some((host, Gossip { contacts, share: cx.common.average.share() }))
}

pub(super) fn answer(cx: &mut Context, guest: PeerId, theirs: Gossip) -> Gossip {
    renew_average(cx);
    let contacts: Offered = cx.members.contacts().offer(cx.rng).collect();
    let received = [guest].into_iter().chain(theirs.contacts).filter(|&peer| peer != cx.id);
    cx.members.contacts_mut().swap(&contacts, received);
    let share = cx.common.average.host(theirs.share);
    adopt_result(cx);
    Gossip { contacts, share }
}

/// Takes the `answer` of the `host` that was `given` some contacts.
pub(super) fn conclude(cx: &mut Context, host: PeerId, given: &[PeerId], answer: Gossip) {
    cx.common.average.add(answer.share);
    adopt_result(cx);
    cx.members.contacts_mut().swap(given, answer.contacts.into_iter().filter(|&peer| peer != cx.id));
    cx.members.contacts_mut().swap(&[], [host]);
}

fn adopt_result(cx: &mut Context) {
    if cx.common.average.adopt_result() {
        cx.members.note_news(cx.io);
    }
}

fn renew_average(cx: &mut Context) {
    let epoch = 1 + cx.io.clock().shared() / cx.io.rounds(EPOCH_ROUNDS);
    if cx.common.average.is_in(epoch) {
        return;
    }
    // Each owner of a range accounts for its part of the range's load.
    let view = cx.view();
    let own_part = match cx.ranges.health() {
        Some(health) => view
            .card
            .ranges
            .iter()
            .zip(&view.loads)
            .map(|(range, load)| load * part_in(cx, health, range))
            .sum(),
        None => view.load() / view.group().len() as f64,
    };
    // Keys on their way to an owner count in full, unless they are the surplus of a move.
    let load_of = |summary: Summary| summary.load(cx.io.settings().load_unit) as f64;
    let copied = load_of(view.card.copies.iter().map(|range| cx.data.store().summary(range)).sum());
    let strays = if view.card.surplus.is_empty() {
        load_of(cx.data.store().total()) - view.load() - copied
    } else {
        0.0
    };
    let capacity = view.card.capacity;
    cx.common.average.begin(cx.id, epoch, own_part + strays, view.rate() * capacity, capacity);
}

/// The parts of an agreed range add up to one, or to more if it has more copies than `replicas`. Learners have none.
fn part_in(cx: &Context, health: &Health, range: &Range) -> f64 {
    let voters =
        health.replica_around(range.start()).map_or(&[][..], |replica| &replica.descriptor.members.voters);
    let present = voters.iter().filter(|&&voter| cx.members.card_of(voter).is_some()).count();
    if voters.contains(&cx.id) { 1.0 / present.min(cx.io.settings().replicas) as f64 } else { 0.0 }
}
