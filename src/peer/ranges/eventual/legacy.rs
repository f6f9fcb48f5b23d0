//! Keeping keys deleted whose tombstones were collected in data formats 1 to 4. For all other data this is empty.
//!
//! In those formats a missing key can mean a deleted one. Each record there names its *cohort*, the replicas that had to
//! store it, and each copy of a range lists the cohorts whose writes it has had. So if a copy lacks a value of such a
//! cohort, and has collected later tombstones, that key was deleted. Whoever finds this writes the tombstone again, and
//! from there on the greater stamp wins as usual.
//!
//! The list holds for any copy that has all the records of the first, so it is passed on with a finished pull.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::key::{Key, Range, RangeMap, RangeSet};
use crate::store::{Cohort, Entry, Record, Stamp, Store};

/// Format 4 forgot all but twice as many cohorts, of ordinary times and of outages.
const RECENT_COHORTS: usize = 256;
const RECENT_PINNED_COHORTS: usize = 2048;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Legacy {
    collected: Collected,
    names: RangeMap<Names>,
}

/// Which tombstones a copy has lost.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Collected(RangeMap<Collection>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Collection {
    until: Stamp,
    cohorts: BTreeSet<Cohort>,
}

/// How other copies know the cohorts of our records.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Names {
    /// They may have forgotten any but these. `None` if there have been too few for that.
    remembered: Option<BTreeSet<Cohort>>,
    /// What stands for a forgotten cohort. It is [`Cohort::NONE`], unless the records came from another overlay.
    forgotten: Cohort,
}

/// As format 4 has it.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Format4 {
    ledger: RangeMap<Format4Range>,
    alias: Cohort,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
struct Format4Range {
    /// Both have the latest last.
    seen: Vec<Cohort>,
    pinned: Vec<Cohort>,
    lacks_unmarked: bool,
    collected: Stamp,
}

impl Legacy {
    /// It had collected the tombstones before `horizon` in its `full` copies, and its records name no cohorts.
    pub(crate) fn of_format_1(full: &RangeSet, horizon: Stamp) -> Self {
        let mut legacy = Self::default();
        full.iter().for_each(|range| legacy.collected.add(range, horizon, [Cohort::NONE]));
        legacy
    }

    pub(crate) fn of_format_4(Format4 { ledger, alias }: &Format4) -> Self {
        let mut legacy = Self::default();
        for (range, Format4Range { seen, pinned, lacks_unmarked, collected }) in ledger.iter() {
            let had = || seen.iter().chain(pinned).copied();
            legacy.collected.add(range, *collected, had().chain((!lacks_unmarked).then_some(Cohort::NONE)));
            let recent = seen.iter().rev().take(RECENT_COHORTS);
            let recent = recent.chain(pinned.iter().rev().take(RECENT_PINNED_COHORTS)).copied();
            let names = Names {
                remembered: (seen.len() > RECENT_COHORTS).then(|| recent.collect()),
                forgotten: had().find(|cohort| cohort == alias).unwrap_or(Cohort::NONE),
            };
            legacy.names.update(range, |unset| unset.clone_from(&names));
        }
        legacy
    }

    pub(super) fn collected(&self) -> &Collected {
        &self.collected
    }

    /// For work that is done on another thread.
    pub(super) fn cut_to(&self, range: &Range) -> Self {
        Self { collected: self.collected.cut_to(range), names: self.names.cut_to(range) }
    }

    /// Our copy of `range` now has all the records of one that has lost `theirs`.
    pub(super) fn inherit(&mut self, range: &Range, theirs: &Collected) {
        theirs
            .0
            .within(range)
            .for_each(|(part, it)| self.collected.add(&part, it.until, it.cohorts.iter().copied()));
    }

    /// Makes our `entries` ready to be sent.
    pub(super) fn rename(&self, entries: &mut [Entry]) {
        entries.iter_mut().for_each(|Entry { key, record }| record.cohort = self.name_of(key, record.cohort));
    }

    /// One of our own records, as other copies must see it.
    pub(super) fn for_others<V>(&self, key: &Key, record: Record<V>) -> Record<V> {
        Record { cohort: self.name_of(key, record.cohort), ..record }
    }

    fn name_of(&self, key: &Key, cohort: Cohort) -> Cohort {
        let is_forgotten = |Names { remembered, .. }: &&Names| {
            cohort == Cohort::NONE || remembered.as_ref().is_some_and(|it| !it.contains(&cohort))
        };
        self.names.get(key).filter(is_forgotten).map_or(cohort, |names| names.forgotten)
    }

    /// Must come before `entry` is merged into `store`. Returns whether there is something to save.
    pub(super) fn prepare_for(&mut self, store: &mut Store, Entry { key, record }: &Entry) -> bool {
        if self.collected.has_deleted(key, record) {
            overrule(store, key, record, store.get(key));
            return false;
        }
        // A cohort from the other side of an outage is new to us, and not forgotten.
        let remembered = self.names.get_mut(key).and_then(|names| names.remembered.as_mut());
        record.cohort != Cohort::NONE && remembered.is_some_and(|known| known.insert(record.cohort))
    }

