//! What clients asked and were told, and the guarantees that it must meet.
//!
//! Every excuse here is one that `docs/guarantees.md` lists, and is tied to the fault that earns it.

use std::collections::BTreeMap;

use crate::key::{Bytes, Key, Range};
use crate::peer::{Answer, Micros, QueryError, Request, Ticket};

/// From the first of some faults until the overlay has had time to heal from the last.
#[derive(Clone, Copy)]
pub(super) struct Trouble {
    pub from: Micros,
    pub until: Micros,
    /// Whether two sets of replicas could each acknowledge writes without hearing of the other's.
    pub splits: bool,
}

struct Write {
    value: Option<Bytes>,
    began: Micros,
    acknowledged: Option<Micros>,
    /// It was made on replicas whose range was in doubt or lost.
    in_doubt: bool,
}

struct Read {
    key: Key,
    value: Option<Bytes>,
    began: Micros,
    ended: Micros,
}

#[derive(Default)]
pub(super) struct History {
    /// In order of time.
    pub troubles: Vec<Trouble>,
    /// How far apart two clocks have been.
    pub skew: Micros,
    pub tombstone_life: Micros,
    /// So many disks are gone that a range may stay lost after the faults have ended.
    pub may_stay_lost: bool,
    /// Each key's first write is its state at the start.
    writes: BTreeMap<Key, Vec<Write>>,
    /// When a key's latest state last went down with a disk that alone had it.
    destroyed: BTreeMap<Key, Micros>,
    /// Those that have not been checked yet.
    reads: Vec<Read>,
    /// With the index of the write, for a put.
    open: BTreeMap<Ticket, (Request, Micros, usize)>,
    violations: Vec<String>,
}

impl History {
    pub(super) fn declare(&mut self, key: Key, value: Option<Bytes>) {
        self.writes.insert(key, vec![Write { value, began: 0, acknowledged: Some(0), in_doubt: false }]);
    }

    pub(super) fn keys(&self) -> Vec<Key> {
        self.writes.keys().cloned().collect()
    }

    pub(super) fn begin(&mut self, ticket: Ticket, request: Request, began: Micros) {
        let mut index = 0;
        if let Request::Put(key, value) = &request {
            let writes = self.writes.get_mut(key).unwrap();
            index = writes.len();
            writes.push(Write { value: value.clone(), began, acknowledged: None, in_doubt: false });
        }
        self.open.insert(ticket, (request, began, index));
    }

    pub(super) fn end(&mut self, ticket: Ticket, answer: Result<Answer, QueryError>, ended: Micros) {
        let Some((request, began, index)) = self.open.remove(&ticket) else { return };
        match (request, answer) {
            (_, Err(QueryError::Stopped)) => {}
            (Request::Get(_) | Request::Scan(..), Err(QueryError::Lost)) if self.may_stay_lost => {}
            (_, Err(_)) if self.trouble_during(began, ended).is_some() => {}
            (request, Err(error)) => {
                self.violations.push(format!("guarantee 2: with no faults, {request:?} at {began}: {error}"));
            }
            (Request::Put(key, _), Ok(Answer::Written { .. })) => {
                self.writes.get_mut(&key).unwrap()[index].acknowledged = Some(ended);
            }
            (Request::Get(key), Ok(Answer::Value { value, .. })) => {
                self.reads.push(Read { key, value, began, ended });
            }
            (Request::Scan(range, _), Ok(Answer::Page { items, next, .. })) => {
                let covered = next.map_or(Some(range.clone()), |next| range.until(&next));
                self.scanned(covered, items, began, ended);
            }
            (request, answer) => self.violations.push(format!("guarantee 3: {request:?} got {answer:?}")),
        }
    }

    /// A replica in doubt holds `value`. If that was written `since` then, it was written in doubt.
    pub(super) fn seen_in_doubt(&mut self, key: &Key, value: &Bytes, since: Micros) {
        for write in self.writes.get_mut(key).unwrap() {
            let is_recent = write.began > 0 && write.acknowledged.is_none_or(|at| at >= since);
            write.in_doubt |= is_recent && write.value.as_ref() == Some(value);
        }
    }

    pub(super) fn destroy(&mut self, key: Key, now: Micros) {
        self.destroyed.insert(key, now);
    }

    /// Guarantees 2 and 3, on what has been answered since the last call.
    pub(super) fn check_answers(&mut self) -> Result<(), String> {
        if let Some(violation) = self.violations.pop() {
            return Err(violation);
        }
        for Read { key, value, began, ended } in std::mem::take(&mut self.reads) {
            // A replica may be stale by what was written since the faults began, and by no more.
            let fresh_as_of =
                self.trouble_during(began, ended).map_or(began, |trouble| trouble.from.min(began));
            let explains = |write: &Write| write.value == value && write.began <= ended;
            if !self.possible(&key, fresh_as_of).any(explains) {
                let what =
                    if value.is_none() { "guarantee 3: a false nil" } else { "guarantee 2: a stale read" };
                return Err(format!("{what}: {key:?} read as {value:?} at {began}; {}", self.story(&key)));
            }
        }
        Ok(())
    }

    /// Guarantee 1: if `key` must have a value, at least `needed` of the disks' `values` are right.
    pub(super) fn check_copies(&self, key: &Key, values: &[&Bytes], needed: usize) -> Result<(), String> {
        let possible: Vec<&Option<Bytes>> =
            self.possible(key, Micros::MAX).map(|write| &write.value).collect();
        let copies = values.iter().filter(|&&value| possible.contains(&&Some(value.clone()))).count();
        if copies >= needed || possible.contains(&&None) || self.destroyed.contains_key(key) {
            return Ok(());
        }
        Err(format!("guarantee 1: {key:?} is on {copies} disks, as {values:?}; {}", self.story(key)))
    }

