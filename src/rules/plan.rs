//! What an action asks its peer to do.

use std::sync::Arc;

use serde::Serialize;

use crate::key::{Bytes, Key, Range};
use crate::routing::{Card, PeerId, Reference};

/// The outcome of an action. The peer carries it out: it gets everyone named to agree, copies the
/// keys to their new owners, and only then lets the old owners drop them.
#[derive(Default)]
#[must_use]
pub struct Plan {
    pub(crate) assignments: Vec<Assignment>,
    pub(crate) steps: Vec<Step>,
}

/// New ranges for a peer, valid only while it still owns what `card` says.
pub(crate) struct Assignment {
    pub card: Arc<Card>,
    pub ranges: Vec<Range>,
    pub marks: Vec<u32>,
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
}

#[derive(Clone)]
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
            self.assignments.push(Assignment {
                card: card.clone(),
                ranges: ranges.clone(),
                marks: Vec::new(),
            });
        }
        self
    }

    /// Makes the plan depend on `peers` keeping their ranges, and tells them of its outcome. Name
    /// the replicas that stay behind, so that they cannot all move away at once.
    pub fn witness<'a>(mut self, peers: impl IntoIterator<Item = &'a Arc<Card>>) -> Self {
        for card in peers {
            if self.assignments.iter().all(|earlier| earlier.card.id != card.id) {
                let (ranges, marks) = (card.ranges.clone(), card.marks.clone());
                self.assignments.push(Assignment { card: card.clone(), ranges, marks });
            }
        }
        self
    }

    /// A plan of just these steps, if there are any.
    pub(crate) fn of_steps(steps: impl IntoIterator<Item = Step>) -> Option<Self> {
        let steps: Vec<Step> = steps.into_iter().collect();
        (!steps.is_empty()).then_some(Self { assignments: Vec::new(), steps })
    }

    pub(crate) fn step(mut self, step: Step) -> Self {
        self.steps.push(step);
        self
    }
}
