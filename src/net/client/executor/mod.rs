//! Carrying out a client's queries.

mod info;
mod ranges;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use futures_util::future::{join_all, try_join_all};
use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::allowance::Allowance;
use super::arguments::{Since, Timing, Unit};
use super::query::{Query, Trait};
use super::reply::Reply;
use super::stats::Stats;
use super::update::Atomic;
use crate::actor::Handle;
use crate::key::{Bytes, Key, Range};
use crate::net::console::Console;
use crate::peer::{Expiry, Metadata, QueryError};

pub(super) const MAX_REPLY_LEN: usize = 64 << 20;
/// Of one connection at once. A read may bring the largest value, so there are fewer of those.
pub(super) const CONCURRENT_READS: usize = 16;
pub(super) const CONCURRENT_WRITES: usize = 256;
/// Clients look at this to choose their opening commands.
pub(super) const REDIS_VERSION: &str = "7.0.0";

#[derive(Clone)]
pub(super) struct Executor {
    pub handle: Handle,
    pub console: Console,
    pub stats: Arc<Stats>,
}

impl Executor {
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
        let (command, began) = (query.command(), self.console.meter.now());
        let answer = async {
            let handle = &self.handle;
            Ok(match query {
                Query::Get(key) => self.get(key).await?.into(),
                Query::GetPart(key, from, to) => {
                    let value = self.get(key).await?.unwrap_or_default();
                    with_room(Some(part_of(&value, from, to).into()), allowance).await?
                }
                Query::GetAndExpire(key, expiry) => {
                    let found = handle.retime(key, expiry, true).await?;
                    self.stats.note_read(found.existed);
                    with_room(found.value, allowance).await.map_err(|_| QueryError::Uncertain)?
                }
                Query::Set(key, value, expiry) => {
                    handle.put_expiring(key, value, expiry).await.map(|()| Reply::OK)?
                }
                Query::Expire(key, expiry) => Reply::Integer(handle.expire(key, expiry).await?.into()),
                Query::Update(atomic) => {
                    let Atomic { key, update, expiry, shows, .. } = *atomic;
                    let updated = handle.update(key, update, expiry).await?;
                    // It has been done, so it is too late to refuse the reply for lack of room.
                    let _ = allowance.extend_to(updated.value.as_ref().map_or(0, |value| value.len())).await;
                    shows.of(updated)
                }
                Query::Persist(key) => {
                    Reply::Integer(handle.retime(key, Expiry::Never, false).await?.had_deadline.into())
                }
                Query::Describe(key, wanted) => describe(self.metadata(key).await?, wanted),
                Query::GetMany(keys) => self.get_many(keys, allowance).await?,
                Query::SetMany(pairs) => {
                    // Of two writes to one key at once either may win, so only the last is made.
                    let put = async |(key, value)| handle.put(key, value).await.map(|()| true);
                    write_all(BTreeMap::from_iter(pairs).into_iter().map(put)).await.map(|_| Reply::OK)?
                }
                Query::Delete(keys) => Reply::Integer(
                    write_all(BTreeSet::from_iter(keys).into_iter().map(|key| handle.delete(key))).await?,
                ),
                Query::Exists(keys) => {
                    count(
                        keys.into_iter().map(async |key| Ok(self.metadata(key).await?.is_some())),
                        CONCURRENT_READS,
                    )
                    .await?
                }
                Query::Scan { cursor, pattern, count } => self.scan(cursor, pattern.as_ref(), count).await?,
                Query::Keys(pattern) => self.keys(&pattern, allowance).await?,
                Query::RandomKey => self.random_key().await?.into(),
                Query::Range(selection) => self.range(selection, allowance).await?,
                Query::Page(selection) => self.page(selection, allowance).await?,
                Query::Count(None) | Query::DeleteRange(None) => {
                    handle.require_order().map(|()| Reply::Integer(0))?
                }
                Query::Count(Some(range)) => Reply::number(handle.count(range).await?),
                Query::DeleteRange(Some(range)) => Reply::number(handle.delete_range(range).await?),
                Query::Flush => handle.delete_range(Range::all()).await.map(|_| Reply::OK)?,
                Query::Rules => json(self.console.rule_versions().await)?,
                Query::ApplyRules(file) => {
                    self.console.apply_rules(file).await.map(Reply::number).map_err(Reply::error)?
                }
                Query::AcceptLoss(ranges) => {
                    self.console.accept_loss(ranges).await.map(|()| Reply::OK).map_err(Reply::error)?
                }
                Query::Remove(node) => {
                    self.console.remove(node).await.map(|()| Reply::OK).map_err(Reply::error)?
                }
                Query::Info(sections) => self.info(&sections).await?,
                Query::Time => {
                    let micros = self.console.time().await.map_err(Reply::error)?;
                    Reply::Array(
                        [micros / 1_000_000, micros % 1_000_000]
                            .map(|part| Reply::text(part.to_string()))
                            .into(),
                    )
                }
                Query::Status => json(self.console.status().await)?,
                Query::Cluster => json(self.console.cluster().await)?,
                Query::Explain(key) => json(self.console.explain(key).await)?,
                Query::Leave(remainder) => {
                    self.console.leave(remainder).await.map(|()| Reply::OK).map_err(Reply::error)?
                }
                Query::Stay => Reply::Integer(self.console.stay().await.map_err(Reply::error)?.into()),
            })
        };
        let reply = answer.await.unwrap_or_else(|refusal: Reply| refusal);
        command.into_iter().for_each(|command| self.console.meter.note_answer(command, began));
        reply
    }

    async fn get(&self, key: Key) -> Result<Option<Bytes>, QueryError> {
        self.handle.get(key).await.inspect(|value| self.stats.note_read(value.is_some()))
    }

    async fn metadata(&self, key: Key) -> Result<Option<Metadata>, QueryError> {
        self.handle.metadata(key).await.inspect(|found| self.stats.note_read(found.is_some()))
    }

    async fn get_many(&self, keys: Vec<Key>, allowance: &Allowance) -> Result<Reply, Reply> {
        let (mut replies, mut size) = (Vec::new(), 0);
        // No read is under way during the wait for room, or it would keep its turn from other clients.
        for keys in keys.chunks(CONCURRENT_READS) {
            let values = try_join_all(keys.iter().map(|key| self.get(key.clone()))).await?;
            size += values.iter().flatten().map(|value| value.len()).sum::<usize>();
            make_room(size, allowance, "ask for fewer keys").await?;
            replies.extend(values.into_iter().map(Reply::from));
        }
        Ok(Reply::Array(replies))
    }
}

