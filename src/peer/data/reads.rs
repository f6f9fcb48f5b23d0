//! Reading the store for a request.

use super::operation::Operation;
use super::outcome::Outcome;
use crate::key::{Key, Range, RangeSet};
use crate::store::{
    Budget, Counted, Date, Direction, Head, NEVER, Read, Reader, Record, Sought, Store, Take,
};

pub(crate) const PAGE: Budget = Budget { entries: 4096, bytes: 1 << 20 };

pub(crate) struct Found {
    pub outcome: Outcome,
    /// The latest deadline of a value that it leaves out as expired.
    pub passed: Date,
}

/// The first part of a range that we can speak for. It is lost throughout, or nowhere.
struct Part {
    range: Range,
    is_lost: bool,
    /// Its bound with the rest, if there is any.
    beyond: Option<Key>,
}

/// What a replica can speak for, and where of that it has only remains.
pub(crate) struct Reach<'a> {
    pub served: Option<&'a Range>,
    pub lost: &'a RangeSet,
}

impl Reach<'_> {
    /// It leaves out what has expired by `date`.
    pub(crate) fn find(&self, store: &Store, operation: &Operation, date: Date) -> Read<Found> {
        let key = operation.key();
        match operation {
            Operation::Count { range, limit } => count(store, Part::of(self, range, None), date, *limit),
            Operation::Scan { range, limit, keys_only, back_from } => {
                let direction = if back_from.is_some() { Direction::Backward } else { Direction::Forward };
                let wanted = if *keys_only { Take::Key } else { Take::All };
                page(store, Part::of(self, range, back_from.as_ref()), direction, date, *limit, wanted)
            }
            Operation::Describe(_) => {
                let describe = |head: Head| (head.value_len(), head.deadline());
                Read::Done(Found::of(store.head(key), date, |head| Outcome::Described(head.map(describe))))
            }
            _ => store.fetch(key).map(move |record| {
                Found::of(record, date, |record| Outcome::Value(record.and_then(|record| record.value)))
            }),
        }
    }
}

impl Found {
    /// `outcome` is shown the record only if it is alive.
    pub(crate) fn of<V>(
        record: Option<Record<V>>,
        date: Date,
        outcome: impl FnOnce(Option<Record<V>>) -> Outcome,
    ) -> Self {
        let passed = record.as_ref().map(Record::deadline).filter(|&deadline| deadline <= date).unwrap_or(0);
        Self { outcome: outcome(record.filter(|record| record.is_alive_on(date))), passed }
    }
}

impl From<Outcome> for Found {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, passed: 0 }
    }
}

fn page(
    store: &Store,
    part: Result<Part, Key>,
    direction: Direction,
    date: Date,
    limit: usize,
    wanted: Take,
) -> Read<Found> {
    let part = match part {
        Ok(part) => part,
        Err(further) => return Read::Done(Outcome::Further(further).into()),
    };
    let budget = Budget { entries: limit.min(PAGE.entries), ..PAGE };
    store.read(&part.range.clone(), Sought::LiveKeys(direction), budget.entries, move |reader: Reader<'_>| {
        let mut passed = 0;
        let (entries, more) = reader.page(budget, |_, head| {
            if head.is_alive_on(date) {
                return wanted;
            } else if head.value.is_some() {
                passed = head.deadline().max(passed);
            }
            Take::Nothing
        });
        let deadlines = entries.iter().map(|entry| entry.record.deadline()).enumerate();
        let deadlines = deadlines.filter(|&(_, deadline)| deadline != NEVER).collect();
        let items = entries.into_iter().filter_map(|entry| Some((entry.key, entry.record.value?))).collect();
        let next = more.or(part.beyond);
        let outcome = if part.is_lost {
            Outcome::Lost { range: part.range, items, next, deadlines }
        } else {
            Outcome::Page { items, next, deadlines }
        };
        Found { outcome, passed }
    })
}

fn count(store: &Store, part: Result<Part, Key>, date: Date, limit: u64) -> Read<Found> {
    match part {
        Ok(part) if part.is_lost => Read::Done(Outcome::lost(&part.range).into()),
        Ok(part) => store.count(&part.range, date, limit).map(|Counted { count, next, passed }| Found {
            outcome: Outcome::Counted { count, next: next.or(part.beyond) },
            passed,
        }),
        Err(further) => Read::Done(Outcome::Further(further).into()),
    }
}

impl Part {
    /// At the start of `range`, or with `back_from` at its end. If that is not ours, returns a key that is nearer to it.
    fn of(reach: &Reach<'_>, range: &Range, back_from: Option<&Key>) -> Result<Self, Key> {
        let from = back_from.unwrap_or(range.start());
        let served = reach.served.and_then(|served| served.intersect(range));
        let served = served.ok_or_else(|| range.start().clone())?;
        let lost = reach.lost.within(&served);
        let whole = RangeSet::of(&served).minus(&lost);
        let mut parts = lost.iter().map(|part| (part, true)).chain(whole.iter().map(|part| (part, false)));
        let is_first = |(part, _): &(&Range, bool)| match back_from {
            Some(_) => part.end() == range.end(),
            None => part.start() == range.start(),
        };
        let (part, is_lost) = parts.find(is_first).ok_or_else(|| served.end().unwrap_or(from).clone())?;
        let beyond = match back_from {
            Some(_) => Some(part.start()).filter(|&start| start > range.start()),
            None => part.end().filter(|_| part.ends_before(range)),
        };
        Ok(Self { range: part.clone(), is_lost, beyond: beyond.cloned() })
    }
}
