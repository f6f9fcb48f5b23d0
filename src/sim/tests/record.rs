//! Holding real nodes to the check of linearizability, by the record that `tests/deploy/soak` keeps of its clients.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufRead, BufReader};

use serde::Deserialize;

use super::linearizable::Record;
use crate::key::{Bytes, Key, Range};
use crate::peer::{Answer, Condition, Expiry, Micros, QueryError, Request, Scan, Ticket, Update, Updated};

#[derive(Deserialize)]
struct Line {
    at: Micros,
    #[serde(flatten)]
    event: Event,
}

#[derive(Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
enum Event {
    /// A key's state before the first request, and after the last.
    Declare {
        key: String,
        value: Option<String>,
    },
    Final {
        key: String,
        value: Option<String>,
    },

    Put {
        id: Ticket,
        key: String,
        value: Option<String>,
    },
    Incr {
        id: Ticket,
        key: String,
        step: i64,
    },
    Get {
        id: Ticket,
        key: String,
    },
    Scan {
        id: Ticket,
        start: String,
        end: String,
    },

    /// Only a delete says whether there was a value.
    Written {
        id: Ticket,
        existed: Option<bool>,
    },
    Sum {
        id: Ticket,
        number: i64,
    },
    Value {
        id: Ticket,
        value: Option<String>,
    },
    Page {
        id: Ticket,
        items: Vec<(String, String)>,
    },
    Failed {
        id: Ticket,
        is_uncertain: bool,
    },
    /// The same, at a node that was leaving.
    Abandoned {
        id: Ticket,
        is_uncertain: bool,
    },

    Fault,
    /// `pgrid status --wait` has returned. No request that begins from then on may fail.
    Healed,
    Note,
}

#[derive(Debug, Default)]
struct Coverage {
    faults: u64,
    answers: u64,
    answers_outside_faults: u64,
    increments: u64,
}

#[derive(Default)]
struct Judge {
    record: Record,
    coverage: Coverage,
    is_troubled: bool,
    /// The open requests that have met no fault.
    untroubled: BTreeSet<Ticket>,
    read_in_the_end: BTreeSet<Key>,
}

fn judge(lines: impl Iterator<Item = String>) -> Result<Coverage, String> {
    let mut judge = Judge::default();
    for (number, text) in (1..).zip(lines) {
        let Line { at, event } =
            serde_json::from_str(&text).map_err(|error| format!("line {number}: {error}"))?;
        judge.replay(at, event).map_err(|why| format!("{why}\nat line {number}: {text:.300}"))?;
    }
    if let Some(key) = judge.record.keys().find(|&key| !judge.read_in_the_end.contains(key)) {
        return Err(format!("the record has no final value of {key:?}"));
    }
    judge.record.check().map(|()| judge.coverage)
}

