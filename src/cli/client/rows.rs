//! Reading a cluster's keys a page at a time.

use redis::{Cmd, cmd};

use super::remote::Remote;
use crate::cli::Failure;
use crate::key::{Range, RangeSet};

/// A key, its value, and when it expires, in milliseconds since 1970.
pub(super) type Row = (Vec<u8>, Vec<u8>, Option<u64>);

type Bound = Option<Vec<u8>>;
/// Its bound with the rest, its rows, and the ends of the lost range that it ends in.
type Page = (Bound, Vec<Row>, Option<(Vec<u8>, Bound)>);

#[derive(Default)]
pub(super) struct Wanted {
    pub start: Vec<u8>,
    /// An empty one is open.
    pub end: Vec<u8>,
    pub limit: Option<usize>,
    pub is_reversed: bool,
    pub keys_only: bool,
    /// In whatever order the keys are placed.
    pub in_any_order: bool,
    /// With what there is of lost ranges.
    pub is_partial: bool,
}

pub(super) struct Pages {
    remote: Remote,
    /// What is left.
    wanted: Option<Wanted>,
    /// The ranges that were not whole.
    pub lost: RangeSet,
}

impl Pages {
    pub(super) fn new(remote: Remote, wanted: Wanted) -> Self {
        Self { remote, wanted: Some(wanted), lost: RangeSet::default() }
    }

    /// Whether a key that is still to come may have a deadline, as far as the cluster can tell just now.
    pub(super) fn may_expire(&mut self) -> Result<bool, Failure> {
        Ok(self.wanted.is_some()
            && !self.remote.ask::<String>(cmd("INFO").arg("keyspace"))?.contains(",expires=0,"))
    }

    fn fetch(&mut self, mut wanted: Wanted) -> Result<Vec<Row>, Failure> {
        let (bound, mut rows, lost): Page = self.remote.ask(&wanted.request())?;
        self.lost.extend(lost.and_then(|(start, end)| Range::new(start.into(), end.map(Into::into))));
        rows.truncate(wanted.limit.unwrap_or(usize::MAX));
        wanted.limit = wanted.limit.map(|limit| limit - rows.len());
        if let Some(bound) = bound.filter(|_| wanted.limit != Some(0)) {
            *if wanted.is_reversed { &mut wanted.end } else { &mut wanted.start } = bound;
            self.wanted = Some(wanted);
        }
        Ok(rows)
    }
}

impl Iterator for Pages {
    type Item = Result<Vec<Row>, Failure>;

    fn next(&mut self) -> Option<Self::Item> {
        self.wanted.take().map(|wanted| self.fetch(wanted))
    }
}

impl Wanted {
    fn request(&self) -> Cmd {
        let options = [
            self.is_reversed.then_some("REV"),
            self.keys_only.then_some("NOVALUES"),
            self.in_any_order.then_some("ANYORDER"),
            self.is_partial.then_some("PARTIAL"),
        ];
        let mut request = cmd("PGRID.ROWS");
        request.arg(&self.start).arg(&self.end).arg(&options).arg(self.limit.map(|limit| ("LIMIT", limit)));
        request
    }
}
