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

use std::borrow::Cow;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use lsm_tree::SeqNo;
use xxhash_rust::xxh3::Xxh3;

const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
/// The two types of an item: of its value, and of that value's compression.
const VALUE: u8 = 0;
const UNCOMPRESSED: u8 = 0;
const TRAILER: &[u8; 4] = b"FJL\x03";
/// A tag, two types, a keyspace, and the lengths of the key and of the value before and after compression.
const ITEM_HEADER_LEN: usize = 21;
/// So many places that look like the start of a batch are tried, in looking past a bad one.
const MAX_CANDIDATES: usize = 4096;
/// Far beyond any that is written.
const MAX_ITEM_LEN: usize = 1 << 28;
const MAX_SEQNO: SeqNo = 1 << 56;

pub(super) struct Journal {
    pub path: PathBuf,
    /// Where its good batches end.
    pub good_len: u64,
    pub rest: Rest,
}

/// Each with the sequence number of its batch.
pub(super) type Picked<T> = Vec<(SeqNo, T)>;

/// One change to a key.
pub(super) struct Item<'a> {
    pub key: &'a [u8],
    header: [u8; ITEM_HEADER_LEN],
    stored_value: &'a [u8],
}

/// What follows the good batches.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Rest {
    Blank,
    Torn,
    Damaged,
}

/// The journals of the database in `directory`, the oldest first, and what `pick` makes of the items of their good batches.
pub(super) fn inspect<T>(
    directory: &Path,
    pick: impl Fn(Item<'_>) -> Option<T>,
) -> io::Result<(Vec<Journal>, Picked<T>)> {
    let mut numbered = Vec::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        numbered.extend(number_of(&path).map(|number| (number, path)));
    }
    numbered.sort();
    let (mut last, mut picked) = (None, Vec::new());
    let read = numbered.into_iter().map(|(_, path)| Journal::read(path, &mut last, &pick, &mut picked));
    let mut journals = read.collect::<io::Result<Vec<_>>>()?;
    // A journal is synced before the next is begun.
    for sealed in journals.iter_mut().rev().skip(1).filter(|sealed| sealed.rest == Rest::Torn) {
        sealed.rest = Rest::Damaged;
    }
    Ok((journals, picked))
}

/// `None` if it is no journal.
pub(super) fn number_of(path: &Path) -> Option<u64> {
    path.file_name()?.to_str()?.strip_suffix(".jnl")?.parse().ok().filter(|_| path.is_file())
}

impl Item<'_> {
    /// `None` if it removes the key.
    pub(super) fn value(&self) -> Option<Cow<'_, [u8]>> {
        match self.header {
            [_, VALUE, UNCOMPRESSED, ..] => Some(self.stored_value.into()),
            // Format 1 has these.
            [_, VALUE, .., len_0, len_1, len_2, len_3, _, _, _, _] => {
                let len = u32::from_le_bytes([len_0, len_1, len_2, len_3]) as usize;
                lz4_flex::decompress(self.stored_value, len).ok().map(Cow::Owned)
            }
            _ => None,
        }
    }
}

impl Journal {
    /// Cuts off a torn batch, and keeps it in a file beside the journal.
    pub(super) fn cut(&self) -> io::Result<()> {
        let mut file = File::options().read(true).write(true).open(&self.path)?;
        let mut rest = Vec::new();
        file.seek(SeekFrom::Start(self.good_len))?;
        file.read_to_end(&mut rest)?;
        rest.truncate(rest.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
        // A full disk is a likely cause of a torn batch, and must not keep the node from starting.
        let _ = fs::write(self.path.with_extension("cut"), rest);
        file.set_len(self.good_len)?;
        file.sync_all()
    }

    /// `last` is the sequence number of the last good batch, in this journal or those before.
    fn read<T>(
        path: PathBuf,
        last: &mut Option<SeqNo>,
        pick: impl Fn(Item<'_>) -> Option<T>,
        picked: &mut Picked<T>,
    ) -> io::Result<Self> {
        let mut reader = BufReader::with_capacity(1 << 16, File::open(&path)?);
        let mut good_len = 0;
        while let Some((seqno, items)) = read_batch(&mut reader, &pick)? {
            // No checksum covers the number. A wrong one would put the writes out of order, or make fjall panic.
            if Some(seqno) <= *last || seqno > MAX_SEQNO {
                return Ok(Self { path, good_len, rest: Rest::Damaged });
            }
            (good_len, *last) = (reader.stream_position()?, Some(seqno));
            picked.extend(items.into_iter().map(|item| (seqno, item)));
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
        let is_later_batch = |at: usize| seqno_of_batch(&mut &bytes[at..]) > *last;
        let is_followed = candidates.take(MAX_CANDIDATES).any(is_later_batch);
        Ok(Self { path, good_len, rest: if is_followed { Rest::Damaged } else { Rest::Torn } })
    }
}

fn seqno_of_batch(reader: &mut impl Read) -> Option<SeqNo> {
    read_batch(reader, |_| None::<()>).ok()?.map(|(seqno, _)| seqno)
}

/// Its sequence number and what `pick` makes of its items, if a whole batch comes next.
fn read_batch<T>(
    reader: &mut impl Read,
    pick: impl Fn(Item<'_>) -> Option<T>,
) -> io::Result<Option<(SeqNo, Vec<T>)>> {
    let mut read = || {
        let (tag, count, seqno) = (take::<1>(reader)?, take(reader)?, take(reader)?);
        let (mut checksum, mut bytes, mut picked) = (Xxh3::new(), Vec::new(), Vec::new());
        for _ in 0..u32::from_le_bytes(count) {
            let header = take::<ITEM_HEADER_LEN>(reader)?;
            let [ITEM, .., key_0, key_1, len_0, len_1, len_2, len_3, stored_0, stored_1, stored_2, stored_3] =
                header
            else {
                return Ok(None);
            };
            let key_len = usize::from(u16::from_le_bytes([key_0, key_1]));
            let [len, stored_len] = [[len_0, len_1, len_2, len_3], [stored_0, stored_1, stored_2, stored_3]]
                .map(|len| u32::from_le_bytes(len) as usize);
            if len.max(stored_len) > MAX_ITEM_LEN {
                return Ok(None);
            }
            bytes.clear();
            reader.take((key_len + stored_len) as u64).read_to_end(&mut bytes)?;
            let Some((key, stored_value)) = bytes.split_at_checked(key_len) else { return Ok(None) };
            [&header, &bytes[..]].into_iter().for_each(|part| checksum.update(part));
            picked.extend(pick(Item { key, header, stored_value }));
        }
        let end = (take(reader)?, u64::from_le_bytes(take(reader)?), &take(reader)?);
        let is_whole = tag == [START] && end == ([END], checksum.digest(), TRAILER);
        Ok(is_whole.then_some((u64::from_le_bytes(seqno), picked)))
    };
    read().or_else(
        |error: io::Error| if error.kind() == io::ErrorKind::UnexpectedEof { Ok(None) } else { Err(error) },
    )
}

pub(super) fn take<const LEN: usize>(reader: &mut impl Read) -> io::Result<[u8; LEN]> {
    let mut bytes = [0; LEN];
    reader.read_exact(&mut bytes).map(|()| bytes)
}

fn is_blank(reader: &mut impl BufRead) -> io::Result<bool> {
    let mut bits = 0;
    each_piece(reader, |piece| bits = piece.iter().fold(bits, |bits, byte| bits | byte))?;
    Ok(bits == 0)
}

pub(super) fn each_piece(reader: &mut impl BufRead, mut visit: impl FnMut(&[u8])) -> io::Result<()> {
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
