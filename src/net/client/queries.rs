//! Carrying out a client's queries.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard, PoisonError};

use futures_util::future::{join_all, try_join_all};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::allowance::Allowance;
use super::command::{MAX_RANGE_KEYS, Query};
use super::cursors::Cursors;
use super::pattern::Pattern;
use super::reply::Reply;
use crate::actor::{Handle, Page};
use crate::key::{Bytes, Key, KeySpace, Range};
use crate::net::console::Console;
use crate::peer::{QueryError, Scan};

pub(super) const MAX_REPLY_LEN: usize = 64 << 20;
/// Of one connection at once. A read may bring the largest value, so there are fewer of those.
pub(super) const CONCURRENT_READS: usize = 16;
pub(super) const CONCURRENT_WRITES: usize = 256;
/// Clients look at this to choose their opening commands.
pub(super) const REDIS_VERSION: &str = "7.0.0";

pub(super) struct Queries {
    pub handle: Handle,
    pub console: Console,
    pub cursors: Mutex<Cursors>,
}

impl Queries {
    /// Answers queries that may run in any order.
    pub(super) async fn answer_all(&self, batch: Vec<Query>, allowance: &Allowance) -> Vec<Reply> {
        let key_read = |query: &Query| if let Query::Get(key) = query { Some(key.clone()) } else { None };
        let reads: Vec<(usize, Key)> =
            batch.iter().enumerate().filter_map(|(at, query)| Some((at, key_read(query)?))).collect();
        let mut replies = join_all(batch.into_iter().map(|query| self.answer(query, allowance))).await;
        let size =
            replies.iter().map(|reply| if let Reply::Bulk(value) = reply { value.len() } else { 0 }).sum();
        if !allowance.extend_now(size) {
            // Large values are not kept during the wait for room, but read again.
            reads.iter().for_each(|&(at, _)| replies[at] = QueryError::Busy.into());
            if allowance.extend_to(size).await.is_ok() {
                for (at, key) in reads {
                    replies[at] = self.answer(Query::Get(key), allowance).await;
                }
            }
        }
        replies
    }

    async fn answer(&self, query: Query, allowance: &Allowance) -> Reply {
        let answer = async {
            let handle = &self.handle;
            Ok(match query {
                Query::Get(key) => handle.get(key).await?.into(),
                Query::Set(key, value) => handle.put(key, value).await.map(|()| Reply::OK)?,
                Query::GetMany(keys) => self.get_many(keys, allowance).await?,
                Query::SetMany(pairs) => {
                    // Of two writes to one key at once either may win, so only the last is made.
                    let puts =
                        BTreeMap::from_iter(pairs).into_iter().map(|(key, value)| handle.put(key, value));
                    stream::iter(puts)
                        .buffer_unordered(CONCURRENT_WRITES)
                        .try_collect::<()>()
                        .await
                        .map(|()| Reply::OK)?
                }
                Query::Delete(keys) => {
                    count(
                        BTreeSet::from_iter(keys).into_iter().map(|key| handle.delete(key)),
                        CONCURRENT_WRITES,
                    )
                    .await?
                }
                Query::Exists(keys) => {
                    count(
                        keys.into_iter().map(async |key| Ok(handle.get(key).await?.is_some())),
                        CONCURRENT_READS,
                    )
                    .await?
                }
                Query::Scan { cursor, pattern, count } => self.scan(cursor, &pattern, count).await?,
                Query::Range { start, end, limit } => {
                    self.range(Range::new(start, end), limit, allowance).await?
                }
                Query::Page { from, end } => {
                    make_room(MAX_REPLY_LEN, allowance, "").await?;
                    self.page(from, end).await?
                }
                Query::Salvage(from) => {
                    make_room(MAX_REPLY_LEN, allowance, "").await?;
                    self.salvage(from).await?
                }
                Query::ApplyRules(file) => {
                    self.console.apply_rules(file).await.map(Reply::Integer).map_err(Reply::error)?
                }
                Query::AcceptLoss(ranges) => {
                    self.console.accept_loss(ranges).await.map(|()| Reply::OK).map_err(Reply::error)?
                }
                Query::Remove(node) => {
                    self.console.remove(node).await.map(|()| Reply::OK).map_err(Reply::error)?
                }
                Query::Info => self.info().await?,
                Query::Status => json(self.console.status().await)?,
                Query::Cluster => json(self.console.cluster().await)?,
                Query::Leave => self.console.leave().await.map(|()| Reply::OK).map_err(Reply::error)?,
            })
        };
        answer.await.unwrap_or_else(|refusal: Reply| refusal)
    }

    async fn get_many(&self, keys: Vec<Key>, allowance: &Allowance) -> Result<Reply, Reply> {
        let (mut replies, mut size) = (Vec::new(), 0);
        // No read is under way during the wait for room, or it would keep its turn from other clients.
        for keys in keys.chunks(CONCURRENT_READS) {
            let values = try_join_all(keys.iter().map(|key| self.handle.get(key.clone()))).await?;
            size += values.iter().flatten().map(|value| value.len()).sum::<usize>();
            make_room(size, allowance, "ask for fewer keys").await?;
            replies.extend(values.into_iter().map(Reply::from));
        }
        Ok(Reply::Array(replies))
    }

