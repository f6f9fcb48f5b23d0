//! Holding real nodes to the [`History`] checker, by the record that `tests/deploy/soak` keeps of its clients.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufRead, BufReader};

use serde::Deserialize;

use super::history::{History, Trouble};
use crate::key::{Bytes, Key, Range};
use crate::peer::{Answer, Micros, QueryError, Request, Scan, Ticket};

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
    Get {
        id: Ticket,
        key: String,
    },
    Scan {
        id: Ticket,
        start: String,
        end: String,
    },

    Written {
        id: Ticket,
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
        error: String,
    },
    /// Its node was leaving.
    Abandoned {
        id: Ticket,
    },

    Fault,
    /// `pgrid status --wait` has returned. Nothing is excused from then on.
    Healed,
    Note,
}

#[derive(Debug, Default)]
struct Coverage {
    faults: u64,
    /// Those that ended outside a fault must have succeeded, and most of them been fresh.
    answers: u64,
    answers_outside_faults: u64,
    final_values: u64,
}

fn judge(lines: impl Iterator<Item = String>) -> Result<Coverage, String> {
    let (mut history, mut coverage, mut read_in_the_end) =
        (History::default(), Coverage::default(), BTreeSet::new());
    for (number, text) in (1..).zip(lines) {
        let Line { at, event } =
            serde_json::from_str(&text).map_err(|error| format!("line {number}: {error}"))?;
        if let Event::Final { key, .. } = &event {
            read_in_the_end.insert(Key::from(&**key));
        }
        let checked = replay(&mut history, &mut coverage, at, event).and_then(|()| history.check_answers());
        checked.map_err(|why| format!("{why}\nat line {number}: {text:.300}"))?;
    }
    match history.keys().into_iter().find(|key| !read_in_the_end.contains(key)) {
        Some(key) => Err(format!("the record has no final value of {key:?}")),
        None => Ok(coverage),
    }
}

fn replay(history: &mut History, coverage: &mut Coverage, at: Micros, event: Event) -> Result<(), String> {
    let bytes = |value: Option<String>| value.map(Bytes::from);
    let is_troubled = history.troubles.last().is_some_and(|trouble| trouble.until >= at);
    let mut answer = |history: &mut History, id: Ticket, answer: Result<Answer, QueryError>| {
        coverage.answers += 1;
        coverage.answers_outside_faults += u64::from(!is_troubled);
        history.end(id, answer, at);
    };
    match event {
        Event::Declare { key, value } => history.declare(key.into(), bytes(value)),
        Event::Final { key, value } => {
            coverage.final_values += 1;
            history.check_final(&key.into(), bytes(value).as_ref(), [at; 2])?;
        }
        Event::Put { id, key, value } => history.begin(id, Request::Put(key.into(), bytes(value)), at),
        Event::Get { id, key } => history.begin(id, Request::Get(key.into()), at),
        Event::Scan { id, start, end } => {
            let range = Range::new(start.into(), Some(end.into())).ok_or("an empty range")?;
            history.begin(id, Request::Scan(Scan::new(range, usize::MAX)), at);
        }
        Event::Written { id } => answer(history, id, Ok(Answer::Written { existed: false })),
        Event::Value { id, value } => answer(history, id, Ok(Answer::Value { value: bytes(value), hops: 0 })),
        Event::Page { id, items } => {
            let items = items.into_iter().map(|(key, value)| (key.into(), value.into())).collect();
            answer(
                history,
                id,
                Ok(Answer::Page { items, next: None, deadlines: Default::default(), lost: None }),
            );
        }
        Event::Failed { id, error } if error.contains("LOST") => answer(history, id, Err(QueryError::Lost)),
        Event::Failed { id, .. } => answer(history, id, Err(QueryError::Unavailable)),
        Event::Abandoned { id } => history.end(id, Err(QueryError::Stopped), at),
        Event::Fault if !is_troubled => {
            coverage.faults += 1;
            // No side of a fault in the soak but the largest has two nodes, which it takes to acknowledge a write.
            history.troubles.push(Trouble { from: at, until: Micros::MAX, splits: false });
        }
        Event::Healed => {
            history.troubles.iter_mut().for_each(|trouble| trouble.until = trouble.until.min(at))
        }
        Event::Fault | Event::Note => {}
    }
    Ok(())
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
    assert!(coverage.faults > 0 && coverage.final_values > 0);
    assert!(
        coverage.answers_outside_faults * 10 > coverage.answers,
        "nearly every answer was during a fault"
    );
}

#[test]
fn a_record_may_have_stale_reads_and_failures_only_during_a_fault() {
    let verdict = |[during, after]: [&str; 2], last: &str| {
        let events = [
            r#""declare", "key": "k", "value": "old""#,
            r#""fault", "what": "kill""#,
            r#""put", "id": 1, "key": "k", "value": null"#,
            r#""written", "id": 1"#,
            r#""get", "id": 2, "key": "k""#,
            during,
            r#""healed""#,
            r#""scan", "id": 3, "start": "a", "end": "z""#,
            after,
            &format!(r#""final", "key": "k", "value": {last}"#),
        ];
        let lines = (1..).zip(events).map(|(at, event)| format!(r#"{{"at": {at}, "event": {event}}}"#));
        judge(lines).map(drop).map_err(|why| why[..11].to_owned())
    };
    let [stale, unheard_of, failed] = [
        r#""value", "id": 2, "value": "old""#,
        r#""value", "id": 2, "value": "x""#,
        r#""failed", "id": 2, "error": """#,
    ];
    let [empty, revived, refused] = [
        r#""page", "id": 3, "items": []"#,
        r#""page", "id": 3, "items": [["k", "old"]]"#,
        r#""failed", "id": 3, "error": "TRYAGAIN""#,
    ];
    assert_eq!([verdict([stale, empty], "null"), verdict([failed, empty], "null")], [Ok(()), Ok(())]);
    for wrong in [[unheard_of, empty], [stale, revived], [stale, refused]] {
        assert_eq!(verdict(wrong, "null"), Err("guarantee 2".into()), "{wrong:?}");
    }
    assert_eq!(verdict([stale, empty], r#""old""#), Err("guarantee 4".into()));
}
