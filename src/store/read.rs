//! Reads that may be long, and so may be left to another thread.

use std::ops::ControlFlow;

use super::{Entry, Extent, Head, Records};
use crate::key::{Key, Range};

/// How much one read may return. The first entry is returned whatever its size.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub entries: usize,
    pub bytes: usize,
}

/// What was in the store when the read was asked for.
pub(crate) enum Read<T> {
    Done(T),
    /// It may wait for a disk.
    Pending(Box<dyn FnOnce() -> T + Send>),
}

impl<T: 'static> Read<T> {
    pub(crate) fn map<U>(self, then: impl FnOnce(T) -> U + Send + 'static) -> Read<U> {
        match self {
            Self::Done(found) => Read::Done(then(found)),
            Self::Pending(work) => Read::Pending(Box::new(move || then(work()))),
        }
    }

    pub(crate) fn wait(self) -> T {
        match self {
            Self::Done(found) => found,
            Self::Pending(work) => work(),
        }
    }
}

/// What a read is after.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sought {
    /// As a client sees them. Their cohorts may be out of date.
    LiveKeys,
    Entries,
}

/// The parts of a range's start that are worth reading, going by the index.
#[derive(Default)]
pub(super) struct Route {
    /// Each with its segment, if it is for a client.
    pub stretches: Vec<(Range, Option<Extent>)>,
    /// Where the range goes on after them, if there is more of it to read.
    pub next: Option<Key>,
}

/// What a page takes of a record.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Take {
    Nothing,
    /// With an empty value, if it has any.
    Key,
    All,
}

pub(crate) struct Reader<'a> {
    pub(super) records: &'a dyn Records,
    pub(super) route: Route,
}

impl Reader<'_> {
    /// The first entries that `take` picks, and the key to go on from if there may be more.
    pub(crate) fn page(
        self,
        budget: Budget,
        mut take: impl FnMut(&Key, &Head) -> Take,
    ) -> (Vec<Entry>, Option<Key>) {
        let (mut heads, mut bytes, mut next) = (Vec::new(), 0, None);
        let mut visit = |key: &Key, head: &Head| {
            let head = match take(key, head) {
                Take::Nothing => return ControlFlow::Continue(()),
                Take::Key => head.emptied(),
                Take::All => head.clone(),
            };
            bytes += head.size(key);
            if !heads.is_empty() && (heads.len() >= budget.entries || bytes > budget.bytes) {
                next = Some(key.clone());
                return ControlFlow::Break(());
            }
            heads.push((key.clone(), head));
            ControlFlow::Continue(())
        };
        self.route.scan(self.records, &mut visit);
        let complete = |(key, head)| Entry { record: self.records.complete(&key, head), key };
        (heads.into_iter().map(complete).collect(), next.or(self.route.next))
    }
}

impl Route {
    /// Returns whether `visit` got to the end.
    pub(super) fn scan(
        &self,
        records: &dyn Records,
        visit: &mut impl FnMut(&Key, &Head) -> ControlFlow<()>,
    ) -> bool {
        self.stretches.iter().all(|(stretch, extent)| {
            let mut flow = ControlFlow::Continue(());
            let mut visit = |key: &Key, head: &Head| {
                flow = visit(key, head);
                flow
            };
            match extent {
                Some(extent) => records.scan_segment(extent, stretch, &mut visit),
                None => records.scan(stretch, &mut visit),
            }
            flow.is_continue()
        })
    }
}
