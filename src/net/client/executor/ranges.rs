//! The queries that go through many keys.

use std::time::{SystemTime, UNIX_EPOCH};

use super::{Executor, MAX_REPLY_LEN, make_room};
use crate::actor::Page;
use crate::key::{Bytes, Key, Range};
use crate::net::client::allowance::Allowance;
use crate::net::client::pattern::Pattern;
use crate::net::client::query::Selection;
use crate::net::client::reply::Reply;
use crate::net::secret::random_48_bits;
use crate::peer::{QueryError, Scan};
use crate::store::Direction;

const MAX_REPLY_KEYS: usize = 1_000_000;
/// What a key counts for in a reply, beyond its bytes and its value's.
const KEY_OVERHEAD: usize = 16;

impl Executor {
    pub(super) async fn range(
        &self,
        mut selection: Selection,
        allowance: &Allowance,
    ) -> Result<Reply, Reply> {
        self.handle.require_order()?;
        let mut listing = Listing::new("page through it with LIMIT", allowance);
        selection.limit = selection.limit.min(MAX_REPLY_KEYS + 1);
        while let Some(scan) = selection.scan().filter(|scan| scan.limit > 0) {
            let page = self.handle.ordered_page(scan).await?;
            (selection.range, selection.limit) =
                (page.rest, selection.limit.saturating_sub(page.items.len()));
            listing.extend(page.items, selection.keys_only).await?;
        }
        Ok(Reply::Array(listing.replies))
    }

    pub(super) async fn keys(&self, pattern: &Pattern, allowance: &Allowance) -> Result<Reply, Reply> {
        let (mut listing, mut rest) =
            (Listing::new("use SCAN", allowance), Some(self.positions_for(pattern)));
        while let Some(range) = rest {
            let mut page = self.page_of_keys(range, usize::MAX).await?;
            page.items.retain(|(key, _)| pattern.matches(key));
            listing.extend(page.items, true).await?;
            rest = page.rest;
        }
        Ok(Reply::Array(listing.replies))
    }

    pub(super) async fn scan(
        &self,
        cursor: u64,
        pattern: Option<&Pattern>,
        count: usize,
    ) -> Result<Reply, Reply> {
        let resumed =
            if cursor == 0 { Some(Key::default()) } else { self.console.resume_cursor(cursor).await? };
        let from = resumed
            .ok_or_else(|| Reply::error("invalid cursor: it has expired, or its node has restarted"))?;
        let (mut keys, mut next) = (Vec::new(), 0);
        if let Some(pattern) = pattern
            && let Some(range) = self.positions_for(pattern).from(&from)
        {
            let page = self.page_of_keys(range, count).await?;
            keys.extend(
                page.items
                    .into_iter()
                    .map(|(key, _)| key)
                    .filter(|key| pattern.matches(key))
                    .map(Reply::Bulk),
            );
            if let Some(rest) = page.rest {
                next = self.console.issue_cursor(rest.start().clone()).await.map_err(Reply::error)?;
            }
        }
        Ok(Reply::Array(vec![Reply::text(next.to_string()), Reply::Array(keys)]))
    }

    /// Each is as likely as any other. The index skips nearly all of those before it.
    pub(super) async fn random_key(&self) -> Result<Option<Key>, Reply> {
        let chance = random_48_bits().map_err(Reply::error)?;
        let Some(place) = chance.checked_rem(self.handle.count(Range::all()).await?) else { return Ok(None) };
        let (skipped, rest) = self.handle.count_up_to(Range::all(), place).await?;
        let to_read = usize::try_from(place.saturating_sub(skipped.keys) + 1).unwrap_or(usize::MAX);
        // Keys may have gone meanwhile.
        for (range, limit) in rest.map(|rest| (rest, to_read)).into_iter().chain([(Range::all(), 1)]) {
            if let Some((key, _)) = self.page_of_keys(range, limit).await?.items.pop() {
                return Ok(Some(key));
            }
        }
        Ok(None)
    }

    /// The bound between the page and the rest of the range, or null, and then what `layout` says.
    pub(super) async fn page(&self, selection: Selection, allowance: &Allowance) -> Result<Reply, Reply> {
        if !selection.in_any_order {
            self.handle.require_order()?;
        }
        make_room(MAX_REPLY_LEN, allowance, "").await?;
        let (Page { items, deadlines, rest }, lost) = match selection.scan() {
            Some(scan) => self.handle.page_of_positions(scan).await?,
            None => (Page::empty(None), None),
        };
        let bound = rest.and_then(|rest| match selection.direction {
            Direction::Forward => Some(rest.start().clone()),
            Direction::Backward => rest.end().cloned(),
        });
        let millis = |time: &SystemTime| {
            Reply::number(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis())
        };
        let rows = items.into_iter().flat_map(|(key, value)| {
            let deadline = deadlines.get(&key).map_or(Reply::Null, millis);
            [Reply::Bulk(key), Reply::Bulk(value), deadline]
        });
        let ends =
            |lost: Range| Reply::Array(vec![Reply::Bulk(lost.start().clone()), lost.end().cloned().into()]);
        Ok(Reply::Array(vec![bound.into(), Reply::Array(rows.collect()), lost.map_or(Reply::Null, ends)]))
    }

    async fn page_of_keys(&self, positions: Range, limit: usize) -> Result<Page, QueryError> {
        Ok(self.handle.page_of_positions(Scan { keys_only: true, ..Scan::new(positions, limit) }).await?.0)
    }

    fn positions_for(&self, pattern: &Pattern) -> Range {
        if self.handle.require_order().is_ok() { pattern.range() } else { Range::all() }
    }
}

impl Selection {
    fn scan(&self) -> Option<Scan> {
        let &Self { limit, direction, keys_only, salvages, .. } = self;
        Some(Scan { range: self.range.clone()?, limit, direction, keys_only, salvages })
    }
}

/// A reply that grows a page at a time, within the limits.
struct Listing<'a> {
    replies: Vec<Reply>,
    keys: usize,
    bytes: usize,
    /// What to do if it passes them.
    advice: &'static str,
    allowance: &'a Allowance,
}

impl<'a> Listing<'a> {
    fn new(advice: &'static str, allowance: &'a Allowance) -> Self {
        Self { replies: Vec::new(), keys: 0, bytes: 0, advice, allowance }
    }

    async fn extend(&mut self, items: Vec<(Key, Bytes)>, keys_only: bool) -> Result<(), Reply> {
        self.keys += items.len();
        self.bytes += items.iter().map(|(key, value)| key.len() + value.len() + KEY_OVERHEAD).sum::<usize>();
        if self.keys > MAX_REPLY_KEYS {
            return Err(Reply::error(format!(
                "the range has more than {MAX_REPLY_KEYS} keys; {}",
                self.advice
            )));
        }
        make_room(self.bytes, self.allowance, self.advice).await?;
        for (key, value) in items {
            self.replies.push(Reply::Bulk(key));
            self.replies.extend((!keys_only).then_some(Reply::Bulk(value)));
        }
        Ok(())
    }
}
