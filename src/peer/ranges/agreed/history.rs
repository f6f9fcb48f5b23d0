//! The last operations on a range, and why each was made.
//!
//! A leader logs its decision before it acts on it, so every replica has the same history. That follows the range
//! through splits, merges and moves. It is kept in memory alone, where it costs a write nothing.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::key::Range;
use crate::peer::io::Micros;
use crate::routing::PeerId;

const MAX_DECISIONS: usize = 16;
/// Of a rule's name, and of its facts.
const MAX_TEXT_LEN: usize = 1024;
/// A range that gets the same change so often is being moved to and fro.
const OSCILLATION_REPEATS: usize = 3;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Decision {
    /// By the clock that the peers share.
    pub at: Micros,
    /// As it was then.
    pub range: Range,
    pub outcome: Outcome,
    pub cause: Cause,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Split { parts: usize },
    Merge,
    Copies { added: Vec<PeerId>, dropped: Vec<PeerId> },
    Lead(PeerId),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Cause {
    /// Where the rule ran.
    pub peer: PeerId,
    pub rule: String,
    pub facts: String,
}

/// The latest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct History(VecDeque<Arc<Decision>>);

impl Cause {
    pub(super) fn new(peer: PeerId, rule: &str, facts: &str) -> Self {
        let [rule, facts] =
            [rule, facts].map(|text| text[..text.floor_char_boundary(MAX_TEXT_LEN)].to_owned());
        Self { peer, rule, facts }
    }
}

impl Decision {
    fn does_the_same_as(&self, other: &Self) -> bool {
        self.range == other.range && self.outcome == other.outcome
    }
}

impl History {
    pub(crate) fn decisions(&self) -> impl Iterator<Item = &Decision> {
        self.0.iter().map(Arc::as_ref)
    }

    /// The latest decision that has been made again and again `since` then, with others in between.
    pub(crate) fn oscillation(&self, since: Micros) -> Option<&Decision> {
        let recent = || self.decisions().take_while(|decision| decision.at >= since);
        recent().find(|decision| {
            recent().filter(|other| other.does_the_same_as(decision)).count() >= OSCILLATION_REPEATS
        })
    }

    /// One that only repeats the last is another try at it, and takes its place.
    pub(super) fn record(&mut self, decision: Arc<Decision>) {
        self.0.pop_front_if(|last| last.does_the_same_as(&decision));
        self.0.push_front(decision);
        self.0.truncate(MAX_DECISIONS);
    }

    pub(super) fn call_off(&mut self) {
        self.0.pop_front_if(|last| matches!(last.outcome, Outcome::Copies { .. } | Outcome::Merge));
    }

    /// Of a range that has taken in another.
    pub(super) fn merge(&mut self, other: Self) {
        let mut all = Vec::from_iter(self.0.drain(..).chain(other.0));
        all.sort_by_key(|decision| std::cmp::Reverse(decision.at));
        // The two have the same past up to their split.
        all.dedup_by(|next, kept| next.at == kept.at && next.does_the_same_as(kept));
        self.0 = all.into_iter().take(MAX_DECISIONS).collect();
    }
}
