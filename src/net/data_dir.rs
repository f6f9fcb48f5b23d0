//! A node's directory: a format version, a lock, and the database.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::affiliation::{Affiliation, Maturity};
use super::book::Listing;
use super::cluster_rules::StoredRules;
use super::{NodeError, wire};
use crate::key::KeySpace;
use crate::peer::{Origin, RangeNote, Saved};
use crate::routing::PeerId;
use crate::store::{self, Disk, Entry, OpenError, Resources, Store, sync_directory};

const FORMAT: &str = "pgrid data format 5";
/// Format 4 has no agreed ranges, and format 3 no deadlines either. Format 2 also has no saved index and no values
/// apart, and format 1 no rules.
const EARLIER_FORMATS: [&str; 4] =
    ["pgrid data format 4", "pgrid data format 3", "pgrid data format 2", "pgrid data format 1"];
const IDENTITY: &str = "identity";
const RULES: &str = "rules";
/// The cluster whose keys a salvaged database has. Its new node may join no other.
const SALVAGED_FROM: &str = "salvaged from";
/// What a damaged database is called until its records have been copied.
const SALVAGING: &str = "salvaging";

/// What a node keeps beside its records. It is committed with them, so the two always agree.
#[derive(Serialize, Deserialize)]
pub(super) struct Identity {
    pub id: PeerId,
    pub key_space: KeySpace,
    pub peer: Saved,
    pub listings: Vec<Listing>,
}

pub(super) struct DataDir {
    pub contents: Contents,
    pub lock: File,
}

pub(super) struct Contents {
    pub disk: Disk,
    pub store: Store,
    /// `None` for a new node, and for one that has left.
    pub identity: Option<Identity>,
    /// Of its agreed ranges.
    pub ranges: Vec<RangeNote>,
    /// The cluster that it belongs to, if any.
    pub affiliation: Option<Affiliation>,
    /// `None` with no identity, and in format 1.
    pub rules: Option<StoredRules>,
}

impl Identity {
    fn affiliation(&self) -> Option<Affiliation> {
        let origin = Some(self.peer.overlay()).filter(|&origin| origin != Origin::NONE);
        let listed =
            self.listings.iter().find(|listing| listing.id == self.id).and_then(|own| own.affiliation);
        // A directory that does not say may have been a spare node's, in a cluster that has keys.
        let maturity = if self.listings.len() > 1 { Maturity::Written } else { Maturity::Alone };
        listed.or(origin.map(|origin| Affiliation { origin, maturity }))
    }
}

impl DataDir {
    /// With `salvage` a damaged one opens as a new node's, which has whatever keys can be read.
    pub(super) fn open(path: &Path, resources: Resources, salvage: bool) -> Result<Self, NodeError> {
        let opening = format!("cannot open the data directory {}", path.display());
        let lock = create_private(path)
            .and_then(|()| File::options().create(true).append(true).open(path.join("LOCK")));
        let lock = lock.map_err(NodeError::system(&opening))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => NodeError::system(&opening)("it is locked by another node"),
            TryLockError::Error(error) => NodeError::system(&opening)(error),
        })?;

        let format = read_or_write_format(path).map_err(NodeError::system(&opening))?;
        if format.trim() != FORMAT && !EARLIER_FORMATS.contains(&format.trim()) {
            let found = &format[..format.floor_char_boundary(60)];
            return Err(NodeError::setting(&opening)(format!(
                "its FORMAT says {:?}, and this release reads {FORMAT:?} and those before",
                found.trim()
            )));
        }
        let was_salvaging = path.join(SALVAGING).try_exists().map_err(NodeError::system(&opening))?;
        let read = || read_database(&path.join("db"), resources, salvage);
        let salvaged = || salvage_directory(path, resources).and_then(|()| read());
        let contents = match if was_salvaging { salvaged() } else { read() } {
            Err(OpenError::Damaged(what)) if salvage && !was_salvaging => {
                tracing::warn!("salvaging {}: {what}", path.display());
                salvaged()
            }
            contents => contents,
        };
        match contents {
            Ok(contents) => Ok(Self { contents, lock }),
            Err(OpenError::System(cause)) => Err(NodeError::system(&opening)(cause)),
            Err(OpenError::Damaged(what)) => Err(NodeError::System(format!(
                "the data directory {} is damaged, or was copied while in use: {what}. If other nodes have its keys, \
                 move it away and start this node with --join. If not, restore a backup{}",
                path.display(),
                if salvage || was_salvaging {
                    ""
                } else {
                    ", or start with --salvage to keep what can be read"
                }
            ))),
        }
    }
}

