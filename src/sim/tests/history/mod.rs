//! What clients asked and were told, and the guarantees that it must meet.
//!
//! Every excuse here is one that `docs/guarantees.md` lists, and is tied to the fault that earns it.

mod deadlines;

use std::collections::BTreeMap;

use crate::key::{Bytes, Key, Range};
use crate::peer::{Answer, Micros, QueryError, Request, Retimed, Scan, Ticket};
use crate::store::Direction;
pub(super) use deadlines::Clocks;
use deadlines::{Deadline, Retime};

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
    /// It replaces what was acknowledged before this. A range delete replaces only what its scan must have seen.
    replaces_until: Micros,
    deadline: Deadline,
    /// When a read showed that it had expired.
    seen_expired: Option<Micros>,
}

impl Write {
    fn new(value: Option<Bytes>, began: Micros, deadline: Deadline) -> Self {
        Self { value, began, acknowledged: None, replaces_until: began, deadline, seen_expired: None }
    }
}

struct Read {
    key: Key,
    value: Option<Bytes>,
    began: Micros,
    ended: Micros,
}

type Places = Vec<(Key, usize)>;

#[derive(Default)]
pub(super) struct History {
    /// In order of time.
    pub troubles: Vec<Trouble>,
    /// How far apart two clocks have been.
    pub skew: Micros,
    pub clocks: Clocks,
    /// As in agreed ranges. The replicas of an eventual one each go by their own date.
    pub expires_everywhere_at_once: bool,
    /// So many disks are gone that a range may stay lost after the faults have ended.
    pub may_stay_lost: bool,
    /// Each key's first write is its state at the start.
    writes: BTreeMap<Key, Vec<Write>>,
    retimes: BTreeMap<Key, Vec<Retime>>,
    /// When a key's latest state last went down with a disk that alone had it.
    destroyed: BTreeMap<Key, Micros>,
    /// Those that have not been checked yet.
    reads: Vec<Read>,
    /// With the keys that each may change, and its place among their writes or retimes.
    open: BTreeMap<Ticket, (Request, Micros, Places)>,
    violations: Vec<String>,
}

impl History {
    pub(super) fn declare(&mut self, key: Key, value: Option<Bytes>) {
        self.writes
            .insert(key, vec![Write { acknowledged: Some(0), ..Write::new(value, 0, Deadline::NEVER) }]);
    }

    pub(super) fn keys(&self) -> Vec<Key> {
        self.writes.keys().cloned().collect()
    }

    pub(super) fn begin(&mut self, ticket: Ticket, request: Request, began: Micros) {
        let mut add = |key: &Key, value: Option<&Bytes>, deadline| {
            let writes = self.writes.get_mut(key).unwrap();
            writes.push(Write::new(value.cloned(), began, deadline));
            (key.clone(), writes.len() - 1)
        };
        let places = match &request {
            Request::Put(key, value) => vec![add(key, value.as_ref(), Deadline::NEVER)],
            Request::PutExpiring(key, value, expiry) => {
                vec![add(key, Some(value), Deadline::of(*expiry, began))]
            }
            Request::Retime { key, expiry, .. } => {
                let retimes = self.retimes.entry(key.clone()).or_default();
                retimes.push(Retime {
                    began,
                    acknowledged: None,
                    is_answered: false,
                    deadline: Deadline::of(*expiry, began),
                });
                vec![(key.clone(), retimes.len() - 1)]
            }
            Request::DeleteRange(range) => {
                let delete = |(key, writes): (&Key, &mut Vec<Write>)| {
                    writes.push(Write::new(None, began, Deadline::NEVER));
                    (key.clone(), writes.len() - 1)
                };
                self.writes.iter_mut().filter(|(key, _)| range.contains(key)).map(delete).collect()
            }
            _ => Vec::new(),
        };
        self.open.insert(ticket, (request, began, places));
    }

