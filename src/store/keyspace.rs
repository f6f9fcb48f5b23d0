//! The files of one of fjall's keyspaces, read without fjall.
//!
//! `current` names the manifest in force, and the manifest lists the tables. Each gives the checksum of what it
//! names, but fjall compares neither, and as it opens it deletes every table that it does not find listed.

use std::fs::{self, File};
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lsm_tree::{Cache, Checksum, DescriptorTable, Table};
use xxhash_rust::xxh3::Xxh3;

use super::OpenError;
use super::journal::{each_piece, take};

pub(super) const KEYSPACES: &str = "keyspaces";
/// fjall's own, which lists the others.
pub(super) const META: &str = "0";
pub(super) const HEADS: &str = "1";

pub(super) struct Keyspace {
    path: PathBuf,
    cache: Arc<Cache>,
    open_files: Arc<DescriptorTable>,
}

impl Keyspace {
    pub(super) fn of(database: &Path, name: &str) -> Self {
        let (cache, open_files) = (Cache::with_capacity_bytes(1 << 20), DescriptorTable::new(16));
        Self { path: database.join(KEYSPACES).join(name), cache: cache.into(), open_files: open_files.into() }
    }

    /// The tables in force, each of which has been read through and found whole.
    pub(super) fn verified_tables(&self) -> Result<Vec<Table>, OpenError> {
        let listed = self.listed_tables()?;
        self.table_files()?;
        listed.iter().map(|(file, checksum)| verify(file, *checksum).and_then(|()| self.open(file))).collect()
    }

    /// Those that open at all. Without a manifest, that includes any that have been replaced and not yet deleted.
    pub(super) fn readable_tables(&self) -> Result<Vec<Table>, OpenError> {
        let files = match self.listed_tables() {
            Ok(listed) => listed.into_iter().map(|(file, _)| file).collect(),
            Err(OpenError::Damaged(_)) => entries(&self.path.join("tables"))?,
            Err(refusal) => return Err(refusal),
        };
        let opened = files.iter().map(|file| self.open(file));
        opened.filter(|table| !matches!(table, Err(OpenError::Damaged(_)))).collect()
    }

    /// Listed or not. Anything else among them is refused, since fjall would fail or panic at it.
    pub(super) fn table_files(&self) -> Result<Vec<PathBuf>, OpenError> {
        let mut files = entries(&self.path.join("tables"))?;
        // fjall passes over what macOS leaves in a folder.
        files.retain(|file| name_of(file) != ".DS_Store" && !name_of(file).starts_with("._"));
        match files.iter().find(|file| file.is_dir() || name_of(file).parse::<u64>().is_err()) {
            Some(stray) => Err(foreign(stray)),
            None => Ok(files),
        }
    }

    fn listed_tables(&self) -> Result<Vec<(PathBuf, u128)>, OpenError> {
        let current = self.path.join("current");
        let (number, checksum) = read_current(&current).map_err(OpenError::in_file(&current))?;
        let manifest = self.path.join(format!("v{number}"));
        verify(&manifest, checksum)?;
        let tables = read_manifest(&manifest).map_err(OpenError::in_file(&manifest))?;
        Ok(tables.into_iter().map(|(id, sum)| (self.path.join(format!("tables/{id}")), sum)).collect())
    }

    fn open(&self, file: &Path) -> Result<Table, OpenError> {
        let (cache, open_files) = (self.cache.clone(), Some(self.open_files.clone()));
        Table::recover(file.to_owned(), Checksum::from_raw(0), 0, 0, cache, open_files, false, false)
            .map_err(|error| fjall::Error::Storage(error).into())
    }
}

/// Nothing, if there is no such folder.
pub(super) fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    if !folder.try_exists()? {
        return Ok(Vec::new());
    }
    fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect()
}

pub(super) fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// It is no damage, and nothing to salvage.
pub(super) fn foreign(stray: &Path) -> OpenError {
    OpenError::System(format!("{} is not part of the database; move it away", stray.display()))
}

/// The number of the manifest, and its checksum.
fn read_current(path: &Path) -> io::Result<(u64, u128)> {
    let file = &mut File::open(path)?;
    Ok((u64::from_le_bytes(take(file)?), u128::from_le_bytes(take(file)?)))
}

/// The id and checksum of each table. They come in runs, and those in levels.
fn read_manifest(path: &Path) -> io::Result<Vec<(u64, u128)>> {
    let archive = sfa::Reader::new(path).map_err(io::Error::other)?;
    let section = archive.toc().section(b"tables").ok_or(io::ErrorKind::UnexpectedEof)?;
    let (list, mut tables) = (&mut section.buf_reader(path)?, Vec::new());
    for _level in 0..u8::from_le_bytes(take(list)?) {
        for _run in 0..u8::from_le_bytes(take(list)?) {
            for _table in 0..u32::from_le_bytes(take(list)?) {
                let (id, _checksum_type) = (take(list)?, take::<1>(list)?);
                let (checksum, _seqno_offset) = (take(list)?, take::<8>(list)?);
                tables.push((u64::from_le_bytes(id), u128::from_le_bytes(checksum)));
            }
        }
    }
    Ok(tables)
}

fn verify(file: &Path, checksum: u128) -> Result<(), OpenError> {
    let mut found = Xxh3::new();
    File::open(file)
        .and_then(|file| {
            each_piece(&mut BufReader::with_capacity(1 << 18, file), |piece| found.update(piece))
        })
        .map_err(OpenError::in_file(file))?;
    if found.digest128() == checksum {
        Ok(())
    } else {
        Err(OpenError::Damaged(format!("{} does not match its checksum", file.display())))
    }
}
