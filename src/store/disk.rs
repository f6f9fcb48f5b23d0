//! Records on disk.
//!
//! fjall holds its journal's lock while it syncs, so the peer's thread never writes to it. Changes
//! gather in memory, where reads see them, and are committed a [`Batch`] at a time by another thread.
//! Heads that were used lately are kept in memory too, so it is known which reads may have to wait.

mod logs;

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::error::{OpenError, describe};
use super::format::{
    BATCHES, FILE, LOG, NOTE, RECORD, SEGMENT, decode_count, decode_gist, encode, encode_gist, place,
};
use super::lately::{self, Heads, Segments};
use super::recovery::{self, Tally};
use super::tables::{Resources, Tables, shadowing};
use super::vault::{Lease, Name, Vault};
use super::{Backend, Entry, Extent, Gist, Head, Read, Record, Records, Summary};
use crate::key::{Bytes, Key, Range};

/// The note that sums the values in the vault.
const BYTES_APART: &str = "bytes apart";

/// Cheap to clone; the clones share everything.
#[derive(Clone)]
pub(crate) struct Disk(Arc<Shared>);

struct Shared {
    tables: Tables,
    vault: Vault,
    bytes_apart: AtomicU64,
    layers: Mutex<Layers>,
    scanned: Segments,
    tally: Tally,
    /// Since the last sweep.
    removals: AtomicU64,
}

struct Layers {
    open: Changes,
    /// Being committed.
    sealed: Arc<Changes>,
    recent: Heads,
    /// For each log, the large values that its entries refer to.
    logged: BTreeMap<u64, Vec<(Key, Head)>>,
    /// How many batches have been committed, ever.
    batches: u64,
}

/// `None` removes a key. Every value is here.
#[derive(Default)]
struct Changes {
    records: BTreeMap<Key, Option<Head>>,
    segments: BTreeMap<Key, Option<Gist>>,
    logs: BTreeMap<u64, Vec<u8>>,
    /// The vault's files, with their lengths and, unless their record has gone, their values.
    files: BTreeMap<Name, (u64, Option<Bytes>)>,
}

/// Changes that reach the disk together or not at all.
pub(crate) struct Batch {
    number: u64,
    changes: Arc<Changes>,
    notes: Vec<(&'static str, Vec<u8>)>,
}

/// One range as it was at some moment.
struct Snapshot {
    disk: Disk,
    stored: fjall::Snapshot,
    /// Sorted.
    changes: Vec<(Key, Option<Head>)>,
    _lease: Lease,
}

impl Disk {
    /// `path` is a directory, which is empty if the database is new.
    pub(crate) fn open(path: &Path, resources: Resources) -> Result<Self, OpenError> {
        recovery::prepare(path)?;
        // A third each for single heads, for scanned segments and for fjall's blocks.
        let cache_bytes = resources.cache_bytes / 3;
        let tables = Tables::open(path, Resources { cache_bytes, ..resources })?;
        let (recent, scanned) = (lately::heads(cache_bytes), Segments::new(cache_bytes));
        let (open, sealed, logged) = Default::default();
        let layers = Mutex::new(Layers { open, sealed, recent, logged, batches: 0 });
        let removals = tables.stored_removals().into();
        let (vault, bytes_apart) = (Vault::of(path), AtomicU64::default());
        let disk = Self(Arc::new(Shared {
            tables,
            scanned,
            vault,
            bytes_apart,
            layers,
            tally: Tally::open(path)?,
            removals,
        }));
        let number =
            |name| disk.note(name).map(|note| decode_count(note.as_deref())).map_err(OpenError::Damaged);
        disk.0.bytes_apart.store(number(BYTES_APART)?, Ordering::Relaxed);
        let found = number(BATCHES)?;
        disk.0.tally.set(found)?;
        disk.layers().batches = found;
        Ok(disk)
    }

    /// What a batch has stored under `name`, apart from the records.
    pub(crate) fn note(&self, name: &str) -> Result<Option<Vec<u8>>, String> {
        let note = self.0.tables.heads.get(place(NOTE, name.as_bytes())).map_err(describe)?;
        Ok(note.map(|note| note.to_vec()))
    }

