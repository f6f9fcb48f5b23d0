//! How complete a peer's copy of each range is, and the one law by which two copies merge.
//!
//! When one copy has a key and another has not, either the other never got the write, or the key was
//! deleted and the tombstone has been collected. No clock can tell which. The ledger can:
//!
//! - Every write is marked with its [`Cohort`], the replicas that it was sent to, and is acknowledged
//!   only once *all* of them have it. So a member of a cohort has *seen* every write that the cohort
//!   acknowledged, and so has whoever copied everything from a member.
//! - A record is [obsolete](Ledger::is_obsolete) if a copy that has seen its cohort lacks it, and has
//!   collected tombstones later than it. So it is if that copy has only an
//!   [earlier write](Ledger::is_obsolete_beside) that the record's holder never saw. Any other record is kept.
//!
//! For example, A and B acknowledge `x = 1` while C is down. If C later runs alone and collects
//! tombstones, it has still not seen the cohort {A, B}, so `x` is kept when they meet. But `y`, written
//! by {A, B, C} and deleted while C was down, is obsolete at C: A has seen that cohort, and lacks `y`.
//!
//! What is passed on must stay true, so a member first *closes* a cohort, by moving to the next term.
//! It refuses the cohort's writes from then on, and without it none can be acknowledged.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::key::{Key, Range, RangeMap, RangeSet};
use crate::store::{Cohort, Record, Stamp, Term};

