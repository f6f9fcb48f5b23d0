//! `pgrid accept-loss`.

use std::collections::BTreeSet;
use std::io::Write;

use clap::Args;

use super::consent::Consent;
use super::remote::Target;
use crate::cli::Failure;
use crate::cli::style::write_table;
use crate::net::status::{Bounds, Cluster, span};

#[derive(Args)]
#[command(after_help = "Examples:\n  pgrid accept-loss\n  pgrid accept-loss --yes --node db1")]
pub(in crate::cli) struct AcceptLossArgs {
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    target: Target,
}

pub(super) fn run(args: &AcceptLossArgs, out: &mut impl Write) -> Result<(), Failure> {
    let mut remote = args.target.connect()?;
    let cluster = remote.cluster()?;
    let lost = lost_ranges(&cluster);
    let Some(own) = cluster.nodes.first().filter(|_| !lost.is_empty()) else {
        return Ok(writeln!(out, "No range is lost.")?);
    };
    let mut rows = vec![vec!["Lost range".to_owned()]];
    rows.extend(lost.iter().map(|bounds| vec![span(bounds, own.key_space)]));
    write_table(out, &rows)?;
    if !cluster.down.is_empty() {
        let down: Vec<&str> = cluster.down.iter().map(|node| node.address.as_str()).collect();
        writeln!(out, "\nDown: {}. If they can be started, do that instead.", down.join(", "))?;
    }
    let consequences = if own.consistency == "agreed" {
        "Each range starts anew from its most advanced replica that is left, or empty. Writes that only the missing\n\
         nodes have are gone, deletes too. If such a node returns after all, it deletes what it has of these ranges."
    } else {
        "Keys that only the missing nodes have will read as not found. If such a node returns after all, its\n\
         keys come back, unless they have been overwritten or deleted since."
    };
    writeln!(out, "\n{consequences}")?;
    args.consent.obtain("Accept the loss?", out)?;
    let accepted: Vec<&Bounds> = lost.iter().copied().collect();
    remote.ask::<()>(
        redis::cmd("PGRID.ACCEPT-LOSS").arg(serde_json::to_string(&accepted).map_err(Failure::other)?),
    )?;
    let rest = lost_ranges(&remote.await_cluster(|cluster| lost_ranges(cluster).is_empty())?).len();
    if rest > 0 {
        return Err(Failure::other(format!(
            "ranges are still lost ({rest}), as they were moving; run this again"
        )));
    }
    Ok(writeln!(out, "Accepted. No range is lost.")?)
}

fn lost_ranges(cluster: &Cluster) -> BTreeSet<&Bounds> {
    cluster.nodes.iter().flat_map(|node| &node.lost_ranges).collect()
}