    /// The first read or sweep that failed. Whatever the peer concluded since may be wrong.
    pub(crate) fn fault(&self) -> Option<String> {
        self.0.tables.fault().map(str::to_owned)
    }

    /// Whether [`Records::head`] would not have to wait. Calling that on another thread makes it so.
    pub(crate) fn is_at_hand(&self, key: &Key) -> bool {
        let layers = self.layers();
        layers.recent.contains_key(key) || layers.changed(key).is_some()
    }

    /// Writes the value of an entry that is about to be stored, if it belongs apart, so that its batch need not.
    pub(crate) fn write_value_of(&self, Entry { key, record }: &Entry) {
        if record.belongs_apart()
            && let Some((name, value)) =
                Name::of(&Head::from(record.clone()).outlined(key)).zip(record.value.as_ref())
        {
            // The batch will tell of a failure.
            let _ = self.0.vault.write(name, value);
        }
    }

    /// Takes the changes so far. The batch before must have been committed.
    pub(crate) fn seal(&self, notes: Vec<(&'static str, Vec<u8>)>) -> Batch {
        let mut layers = self.layers();
        layers.sealed = Arc::new(std::mem::take(&mut layers.open));
        Batch { number: layers.batches + 1, changes: layers.sealed.clone(), notes }
    }

    /// Returns once `batch` is synced.
    pub(crate) fn commit(&self, batch: Batch) -> Result<(), String> {
        let Shared { tables: tables @ Tables { heads, .. }, vault, .. } = &*self.0;
        let (mut writes, mut holds) = (tables.batch(), Vec::new());
        let mut bytes_apart = self.0.bytes_apart.load(Ordering::Relaxed);
        for (&name, (len, value)) in &batch.changes.files {
            match (value, self.lists(name)?) {
                (Some(value), false) => {
                    holds.push(vault.write(name, value)?);
                    writes.insert(heads, &*place(FILE, &name.to_bytes()), []);
                    bytes_apart += len;
                }
                (None, true) => {
                    holds.push(vault.release(name));
                    writes.remove(heads, &*place(FILE, &name.to_bytes()));
                    bytes_apart = bytes_apart.saturating_sub(*len);
                }
                _ => {}
            }
        }
        if !batch.changes.files.is_empty() {
            writes.insert(heads, &*place(NOTE, BYTES_APART.as_bytes()), bytes_apart.to_be_bytes());
        }
        for (key, head) in &batch.changes.records {
            let place = place(RECORD, key);
            match head {
                Some(head) => writes.insert(heads, &*place, encode(&head.outlined(key))),
                None => writes.remove(heads, &*place),
            }
        }
        for (start, gist) in &batch.changes.segments {
            match gist {
                Some(gist) => writes.insert(heads, &*place(SEGMENT, start), encode_gist(gist)),
                None => writes.remove(heads, &*place(SEGMENT, start)),
            }
        }
        for (id, log) in &batch.changes.logs {
            writes.insert(heads, &*place(LOG, &id.to_be_bytes()), log);
        }
        for (name, note) in batch.notes.into_iter().chain([(BATCHES, batch.number.to_be_bytes().to_vec())]) {
            writes.insert(heads, &*place(NOTE, name.as_bytes()), note);
        }
        tables.commit(writes)?;
        self.0.bytes_apart.store(bytes_apart, Ordering::Relaxed);
        let dropped = batch.changes.files.iter().filter(|(_, (_, value))| value.is_none());
        dropped.for_each(|(&name, _)| drop(vault.release(name)));
        drop(holds);
        let removals = batch.changes.records.values().filter(|head| head.is_none()).count();
        self.0.removals.fetch_add(removals as u64, Ordering::Relaxed);
        {
            let mut layers = self.layers();
            (layers.sealed, layers.batches) = (Arc::default(), batch.number);
        }
        self.0.tally.set(batch.number).map_err(|error| error.to_string())
    }

    /// The size of its files, but for the journals.
    pub(crate) fn table_bytes(&self) -> u64 {
        self.0.tables.heads.disk_space() + self.0.bytes_apart.load(Ordering::Relaxed)
    }

    /// How much of the disk must be free for a sweep, if `live` is what the store has.
    pub(crate) fn room_to_sweep(&self, live: Summary) -> u64 {
        self.0.tables.room_to_sweep(self.in_tables(live))
    }

    /// Gives back the dead space in the tables, if there is enough of it. Returns whether there was.
    pub(crate) fn sweep(&self, live: Summary) -> bool {
        let Shared { tables, removals, .. } = &*self.0;
        let is_due = tables.is_littered(self.in_tables(live), removals.load(Ordering::Relaxed));
        if is_due {
            removals.store(0, Ordering::Relaxed);
            tables.or_fault(tables.sweep());
        } else if tables.has_leftovers() {
            tables.or_fault(tables.settle());
        }
        is_due
    }

    /// Puts what has been committed into a table.
    #[cfg(test)]
    pub(super) fn flush(&self) {
        self.0.tables.settle().unwrap();
    }

    /// Deletes the files of values that went a few calls ago.
    pub(crate) fn reap(&self) {
        self.0.vault.reap(|name| self.lists(name).unwrap_or(true));
    }

    /// Looks at one file at each step, and has it reaped if a crash has left it without a record.
    pub(crate) fn look_for_orphans(&self) -> impl Iterator<Item = ()> {
        self.0.vault.names().map(|name| {
            if self.lists(name) == Ok(false) {
                self.0.vault.release(name);
            }
        })
    }

    /// Reads every record and large value, so that any damage shows as a fault.
    pub(crate) fn read_through(&self) {
        let snapshot = self.snapshot_of(&Range::all());
        snapshot.scan(&Range::all(), &mut |key, head| {
            snapshot.complete(key, head.clone());
            ControlFlow::Continue(())
        });
    }

    fn lists(&self, name: Name) -> Result<bool, String> {
        self.0.tables.heads.contains_key(place(FILE, &name.to_bytes())).map_err(describe)
    }

    fn in_tables(&self, live: Summary) -> Summary {
        Summary { bytes: live.bytes.saturating_sub(self.0.bytes_apart.load(Ordering::Relaxed)), ..live }
    }

    fn snapshot_of(&self, range: &Range) -> Snapshot {
        let _lease = self.0.vault.lease();
        let layers = self.layers();
        let (stored, changes) = (self.0.tables.database.snapshot(), layers.changes_in(range).collect());
        Snapshot { disk: self.clone(), stored, changes, _lease }
    }

    fn change(&self, key: Key, head: Option<Head>) {
        let outlined = head.as_ref().map(|head| head.outlined(&key));
        let mut layers = self.layers();
        if let Some((name, value)) =
            outlined.as_ref().and_then(Name::of).zip(head.as_ref().and_then(Head::large_value))
        {
            layers.open.files.insert(name, (value.len() as u64, Some(value.clone())));
        }
        layers.recent.insert(key.clone(), outlined);
        layers.open.records.insert(key, head);
    }

    fn layers(&self) -> MutexGuard<'_, Layers> {
        self.0.layers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Layers {
    fn changed(&self, key: &Key) -> Option<&Option<Head>> {
        self.open.records.get(key).or_else(|| self.sealed.records.get(key))
    }

    fn changes_in(&self, range: &Range) -> impl Iterator<Item = (Key, Option<Head>)> {
        let bounds = (Bound::Included(range.start()), range.end().map_or(Bound::Unbounded, Bound::Excluded));
        let [open, sealed] = [&self.open, &*self.sealed].map(|changes| {
            changes.records.range::<Key, _>(bounds).map(|(key, head)| (key.clone(), head.clone()))
        });
        shadowing(open, sealed)
    }
}

impl Records for Disk {
    fn head(&self, key: &Key) -> Option<Head> {
        let batches = {
            let layers = self.layers();
            if let Some(head) = layers.recent.get(key).or_else(|| layers.changed(key)) {
                return head.clone();
            }
            layers.batches
        };
        let head = self.0.tables.head(None, key);
        let mut layers = self.layers();
        // If this is not the peer's thread, the key may have been written meanwhile.
        if layers.batches == batches && layers.changed(key).is_none() {
            layers.recent.insert(key.clone(), head.clone());
        }
        head
    }

    fn scan(&self, range: &Range, visit: &mut dyn FnMut(&Key, &Head) -> ControlFlow<()>) {
        let (layers, tables) = (self.layers(), &self.0.tables);
        tables.scan(&tables.database.snapshot(), range, layers.changes_in(range), visit);
    }

    fn scan_segment(
        &self,
        extent: &Extent,
        part: &Range,
        visit: &mut dyn FnMut(&Key, &Head) -> ControlFlow<()>,
    ) {
        self.0.scanned.scan(self, extent, part, visit);
    }

    fn value_apart(&self, key: &Key, head: &Head) -> Bytes {
        self.snapshot_of(&Range::only(key)).value_apart(key, head)
    }
}

impl Backend for Disk {
    fn insert(&mut self, key: Key, record: Record) {
        self.change(key, Some(record.into()));
    }

    fn remove(&mut self, key: &Key) {
        self.change(key.clone(), None);
    }

    fn write_ahead(&self, entry: &Entry) -> Read<()> {
        let (disk, entry) = (self.clone(), entry.clone());
        Read::Pending(Box::new(move || disk.write_value_of(&entry)))
    }

    fn release(&mut self, key: &Key, head: &Head) {
        if let Some(name) = Name::of(&head.outlined(key)) {
            self.layers().open.files.insert(name, (head.value_len() as u64, None));
        }
    }

    fn save_segment(&mut self, start: &Key, gist: Option<Gist>) {
        self.layers().open.segments.insert(start.clone(), gist);
    }

    fn saved_segments(&self) -> Vec<(Key, Gist)> {
        let tables = &self.0.tables;
        let read = |guard: fjall::Guard| {
            let (key, gist) = guard.into_inner().map_err(describe)?;
            Ok((Key::from(&key[1..]), decode_gist(&gist)?))
        };
        tables.or_fault(tables.heads.prefix([SEGMENT]).map(read).collect()).unwrap_or_default()
    }

    fn has_at_hand(&self, extent: &Extent) -> bool {
        self.0.scanned.has(extent)
    }

    fn snapshot(&self, range: &Range) -> Option<Box<dyn Records + Send>> {
        Some(Box::new(self.snapshot_of(range)))
    }
}

impl Snapshot {
    fn changes_from(&self, start: &Key) -> &[(Key, Option<Head>)] {
        &self.changes[self.changes.partition_point(|(key, _)| key < start)..]
    }

    fn changed(&self, key: &Key) -> Option<&Option<Head>> {
        self.changes_from(key).first().filter(|(changed, _)| changed == key).map(|(_, head)| head)
    }
}

impl Records for Snapshot {
    fn head(&self, key: &Key) -> Option<Head> {
        self.changed(key).cloned().unwrap_or_else(|| self.disk.0.tables.head(Some(&self.stored), key))
    }

    fn scan(&self, range: &Range, visit: &mut dyn FnMut(&Key, &Head) -> ControlFlow<()>) {
        let changes = self.changes_from(range.start()).iter().take_while(|(key, _)| range.contains(key));
        self.disk.0.tables.scan(&self.stored, range, changes.cloned(), visit);
    }

    fn scan_segment(
        &self,
        extent: &Extent,
        part: &Range,
        visit: &mut dyn FnMut(&Key, &Head) -> ControlFlow<()>,
    ) {
        self.disk.0.scanned.scan(self, extent, part, visit);
    }

    fn value_apart(&self, key: &Key, head: &Head) -> Bytes {
        let Shared { tables, vault, .. } = &*self.disk.0;
        let changed = self.changed(key).and_then(|head| head.as_ref()?.large_value());
        changed.cloned().or_else(|| tables.or_fault(vault.read(key, head))).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests;
