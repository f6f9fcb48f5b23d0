//! What a peer knows of its own copy: what it has seen, what it doubts, and what it has lost.

use serde::{Deserialize, Serialize};

use super::Core;
use crate::key::{Key, Range, RangeSet};
use crate::peer::Effect;
use crate::peer::doubt::{Absentee, Doubts, MAX_DOUBTS};
use crate::peer::ledger::Ledger;
use crate::peer::lineage::Origin;
use crate::peer::message::{Message, Testimony};
use crate::routing::{Card, PeerId};
use crate::store::{Cohort, Entry, Head, Record, Stamp, Term};

const MAX_LEADS: usize = 64;

/// It is saved in the same batch as the records that it speaks of.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::peer) struct Knowledge {
    pub ledger: Ledger,
    pub doubts: Doubts,
    /// A range that we take on starts at this term, so that we are never again a member of a cohort
    /// whose writes we have deleted.
    next_term: Term,
    /// What our unmarked records go by, if we brought them from another overlay.
    alias: Cohort,
}

/// Who sent some entries.
#[derive(Clone, Copy)]
pub(in crate::peer) enum Source<'a> {
    Testifying(&'a Testimony),
    /// A node of the first release, which keeps no ledger and drops the marks. It is `stale` if it has
    /// been away for so long that it may have missed deletes.
    Unmarked {
        stale: bool,
    },
}

impl Knowledge {
    /// Of a copy from the first release, which had collected tombstones up to `horizon`.
    pub(in crate::peer) fn before_ledgers(full: &RangeSet, lost: &RangeSet, horizon: Stamp) -> Self {
        let mut ledger = Ledger::before_cohorts(full, horizon);
        lost.iter().for_each(|range| _ = ledger.set_lacks_unmarked(range, true));
        Self { ledger, ..Self::default() }
    }
}

impl Core {
    /// What we serve that is lost or in doubt.
    pub(crate) fn doubted(&self) -> RangeSet {
        let doubts = &self.knowledge.doubts;
        let mut doubted =
            RangeSet::in_at_least(self.quorum(), doubts.absentees().iter().map(|absentee| &absentee.ranges));
        doubted.extend(doubts.glimpsed_keys().filter_map(|key| self.card().held_around(key).cloned()));
        doubted.extend(self.held.lost().iter().cloned());
        doubted.minus(self.held.filling())
    }

    /// The replicas that we are waiting for.
    pub(crate) fn absentees(&self) -> impl Iterator<Item = PeerId> {
        self.knowledge.doubts.absentees().iter().map(|absentee| absentee.peer)
    }

    /// Takes what we have in `ranges` for all that there is.
    pub(in crate::peer) fn accept_loss(&mut self, ranges: &RangeSet) {
        self.held.end_loss(ranges);
        self.knowledge.doubts.stop_missing(|_| ranges.clone());
        self.knowledge.doubts.drop_glimpses(|_, key| ranges.contains(key));
        self.outbox.save();
    }

    /// Where we miss both, the `later` stands for the `earlier` too.
    pub(in crate::peer) fn count_as_one(&mut self, earlier: PeerId, later: PeerId) {
        let doubts = &mut self.knowledge.doubts;
        let Some(later) = doubts.absentees().iter().find(|absentee| absentee.peer == later).cloned() else {
            return;
        };
        let settled =
            |it: &Absentee| if it.peer == earlier { later.ranges.clone() } else { RangeSet::default() };
        self.outbox.save_if(doubts.stop_missing(settled));
    }

    /// Whether `record`, which we have, can be told to a client although its range is lost.
    pub(in crate::peer) fn vouches_for(&self, key: &Key, record: &Head) -> bool {
        self.knowledge.ledger.has_seen(key, record.cohort)
    }

    /// Notes that we store a write to `key` as a member of `cohort`.
    pub(in crate::peer) fn join_cohort(&mut self, key: &Key, cohort: Cohort) {
        let is_new = !self.knowledge.ledger.has_seen(key, cohort);
        let Some(range) = self.held.card().held_around(key).filter(|_| is_new) else { return };
        self.outbox.save_if(self.knowledge.ledger.join(range, cohort));
        // Its records must keep their marks until the other side has heard of it.
        if self.doubted().contains(key) {
            self.outbox.save_if(self.knowledge.ledger.pin(range));
        }
    }

