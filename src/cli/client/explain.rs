//! `pgrid explain`.

use std::ffi::OsString;
use std::io::{self, Write};

use clap::Args;

use super::remote::Target;
use crate::cli::Failure;
use crate::cli::style::{count, wrapped, write_table};
use crate::net::status::{Explanation, duration, printable, readable, span};

#[derive(Args)]
#[command(after_help = "Examples:\n  pgrid explain eu/alice\n  pgrid explain eu/alice --json")]
pub(in crate::cli) struct ExplainArgs {
    /// It need not have a value
    key: OsString,
    /// Print it as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub(super) fn run(args: &ExplainArgs, out: &mut impl Write) -> Result<(), Failure> {
    let key = args.key.as_encoded_bytes();
    let json: String = args.target.connect()?.ask(redis::cmd("PGRID.EXPLAIN").arg(key))?;
    if args.json {
        return Ok(writeln!(out, "{json}")?);
    }
    Ok(print(key, &serde_json::from_str(&json).map_err(Failure::other)?, out)?)
}

fn print(key: &[u8], explanation: &Explanation, out: &mut impl Write) -> io::Result<()> {
    let Explanation {
        key_space,
        range,
        first_key,
        keys,
        bytes,
        requests_per_second,
        trouble,
        replicas,
        operations,
    } = explanation;
    let text = |text: &str| printable(text.as_bytes());
    let trouble =
        trouble.as_deref().map(|trouble| format!(", which is {}", text(trouble))).unwrap_or_default();
    writeln!(out, "The key {} is in the range {}{trouble}.", printable(key), span(range, *key_space))?;
    let first_key = first_key.as_deref().map(|key| format!(", from {}", readable(key))).unwrap_or_default();
    writeln!(
        out,
        "Keys: {}{first_key}. Bytes: {}. Requests a second: {requests_per_second:.0}.\n",
        count(*keys),
        count(*bytes)
    )?;

    let mut rows = Vec::from_iter(replicas.iter().map(|replica| {
        let state = if replica.answers { "" } else { "DOWN" };
        [&replica.node.address, &replica.role, replica.node.zone.as_deref().unwrap_or_default(), state]
            .map(text)
            .to_vec()
    }));
    rows.sort();
    let has_zones = replicas.iter().any(|replica| replica.node.zone.is_some());
    rows.insert(0, ["Replica", "Role", if has_zones { "Zone" } else { "" }, ""].map(str::to_owned).to_vec());
    write_table(out, &rows)?;

    if !replicas.iter().any(|replica| replica.answers) {
        return writeln!(out, "\nNo replica of the range answers, so its history is not known.");
    } else if replicas.iter().any(|replica| replica.role == "replica") {
        return writeln!(out, "\nThe range is eventual, so it has no leader and keeps no history.");
    } else if operations.is_empty() {
        return writeln!(out, "\nNo rule has changed the range since its replicas started.");
    }
    writeln!(out, "\nThe last operations, the latest first:")?;
    for operation in operations {
        writeln!(out, "\n  {} ago: {operation}", duration(operation.seconds_ago))?;
        if operation.range != *range {
            writeln!(out, "    The range was {}", operation.span(*key_space))?;
        }
        if !operation.facts.is_empty() {
            // A name stays on the line of its value.
            let facts = wrapped(&format!("It saw {}", text(&operation.facts).replace(" = ", "=")), 100);
            writeln!(out, "    {}", facts.replace('\n', "\n    "))?;
        }
    }
    Ok(())
}
