//! `pgrid remove`.

use std::io::Write;

use clap::Args;

use super::remote::Target;
use crate::cli::Failure;
use crate::net::status::Cluster;

#[derive(Args)]
#[command(after_help = "Examples:\n  pgrid remove db3:7600\n  pgrid remove 184467440737095 --node db1")]
pub(in crate::cli) struct RemoveArgs {
    /// The node's id or address, as `pgrid status` shows them
    #[arg(value_name = "ID|ADDR")]
    dead: String,
    #[command(flatten)]
    target: Target,
}

pub(super) fn run(args: &RemoveArgs, out: &mut impl Write) -> Result<(), Failure> {
    let mut remote = args.target.connect()?;
    let id = id_of(&args.dead, &remote.cluster()?)?;
    remote.ask::<()>(redis::cmd("PGRID.REMOVE").arg(id))?;
    Ok(writeln!(
        out,
        "Node {id} is removed. The others are restoring its copies; `pgrid status` shows how far."
    )?)
}

/// A node that is down or gone comes first, since another may have started at its address.
fn id_of(name: &str, cluster: &Cluster) -> Result<u64, Failure> {
    let down = cluster.down.iter().chain(&cluster.removed).map(|node| (node.id, &node.address));
    let mut all = down.chain(cluster.nodes.iter().map(|node| (node.id, &node.address)));
    let by_address = all.find(|(_, address)| *address == name).map(|(id, _)| id);
    by_address.or(name.parse().ok()).ok_or_else(|| {
        let down: Vec<&str> = cluster.down.iter().map(|node| node.address.as_str()).collect();
        let down = if down.is_empty() { "none".to_owned() } else { down.join(", ") };
        Failure::usage(format!(
            "no node has the address {name:?}; give one that `pgrid status` shows. Down: {down}"
        ))
    })
}