/// A range remembers so many cohorts.
const MAX_COHORTS: usize = 512;
/// It remembers so many more from outages, since the other side of one may be behind by any number.
const MAX_PINNED: usize = 4096;
/// The parts of a range differ in their past. Beyond so many, they are joined.
const MAX_PARTS: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ledger(RangeMap<Completeness>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Completeness {
    /// Cohorts of earlier terms are closed.
    term: Term,
    /// The copy has every write that these acknowledged, or what replaced it.
    seen: Cohorts<MAX_COHORTS>,
    /// The same, of those that a missing replica may have records of, or may not have heard of.
    pinned: Cohorts<MAX_PINNED>,
    /// The copy began empty, or in another overlay, so it has not seen the records with no mark.
    lacks_unmarked: bool,
    /// When it was last compared with enough replicas to meet every write quorum.
    complete_through: Stamp,
    /// Tombstones older than this may be gone, so no write that is older is taken.
    collected: Stamp,
}

/// The latest `MAX`, with the very latest last.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Cohorts<const MAX: usize>(Vec<Cohort>);

impl Ledger {
    /// Of a `full` copy from the first release, which had collected tombstones up to `horizon`.
    pub(super) fn before_cohorts(full: &RangeSet, horizon: Stamp) -> Self {
        let mut ledger = Self::default();
        for range in full {
            ledger.set_complete(range, horizon);
            ledger.collect(range, horizon);
        }
        ledger
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Where there is anything to know.
    pub(super) fn ranges(&self) -> impl ExactSizeIterator<Item = &Range> {
        self.0.iter().map(|(range, _)| range)
    }

    pub(super) fn cut_to(&self, range: &Range) -> Self {
        Self(self.0.cut_to(range))
    }

    /// The merge law, for a record that this ledger's copy does not have.
    pub(super) fn is_obsolete<V>(&self, key: &Key, record: &Record<V>) -> bool {
        record.stamp < self.collected_at(key) && self.has_seen(key, record.cohort)
    }

    /// The merge law, for a record that this ledger's copy has only an `earlier` version of. That version
    /// can have come from across a partition after the tombstone went, if the record's `holder` never saw it.
    pub(super) fn is_obsolete_beside(
        &self,
        key: &Key,
        record: &Record,
        earlier: &Record,
        holder: &Self,
    ) -> bool {
        let is_later_value = record.value.is_some() && record.outdates(earlier);
        is_later_value
            && record.cohort != Cohort::NONE
            && self.is_obsolete(key, record)
            && !holder.has_seen(key, earlier.cohort)
    }

    pub(super) fn has_seen(&self, key: &Key, cohort: Cohort) -> bool {
        match self.0.get(key) {
            known if cohort == Cohort::NONE => known.is_none_or(|known| !known.lacks_unmarked),
            known => known.is_some_and(|known| known.seen.contains(cohort) || known.pinned.contains(cohort)),
        }
    }

    /// Whether others may have forgotten `cohort`, so that its records must go unmarked.
    pub(super) fn has_retired(&self, key: &Key, cohort: Cohort) -> bool {
        self.0.get(key).is_some_and(|Completeness { seen, pinned, .. }| {
            let has_long_past = seen.recent().len() < seen.0.len();
            has_long_past && !seen.recent().contains(&cohort) && !pinned.recent().contains(&cohort)
        })
    }

    pub(super) fn term_at(&self, key: &Key) -> Term {
        self.0.get(key).map_or(0, |known| known.term)
    }

    pub(super) fn collected_at(&self, key: &Key) -> Stamp {
        self.0.get(key).map_or(0, |known| known.collected)
    }

    /// The latest that tombstones have been collected anywhere in `range`.
    pub(super) fn collected_in(&self, range: &Range) -> Stamp {
        self.0.within(range).map(|(_, known)| known.collected).max().unwrap_or(0)
    }

    pub(super) fn complete_at(&self, key: &Key) -> Stamp {
        self.0.get(key).map_or(0, |known| known.complete_through)
    }

    /// Changes whenever more tombstones may be collected.
    pub(super) fn progress(&self) -> u64 {
        self.0
            .iter()
            .flat_map(|(_, known)| [known.complete_through, known.collected])
            .fold(0, u64::wrapping_add)
    }

    /// The parts of `range` that have been found complete since `stamp`.
    pub(super) fn complete_since(&self, range: &Range, stamp: Stamp) -> RangeSet {
        self.0
            .within(range)
            .filter(|(_, known)| known.complete_through > stamp)
            .map(|(part, _)| part)
            .collect()
    }

    pub(super) fn is_fragmented(&self, range: &Range) -> bool {
        self.0.within(range).nth(MAX_PARTS).is_some()
    }

    /// The cohorts that may still acknowledge writes in `range` with us as a member, each with a part where
    /// we have joined it.
    pub(super) fn open_cohorts(&self, range: &Range) -> Vec<(Cohort, Range)> {
        let parts = self.0.within(range);
        parts.flat_map(|(part, known)| known.open_cohorts().map(move |open| (open, part.clone()))).collect()
    }

    // Those that follow return whether the ledger has changed.

    /// We are storing a write as a member of `cohort`, and hold `range` around it.
    pub(super) fn join(&mut self, range: &Range, cohort: Cohort) -> bool {
        self.0.update(range, |known| {
            if known.term <= cohort.term() {
                known.term = cohort.term();
                known.seen.learn([cohort]);
            }
        })
    }

    /// Closes our cohorts in `range`, except where its reader has `joined` them too. Having joined one in
    /// another part is not enough: the reader would never come to have seen it in this one.
    pub(super) fn close(&mut self, range: &Range, joined: &[(Cohort, Range)]) -> bool {
        let mut closing = RangeSet::default();
        for (cohort, part) in self.open_cohorts(range) {
            let spared = joined.iter().filter(|(theirs, _)| *theirs == cohort).map(|(_, part)| part);
            closing.extend(RangeSet::of(&part).minus(spared));
        }
        for part in &closing {
            self.0.update(part, |known| known.term = known.term.saturating_add(1));
        }
        !closing.is_empty()
    }

    /// Replicas of `range` are missing. They have records of what we have seen so far, or have yet to see it.
    pub(super) fn pin(&mut self, range: &Range) -> bool {
        self.0.update(range, |known| known.pinned.learn(known.seen.iter()))
    }

    pub(super) fn raise_term(&mut self, range: &Range, term: Term) -> bool {
        term > 0 && self.0.update(range, |known| known.term = known.term.max(term))
    }

    /// Our copy of `range` now has all that the copy with the ledger `theirs` had.
    pub(super) fn absorb(&mut self, range: &Range, theirs: &Self) -> bool {
        let mut has_changed = false;
        for (part, theirs) in theirs.0.within(range) {
            let is_closed = |cohort: &Cohort| cohort.term() < theirs.term;
            has_changed |= self.0.update(&part, |ours| {
                ours.seen.learn(theirs.seen.iter().filter(is_closed));
                ours.pinned.learn(theirs.pinned.iter().filter(is_closed));
                ours.term = ours.term.max(theirs.term);
                ours.collected = ours.collected.max(theirs.collected);
                ours.complete_through = ours.complete_through.max(theirs.complete_through);
            });
        }
        has_changed
    }

    /// The parts of `range` whose records with no mark have not been seen.
    pub(super) fn lacking_unmarked(&self, range: &Range) -> RangeSet {
        self.0.within(range).filter(|(_, known)| known.lacks_unmarked).map(|(part, _)| part).collect()
    }

    pub(super) fn set_lacks_unmarked(&mut self, range: &Range, lacks: bool) -> bool {
        self.0.update(range, |known| known.lacks_unmarked = lacks)
    }

    /// Our copy of `range` has joined another overlay, where its unmarked records go by `alias`.
    pub(super) fn emigrate(&mut self, range: &Range, alias: Cohort) -> bool {
        self.0.update(range, |known| {
            known.seen.learn([alias]);
            (known.term, known.lacks_unmarked) = (known.term.max(1), true);
        })
    }

    pub(super) fn set_complete(&mut self, range: &Range, through: Stamp) -> bool {
        self.0.update(range, |known| known.complete_through = known.complete_through.max(through))
    }

    /// Tombstones in `range` that are older than `expired` are going, as far as the copy is complete.
    pub(super) fn collect(&mut self, range: &Range, expired: Stamp) -> bool {
        self.0
            .update(range, |known| known.collected = known.collected.max(expired.min(known.complete_through)))
    }

    /// Our copy of `range` is being deleted. Returns a term that none of its cohorts has reached.
    pub(super) fn erase(&mut self, range: &Range) -> Term {
        let next_term = self.0.within(range).map(|(_, known)| known.term.saturating_add(1)).max();
        self.0.update(range, |known| *known = Completeness::default());
        next_term.unwrap_or(0)
    }

    /// Joins the parts of `range`, if there are many. It must just have been found complete, so that
    /// a cohort which wrote to one part has written nothing to another that we lack.
    pub(super) fn simplify(&mut self, range: &Range) -> bool {
        if !self.is_fragmented(range) {
            return false;
        }
        let mut joined = Completeness { complete_through: Stamp::MAX, ..Completeness::default() };
        for (_, part) in self.0.within(range) {
            joined.seen.learn(part.seen.iter());
            joined.pinned.learn(part.pinned.iter());
            joined.term = joined.term.max(part.term.saturating_add(1));
            joined.lacks_unmarked |= part.lacks_unmarked;
            joined.complete_through = joined.complete_through.min(part.complete_through);
            joined.collected = joined.collected.max(part.collected);
        }
        self.0.update(range, |known| known.clone_from(&joined))
    }
}

impl Completeness {
    fn open_cohorts(&self) -> impl Iterator<Item = Cohort> {
        self.seen.iter().filter(|cohort| cohort.term() >= self.term)
    }
}

impl<const MAX: usize> Cohorts<MAX> {
    fn iter(&self) -> impl Iterator<Item = Cohort> {
        self.0.iter().copied()
    }

    fn contains(&self, cohort: Cohort) -> bool {
        self.0.iter().rev().any(|&known| known == cohort)
    }

    /// The latest half, so that a copy which is behind by up to half is still judged by what it has seen.
    fn recent(&self) -> &[Cohort] {
        &self.0[self.0.len().saturating_sub(MAX / 2)..]
    }

    /// The side with less to tell goes last, since that is what the fewest other copies have seen.
    fn learn(&mut self, theirs: impl IntoIterator<Item = Cohort>) {
        let mut theirs = Vec::from_iter(theirs);
        if self.0.ends_with(&theirs) {
            return;
        }
        theirs.drain(..theirs.len().saturating_sub(MAX));
        let [our_set, their_set] = [&self.0, &theirs].map(|cohorts| BTreeSet::from_iter(cohorts.clone()));
        theirs.retain(|cohort| !our_set.contains(cohort));
        if our_set.difference(&their_set).count() < theirs.len() {
            theirs.extend(self.0.extract_if(.., |cohort| !their_set.contains(cohort)));
        }
        self.0.extend(theirs);
        self.0.drain(..self.0.len().saturating_sub(MAX));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cohort(term: Term, members: &[u64]) -> Cohort {
        Cohort::of(term, members.iter().copied())
    }

    fn having_collected(cohorts: &[Cohort]) -> Ledger {
        let mut ledger = Ledger::default();
        cohorts.iter().for_each(|&cohort| _ = ledger.join(&Range::all(), cohort));
        ledger.set_complete(&Range::all(), 100);
        ledger.collect(&Range::all(), 1000);
        ledger
    }

    fn is_obsolete(ledger: &Ledger, cohort: Cohort, stamp: Stamp) -> bool {
        ledger.is_obsolete(&"k".into(), &Record { cohort, ..Record::new(stamp, Some("v".into())) })
    }

    #[test]
    fn a_record_is_obsolete_only_if_its_cohort_was_seen_and_it_is_older_than_the_complete_copy() {
        let (all, without_us) = (cohort(0, &[1, 2, 3]), cohort(0, &[1, 2]));
        let mut ledger = having_collected(&[all]);
        assert!(is_obsolete(&ledger, all, 99) && is_obsolete(&ledger, Cohort::NONE, 99));
        assert!(!is_obsolete(&ledger, all, 100) && !is_obsolete(&ledger, without_us, 1));
        ledger.set_lacks_unmarked(&Range::all(), true);
        assert!(!is_obsolete(&ledger, Cohort::NONE, 99));
    }

    #[test]
    fn only_closed_cohorts_are_passed_on() {
        let (members, all) = (cohort(0, &[1, 2]), Range::all());
        let (mut source, mut heir) = (having_collected(&[members]), Ledger::default());
        assert!(!source.close(&all, &[(members, all.clone())]));
        heir.absorb(&all, &source);
        assert!(!is_obsolete(&heir, members, 1));
        assert!(source.close(&all, &[]) && source.term_at(&"k".into()) == 1);
        heir.absorb(&all, &source);
        assert!(is_obsolete(&heir, members, 1));
    }

    #[test]
    fn what_a_missing_replica_had_seen_outlasts_any_number_of_later_cohorts() {
        let (with_it, all) = (cohort(0, &[1, 2, 3]), Range::all());
        let (mut ledger, mut heir) = (having_collected(&[with_it]), Ledger::default());
        ledger.pin(&all);
        (1..5000).for_each(|term| _ = ledger.join(&all, cohort(term, &[1, 2])));
        heir.absorb(&all, &ledger);
        assert!(is_obsolete(&heir, with_it, 1) && !is_obsolete(&heir, cohort(1, &[1, 2]), 1));
    }

    #[test]
    fn a_branch_keeps_its_marks_through_the_burst_of_cohorts_that_follows_a_partition() {
        let (branch, all, key) = (cohort(0, &[3, 4]), Range::all(), Key::from("k"));
        let (mut long, mut short) = (Ledger::default(), having_collected(&[branch]));
        for term in 0..3000 {
            long.join(&all, cohort(term, &[1, 2]));
            (term % 500 == 499).then(|| long.pin(&all));
        }
        short.pin(&all);
        short.close(&all, &[]);
        long.absorb(&all, &short);
        (3000..4000).for_each(|term| _ = long.join(&all, cohort(term, &[1, 2, 3, 4])));
        assert!(!long.has_retired(&key, branch) && long.has_retired(&key, cohort(0, &[1, 2])));
    }

    #[test]
    fn a_short_branch_keeps_its_marks_when_it_meets_a_long_history_from_either_side() {
        let history: Vec<Cohort> = (0..2000).map(|term| cohort(term, &[1, 2])).collect();
        let (branch, all, key) = (cohort(0, &[3, 4]), Range::all(), Key::from("k"));
        let [mut long, mut short] = [&history[..], &[branch]].map(having_collected);
        long.close(&all, &[]);
        short.close(&all, &[]);
        for (mut ours, theirs) in [(long.clone(), &short), (short.clone(), &long)] {
            ours.absorb(&all, theirs);
            assert!(!ours.has_retired(&key, branch) && ours.has_retired(&key, history[1700]));
            assert!(ours.has_seen(&key, history[1700]) && !ours.has_seen(&key, history[1400]));
        }
    }
}
