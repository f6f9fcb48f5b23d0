//! One step of a message toward a key, by prefix routing.

use rand::seq::IteratorRandom;
use serde::{Deserialize, Serialize};

use super::Router;
use crate::key::{Key, Range};
use crate::peer::io::Io;
use crate::peer::members::Members;
use crate::routing::{Card, PeerId, Reference};
use crate::rules::Random;

const MAX_HOPS: u8 = 64;
/// A message for a key that nobody owns goes round in circles, and is dropped when that shows.
const MAX_REVISITS: u32 = 12;
/// Another peer may know a replica that is alive, but after so many have known none it is unlikely.
const MAX_DEAD_ENDS: u8 = 2;
/// More than a range is likely to have.
const MAX_OWNERS: usize = 8;

/// The way that a message has come so far.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Course {
    pub origin: PeerId,
    pub hops: u8,
    /// An earlier attempt got lost, so every hop checks that the next is alive.
    pub careful: bool,
    /// The range that the sender believes the receiver owns.
    pub via: Option<Range>,
    /// A bit for each peer that has passed it on, by a hash of its id.
    trail: [u64; 2],
    /// How many peers have found no owner that answers where they knew of one.
    dead_ends: u8,
}

/// Whom a message is for, among the peers that have its key.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Goal {
    AnyReplica,
    /// Not a peer with a further copy, or one that is handing the key over.
    Owner,
    /// Nor its origin.
    OtherOwner,
}

/// A peer, and the range that we take it to own.
type Hop = (PeerId, Option<Range>);

impl Course {
    pub(crate) fn new(origin: PeerId, careful: bool) -> Self {
        Self { origin, hops: 0, careful, via: None, trail: [0; 2], dead_ends: 0 }
    }

    /// The range that the sender took for ours, if it is not on our `card`.
    fn misled_by(&self, card: &Card) -> Option<&Range> {
        self.via.as_ref().filter(|via| !card.has_range(via) && !card.copies.covers(via))
    }

    fn is_going_in_circles(&self) -> bool {
        let distinct_peers: u32 = self.trail.iter().map(|bits| bits.count_ones()).sum();
        self.hops >= MAX_HOPS || u32::from(self.hops) > distinct_peers + MAX_REVISITS
    }

    fn has_passed(&self, peer: PeerId) -> bool {
        let (word, bit) = place_in_trail(peer);
        self.trail[word] & bit != 0
    }
}

impl Router {
    /// Tells the `sender` of a message if it has the wrong idea of our ranges.
    pub(crate) fn correct(&mut self, members: &mut Members, sender: PeerId, course: &Course) {
        let Some(outdated) = course.misled_by(members.card()) else { return };
        if let Some(address) = self.forwarding.address_of(outdated) {
            self.tell(sender, vec![address.clone()]);
        }
        members.announce_to(sender);
    }

    /// Returns whom to pass a message on to, unless it must be dropped.
    pub(crate) fn forward(
        &self,
        io: &mut Io,
        rng: &mut Random,
        members: &mut Members,
        sender: PeerId,
        course: &mut Course,
        (goal, key): (Goal, &Key),
    ) -> Option<PeerId> {
        let is_agreed = io.rules().is_agreed();
        if is_agreed && self.knows_only_dead_owners(io, members, key) {
            course.dead_ends = course.dead_ends.saturating_add(1);
        }
        if course.is_going_in_circles() || course.dead_ends > MAX_DEAD_ENDS {
            return None;
        }
        let outdated = course.misled_by(members.card());
        let is_avoided = |peer: PeerId| {
            // Sending it back would only bounce it, unless we have just corrected the sender. And nobody takes over an
            // agreed range, so a request that cannot reach it gains nothing by wandering.
            let would_bounce = peer == sender || (is_agreed && course.has_passed(peer));
            (would_bounce && outdated.is_none()) || (goal == Goal::OtherOwner && peer == course.origin)
        };
        let view = Outlook { router: self, io, members, key };
        let moved = outdated.and_then(|via| self.forwarding.address_of(via));
        let shortcut = if course.hops == 0 && goal == Goal::AnyReplica { view.shortcut(rng) } else { None };
        let (next, via) = shortcut.or_else(|| view.next_hop(rng, goal, is_avoided, moved))?;
        let (word, bit) = place_in_trail(members.id());
        course.trail[word] |= bit;
        (course.hops, course.via) = (course.hops + 1, via);
        if course.careful {
            members.suspect(io, next);
        }
        Some(next)
    }

