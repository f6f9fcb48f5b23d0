//! A node's directory: a format version, a lock, and the database.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::book::Listing;
use super::{NodeError, wire};
use crate::key::KeySpace;
use crate::peer::Saved;
use crate::routing::PeerId;
use crate::store::Disk;

const FORMAT: &str = "pgrid data format 1";
const IDENTITY: &str = "identity";

/// What a node keeps beside its records. It is committed with them, so the two always agree.
#[derive(Serialize, Deserialize)]
pub(super) struct Identity {
    pub id: PeerId,
    pub key_space: KeySpace,
    pub peer: Saved,
    pub listings: Vec<Listing>,
}

pub(super) struct DataDir {
    pub disk: Disk,
    /// `None` for a new node, and for one that has left.
    pub identity: Option<Identity>,
    pub lock: File,
}

impl DataDir {
    pub(super) fn open(path: &Path, key_space: KeySpace, cache_bytes: u64) -> Result<Self, NodeError> {
        let opening = format!("cannot open the data directory {}", path.display());
        let lock = create_private(path)
            .and_then(|()| File::options().create(true).append(true).open(path.join("LOCK")));
        let lock = lock.map_err(NodeError::system(&opening))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => NodeError::system(&opening)("it is locked by another node"),
            TryLockError::Error(error) => NodeError::system(&opening)(error),
        })?;

        let format = read_or_write_format(path).map_err(NodeError::system(&opening))?;
        if format.trim() != FORMAT {
            let found = &format[..format.floor_char_boundary(60)];
            return Err(NodeError::setting(&opening)(format!(
                "its FORMAT says {:?}, and this release reads {FORMAT:?}",
                found.trim()
            )));
        }
        let disk = Disk::open(&path.join("db"), cache_bytes).map_err(NodeError::system(&opening))?;
        let note = disk.note(IDENTITY).map_err(NodeError::system(&opening))?;
        let identity = note.map(|note| wire::decode::<Option<Identity>>(&note)).transpose();
        let identity = identity.map_err(NodeError::system(&opening))?.flatten();
        if let Some(stored) =
            identity.as_ref().map(|identity| identity.key_space).filter(|&stored| stored != key_space)
        {
            return Err(NodeError::setting(&opening)(format!(
                "its keys are {stored}, and these rules need them {key_space}"
            )));
        }
        Ok(Self { disk, identity, lock })
    }
}

/// As a note for a batch. `None` makes the next start that of a new node.
pub(super) fn identity_note(identity: Option<Identity>) -> (&'static str, Vec<u8>) {
    (IDENTITY, rmp_serde::to_vec_named(&identity).unwrap_or_default())
}

fn create_private(path: &Path) -> io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

fn read_or_write_format(path: &Path) -> io::Result<String> {
    let (format, draft) = (path.join("FORMAT"), path.join("FORMAT.new"));
    if !format.try_exists()? {
        if path.join("db").try_exists()? {
            return Err(io::Error::other("it has a `db` but no FORMAT, so it may be another program's"));
        }
        let mut file = File::create(&draft)?;
        writeln!(file, "{FORMAT}")?;
        file.sync_all()?;
        fs::rename(draft, &format)?;
        #[cfg(unix)]
        File::open(path)?.sync_all()?;
    }
    io::read_to_string(io::Read::take(File::open(format)?, 1024))
}

/// If this fails, the format has changed: it needs a new number, and a migration from this one.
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
    assert_eq!(identity_note(identity), ("identity", stored));
}
