//! The commands that talk to a running node.

pub(super) mod apply;
mod export;
mod import;
mod loss;
mod remote;
mod remove;
mod status;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};

use clap::Subcommand;
use redis::cmd;

use super::Failure;
use super::style::spinner;
use crate::key::{MAX_VALUE_LEN, Range};
pub(super) use remote::Target;

#[derive(Subcommand)]
pub(super) enum ClientCommand {
    /// Store a value
    #[command(after_help = "Examples:\n  pgrid put fig sweet\n  pgrid put photo < photo.jpg")]
    Put {
        key: OsString,
        /// By default, all of standard input
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
        #[command(flatten)]
        target: Target,
    },
    /// Print a key's value; exit 1 if it has none
    #[command(after_help = "Examples:\n  pgrid get fig\n  pgrid get photo --raw > photo.jpg")]
    Get {
        key: OsString,
        /// Add no line end
        #[arg(long)]
        raw: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Delete keys, and print how many there were
    Del {
        #[arg(required = true)]
        keys: Vec<OsString>,
        #[command(flatten)]
        target: Target,
    },
    /// Print keys and values in key order
    #[command(
        after_help = "Examples:\n  pgrid range a b --limit 10\n  pgrid range --prefix fruit/ --format jsonl"
    )]
    Range {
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
        /// By default a key, a tab and a value on each line, with anything unprintable escaped
        #[arg(long, value_parser = export::formats())]
        format: Option<crate::input::pairs::Format>,
        #[command(flatten)]
        target: Target,
    },
    /// Store the rows of a CSV, TSV or JSON Lines file, or a list of keys
    Import(import::ImportArgs),
    /// Write every key and value to a file, in key order unless the rules hash them
    Export(export::ExportArgs),
    /// Show a node and the cluster as it sees it
    Status {
        /// Print the node's own status as JSON, as at /status
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Have a node hand over all its keys and stop
    Leave(Target),
    /// Give up a node that is down, so that its copies are replaced now
    Remove(remove::RemoveArgs),
    /// Stop waiting for nodes that are gone for good, in ranges that are lost or in doubt
    AcceptLoss(loss::AcceptLossArgs),
}

pub(super) fn run(command: ClientCommand) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    match command {
        ClientCommand::Put { key, value, target } => {
            let value = value.map_or_else(value_from_input, |value| Ok(value.into_encoded_bytes()))?;
            target.connect()?.ask(cmd("SET").arg(key.as_encoded_bytes()).arg(value))
        }
        ClientCommand::Get { key, raw, target } => {
            let value: Option<Vec<u8>> = target.connect()?.ask(cmd("GET").arg(key.as_encoded_bytes()))?;
            out.write_all(&value.ok_or_else(|| Failure::other(format!("the key {key:?} is not found")))?)?;
            out.write_all(if raw { b"" } else { b"\n" })?;
            Ok(out.flush()?)
        }
        ClientCommand::Del { keys, target } => {
            let keys: Vec<&[u8]> = keys.iter().map(|key| key.as_encoded_bytes()).collect();
            Ok(writeln!(out, "{}", target.connect()?.ask::<u64>(cmd("DEL").arg(keys))?)?)
        }
        ClientCommand::Range { start, end, prefix, limit, format, target } => {
            let [start, end] = match prefix.map(|prefix| Range::prefix(prefix.as_encoded_bytes())) {
                Some(range) => [Some(range.start()), range.end()].map(|bound| bound.map(|key| key.to_vec())),
                None => [start, end].map(|bound| bound.map(OsString::into_encoded_bytes)),
            };
            let pages =
                export::pages(target.connect()?, start.unwrap_or_default(), Some(end.unwrap_or_default()));
            export::Writer::new(&mut out, format, false)
                .write_all(pages, limit.unwrap_or(usize::MAX), |_| {})
                .map(drop)
        }
        ClientCommand::Import(args) => import::run(&args, &mut out),
        ClientCommand::Export(args) => export::run(&args, &mut out),
        ClientCommand::Status { json: true, target } => {
            Ok(writeln!(out, "{}", target.connect()?.ask::<String>(&cmd("PGRID.STATUS"))?)?)
        }
        ClientCommand::Status { json: false, target } => {
            Ok(status::print(&target.connect()?.cluster()?, &mut out)?)
        }
        ClientCommand::Remove(args) => remove::run(&args, &mut out),
        ClientCommand::AcceptLoss(args) => loss::run(&args, &mut out),
        ClientCommand::Leave(target) => {
            let (mut remote, progress) = (target.connect()?, spinner().with_message("handing over"));
            remote.wait_at_most(None)?;
            remote.ask::<()>(&cmd("PGRID.LEAVE"))?;
            drop(progress);
            Ok(writeln!(out, "The node has handed over its keys and left.")?)
        }
    }
}

fn value_from_input() -> Result<Vec<u8>, Failure> {
    if io::stdin().is_terminal() {
        return Err(Failure::usage("give a value after the key, or on standard input"));
    }
    let mut value = Vec::new();
    io::stdin().take(MAX_VALUE_LEN as u64 + 1).read_to_end(&mut value)?;
    if value.len() > MAX_VALUE_LEN {
        return Err(Failure::usage(format!("the value is longer than the limit of {MAX_VALUE_LEN} bytes")));
    }
    Ok(value)
}