    pub(super) fn end(&mut self, ticket: Ticket, answer: Result<Answer, QueryError>, ended: Micros) {
        let Some((request, began, places)) = self.open.remove(&ticket) else { return };
        match (request, answer) {
            (_, Err(QueryError::Stopped)) => {}
            (Request::Put(..) | Request::PutExpiring(..), Err(QueryError::Lost)) => {
                self.violations.push(format!("guarantee 2: a write at {began} was refused as lost"));
            }
            (_, Err(QueryError::Lost)) if self.may_stay_lost => {}
            (_, Err(_)) if self.trouble_during(began, ended).is_some() => {}
            (request, Err(error)) => {
                self.violations.push(format!("guarantee 2: with no faults, {request:?} at {began}: {error}"));
            }
            (Request::Put(key, _) | Request::PutExpiring(key, ..), Ok(Answer::Written { .. })) => {
                let deadline = self.settled_deadline(&key, places[0].1, ended);
                let write = &mut self.writes.get_mut(&key).unwrap()[places[0].1];
                (write.acknowledged, write.deadline) = (Some(ended), deadline);
            }
            (Request::Get(key), Ok(Answer::Value { value, .. })) => {
                self.reads.push(Read { key, value, began, ended });
            }
            (Request::Retime { key, .. }, Ok(Answer::Retimed(Retimed { existed, value, .. }))) => {
                let retime = &mut self.retimes.get_mut(&key).unwrap()[places[0].1];
                (retime.acknowledged, retime.is_answered) = (existed.then_some(ended), true);
                retime.deadline.fixed_by(ended);
                // A repeat may find that it has already made the value expire.
                self.reads.extend((existed == value.is_some()).then_some(Read { key, value, began, ended }));
            }
            (Request::Scan(Scan { range, direction, .. }), Ok(Answer::Page { mut items, next, .. })) => {
                if direction == Direction::Backward {
                    items.reverse();
                }
                self.scanned(covered(&range, direction, next), items, began, ended);
            }
            (Request::Count(range, _), Ok(Answer::Counted { count, next })) => {
                self.counted(covered(&range, Direction::Forward, next), count.keys, began, ended);
            }
            (Request::DeleteRange(range), Ok(Answer::Deleted { next, .. })) => {
                let covered = covered(&range, Direction::Forward, next);
                for (key, place) in places.into_iter().filter(|(key, _)| is_in(&covered, key)) {
                    self.deleted_in_range(&key, place, began, ended);
                }
            }
            (request, answer) => self.violations.push(format!("guarantee 3: {request:?} got {answer:?}")),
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
        for read in std::mem::take(&mut self.reads) {
            let Read { key, value, began, ended } = &read;
            if !self.could_read(key, *began, *ended).contains(&value.as_ref()) {
                let what =
                    if value.is_none() { "guarantee 3: a false nil" } else { "guarantee 2: a stale read" };
                return Err(format!("{what}: {key:?} read as {value:?} at {began}; {}", self.story(key)));
            }
            self.check_return(&read)?;
        }
        Ok(())
    }

    /// Guarantee 1: if `key` must have a value, at least `needed` of the disks' `values` are right.
    pub(super) fn check_copies(
        &self,
        key: &Key,
        values: &[&Bytes],
        needed: usize,
        now: Micros,
    ) -> Result<(), String> {
        let possible = Vec::from_iter(self.possible(key, Micros::MAX).map(|write| write.value.as_ref()));
        let copies = values.iter().filter(|&&value| possible.contains(&Some(value))).count();
        // A replica that has missed a change of deadline expires its copy, but that was not one of those needed.
        let may_have_expired =
            || self.possible(key, Micros::MAX).any(|write| self.may_have_expired(key, write, now, now));
        if copies >= needed
            || possible.contains(&None)
            || may_have_expired()
            || self.destroyed.contains_key(key)
        {
            return Ok(());
        }
        Err(format!("guarantee 1: {key:?} is on {copies} disks, as {values:?}; {}", self.story(key)))
    }

    /// Guarantees 1 and 4, on what a key holds in the end, once any loss has been accepted.
    pub(super) fn check_final(
        &self,
        key: &Key,
        value: Option<&Bytes>,
        [began, ended]: [Micros; 2],
    ) -> Result<(), String> {
        let is_gone = value.is_none() && self.is_destroyed(key, Micros::MAX);
        if is_gone || self.states(key, Micros::MAX, began, ended).contains(&value) {
            return Ok(());
        }
        let deleted = self.states(key, Micros::MAX, began, ended).iter().all(Option::is_none);
        let guarantee = if deleted { 4 } else { 1 };
        Err(format!("guarantee {guarantee}: {key:?} ended as {value:?}; {}", self.story(key)))
    }

    /// A scan is a read of every key in its range, including those that it did not return.
    fn scanned(&mut self, range: Option<Range>, items: Vec<(Key, Bytes)>, began: Micros, ended: Micros) {
        let inside = |key: &Key| is_in(&range, key);
        let known = items.iter().all(|(key, _)| inside(key) && self.writes.contains_key(key));
        if !known || !items.is_sorted_by(|(a, _), (b, _)| a < b) {
            self.violations.push(format!("guarantee 3: the scan of {range:?} at {began} returned {items:?}"));
        }
        let found: BTreeMap<Key, Bytes> = items.into_iter().collect();
        let read = |key: &Key| Read { key: key.clone(), value: found.get(key).cloned(), began, ended };
        self.reads.extend(self.writes.keys().filter(|key| inside(key)).map(read));
    }

    fn counted(&mut self, range: Option<Range>, count: u64, began: Micros, ended: Micros) {
        let (mut least, mut most) = (0, 0);
        for states in
            self.writes.keys().filter(|key| is_in(&range, key)).map(|key| self.could_read(key, began, ended))
        {
            least += u64::from(states.iter().all(Option::is_some));
            most += u64::from(states.iter().any(Option::is_some));
        }
        if !(least..=most).contains(&count) {
            self.violations.push(format!(
                "guarantee 3: {range:?} was counted at {began} as {count}, not {least} to {most}"
            ));
        }
    }

    /// A range delete leaves alone a key that it does not see, and what hid that may yet be undone.
    fn deleted_in_range(&mut self, key: &Key, place: usize, began: Micros, ended: Micros) {
        let (fresh_as_of, own) = (self.fresh_as_of(began, ended), &self.writes[key][place]);
        let may_hide = |write: &Write| match write.value {
            None => write.acknowledged.is_none() && !std::ptr::eq(write, own),
            Some(_) => self.may_have_expired(key, write, fresh_as_of, ended),
        };
        if !self.destroyed.contains_key(key) && !self.possible(key, fresh_as_of).any(may_hide) {
            let write = &mut self.writes.get_mut(key).unwrap()[place];
            (write.acknowledged, write.replaces_until) = (Some(ended), fresh_as_of);
        }
    }

    fn could_read(&self, key: &Key, began: Micros, ended: Micros) -> Vec<Option<&Bytes>> {
        self.states(key, self.fresh_as_of(began, ended), began, ended)
    }

    /// What a replica can show from `began` to `ended`, if it has all that was acknowledged before `fresh_as_of`.
    fn states(&self, key: &Key, fresh_as_of: Micros, began: Micros, ended: Micros) -> Vec<Option<&Bytes>> {
        let mut states = Vec::new();
        for write in self.possible(key, fresh_as_of).filter(|write| write.began <= ended) {
            states.extend(
                self.may_be_alive(key, write, fresh_as_of, began, ended).then_some(write.value.as_ref()),
            );
            states.extend(self.may_have_expired(key, write, fresh_as_of, ended).then_some(None));
        }
        states
    }

    /// A replica may be stale by what was written since the faults began, and by no more.
    fn fresh_as_of(&self, began: Micros, ended: Micros) -> Micros {
        self.trouble_during(began, ended).map_or(began, |trouble| trouble.from.min(began))
    }

    /// The writes that no write acknowledged before `time` is bound to have replaced.
    fn possible(&self, key: &Key, time: Micros) -> impl Iterator<Item = &Write> {
        let binding: Vec<&Write> = self.binding(key, time).collect();
        self.writes[key]
            .iter()
            .filter(move |write| !binding.iter().rev().any(|later| self.replaces(later, write)))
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

    fn replaces(&self, later: &Write, earlier: &Write) -> bool {
        let Some(acknowledged) = earlier.acknowledged.filter(|&at| at < later.replaces_until) else {
            return false;
        };
        // The two may have been made on replicas that could not hear each other, and whose clocks disagree.
        let is_apart = |trouble: Trouble| trouble.splits && acknowledged >= trouble.from.max(1);
        !self.trouble_during(later.began, later.began).is_some_and(is_apart)
            || later.began - acknowledged > self.skew
    }

    fn trouble_during(&self, from: Micros, until: Micros) -> Option<Trouble> {
        self.troubles.iter().copied().find(|trouble| trouble.from <= until && from <= trouble.until)
    }

    fn story(&self, key: &Key) -> String {
        let tell = |write: &Write| {
            format!("{:?} from {} to {:?}{}", write.value, write.began, write.acknowledged, write.deadline)
        };
        let retimes = self.retimes(key).iter().map(|retime| {
            format!("a retime from {} to {:?}{}", retime.began, retime.acknowledged, retime.deadline)
        });
        format!(
            "its writes: {}",
            self.writes[key].iter().map(tell).chain(retimes).collect::<Vec<_>>().join(", ")
        )
    }
}

/// The part of `range` that a page speaks for.
fn covered(range: &Range, direction: Direction, bound: Option<Key>) -> Option<Range> {
    match (bound, direction) {
        (None, _) => Some(range.clone()),
        (Some(bound), Direction::Forward) => range.until(&bound),
        (Some(bound), Direction::Backward) => range.from(&bound),
    }
}

fn is_in(range: &Option<Range>, key: &Key) -> bool {
    range.as_ref().is_some_and(|range| range.contains(key))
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
    assert!(history.check_copies(&key, &[&"new".into(), &"old".into()], 2, 40).is_err());
    assert!(history.check_final(&key, None, [40; 2]).unwrap_err().starts_with("guarantee 1"));
    write(&mut history, None, 32);
    assert!(history.check_final(&key, Some(&"new".into()), [40; 2]).unwrap_err().starts_with("guarantee 4"));
}
