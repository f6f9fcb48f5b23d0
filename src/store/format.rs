//! The bytes that are stored. Numbers are big-endian.
//!
//! A record is its stamp, and then those of these parts that it has:
//!
//! | Tag | What follows | Since format |
//! | --- | --- | --- |
//! | [`MARKED`] | The cohort, in a record that format 4 or an earlier one has written | 2 |
//! | [`TIMED`] | The stamp of the revision, and the deadline | 4 |
//! | [`EXPIRED`] | The fingerprint of the write, and eight bytes that are not used | 4 |
//! | [`VALUE`] | The value | 1 |
//! | [`APART`] | In its place, the value's length, weight and fingerprint | 3 |

use super::entry::Outline;
use super::lifetime::Expired;
use super::{Cohort, Gist, Head, Lifetime, Value};
use crate::key::{Key, MAX_BOUND_LEN};

/// fjall has no empty key, so every key has one of these in front.
pub(super) const RECORD: u8 = b'r';
pub(super) const NOTE: u8 = b'n';
pub(super) const SEGMENT: u8 = b'i';
/// The name of a file in the vault that a record refers to.
pub(super) const FILE: u8 = b'f';

/// What the replica of an agreed range keeps beside its records, by the range's id. Since format 5.
pub(super) const LOG: u8 = b'l';
/// The note that counts the batches. Each batch writes it.
pub(super) const BATCHES: &str = "batches";

const VALUE: u8 = 1;
const MARKED: u8 = 2;
const APART: u8 = 3;
const TIMED: u8 = 4;
const EXPIRED: u8 = 5;

const DAMAGED: &str = "a stored record is damaged";

/// No stored key is as long as the longest bound, so cutting a longer one changes no answer.
pub(super) fn place(kind: u8, key: &[u8]) -> Key {
    Key::joined(&[kind], &key[..key.len().min(MAX_BOUND_LEN + 1)])
}

pub(super) fn encode(head: &Head) -> Vec<u8> {
    let inline = if let Some(Value::Here(value)) = &head.value { value.len() } else { 16 };
    let mut bytes = Vec::with_capacity(35 + inline);
    bytes.extend(head.stamp.to_be_bytes());
    if head.cohort != Cohort::NONE {
        put_part(&mut bytes, MARKED, [head.cohort.0]);
    }
    if let Some(lifetime) = &head.lifetime {
        put_part(&mut bytes, TIMED, [lifetime.revised, lifetime.deadline]);
        if let Some(expired) = lifetime.expired {
            put_part(&mut bytes, EXPIRED, [expired.fingerprint, 0]);
        }
    }
    match &head.value {
        Some(Value::Here(value)) => {
            bytes.push(VALUE);
            bytes.extend_from_slice(value);
        }
        Some(Value::Apart(Outline { len, weight, fingerprint })) => {
            bytes.push(APART);
            bytes.extend(len.to_be_bytes());
            bytes.extend(weight.to_be_bytes());
            bytes.extend(fingerprint.to_be_bytes());
        }
        None => {}
    }
    bytes
}

pub(super) fn decode(mut bytes: &[u8]) -> Result<Head, String> {
    let stamp = u64::from_be_bytes(take(&mut bytes)?);
    let cohort = take_part(&mut bytes, MARKED)?.map_or(Cohort::NONE, |[cohort]| Cohort(cohort));
    let mut lifetime = None;
    if let Some([revised, deadline]) = take_part(&mut bytes, TIMED)? {
        let expired = take_part(&mut bytes, EXPIRED)?.map(|[fingerprint, _]| Expired { fingerprint });
        lifetime = Some(Box::new(Lifetime { revised, deadline, expired }));
    }
    let value = match bytes.split_first() {
        None => None,
        Some((&VALUE, value)) => Some(Value::Here(value.into())),
        Some((&APART, mut rest)) => Some(Value::Apart(Outline {
            len: u32::from_be_bytes(take(&mut rest)?),
            weight: u32::from_be_bytes(take(&mut rest)?),
            fingerprint: u64::from_be_bytes(take(&mut rest)?),
        })),
        Some(_) => return Err(DAMAGED.to_owned()),
    };
    Ok(Head { stamp, lifetime, value, cohort })
}

/// The summary as a MessagePack array of its five numbers. Then, if there are deadlines, one of their three.
pub(super) fn encode_gist(gist: &Gist) -> Vec<u8> {
    let mut bytes = rmp_serde::to_vec(&gist.summary).unwrap_or_default();
    if gist.deadlines.count > 0 {
        bytes.extend(rmp_serde::to_vec(&gist.deadlines).unwrap_or_default());
    }
    bytes
}