    /// The cohort that others should take our `record` to be of.
    pub(in crate::peer) fn mark_of<V>(&self, key: &Key, record: &Record<V>) -> Cohort {
        let Knowledge { ledger, doubts, alias, .. } = &self.knowledge;
        let has_retired = ledger.has_retired(key, record.cohort) && !doubts.has_glimpsed(record.cohort);
        if record.cohort != Cohort::NONE && !has_retired {
            return record.cohort;
        }
        // The alias holds only where we pass on word of it.
        let has_alias = ledger.has_seen(key, *alias) && !ledger.has_retired(key, *alias);
        if has_alias { *alias } else { Cohort::NONE }
    }

    /// Makes our `entries` ready to be sent.
    pub(in crate::peer) fn marked(&self, entries: Vec<Entry>) -> Vec<Entry> {
        let mark = |Entry { key, record }| Entry { record: self.with_mark(&key, record), key };
        entries.into_iter().map(mark).collect()
    }

    /// What a peer may conclude once it has all that we now have in `range`. It has `joined` some cohorts.
    pub(in crate::peer) fn testify(&mut self, range: &Range, joined: &[(Cohort, Range)]) -> Box<Testimony> {
        self.outbox.save_if(self.knowledge.ledger.close(range, joined));
        let (mut doubts, mut present) = (self.knowledge.doubts.clone(), Vec::new());
        for mate in self.known.mates.vouched_for().filter(|mate| !mate.leaving && mate.holds_some_of(range)) {
            if self.known.detector.trusts(mate.id) {
                let (since, ranges) = (self.clock.shared(), mate.holdings_within(range));
                present.push(Absentee { peer: mate.id, since, ranges, known_until: mate.version });
            } else {
                doubts.miss(self.as_absentee(mate));
            }
        }
        doubts.stop_missing(|_| RangeSet::of(range).complement());
        Box::new(Testimony {
            ledger: self.knowledge.ledger.cut_to(range),
            absentees: doubts.absentees().to_vec(),
            present,
            doubted: self.doubted().within(range),
        })
    }

    /// Stores entries that another peer sent for balance or repair, unless we know them to be obsolete.
    /// Returns the stamp of the oldest that we kept.
    pub(in crate::peer) fn take_in(&mut self, entries: &[Entry], source: Source<'_>) -> Stamp {
        let (mut count, mut bytes, mut oldest) = (0, 0, Stamp::MAX);
        for entry @ Entry { key, record } in entries {
            if self.knows_to_be_obsolete(entry, source) {
                continue;
            }
            (count, bytes) = (count + 1, bytes + record.size(key) as u64);
            let Some(old) = self.card().holds(key).then(|| self.store.merge(entry)) else { continue };
            if old.is_none_or(|old| old.as_record.is_lt()) {
                // The revision or expiry of a write that we had is no more obsolete than that was.
                if record.lifetime.is_none() || old.is_none_or(|old| old.stamp < record.stamp) {
                    oldest = oldest.min(record.stamp);
                }
                self.note_glimpse(key, record.cohort, source);
            }
        }
        if count > 0 {
            self.activity.calm_since = self.clock.now();
            self.outbox.push(Effect::Received { entries: count, bytes });
        }
        oldest
    }

    /// Deletes our records in `range` that the copy with the ledger `theirs` knows to be obsolete, if it
    /// `lacks` their keys.
    pub(in crate::peer) fn drop_obsolete(
        &mut self,
        range: &Range,
        theirs: &Ledger,
        lacks: impl Fn(&Key, &Head) -> bool,
    ) {
        let mut obsolete = Vec::new();
        self.store.scan(range, |key, record| {
            let marked = self.with_mark(key, record.clone());
            // A tombstone stays until our own ledger can do its job. In doubt it would stay for good, and differ.
            let can_go = record.value.is_some() || self.knowledge.ledger.is_obsolete(key, &marked);
            if can_go && theirs.is_obsolete(key, &marked) && lacks(key, record) {
                obsolete.push(key.clone());
            }
            true
        });
        obsolete.iter().for_each(|key| self.store.remove(key));
    }

