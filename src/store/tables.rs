//! What has been committed: a fjall database with the heads, the index and the notes.

use std::iter::Peekable;
use std::ops::{ControlFlow, RangeInclusive};
use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

use fjall::config::{PartitioningPolicy, PinningPolicy};
use fjall::{
    AbstractTree, CompressionType, Database, Keyspace, KeyspaceCreateOptions, OwnedWriteBatch, PersistMode,
    Readable, Snapshot,
};

use super::error::describe;
use super::format::{RECORD, decode, place};
use super::{Head, OpenError};
use crate::key::{Key, Range};

pub(super) const MEMTABLE_BYTES: u64 = 16 << 20;
/// The least that fjall allows. It bounds the time and memory that a restart takes.
const JOURNAL_BYTES: u64 = 64 << 20;
/// Just short of where fjall itself would hold a writer up, in loops that do not end if a flush has failed.
const MAX_SEALED_MEMTABLES: usize = 3;
const MAX_FIRST_LEVEL_RUNS: usize = 19;
/// A compaction waits for a sweep to end. fjall keeps its first worker for flushing, but only if it has another.
const WORKERS: RangeInclusive<usize> = 2..=4;
const POLL: Duration = Duration::from_millis(2);

/// What a database may take of the machine.
#[derive(Clone, Copy)]
pub(crate) struct Resources {
    pub cache_bytes: u64,
    pub open_files: usize,
}

pub(super) struct Tables {
    pub database: Database,
    pub heads: Keyspace,
    fault: OnceLock<String>,
}

impl Tables {
    pub(super) fn open(path: &Path, resources: Resources) -> Result<Self, OpenError> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let database = Database::builder(path)
            .worker_threads(cores.clamp(*WORKERS.start(), *WORKERS.end()))
            .cache_size(resources.cache_bytes)
            .max_cached_files(Some(resources.open_files))
            .max_journaling_size(JOURNAL_BYTES)
            .journal_compression(CompressionType::None)
            .open()?;
        // Filters and indexes grow with the data, so they too must live in the cache, in small parts.
        let options = || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(MEMTABLE_BYTES)
                .filter_block_pinning_policy(PinningPolicy::new([true, false]))
                .index_block_pinning_policy(PinningPolicy::new([true, false]))
                .filter_block_partitioning_policy(PartitioningPolicy::new([false, true]))
                .index_block_partitioning_policy(PartitioningPolicy::new([false, true]))
        };
        let heads = database.keyspace("pgrid", options)?;
        Ok(Self { heads, database, fault: OnceLock::new() })
    }

    /// The first thing that failed. Whatever the peer concluded since may be wrong.
    pub(super) fn fault(&self) -> Option<&str> {
        self.fault.get().map(String::as_str)
    }

    pub(super) fn or_fault<T>(&self, outcome: Result<T, String>) -> Option<T> {
        outcome.map_err(|fault| self.fault.set(fault)).ok()
    }

    /// As of `snapshot`, or of now.
    pub(super) fn head(&self, snapshot: Option<&Snapshot>, key: &Key) -> Option<Head> {
        let stored = {
            let key = place(RECORD, key);
            snapshot.map_or_else(|| self.heads.get(&key), |snapshot| snapshot.get(&self.heads, &key))
        };
        let stored = stored.map_err(describe).transpose()?;
        self.or_fault(stored.and_then(|bytes| decode(&bytes)))
    }

    /// Shows `visit` the heads of `range`, with `changes` laid over them. Those are sorted, and `None` removes a key.
    pub(super) fn scan(
        &self,
        snapshot: &Snapshot,
        range: &Range,
        changes: impl Iterator<Item = (Key, Option<Head>)>,
        visit: &mut dyn FnMut(&Key, &Head) -> ControlFlow<()>,
    ) {
        let end = range.end().map_or([RECORD + 1].into(), |end| place(RECORD, end));
        let stored = snapshot.range(&self.heads, place(RECORD, range.start())..end).map_while(|guard| {
            let entry = guard.into_inner().map_err(describe);
            self.or_fault(entry.and_then(|(key, bytes)| Ok((Key::from(&key[1..]), Some(decode(&bytes)?)))))
        });
        let _ = shadowing(changes, stored)
            .try_for_each(|(key, head)| head.map_or(ControlFlow::Continue(()), |head| visit(&key, &head)));
    }

    pub(super) fn batch(&self) -> OwnedWriteBatch {
        self.database.batch().durability(Some(PersistMode::SyncData))
    }

    /// Returns once `batch` is synced.
    pub(super) fn commit(&self, batch: OwnedWriteBatch) -> Result<(), String> {
        self.wait_while(|keyspace| {
            keyspace.sealed_memtable_count() >= MAX_SEALED_MEMTABLES
                || keyspace.tree.l0_run_count() >= MAX_FIRST_LEVEL_RUNS
        })?;
        batch.commit().map_err(describe)
    }

    /// Waits for fjall's own threads, unless they have failed.
    pub(super) fn wait_while(&self, is_behind: impl Fn(&Keyspace) -> bool) -> Result<(), String> {
        while is_behind(&self.heads) {
            self.database.persist(PersistMode::Buffer).map_err(describe)?;
            std::thread::sleep(POLL);
        }
        Ok(())
    }
}

/// Merges two sorted streams. Where both have a key, `upper` wins.
pub(super) fn shadowing<T>(
    upper: impl Iterator<Item = (Key, T)>,
    lower: impl Iterator<Item = (Key, T)>,
) -> impl Iterator<Item = (Key, T)> {
    let (mut upper, mut lower): (Peekable<_>, Peekable<_>) = (upper.peekable(), lower.peekable());
    std::iter::from_fn(move || {
        let Some((next, _)) = upper.peek() else { return lower.next() };
        lower.next_if(|(key, _)| key == next);
        lower.next_if(|(key, _)| key < next).or_else(|| upper.next())
    })
}
