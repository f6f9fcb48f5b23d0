//! The commands that talk to a running node.

pub(super) mod apply;
mod changes;
mod consent;
mod expiry;
mod export;
mod import;
mod leave;
mod loss;
mod range;
mod remote;
mod remove;
mod rows;
mod status;
mod wait;
mod writer;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};

use clap::Subcommand;
use redis::cmd;

use super::Failure;
use crate::key::MAX_VALUE_LEN;
pub(super) use consent::Consent;
pub(super) use remote::Target;

#[derive(Subcommand)]
pub(super) enum ClientCommand {
    /// Store a value
    #[command(
        after_help = "Examples:\n  pgrid put fig sweet\n  pgrid put photo < photo.jpg\n  pgrid put session/7 state --ttl 30m"
    )]
    Put {
        key: OsString,
        /// By default, all of standard input
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
        /// Have it expire: in so many seconds, or a number with ms, s, m, h or d
        #[arg(long, value_name = "TIME", value_parser = expiry::millis)]
        ttl: Option<u64>,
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
    /// Delete keys, a prefix or a range, and print how many keys there were
    Del(range::DelArgs),
    /// Print keys and values in key order, or count them
    Range(range::RangeArgs),
    /// Change when a key expires; exit 1 if it has no value
    Expire(expiry::ExpireArgs),
    /// Print the seconds until a key expires, or `never`; exit 1 if it has no value
    Ttl {
        key: OsString,
        #[command(flatten)]
        target: Target,
    },
    /// Store the rows of a CSV, TSV or JSON Lines file, or a list of keys
    Import(import::ImportArgs),
    /// Write every key and value to a file, in key order unless the rules hash them
    Export(export::ExportArgs),
    /// Show a node and the cluster as it sees it
    Status(status::StatusArgs),
    /// Have a node hand over all its keys and stop
    Leave(leave::LeaveArgs),
    /// Give up a node that is down, so that its copies are replaced now
    Remove(remove::RemoveArgs),
    /// Stop waiting for nodes that are gone for good, in ranges that are lost or in doubt
    AcceptLoss(loss::AcceptLossArgs),
}

pub(super) fn run(command: ClientCommand) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    match command {
        ClientCommand::Put { key, value, ttl, target } => {
            let value = value.map_or_else(value_from_input, |value| Ok(value.into_encoded_bytes()))?;
            target
                .connect()?
                .ask(cmd("SET").arg(key.as_encoded_bytes()).arg(value).arg(ttl.map(|millis| ("PX", millis))))
        }
        ClientCommand::Get { key, raw, target } => {
            let value: Option<Vec<u8>> = target.connect()?.ask(cmd("GET").arg(key.as_encoded_bytes()))?;
            out.write_all(&value.ok_or_else(|| expiry::not_found(&key))?)?;
            out.write_all(if raw { b"" } else { b"\n" })?;
            Ok(out.flush()?)
        }
        ClientCommand::Del(args) => range::delete(args, &mut out),
        ClientCommand::Range(args) => range::print(args, &mut out),
        ClientCommand::Expire(args) => expiry::set(&args),
        ClientCommand::Ttl { key, target } => expiry::print(&key, &target, &mut out),
        ClientCommand::Import(args) => import::run(&args, &mut out),
        ClientCommand::Export(args) => export::run(&args, &mut out),
        ClientCommand::Status(args) => status::run(&args, &mut out),
        ClientCommand::Remove(args) => remove::run(&args, &mut out),
        ClientCommand::AcceptLoss(args) => loss::run(&args, &mut out),
        ClientCommand::Leave(args) => leave::run(&args, &mut out),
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
