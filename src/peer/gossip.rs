//! Gossip: two random peers swap contacts, and average their shares of the overlay's load.
//!
//! It rides on each round's random invitation. The average needs it in every round, so a peer that rests
//! sends it alone.

use serde::{Deserialize, Deserializer, Serialize};
use smallvec::SmallVec;

use super::Core;
use super::average::{EPOCH_ROUNDS, Share};
use super::contacts::SWAPPED;
use crate::routing::PeerId;
use crate::store::Summary;

pub(super) type Offered = SmallVec<[PeerId; SWAPPED]>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Gossip {
    #[serde(deserialize_with = "as_they_arrive")]
    pub contacts: Offered,
    pub share: Share,
}

/// A `SmallVec` would make room for as many as the sender claims to have.
fn as_they_arrive<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Offered, D::Error> {
    Vec::deserialize(deserializer).map(Offered::from)
}

/// The next host, and what to tell it.
pub(super) fn begin(core: &mut Core) -> Option<(PeerId, Gossip)> {
    let host = core.known.contacts.take_oldest()?;
    renew_average(core);
    let contacts = core.known.contacts.offer(&mut core.rng).collect();
    Some((host, Gossip { contacts, share: core.activity.average.share() }))
}

pub(super) fn answer(core: &mut Core, guest: PeerId, theirs: Gossip) -> Gossip {
    renew_average(core);
    let contacts: Offered = core.known.contacts.offer(&mut core.rng).collect();
    let received = [guest].into_iter().chain(theirs.contacts).filter(|&peer| peer != core.id);
    core.known.contacts.swap(&contacts, received);
    let share = core.activity.average.host(theirs.share);
    adopt_result(core);
    Gossip { contacts, share }
}

/// Takes the `answer` of the `host` that was `given` some contacts.
pub(super) fn conclude(core: &mut Core, host: PeerId, given: &[PeerId], answer: Gossip) {
    core.activity.average.add(answer.share);
    adopt_result(core);
    core.known.contacts.swap(given, answer.contacts.into_iter().filter(|&peer| peer != core.id));
    core.known.contacts.swap(&[], [host]);
}

fn adopt_result(core: &mut Core) {
    if core.activity.average.adopt_result() {
        core.note_news();
    }
}

fn renew_average(core: &mut Core) {
    let epoch = 1 + core.clock.shared() / core.clock.rounds(EPOCH_ROUNDS);
    if core.activity.average.is_in(epoch) {
        return;
    }
    // Each owner of a range accounts for its part of the range's load.
    let view = core.view();
    let own_part = match core.roster().filter(|_| !core.rules.keeps_further_copies()) {
        Some(roster) => {
            let owners = roster.by_range(&view.card).map(|(_, fellows)| 1.0 + fellows.len() as f64);
            view.loads.iter().zip(owners).map(|(load, owners)| load / owners).sum()
        }
        None => view.load() / view.group().len() as f64,
    };
    // Keys on their way to an owner count in full, unless they are the surplus of a move.
    let load_of = |summary: Summary| summary.load(core.rules.settings().load_unit) as f64;
    let copied = load_of(view.card.copies.iter().map(|range| core.store.summary(range)).sum());
    let strays =
        if view.card.surplus.is_empty() { load_of(core.store.total()) - view.load() - copied } else { 0.0 };
    let capacity = view.card.capacity;
    core.activity.average.begin(core.id, epoch, own_part + strays, view.rate() * capacity, capacity);
}

#[test]
fn no_room_is_made_for_contacts_that_are_only_claimed() {
    let four_billion_contacts = [0x92, 0xdd, 0xff, 0xff, 0xff, 0xff];
    let error = rmp_serde::from_slice::<Gossip>(&four_billion_contacts).unwrap_err();
    assert!(matches!(error, rmp_serde::decode::Error::InvalidMarkerRead(_)), "{error}");
}