    /// Guarantees 1 and 4, on what a key holds in the end, once any loss has been accepted.
    pub(super) fn check_final(&self, key: &Key, value: Option<&Bytes>) -> Result<(), String> {
        let is_gone = value.is_none() && self.is_destroyed(key, Micros::MAX);
        if is_gone || self.possible(key, Micros::MAX).any(|write| write.value.as_ref() == value) {
            return Ok(());
        }
        let deleted = self.possible(key, Micros::MAX).all(|write| write.value.is_none());
        let guarantee = if deleted { 4 } else { 1 };
        Err(format!("guarantee {guarantee}: {key:?} ended as {value:?}; {}", self.story(key)))
    }

    /// A scan is a read of every key in its range, including those that it did not return.
    fn scanned(&mut self, range: Option<Range>, items: Vec<(Key, Bytes)>, began: Micros, ended: Micros) {
        let inside = |key: &Key| range.as_ref().is_some_and(|range| range.contains(key));
        let known = items.iter().all(|(key, _)| inside(key) && self.writes.contains_key(key));
        if !known || !items.is_sorted_by(|(a, _), (b, _)| a < b) {
            self.violations.push(format!("guarantee 3: the scan of {range:?} at {began} returned {items:?}"));
        }
        let found: BTreeMap<Key, Bytes> = items.into_iter().collect();
        let read = |key: &Key| Read { key: key.clone(), value: found.get(key).cloned(), began, ended };
        self.reads.extend(self.writes.keys().filter(|key| inside(key)).map(read));
    }

    /// The writes that no write acknowledged before `time` is bound to have replaced.
    fn possible(&self, key: &Key, time: Micros) -> impl Iterator<Item = &Write> {
        let binding: Vec<&Write> = self.binding(key, time).collect();
        let writes = &self.writes[key];
        writes.iter().filter(move |write| !binding.iter().any(|later| self.replaces(later, write, writes)))
    }

    /// The writes acknowledged before `time` that did not go down with a disk.
    fn binding(&self, key: &Key, time: Micros) -> impl Iterator<Item = &Write> {
        let destroyed = self.destroyed.get(key).copied();
        let survived = move |write: &Write| destroyed.is_none_or(|at| write.began > at);
        self.writes[key]
            .iter()
            .filter(move |write| survived(write) && write.acknowledged.is_some_and(|at| at < time))
    }

    fn is_destroyed(&self, key: &Key, time: Micros) -> bool {
        self.destroyed.contains_key(key) && self.binding(key, time).next().is_none()
    }

    fn replaces(&self, later: &Write, earlier: &Write, all: &[Write]) -> bool {
        let Some(acknowledged) = earlier.acknowledged.filter(|&at| at < later.began) else { return false };
        let split = self.trouble_during(later.began, later.began).filter(|trouble| trouble.splits);
        let Some(split) = split.filter(|trouble| acknowledged >= trouble.from.max(1)) else { return true };
        // The two may have been made on replicas that could not hear each other.
        let clocks_may_disagree = later.began - acknowledged <= self.skew;
        let is_forgotten_delete = |write: &Write| {
            let expires = write.began + self.tombstone_life;
            let may_follow = write.acknowledged.is_none_or(|at| at >= later.began);
            write.value.is_none() && may_follow && expires <= split.until.saturating_add(self.skew)
        };
        !(clocks_may_disagree || (earlier.in_doubt && all.iter().any(is_forgotten_delete)))
    }

    fn trouble_during(&self, from: Micros, until: Micros) -> Option<Trouble> {
        self.troubles.iter().copied().find(|trouble| trouble.from <= until && from <= trouble.until)
    }

    fn story(&self, key: &Key) -> String {
        let tell = |write: &Write| {
            let doubt = if write.in_doubt { " in doubt" } else { "" };
            format!("{:?} from {} to {:?}{doubt}", write.value, write.began, write.acknowledged)
        };
        format!("its writes: {}", self.writes[key].iter().map(tell).collect::<Vec<_>>().join(", "))
    }
}

#[test]
fn each_kind_of_wrong_answer_is_caught_and_only_a_fault_excuses_staleness() {
    let (key, mut history) = (Key::from("k"), History::default());
    let write = |history: &mut History, value: Option<&str>, at| {
        history.begin(at, Request::Put(key.clone(), value.map(Bytes::from)), at);
        history.end(at, Ok(Answer::Written { existed: true }), at + 1);
    };
    let read = |history: &mut History, value: Option<&str>, at| {
        history.begin(at, Request::Get(key.clone()), at);
        history.end(at, Ok(Answer::Value { value: value.map(Bytes::from), hops: 0 }), at + 1);
        history.check_answers().map_err(|error| error[..11].to_owned())
    };
    history.declare(key.clone(), Some("oldest".into()));
    history.troubles.push(Trouble { from: 15, until: 35, splits: true });
    write(&mut history, Some("old"), 10);
    write(&mut history, Some("new"), 20);
    assert_eq!(read(&mut history, Some("old"), 30), Ok(()));
    assert_eq!(read(&mut history, Some("oldest"), 30), Err("guarantee 2".into()));
    assert_eq!(read(&mut history, None, 30), Err("guarantee 3".into()));
    assert_eq!(read(&mut history, Some("old"), 40), Err("guarantee 2".into()));
    assert!(history.check_copies(&key, &[&"new".into(), &"old".into()], 2).is_err());
    assert!(history.check_final(&key, None).unwrap_err().starts_with("guarantee 1"));
    write(&mut history, None, 32);
    assert!(history.check_final(&key, Some(&"new".into())).unwrap_err().starts_with("guarantee 4"));
}
