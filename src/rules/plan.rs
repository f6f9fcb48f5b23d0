//! What an action asks its peer to do.

use std::sync::Arc;

use serde::Serialize;

use crate::key::{Bytes, Key, Range, RangeSet};
use crate::routing::{Card, PeerId, Reference};

/// The outcome of an action. The peer carries it out: it gets everyone named to agree, copies the
/// keys to their new owners, and only then lets the old owners drop them.
#[derive(Default)]
#[must_use]
pub struct Plan {
    pub(crate) assignments: Vec<Assignment>,
    pub(crate) steps: Vec<Step>,
}

/// What a peer is to keep, valid only while it still keeps what `card` says.
pub(crate) struct Assignment {
    pub card: Arc<Card>,
    /// Its ranges in order, with their marks.
    pub ranges: Vec<(Range, u32)>,
    pub copies: RangeSet,
    /// If there is one, the plan says nothing of the ranges outside it, and they may change meanwhile.
    /// Without one, it says nothing of further copies.
    pub scope: Option<RangeSet>,
}

impl Assignment {
    /// One that leaves the peer as it is.
    pub(crate) fn unchanged(card: &Arc<Card>) -> Self {
        let ranges = card.marked_ranges().map(|(range, mark)| (range.clone(), mark)).collect();
        Self { card: card.clone(), ranges, copies: card.copies.clone(), scope: None }
    }

    /// The peer's card with what it will keep. `self.card` may be a later one than the plan was made from.
    pub(crate) fn outcome(&self) -> Card {
        let (mut card, mut ranges) = (Card::clone(&self.card), self.ranges.clone());
        if let Some(scope) = &self.scope {
            ranges.retain(|(range, _)| scope.overlaps(range));
            let outside = self.card.marked_ranges().filter(|(range, _)| !scope.overlaps(range));
            ranges.extend(outside.map(|(range, mark)| (range.clone(), mark)));
            ranges.sort_by(|(a, _), (b, _)| a.start().cmp(b.start()));
            card.copies = card.copies.minus(scope);
            card.copies.extend(self.copies.intersect(scope));
        }
        card.set_marked_ranges(ranges);
        card.copies = card.copies.minus(&card.ranges);
        card
    }
}

/// Work that needs nobody's consent.
pub(crate) enum Step {
    Learn(Vec<Reference>),
    Tell(PeerId, Vec<Reference>),
    /// Copy what the peer has in the range and we lack.
    Pull(PeerId, Range),
    /// Have the peer copy what we have in the range and it lacks.
    Push(PeerId, Range),
    /// Invite the peer, and raise the event when it answers.
    Invite(PeerId, &'static str),
    /// The same for whoever owns the key.
    Visit(Key, &'static str),
    Note(Addressee, Bytes),
    Rest(Rest),
}

/// Lets a peer leave out the next round's invitations, except once in so many rounds.
#[derive(Clone, Copy)]
pub(crate) struct Rest {
    /// For the random one.
    pub strangers: u16,
    /// For those to a neighbour and a mate.
    pub neighbours: u16,
}

impl Rest {
    pub(crate) const NONE: Self = Self { strangers: 1, neighbours: 1 };
}

#[derive(Clone, PartialEq)]
pub(crate) enum Addressee {
    Peer(PeerId),
    OwnerOf(Key),
}

impl Step {
    /// Raises `note` at the addressee, unless the message is lost.
    pub(crate) fn note(to: Addressee, body: &impl Serialize) -> Self {
        Self::Note(to, rmp_serde::to_vec_named(body).unwrap_or_default().into())
    }
}

impl Plan {
    /// A plan that changes nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives each of `peers` these ranges in place of its own, replacing any earlier assignment
    /// to it. The plan is dropped whole if one of them is busy or has changed since its card.
    pub fn assign<'a>(
        mut self,
        peers: impl IntoIterator<Item = &'a Arc<Card>>,
        ranges: impl IntoIterator<Item = Range>,
    ) -> Self {
        let mut ranges: Vec<Range> = ranges.into_iter().collect();
        ranges.sort_by(|a, b| a.start().cmp(b.start()));
        ranges.dedup_by(|next, kept| {
            let overlap = next.overlaps(kept);
            if overlap {
                *kept = kept.hull(next);
            }
            overlap
        });
        for card in peers {
            self.assignments.retain(|earlier| earlier.card.id != card.id);
            let ranges = ranges.iter().map(|range| (range.clone(), 0)).collect();
            self.assignments.push(Assignment { ranges, ..Assignment::unchanged(card) });
        }
        self
    }

    /// Makes the plan depend on `peers` keeping their ranges, and tells them of its outcome. Name
    /// the replicas that stay behind, so that they cannot all move away at once.
    pub fn witness<'a>(mut self, peers: impl IntoIterator<Item = &'a Arc<Card>>) -> Self {
        for card in peers {
            if self.assignments.iter().all(|earlier| earlier.card.id != card.id) {
                self.assignments.push(Assignment::unchanged(card));
            }
        }
        self
    }

    /// Invites `peer`. Its answer raises `event` here, with that peer as the partner. Nothing happens if a
    /// message is lost, the catalog has no such event, or `max_forwards` invitations and notes have led to this one.
    pub fn invite(self, peer: PeerId, event: &'static str) -> Self {
        self.step(Step::Invite(peer, event))
    }

    /// As [`Self::invite`], for whoever owns `place`. Under hashed keys a place is eight bytes of hash.
    pub fn visit(self, place: Key, event: &'static str) -> Self {
        self.step(Step::Visit(place, event))
    }

    /// Raises the event `note` at `peer`, where [`Scene::note`](super::Scene::note) reads `body`. A note may be
    /// lost or arrive twice, and counts toward `max_forwards`.
    pub fn note(self, peer: PeerId, body: &impl Serialize) -> Self {
        self.step(Step::note(Addressee::Peer(peer), body))
    }

    /// As [`Self::note`], for whoever owns `place`.
    pub fn note_to_owner(self, place: Key, body: &impl Serialize) -> Self {
        self.step(Step::note(Addressee::OwnerOf(place), body))
    }

    /// Has this peer and `peer` each copy the keys in `range` that only the other has.
    pub fn exchange(self, peer: PeerId, range: &Range) -> Self {
        self.step(Step::Pull(peer, range.clone())).step(Step::Push(peer, range.clone()))
    }

    /// A plan of just these steps, if there are any.
    pub(crate) fn of_steps(steps: impl IntoIterator<Item = Step>) -> Option<Self> {
        let steps: Vec<Step> = steps.into_iter().collect();
        (!steps.is_empty()).then_some(Self { assignments: Vec::new(), steps })
    }

    fn step(mut self, step: Step) -> Self {
        self.steps.push(step);
        self
    }
}
