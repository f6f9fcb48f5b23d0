//! Whether the clients' history is linearizable: whether each command can be given one instant, between its start and
//! its end, such that a single copy of the data would have given the same answers.
//!
//! Keys are checked one by one, which Herlihy and Wing show to be enough in "Linearizability: A Correctness Condition
//! for Concurrent Objects". The model is written apart from the peer's own code. Only an error that says so lets a
//! write take effect unseen, and a search that runs out of time fails.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

use crate::key::{Bytes, Key, Range};
use crate::peer::{Answer, Condition, Expiry, Micros, Misfit, QueryError, Request, Scan, Ticket, Update};
use crate::store::Direction;

const TIME_FOR_A_KEY: Duration = Duration::from_secs(20);
/// The end of a command that may yet take effect.
const OPEN: Micros = i64::MAX as Micros;

/// One command, as far as it concerns one key.
#[derive(Clone, Debug)]
struct Step {
    /// `None` reads.
    update: Option<Update>,
    /// `None` keeps the deadline.
    deadline: Option<Deadline>,
    seen: Seen,
    began: Micros,
    ended: Micros,
}

/// What a client was told. A part that is `None` it was not.
#[derive(Clone, Debug, Default)]
struct Seen {
    existed: Option<bool>,
    value: Option<Option<Bytes>>,
    is_done: Option<bool>,
    /// Inside, `None` is a value that is no number.
    number: Option<Option<i64>>,
}

/// A value may be gone from the first of these times on, and must be from the second.
type Deadline = [Micros; 2];
const NO_DEADLINE: Deadline = [Micros::MAX; 2];

type Cell = Option<(Bytes, Deadline)>;

#[derive(Clone)]
struct Register;

#[derive(Default)]
pub(super) struct Record {
    /// How far the date that any peer goes by may be from the true time.
    pub skew: Micros,
    steps: BTreeMap<Key, Vec<Step>>,
    open: BTreeMap<Ticket, (Request, Micros)>,
    violations: Vec<String>,
    pub succeeded: u64,
}

impl Model for Register {
    /// Nobody sees when a value expires, so this is each that the key may have.
    type State = BTreeSet<Cell>;
    type Op = Step;
    type Metadata = ();

    fn init() -> Self::State {
        [None].into()
    }

    fn step(cells: &Self::State, step: &Step) -> (bool, Self::State) {
        let mut after = BTreeSet::new();
        for cell in cells {
            let [may_go, must_go] = cell.as_ref().map_or(NO_DEADLINE, |(_, deadline)| *deadline);
            after.extend((step.began < must_go).then(|| step.take(cell)).flatten());
            after.extend((may_go <= step.ended).then(|| step.take(&None)).flatten());
        }
        (!after.is_empty(), after)
    }
}

impl Step {
    /// What it leaves of `cell`, unless the client saw something else.
    fn take(&self, cell: &Cell) -> Option<Cell> {
        let old = cell.as_ref().map(|(value, _)| value);
        let deadline = self.deadline.or(cell.as_ref().map(|(_, deadline)| *deadline)).unwrap_or(NO_DEADLINE);
        let (is_done, number, value) = match &self.update {
            None => (false, None, None),
            Some(Update::Set { value, when, .. }) => {
                let is_done = match when {
                    Condition::Always => true,
                    Condition::Absent => old.is_none(),
                    Condition::Present => old.is_some(),
                    Condition::Equal(expected) => old == Some(expected),
                };
                (is_done, None, value.clone())
            }
            Some(Update::Retime { .. }) => (old.is_some(), None, old.cloned()),
            Some(Update::Add(step)) => {
                let before = old.map_or(Some(0), |old| str::from_utf8(old).ok()?.parse::<i64>().ok());
                let sum = before.map(|before| before + step);
                (sum.is_some(), sum, sum.map(|sum| sum.to_string().into()))
            }
            Some(Update::Append(tail)) => {
                let value = Bytes::joined(old.map_or(&[][..], |old| old), tail);
                (true, Some(value.len() as i64), Some(value))
            }
            Some(other) => panic!("the model has no {other:?}"),
        };
        let Seen { existed, value: seen_value, is_done: seen_done, number: seen_number } = &self.seen;
        let fits = existed.is_none_or(|existed| existed == old.is_some())
            && seen_value.as_ref().is_none_or(|seen| seen.as_ref() == old)
            && seen_done.is_none_or(|seen| seen == is_done)
            && seen_number.is_none_or(|seen| seen == number);
        fits.then(|| if is_done { value.map(|value| (value, deadline)) } else { cell.clone() })
    }
}

