//! Reasons to think that acknowledged writes exist which a copy has not seen.
//!
//! A range is *in doubt* while so many of its replicas are missing that they could make a write quorum
//! among themselves, or while a pull that brought word of an unknown cohort is unfinished. A delete
//! there may not have met the write that it is meant to undo, so its tombstone must stay.
//!
//! A replica stops being missing when we have pulled from it. If it has meanwhile handed the range to
//! others, they are missing in its place.

use serde::{Deserialize, Serialize};

use crate::key::{Key, RangeSet};
use crate::routing::{Card, PeerId};
use crate::store::{Cohort, Stamp};

/// Of each kind. Beyond it the oldest is dropped, by when the range has long been in doubt.
pub(super) const MAX_DOUBTS: usize = 256;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Doubts {
    absentees: Vec<Absentee>,
    /// Cohorts of which we have some writes and perhaps not all, each with the key of one.
    glimpsed: Vec<(Cohort, Key)>,
}

/// A replica that has stopped answering, and the ranges in which it may have writes that we lack.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Absentee {
    pub peer: PeerId,
    pub since: Stamp,
    pub ranges: RangeSet,
    /// Of what it has handed over before this, we have what matters.
    pub known_until: Stamp,
}

impl Doubts {
    pub(super) fn is_empty(&self) -> bool {
        self.absentees.is_empty() && self.glimpsed.is_empty()
    }

    pub(super) fn absentees(&self) -> &[Absentee] {
        &self.absentees
    }

    pub(super) fn glimpsed_keys(&self) -> impl Iterator<Item = &Key> {
        self.glimpsed.iter().map(|(_, key)| key)
    }

    pub(super) fn has_glimpsed(&self, cohort: Cohort) -> bool {
        self.glimpsed.iter().any(|&(glimpsed, _)| glimpsed == cohort)
    }

    pub(super) fn miss(&mut self, absentee: Absentee) {
        match self.absentees.iter_mut().find(|known| known.peer == absentee.peer) {
            Some(known) => {
                known.since = known.since.max(absentee.since);
                known.ranges.extend(absentee.ranges.iter().cloned());
                // Never back, or the search from heir to heir could go in circles.
                known.known_until = known.known_until.max(absentee.known_until);
            }
            None if absentee.ranges.is_empty() => {}
            None => push_bounded(&mut self.absentees, absentee),
        }
    }

    pub(super) fn glimpse(&mut self, cohort: Cohort, key: Key) {
        self.glimpsed.retain(|&(known, _)| known != cohort);
        push_bounded(&mut self.glimpsed, (cohort, key));
    }

    /// Stops missing each absentee in the ranges that `settled` gives for it. Returns whether that was news.
    pub(super) fn stop_missing(&mut self, settled: impl Fn(&Absentee) -> RangeSet) -> bool {
        let mut has_changed = false;
        self.absentees.retain_mut(|absentee| {
            let rest = absentee.ranges.minus(&settled(absentee));
            has_changed |= std::mem::replace(&mut absentee.ranges, rest) != absentee.ranges;
            !absentee.ranges.is_empty()
        });
        has_changed
    }

    /// The peer with `card` is back. It is still missed in what it holds, and its heirs in what it has
    /// handed over, unless we, who are `own`, were among them. Returns whether that was news.
    pub(super) fn account_for(&mut self, card: &Card, own: PeerId) -> bool {
        let Some(absentee) = self.absentees.iter_mut().find(|absentee| absentee.peer == card.id) else {
            return false;
        };
        let Absentee { since, ranges, known_until, .. } = absentee.clone();
        absentee.known_until = known_until.max(card.version);
        let unheard_of = || card.released.iter().filter(|hand_over| hand_over.at > known_until);
        for hand_over in unheard_of().filter(|hand_over| !hand_over.heirs.contains(&own)) {
            for &peer in &hand_over.heirs {
                self.miss(Absentee {
                    peer,
                    since,
                    ranges: ranges.within(&hand_over.range),
                    known_until: hand_over.at,
                });
            }
        }
        let given_up = card.holdings().complement();
        let settled = |absentee: &Absentee| {
            if absentee.peer == card.id { given_up.clone() } else { RangeSet::default() }
        };
        self.stop_missing(settled) || unheard_of().next().is_some()
    }

    /// Returns whether `settled` picked any.
    pub(super) fn drop_glimpses(&mut self, settled: impl Fn(Cohort, &Key) -> bool) -> bool {
        self.glimpsed.extract_if(.., |(cohort, key)| settled(*cohort, key)).count() > 0
    }
}

fn push_bounded<T>(list: &mut Vec<T>, item: T) {
    list.push(item);
    list.drain(..list.len().saturating_sub(MAX_DOUBTS));
}
