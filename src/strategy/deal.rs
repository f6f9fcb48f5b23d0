//! Editing the ranges of peers that own several, on the way to a plan.

use std::sync::Arc;

use crate::key::Range;
use crate::routing::Card;
use crate::rules::{Assignment, Plan};

/// No deal leaves a peer with more ranges.
const MAX_RANGES: usize = 8192;

type Estate = Vec<(Range, u32)>;

/// The peers named so far, and their ranges and marks as they will be. A peer may deal with itself.
#[derive(Default)]
pub(super) struct Deal(Vec<(Arc<Card>, Estate)>);

impl Deal {
    /// Cuts `part` out of what `owner` has.
    pub(super) fn take(&mut self, owner: &Arc<Card>, part: &Range) -> &mut Self {
        let estate = self.estate(owner);
        let first = estate.partition_point(|(own, _)| own.end().is_some_and(|end| end <= part.start()));
        let end = first + estate[first..].iter().take_while(|(own, _)| own.overlaps(part)).count();
        let rests = |(own, mark): &(Range, u32)| own.without(part).map(|rest| Some((rest?, *mark)));
        let rests: Estate = estate[first..end].iter().flat_map(rests).flatten().collect();
        estate.splice(first..end, rests);
        self
    }

    /// Makes `range` one of `owner`'s, in place of anything that it had there.
    pub(super) fn give(&mut self, owner: &Arc<Card>, range: Range, mark: u32) -> &mut Self {
        let estate = self.take(owner, &range).estate(owner);
        estate.insert(estate.partition_point(|(own, _)| own.start() < range.start()), (range, mark));
        self
    }

    /// Moves `part` as a range of its own.
    pub(super) fn transfer(&mut self, from: &Arc<Card>, to: &Arc<Card>, part: &Range) -> &mut Self {
        self.take(from, part).give(to, part.clone(), 0)
    }

    /// Adds `part` to the range of `owner` that it touches, if there is one, and the lower first.
    pub(super) fn annex(&mut self, owner: &Arc<Card>, part: &Range) -> &mut Self {
        let beside = self.estate(owner).iter().find(|(own, _)| own.touches(part));
        let (range, mark) = beside.map_or((part.clone(), 0), |(own, mark)| (own.hull(part), *mark));
        self.give(owner, range, mark)
    }

    /// `None` if nothing would change.
    pub(super) fn plan(&mut self) -> Option<Plan> {
        let assignment = |(card, estate): (Arc<Card>, Estate)| {
            let (ranges, mut marks): (Vec<Range>, Vec<u32>) = estate.into_iter().unzip();
            marks.truncate(marks.iter().rposition(|&mark| mark != 0).map_or(0, |last| last + 1));
            Assignment { card, ranges, marks }
        };
        let assignments: Vec<Assignment> = self.0.drain(..).map(assignment).collect();
        let changes =
            assignments.iter().any(|new| new.ranges != new.card.ranges || new.marks != new.card.marks);
        let bounded = assignments.iter().all(|new| new.ranges.len() <= MAX_RANGES);
        (changes && bounded).then_some(Plan { assignments, steps: Vec::new() })
    }

    fn estate(&mut self, owner: &Arc<Card>) -> &mut Estate {
        let at = self.0.iter().position(|(card, _)| card.id == owner.id).unwrap_or_else(|| {
            let estate = owner.marked_ranges().map(|(range, mark)| (range.clone(), mark)).collect();
            self.0.push((owner.clone(), estate));
            self.0.len() - 1
        });
        &mut self.0[at].1
    }
}
