//! Deleting a page of a range. Its origin scans for the keys, and deletes each as a client would.

use std::collections::BTreeMap;

use super::request::{Answer, QueryError, Ticket};
use crate::key::Key;

/// So many keys are deleted at once.
pub(super) const PAGE_KEYS: usize = 512;

#[derive(Default)]
pub(super) struct RangeDeletes(BTreeMap<Ticket, Box<Progress>>);

struct Progress {
    unanswered: usize,
    /// How many keys there were, or the first failure.
    deleted: Result<u64, QueryError>,
    next: Option<Key>,
}

impl RangeDeletes {
    /// The scan has found some `keys`, at least one, and the range goes on at `next`.
    pub(super) fn expect(&mut self, ticket: Ticket, keys: usize, next: Option<Key>) {
        self.0.insert(ticket, Box::new(Progress { unanswered: keys, deleted: Ok(0), next }));
    }

    /// Takes the answer for one key. Returns that for the page, if this was the last.
    pub(super) fn note(
        &mut self,
        ticket: Ticket,
        answer: Result<Answer, QueryError>,
    ) -> Option<Result<Answer, QueryError>> {
        let progress = self.0.get_mut(&ticket)?;
        progress.unanswered -= 1;
        if let Ok(before) = progress.deleted {
            progress.deleted =
                answer.map(|answer| before + u64::from(answer == Answer::Written { existed: true }));
        }
        if progress.unanswered > 0 {
            return None;
        }
        let Progress { deleted, next, .. } = *self.0.remove(&ticket)?;
        Some(deleted.map(|keys| Answer::Deleted { keys, next }))
    }
}
