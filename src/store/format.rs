//! The bytes that are stored. Numbers are big-endian.
//!
//! A record is its stamp. Then, if it has a cohort, [`MARKED`] and the cohort. Then, unless it is a
//! tombstone, [`VALUE`] and the value, or [`APART`] and the value's length, weight and fingerprint.
//! Format 1 had no cohorts and format 2 no values apart, and they are otherwise the same.

use super::entry::Outline;
use super::{Cohort, Head, Summary, Value};
use crate::key::{Key, MAX_BOUND_LEN};

/// fjall has no empty key, so every key has one of these in front.
pub(super) const RECORD: u8 = b'r';
pub(super) const NOTE: u8 = b'n';
pub(super) const SEGMENT: u8 = b'i';
/// The name of a file in the vault that a record refers to.
pub(super) const FILE: u8 = b'f';

const VALUE: u8 = 1;
const MARKED: u8 = 2;
const APART: u8 = 3;

const DAMAGED: &str = "a stored record is damaged";

/// No stored key is as long as the longest bound, so cutting a longer one changes no answer.
pub(super) fn place(kind: u8, key: &[u8]) -> Key {
    Key::joined(&[kind], &key[..key.len().min(MAX_BOUND_LEN + 1)])
}

pub(super) fn encode(head: &Head) -> Vec<u8> {
    let inline = if let Some(Value::Here(value)) = &head.value { value.len() } else { 16 };
    let mut bytes = Vec::with_capacity(18 + inline);
    bytes.extend(head.stamp.to_be_bytes());
    if head.cohort != Cohort::NONE {
        bytes.push(MARKED);
        bytes.extend(head.cohort.0.to_be_bytes());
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
    let mut cohort = Cohort::NONE;
    if let [MARKED, rest @ ..] = bytes {
        bytes = rest;
        cohort = Cohort(u64::from_be_bytes(take(&mut bytes)?));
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
    Ok(Head { stamp, value, cohort })
}

/// As a MessagePack array of its five numbers.
pub(super) fn encode_summary(summary: &Summary) -> Vec<u8> {
    rmp_serde::to_vec(summary).unwrap_or_default()
}

pub(super) fn decode_summary(bytes: &[u8]) -> Result<Summary, String> {
    rmp_serde::from_slice(bytes).map_err(|_| "the stored index is damaged".to_owned())
}

fn take<const LEN: usize>(bytes: &mut &[u8]) -> Result<[u8; LEN], String> {
    let (taken, rest) = bytes.split_first_chunk().ok_or(DAMAGED)?;
    *bytes = rest;
    Ok(*taken)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Record;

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
            let head = Head { stamp: 258, value, cohort: Cohort(1 << 32 | 7) };
            let stored = [b"\0\0\0\0\0\0\x01\x02\x02\0\0\0\x01\0\0\0\x07", end].concat();
            assert_eq!((encode(&head), decode(&stored)), (stored, Ok(head)));
        }
        let summary = Summary { keys: 1, tombstones: 2, bytes: 3, weight: 4, digest: 5 };
        assert_eq!(encode_summary(&summary), b"\x95\x01\x02\x03\x04\x05");
    }
}