impl Record {
    /// What `key` has before the first command.
    pub(super) fn declare(&mut self, key: Key, value: Option<Bytes>) {
        let update = Some(Update::Set { value, when: Condition::Always, wants_value: false });
        self.steps
            .insert(key, vec![Step { update, deadline: None, seen: Seen::default(), began: 0, ended: 0 }]);
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.steps.keys()
    }

    pub(super) fn request(&self, ticket: Ticket) -> Option<&Request> {
        self.open.get(&ticket).map(|(request, _)| request)
    }

    pub(super) fn open_reads(&self, key: &Key) -> usize {
        let reads = |(request, _): &&(Request, _)| match request {
            Request::Get(read) => read == key,
            Request::Scan(scan) => scan.range.contains(key),
            _ => false,
        };
        self.open.values().filter(reads).count()
    }

    /// How many writes to `key` have no known outcome, so far. Each doubles the orders that must be tried.
    pub(super) fn unsettled_writes(&self, key: &Key) -> usize {
        let open = self.open.values().filter(|(request, _)| self.written_by(request).contains(key)).count();
        open + self.steps.get(key).into_iter().flatten().filter(|step| step.ended == OPEN).count()
    }

    pub(super) fn begin(&mut self, ticket: Ticket, request: Request, at: Micros) {
        self.written_by(&request).into_iter().for_each(|key| _ = self.steps.entry(key).or_default());
        self.open.insert(ticket, (request, at));
    }

    /// A client that loses its connection is told [`QueryError::Uncertain`].
    pub(super) fn end(&mut self, ticket: Ticket, answer: Result<Answer, QueryError>, ended: Micros) {
        let Some((request, began)) = self.open.remove(&ticket) else { return };
        self.succeeded += u64::from(answer.is_ok());
        let (mut keys, wants_value) = (self.written_by(&request), wants_value(&request));
        let (seen, ended) = match (&request, answer) {
            (_, Err(QueryError::Uncertain)) => (Seen::default(), OPEN),
            (_, Err(QueryError::Misfit(Misfit::NotAnInteger))) => {
                (Seen { number: Some(None), ..Seen::default() }, ended)
            }
            (_, Err(_)) => return,
            (Request::Get(key), Ok(Answer::Value { value, .. })) => {
                return self.read(key.clone(), value, began, ended);
            }
            (Request::Scan(scan), Ok(Answer::Page { items, next, .. })) => {
                return self.scanned(scan, items, next, began, ended);
            }
            (Request::DeleteRange(_), Ok(Answer::Deleted { next, .. })) => {
                keys.retain(|key| next.as_ref().is_none_or(|next| key < next));
                (Seen::default(), ended)
            }
            (_, Ok(Answer::Written { existed })) => {
                (Seen { existed: Some(existed), ..Seen::default() }, ended)
            }
            (_, Ok(Answer::Retimed(found))) => (
                Seen {
                    existed: Some(found.existed),
                    value: wants_value.then_some(found.value),
                    ..Seen::default()
                },
                ended,
            ),
            (Request::Update(_, update, _), Ok(Answer::Updated(updated))) => {
                let seen = match update {
                    Update::Add(_) | Update::Append(_) => {
                        Seen { number: Some(Some(updated.number)), ..Seen::default() }
                    }
                    _ => Seen {
                        is_done: Some(updated.is_done),
                        value: wants_value.then_some(updated.value),
                        ..Seen::default()
                    },
                };
                (seen, ended)
            }
            (_, answer) => return self.violations.push(format!("{request:?} got {answer:?}")),
        };
        let Some((update, expiry)) = update_of(request) else { return };
        let deadline = match expiry {
            Expiry::Unchanged => None,
            Expiry::After(span) => {
                let span = span.as_micros() as Micros;
                Some([(began + span).saturating_sub(self.skew), (ended + span).saturating_add(self.skew)])
            }
            _ => Some(NO_DEADLINE),
        };
        let step = Step { update: Some(update), deadline, seen, began, ended };
        keys.into_iter().for_each(|key| self.steps.entry(key).or_default().push(step.clone()));
    }

