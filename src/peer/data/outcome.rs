//! What a replica answers to a query. It travels in a message, and so is as much a part of the wire format.

use serde::{Deserialize, Serialize};

use super::command::Verdict;
use super::update::Updated;
use crate::key::{Bytes, Key, Range};
use crate::store::{Count, Date, Stamp};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Value(Option<Bytes>),
    Written {
        existed: bool,
    },
    /// The length of the value and its deadline, if there is one.
    Described(Option<(usize, Date)>),
    Retimed(Retimed),
    /// Of a command for an agreed range.
    Verdict(Verdict),
    /// The range has a leader, whom the answer names among its owners.
    Found,
    Superseded(Stamp),
    NoQuorum,
    /// A replica has no room for the value.
    Full,
    Page {
        items: Vec<(Key, Bytes)>,
        next: Option<Key>,
        deadlines: PageDeadlines,
    },
    /// For a scan from the end: others have the keys from here on.
    Further(Key),
    Counted {
        count: Count,
        next: Option<Key>,
    },
    /// The key lies in this lost range. A scan gets what there is of it, as in a page.
    Lost {
        range: Range,
        items: Vec<(Key, Bytes)>,
        next: Option<Key>,
        deadlines: PageDeadlines,
    },
}

/// Of those of a page's items that have one, by their places in it.
pub(crate) type PageDeadlines = Vec<(usize, Date)>;

/// What a change of deadline has found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Retimed {
    pub existed: bool,
    pub had_deadline: bool,
    /// If it was wanted.
    pub value: Option<Bytes>,
}

impl Outcome {
    pub(crate) fn lost(range: &Range) -> Self {
        Self::Lost { range: range.clone(), items: Vec::new(), next: None, deadlines: Vec::new() }
    }

    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Value(Some(value)) | Self::Retimed(Retimed { value: Some(value), .. }) => value.len(),
            Self::Verdict(Verdict::Updated(Updated { value: Some(value), .. })) => value.len(),
            Self::Page { items, .. } | Self::Lost { items, .. } => {
                items.iter().map(|(key, value)| key.len() + value.len()).sum()
            }
            _ => 0,
        }
    }
}