/// Unless it `is_suspect` no large value is read, and damage to one shows only later.
fn read_database(path: &Path, resources: Resources, is_suspect: bool) -> Result<Contents, OpenError> {
    if !path.try_exists()? {
        return Err(OpenError::Damaged(format!("{} is missing", path.display())));
    }
    let disk = Disk::open(path, resources)?;
    let (identity, rules) = (read_note::<Identity>(&disk, IDENTITY)?, read_note(&disk, RULES)?);
    let ranges =
        disk.logs().map_err(OpenError::Damaged)?.into_iter().map(|(note, large)| read_range(&note, large));
    let ranges = ranges.collect::<Result<_, _>>()?;
    if is_suspect {
        disk.read_through();
    }
    let store = Store::open(Box::new(disk.clone()));
    let affiliation = match &identity {
        Some(identity) => identity.affiliation(),
        None if store.total().entries() == 0 => None,
        None => {
            read_note(&disk, SALVAGED_FROM)?.map(|origin| Affiliation { origin, maturity: Maturity::Written })
        }
    };
    disk.fault().map_or(Ok(Contents { disk, store, identity, ranges, affiliation, rules }), |what| {
        Err(OpenError::Damaged(what))
    })
}

/// Sets the damaged database aside, and puts what can be read in its place. Each step can be taken again
/// after a crash.
fn salvage_directory(path: &Path, resources: Resources) -> Result<(), OpenError> {
    let (database, source) = (path.join("db"), path.join(SALVAGING));
    if !source.try_exists()? {
        fs::create_dir_all(&database)?;
        fs::rename(&database, &source)?;
        sync_directory(path)?;
    }
    salvage_database(&source, &database, resources)?;
    let kept = (1..).map(|nth| path.join(format!("damaged-{nth}"))).find(|kept| !kept.exists());
    // Or a crash could have it salvaged again, in place of all that is written from now on.
    Ok(fs::rename(&source, kept.unwrap_or_default()).and_then(|()| sync_directory(path))?)
}

/// Makes a new node's database of the records that can be read. What the old node had seen and had
/// promised no longer holds of them, so its identity stays behind.
fn salvage_database(source: &Path, path: &Path, resources: Resources) -> Result<(), OpenError> {
    if path.try_exists()? {
        fs::remove_dir_all(path)?;
    }
    create_private(path)?;
    let fresh = Disk::open(path, resources)?;
    let notes = store::salvage(source, &fresh)?;
    let rules: Option<StoredRules> = notes.get(RULES).and_then(|note| wire::decode(note).ok()?);
    let identity: Option<Identity> = notes.get(IDENTITY).and_then(|note| wire::decode(note).ok()?);
    let origin = identity.and_then(|identity| identity.affiliation()).map(|cluster| cluster.origin);
    let kept = vec![rules_note(rules.as_ref()), note(SALVAGED_FROM, origin)];
    fresh.commit(fresh.seal(kept)).map_err(OpenError::System)
}

/// To be called before anything is written. Each format only adds to the one before, so nothing else need change.
pub(super) fn upgrade(path: &Path) -> Result<(), NodeError> {
    let upgrade = || if read_or_write_format(path)?.trim() == FORMAT { Ok(()) } else { write_format(path) };
    upgrade().map_err(NodeError::system(format!("cannot write to {}", path.display())))
}

/// As a note for a batch. `None` makes the next start that of a new node.
pub(super) fn identity_note(identity: Option<Identity>) -> (&'static str, Vec<u8>) {
    note(IDENTITY, identity)
}

pub(super) fn rules_note(rules: Option<&StoredRules>) -> (&'static str, Vec<u8>) {
    note(RULES, rules)
}

/// For the next batch. Large values are taken out of the note, and kept in files.
pub(super) fn save_range(disk: &Disk, mut note: RangeNote) {
    let take_value = |entry: &mut Entry| {
        let whole = entry.clone();
        entry.record.value = None;
        whole
    };
    let large = Vec::from_iter(note.entries_mut(|entry| entry.record.belongs_apart()).map(take_value));
    disk.save_log(note.id(), rmp_serde::to_vec(&note).unwrap_or_default(), &large);
}

