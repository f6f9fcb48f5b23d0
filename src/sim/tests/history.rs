//! What clients asked and were told, and the guarantees that it must meet.

use std::collections::BTreeMap;

use crate::key::{Bytes, Key, Range};
use crate::peer::{Answer, Micros, QueryError, Request, Ticket};

/// How much the faults of a trial excuse.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Weather {
    /// Peers join and leave, and nothing fails: every request succeeds, and every read is fresh.
    Calm,
    /// Messages and single peers fail: a request may fail, and a read may be stale.
    Faulty,
    /// Whole groups are out of reach: their ranges may be served empty for a time, and writes
    /// that cannot see each other are ordered by clocks that may be this far apart.
    Outage(Micros),
}

struct Write {
    value: Option<Bytes>,
    began: Micros,
    acknowledged: Option<Micros>,
}

struct Read {
    key: Key,
    value: Option<Bytes>,
    began: Micros,
    ended: Micros,
}

#[derive(Default)]
pub(super) struct History {
    /// Each key's first write is its state at the start.
    writes: BTreeMap<Key, Vec<Write>>,
    reads: Vec<Read>,
    /// With the index of the write, for a put.
    open: BTreeMap<Ticket, (Request, Micros, usize)>,
    failures: Vec<String>,
    malformed: Vec<String>,
}

impl History {
    pub(super) fn declare(&mut self, key: Key, value: Option<Bytes>) {
        self.writes.insert(key, vec![Write { value, began: 0, acknowledged: Some(0) }]);
    }

    pub(super) fn keys(&self) -> Vec<Key> {
        self.writes.keys().cloned().collect()
    }

    pub(super) fn begin(&mut self, ticket: Ticket, request: Request, began: Micros) {
        let mut index = 0;
        if let Request::Put(key, value) = &request {
            let writes = self.writes.get_mut(key).unwrap();
            index = writes.len();
            writes.push(Write { value: value.clone(), began, acknowledged: None });
        }
        self.open.insert(ticket, (request, began, index));
    }

    pub(super) fn end(&mut self, ticket: Ticket, answer: Result<Answer, QueryError>, ended: Micros) {
        let Some((request, began, index)) = self.open.remove(&ticket) else { return };
        match (request, answer) {
            (_, Err(QueryError::Stopped)) => {}
            (request, Err(error)) => self.failures.push(format!("{request:?} at {began}: {error}")),
            (Request::Put(key, _), Ok(Answer::Written { .. })) => {
                self.writes.get_mut(&key).unwrap()[index].acknowledged = Some(ended);
            }
            (Request::Get(key), Ok(Answer::Value { value, .. })) => {
                self.reads.push(Read { key, value, began, ended });
            }
            (Request::Scan(range, _), Ok(Answer::Page { items, next })) => {
                let covered = next.map_or(Some(range.clone()), |next| range.until(&next));
                self.scanned(covered, items, began, ended);
            }
            (request, answer) => self.malformed.push(format!("{request:?} got {answer:?}")),
        }
    }

    /// A scan is a read of every key in its range, including those that it did not return.
    fn scanned(&mut self, range: Option<Range>, items: Vec<(Key, Bytes)>, began: Micros, ended: Micros) {
        let inside = |key: &Key| range.as_ref().is_some_and(|range| range.contains(key));
        let known = items.iter().all(|(key, _)| inside(key) && self.writes.contains_key(key));
        if !known || !items.is_sorted_by(|(a, _), (b, _)| a < b) {
            self.malformed.push(format!("the scan of {range:?} at {began} returned {items:?}"));
        }
        let found: BTreeMap<Key, Bytes> = items.into_iter().collect();
        let read = |key: &Key| Read { key: key.clone(), value: found.get(key).cloned(), began, ended };
        self.reads.extend(self.writes.keys().filter(|key| inside(key)).map(read));
    }

    /// Guarantees 2 and 3, on everything that was read.
    pub(super) fn check_reads(&self, weather: Weather) -> Result<(), String> {
        if let Some(malformed) = self.malformed.first() {
            return Err(format!("guarantee 3: {malformed}"));
        }
        if let Some(failure) = self.failures.first().filter(|_| weather == Weather::Calm) {
            return Err(format!("guarantee 2: with no faults, {failure}"));
        }
        for Read { key, value, began, ended } in &self.reads {
            let excused = value.is_none() && matches!(weather, Weather::Outage(_));
            let fresh_as_of = if weather == Weather::Calm { *began } else { 0 };
            let mut candidates = self.latest(key, fresh_as_of, 0);
            if !excused && !candidates.any(|write| write.value == *value && write.began <= *ended) {
                return Err(format!(
                    "guarantee 2: {key:?} read as {value:?} at {began}; {}",
                    self.story(key)
                ));
            }
        }
        Ok(())
    }

    /// Guarantees 1 and 4, on what a key holds in the end.
    pub(super) fn check_final(
        &self,
        key: &Key,
        value: Option<&Bytes>,
        weather: Weather,
    ) -> Result<(), String> {
        let tolerance = if let Weather::Outage(skew) = weather { skew } else { 0 };
        if self.latest(key, Micros::MAX, tolerance).any(|write| write.value.as_ref() == value) {
            return Ok(());
        }
        let deleted = self.latest(key, Micros::MAX, tolerance).all(|write| write.value.is_none());
        let guarantee = if deleted { 4 } else { 1 };
        Err(format!("guarantee {guarantee}: {key:?} ended as {value:?}; {}", self.story(key)))
    }

    /// The writes that no write acknowledged before `time` is known to have replaced.
    fn latest(&self, key: &Key, time: Micros, tolerance: Micros) -> impl Iterator<Item = &Write> {
        let writes = &self.writes[key];
        let done = writes.iter().filter(|write| write.acknowledged.is_some_and(|at| at < time));
        let newest = done.map(|write| write.began).max().unwrap_or(0);
        writes.iter().filter(move |write| write.acknowledged.is_none_or(|at| at + tolerance >= newest))
    }

    fn story(&self, key: &Key) -> String {
        let tell =
            |write: &Write| format!("{:?} from {} to {:?}", write.value, write.began, write.acknowledged);
        format!("its writes: {}", self.writes[key].iter().map(tell).collect::<Vec<_>>().join(", "))
    }
}

#[test]
fn a_stale_read_a_lost_write_and_a_revived_key_are_each_caught() {
    let (key, mut history) = (Key::from("k"), History::default());
    let write = |history: &mut History, value: Option<&str>, at| {
        history.begin(at, Request::Put(key.clone(), value.map(Bytes::from)), at);
        history.end(at, Ok(Answer::Written { existed: true }), at + 1);
    };
    history.declare(key.clone(), Some("old".into()));
    write(&mut history, Some("new"), 10);
    history.begin(20, Request::Get(key.clone()), 20);
    history.end(20, Ok(Answer::Value { value: Some("old".into()), hops: 0 }), 21);
    assert!(history.check_reads(Weather::Faulty).is_ok());
    assert!(history.check_reads(Weather::Calm).unwrap_err().starts_with("guarantee 2"));
    assert!(history.check_final(&key, None, Weather::Faulty).unwrap_err().starts_with("guarantee 1"));
    write(&mut history, None, 30);
    let revived = history.check_final(&key, Some(&"new".into()), Weather::Faulty);
    assert!(revived.unwrap_err().starts_with("guarantee 4"));
}
