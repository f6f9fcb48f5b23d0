//! The commands that talk to a running node.

pub(super) mod apply;
mod changes;
mod consent;
mod expiry;
mod explain;
mod export;
mod import;
mod layout;
mod leave;
mod loss;
mod preview;
mod put;
mod range;
mod remote;
mod remove;
mod rows;
mod status;
pub(super) mod versions;
mod wait;
mod writer;

use std::ffi::OsString;
use std::io;

use clap::Subcommand;
use redis::cmd;

use super::Failure;
pub(super) use remote::Target;

#[derive(Subcommand)]
pub(super) enum ClientCommand {
    /// Store a value, if need be only on a condition
    Put(put::PutArgs),
    /// Print a key's value; exit 1 if it has none
    #[command(after_help = "Examples:\n  pgrid get fig\n  pgrid get photo --raw > photo.jpg")]
    Get {
        key: OsString,
        /// Add no line end
        #[arg(long)]
        raw: bool,
        /// Take any one replica's word, which needs no majority and may be out of date
        #[arg(long)]
        stale: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Add to a number, and print the sum
    Incr(put::IncrArgs),
    /// Add to the end of a value, and print its length
    Append(put::AppendArgs),
    /// Delete a key and print its value; exit 1 if it has none
    Take(put::TakeArgs),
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
    /// Show where a key is kept, and which rules put it there
    Explain(explain::ExplainArgs),
    /// Have a node hand over all its keys and stop
    Leave(leave::LeaveArgs),
    /// Give up a node that is down, so that its copies are replaced now
    Remove(remove::RemoveArgs),
    /// Stop waiting for nodes that are gone for good, in ranges that are lost
    AcceptLoss(loss::AcceptLossArgs),
}

pub(super) fn run(command: ClientCommand) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    match command {
        ClientCommand::Put(args) => put::put(args, &mut out),
        ClientCommand::Get { key, raw, stale, target } => {
            let mut remote = target.connect()?;
            if stale {
                remote.ask::<()>(&cmd("READONLY"))?;
            }
            let value: Option<Vec<u8>> = remote.ask(cmd("GET").arg(key.as_encoded_bytes()))?;
            put::print_value(&value.ok_or_else(|| expiry::not_found(&key))?, raw, &mut out)
        }
        ClientCommand::Incr(args) => put::incr(&args, &mut out),
        ClientCommand::Append(args) => put::append(args, &mut out),
        ClientCommand::Take(args) => put::take(&args, &mut out),
        ClientCommand::Del(args) => range::delete(args, &mut out),
        ClientCommand::Range(args) => range::print(args, &mut out),
        ClientCommand::Expire(args) => expiry::set(&args),
        ClientCommand::Ttl { key, target } => expiry::print(&key, &target, &mut out),
        ClientCommand::Import(args) => import::run(&args, &mut out),
        ClientCommand::Export(args) => export::run(&args, &mut out),
        ClientCommand::Status(args) => status::run(&args, &mut out),
        ClientCommand::Explain(args) => explain::run(&args, &mut out),
        ClientCommand::Remove(args) => remove::run(&args, &mut out),
        ClientCommand::AcceptLoss(args) => loss::run(&args, &mut out),
        ClientCommand::Leave(args) => leave::run(&args, &mut out),
    }
}