    /// Deletes our values that the copy with the ledger `theirs` knows to be obsolete, where it has sent
    /// earlier `entries` to take their place.
    pub(in crate::peer) fn make_way_for(&mut self, entries: &[Entry], theirs: &Ledger) {
        for Entry { key, record: earlier } in entries {
            if earlier.stamp < theirs.collected_at(key)
                && let Some(ours) = self.store.get(key).map(|ours| self.with_mark(key, ours))
                && theirs.is_obsolete_beside(key, &ours, earlier, &self.knowledge.ledger)
            {
                self.store.remove(key);
            }
        }
    }

    /// We have all that `source` had in `range` when it gave `testimony`. Its copy was `full` in places.
    pub(in crate::peer) fn absorb(
        &mut self,
        source: PeerId,
        range: &Range,
        testimony: &Testimony,
        full: &RangeSet,
    ) {
        let full = full.within(range);
        let strangers = self.strangers_in(testimony, &full);
        if !strangers.is_empty() {
            let peers = strangers.iter().map(|stranger| stranger.peer).collect();
            self.tell_each(peers, &Message::Hello(self.card().clone()));
        }
        let Knowledge { ledger, doubts, .. } = &mut self.knowledge;
        let mut has_changed = ledger.absorb(range, &testimony.ledger) || !strangers.is_empty();
        let lacking_there = testimony.ledger.lacking_unmarked(range);
        for part in &full.minus(&lacking_there) {
            has_changed |= ledger.set_lacks_unmarked(part, false);
        }
        let new = self.held.filling().within(range);
        for part in &new.intersect(&lacking_there) {
            has_changed |= ledger.set_lacks_unmarked(part, true);
        }

        // Where theirs is our first full copy, their doubts take the place of ours.
        let mut inherited = self.held.lost().intersect(&full);
        doubts.stop_missing(|_| inherited.clone());
        inherited.extend(new);
        for absentee in testimony.absentees.iter().filter(|absentee| absentee.peer != self.id) {
            doubts.miss(Absentee { ranges: absentee.ranges.intersect(&inherited), ..*absentee });
        }
        strangers.into_iter().for_each(|stranger| doubts.miss(stranger));
        // Where they have met a quorum since we began to miss someone, we have what that one had.
        let certain = full.minus(&testimony.doubted);
        has_changed |= doubts.stop_missing(|absentee| {
            if absentee.peer == source {
                return RangeSet::of(range);
            }
            // Where they have yet to replace it, the loss of one more replica must still raise doubt.
            let still_missed = testimony.absentees.iter().filter(|theirs| theirs.peer == absentee.peer);
            let complete = testimony.ledger.complete_since(range, absentee.since).intersect(&certain);
            complete.minus(still_missed.flat_map(|theirs| &theirs.ranges))
        });
        has_changed |= doubts.drop_glimpses(|cohort, key| ledger.has_seen(key, cohort));
        self.outbox.save_if(has_changed || !inherited.is_empty());
        self.held.end_loss(&full);
    }

    /// The replicas that a witness names and we do not know of, where its copy is `full` and ours is lost or
    /// in doubt. They could make a quorum without it, so meeting it must not end our doubt.
    fn strangers_in(&self, testimony: &Testimony, full: &RangeSet) -> Vec<Absentee> {
        let awaited = self.doubted().intersect(full);
        if awaited.is_empty() {
            return Vec::new();
        }
        let as_stranger = |named: Absentee| {
            let mate = self.known.mates.get(named.peer).filter(|mate| mate.is_vouched_for);
            let known = mate.into_iter().flat_map(|mate| mate.card.held());
            let ranges = awaited.intersect(&named.ranges).minus(known);
            (!ranges.is_empty()).then(|| Absentee { since: self.clock.shared(), ranges, ..named })
        };
        let news = testimony.absentees.iter().filter_map(|theirs| self.news_in(theirs, &awaited));
        let named = testimony.present.iter().cloned().chain(news);
        named.filter(|named| named.peer != self.id).filter_map(as_stranger).take(MAX_DOUBTS).collect()
    }

    /// Another peer's `absentee`, as far as it adds to what we know of `awaited`.
    fn news_in(&self, absentee: &Absentee, awaited: &RangeSet) -> Option<Absentee> {
        let Knowledge { ledger, doubts, .. } = &self.knowledge;
        // A stale peer misses replicas that are long gone, and our copy has been audited without them.
        let audited = |range: &Range| ledger.complete_since(range, absentee.known_until);
        let ranges = awaited.intersect(&absentee.ranges);
        let ranges = ranges.minus(&ranges.iter().flat_map(audited).collect::<RangeSet>());
        // Two peers in doubt would otherwise keep renewing each other's absentees, and outrun every audit.
        let ours = doubts.absentees().iter().filter(|ours| ours.peer == absentee.peer);
        let is_news = !ranges.minus(ours.flat_map(|ours| &ours.ranges)).is_empty();
        is_news.then_some(Absentee { ranges, ..*absentee })
    }