    async fn range(
        &self,
        mut rest: Option<Range>,
        limit: Option<usize>,
        allowance: &Allowance,
    ) -> Result<Reply, Reply> {
        const ADVICE: &str = "page through it with LIMIT";
        self.require_order()?;
        let wanted = limit.unwrap_or(usize::MAX).min(MAX_RANGE_KEYS + 1);
        let (mut replies, mut size) = (Vec::new(), 0);
        while let Some(range) = rest.filter(|_| replies.len() / 2 < wanted) {
            let page = self.handle.page(range, wanted - replies.len() / 2).await?;
            size += page.items.iter().map(|(key, value)| key.len() + value.len() + 16).sum::<usize>();
            make_room(size, allowance, ADVICE).await?;
            replies.extend(flattened(page.items));
            rest = page.rest;
        }
        if replies.len() / 2 > MAX_RANGE_KEYS {
            return Err(Reply::error(format!("the range has more than {MAX_RANGE_KEYS} keys; {ADVICE}")));
        }
        Ok(Reply::Array(replies))
    }

    async fn scan(&self, cursor: u64, pattern: &Pattern, count: usize) -> Result<Reply, Reply> {
        let resumed = if cursor == 0 { Some(Key::default()) } else { self.cursors().resume(cursor) };
        let from =
            resumed.ok_or_else(|| Reply::error("invalid cursor: it has expired, or is from another node"))?;
        let whole = if self.require_order().is_ok() { pattern.range() } else { Range::all() };
        let (mut keys, mut next) = (Vec::new(), 0);
        if let Some(range) = whole.from(&from) {
            let page = self.handle.page_of_positions(Scan { keys_only: true, ..Scan::new(range, count) }).await?.0;
            keys.extend(
                page.items
                    .into_iter()
                    .map(|(key, _)| key)
                    .filter(|key| pattern.matches(key))
                    .map(Reply::Bulk),
            );
            next = page.rest.map_or(0, |rest| self.cursors().issue(rest.start().clone(), cursor));
        }
        Ok(Reply::Array(vec![Reply::text(next.to_string()), Reply::Array(keys)]))
    }

    async fn page(&self, from: Key, end: Option<Key>) -> Result<Reply, Reply> {
        end.iter().try_for_each(|_| self.require_order())?;
        let Some(range) = Range::new(from, end.filter(|end| !end.is_empty())) else {
            return Ok(Reply::Array(vec![Reply::Null, Reply::Array(Vec::new())]));
        };
        Ok(Reply::Array(next_and_items(self.handle.page_of_positions(Scan::new(range, usize::MAX)).await?.0)))
    }

    /// As a page, and then the two ends of the lost range that it ends in, or null.
    async fn salvage(&self, from: Key) -> Result<Reply, Reply> {
        let (page, lost) = self.handle.page_of_positions(Scan { salvages: true, ..Scan::new(Range::starting_at(from), usize::MAX) }).await?;
        let ends =
            |lost: Range| Reply::Array(vec![Reply::Bulk(lost.start().clone()), lost.end().cloned().into()]);
        let mut reply = next_and_items(page);
        reply.push(lost.map_or(Reply::Null, ends));
        Ok(Reply::Array(reply))
    }

    async fn info(&self) -> Result<Reply, Reply> {
        let status = self.console.status().await.map_err(Reply::error)?;
        let lines = [
            format!("# Server\r\nredis_version:{REDIS_VERSION}\r\nredis_mode:standalone"),
            format!("pgrid_version:{}\r\nuptime_in_seconds:{}", status.version, status.uptime_seconds),
            "\r\n# Persistence\r\nloading:0\r\n\r\n# Replication\r\nrole:master\r\n\r\n# Pgrid".to_owned(),
            format!("node_id:{}\r\nstate:{}\r\nready:{}", status.id, status.state, u8::from(status.ready)),
            format!(
                "ranges:{}\r\nkey_count:{}\r\nwrite_quorum:{}",
                status.ranges.len(),
                status.key_count,
                status.write_quorum
            ),
            format!("peers_known:{}\r\npeers_down:{}\r\n", status.peers_known, status.peers_down.len()),
        ];
        Ok(Reply::text(lines.join("\r\n")))
    }

    fn cursors(&self) -> MutexGuard<'_, Cursors> {
        self.cursors.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn require_order(&self) -> Result<(), QueryError> {
        if self.handle.key_space() == KeySpace::Ordered { Ok(()) } else { Err(QueryError::Unordered) }
    }
}

async fn make_room(size: usize, allowance: &Allowance, advice: &str) -> Result<(), Reply> {
    if size > MAX_REPLY_LEN {
        return Err(Reply::error(format!(
            "the reply would be larger than the limit of {MAX_REPLY_LEN} bytes; {advice}"
        )));
    }
    allowance.extend_to(size).await.map_err(|_| QueryError::Busy.into())
}

async fn count(
    questions: impl Iterator<Item = impl Future<Output = Result<bool, QueryError>>>,
    at_once: usize,
) -> Result<Reply, QueryError> {
    let answers = stream::iter(questions).buffer_unordered(at_once);
    answers.try_fold(0, async |count, yes| Ok(count + u64::from(yes))).await.map(Reply::Integer)
}

fn next_and_items(page: Page) -> Vec<Reply> {
    vec![page.rest.map(|rest| rest.start().clone()).into(), Reply::Array(flattened(page.items).collect())]
}

fn flattened(items: Vec<(Key, Bytes)>) -> impl Iterator<Item = Reply> {
    items.into_iter().flat_map(|(key, value)| [Reply::Bulk(key), Reply::Bulk(value)])
}

fn json(report: Result<impl Serialize, String>) -> Result<Reply, Reply> {
    serde_json::to_string(&report.map_err(Reply::error)?).map(Reply::text).map_err(Reply::error)
}
