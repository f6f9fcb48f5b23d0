//! A lookup on its way: forwarded by prefix routing until it reaches a peer that serves its key.

use std::sync::Arc;

use rand::seq::IteratorRandom;

use super::Core;
use super::message::{Lookup, Message, Operation};
use crate::key::{Key, Range};
use crate::routing::{Card, PeerId, Reference};

const MAX_HOPS: u8 = 64;
/// A lookup for a key that nobody owns goes round in circles, and is dropped when that shows.
const MAX_REVISITS: u32 = 12;
/// Another peer may know a replica that is alive, but after so many have known none it is unlikely.
const MAX_DEAD_ENDS: u8 = 2;
const MAX_HOLDERS: usize = 64;

/// Asks who else owns `key`. The answer, if any, is [`Message::Holders`].
pub(super) fn locate(core: &mut Core, key: Key) {
    ask_another_owner(core, Operation::Locate(key));
}

/// Asks another replica of the agreed range of `key` for its descriptor.
pub(super) fn identify(core: &mut Core, key: Key) {
    ask_another_owner(core, Operation::Identify(key));
}

/// The same, starting at `peer`.
pub(super) fn identify_through(core: &mut Core, peer: PeerId, key: Key) {
    start_at(core, peer, Operation::Identify(key));
}

fn ask_another_owner(core: &mut Core, operation: Operation) {
    // Our own table has nothing on our own ranges, and may be what keeps us from finding an owner.
    let elsewhere = core.card().holds(operation.key()) || rand::RngExt::random_ratio(&mut core.rng, 1, 4);
    let first = if elsewhere { core.known.contacts.any(&mut core.rng) } else { None };
    start_at(core, first.unwrap_or(core.id), operation);
}

fn start_at(core: &mut Core, peer: PeerId, operation: Operation) {
    core.send(peer, Message::Lookup(Box::new(Lookup::new(core.id, 0, operation))));
}

/// Sends a visit or a note toward the owner of its key, who may be this peer.
pub(super) fn dispatch(core: &mut Core, operation: Operation, careful: bool) {
    let lookup = Lookup { careful, ..Lookup::new(core.id, 0, operation) };
    core.send(core.id, Message::Lookup(Box::new(lookup)));
}

/// Forwards `lookup`, or returns it if it has arrived.
pub(super) fn route(core: &mut Core, from: PeerId, mut lookup: Box<Lookup>) -> Option<Box<Lookup>> {
    let key = lookup.operation.key();
    let outdated =
        lookup.via.as_ref().filter(|via| !core.card().has_range(via) && !core.card().copies.covers(via));
    let misled = outdated.is_some();
    let moved = outdated.and_then(|via| core.known.forwarding.address_of(via)).cloned();
    if misled {
        core.announce_to(from);
    }
    if let Some(address) = &moved {
        core.send(from, Message::References(vec![address.clone()]));
    }
    let locating = matches!(lookup.operation, Operation::Locate(_) | Operation::Identify(_));
    let for_owner = locating || matches!(lookup.operation, Operation::Visit(_) | Operation::Note(..));
    let arrived = if locating {
        lookup.origin != core.id && core.card().kept_around(key).is_some()
    } else if for_owner {
        core.card().owned_around(key).is_some()
    } else if core.is_converting() {
        return None;
    } else if core.is_agreed() {
        core.card().owned_around(key).is_some() || core.lost().contains(key)
    } else {
        core.answers_for(key)
    };
    if arrived {
        return Some(lookup);
    }
    // Sending it back would only bounce it, unless we have just corrected the sender.
    let avoided = [Some(from).filter(|_| !misled), Some(lookup.origin).filter(|_| locating)];
    let distinct_peers: u32 = lookup.trail.iter().map(|bits| bits.count_ones()).sum();
    if lookup.hops >= MAX_HOPS || u32::from(lookup.hops) > distinct_peers + MAX_REVISITS {
        return None;
    }
    let (trail, is_agreed) = (lookup.trail, core.is_agreed());
    // Nobody takes over an agreed range, so a request that cannot reach it gains nothing by wandering.
    let is_avoided = |peer: PeerId| {
        let (word, bit) = place_in_trail(peer);
        avoided.contains(&Some(peer)) || (is_agreed && !misled && trail[word] & bit != 0)
    };
    if is_agreed && knows_only_dead_owners(core, key) {
        lookup.passage.dead_ends = lookup.passage.dead_ends.saturating_add(1);
        if lookup.passage.dead_ends > MAX_DEAD_ENDS {
            return None;
        }
    }
    let shortcut = if lookup.hops == 0 && !for_owner { shortcut(core, key) } else { None };
    let (next, via) = shortcut.or_else(|| next_hop(core, key, for_owner, is_avoided, moved))?;
    let (word, bit) = place_in_trail(core.id);
    lookup.trail[word] |= bit;
    (lookup.hops, lookup.via) = (lookup.hops + 1, via);
    // The origin's own replica has passed it to us, so the origin may not reach whoever answers.
    if lookup.passage.passes > 0 && lookup.origin != core.id {
        lookup.passage.relay.get_or_insert(core.id);
    }
    if lookup.careful {
        core.suspect(next);
    }
    core.send(next, Message::Lookup(lookup));
    None
}