    /// `mate` may have acknowledged writes without us.
    pub(in crate::peer) fn miss(&mut self, mate: &Card) {
        self.knowledge.doubts.miss(self.as_absentee(mate));
    }

    /// We do not know who had `lost`, so anyone out of touch may lead to them. As absentees they are called,
    /// and passed on with the range, so that the search outlives us.
    pub(in crate::peer) fn seek_owners_of(&mut self, lost: &Range) {
        for peer in self.known.detector.missing().chain(self.known.seeds().iter().copied()).take(MAX_LEADS) {
            let lead = Absentee {
                peer,
                since: self.clock.shared(),
                ranges: RangeSet::of(lost),
                known_until: Stamp::MAX,
            };
            self.knowledge.doubts.miss(lead);
        }
    }

    /// What we hold has changed from what `before` says.
    pub(super) fn follow_holdings(&mut self, before: &Card) {
        let Knowledge { ledger, doubts, next_term, .. } = &mut self.knowledge;
        if *next_term == 0 && doubts.is_empty() {
            return;
        }
        let held = self.held.card().holdings();
        for taken in &held.minus(before.held()) {
            ledger.raise_term(taken, *next_term);
        }
        doubts.stop_missing(|_| held.complement());
        doubts.drop_glimpses(|_, key| !held.contains(key));
    }

    /// We are about to delete our records in `range`.
    pub(in crate::peer) fn erase_ledger(&mut self, range: &Range) {
        let next_term = self.knowledge.ledger.erase(range);
        self.knowledge.next_term = self.knowledge.next_term.max(next_term);
        self.outbox.save_if(next_term > 0);
    }

    /// Our overlay, which was founded at `origin`, is joining another. Neither has seen the other's
    /// unmarked records. That matters only to an overlay that is old enough to have deleted some.
    pub(super) fn emigrate(&mut self, Origin(founded, founder): Origin) {
        if self.clock.shared().saturating_sub(founded) < self.grace() / 2 {
            return;
        }
        let Knowledge { ledger, alias, .. } = &mut self.knowledge;
        if *alias == Cohort::NONE {
            *alias = Cohort::of(0, [founded, founder.0]);
        }
        self.held.serving().iter().for_each(|range| _ = ledger.emigrate(range, *alias));
    }

    fn with_mark<V>(&self, key: &Key, record: Record<V>) -> Record<V> {
        Record { cohort: self.mark_of(key, &record), ..record }
    }

    fn knows_to_be_obsolete(&self, Entry { key, record }: &Entry, source: Source<'_>) -> bool {
        let ledger = &self.knowledge.ledger;
        let is_believed = matches!(source, Source::Unmarked { stale: false }) && record.value.is_some();
        if is_believed || !ledger.is_obsolete(key, record) {
            return false;
        }
        match (self.store.get(key), source) {
            (None, _) => true,
            (Some(ours), Source::Testifying(theirs)) => {
                ledger.is_obsolete_beside(key, record, &self.with_mark(key, ours), &theirs.ledger)
            }
            (Some(_), Source::Unmarked { .. }) => false,
        }
    }

    fn as_absentee(&self, mate: &Card) -> Absentee {
        Absentee {
            peer: mate.id,
            since: self.clock.shared(),
            ranges: self.card().holdings().intersect(&mate.holdings()),
            known_until: mate.version,
        }
    }

    fn note_glimpse(&mut self, key: &Key, cohort: Cohort, source: Source<'_>) {
        let Source::Testifying(Testimony { ledger: theirs, .. }) = source else { return };
        if cohort != Cohort::NONE
            && !self.knowledge.ledger.has_seen(key, cohort)
            && theirs.has_seen(key, cohort)
        {
            self.outbox.save_if(!self.knowledge.doubts.has_glimpsed(cohort));
            self.knowledge.doubts.glimpse(cohort, key.clone());
        }
    }
}