    fn knows_only_dead_owners(&self, io: &Io, members: &Members, key: &Key) -> bool {
        let referenced = self.table.near(key, MAX_OWNERS).iter().filter(|known| known.range.contains(key));
        let mates = members.mates().holding(key).map(|mate| mate.id);
        let mut owners = referenced.map(|known| known.peer).chain(mates).peekable();
        owners.peek().is_some() && owners.all(|peer| members.is_absent(io, peer))
    }
}

/// What we know of the way to `key`.
struct Outlook<'a> {
    router: &'a Router,
    io: &'a Io,
    members: &'a Members,
    key: &'a Key,
}

impl Outlook<'_> {
    /// Any of the owners that an earlier answer has named, so that they share the reads.
    fn shortcut(&self, rng: &mut Random) -> Option<Hop> {
        let Self { router, io, members, key } = self;
        let owners = router.shortcuts.to(key)?;
        let usable = owners.peers.iter().filter(|&&peer| peer != members.id() && !members.is_suspect(peer));
        let prompt = usable.clone().filter(|&&peer| !members.was_late(io, peer));
        let chosen = prompt.choose(rng).or_else(|| usable.choose(rng))?;
        Some((*chosen, Some(owners.range.clone())))
    }

    /// `moved` is the new address of the range that the sender was making for.
    fn next_hop(
        &self,
        rng: &mut Random,
        goal: Goal,
        is_avoided: impl Fn(PeerId) -> bool,
        moved: Option<&Reference>,
    ) -> Option<Hop> {
        let &Self { router: Router { table, .. }, io, members, key } = self;
        let usable = |peer: PeerId| !is_avoided(peer) && !members.is_suspect(peer);
        let follow = |reference: &Reference| (reference.peer, Some(reference.range.clone()));
        let prompt = table.owner(key, |peer| usable(peer) && !members.was_late(io, peer), rng);
        if let Some(owner) = prompt.or_else(|| table.owner(key, usable, rng)) {
            return Some(follow(owner));
        }
        let mates = members.mates().holding(key).filter(|mate| usable(mate.id));
        let mates = mates.filter(|mate| goal == Goal::AnyReplica || mate.owned_around(key).is_some());
        // While we fill a range, its former owners are the ones sure to serve it.
        let former_owner = mates.clone().filter(|mate| mate.surplus.contains(key)).choose(rng);
        if let Some(mate) = former_owner.or_else(|| mates.choose(rng)) {
            return Some((mate.id, mate.owned_around(key).cloned()));
        } else if members.card().owned_around(key).is_some() {
            return None;
        } else if let Some(address) = moved.filter(|address| usable(address.peer)) {
            return Some(follow(address));
        }
        // The first owner after us does not answer, and its further copies are on the peers after it.
        let answers = |peer| !is_avoided(peer) && !members.is_silent(io, peer);
        if io.rules().keeps_further_copies() && self.is_last_before_key() {
            return table.successor(key, answers).map(follow);
        }
        // Better a suspect, who may only have lost one message, than a step away from the key.
        let stranger = || Some((members.contacts().any(rng)?, None));
        let hop = table.closest(key, answers).map(follow).or_else(stranger);
        hop.filter(|&(peer, _)| !io.rules().is_agreed() || !is_avoided(peer))
    }

    /// Whether we know of no answering owner between our own nearest range and the key, which is above it.
    fn is_last_before_key(&self) -> bool {
        let &Self { router, io, members, key } = self;
        let own = members.card().ranges.iter().rfind(|own| own.start() <= key);
        let between = own.and_then(|own| Range::new(own.start().clone(), Some(key.successor())));
        between
            .is_some_and(|it| router.table.within(&it).iter().all(|known| members.is_silent(io, known.peer)))
    }
}

fn place_in_trail(peer: PeerId) -> (usize, u64) {
    let place = peer.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 57;
    (place as usize / 64, 1 << (place % 64))
}