fn place_in_trail(peer: PeerId) -> (usize, u64) {
    let place = peer.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 57;
    (place as usize / 64, 1 << (place % 64))
}

fn knows_only_dead_owners(core: &Core, key: &Key) -> bool {
    let referenced =
        core.known.table.near(key, MAX_HOLDERS / 8).iter().filter(|known| known.range.contains(key));
    let mut owners = referenced
        .map(|known| known.peer)
        .chain(core.known.mates.holding(key).map(|mate| mate.id))
        .peekable();
    owners.peek().is_some() && owners.all(|peer| core.is_absent(peer))
}

/// Answers [`Operation::Locate`].
pub(super) fn name_holders(core: &mut Core, origin: PeerId, key: &Key) {
    let mates = core.known.mates.confirmed().filter(|mate| mate.holds(key) && !core.is_silent(mate.id));
    let holders: Vec<Arc<Card>> = [core.card()].into_iter().chain(mates).take(MAX_HOLDERS).cloned().collect();
    core.send(origin, Message::Holders(holders));
}

/// Any of the owners that an earlier answer has named, so that they share the reads.
fn shortcut(core: &mut Core, key: &Key) -> Option<(PeerId, Option<Range>)> {
    let owners = core.known.shortcuts.to(key)?;
    let usable = owners.peers.iter().filter(|&&peer| peer != core.id && core.known.detector.trusts(peer));
    let prompt = usable.clone().filter(|&&peer| !core.known.detector.was_late(peer, &core.clock));
    let chosen = prompt.choose(&mut core.rng).or_else(|| usable.choose(&mut core.rng))?;
    Some((*chosen, Some(owners.range.clone())))
}

/// `moved` is the new address of the range that the sender was making for.
fn next_hop(
    core: &mut Core,
    key: &Key,
    owners_only: bool,
    is_avoided: impl Fn(PeerId) -> bool,
    moved: Option<Reference>,
) -> Option<(PeerId, Option<Range>)> {
    let usable = |peer: PeerId| !is_avoided(peer) && core.known.detector.trusts(peer);
    let follow = |reference: &Reference| (reference.peer, Some(reference.range.clone()));
    let is_prompt = |peer: PeerId| usable(peer) && !core.known.detector.was_late(peer, &core.clock);
    let prompt = core.known.table.owner(key, is_prompt, &mut core.rng);
    if let Some(owner) = prompt.or_else(|| core.known.table.owner(key, usable, &mut core.rng)) {
        return Some(follow(owner));
    }
    let mates = core.known.mates.holding(key).filter(|mate| usable(mate.id));
    let mates = mates.filter(|mate| !owners_only || mate.owned_around(key).is_some());
    // While we fill a range, its former owners are the ones sure to serve it.
    let former_owner = mates.clone().filter(|mate| mate.surplus.contains(key)).choose(&mut core.rng);
    if let Some(mate) = former_owner.or_else(|| mates.choose(&mut core.rng)) {
        return Some((mate.id, mate.owned_around(key).cloned()));
    }
    if core.card().owned_around(key).is_some() {
        return None;
    }
    if let Some(address) = moved.filter(|address| usable(address.peer)) {
        return Some(follow(&address));
    }
    // The first owner after us does not answer, and its further copies are on the peers after it.
    let answers = |peer| !is_avoided(peer) && !core.is_silent(peer);
    if core.rules.keeps_further_copies() && is_last_before(core, key) {
        return core.known.table.successor(key, answers).map(follow);
    }
    // Better a suspect, who may only have lost one message, than a step away from the key.
    let closest = core.known.table.closest(key, answers);
    let stranger = || Some((core.known.contacts.any(&mut core.rng)?, None));
    let is_agreed = core.health.is_some();
    closest.map(follow).or_else(stranger).filter(|&(peer, _)| !is_agreed || !is_avoided(peer))
}

/// Whether we know of no answering owner between our own nearest range and `key`, which is above it.
fn is_last_before(core: &Core, key: &Key) -> bool {
    let own = core.card().ranges.iter().rfind(|own| own.start() <= key);
    let between = own.and_then(|own| Range::new(own.start().clone(), Some(key.successor())));
    between.is_some_and(|between| {
        core.known.table.within(&between).iter().all(|known| core.is_silent(known.peer))
    })
}
