//! Editing the ranges of peers that own several, on the way to a plan.

use std::sync::Arc;

use crate::key::{Range, RangeSet};
use crate::routing::Card;
use crate::rules::{Assignment, Plan};

/// No deal or split leaves a peer with more ranges.
pub(super) const MAX_RANGES: usize = 8192;

/// The peers named so far, and their ranges and marks as they will be. A peer may deal with itself.
#[derive(Default)]
pub(super) struct Deal {
    parties: Vec<Assignment>,
    /// All the ranges that it touches.
    scope: RangeSet,
}

impl Deal {
    /// Cuts `part` out of what `owner` has.
    pub(super) fn take(&mut self, owner: &Arc<Card>, part: &Range) -> &mut Self {
        let estate = &mut party(&mut self.parties, owner).ranges;
        let first = estate.partition_point(|(own, _)| own.end().is_some_and(|end| end <= part.start()));
        let end = first + estate[first..].iter().take_while(|(own, _)| own.overlaps(part)).count();
        let rests = |(own, mark): &(Range, u32)| own.without(part).map(|rest| Some((rest?, *mark)));
        let rests: Vec<(Range, u32)> = estate[first..end].iter().flat_map(rests).flatten().collect();
        self.scope.extend(estate.splice(first..end, rests).map(|(own, _)| own).chain([part.clone()]));
        self
    }

    /// Makes `range` one of `owner`'s, in place of anything that it had there.
    pub(super) fn give(&mut self, owner: &Arc<Card>, range: Range, mark: u32) -> &mut Self {
        let estate = &mut party(&mut self.take(owner, &range).parties, owner).ranges;
        estate.insert(estate.partition_point(|(own, _)| own.start() < range.start()), (range, mark));
        self
    }

    /// Moves `part` as a range of its own.
    pub(super) fn transfer(&mut self, from: &Arc<Card>, to: &Arc<Card>, part: &Range) -> &mut Self {
        self.take(from, part).give(to, part.clone(), 0)
    }

    /// Adds `part` to the range of `owner` that it touches, if there is one, and the lower first.
    pub(super) fn annex(&mut self, owner: &Arc<Card>, part: &Range) -> &mut Self {
        let beside = party(&mut self.parties, owner).ranges.iter().find(|(own, _)| own.touches(part));
        let (range, mark) = beside.map_or((part.clone(), 0), |(own, mark)| (own.hull(part), *mark));
        self.give(owner, range, mark)
    }

    /// Has `peer` keep a further copy of `range`.
    pub(super) fn give_copy(&mut self, peer: &Arc<Card>, range: &Range) -> &mut Self {
        party(&mut self.witness([peer], range).parties, peer).copies.insert(range.clone());
        self
    }

    pub(super) fn take_copy(&mut self, peer: &Arc<Card>, range: &Range) -> &mut Self {
        party(&mut self.witness([peer], range).parties, peer).copies.remove(range);
        self
    }

    /// Makes the deal depend on what `peers` have of `range`, and tells them of its outcome.
    pub(super) fn witness<'a>(
        &mut self,
        peers: impl IntoIterator<Item = &'a Arc<Card>>,
        range: &Range,
    ) -> &mut Self {
        peers.into_iter().for_each(|peer| _ = party(&mut self.parties, peer));
        self.scope.insert(range.clone());
        self
    }

    /// A plan that needs every party to be free and unchanged. `None` if nothing would change.
    pub(super) fn plan(&mut self) -> Option<Plan> {
        let assignments = std::mem::take(&mut self.parties);
        let changes = assignments.iter().any(|new| !new.outcome().keeps_the_same_as(&new.card));
        let bounded = assignments.iter().all(|new| new.ranges.len() <= MAX_RANGES);
        (changes && bounded).then_some(Plan { assignments, steps: Vec::new() })
    }

    /// A plan about the touched ranges alone, so that its parties' other ranges may move meanwhile.
    pub(super) fn plan_by_range(&mut self) -> Option<Plan> {
        self.parties.iter_mut().for_each(|party| party.scope = Some(self.scope.clone()));
        self.plan()
    }
}

fn party<'a>(parties: &'a mut Vec<Assignment>, peer: &Arc<Card>) -> &'a mut Assignment {
    let at = parties.iter().position(|party| party.card.id == peer.id).unwrap_or_else(|| {
        parties.push(Assignment::unchanged(peer));
        parties.len() - 1
    });
    &mut parties[at]
}
