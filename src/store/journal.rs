//! A look at fjall's journals before fjall opens them.
//!
//! fjall cuts a journal at the first header that it cannot read, without a word, and refuses one whose
//! last batch has a bad checksum. We want the reverse. A batch is written only once the one before it
//! is synced, so a power cut can tear only the last, which nobody was told of. A bad batch with a good
//! one after it is damage to what was acknowledged.
//!
//! A batch is a 1, a count and a sequence number; that many items; then a 3, their XXH3 and [`TRAILER`].

#[cfg(fuzzing)]
pub(super) mod fuzz;

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::Xxh3;

const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
const TRAILER: &[u8; 4] = b"FJL\x03";
/// A tag, two types, a keyspace, and the lengths of the key and of the value before and after compression.
const ITEM_HEADER_LEN: usize = 21;
/// So many places that look like the start of a batch are tried, in looking past a bad one.
const MAX_CANDIDATES: usize = 4096;

pub(super) struct Journal {
    path: PathBuf,
    /// Where its good batches end.
    pub good_len: u64,
    pub rest: Rest,
}

/// What follows the good batches.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Rest {
    Blank,
    Torn,
    Damaged,
}

/// The journals of the database in `directory`, the oldest first.
pub(super) fn inspect(directory: &Path) -> io::Result<Vec<Journal>> {
    let mut numbered = Vec::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        let number =
            path.file_name().and_then(|name| name.to_str()?.strip_suffix(".jnl")?.parse::<u64>().ok());
        numbered.extend(number.map(|number| (number, path)));
    }
    numbered.sort();
    let mut journals =
        numbered.into_iter().map(|(_, path)| Journal::read(path)).collect::<io::Result<Vec<_>>>()?;
    // A journal is synced before the next is begun.
    for sealed in journals.iter_mut().rev().skip(1).filter(|sealed| sealed.rest == Rest::Torn) {
        sealed.rest = Rest::Damaged;
    }
    Ok(journals)
}

impl Journal {
    pub(super) fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// Cuts off all but the good batches. The rest is kept in a file beside it.
    pub(super) fn cut(&self) -> io::Result<()> {
        let mut file = File::options().read(true).write(true).open(&self.path)?;
        let mut rest = Vec::new();
        file.seek(SeekFrom::Start(self.good_len))?;
        file.read_to_end(&mut rest)?;
        rest.truncate(rest.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
        let kept = fs::write(self.path.with_extension("cut"), rest);
        // A full disk is a likely cause of a torn batch, and must not keep the node from starting.
        if self.rest == Rest::Damaged {
            kept?;
        }
        file.set_len(self.good_len)?;
        file.sync_all()
    }

    fn read(path: PathBuf) -> io::Result<Self> {
        let mut reader = BufReader::with_capacity(1 << 16, File::open(&path)?);
        let (mut good_len, mut last) = (0, None);
        while let Some(number) = read_batch(&mut reader)? {
            if Some(number) <= last {
                // No checksum covers the number, and a wrong one would put the writes out of order.
                return Ok(Self { path, good_len, rest: Rest::Damaged });
            }
            (good_len, last) = (reader.stream_position()?, Some(number));
        }
        reader.seek(SeekFrom::Start(good_len))?;
        if is_blank(&mut reader)? {
            return Ok(Self { path, good_len, rest: Rest::Blank });
        }
        let mut bytes = Vec::new();
        reader.seek(SeekFrom::Start(good_len))?;
        reader.read_to_end(&mut bytes)?;
        let candidates =
            (1..bytes.len()).filter(|&at| bytes[at] == START && bytes.get(at + 13) == Some(&ITEM));
        let is_later_batch = |at: usize| read_batch(&mut &bytes[at..]).is_ok_and(|number| number > last);
        let is_followed = candidates.take(MAX_CANDIDATES).any(is_later_batch);
        Ok(Self { path, good_len, rest: if is_followed { Rest::Damaged } else { Rest::Torn } })
    }
}

/// Its sequence number, if a whole batch comes next.
fn read_batch(reader: &mut impl BufRead) -> io::Result<Option<u64>> {
    let mut read = || {
        let (tag, count, number) = (take::<1>(reader)?, take(reader)?, take(reader)?);
        let mut checksum = Xxh3::new();
        for _ in 0..u32::from_le_bytes(count) {
            let header = take::<ITEM_HEADER_LEN>(reader)?;
            let [ITEM, .., key_0, key_1, _, _, _, _, value_0, value_1, value_2, value_3] = header else {
                return Ok(None);
            };
            checksum.update(&header);
            let key_len = u16::from_le_bytes([key_0, key_1]);
            let value_len = u32::from_le_bytes([value_0, value_1, value_2, value_3]);
            each_piece(&mut reader.take(u64::from(key_len) + u64::from(value_len)), |piece| {
                checksum.update(piece)
            })?;
        }
        let end = (take(reader)?, u64::from_le_bytes(take(reader)?), &take(reader)?);
        Ok((tag == [START] && end == ([END], checksum.digest(), TRAILER))
            .then_some(u64::from_le_bytes(number)))
    };
    read().or_else(
        |error: io::Error| if error.kind() == io::ErrorKind::UnexpectedEof { Ok(None) } else { Err(error) },
    )
}

fn take<const LEN: usize>(reader: &mut impl Read) -> io::Result<[u8; LEN]> {
    let mut bytes = [0; LEN];
    reader.read_exact(&mut bytes).map(|()| bytes)
}

fn is_blank(reader: &mut impl BufRead) -> io::Result<bool> {
    let mut bits = 0;
    each_piece(reader, |piece| bits = piece.iter().fold(bits, |bits, byte| bits | byte))?;
    Ok(bits == 0)
}

fn each_piece(reader: &mut impl BufRead, mut visit: impl FnMut(&[u8])) -> io::Result<()> {
    loop {
        let piece = reader.fill_buf()?;
        let len = piece.len();
        if len == 0 {
            return Ok(());
        }
        visit(piece);
        reader.consume(len);
    }
}
