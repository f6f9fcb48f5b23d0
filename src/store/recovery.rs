//! Making a database fit to open after a crash, or saying why it is not.
//!
//! fjall takes what it cannot make sense of for the leftovers of a crash, and deletes it. A node that went on
//! from there would vouch for keys that it has lost, and its replicas would take them for deleted. So every file
//! that fjall reads is checked first, and nothing is written until all have passed.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::Path;

use lsm_tree::{SeqNo, Slice, Table};

use super::OpenError;
use super::format::{BATCHES, NOTE, decode_count, place};
use super::journal::{self, Journal, Rest};
use super::keyspace::{HEADS, KEYSPACES, Keyspace, META, entries, foreign, name_of};

/// How many batches have been synced, twice over. It is not synced itself, so it may say too few.
const TALLY: &str = "SYNCED";
/// Without this file fjall would make a new database.
const VERSION: (&str, &[u8]) = ("version", b"FJL\x03");

/// Clears away a half-made database or a torn batch. A damaged one is left as it is.
pub(super) fn prepare(path: &Path) -> Result<(), OpenError> {
    let count = place(NOTE, BATCHES.as_bytes());
    let (journals, counts) =
        journal::inspect(path, |item| (*item.key == *count).then(|| decode_count(item.value().as_deref())))?;
    let synced = read_tally(path);
    if synced == 0 && is_unused(path, &journals)? {
        // The journal goes after the keyspaces, which would be taken for damage without it.
        entries(path)?.iter().filter(|entry| entry.ends_with(KEYSPACES)).try_for_each(fs::remove_dir_all)?;
        return Ok(entries(path)?.iter().filter(|entry| entry.is_file()).try_for_each(fs::remove_file)?);
    }
    check_layout(path)?;
    check_journals(&journals)?;
    Keyspace::of(path, META).verified_tables()?;
    let found = count_batches(&Keyspace::of(path, HEADS).verified_tables()?, &counts)?;
    if found < synced {
        return Err(OpenError::Damaged(format!("of {synced} batches of writes, only {found} are left")));
    }
    // It holds nothing, and backup tools leave such files out.
    File::options().create(true).append(true).open(path.join("lock"))?;
    Ok(journals.iter().filter(|journal| journal.rest == Rest::Torn).try_for_each(Journal::cut)?)
}

fn check_layout(path: &Path) -> Result<(), OpenError> {
    let (file, expected) = (path.join(VERSION.0), VERSION.1);
    if fs::read(&file).map_err(OpenError::in_file(&file))? != expected {
        return Err(OpenError::Damaged(format!("{} is not as it was written", file.display())));
    }
    let mut strays = entries(&path.join(KEYSPACES))?;
    strays.retain(|entry| entry.is_dir() && ![META, HEADS].contains(&&*name_of(entry)));
    let passes_for_a_journal = |entry: &Path| name_of(entry).to_ascii_lowercase().ends_with(".jnl");
    strays.extend(
        entries(path)?
            .into_iter()
            .filter(|entry| passes_for_a_journal(entry) && journal::number_of(entry).is_none()),
    );
    strays.first().map_or(Ok(()), |stray| Err(foreign(stray)))
}

fn check_journals(journals: &[Journal]) -> Result<(), OpenError> {
    match journals.iter().find(|journal| journal.rest == Rest::Damaged) {
        Some(Journal { path, good_len, .. }) => {
            Err(OpenError::Damaged(format!("{} cannot be read after byte {good_len}", path.display())))
        }
        None if journals.is_empty() => Err(OpenError::Damaged("its journal is missing".to_owned())),
        None => Ok(()),
    }
}

/// How many batches the database will have once it is open. Each says which it is, and those that fjall
/// replays from the journals must take up where the tables end.
fn count_batches(tables: &[Table], in_journals: &[(SeqNo, u64)]) -> Result<u64, OpenError> {
    let note = Slice::from(&*place(NOTE, BATCHES.as_bytes()));
    let mut count = 0;
    for item in tables.iter().flat_map(|table| table.range(note.clone()..=note.clone())) {
        count = count.max(decode_count(Some(&item.map_err(fjall::Error::Storage)?.value)));
    }
    let flushed = tables.iter().map(Table::get_highest_seqno).max();
    let last = in_journals.last().map_or(0, |&(_, number)| number);
    for &(_, number) in in_journals.iter().filter(|&&(seqno, _)| Some(seqno) > flushed) {
        count += u64::from(number == count + 1);
    }
    if count < last {
        return Err(OpenError::Damaged(format!(
            "batch {} of its {last} batches of writes is gone",
            count + 1
        )));
    }
    Ok(count)
}

/// Shows later whether the end of a journal has gone, which the journal itself cannot.
pub(super) struct Tally(File);

impl Tally {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        File::options().write(true).create(true).truncate(false).open(path.join(TALLY)).map(Self)
    }

    pub(super) fn set(&self, batches: u64) -> io::Result<()> {
        (&self.0).rewind()?;
        (&self.0).write_all([batches.to_be_bytes(); 2].as_flattened())
    }
}

fn read_tally(path: &Path) -> u64 {
    let mut bytes = [[0; 8]; 2];
    let read = File::open(path.join(TALLY))
        .and_then(|mut file| io::Read::read_exact(&mut file, bytes.as_flattened_mut()));
    if read.is_ok() && bytes[0] == bytes[1] { u64::from_be_bytes(bytes[0]) } else { 0 }
}

/// Whether nothing has ever been committed. fjall makes its files one by one, the journal before the keyspaces,
/// and cannot finish later.
fn is_unused(path: &Path, journals: &[Journal]) -> Result<bool, OpenError> {
    Ok(match journals {
        [] => entries(&path.join(KEYSPACES))?.is_empty(),
        [Journal { path: only, good_len: 0, rest: Rest::Blank }] if journal::number_of(only) == Some(0) => {
            Keyspace::of(path, HEADS).table_files()?.is_empty()
        }
        _ => false,
    })
}

#[cfg(test)]
mod tests;
