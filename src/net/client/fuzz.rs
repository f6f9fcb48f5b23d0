//! Fuzzing what a client sends.

use std::ops::RangeInclusive;

use bytes::BytesMut;

use super::command::Command;
use super::parser::{MAX_REQUEST_LEN, Parsed, Parser};
use super::pattern::Pattern;
use super::query::Query;
use super::reply::Reply;
use crate::key::{Bytes, MAX_KEY_LEN};

/// A client's bytes, after one that picks the limit on a request and three that say how they are cut.
pub fn redis(data: &[u8]) {
    let Some((&[limit, cuts @ ..], stream)) = data.split_first_chunk::<4>() else { return };
    let limit = if limit < 128 { MAX_REQUEST_LEN } else { 4 * usize::from(limit - 127) };
    let whole = parse(stream, &[stream.len()], limit);
    assert_eq!(parse(stream, &cuts.map(|cut| 1 + usize::from(cut % 32)), limit), whole);
    for parsed in &whole {
        let Parsed::Request(request) = parsed else { continue };
        assert!(request.iter().map(|argument| argument.len()).sum::<usize>() <= limit);
        let written = as_array(request);
        assert_eq!(parse(&written, &[written.len()], MAX_REQUEST_LEN), std::slice::from_ref(parsed));
        check_command(request);
    }
    // Compiling a pattern is slow, so only one request is also taken as a glob and its keys.
    if let Some(Parsed::Request(request)) = whole.first()
        && let [glob, keys @ ..] = &request[..]
    {
        check_pattern(glob, keys);
    }
}

/// The pieces have the `lengths` in turn.
fn parse(mut stream: &[u8], lengths: &[usize], limit: usize) -> Vec<Parsed> {
    let (mut parser, mut input, mut all) = (Parser::default(), BytesMut::new(), Vec::new());
    for &len in lengths.iter().cycle() {
        let (piece, rest) = stream.split_at(len.min(stream.len()));
        input.extend_from_slice(piece);
        while let Some(parsed) = parser.next(&mut input, limit) {
            all.push(parsed);
            if matches!(all.last(), Some(Parsed::Garbled(_))) {
                return all;
            }
        }
        assert!(parser.pending() <= limit && input.len() <= limit.max(32), "too much is buffered");
        stream = rest;
        if stream.is_empty() {
            break;
        }
    }
    all
}

fn as_array(request: &[Bytes]) -> BytesMut {
    let mut written = BytesMut::new();
    Reply::Array(request.iter().cloned().map(Reply::Bulk).collect()).write(2, &mut written);
    written
}

fn check_command(request: &[Bytes]) {
    let keys = match Command::parse(request) {
        Command::Data(
            Query::Get(key) | Query::Set(key, ..) | Query::Expire(key, _) | Query::Describe(key, _),
        ) => vec![key],
        Command::Data(Query::GetMany(keys) | Query::Delete(keys) | Query::Exists(keys)) => keys,
        Command::Data(Query::SetMany(pairs)) => pairs.into_iter().map(|(key, _)| key).collect(),
        Command::Answered(Reply::Error(message)) | Command::Refused(Reply::Error(message)) => {
            return assert!(!message.contains(char::is_control), "an error repeats raw input: {message:?}");
        }
        _ => return,
    };
    assert!(
        !keys.is_empty() && keys.iter().all(|key| key.len() <= MAX_KEY_LEN && request[1..].contains(key))
    );
}

fn check_pattern(glob: &[u8], keys: &[Bytes]) {
    let Ok(pattern) = Pattern::new(glob) else { return };
    let parts = parts_of(glob).expect("every glob has a reading");
    for key in keys {
        assert_eq!(pattern.matches(key), matches(&parts, key), "{} and {key:?}", glob.escape_ascii());
        assert!(!pattern.matches(key) || pattern.range().contains(key), "a scan would miss {key:?}");
    }
}

enum Part {
    Star,
    Byte { among: Vec<RangeInclusive<u8>>, negated: bool },
}

/// A second reading of globs, which owes nothing to the syntax of regular expressions.
fn parts_of(mut glob: &[u8]) -> Option<Vec<Part>> {
    let literal = |glob: &mut &[u8]| match **glob {
        [b'\\', byte, ..] => glob.split_off(..2).map(|_| byte),
        _ => glob.split_off_first().copied(),
    };
    let eat = |glob: &mut &[u8], byte| glob.first() == Some(&byte) && glob.split_off_first().is_some();
    let mut parts = Vec::new();
    while !glob.is_empty() {
        parts.push(if eat(&mut glob, b'*') {
            Part::Star
        } else if eat(&mut glob, b'?') {
            Part::Byte { among: Vec::new(), negated: true }
        } else if eat(&mut glob, b'[') {
            let (negated, mut among) = (eat(&mut glob, b'^'), Vec::new());
            while !glob.is_empty() && !eat(&mut glob, b']') {
                let is_escaped = glob[0] == b'\\';
                let first = literal(&mut glob)?;
                let is_range = !is_escaped && glob.len() > 1 && eat(&mut glob, b'-');
                let last = if is_range { *glob.split_off_first()? } else { first };
                among.push(first.min(last)..=first.max(last));
            }
            Part::Byte { among, negated }
        } else {
            Part::Byte { among: vec![literal(&mut glob).map(|byte| byte..=byte)?], negated: false }
        });
    }
    Some(parts)
}

fn matches(parts: &[Part], key: &[u8]) -> bool {
    // For each length, whether the parts so far match that much of the key.
    let mut reached: Vec<bool> = (0..=key.len()).map(|len| len == 0).collect();
    for part in parts {
        match part {
            Part::Star => (1..=key.len()).for_each(|len| reached[len] |= reached[len - 1]),
            Part::Byte { among, negated } => {
                for (at, byte) in key.iter().enumerate().rev() {
                    reached[at + 1] =
                        reached[at] && among.iter().any(|range| range.contains(byte)) != *negated;
                }
                reached[0] = false;
            }
        }
    }
    reached[key.len()]
}
