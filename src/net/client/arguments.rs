//! Reading a request's arguments as Redis does, with its words for what is wrong with them.

use std::time::{Duration, UNIX_EPOCH};

use super::reply::Reply;
use crate::key::{Bytes, Key, MAX_KEY_LEN};
use crate::peer::{Expiry, Misfit, QueryError, plain_integer};

/// Now and a time to live must add up to a signed number. This leaves room for any date before 2109.
const LONGEST_MILLIS: i64 = i64::MAX - (1 << 42);
const MAX_QUOTED_LEN: usize = 128;

/// Why a request does not run.
pub(super) enum Fault {
    /// It is no command of ours, or not with so many arguments. After `MULTI` that spoils the whole batch.
    Refused(Reply),
    /// An argument is wrong. After `MULTI` the others still run.
    Invalid(Reply),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unit {
    Seconds,
    Millis,
}

/// What a time counts from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Since {
    Now,
    Epoch,
}

/// How a command or an option gives a deadline.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Timing(pub Unit, pub Since);

impl From<Reply> for Fault {
    fn from(reply: Reply) -> Self {
        Self::Invalid(reply)
    }
}

impl Timing {
    pub(super) fn of(name: &str) -> Option<Self> {
        Some(match name {
            "EX" | "SETEX" | "EXPIRE" | "TTL" => Self(Unit::Seconds, Since::Now),
            "PX" | "PSETEX" | "PEXPIRE" | "PTTL" => Self(Unit::Millis, Since::Now),
            "EXAT" | "EXPIREAT" | "EXPIRETIME" => Self(Unit::Seconds, Since::Epoch),
            "PXAT" | "PEXPIREAT" | "PEXPIRETIME" => Self(Unit::Millis, Since::Epoch),
            _ => return None,
        })
    }

    /// Of the command `name`, which takes no time below `least`.
    pub(super) fn expiry(self, time: &[u8], least: i64, name: &str) -> Result<Expiry, Reply> {
        let Self(unit, since) = self;
        let time = integer(time)?;
        let millis = time.checked_mul(if unit == Unit::Seconds { 1000 } else { 1 }).filter(|_| time >= least);
        let expiry = millis.and_then(|millis| {
            let span = Duration::from_millis(millis.max(0).unsigned_abs());
            match since {
                Since::Now => (millis <= LONGEST_MILLIS).then_some(Expiry::After(span)),
                Since::Epoch => UNIX_EPOCH.checked_add(span).map(Expiry::At),
            }
        });
        expiry
            .ok_or_else(|| Reply::error(format!("invalid expire time in '{}' command", name.to_lowercase())))
    }
}

pub(super) fn key(argument: &Bytes) -> Result<Key, Fault> {
    if argument.len() > MAX_KEY_LEN {
        Err(Fault::Refused(QueryError::KeyTooLong(argument.len()).into()))
    } else {
        Ok(argument.clone())
    }
}

pub(super) fn integer(argument: &[u8]) -> Result<i64, Reply> {
    plain_integer(argument).ok_or_else(|| QueryError::Misfit(Misfit::NotAnInteger).into())
}

/// In capitals, to match and to quote in an error.
pub(super) fn word(argument: &Bytes) -> String {
    quotable(&argument[..argument.len().min(40)]).to_ascii_uppercase()
}

/// Safe to repeat in an error.
pub(super) fn quotable(argument: &[u8]) -> String {
    let shown = |&byte: &u8| if byte == b' ' || byte.is_ascii_graphic() { char::from(byte) } else { '?' };
    argument.iter().take(MAX_QUOTED_LEN).map(shown).collect()
}

pub(super) fn syntax_error() -> Reply {
    Reply::error("syntax error")
}

pub(super) fn wrong_count(name: &str) -> Reply {
    Reply::error(format!("wrong number of arguments for '{}' command", name.to_lowercase()))
}

/// For whatever reads and writes several keys in one step.
pub(super) fn not_atomic(what: &str) -> Fault {
    Fault::Refused(Reply::error(format!(
        "{what} is not supported: pgrid has no transactions or scripts, and its commands are atomic on one key each"
    )))
}