fn describe(found: Option<Metadata>, wanted: Trait) -> Reply {
    let Timing(unit, since) = match wanted {
        Trait::Type => return Reply::Simple(if found.is_some() { "string" } else { "none" }),
        Trait::Len => return Reply::number(found.map_or(0, |found| found.value_len())),
        Trait::Deadline(timing) => timing,
    };
    let Some(found) = found else { return Reply::Integer(-2) };
    let span = match since {
        Since::Now => found.time_to_live(),
        Since::Epoch => found.expires_at().and_then(|deadline| deadline.duration_since(UNIX_EPOCH).ok()),
    };
    match (span.map(|span| span.as_millis()), unit) {
        (None, _) => Reply::Integer(-1),
        (Some(millis), Unit::Millis) => Reply::number(millis),
        (Some(millis), Unit::Seconds) => Reply::number((millis + 500) / 1000),
    }
}

/// Both places are included. As in Redis, one that is before the start means the first byte.
fn part_of(value: &[u8], from: i64, to: i64) -> &[u8] {
    let is_reversed = from < 0 && to < from;
    let place = |at: i64| if at < 0 { (value.len() as i64 + at).max(0) } else { at };
    let [from, end] =
        [place(from), place(to).saturating_add(1)].map(|at| at.min(value.len() as i64) as usize);
    value.get(from..end).filter(|_| !is_reversed).unwrap_or_default()
}

async fn with_room(value: Option<Bytes>, allowance: &Allowance) -> Result<Reply, Reply> {
    make_room(value.as_ref().map_or(0, |value| value.len()), allowance, "").await.map(|()| value.into())
}

pub(super) async fn make_room(size: usize, allowance: &Allowance, advice: &str) -> Result<(), Reply> {
    if size > MAX_REPLY_LEN {
        return Err(Reply::error(format!(
            "the reply would be larger than the limit of {MAX_REPLY_LEN} bytes; {advice}"
        )));
    }
    allowance.extend_to(size).await.map_err(|_| QueryError::Busy.into())
}

/// Counts the writes that say yes. After a failure no more are begun, and the error says whether any may have been made.
async fn write_all(
    mut writes: impl Iterator<Item = impl Future<Output = Result<bool, QueryError>>>,
) -> Result<i64, Reply> {
    let mut open: FuturesUnordered<_> = writes.by_ref().take(CONCURRENT_WRITES).collect();
    let (mut count, mut may_have_written, mut failure) = (0, false, None);
    while let Some(outcome) = open.next().await {
        may_have_written |= matches!(outcome, Ok(_) | Err(QueryError::Uncertain));
        match outcome {
            Ok(yes) => count += i64::from(yes),
            Err(error) => _ = failure.get_or_insert(error),
        }
        open.extend(writes.by_ref().take(usize::from(failure.is_none())));
    }
    match failure {
        None => Ok(count),
        Some(error) if may_have_written && error != QueryError::Uncertain => Err(Reply::Error(format!(
            "UNCERTAIN some of the keys may have been written, but for others {error}"
        ))),
        Some(error) => Err(error.into()),
    }
}

async fn count(
    questions: impl Iterator<Item = impl Future<Output = Result<bool, QueryError>>>,
    at_once: usize,
) -> Result<Reply, QueryError> {
    let answers = stream::iter(questions).buffer_unordered(at_once);
    answers.try_fold(0, async |count, yes| Ok(count + i64::from(yes))).await.map(Reply::Integer)
}

fn json(report: Result<impl Serialize, String>) -> Result<Reply, Reply> {
    serde_json::to_string(&report.map_err(Reply::error)?).map(Reply::text).map_err(Reply::error)
}
