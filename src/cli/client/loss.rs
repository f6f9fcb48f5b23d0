//! `pgrid accept-loss`.

use std::collections::BTreeMap;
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
    let troubled = troubled_ranges(&cluster);
    let Some(own) = cluster.nodes.first().filter(|_| !troubled.is_empty()) else {
        return Ok(writeln!(out, "No range is lost or in doubt.")?);
    };
    let mut rows = vec![vec!["Range".to_owned(), "State".to_owned()]];
    rows.extend(
        troubled
            .iter()
            .map(|(bounds, &state)| vec![span(bounds, own.key_space).join(" .. "), state.to_owned()]),
    );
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
         keys come back, and so may some that have been deleted since."
    };
    writeln!(out, "\n{consequences}")?;
    args.consent.obtain("Accept the loss?", out)?;
    let accepted: Vec<&Bounds> = troubled.keys().copied().collect();
    remote.ask::<()>(
        redis::cmd("PGRID.ACCEPT-LOSS").arg(serde_json::to_string(&accepted).map_err(Failure::other)?),
    )?;
    let rest = troubled_ranges(&remote.await_cluster(|cluster| troubled_ranges(cluster).is_empty())?).len();
    if rest > 0 {
        return Err(Failure::other(format!(
            "ranges are still lost or in doubt ({rest}), as they were moving; run this again"
        )));
    }
    Ok(writeln!(out, "Accepted. No range is lost or in doubt.")?)
}

fn troubled_ranges(cluster: &Cluster) -> BTreeMap<&Bounds, &'static str> {
    let in_doubt =
        cluster.nodes.iter().flat_map(|node| &node.ranges_in_doubt).map(|bounds| (bounds, "in doubt"));
    let lost = cluster.nodes.iter().flat_map(|node| &node.lost_ranges).map(|bounds| (bounds, "lost"));
    in_doubt.chain(lost).collect()
}
