//! Watching the stretches beside our ranges that have no owner that we know of.

use rand::seq::IteratorRandom;

use super::Router;
use super::search::Question;
use crate::key::{Key, Range, RangeSet};
use crate::peer::io::{Io, Micros};
use crate::peer::members::Members;
use crate::rules::Random;

const GAPS_WATCHED: usize = 8;

impl Router {
    /// Searches for their owners. Returns those that have had none for too long.
    pub(crate) fn watch_gaps(&mut self, io: &Io, rng: &mut Random, members: &mut Members) -> Vec<Range> {
        let gaps = if members.is_in_touch(io) { self.gaps_beside(members) } else { Vec::new() };
        if gaps.is_empty() {
            self.gaps = Vec::new();
            return gaps;
        }
        members.note_news(io);
        let gap_at = |start: &Key| gaps.iter().find(|gap| gap.start() == start);
        let due = io.gap_deadline();
        // A gap that the rules leave to someone else must not keep those behind it from being watched.
        let has_had_its_turn = |since: Micros| gaps.len() > GAPS_WATCHED && io.since(since) > 2 * due;
        self.gaps.retain(|(start, since)| gap_at(start).is_some() && !has_had_its_turn(*since));
        let unwatched = gaps.iter().filter(|gap| self.gaps.iter().all(|(start, _)| start != gap.start()));
        let added = unwatched.sample(rng, GAPS_WATCHED - self.gaps.len());
        self.gaps.extend(added.into_iter().map(|gap| (gap.start().clone(), io.now())));
        // If we have just given up a peer, the gap is probably its range, and it has had its time to reboot.
        if members.last_given_up().is_some_and(|at| io.since(at) < io.brief_patience()) {
            let latest = io.now().saturating_sub(io.patience() - io.brief_patience());
            self.gaps.iter_mut().for_each(|(_, since)| *since = latest.min(*since));
        }
        for (start, _) in self.gaps.clone() {
            self.ask(rng, members, Question::Holders, start);
        }
        let overdue = self.gaps.iter().filter(|&&(_, since)| io.since(since) > due);
        overdue.filter_map(|(start, _)| gap_at(start).cloned()).collect()
    }

    fn gaps_beside(&self, members: &Members) -> Vec<Range> {
        let ranges = &members.card().ranges;
        let has_neighbour = |at: usize, above: bool| {
            let own = if above { ranges.get(at + 1) } else { ranges[..at].last() };
            let referenced = || self.table.beside(&ranges[at], above).iter().map(|known| &known.range);
            own.is_some_and(|own| own.touches(&ranges[at]))
                || referenced().any(|range| range.touches(&ranges[at]))
        };
        let is_closed = |at: usize| {
            (ranges[at].start().is_empty() || has_neighbour(at, false))
                && (ranges[at].end().is_none() || has_neighbour(at, true))
        };
        let open: Vec<&Range> =
            (0..ranges.len()).filter(|&at| !is_closed(at)).map(|at| &ranges[at]).collect();
        if open.is_empty() {
            return Vec::new();
        }
        let of_mates = members.mates().cards().flat_map(|mate| &mate.ranges);
        let referenced = self.table.all().iter().map(|known| &known.range);
        let owned: RangeSet = ranges.iter().chain(of_mates).chain(referenced).cloned().collect();
        let unowned = owned.complement();
        unowned.iter().filter(|gap| open.iter().any(|range| range.touches(gap))).cloned().collect()
    }
}
