//! `pgrid put`, `incr`, `append` and `take`: the commands that write one key.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};

use clap::Args;
use redis::cmd;

use super::expiry::{millis, not_found};
use super::remote::Target;
use crate::cli::Failure;
use crate::key::MAX_VALUE_LEN;

#[derive(Args)]
#[command(after_help = "\
Examples:
  pgrid put fig sweet
  pgrid put photo < photo.jpg
  pgrid put session/7 state --ttl 30m
  pgrid put lock mine --if-absent --ttl 30s
  pgrid put version 8 --if-equal 7")]
pub(in crate::cli) struct PutArgs {
    key: OsString,
    /// By default, all of standard input
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Have it expire: in so many seconds, or a number with ms, s, m, h or d
    #[arg(long, value_name = "TIME", value_parser = millis)]
    ttl: Option<u64>,
    /// Only if the key has no value; otherwise exit 1
    #[arg(long, group = "condition")]
    if_absent: bool,
    /// Only if it has one
    #[arg(long, group = "condition")]
    if_present: bool,
    /// Only if it has this one
    #[arg(long, group = "condition", value_name = "VALUE", allow_negative_numbers = true)]
    if_equal: Option<OsString>,
    /// Print the value that it had, if any
    #[arg(long)]
    get: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
#[command(after_help = "Examples:\n  pgrid incr visits\n  pgrid incr stock -3\n  pgrid incr balance 0.25")]
pub(in crate::cli) struct IncrArgs {
    key: OsString,
    /// A whole or a decimal number
    #[arg(default_value = "1", allow_negative_numbers = true)]
    step: String,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
#[command(after_help = "Examples:\n  pgrid append log 'one more line'\n  pgrid append flags X --at 3")]
pub(in crate::cli) struct AppendArgs {
    key: OsString,
    /// By default, all of standard input
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Write from this byte on, counted from 0, and not at the end
    #[arg(long, value_name = "OFFSET")]
    at: Option<usize>,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
#[command(after_help = "Examples:\n  pgrid take job/7")]
pub(in crate::cli) struct TakeArgs {
    key: OsString,
    /// Add no line end
    #[arg(long)]
    raw: bool,
    #[command(flatten)]
    target: Target,
}

pub(super) fn put(args: PutArgs, out: &mut impl Write) -> Result<(), Failure> {
    let PutArgs { key, value, ttl, if_absent, if_present, if_equal, get, target } = args;
    let (expected, mut set) = (if_equal.map(OsString::into_encoded_bytes), cmd("SET"));
    set.arg(key.as_encoded_bytes()).arg(value_or_input(value)?).arg(ttl.map(|millis| ("PX", millis)));
    if !(if_absent || if_present || expected.is_some() || get) {
        return target.connect()?.ask(&set);
    }
    set.arg(if_absent.then_some("NX"))
        .arg(if_present.then_some("XX"))
        .arg(expected.as_ref().map(|it| ("IFEQ", it)));
    let is_stored = if get {
        match target.connect()?.ask_once::<Option<Vec<u8>>>(set.arg("GET"))? {
            None => !if_present && expected.is_none(),
            Some(old) => {
                print_value(&old, false, out)?;
                !if_absent && expected.is_none_or(|expected| expected == old)
            }
        }
    } else {
        target.connect()?.ask_once::<Option<String>>(&set)?.is_some()
    };
    let why = match (if_absent, if_present) {
        (true, _) => "already has a value",
        (_, true) => "has no value",
        _ => "does not have the value that was expected",
    };
    if is_stored { Ok(()) } else { Err(Failure::other(format!("not stored: the key {key:?} {why}"))) }
}

pub(super) fn incr(IncrArgs { key, step, target }: &IncrArgs, out: &mut impl Write) -> Result<(), Failure> {
    let step = step.strip_prefix('+').unwrap_or(step);
    let command = match (step.parse::<i64>(), step.parse::<f64>()) {
        (Ok(whole), _) => cmd("INCRBY").arg(key.as_encoded_bytes()).arg(whole).clone(),
        (_, Ok(_)) => cmd("INCRBYFLOAT").arg(key.as_encoded_bytes()).arg(step).clone(),
        _ => return Err(Failure::usage(format!("the step {step:?} is not a number"))),
    };
    Ok(writeln!(out, "{}", target.connect()?.ask_once::<String>(&command)?)?)
}

pub(super) fn append(
    AppendArgs { key, value, at, target }: AppendArgs,
    out: &mut impl Write,
) -> Result<(), Failure> {
    let mut command = cmd(if at.is_some() { "SETRANGE" } else { "APPEND" });
    command.arg(key.as_encoded_bytes()).arg(at).arg(value_or_input(value)?);
    Ok(writeln!(out, "{}", target.connect()?.ask_once::<u64>(&command)?)?)
}

pub(super) fn take(TakeArgs { key, raw, target }: &TakeArgs, out: &mut impl Write) -> Result<(), Failure> {
    let value: Option<Vec<u8>> = target.connect()?.ask_once(cmd("GETDEL").arg(key.as_encoded_bytes()))?;
    print_value(&value.ok_or_else(|| not_found(key))?, *raw, out)
}

pub(super) fn print_value(value: &[u8], is_raw: bool, out: &mut impl Write) -> Result<(), Failure> {
    out.write_all(value)?;
    out.write_all(if is_raw { b"" } else { b"\n" })?;
    Ok(out.flush()?)
}

fn value_or_input(given: Option<OsString>) -> Result<Vec<u8>, Failure> {
    if let Some(value) = given {
        return Ok(value.into_encoded_bytes());
    } else if io::stdin().is_terminal() {
        return Err(Failure::usage("give a value after the key, or on standard input"));
    }
    let mut value = Vec::new();
    io::stdin().take(MAX_VALUE_LEN as u64 + 1).read_to_end(&mut value)?;
    if value.len() > MAX_VALUE_LEN {
        return Err(Failure::usage(format!("the value is longer than the limit of {MAX_VALUE_LEN} bytes")));
    }
    Ok(value)
}
