//! `pgrid expire` and `pgrid ttl`, and times to live as people write them.

use std::ffi::{OsStr, OsString};
use std::io::Write;

use clap::{Args, ValueEnum};
use redis::cmd;

use super::remote::Target;
use crate::cli::Failure;

const UNITS: [(&str, f64); 5] = [("ms", 1.0), ("s", 1e3), ("m", 60e3), ("h", 3600e3), ("d", 86_400e3)];
/// A thousand years.
const MAX_MILLIS: f64 = 365_000.0 * 86_400e3;

#[derive(Args)]
#[command(after_help = "Examples:\n  pgrid expire session/7 30m\n  pgrid expire session/7 --never")]
pub(in crate::cli) struct ExpireArgs {
    key: OsString,
    /// From now: seconds, or a number with ms, s, m, h or d
    #[arg(value_name = "TIME", value_parser = millis, required_unless_present = "never")]
    millis: Option<u64>,
    /// Keep the key until it is deleted
    #[arg(long, conflicts_with = "millis")]
    never: bool,
    /// Only if the key has no deadline (unset), has one (set), or this is later or sooner; otherwise exit 1
    #[arg(long = "if", value_name = "CONDITION", value_enum, conflicts_with = "never")]
    condition: Option<Condition>,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, ValueEnum)]
enum Condition {
    Unset,
    Set,
    Later,
    Sooner,
}

pub(super) fn millis(time: &str) -> Result<u64, String> {
    let with_unit = UNITS.iter().find_map(|&(unit, millis)| Some((time.strip_suffix(unit)?, millis)));
    let (number, unit) = with_unit.unwrap_or((time, 1e3));
    let millis = number.parse::<f64>().map_err(|_| "give seconds, or a number with ms, s, m, h or d")? * unit;
    let is_in_range = (1.0..=MAX_MILLIS).contains(&millis);
    is_in_range
        .then(|| millis.round() as u64)
        .ok_or_else(|| "it must be from 1 ms to a thousand years".to_owned())
}

pub(super) fn set(ExpireArgs { key, millis, condition, target, .. }: &ExpireArgs) -> Result<(), Failure> {
    let (mut remote, name) = (target.connect()?, key.as_encoded_bytes());
    if let Some(condition) = condition {
        let option = match condition {
            Condition::Unset => "NX",
            Condition::Set => "XX",
            Condition::Later => "GT",
            Condition::Sooner => "LT",
        };
        let is_changed: bool = remote.ask_once(cmd("PEXPIRE").arg(name).arg(millis).arg(option))?;
        let refusal = || {
            Failure::other(format!(
                "not changed: the key {key:?} is not found, or the condition does not hold"
            ))
        };
        return is_changed.then_some(()).ok_or_else(refusal);
    }
    let exists: bool = match millis {
        Some(millis) => remote.ask(cmd("PEXPIRE").arg(name).arg(millis))?,
        None => remote.ask(cmd("PERSIST").arg(name))? || remote.ask(cmd("EXISTS").arg(name))?,
    };
    if exists { Ok(()) } else { Err(not_found(key)) }
}

pub(super) fn print(key: &OsStr, target: &Target, out: &mut impl Write) -> Result<(), Failure> {
    match target.connect()?.ask::<i64>(cmd("PTTL").arg(key.as_encoded_bytes()))? {
        -2 => Err(not_found(key)),
        -1 => Ok(writeln!(out, "never")?),
        millis => Ok(writeln!(out, "{}.{:03}", millis / 1000, millis % 1000)?),
    }
}

pub(super) fn not_found(key: &OsStr) -> Failure {
    Failure::other(format!("the key {key:?} is not found"))
}

#[test]
fn a_time_is_in_seconds_unless_it_has_a_unit() {
    let read = ["90", "0.25", "5ms", "2s", "1.5m", "2h", "1d"].map(|time| millis(time).unwrap());
    assert_eq!(read, [90_000, 250, 5, 2000, 90_000, 7_200_000, 86_400_000]);
    assert!(["", "0", "-1", "1w", "s", "NaN", "inf", "1e99d"].into_iter().all(|time| millis(time).is_err()));
}
