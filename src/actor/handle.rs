//! The client's side of a running peer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::{InFlight, Port};
use crate::key::{Bytes, Key, KeySpace, Range};
use crate::peer::{Answer, Expiry, Metadata, QueryError, Request, Retimed, Scan};
use crate::store::{Count, Direction};

/// Sends queries into an overlay. Cheap to clone, and usable from any async runtime.
#[derive(Clone)]
pub struct Handle {
    port: Arc<dyn Port>,
    in_flight: Arc<InFlight>,
    key_space: KeySpace,
    allows_stale_reads: bool,
}

/// The first of a range's keys, or the last.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// Keys and their values, in the order that was asked for.
    pub items: Vec<(Key, Bytes)>,
    /// When those of them expire that do.
    pub deadlines: BTreeMap<Key, SystemTime>,
    /// The part of the range that has not been looked at.
    pub rest: Option<Range>,
}

impl Page {
    pub(crate) fn empty(rest: Option<Range>) -> Self {
        Self { items: Vec::new(), deadlines: BTreeMap::new(), rest }
    }
}

impl Handle {
    pub(crate) fn new(port: Arc<dyn Port>, in_flight: Arc<InFlight>, key_space: KeySpace) -> Self {
        Self { port, in_flight, key_space, allows_stale_reads: false }
    }

    /// A handle whose reads any one replica answers from what it has. They need no majority, and may be out of date.
    pub fn stale(&self) -> Self {
        Self { allows_stale_reads: true, ..self.clone() }
    }

    /// Whether keys keep their order, and so can be scanned.
    pub fn key_space(&self) -> KeySpace {
        self.key_space
    }

    /// The value of `key`.
    pub async fn get(&self, key: impl Into<Key>) -> Result<Option<Bytes>, QueryError> {
        match self.ask(Request::Get(key.into())).await? {
            Answer::Value { value, .. } => Ok(value),
            _ => Err(QueryError::Unavailable),
        }
    }

    /// Stores `value` under `key`, and returns once enough replicas have it. Any deadline that the key had is gone.
    pub async fn put(&self, key: impl Into<Key>, value: impl Into<Bytes>) -> Result<(), QueryError> {
        self.ask(Request::Put(key.into(), Some(value.into()))).await.map(drop)
    }

    /// The same, for a value that expires.
    ///
    /// ```
    /// # actix_rt::System::new().block_on(async {
    /// # let overlay = pgrid::Overlay::builder().peers(1).start()?;
    /// # let grid = overlay.handle();
    /// let hour = std::time::Duration::from_secs(3600);
    /// grid.put_expiring("session", "state", pgrid::Expiry::After(hour)).await?;
    /// let left = grid.metadata("session").await?.and_then(|session| session.time_to_live());
    /// assert!(left.is_some_and(|left| left <= hour));
    /// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
    /// ```
    pub async fn put_expiring(
        &self,
        key: impl Into<Key>,
        value: impl Into<Bytes>,
        expiry: Expiry,
    ) -> Result<(), QueryError> {
        if expiry == Expiry::Never {
            return self.put(key, value).await;
        }
        self.ask(Request::PutExpiring(key.into(), value.into(), expiry)).await.map(drop)
    }

    /// Gives the value of `key` another deadline, and returns whether there is one. It never undoes a later
    /// write or delete.
    pub async fn expire(&self, key: impl Into<Key>, expiry: Expiry) -> Result<bool, QueryError> {
        if expiry == Expiry::Unchanged {
            return Ok(self.metadata(key).await?.is_some());
        }
        Ok(self.retime(key.into(), expiry, false).await?.existed)
    }

    /// The length and deadline of the value of `key`, which is not fetched.
    pub async fn metadata(&self, key: impl Into<Key>) -> Result<Option<Metadata>, QueryError> {
        match self.ask(Request::Describe(key.into())).await? {
            Answer::Described(metadata) => Ok(metadata),
            _ => Err(QueryError::Unavailable),
        }
    }

    /// Deletes `key`, and returns whether it was there. In an eventual range that can be wrong, if the
    /// request had to be repeated or has crossed another.
    pub async fn delete(&self, key: impl Into<Key>) -> Result<bool, QueryError> {
        Ok(self.ask(Request::Put(key.into(), None)).await? == Answer::Written { existed: true })
    }

    /// The first key from `key` on, and its value.
    pub async fn successor(&self, key: impl Into<Key>) -> Result<Option<(Key, Bytes)>, QueryError> {
        Ok(self.page(Range::starting_at(key.into()), 1).await?.items.pop())
    }

    /// Every key of `range` and its value, in key order. For a large range, use [`Self::page`].
    pub async fn scan(&self, range: Range) -> Result<Vec<(Key, Bytes)>, QueryError> {
        let (mut items, mut rest) = (Vec::new(), Some(range));
        while let Some(range) = rest {
            let page = self.page(range, usize::MAX).await?;
            items.extend(page.items);
            rest = page.rest;
        }
        Ok(items)
    }

    /// Every key that starts with `prefix` and its value, in key order.
    pub async fn prefix(&self, prefix: impl AsRef<[u8]>) -> Result<Vec<(Key, Bytes)>, QueryError> {
        self.scan(Range::prefix(prefix.as_ref())).await
    }