    /// Deletes those of our keys in `range` that another copy shows to be deleted. That copy has `collected` so much, has
    /// none of our records whose fingerprints are in `lacking`, and has `entries` instead. Both lists are sorted.
    pub(super) fn follow_deletes(
        &self,
        store: &mut Store,
        range: &Range,
        collected: &Collected,
        lacking: &[u64],
        entries: &[Entry],
    ) {
        let mut deleted = Vec::new();
        store.scan(range, |key, head| {
            let ours = self.for_others(key, head.clone());
            if lacking.binary_search(&head.fingerprint(key)).is_ok() && collected.has_deleted(key, &ours) {
                deleted.push((key.clone(), ours));
            }
            true
        });
        for (key, ours) in deleted {
            let theirs = entries.binary_search_by(|entry| entry.key.cmp(&key)).ok();
            overrule(store, &key, &ours, theirs.map(|at| entries[at].record.clone()));
        }
    }

    /// We are about to remove our records in `range`. Returns whether there is something to save.
    pub(super) fn erase(&mut self, range: &Range) -> bool {
        self.collected.0.update(range, |it| *it = Collection::default())
            | self.names.update(range, |it| *it = Names::default())
    }
}

impl Collected {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn ranges(&self) -> impl Iterator<Item = &Range> {
        self.0.iter().map(|(range, _)| range)
    }

    pub(super) fn cut_to(&self, range: &Range) -> Self {
        Self(self.0.cut_to(range))
    }

    /// Whether a value in `range` with this `stamp` could be one that was deleted.
    pub(super) fn may_have_deleted(&self, range: &Range, stamp: Stamp) -> bool {
        self.0.within(range).any(|(_, collection)| stamp < collection.until)
    }

    /// If the copy lacks `record`, that is why.
    fn has_deleted<V>(&self, key: &Key, record: &Record<V>) -> bool {
        let covers = |it: &Collection| record.stamp < it.until && it.cohorts.contains(&record.cohort);
        record.value.is_some() && self.0.get(key).is_some_and(covers)
    }

    fn add(&mut self, range: &Range, until: Stamp, cohorts: impl IntoIterator<Item = Cohort>) {
        if until > 0 {
            let cohorts = BTreeSet::from_iter(cohorts);
            self.0.update(range, |known| {
                known.until = known.until.max(until);
                known.cohorts.extend(&cohorts);
            });
        }
    }
}

/// Stores what wins over the `deleted` record, given what the copy that has deleted it has `instead`.
fn overrule<V>(store: &mut Store, key: &Key, deleted: &Record<V>, instead: Option<Record>) {
    let stamp = deleted.stamp.saturating_add(1);
    let record = match instead {
        None => Record::new(stamp, None),
        // That write came from across a partition when the tombstone had gone.
        Some(earlier) if earlier.stamp < deleted.stamp && deleted.cohort != Cohort::NONE => {
            Record { stamp, ..earlier }
        }
        Some(_) => return,
    };
    store.merge(&Entry { key: key.clone(), record });
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOGETHER: Cohort = Cohort(1);
    const APART: Cohort = Cohort(2);

    fn having_seen(seen: Vec<Cohort>, alias: Cohort) -> Legacy {
        let mut ledger = RangeMap::default();
        let known = Format4Range { seen, collected: 100, ..Format4Range::default() };
        ledger.update(&Range::all(), |unset: &mut Format4Range| unset.clone_from(&known));
        Legacy::of_format_4(&Format4 { ledger, alias })
    }

    fn entry(stamp: Stamp, value: &str, cohort: Cohort) -> Entry {
        Entry { key: "k".into(), record: Record { cohort, ..Record::new(stamp, Some(value.into())) } }
    }

    /// What a copy with `legacy` has once it has been sent `entries`.
    fn outcome(legacy: &mut Legacy, entries: &[Entry]) -> Option<Key> {
        let mut store = Store::in_memory();
        for entry in entries {
            legacy.prepare_for(&mut store, entry);
            store.merge(entry);
        }
        store.get(&"k".into()).unwrap().value
    }

    #[test]
    fn a_value_is_deleted_only_if_its_cohort_was_seen_and_later_tombstones_were_collected() {
        let mut legacy = having_seen(vec![TOGETHER], Cohort::NONE);
        let cases = [(99, TOGETHER), (99, Cohort::NONE), (100, TOGETHER), (1, APART)];
        let are_kept =
            cases.map(|(stamp, cohort)| outcome(&mut legacy, &[entry(stamp, "v", cohort)]).is_some());
        assert_eq!(are_kept, [false, false, true, true]);
    }

    #[test]
    fn a_deleted_value_does_not_return_by_way_of_an_earlier_write_from_across_a_partition() {
        let entries = [entry(1, "apart", APART), entry(2, "deleted", TOGETHER)];
        assert_eq!(outcome(&mut having_seen(vec![TOGETHER], Cohort::NONE), &entries), Some("apart".into()));
    }

    #[test]
    fn a_cohort_goes_unnamed_if_others_may_have_forgotten_it_and_not_if_it_is_new_to_us() {
        let mut legacy = having_seen((1000..1512).map(Cohort).collect(), Cohort::NONE);
        outcome(&mut legacy, &[entry(1, "v", APART)]);
        let name = |cohort| legacy.for_others(&"other".into(), entry(1, "v", cohort).record).cohort;
        assert_eq!([Cohort(1000), Cohort(1511), APART].map(name), [Cohort::NONE, Cohort(1511), APART]);
    }

    #[test]
    fn the_records_of_another_overlay_keep_their_alias() {
        let emigrant = having_seen(vec![APART], APART);
        let record = emigrant.for_others(&"k".into(), entry(1, "v", Cohort::NONE).record);
        let mut host = having_seen(vec![TOGETHER], Cohort::NONE);
        assert!(outcome(&mut host, &[Entry { key: "k".into(), record }]).is_some());
    }
}
