//! Taking what can be read from a damaged database, which is not changed.

use std::path::Path;

use lsm_tree::merge::Merger;
use lsm_tree::{InternalValue, Table, ValueType};

use super::format::{NOTE, RECORD, decode};
use super::keyspace::{HEADS, Keyspace};
use super::tables::MEMTABLE_BYTES;
use super::vault::Vault;
use super::{Backend, Cohort, Disk, OpenError, Record, Value, journal};
use crate::key::Key;

/// A table with more bad blocks than this is given up.
const MAX_BAD_BLOCKS: usize = 1 << 16;

/// What a batch has stored beside the records, by name.
pub(crate) type Notes = std::collections::BTreeMap<String, Vec<u8>>;

/// Copies the latest readable version of each record in `damaged`, without its cohort, and returns the notes.
/// What is left for the next batch of `fresh` is not yet synced.
pub(crate) fn salvage(damaged: &Path, fresh: &Disk) -> Result<Notes, OpenError> {
    let (tables, vault) = (Keyspace::of(damaged, HEADS).readable_tables()?, Vault::of(damaged));
    let (mut fresh, mut notes, mut unsynced) = (fresh.clone(), Notes::new(), 0);
    for item in latest_versions(&tables, journalled(damaged)?).filter(|item| !item.is_tombstone()) {
        match item.key.user_key.split_first() {
            Some((&NOTE, name)) => {
                _ = notes.insert(String::from_utf8_lossy(name).into(), item.value.to_vec())
            }
            Some((&RECORD, key)) => {
                let key = Key::from(key);
                let Some(record) = read_record(&key, &item.value, &vault) else { continue };
                unsynced += record.size(&key) + size_of::<(Key, Record)>();
                fresh.insert(key, record);
            }
            _ => {}
        }
        if unsynced as u64 > MEMTABLE_BYTES {
            fresh.commit(fresh.seal(Vec::new())).map_err(OpenError::System)?;
            unsynced = 0;
        }
    }
    Ok(notes)
}

/// In the order of a table: by key, and the latest version first.
fn journalled(database: &Path) -> Result<Vec<InternalValue>, OpenError> {
    let copy = |item: journal::Item<'_>| {
        (!item.key.is_empty()).then(|| (item.key.to_vec(), item.value().map(|value| value.into_owned())))
    };
    let (_, changes) = journal::inspect(database, copy)?;
    let mut items = Vec::from_iter(changes.into_iter().map(|(seqno, (key, value))| match value {
        Some(value) => InternalValue::from_components(key, value, seqno, ValueType::Value),
        None => InternalValue::new_tombstone(key, seqno),
    }));
    items.sort_by(|a, b| a.key.cmp(&b.key));
    Ok(items)
}

fn latest_versions(tables: &[Table], journalled: Vec<InternalValue>) -> impl Iterator<Item = InternalValue> {
    let mut sources: Vec<Box<dyn Iterator<Item = _>>> = vec![Box::new(journalled.into_iter().map(Ok))];
    for table in tables {
        let mut bad_blocks = 0;
        let items = table.iter().take_while(move |item| {
            bad_blocks += usize::from(item.is_err());
            bad_blocks < MAX_BAD_BLOCKS
        });
        sources.push(Box::new(items.filter(Result::is_ok)));
    }
    let mut last_key = None;
    Merger::new(sources).flatten().filter(move |item| {
        last_key.replace(item.key.user_key.clone()).is_none_or(|last| last != item.key.user_key)
    })
}

fn read_record(key: &Key, stored: &[u8], vault: &Vault) -> Option<Record> {
    let head = decode(stored).ok()?;
    let value = match &head.value {
        None => None,
        Some(Value::Here(bytes)) => Some(bytes.clone()),
        Some(Value::Apart(_)) => Some(vault.read(key, &head).ok()?),
    };
    Some(Record { stamp: head.stamp, lifetime: head.lifetime, value, cohort: Cohort::NONE })
}