fn read_range(note: &[u8], large: Vec<Entry>) -> Result<RangeNote, OpenError> {
    let damaged = |how: &str| OpenError::Damaged(format!("the log of one of its ranges {how}"));
    let mut note: RangeNote =
        wire::decode(note).map_err(|error| damaged(&format!("cannot be read ({error})")))?;
    if !note.is_sound() {
        return Err(damaged("does not fit that range's state"));
    }
    note.entries_mut(|entry| entry.record.value.is_none())
        .zip(large)
        .for_each(|(entry, whole)| *entry = whole);
    Ok(note)
}

fn note(name: &'static str, content: Option<impl Serialize>) -> (&'static str, Vec<u8>) {
    (name, rmp_serde::to_vec_named(&content).unwrap_or_default())
}

fn read_note<T: DeserializeOwned>(disk: &Disk, name: &str) -> Result<Option<T>, OpenError> {
    let Some(note) = disk.note(name).map_err(OpenError::Damaged)? else { return Ok(None) };
    wire::decode(&note).map_err(|error| OpenError::Damaged(format!("its {name} cannot be read ({error})")))
}

fn create_private(path: &Path) -> io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

/// A new directory lasts through a power cut only once the one that it is in has been synced.
fn sync_with_ancestors(path: &Path) -> io::Result<()> {
    // Those were not made just now.
    let is_off_limits = |error: &io::Error| {
        use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem};
        matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | InvalidInput)
    };
    let path = path.canonicalize()?;
    path.ancestors()
        .filter_map(|it| sync_directory(it).err())
        .find(|error| !is_off_limits(error))
        .map_or(Ok(()), Err)
}

/// `db` is made first, so that a directory with a format and without that is known to have lost it.
fn read_or_write_format(path: &Path) -> io::Result<String> {
    let (format, database) = (path.join("FORMAT"), path.join("db"));
    if !format.try_exists()? {
        create_private(&database)?;
        if fs::read_dir(database)?.next().is_some() {
            return Err(io::Error::other("it has a `db` but no FORMAT, so it may be another program's"));
        }
        sync_with_ancestors(path)?;
        write_format(path)?;
    }
    let mut line = Vec::new();
    File::open(format)?.take(1024).read_to_end(&mut line)?;
    Ok(String::from_utf8_lossy(&line).into_owned())
}

fn write_format(path: &Path) -> io::Result<()> {
    let draft = path.join("FORMAT.new");
    let mut file = File::create(&draft)?;
    writeln!(file, "{FORMAT}")?;
    file.sync_all()?;
    fs::rename(draft, path.join("FORMAT"))?;
    sync_directory(path)
}

#[test]
fn an_identity_in_format_1_is_read_whole() {
    let stored = "84a26964cf000067f6da0cd633a96b65795f7370616365a76f726465726564a47065657288a46361726487a26964cf000067\
        f6da0cd633a776657273696f6ecf000662f326229df1a672616e6765739192c40140c40180a56d61726b7390a7737572706c\
        757390a86361706163697479cb3ff0000000000000a76c656176696e67c2a773657276696e679192c40140c40180a46c6f73\
        7490a76c696e6561676583a66f726967696e92cf000662f32610a91fcf0000572445e65b4da7686f72697a6f6ecf000662df\
        084742e5a57374616c65c2a5636c6f636bcf000662f32622ad63a47065616b03a56d617465739187a26964cf0000c800d7e6\
        4ea3a776657273696f6ecf000662f326229cb4a672616e6765739192c40140c40180a56d61726b7390a7737572706c757390\
        a86361706163697479cb3ff0000000000000a76c656176696e67c2a8636f6e746163747392cf0000bd071f9a0393cf0000c8\
        00d7e64ea3a86c697374696e67739183a26964cf0000484aac614153a761646472657373af3132372e302e302e313a313736\
        3036a573696e6365cf000662f3260fba03";
    let stored = hex::decode(stored).unwrap();
    let identity: Option<Identity> = wire::decode(&stored).unwrap();
    let Identity { id, peer, listings, .. } = identity.unwrap();
    assert_eq!(
        (id, peer.card.id, peer.overlay().1),
        (PeerId(0x67f6_da0c_d633), id, PeerId(0x5724_45e6_5b4d))
    );
    assert_eq!(peer.card.ranges(), [crate::Range::new([0x40].into(), Some([0x80].into())).unwrap()]);
    assert_eq!(listings[0].address.as_deref(), Some("127.0.0.1:17606"));
}
