//! `pgrid status`, for people.

use std::io::{self, Write};

use crate::cli::style::{count, write_table};
use crate::net::status::Cluster;

const SHOWN_RANGES: usize = 40;

pub(super) fn print(cluster: &Cluster, out: &mut impl Write) -> io::Result<()> {
    let Some(own) = cluster.nodes.first() else { return Ok(()) };
    let shards = cluster.shards();
    let keys = count(shards.iter().fold(0, |keys: u64, shard| keys.saturating_add(shard.holding.keys)));
    writeln!(out, "Node {} at {} is {}, with the rules {}.", own.id, own.address, own.state, own.edition())?;
    writeln!(
        out,
        "Nodes: {} up, {} down. Ranges: {}. Keys: {keys}.",
        cluster.nodes.len(),
        cluster.down.len(),
        shards.len()
    )?;
    own.warnings.iter().try_for_each(|warning| writeln!(out, "Warning: {warning}."))?;

    let mut rows = vec![["Range", "Keys", "Replicas", ""].map(str::to_owned).to_vec()];
    rows.extend(shards.iter().take(SHOWN_RANGES).map(|shard| {
        vec![
            shard.span().join(" .. "),
            count(shard.holding.keys).to_string(),
            shard.owners.len().to_string(),
            shard.trouble().unwrap_or_default().to_owned(),
        ]
    }));
    writeln!(out)?;
    write_table(out, &rows)?;
    if shards.len() > SHOWN_RANGES {
        writeln!(out, "  and {} more", shards.len() - SHOWN_RANGES)?;
    }

    let row = |address: &str, id: u64, state: &str, keys: String, rules: String| {
        vec![address.to_owned(), id.to_string(), state.to_owned(), keys, rules]
    };
    let up = cluster.nodes.iter().map(|node| {
        row(&node.address, node.id, &node.state, count(node.key_count).to_string(), node.edition())
    });
    let mut rows: Vec<_> = up
        .chain(
            cluster.down.iter().map(|node| row(&node.address, node.id, "DOWN", String::new(), String::new())),
        )
        .collect();
    rows.sort();
    rows.insert(0, ["Node", "Id", "State", "Keys", "Rules"].map(str::to_owned).to_vec());
    writeln!(out)?;
    write_table(out, &rows)
}