    /// Up to `limit` keys from the start of `range`. A page also ends at 4,096 keys or about 1 MiB.
    pub async fn page(&self, range: Range, limit: usize) -> Result<Page, QueryError> {
        self.ordered_page(Scan::new(range, limit)).await
    }

    /// The same from the end of `range`, with the highest key first.
    pub async fn page_back(&self, range: Range, limit: usize) -> Result<Page, QueryError> {
        self.ordered_page(Scan { direction: Direction::Backward, ..Scan::new(range, limit) }).await
    }

    /// As [`Self::page`], but the values are not fetched, and are empty.
    pub async fn keys(&self, range: Range, limit: usize) -> Result<Page, QueryError> {
        self.ordered_page(Scan { keys_only: true, ..Scan::new(range, limit) }).await
    }

    /// As [`Self::page_back`], but the values are not fetched, and are empty.
    pub async fn keys_back(&self, range: Range, limit: usize) -> Result<Page, QueryError> {
        self.ordered_page(Scan { keys_only: true, direction: Direction::Backward, ..Scan::new(range, limit) })
            .await
    }

    /// How many keys `range` has. Hardly any are read. If keys are hashed, it must be [`Range::all`].
    pub async fn count(&self, range: Range) -> Result<u64, QueryError> {
        self.require_order_unless_all(&range)?;
        Ok(self.count_up_to(range, u64::MAX).await?.0.keys)
    }

    /// Deletes the keys of `range`, and returns how many there were. If keys are hashed, it must be [`Range::all`].
    ///
    /// It is not atomic: it goes up the range, deleting what it finds. If it fails half-way, the error is [`QueryError::Uncertain`].
    pub async fn delete_range(&self, range: Range) -> Result<u64, QueryError> {
        self.require_order_unless_all(&range)?;
        let (mut deleted, mut rest) = (0, Some(range));
        while let Some(range) = rest {
            let answer = self.ask(Request::DeleteRange(range.clone())).await;
            let answer = answer.map_err(|error| if deleted > 0 { QueryError::Uncertain } else { error });
            let Answer::Deleted { keys, next } = answer? else {
                return Err(QueryError::Unavailable);
            };
            deleted += keys;
            rest = next.and_then(|next| range.from(&next));
        }
        Ok(deleted)
    }

    /// The same for the keys that start with `prefix`.
    pub async fn delete_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<u64, QueryError> {
        self.delete_range(Range::prefix(prefix.as_ref())).await
    }

    pub(crate) async fn retime(
        &self,
        key: Key,
        expiry: Expiry,
        wants_value: bool,
    ) -> Result<Retimed, QueryError> {
        match self.ask(Request::Retime { key, expiry, wants_value }).await? {
            Answer::Retimed(found) => Ok(found),
            _ => Err(QueryError::Unavailable),
        }
    }

    /// Counts the keys at the first positions of `range`, and returns the rest of it. It stops a little short of `limit`.
    pub(crate) async fn count_up_to(
        &self,
        mut range: Range,
        limit: u64,
    ) -> Result<(Count, Option<Range>), QueryError> {
        let mut total = Count::default();
        loop {
            let request = Request::Count(range.clone(), limit.saturating_sub(total.keys));
            let Answer::Counted { count, next } = self.ask(request).await? else {
                return Err(QueryError::Unavailable);
            };
            total += count;
            match next.and_then(|next| range.from(&next)) {
                Some(rest) if rest != range => range = rest,
                rest => return Ok((total, rest)),
            }
        }
    }

    pub(crate) async fn ordered_page(&self, scan: Scan) -> Result<Page, QueryError> {
        self.require_order()?;
        Ok(self.page_of_positions(scan).await?.0)
    }

    /// In the order in which keys are placed, so the range and its rest are of positions. If the page of a salvage ends
    /// in a lost range, that is returned too.
    pub(crate) async fn page_of_positions(&self, scan: Scan) -> Result<(Page, Option<Range>), QueryError> {
        let Scan { range, direction, .. } = scan.clone();
        if scan.limit == 0 {
            return Ok((Page::empty(Some(range)), None));
        }
        let Answer::Page { mut items, next, deadlines, lost } = self.ask(Request::Scan(scan)).await? else {
            return Err(QueryError::Unavailable);
        };
        if self.key_space != KeySpace::Ordered {
            items.iter_mut().for_each(|(position, _)| *position = self.key_space.key(position));
        }
        let of_key = |(at, deadline): (usize, u64)| {
            Some((items.get(at)?.0.clone(), UNIX_EPOCH.checked_add(Duration::from_millis(deadline))?))
        };
        let deadlines = deadlines.into_iter().filter_map(of_key).collect();
        Ok((Page { items, deadlines, rest: next.and_then(|next| direction.rest_of(&range, &next)) }, lost))
    }

    pub(crate) fn require_order(&self) -> Result<(), QueryError> {
        if self.key_space == KeySpace::Ordered { Ok(()) } else { Err(QueryError::Unordered) }
    }

    fn require_order_unless_all(&self, range: &Range) -> Result<(), QueryError> {
        if range.is_all() { Ok(()) } else { self.require_order() }
    }

    pub(super) async fn ask(&self, request: Request) -> Result<Answer, QueryError> {
        let is_stale = self.allows_stale_reads && !request.is_write();
        let request = if is_stale { Request::Stale(Box::new(request)) } else { request };
        self.in_flight.ask(&*self.port, request).await
    }
}
