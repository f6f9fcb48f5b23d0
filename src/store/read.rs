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

/// What a read is after.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sought {
    /// As a client sees them.
    LiveKeys(Direction),
    Entries,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Direction {
    /// In key order, from the start of a range.
    Forward,
    /// From its end.
    Backward,
}

impl Direction {
    /// What is left of `range` after a page that stopped at `bound`.
    pub(crate) fn rest_of(self, range: &Range, bound: &Key) -> Option<Range> {
        match self {
            Self::Forward => range.from(bound),
            Self::Backward => range.until(bound),
        }
    }
}

/// The first parts of a range that are worth reading, going by the index.
pub(super) struct Route {
    /// Each with its segment, if it is for a client.
    pub stretches: Vec<(Range, Option<Extent>)>,
    /// The bound between them and the rest of the range, if there is more of it to read.
    pub next: Option<Key>,
    pub direction: Direction,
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
    /// The first entries that `take` picks, and the bound between them and the rest if there may be more.
    pub(crate) fn page(
        self,
        budget: Budget,
        mut take: impl FnMut(&Key, &Head) -> Take,
    ) -> (Vec<Entry>, Option<Key>) {
        let (mut heads, mut bytes, mut next) = (Vec::<(Key, Head)>::new(), 0, None);
        let mut visit = |key: &Key, head: &Head| {
            let head = match take(key, head) {
                Take::Nothing => return ControlFlow::Continue(()),
                Take::Key => head.emptied(),
                Take::All => head.clone(),
            };
            bytes += head.size(key);
            if !heads.is_empty() && (heads.len() >= budget.entries || bytes > budget.bytes) {
                next = match self.route.direction {
                    Direction::Forward => Some(key.clone()),
                    Direction::Backward => heads.last().map(|(last, _)| last.clone()),
                };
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
        let scan = |(stretch, extent): &(Range, Option<Extent>), visit: &mut dyn FnMut(&Key, &Head) -> _| {
            match extent {
                Some(extent) => records.scan_segment(extent, stretch, visit),
                None => records.scan(stretch, visit),
            }
        };
        self.stretches.iter().all(|stretch| {
            let (mut flow, mut passed) = (ControlFlow::Continue(()), Vec::new());
            scan(stretch, &mut |key, head| {
                match self.direction {
                    Direction::Forward => flow = visit(key, head),
                    // Such a stretch is within one segment, and so short.
                    Direction::Backward => passed.push((key.clone(), head.clone())),
                }
                flow
            });
            flow.is_continue() && passed.iter().rev().all(|(key, head)| visit(key, head).is_continue())
        })
    }
}
