//! Large values, each in a file of its own.
//!
//! In the database one would be written twice and rewritten later, and every small write would wait for it
//! in the journal. Here it is written once, ahead of the batch that refers to it, and its space comes
//! back as its file is deleted.
//!
//! A file that no batch may refer to is *loose*: it was written ahead, or its record has gone. It is deleted
//! when the database does not list it, no commit holds it, and every snapshot that might read it has ended.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use super::{Head, Record, Stamp, Value};
use crate::key::{Bytes, Key};

/// A file is synced a piece at a time, so that the disk never has much ahead of a small write.
const PIECE_BYTES: usize = 512 << 10;
/// A loose file is kept for so many turns, by when all snapshots from before have ended.
const TURNS_IF_DROPPED: u64 = 2;
/// One that was written ahead is given time for its batch. If it goes sooner, the batch writes it again.
const TURNS_IF_NEW: u64 = 40;
const DRAFT: &str = "new";
const TRASH: &str = "gone";

/// The stamp and fingerprint of a write. Its revisions share the file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name(u128);

pub(super) struct Vault {
    path: PathBuf,
    loose: Mutex<BTreeMap<Name, Loose>>,
    turns: Mutex<Turns>,
    /// Held while a folder is made, so that nobody relies on one that is not yet synced.
    folders: Mutex<[bool; 256]>,
    /// Held while a whole piece is written. Short files are written side by side, or their syncs would set the pace.
    piece: Mutex<()>,
}

#[derive(Default)]
struct Loose {
    hold: Hold,
    until: u64,
}

/// Keeps a file. It says whether that has been written.
pub(super) type Hold = Arc<OnceLock<Result<(), String>>>;

/// Keeps every file that is not loose yet.
pub(super) type Lease = Arc<()>;

/// A turn ends only when the leases of the one before have.
#[derive(Default)]
struct Turns {
    count: u64,
    current: Lease,
    previous: Lease,
}

impl Name {
    /// If `head` has its value apart.
    pub(super) fn of(head: &Head) -> Option<Self> {
        let Some(Value::Apart(outline)) = head.value else { return None };
        Some(Self(u128::from(head.stamp) << Stamp::BITS | u128::from(outline.fingerprint)))
    }

    fn folder(self) -> u8 {
        self.0 as u8
    }

    pub(super) fn to_bytes(self) -> [u8; 16] {
        self.0.to_be_bytes()
    }
}

impl Vault {
    pub(super) fn of(database: &Path) -> Self {
        Self {
            path: database.join("values"),
            loose: Mutex::default(),
            turns: Mutex::default(),
            folders: Mutex::new([false; 256]),
            piece: Mutex::default(),
        }
    }

    /// Returns once the file is synced, whichever thread has written it.
    pub(super) fn write(&self, name: Name, value: &[u8]) -> Result<Hold, String> {
        let hold = self.loosen(name, TURNS_IF_NEW);
        let written = hold.get_or_init(|| self.write_whole(name, value).map_err(|error| error.to_string()));
        if let Err(error) = written {
            // The next to want it tries again.
            lock(&self.loose).entry(name).or_default().hold = Hold::default();
            return Err(error.clone());
        }
        Ok(hold)
    }

    /// The value that `head` stands for.
    pub(super) fn read(&self, key: &Key, head: &Head) -> Result<Bytes, String> {
        let path = self.place(Name::of(head).ok_or("a value is not apart")?);
        let value = Bytes::from(fs::read(&path).map_err(|error| format!("{}: {error}", path.display()))?);
        let found = Head::from(Record::new(head.stamp, Some(value.clone())));
        let is_right = found.fingerprint_of_write(key) == head.fingerprint_of_write(key);
        if is_right { Ok(value) } else { Err(format!("{} is damaged", path.display())) }
    }

    pub(super) fn lease(&self) -> Lease {
        lock(&self.turns).current.clone()
    }

    /// A batch drops the record of this file, or has just done so.
    pub(super) fn release(&self, name: Name) -> Hold {
        self.loosen(name, TURNS_IF_DROPPED)
    }

    /// Takes a turn, and deletes the files that are due and that the database does not list.
    pub(super) fn reap(&self, is_listed: impl Fn(Name) -> bool) {
        let turn = {
            let turns = &mut *lock(&self.turns);
            if Arc::strong_count(&turns.previous) == 1 {
                (turns.previous, turns.count) = (std::mem::take(&mut turns.current), turns.count + 1);
            }
            turns.count
        };
        let is_due = |loose: &Loose| loose.until <= turn && Arc::strong_count(&loose.hold) == 1;
        let due = Vec::from_iter(
            lock(&self.loose).iter().filter(|(_, loose)| is_due(loose)).map(|(&name, _)| name),
        );
        for name in due {
            let (path, mut loose) = (self.place(name), lock(&self.loose));
            if loose.get(&name).is_some_and(is_due) && loose.remove(&name).is_some() && !is_listed(name) {
                // It leaves its place under the lock, or the same record could be written again in between.
                // Freeing its blocks takes long, and commits need the lock.
                let trash = path.with_extension(TRASH);
                let _ = (fs::remove_file(path.with_extension(DRAFT)), fs::rename(path, &trash));
                drop(loose);
                let _ = fs::remove_file(trash);
            }
        }
    }

    /// Of all the files, among them those that a crash has left loose.
    pub(super) fn names(&self) -> impl Iterator<Item = Name> {
        let list = |path: &Path| fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
        let name = |path: PathBuf| u128::from_str_radix(path.file_stem()?.to_str()?, 16).ok().map(Name);
        list(&self.path).flat_map(move |folder| list(&folder)).filter_map(name)
    }

    fn loosen(&self, name: Name, turns: u64) -> Hold {
        let until = lock(&self.turns).count + turns;
        let mut all = lock(&self.loose);
        let loose = all.entry(name).or_default();
        loose.until = until;
        loose.hold.clone()
    }

    fn place(&self, name: Name) -> PathBuf {
        self.path.join(format!("{:02x}/{:032x}", name.folder(), name.0))
    }

    /// Under another name at first, since the file may be there already, and being read.
    fn write_whole(&self, name: Name, value: &[u8]) -> io::Result<()> {
        let path = self.place(name);
        let (draft, folder) = (path.with_extension(DRAFT), path.parent().unwrap_or(&self.path));
        if let is_made @ false = &mut lock(&self.folders)[usize::from(name.folder())] {
            fs::create_dir_all(folder)?;
            folder.ancestors().skip(1).take(2).try_for_each(sync_directory)?;
            *is_made = true;
        }
        let mut file = File::create(&draft)?;
        for piece in value.chunks(PIECE_BYTES) {
            let _turn = (piece.len() == PIECE_BYTES).then(|| lock(&self.piece));
            file.write_all(piece)?;
            file.sync_data()?;
        }
        fs::rename(draft, &path)?;
        sync_directory(folder)
    }
}

pub(crate) fn sync_directory(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
