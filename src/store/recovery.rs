//! Making a database fit to open after a crash, or saying why it is not.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::Path;

use super::journal::{self, Journal, Rest};

/// How many batches have been synced, twice over. It is not synced itself, so it may say too few.
const TALLY: &str = "SYNCED";

#[derive(Debug, PartialEq)]
pub(crate) enum OpenError {
    /// Something that was synced cannot be read.
    Damaged(String),
    /// The machine refused something.
    System(String),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        Self::System(error.to_string())
    }
}

/// Clears away a half-made database or a torn batch. Damage is left as it is, unless told to `salvage`
/// what lies before it. Returns how many batches the database should have, at the least.
pub(super) fn prepare(path: &Path, salvage: bool) -> Result<u64, OpenError> {
    if !path.try_exists()? {
        return Ok(0);
    }
    let (journals, synced) = (journal::inspect(path)?, read_tally(path));
    if synced == 0 && is_unused(path, &journals)? {
        fs::remove_dir_all(path)?;
        return Ok(0);
    }
    if let Some(damaged) = journals.iter().find(|journal| journal.rest == Rest::Damaged && !salvage) {
        let (name, at) = (damaged.name(), damaged.good_len);
        return Err(OpenError::Damaged(format!("the journal {name} cannot be read after byte {at}")));
    }
    if !path.join("version").try_exists()? {
        return Err(OpenError::Damaged("the file `version` is missing".to_owned()));
    }
    journals.iter().filter(|journal| journal.rest != Rest::Blank).try_for_each(Journal::cut)?;
    Ok(synced)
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

/// Whether nothing has ever been committed. fjall makes its files one by one, and cannot finish later.
fn is_unused(path: &Path, journals: &[Journal]) -> io::Result<bool> {
    let is_blank =
        |journal: &Journal| journal.name() == "0.jnl" && journal.good_len == 0 && journal.rest == Rest::Blank;
    let tables = path.join("keyspaces/1/tables");
    let has_tables = tables.try_exists()? && fs::read_dir(tables)?.next().is_some();
    Ok(journals.iter().all(is_blank) && !has_tables)
}