pub(super) fn decode_gist(mut bytes: &[u8]) -> Result<Gist, String> {
    let damaged = |_| "the stored index is damaged".to_owned();
    let mut gist = Gist { summary: rmp_serde::from_read(&mut bytes).map_err(damaged)?, ..Gist::default() };
    if !bytes.is_empty() {
        gist.deadlines += rmp_serde::from_slice(bytes).map_err(damaged)?;
    }
    Ok(gist)
}

/// Of a note that is a number.
pub(super) fn decode_count(note: Option<&[u8]>) -> u64 {
    note.and_then(|note| note.try_into().ok()).map_or(0, u64::from_be_bytes)
}

fn put_part<const COUNT: usize>(bytes: &mut Vec<u8>, tag: u8, numbers: [u64; COUNT]) {
    bytes.push(tag);
    bytes.extend(numbers.into_iter().flat_map(u64::to_be_bytes));
}

/// `None` if another part comes next.
fn take_part<const COUNT: usize>(bytes: &mut &[u8], tag: u8) -> Result<Option<[u64; COUNT]>, String> {
    let Some(rest) = bytes.strip_prefix(&[tag]) else { return Ok(None) };
    *bytes = rest;
    let mut numbers = [0; COUNT];
    for number in &mut numbers {
        *number = u64::from_be_bytes(take(bytes)?);
    }
    Ok(Some(numbers))
}

fn take<const LEN: usize>(bytes: &mut &[u8]) -> Result<[u8; LEN], String> {
    let (taken, rest) = bytes.split_first_chunk().ok_or(DAMAGED)?;
    *bytes = rest;
    Ok(*taken)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Deadlines, Record, Summary};

    #[test]
    fn records_are_stored_as_format_1_has_them() {
        let [value, tombstone] =
            [Some("v".into()), None].map(|value| encode(&Record::new(258, value).into()));
        assert_eq!((&*value, &*tombstone), (&b"\0\0\0\0\0\0\x01\x02\x01v"[..], &b"\0\0\0\0\0\0\x01\x02"[..]));
        assert_eq!(&*place(RECORD, b"k"), b"rk");
    }

    #[test]
    fn cohorts_and_outlines_are_stored_as_formats_2_and_3_have_them() {
        let outline = Value::Apart(Outline { len: 1 << 16, weight: 5, fingerprint: 6 });
        let ends = [
            (Some(Value::Here("".into())), &b"\x01"[..]),
            (None, b""),
            (Some(outline), b"\x03\0\x01\0\0\0\0\0\x05\0\0\0\0\0\0\0\x06"),
        ];
        for (value, end) in ends {
            let head = Head { stamp: 258, lifetime: None, value, cohort: Cohort(1 << 32 | 7) };
            let stored = [b"\0\0\0\0\0\0\x01\x02\x02\0\0\0\x01\0\0\0\x07", end].concat();
            assert_eq!((encode(&head), decode(&stored)), (stored, Ok(head)));
        }
        let summary = Summary { keys: 1, tombstones: 2, bytes: 3, weight: 4, digest: 5 };
        let (gist, stored) = (Gist { summary, ..Gist::default() }, b"\x95\x01\x02\x03\x04\x05");
        assert_eq!((&*encode_gist(&gist), decode_gist(stored)), (&stored[..], Ok(gist)));
    }

    #[test]
    fn deadlines_are_stored_as_format_4_has_them() {
        let lifetime = Lifetime { revised: 3, deadline: 4, expired: None };
        let ends = [
            (lifetime, Some(Value::Here("v".into())), &b"\x01v"[..]),
            (
                Lifetime { expired: Some(Expired { fingerprint: 5 }), ..lifetime },
                None,
                b"\x05\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0\0",
            ),
        ];
        for (lifetime, value, end) in ends {
            let head = Head { stamp: 258, lifetime: Some(Box::new(lifetime)), value, cohort: Cohort::NONE };
            let stored = [b"\0\0\0\0\0\0\x01\x02\x04\0\0\0\0\0\0\0\x03\0\0\0\0\0\0\0\x04", end].concat();
            assert_eq!((encode(&head), decode(&stored)), (stored, Ok(head)));
        }
        let gist = Gist { deadlines: Deadlines::of(2000), ..Gist::default() };
        let stored = b"\x95\0\0\0\0\0\x93\x01\x02\xcd\x07\xd0";
        assert_eq!((&*encode_gist(&gist), decode_gist(stored)), (&stored[..], Ok(gist)));
    }
}
