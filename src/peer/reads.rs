//! A read at the replica that answers it.

use super::message::{Lookup, Message, Operation, Reading, Retime};
use super::outcome::{Outcome, Retimed};
use super::{Core, Errand};
use crate::key::{Key, Range, RangeSet};
use crate::routing::Owners;
use crate::store::{
    Budget, Counted, Date, Direction, Entry, Head, NEVER, Read, Reader, Record, Sought, Take,
};

pub(super) const PAGE: Budget = Budget { entries: 4096, bytes: 1 << 20 };

struct Found {
    outcome: Outcome,
    /// The latest deadline of a value that it leaves out as expired.
    passed: Date,
}

/// The first part of a range that we can speak for. It is lost throughout, or nowhere.
struct Part {
    range: Range,
    is_lost: bool,
    /// Its bound with the rest, if there is any.
    beyond: Option<Key>,
}

/// What a replica can speak for, and where of that it has only remains.
struct Reach<'a> {
    served: Option<&'a Range>,
    lost: &'a RangeSet,
}

/// For an eventual range.
pub(super) fn serve(core: &mut Core, lookup: Lookup) {
    let (key, date) = (lookup.operation.key().clone(), core.likely_date());
    let is_of_one_key = !matches!(lookup.operation, Operation::Count { .. } | Operation::Scan { .. });
    let found = match &lookup.operation {
        _ if is_of_one_key && let Some(lost) = lost_around(core, &key) => {
            Read::Done(Outcome::lost(lost).into())
        }
        Operation::Retime(_) => {
            let record = core.store.fetch(&key);
            return core.after(Errand::Read, record, move |core, record| retime(core, lookup, record));
        }
        other => find(
            core,
            other,
            date,
            Reach { served: core.held.serving().around(&key), lost: core.held.lost() },
        ),
    };
    note_read(core, &lookup);
    core.after(Errand::Read, found, move |core, found| found.answer(core, lookup));
}

/// For the agreed range of `owners`, from the store as it is. Of one that `is_lost` a scan gets what there is.
pub(super) fn serve_agreed(core: &mut Core, mut lookup: Lookup, owners: Owners, is_lost: bool) {
    let reading = lookup.passage.reading;
    let date = if let Reading::AfterExpiry(Some(date)) = reading { date } else { core.likely_date() };
    let lost = if is_lost { RangeSet::of(&owners.range) } else { RangeSet::default() };
    let found = find(core, &lookup.operation, date, Reach { served: Some(&owners.range), lost: &lost });
    note_read(core, &lookup);
    core.after(Errand::Read, found, move |core, Found { outcome, passed }| {
        if passed == 0 || is_lost || reading == Reading::Stale {
            core.reply(lookup.sender(), outcome, Some(Box::new(owners)));
        } else if reading == Reading::Confirmed {
            (lookup.passage.reading, lookup.via) = (Reading::AfterExpiry(None), None);
            core.send(core.id, Message::Lookup(Box::new(lookup)));
        }
    });
}

/// For a stretch that is lost, and of which we have no replica.
pub(super) fn serve_gap(core: &mut Core, lookup: Lookup, gap: &Range) {
    let owners = Owners { range: gap.clone(), peers: Vec::new(), leader: None };
    match lookup.operation {
        Operation::Scan { .. } => serve_agreed(core, lookup, owners, true),
        _ => core.reply(lookup.sender(), Outcome::lost(gap), None),
    }
}

fn find(core: &Core, operation: &Operation, date: Date, reach: Reach<'_>) -> Read<Found> {
    let key = operation.key();
    match operation {
        Operation::Count { range, limit } => count(core, Part::of(&reach, range, None), date, *limit),
        Operation::Scan { range, limit, keys_only, back_from } => {
            let direction = if back_from.is_some() { Direction::Backward } else { Direction::Forward };
            let wanted = if *keys_only { Take::Key } else { Take::All };
            page(core, Part::of(&reach, range, back_from.as_ref()), direction, date, *limit, wanted)
        }
        Operation::Describe(_) => {
            let describe = |head: Head| (head.value_len(), head.deadline());
            Read::Done(Found::of(core.store.head(key), date, |head| Outcome::Described(head.map(describe))))
        }
        _ => core.store.fetch(key).map(move |record| {
            Found::of(record, date, |record| Outcome::Value(record.and_then(|record| record.value)))
        }),
    }
}

