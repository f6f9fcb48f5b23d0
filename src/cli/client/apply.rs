//! `pgrid rules apply`.

use std::io::Write;

use super::remote::Target;
use crate::cli::Failure;
use crate::net::status::Cluster;
use crate::rules::Rules;

/// Returns once every node that answers runs `rules`.
pub(in crate::cli) fn run(rules: &Rules, target: &Target, out: &mut impl Write) -> Result<(), Failure> {
    let (mut remote, file) = (target.connect()?, rules.file());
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
