//! `pgrid rules apply`.

use std::io::Write;

use super::changes;
use super::consent::Consent;
use super::remote::{Remote, Target};
use crate::cli::Failure;
use crate::key::Range;
use crate::net::status::Cluster;
use crate::rules::{RuleFile, Rules};

pub(in crate::cli) fn run(
    rules: &Rules,
    consent: &Consent,
    target: &Target,
    out: &mut impl Write,
) -> Result<(), Failure> {
    let mut remote = target.connect()?;
    let (present, cluster) = (rules_in_force(&mut remote, rules)?, remote.cluster()?);
    let rules = changes::keeping_settings(rules, &present)?;
    // The node has the last word on this, but there is no use in asking about what it will refuse.
    let is_undivided = cluster.nodes.first().is_some_and(|own| own.ranges == [(String::new(), None)]);
    let ranges = Vec::from_iter(is_undivided.then(Range::all));
    rules
        .can_follow(&present, &ranges)
        .map_err(|reason| Failure::usage(format!("the cluster cannot follow: {reason}")))?;

    changes::differences(&present, &rules).iter().try_for_each(|line| writeln!(out, "  {line}"))?;
    let risks = changes::risks(&present, &rules, &cluster);
    if !risks.is_empty() {
        writeln!(out, "{}", risks.join("\n"))?;
        consent.obtain("Apply them?", out)?;
    }
    put_in_force(&rules, &mut remote, out)
}

fn rules_in_force(remote: &mut Remote, same_catalog: &Rules) -> Result<Rules, Failure> {
    let file: RuleFile = remote.report("PGRID.RULES")?;
    let present = same_catalog.compile_another(&file);
    present.map_err(|error| Failure::other(format!("this program cannot read the cluster's rules: {error}")))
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
        "The rules {} are version {version}. Nodes that run them: {}.",
        file.name,
        cluster.nodes.len()
    )?;
    if !cluster.down.is_empty() {
        writeln!(out, "Nodes that are down, and will take them when they return: {}.", cluster.down.len())?;
    }
    Ok(())
}
