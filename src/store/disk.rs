//! Records on disk, in fjall.
//!
//! fjall holds its journal's lock while it syncs, so the peer's thread never writes to it. Changes
//! gather in memory, where reads see them, and are committed a [`Batch`] at a time by another thread.

use std::collections::BTreeMap;
use std::iter::Peekable;
use std::ops::{Bound, ControlFlow};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fjall::config::{PartitioningPolicy, PinningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

use super::recovery::{self, OpenError, Tally};
use super::{Backend, Cohort, Record, Stamp};
use crate::key::{Key, MAX_BOUND_LEN, Range};

const MEMTABLE_BYTES: u64 = 16 << 20;
/// The least that fjall allows. It bounds the time and memory that a restart takes.
const JOURNAL_BYTES: u64 = 64 << 20;

/// fjall has no empty key, so every key has a byte in front. These two are part of the format.
const RECORD: u8 = b'r';
const NOTE: u8 = b'n';
/// What comes next in a stored record.
const VALUE: u8 = 1;
const MARKED: u8 = 2;

/// The note that counts the batches.
const BATCHES: &str = "batches";

/// `None` removes a key.
type Changes = BTreeMap<Key, Option<Record>>;

/// Cheap to clone; the clones share everything.
#[derive(Clone)]
pub(crate) struct Disk {
    database: Database,
    keyspace: Keyspace,
    layers: Arc<Mutex<Layers>>,
    tally: Arc<Tally>,
}

#[derive(Default)]
struct Layers {
    open: Changes,
    /// Being committed.
    sealed: Arc<Changes>,
    fault: Option<String>,
    /// How many batches have been sealed, ever.
    batches: u64,
}

/// Changes that reach the disk together or not at all.
pub(crate) struct Batch {
    number: u64,
    records: Arc<Changes>,
    notes: Vec<(&'static str, Vec<u8>)>,
}

impl Disk {
    /// With `salvage`, a damaged database opens with what can be read of it.
    pub(crate) fn open(path: &Path, cache_bytes: u64, salvage: bool) -> Result<Self, OpenError> {
        let synced = recovery::prepare(path, salvage)?;
        let builder = Database::builder(path).cache_size(cache_bytes).max_journaling_size(JOURNAL_BYTES);
        let database = builder.open().map_err(classify)?;
        // Filters and indexes grow with the data, so they too must live in the cache, in small parts.
        let options = || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(MEMTABLE_BYTES)
                .filter_block_pinning_policy(PinningPolicy::new([true, false]))
                .index_block_pinning_policy(PinningPolicy::new([true, false]))
                .filter_block_partitioning_policy(PartitioningPolicy::new([false, true]))
                .index_block_partitioning_policy(PartitioningPolicy::new([false, true]))
        };
        let keyspace = database.keyspace("pgrid", options).map_err(classify)?;
        let disk = Self { database, keyspace, layers: Arc::default(), tally: Arc::new(Tally::open(path)?) };
        let counted = disk.note(BATCHES).map_err(OpenError::Damaged)?.and_then(|note| note.try_into().ok());
        let found = counted.map_or(0, u64::from_be_bytes);
        match synced.saturating_sub(found) {
            0 => {}
            // Some disks say that they have synced a moment before they have.
            1 => tracing::warn!(
                "the last batch of writes was synced, and cannot be read; only other replicas have it now"
            ),
            _ if salvage => {}
            gone => return Err(OpenError::Damaged(format!("the last {gone} batches of writes are gone"))),
        }
        disk.tally.set(found)?;
        disk.layers().batches = found;
        Ok(disk)
    }

    /// What a batch has stored under `name`, apart from the records.
    pub(crate) fn note(&self, name: &str) -> Result<Option<Vec<u8>>, String> {
        let note = self.keyspace.get(Key::joined(&[NOTE], name.as_bytes())).map_err(describe)?;
        Ok(note.map(|note| note.to_vec()))
    }

    /// The first read that failed. Whatever the peer concluded since may be wrong.
    pub(crate) fn fault(&self) -> Option<String> {
        self.layers().fault.clone()
    }

    /// Takes the changes so far. The batch before must have been committed.
    pub(crate) fn seal(&self, notes: Vec<(&'static str, Vec<u8>)>) -> Batch {
        let mut layers = self.layers();
        layers.sealed = Arc::new(std::mem::take(&mut layers.open));
        layers.batches += 1;
        Batch { number: layers.batches, records: layers.sealed.clone(), notes }
    }

    /// Returns once `batch` is synced.
    pub(crate) fn commit(&self, batch: Batch) -> Result<(), String> {
        let mut writes = self.database.batch().durability(Some(PersistMode::SyncData));
        for (key, record) in batch.records.iter() {
            match record {
                Some(record) => writes.insert(&self.keyspace, &*place(key), encode(record)),
                None => writes.remove(&self.keyspace, &*place(key)),
            }
        }
        for (name, note) in batch.notes.into_iter().chain([(BATCHES, batch.number.to_be_bytes().to_vec())]) {
            writes.insert(&self.keyspace, &*Key::joined(&[NOTE], name.as_bytes()), note);
        }
        writes.commit().map_err(describe)?;
        self.tally.set(batch.number).map_err(|error| error.to_string())
    }

    /// Copies the records up to the first that cannot be read, without their cohorts. What is left for
    /// the next batch of `other` is not yet synced.
    pub(crate) fn copy_unmarked_to(&self, other: &Self) -> Result<(), String> {
        let (mut other, mut bytes, mut outcome) = (other.clone(), 0, Ok(()));
        self.scan(&Range::all(), &mut |key, record| {
            other.insert(key.clone(), Record::new(record.stamp, record.value.clone()));
            bytes += record.size(key) as u64 + size_of::<(Key, Record)>() as u64;
            if bytes > MEMTABLE_BYTES {
                (bytes, outcome) = (0, other.commit(other.seal(Vec::new())));
            }
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        outcome
    }

    fn layers(&self) -> MutexGuard<'_, Layers> {
        self.layers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Backend for Disk {
    fn get(&self, key: &Key) -> Option<Record> {
        let mut layers = self.layers();
        if let Some(change) = layers.open.get(key).or_else(|| layers.sealed.get(key)) {
            return change.clone();
        }
        let stored = self.keyspace.get(place(key)).map_err(describe).transpose()?;
        stored.and_then(|bytes| decode(&bytes)).map_err(|fault| layers.fault = Some(fault)).ok()
    }

    fn insert(&mut self, key: Key, record: Record) {
        self.layers().open.insert(key, Some(record));
    }

    fn remove(&mut self, key: &Key) {
        self.layers().open.insert(key.clone(), None);
    }

    fn scan(&self, range: &Range, visit: &mut dyn FnMut(&Key, &Record) -> ControlFlow<()>) {
        let Layers { open, sealed, fault, .. } = &mut *self.layers();
        let end = range.end().map_or([RECORD + 1].into(), place);
        let stored = self.keyspace.range(place(range.start())..end).map_while(|guard| {
            let entry = guard.into_inner().map_err(describe);
            let entry = entry.and_then(|(key, bytes)| Ok((Key::from(&key[1..]), Some(decode(&bytes)?))));
            entry.map_err(|error| *fault = Some(error)).ok()
        });
        let bounds = (Bound::Included(range.start()), range.end().map_or(Bound::Unbounded, Bound::Excluded));
        let [open, sealed] = [&*open, &**sealed].map(|changes| {
            changes.range::<Key, _>(bounds).map(|(key, record)| (key.clone(), record.clone()))
        });
        let _ = shadowing(shadowing(open, sealed), stored).try_for_each(|(key, record)| {
            record.map_or(ControlFlow::Continue(()), |record| visit(&key, &record))
        });
    }
}

/// Merges two sorted streams. Where both have a key, `upper` wins.
fn shadowing<T>(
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

/// No stored key is as long as the longest bound, so cutting a longer one changes no answer.
fn place(key: &Key) -> Key {
    Key::joined(&[RECORD], &key[..key.len().min(MAX_BOUND_LEN + 1)])
}

/// The stamp, big-endian. Then, if the record has a cohort, [`MARKED`] and the cohort, big-endian. Then,
/// unless it is a tombstone, [`VALUE`] and the value. Format 1 had no cohorts, and is otherwise the same.
fn encode(record: &Record) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(18 + record.value.as_ref().map_or(0, |value| value.len()));
    bytes.extend(record.stamp.to_be_bytes());
    if record.cohort != Cohort::NONE {
        bytes.push(MARKED);
        bytes.extend(record.cohort.0.to_be_bytes());
    }
    if let Some(value) = &record.value {
        bytes.push(VALUE);
        bytes.extend_from_slice(value);
    }
    bytes
}

fn decode(bytes: &[u8]) -> Result<Record, String> {
    let number = |bytes| <[u8]>::split_first_chunk(bytes).ok_or("a stored record is damaged");
    let (stamp, rest) = number(bytes)?;
    let (cohort, rest) = if let [MARKED, rest @ ..] = rest { number(rest)? } else { (&[0; 8], rest) };
    let (stamp, cohort) = (Stamp::from_be_bytes(*stamp), Cohort(u64::from_be_bytes(*cohort)));
    Ok(Record { stamp, value: rest.get(1..).map(Into::into), cohort })
}

fn classify(error: fjall::Error) -> OpenError {
    let is_refusal = |error: &std::io::Error| {
        error.raw_os_error().is_some() && error.kind() != std::io::ErrorKind::NotFound
    };
    match &error {
        fjall::Error::Io(cause) | fjall::Error::Storage(fjall::LsmError::Io(cause)) if is_refusal(cause) => {
            OpenError::System(describe(error))
        }
        _ => OpenError::Damaged(describe(error)),
    }
}

fn describe(error: fjall::Error) -> String {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error.to_string(),
        fjall::Error::Poisoned => "an earlier write failed; the disk may be full".to_owned(),
        other => format!("the database cannot be read ({other:?})"),
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::store::Memory;

    fn contents(backend: &dyn Backend, range: &Range) -> Vec<(Key, Record)> {
        let mut all = Vec::new();
        backend.scan(range, &mut |key, record| {
            all.push((key.clone(), record.clone()));
            ControlFlow::Continue(())
        });
        all
    }

    #[test]
    fn records_are_stored_as_format_1_has_them() {
        let [value, tombstone] = [Some("v".into()), None].map(|value| encode(&Record::new(258, value)));
        assert_eq!((&*value, &*tombstone), (&b"\0\0\0\0\0\0\x01\x02\x01v"[..], &b"\0\0\0\0\0\0\x01\x02"[..]));
        assert_eq!(&*place(&"k".into()), b"rk");
    }

    #[test]
    fn a_cohort_is_stored_as_format_2_has_it() {
        for (value, end) in [(Some("".into()), &b"\x01"[..]), (None, b"")] {
            let record = Record { stamp: 258, value, cohort: Cohort(1 << 32 | 7) };
            let stored = [b"\0\0\0\0\0\0\x01\x02\x02\0\0\0\x01\0\0\0\x07", end].concat();
            assert_eq!((encode(&record), decode(&stored)), (stored, Ok(record)));
        }
    }

    #[test]
    fn reads_see_every_layer_and_a_restart_sees_what_was_committed() {
        let directory = tempfile::tempdir().unwrap();
        let mut disk = Disk::open(directory.path(), 1 << 20, false).unwrap();
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let (mut model, mut sealed, mut committed) = (Memory::Few(Vec::new()), None, Vec::new());
        for stamp in 0..3000 {
            let key = Key::from(vec![rng.random_range(250..=255); rng.random_range(0..8)]);
            let value = rng.random_bool(0.8).then(|| vec![1; rng.random_range(0..3)].into());
            let remove = rng.random_bool(0.3);
            for backend in [&mut disk as &mut dyn Backend, &mut model] {
                if remove {
                    backend.remove(&key)
                } else {
                    backend.insert(key.clone(), Record::new(stamp, value.clone()))
                }
            }
            match (stamp % 100, sealed.take_if(|_| stamp % 100 == 30)) {
                (_, Some((batch, then))) => committed = disk.commit(batch).map(|()| then).unwrap(),
                (10, _) => {
                    sealed =
                        Some((disk.seal(vec![("name", b"note".to_vec())]), contents(&model, &Range::all())))
                }
                _ => {}
            }
            assert_eq!(disk.get(&key), model.get(&key));
            assert_eq!(
                contents(&disk, &Range::prefix(&key)),
                contents(&model, &Range::prefix(&key)),
                "step {stamp}"
            );
        }
        drop(disk);
        let disk = Disk::open(directory.path(), 1 << 20, false).unwrap();
        assert_eq!(contents(&disk, &Range::all()), committed);
        assert_eq!(disk.note("name"), Ok(Some(b"note".to_vec())));
    }
}