impl Found {
    /// `outcome` is shown the record only if it is alive.
    fn of<V>(
        record: Option<Record<V>>,
        date: Date,
        outcome: impl FnOnce(Option<Record<V>>) -> Outcome,
    ) -> Self {
        let passed = record.as_ref().map(Record::deadline).filter(|&deadline| deadline <= date).unwrap_or(0);
        Self { outcome: outcome(record.filter(|record| record.is_alive_on(date))), passed }
    }

    fn answer(self, core: &mut Core, lookup: Lookup) {
        // By our own clock alone, nothing has expired.
        if self.passed > core.date().unwrap_or(0) {
            return;
        }
        core.respond(lookup.origin, lookup.id, lookup.hops, lookup.operation.key(), self.outcome);
    }
}

impl From<Outcome> for Found {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, passed: 0 }
    }
}

fn note_read(core: &mut Core, lookup: &Lookup) {
    // A count is the index's work, and a monitor that polls it should move no range.
    if matches!(lookup.operation, Operation::Count { .. }) {
        return;
    }
    core.activity.served += 1;
    core.activity.last_read = core.clock.now();
    if lookup.hops > 0 {
        core.note_demand(lookup.operation.key());
    } else if core.rules.is_by_range() {
        core.activity.demand.count_local();
    }
}

/// The lost range that keeps us from knowing the value of `key`.
fn lost_around<'a>(core: &'a Core, key: &Key) -> Option<&'a Range> {
    core.held.lost().around(key).filter(|_| core.store.head(key).is_none())
}

/// Makes a revision of `record`, which then goes the way of a write.
fn retime(core: &mut Core, lookup: Lookup, record: Option<Record>) {
    let date = core.likely_date();
    let Operation::Retime(retime) = &lookup.operation else { return };
    let Retime { ref key, deadline, stamp, insist, wants_value } = **retime;
    // An earlier attempt may have made it expire, and may not have reached the others.
    let is_repeat =
        record.as_ref().is_some_and(|record| record.stamp < stamp && record.changed_at() == stamp);
    let record = match record {
        Some(record) if is_repeat || record.is_alive_on(date) => record,
        gone => {
            return Found::of(gone, date, |_| Outcome::Retimed(Retimed::default())).answer(core, lookup);
        }
    };
    let outcome = Outcome::Retimed(Retimed {
        existed: true,
        had_deadline: is_repeat || record.deadline() != NEVER,
        value: record.value.clone().filter(|_| wants_value),
    });
    if record.changed_at() > stamp && !insist {
        return Found::from(Outcome::Superseded(record.changed_at())).answer(core, lookup);
    } else if deadline == NEVER && record.lifetime.is_none() {
        return Found::from(outcome).answer(core, lookup);
    }
    // A later change stands for this one, so it must be made as safe.
    let record = if record.changed_at() < stamp { record.revised(stamp, deadline) } else { record };
    let entry = Entry { record: core.legacy.for_others(key, record), key: key.clone() };
    let operation = Operation::Revise { entry, insist, outcome: Box::new(outcome) };
    core.send(core.id, Message::Lookup(Box::new(Lookup { operation, via: None, ..lookup })));
}

fn page(
    core: &Core,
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
    core.store.read(
        &part.range.clone(),
        Sought::LiveKeys(direction),
        budget.entries,
        move |reader: Reader<'_>| {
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
            let items =
                entries.into_iter().filter_map(|entry| Some((entry.key, entry.record.value?))).collect();
            let next = more.or(part.beyond);
            let outcome = if part.is_lost {
                Outcome::Lost { range: part.range, items, next, deadlines }
            } else {
                Outcome::Page { items, next, deadlines }
            };
            Found { outcome, passed }
        },
    )
}

fn count(core: &Core, part: Result<Part, Key>, date: Date, limit: u64) -> Read<Found> {
    match part {
        Ok(part) if part.is_lost => Read::Done(Outcome::lost(&part.range).into()),
        Ok(part) => core.store.count(&part.range, date, limit).map(|Counted { count, next, passed }| Found {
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