    /// From now on, nothing is known of when a value expires.
    pub(super) fn distrust_clocks(&mut self) {
        self.skew = OPEN;
        let deadlines = self.steps.values_mut().flatten().filter_map(|step| step.deadline.as_mut());
        deadlines
            .filter(|deadline| **deadline != NO_DEADLINE)
            .for_each(|deadline| *deadline = [0, Micros::MAX]);
    }

    pub(super) fn check(mut self) -> Result<(), String> {
        for ticket in Vec::from_iter(self.open.keys().copied()) {
            self.end(ticket, Err(QueryError::Uncertain), OPEN);
        }
        self.violations.pop().map_or(Ok(()), Err)?;
        self.steps.iter_mut().try_for_each(|(key, steps)| check_key(key, steps))
    }

    fn written_by(&self, request: &Request) -> Vec<Key> {
        match request {
            Request::Put(key, _) | Request::PutExpiring(key, ..) => vec![key.clone()],
            Request::Retime { key, .. } | Request::Update(key, ..) => vec![key.clone()],
            Request::DeleteRange(range) => self.keys_in(range),
            _ => Vec::new(),
        }
    }

    fn keys_in(&self, range: &Range) -> Vec<Key> {
        self.steps
            .range::<Key, _>(range.start()..)
            .map(|(key, _)| key)
            .take_while(|key| range.contains(key))
            .cloned()
            .collect()
    }

    fn read(&mut self, key: Key, value: Option<Bytes>, began: Micros, ended: Micros) {
        let seen = Seen { value: Some(value), ..Seen::default() };
        self.steps.entry(key).or_default().push(Step { update: None, deadline: None, seen, began, ended });
    }

    /// A page is a read of every key in its range, also of those that it leaves out.
    fn scanned(
        &mut self,
        scan: &Scan,
        mut items: Vec<(Key, Bytes)>,
        next: Option<Key>,
        began: Micros,
        ended: Micros,
    ) {
        let covered = match (next, scan.direction) {
            (None, _) => Some(scan.range.clone()),
            (Some(next), Direction::Forward) => scan.range.until(&next),
            (Some(next), Direction::Backward) => scan.range.from(&next),
        };
        if scan.direction == Direction::Backward {
            items.reverse();
        }
        let keys = covered.map(|covered| self.keys_in(&covered)).unwrap_or_default();
        if !(items.is_sorted_by(|a, b| a.0 < b.0) && items.iter().all(|(key, _)| keys.contains(key))) {
            self.violations.push(format!("{scan:?} at {began} returned {items:?}"));
        }
        let mut found = BTreeMap::from_iter(items);
        keys.into_iter().for_each(|key| self.read(key.clone(), found.remove(&key), began, ended));
    }
}

fn wants_value(request: &Request) -> bool {
    matches!(
        request,
        Request::Retime { wants_value: true, .. }
            | Request::Update(_, Update::Set { wants_value: true, .. }, _)
    )
}

fn update_of(request: Request) -> Option<(Update, Expiry)> {
    let set = |value| Update::Set { value, when: Condition::Always, wants_value: false };
    Some(match request {
        Request::Put(_, value) => (set(value), Expiry::Never),
        Request::PutExpiring(_, value, expiry) => (set(Some(value)), expiry),
        Request::Retime { expiry, wants_value, .. } => {
            (Update::Retime { when: Vec::new(), wants_value }, expiry)
        }
        Request::Update(_, update, expiry) => (update, expiry),
        Request::DeleteRange(_) => (set(None), Expiry::Never),
        _ => return None,
    })
}

