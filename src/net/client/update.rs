//! The commands that write one key depending on what it holds, and how they are written and answered.

use super::arguments::{Fault, Timing, integer, key, quotable, syntax_error, word, wrong_count};
use super::reply::Reply;
use crate::key::{Bytes, Key};
use crate::peer::{Condition, Expiry, ExpiryCondition, Misfit, QueryError, Update, Updated, plain_float};

/// A `SET` or an `EXPIRE` with no condition is an ordinary write, which any rules take.
pub(super) enum Write {
    Set(Key, Bytes, Expiry),
    Expire(Key, Expiry),
    Atomic(Box<Atomic>),
}

pub(super) struct Atomic {
    /// What the metrics call it.
    pub command: &'static str,
    pub key: Key,
    pub update: Update,
    pub expiry: Expiry,
    pub shows: Shows,
}

/// What the reply is.
#[derive(Clone, Copy)]
pub(super) enum Shows {
    OkIfDone,
    WhetherDone,
    Value,
    Number,
}

/// The options of `SET` or `GETEX`.
pub(super) struct Options {
    pub expiry: Expiry,
    when: Condition,
    wants_value: bool,
}

impl Shows {
    pub(super) fn of(self, Updated { is_done, value, number, .. }: Updated) -> Reply {
        match self {
            Self::OkIfDone if is_done => Reply::OK,
            Self::OkIfDone => Reply::Null,
            Self::WhetherDone => Reply::Integer(is_done.into()),
            Self::Value => value.into(),
            Self::Number => Reply::Integer(number),
        }
    }
}

/// `None` if `name` is none of them.
pub(super) fn parse(name: &str, arguments: &[Bytes]) -> Result<Option<Write>, Fault> {
    let set =
        |value: Option<&Bytes>, when, wants_value| Update::Set { value: value.cloned(), when, wants_value };
    let add = |step| ("incr", Update::Add(step), Expiry::Unchanged, Shows::Number);
    let (command, update, expiry, shows) = match (name, arguments) {
        ("SET", [first, value, options @ ..]) => {
            let (key, Options { expiry, when, wants_value }) = (key(first)?, Options::parse(options, name)?);
            if when == Condition::Always && !wants_value {
                return Ok(Some(Write::Set(key, value.clone(), expiry)));
            }
            (
                "set",
                set(Some(value), when, wants_value),
                expiry,
                if wants_value { Shows::Value } else { Shows::OkIfDone },
            )
        }
        ("EXPIRE" | "PEXPIRE" | "EXPIREAT" | "PEXPIREAT", [first, time, conditions @ ..])
            if let Some(timing) = Timing::of(name) =>
        {
            let (key, when) = (key(first)?, expiry_conditions(conditions)?);
            let expiry = timing.expiry(time, i64::MIN, name)?;
            if when.is_empty() {
                return Ok(Some(Write::Expire(key, expiry)));
            }
            ("expire", Update::Retime { when, wants_value: false }, expiry, Shows::WhetherDone)
        }
        ("SETNX", [_, value]) => {
            ("set", set(Some(value), Condition::Absent, false), Expiry::Never, Shows::WhetherDone)
        }
        ("GETSET", [_, value]) => {
            ("set", set(Some(value), Condition::Always, true), Expiry::Never, Shows::Value)
        }
        ("GETDEL", [_]) => ("getdel", set(None, Condition::Always, true), Expiry::Never, Shows::Value),
        ("APPEND", [_, bytes]) => ("append", Update::Append(bytes.clone()), Expiry::Unchanged, Shows::Number),
        ("SETRANGE", [_, offset, bytes]) => {
            let offset =
                usize::try_from(integer(offset)?).map_err(|_| Reply::error("offset is out of range"))?;
            ("setrange", Update::Overwrite(offset, bytes.clone()), Expiry::Unchanged, Shows::Number)
        }
        ("INCR", [_]) => add(1),
        ("DECR", [_]) => add(-1),
        ("INCRBY", [_, step]) => add(integer(step)?),
        ("DECRBY", [_, step]) => {
            add(integer(step)?.checked_neg().ok_or_else(|| Reply::error("decrement would overflow"))?)
        }
        ("INCRBYFLOAT", [_, step]) => {
            let step = plain_float(step).ok_or_else(|| Reply::from(QueryError::Misfit(Misfit::NotAFloat)))?;
            ("incr", Update::AddFloat(step), Expiry::Unchanged, Shows::Value)
        }
        (
            "SET" | "EXPIRE" | "PEXPIRE" | "EXPIREAT" | "PEXPIREAT" | "SETNX" | "GETSET" | "GETDEL"
            | "APPEND" | "SETRANGE" | "INCR" | "DECR" | "INCRBY" | "DECRBY" | "INCRBYFLOAT",
            _,
        ) => return Err(Fault::Refused(wrong_count(name))),
        _ => return Ok(None),
    };
    Ok(Some(Write::Atomic(Box::new(Atomic { command, key: key(&arguments[0])?, update, expiry, shows }))))
}

impl Options {
    /// One may be repeated, and then the last counts.
    pub(super) fn parse(options: &[Bytes], command: &str) -> Result<Self, Fault> {
        let (mut timed, mut options) = (None::<(String, Option<(Timing, &Bytes)>)>, options.iter());
        let (mut when, mut wants_value) = (Condition::Always, false);
        while let Some(option) = options.next().map(word) {
            let has_no_other_timing = timed.as_ref().is_none_or(|(earlier, _)| *earlier == option);
            match (&*option, command, &when) {
                ("GET", "SET", _) => wants_value = true,
                ("NX", "SET", Condition::Always | Condition::Absent) => when = Condition::Absent,
                ("XX", "SET", Condition::Always | Condition::Present) => when = Condition::Present,
                ("IFEQ", "SET", Condition::Always | Condition::Equal(_)) => {
                    when = Condition::Equal(options.next().ok_or_else(syntax_error)?.clone())
                }
                ("KEEPTTL", "SET", _) | ("PERSIST", "GETEX", _) if has_no_other_timing => {
                    timed = Some((option, None))
                }
                ("EX" | "PX" | "EXAT" | "PXAT", ..) if has_no_other_timing => {
                    let time = Timing::of(&option).zip(options.next()).ok_or_else(syntax_error)?;
                    timed = Some((option, Some(time)));
                }
                _ => return Err(syntax_error().into()),
            }
        }
        let expiry = match timed {
            Some((_, Some((timing, time)))) => timing.expiry(time, 1, command)?,
            Some((option, None)) if option == "KEEPTTL" => Expiry::Unchanged,
            _ => Expiry::Never,
        };
        Ok(Self { expiry, when, wants_value })
    }
}

fn expiry_conditions(options: &[Bytes]) -> Result<Vec<ExpiryCondition>, Reply> {
    use ExpiryCondition::{Extends, Set, Shortens, Unset};
    let mut conditions = Vec::new();
    for option in options {
        let condition = match &*word(option) {
            "NX" => Unset,
            "XX" => Set,
            "GT" => Extends,
            "LT" => Shortens,
            _ => return Err(Reply::error(format!("Unsupported option {}", quotable(option)))),
        };
        conditions.extend((!conditions.contains(&condition)).then_some(condition));
    }
    if conditions.contains(&Unset) && conditions.len() > 1 {
        Err(Reply::error("NX and XX, GT or LT options at the same time are not compatible"))
    } else if conditions.contains(&Extends) && conditions.contains(&Shortens) {
        Err(Reply::error("GT and LT options at the same time are not compatible"))
    } else {
        Ok(conditions)
    }
}
