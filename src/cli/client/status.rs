//! `pgrid status`.

use std::io::{self, Write};
use std::time::Duration;

use clap::Args;

use super::expiry::millis;
use super::remote::Target;
use super::wait::until_at_rest;
use crate::cli::Failure;
use crate::cli::style::{count, write_table};
use crate::net::status::{Cluster, Shard, Trouble, printable};

const SHOWN_RANGES: usize = 40;

#[derive(Args)]
#[command(after_help = "\
Examples:
  pgrid status
  systemctl restart pgrid && pgrid status --wait
  pgrid status --wait --nodes 5 --timeout 1h")]
pub(in crate::cli) struct StatusArgs {
    /// Print the node's own status as JSON, as at /status
    #[arg(long)]
    json: bool,
    /// Print only the node's state, and exit 1 unless it is ready, as for a health check
    #[arg(long, conflicts_with_all = ["json", "wait"])]
    ready: bool,
    /// First wait until every node is up, every range has its copies, and nothing moves
    #[arg(long)]
    wait: bool,
    /// Also wait until there are so many nodes
    #[arg(long, value_name = "N", default_value_t = 1, requires = "wait")]
    nodes: usize,
    /// Give up and exit 1 after so many seconds, or a number with ms, s, m, h or d
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = millis, requires = "wait")]
    timeout: u64,
    #[command(flatten)]
    target: Target,
}

pub(super) fn run(args: &StatusArgs, out: &mut impl Write) -> Result<(), Failure> {
    if args.wait {
        until_at_rest(&args.target, args.nodes, Duration::from_millis(args.timeout))?;
    }
    let mut remote = args.target.connect()?;
    if args.ready {
        let status = remote.status()?;
        let state = status.state.escape_debug();
        if !status.ready {
            return Err(Failure::other(format!("the node is not ready: {state}")));
        }
        Ok(writeln!(out, "{state}")?)
    } else if args.json {
        Ok(writeln!(out, "{}", remote.ask::<String>(&redis::cmd("PGRID.STATUS"))?)?)
    } else {
        Ok(print(&remote.cluster()?, out)?)
    }
}

fn print(cluster: &Cluster, out: &mut impl Write) -> io::Result<()> {
    let Some(own) = cluster.nodes.first() else { return Ok(()) };
    let shards = cluster.shards();
    let keys = count(Shard::total_keys(&shards));
    let busy = match cluster.not_answering.len() {
        0 => String::new(),
        nodes => format!("{nodes} not answering, "),
    };
    writeln!(out, "Node {} at {} is {}, with the rules {}.", own.id, own.address, own.state, own.edition())?;
    writeln!(
        out,
        "Nodes: {} up, {busy}{} down. Ranges: {}. Keys: {keys}.",
        cluster.nodes.len(),
        cluster.down.len(),
        shards.len()
    )?;
    own.warnings.iter().try_for_each(|warning| writeln!(out, "Warning: {warning}."))?;

    let mut rows = vec![["Range", "Keys", "Replicas", "Leader", ""].map(str::to_owned).to_vec()];
    rows.extend(shards.iter().take(SHOWN_RANGES).map(|shard| {
        vec![
            shard.span(),
            count(shard.holding.keys).to_string(),
            shard.copies.to_string(),
            shard.leader.map(|leader| leader.address.clone()).unwrap_or_default(),
            shard.trouble.map_or("", Trouble::name).to_owned(),
        ]
    }));
    if own.consistency != "agreed" {
        rows.iter_mut().for_each(|row| drop(row.remove(3)));
    }
    writeln!(out)?;
    write_table(out, &rows)?;
    if shards.len() > SHOWN_RANGES {
        writeln!(out, "  and {} more", shards.len() - SHOWN_RANGES)?;
    }

    let zone_of = |zone: &Option<String>| printable(zone.as_deref().unwrap_or_default().as_bytes());
    let up = cluster.running().map(|node| {
        let state =
            cluster.remarks(node).fold(node.state.clone(), |state, remark| format!("{state}, {remark}"));
        let [keys, bytes] = [node.key_count, node.bytes].map(|number| count(number).to_string());
        vec![
            node.address.clone(),
            node.id.to_string(),
            state,
            keys,
            node.edition(),
            bytes,
            node.ranges_led.to_string(),
            zone_of(&node.zone),
        ]
    });
    let down = cluster.down.iter().map(|node| {
        [&node.address, &node.id.to_string(), "DOWN", "", "", "", "", &zone_of(&node.zone)]
            .map(str::to_owned)
            .to_vec()
    });
    let mut rows: Vec<Vec<String>> = up.chain(down).collect();
    rows.sort();
    rows.insert(
        0,
        ["Node", "Id", "State", "Keys", "Rules", "Bytes", "Leads", "Zone"].map(str::to_owned).to_vec(),
    );
    let has_zones = cluster.nodes.iter().any(|node| node.zone.is_some());
    let columns = rows[0].len() - usize::from(!has_zones);
    rows.iter_mut().for_each(|row| row.resize(columns, String::new()));
    if own.consistency != "agreed" {
        rows.iter_mut().for_each(|row| drop(row.remove(6)));
    }
    writeln!(out)?;
    write_table(out, &rows)
}