impl Judge {
    fn replay(&mut self, at: Micros, event: Event) -> Result<(), String> {
        let bytes = |value: Option<String>| value.map(Bytes::from);
        let read = |value| Ok(Answer::Value { value: bytes(value), hops: 0 });
        let done = |number| Ok(Answer::Updated(Updated { is_done: true, number, ..Updated::default() }));
        let failure =
            |is_uncertain| Err(if is_uncertain { QueryError::Uncertain } else { QueryError::Unavailable });
        match event {
            Event::Declare { key, value } => self.record.declare(key.into(), bytes(value)),
            Event::Final { key, value } => {
                self.read_in_the_end.insert(key.as_str().into());
                self.record.begin(0, Request::Get(key.into()), at);
                self.record.end(0, read(value), at);
            }
            Event::Put { id, key, value: None } => self.begin(id, Request::Put(key.into(), None), at),
            Event::Put { id, key, value } => {
                let set = Update::Set { value: bytes(value), when: Condition::Always, wants_value: false };
                self.begin(id, Request::Update(key.into(), set, Expiry::Never), at);
            }
            Event::Incr { id, key, step } => {
                self.begin(id, Request::Update(key.into(), Update::Add(step), Expiry::Unchanged), at)
            }
            Event::Get { id, key } => self.begin(id, Request::Get(key.into()), at),
            Event::Scan { id, start, end } => {
                let range = Range::new(start.into(), Some(end.into())).ok_or("an empty range")?;
                self.begin(id, Request::Scan(Scan::new(range, usize::MAX)), at);
            }
            Event::Written { id, existed } => {
                self.end(id, existed.map_or(done(0), |existed| Ok(Answer::Written { existed })), at)
            }
            Event::Sum { id, number } => {
                self.coverage.increments += 1;
                self.end(id, done(number), at);
            }
            Event::Value { id, value } => self.end(id, read(value), at),
            Event::Page { id, items } => {
                let items = items.into_iter().map(|(key, value)| (key.into(), value.into())).collect();
                self.end(id, Ok(Answer::Page { items, next: None, deadlines: Vec::new(), lost: None }), at);
            }
            Event::Failed { id, .. } if self.untroubled.contains(&id) => {
                return Err("a request failed with no fault".into());
            }
            Event::Failed { id, is_uncertain } | Event::Abandoned { id, is_uncertain } => {
                self.end(id, failure(is_uncertain), at)
            }
            Event::Fault => {
                (self.is_troubled, self.coverage.faults) = (true, self.coverage.faults + 1);
                self.untroubled.clear();
            }
            Event::Healed => self.is_troubled = false,
            Event::Note => {}
        }
        Ok(())
    }

    fn begin(&mut self, id: Ticket, request: Request, at: Micros) {
        self.untroubled.extend((!self.is_troubled).then_some(id));
        self.record.begin(id, request, at);
    }

    fn end(&mut self, id: Ticket, answer: Result<Answer, QueryError>, at: Micros) {
        self.coverage.answers += 1;
        self.coverage.answers_outside_faults += u64::from(self.untroubled.remove(&id));
        self.record.end(id, answer, at);
    }
}

#[test]
#[ignore = "needs RECORD, the file that tests/deploy/soak writes"]
fn a_record_of_real_nodes() {
    let Ok(path) = std::env::var("RECORD") else {
        panic!("set RECORD to the file that tests/deploy/soak wrote")
    };
    let lines = BufReader::new(File::open(path).unwrap()).lines().map(Result::unwrap);
    let coverage = judge(lines).unwrap_or_else(|why| panic!("{why}"));
    println!("{coverage:?}");
    assert!(coverage.faults > 0 && coverage.increments > 0);
    assert!(
        coverage.answers_outside_faults * 10 > coverage.answers,
        "nearly every answer was during a fault"
    );
}

#[test]
fn a_record_may_have_failures_only_during_a_fault_and_stale_reads_never() {
    let passes = |[during, after]: [&str; 2], last: &str| {
        let events = [
            r#""declare", "key": "k", "value": "old""#,
            r#""fault", "what": "kill""#,
            r#""put", "id": 1, "key": "k", "value": null"#,
            r#""written", "id": 1, "existed": true"#,
            r#""get", "id": 2, "key": "k""#,
            during,
            r#""healed""#,
            r#""scan", "id": 3, "start": "a", "end": "z""#,
            after,
            &format!(r#""final", "key": "k", "value": {last}"#),
        ];
        judge((1..).zip(events).map(|(at, event)| format!(r#"{{"at": {at}, "event": {event}}}"#))).is_ok()
    };
    let [fresh, stale, failed] = [
        r#""value", "id": 2, "value": null"#,
        r#""value", "id": 2, "value": "old""#,
        r#""failed", "id": 2, "is_uncertain": false"#,
    ];
    let [empty, revived, refused] = [
        r#""page", "id": 3, "items": []"#,
        r#""page", "id": 3, "items": [["k", "old"]]"#,
        r#""failed", "id": 3, "is_uncertain": false"#,
    ];
    assert!(passes([fresh, empty], "null") && passes([failed, empty], "null"));
    for wrong in [[stale, empty], [fresh, revived], [fresh, refused]] {
        assert!(!passes(wrong, "null"), "{wrong:?}");
    }
    assert!(!passes([fresh, empty], r#""old""#));
}
