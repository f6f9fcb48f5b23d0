//! The client's side of a running peer.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use dashmap::DashMap;
use tokio::sync::{Semaphore, oneshot};

use crate::key::{Bytes, Key, KeySpace, Range};
use crate::peer::{Answer, QueryError, Request, Ticket};

/// Further requests wait their turn.
const MAX_IN_FLIGHT: usize = 1024;
/// Large writes have turns of their own, so that they cannot take them all.
const MAX_LARGE_IN_FLIGHT: usize = 256;

/// A way in to some peer.
pub(crate) trait Port: Send + Sync {
    /// Returns whether a peer took the request.
    fn submit(&self, ticket: Ticket, request: Request) -> bool;
}

/// Matches answers to the clients that wait for them.
pub(crate) struct Desk {
    waiting: DashMap<Ticket, oneshot::Sender<Result<Answer, QueryError>>>,
    next_ticket: AtomicU64,
    room: Semaphore,
    room_for_large: Semaphore,
    /// Why no more requests are taken.
    closed: OnceLock<QueryError>,
}

impl Desk {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            waiting: DashMap::new(),
            next_ticket: AtomicU64::new(0),
            room: Semaphore::new(MAX_IN_FLIGHT),
            room_for_large: Semaphore::new(MAX_LARGE_IN_FLIGHT),
            closed: OnceLock::new(),
        })
    }

    pub(crate) fn answer(&self, ticket: Ticket, answer: Result<Answer, QueryError>) {
        if let Some((_, client)) = self.waiting.remove(&ticket) {
            // The client may have stopped waiting.
            let _ = client.send(answer);
        }
    }

    /// Fails every request, now and from now on.
    pub(crate) fn close(&self, reason: QueryError) {
        self.closed.get_or_init(|| reason);
        self.room.close();
        self.room_for_large.close();
        self.waiting.clear();
    }

    fn refusal(&self) -> QueryError {
        self.closed.get().cloned().unwrap_or(QueryError::Stopped)
    }
}

/// Sends queries into an overlay. Cheap to clone, and usable from any async runtime.
#[derive(Clone)]
pub struct Handle {
    port: Arc<dyn Port>,
    desk: Arc<Desk>,
    key_space: KeySpace,
}

/// The start of a range's keys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// Keys and their values, in key order.
    pub items: Vec<(Key, Bytes)>,
    /// The part of the range that has not been looked at.
    pub rest: Option<Range>,
}

impl Handle {
    pub(crate) fn new(port: Arc<dyn Port>, desk: Arc<Desk>, key_space: KeySpace) -> Self {
        Self { port, desk, key_space }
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

    /// Stores `value` under `key`, and returns once enough replicas have it.
    pub async fn put(&self, key: impl Into<Key>, value: impl Into<Bytes>) -> Result<(), QueryError> {
        self.ask(Request::Put(key.into(), Some(value.into()))).await.map(drop)
    }

    /// Deletes `key`, and returns whether it was there. If the request had to be repeated on its
    /// way, a key that was there may be reported as absent.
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
        if self.key_space != KeySpace::Ordered {
            return Err(QueryError::Unordered);
        }
        self.page_of_positions(range, limit).await
    }

    /// As [`Self::page`], in the order in which keys are placed. Only the items are keys.
    pub(crate) async fn page_of_positions(&self, range: Range, limit: usize) -> Result<Page, QueryError> {
        if limit == 0 {
            return Ok(Page { items: Vec::new(), rest: Some(range) });
        }
        Ok(self.ask_for_page(&range, Request::Scan(range.clone(), limit)).await?.0)
    }

    /// The same, but the values are not fetched, and may be empty.
    #[cfg(feature = "node")]
    pub(crate) async fn page_of_keys(&self, range: Range, limit: usize) -> Result<Page, QueryError> {
        Ok(self.ask_for_page(&range, Request::Keys(range.clone(), limit)).await?.0)
    }

    /// As [`Self::page_of_positions`], but a page may end in a lost range, with what there is of it. That range is returned too.
    pub(crate) async fn salvage(&self, range: Range) -> Result<(Page, Option<Range>), QueryError> {
        self.ask_for_page(&range, Request::Salvage(range.clone(), usize::MAX)).await
    }

    async fn ask_for_page(
        &self,
        range: &Range,
        request: Request,
    ) -> Result<(Page, Option<Range>), QueryError> {
        let Answer::Page { mut items, next, lost } = self.ask(request).await? else {
            return Err(QueryError::Unavailable);
        };
        if self.key_space != KeySpace::Ordered {
            items.iter_mut().for_each(|(position, _)| *position = self.key_space.key(position));
        }
        Ok((Page { items, rest: next.and_then(|next| range.from(&next)) }, lost))
    }

    async fn ask(&self, request: Request) -> Result<Answer, QueryError> {
        request.check_limits()?;
        let desk = &self.desk;
        let room = if request.large_len().is_some() { &desk.room_for_large } else { &desk.room };
        let _turn = room.acquire().await.map_err(|_| desk.refusal())?;
        let ticket = desk.next_ticket.fetch_add(1, Ordering::Relaxed);
        let (sender, answer) = oneshot::channel();
        desk.waiting.insert(ticket, sender);
        if desk.closed.get().is_some() || !self.port.submit(ticket, request) {
            desk.answer(ticket, Err(desk.refusal()));
        }
        answer.await.unwrap_or_else(|_| Err(desk.refusal()))
    }
}
