//! `pgrid rules apply` and `pgrid rules restore`.

use std::io::{self, Write};

use clap::Args;

use super::changes;
use super::consent::Consent;
use super::preview::Preview;
use super::remote::{Remote, Target};
use super::versions::Versions;
use crate::cli::Failure;
use crate::key::Range;
use crate::net::status::Cluster;
use crate::rules::Rules;

#[derive(Args)]
pub(in crate::cli) struct ApplyArgs {
    /// Only show what would happen, from a simulation of the cluster
    #[arg(long)]
    dry_run: bool,
    /// Print that as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    target: Target,
}

/// What has been set in the cluster stays, unless `rules` name it anew.
pub(in crate::cli) fn apply(rules: &Rules, args: &ApplyArgs, out: &mut impl Write) -> Result<(), Failure> {
    let mut remote = args.target.connect()?;
    let present = Versions::of(&mut remote)?.in_force()?;
    replace(&present, &changes::keeping_settings(rules, &present)?, args, &mut remote, out)
}

/// With just the settings that version `number` had.
pub(in crate::cli) fn restore(number: u64, args: &ApplyArgs, out: &mut impl Write) -> Result<(), Failure> {
    let mut remote = args.target.connect()?;
    let versions = Versions::of(&mut remote)?;
    let present = versions.in_force()?;
    replace(&present, &present.compile_another(versions.file(number)?)?, args, &mut remote, out)
}

fn replace(
    present: &Rules,
    rules: &Rules,
    args: &ApplyArgs,
    remote: &mut Remote,
    out: &mut impl Write,
) -> Result<(), Failure> {
    let cluster = remote.cluster()?;
    // The node has the last word on this, but there is no use in asking about what it will refuse.
    let is_undivided = cluster.nodes.first().is_some_and(|own| own.ranges == [(String::new(), None)]);
    let ranges = Vec::from_iter(is_undivided.then(Range::all));
    rules
        .can_follow(present, &ranges)
        .map_err(|reason| Failure::usage(format!("the cluster cannot follow: {reason}")))?;

    let preview = Preview::of(present, rules, &cluster, remote)?;
    if args.json {
        serde_json::to_writer(&mut *out, &preview).map_err(io::Error::from)?;
        writeln!(out)?;
    }
    // JSON has standard output to itself.
    let mut out: &mut dyn Write = if args.json { &mut io::stderr() } else { out };
    if args.dry_run && args.json {
        return Ok(());
    }
    preview.print(&mut out)?;
    if args.dry_run {
        return Ok(writeln!(out, "\nThis was a dry run, and nothing has changed.")?);
    } else if !preview.risks.is_empty() {
        args.consent.obtain("Apply them?", &mut out)?;
    }
    put_in_force(rules, remote, &mut out)
}

/// Returns once every node that answers runs `rules`.
fn put_in_force(rules: &Rules, remote: &mut Remote, out: &mut impl Write) -> Result<(), Failure> {
    let file = rules.file();
    let version: u64 =
        remote.ask(redis::cmd("PGRID.RULES").arg(&file.name).arg(&file.text).arg(&file.overrides))?;
    let digest = format!("{:016x}", rules.digest());
    let behind = |cluster: &Cluster| {
        let others = cluster.nodes.iter().filter(|node| node.rules_digest != digest);
        others.map(|node| node.address.clone()).collect::<Vec<_>>()
    };
    let cluster = remote.await_cluster(|cluster| behind(cluster).is_empty())?;
    if !behind(&cluster).is_empty() {
        let nodes = behind(&cluster).join(", ");
        return Err(Failure::other(format!(
            "the rules are version {version}, but {nodes} run others; see `pgrid status` there"
        )));
    }
    writeln!(
        out,
        "\nThe rules {} are version {version}. Nodes that run them: {}.",
        file.name,
        cluster.nodes.len()
    )?;
    if !cluster.down.is_empty() {
        writeln!(out, "Nodes that are down, and will take them when they return: {}.", cluster.down.len())?;
    }
    Ok(())
}