fn check_key(key: &Key, steps: &mut Vec<Step>) -> Result<(), String> {
    // A read fits wherever a shorter one of the same value does, within its time. Leaving it out spares the search.
    steps.sort_by_key(|step| std::cmp::Reverse(step.began));
    let mut soonest_ends: BTreeMap<Option<Bytes>, Micros> = BTreeMap::new();
    steps.retain(|step| {
        let (None, Some(value)) = (&step.update, &step.seen.value) else { return true };
        let soonest = soonest_ends.entry(value.clone()).or_insert(Micros::MAX);
        std::mem::replace(soonest, step.ended.min(*soonest)) > step.ended
    });
    steps.reverse();
    let operation = |step: &Step| Operation::<Register> {
        client_id: None,
        call_time: step.began as i64,
        return_time: step.ended as i64,
        op: step.clone(),
        metadata: None,
    };
    let verdict = match check_operations_timeout(&Vec::from_iter(steps.iter().map(operation)), TIME_FOR_A_KEY)
    {
        CheckResult::Ok => return Ok(()),
        CheckResult::Illegal => "is not linearizable",
        CheckResult::Unknown => "took too long to check",
    };
    let tell = |Step { update, deadline, seen, began, ended }: &Step| {
        let ended = if *ended == OPEN { "?".to_owned() } else { ended.to_string() };
        let deadline = deadline.filter(|&deadline| deadline != NO_DEADLINE);
        format!("\n    {began} to {ended}: {update:?}, deadline {deadline:?}: {seen:?}")
    };
    Err(format!("the history of {key:?} {verdict}:{}", String::from_iter(steps.iter().take(200).map(tell))))
}

#[test]
fn a_history_passes_only_if_one_copy_could_have_given_its_answers() {
    use crate::peer::Updated;
    let key = || Key::from("k");
    let put = |value: &str, answer| (Request::Put(key(), Some(value.into())), answer);
    let written = || Ok(Answer::Written { existed: true });
    let get = |value: &str| (Request::Get(key()), Ok(Answer::Value { value: Some(value.into()), hops: 0 }));
    let nil = || (Request::Get(key()), Ok(Answer::Value { value: None, hops: 0 }));
    let add = |number| {
        (
            Request::Update(key(), Update::Add(1), Expiry::Unchanged),
            Ok(Answer::Updated(Updated { number, ..Updated::default() })),
        )
    };
    let brief =
        || (Request::PutExpiring(key(), "2".into(), Expiry::After(Duration::from_micros(10))), written());
    type Exchange = (Request, Result<Answer, QueryError>);
    let passes = |history: Vec<(Micros, Micros, Exchange)>| {
        let mut record = Record::default();
        record.declare(key(), Some("1".into()));
        for (ticket, (began, ended, (request, answer))) in (0..).zip(history) {
            record.begin(ticket, request, began);
            record.end(ticket, answer, ended);
        }
        record.check().is_ok()
    };
    assert!(passes(vec![(1, 9, put("2", written())), (2, 3, get("1")), (4, 5, get("2"))]));
    assert!(!passes(vec![(1, 9, put("2", written())), (2, 3, get("2")), (4, 5, get("1"))]));
    assert!(passes(vec![(1, 2, put("2", Err(QueryError::Uncertain))), (3, 4, get("1")), (5, 6, get("2"))]));
    assert!(!passes(vec![(1, 2, put("2", Err(QueryError::Unavailable))), (5, 6, get("2"))]));
    assert!(passes(vec![(1, 9, add(3)), (2, 8, add(2))]));
    assert!(!passes(vec![(1, 9, add(2)), (2, 8, add(2))]));
    assert!(!passes(vec![(1, 2, add(2)), (3, 4, get("3"))]));
    assert!(passes(vec![(1, 5, brief()), (12, 12, get("2")), (13, 13, nil())]));
    assert!(!passes(vec![(1, 5, brief()), (12, 12, nil()), (13, 13, get("2"))]));
    assert!(
        !passes(vec![(1, 5, brief()), (6, 7, nil())]) && !passes(vec![(1, 5, brief()), (20, 21, get("2"))])
    );
}
