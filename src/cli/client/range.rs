//! `pgrid range` and `pgrid del`.

use std::ffi::OsString;
use std::io::Write;

use clap::{ArgGroup, Args};
use redis::cmd;

use super::remote::Target;
use super::rows::{Pages, Wanted};
use super::writer::{Writer, formats};
use crate::cli::Failure;
use crate::cli::style::spinner;
use crate::input::Format;
use crate::key::Range;

#[derive(Args)]
#[command(after_help = "\
Examples:
  pgrid range a b --limit 10
  pgrid range --prefix fruit/ --format jsonl
  pgrid range --prefix log/ --reverse --limit 1
  pgrid range --count")]
pub(in crate::cli) struct RangeArgs {
    /// The first key; by default the lowest
    start: Option<OsString>,
    /// The key to stop before; by default none
    end: Option<OsString>,
    /// The keys that start with this, instead
    #[arg(long, conflicts_with = "start")]
    prefix: Option<OsString>,
    /// So many at most
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Begin with the highest key
    #[arg(long)]
    reverse: bool,
    /// Leave out the values
    #[arg(long)]
    keys_only: bool,
    /// Print only how many keys there are
    #[arg(long, conflicts_with_all = ["limit", "reverse", "keys_only", "format"])]
    count: bool,
    /// By default a key, a tab and a value on each line, with anything unprintable escaped
    #[arg(long, value_parser = formats())]
    format: Option<Format>,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
#[command(group(ArgGroup::new("doomed").required(true)), after_help = "\
Examples:
  pgrid del fig plum
  pgrid del --prefix fruit/
  pgrid del --range log/2024 log/2025")]
pub(in crate::cli) struct DelArgs {
    #[arg(group = "doomed")]
    keys: Vec<OsString>,
    /// The keys that start with this, instead
    #[arg(long, group = "doomed")]
    prefix: Option<OsString>,
    /// Or those from START to before END; an empty END is open
    #[arg(long, group = "doomed", num_args = 2, value_names = ["START", "END"], action = clap::ArgAction::Set)]
    range: Vec<OsString>,
    #[command(flatten)]
    target: Target,
}

pub(super) fn print(args: RangeArgs, out: &mut impl Write) -> Result<(), Failure> {
    let [start, end] = match args.prefix.map(|prefix| Range::prefix(prefix.as_encoded_bytes())) {
        Some(range) => [Some(range.start()), range.end()].map(|bound| bound.map(|key| key.to_vec())),
        None => [args.start, args.end].map(|bound| bound.map(OsString::into_encoded_bytes)),
    }
    .map(Option::unwrap_or_default);
    let mut remote = args.target.connect()?;
    if args.count {
        return Ok(writeln!(out, "{}", remote.ask::<u64>(cmd("COUNTRANGE").arg(start).arg(end))?)?);
    }
    let RangeArgs { limit, reverse: is_reversed, keys_only, .. } = args;
    let mut writer = Writer::new(out, args.format);
    writer.keys_only = keys_only;
    let wanted = Wanted { start, end, limit, is_reversed, keys_only, ..Wanted::default() };
    writer.write_all(&mut Pages::new(remote, wanted), |_| {}).map(drop)
}

pub(super) fn delete(args: DelArgs, out: &mut impl Write) -> Result<(), Failure> {
    let (command, arguments) = match args.prefix {
        // It is likelier to be a variable that was not set.
        Some(prefix) if prefix.is_empty() => {
            return Err(Failure::usage("the prefix is empty; to delete every key, give --range '' ''"));
        }
        Some(prefix) => ("DELPREFIX", vec![prefix]),
        None if args.keys.is_empty() => ("DELRANGE", args.range),
        None => ("DEL", args.keys),
    };
    let arguments: Vec<&[u8]> = arguments.iter().map(|argument| argument.as_encoded_bytes()).collect();
    let (mut remote, progress) = (args.target.connect()?, spinner().with_message("deleting"));
    if command != "DEL" {
        // A range may have any number of keys.
        remote.wait_at_most(None)?;
    }
    let deleted: u64 = remote.ask_once(cmd(command).arg(arguments))?;
    drop(progress);
    Ok(writeln!(out, "{deleted}")?)
}
