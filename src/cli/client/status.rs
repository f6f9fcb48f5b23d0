//! `pgrid status`, for people.

use std::io::{self, Write};

use crate::cli::style::{count, write_table};
use crate::net::status::{Cluster, Shard, Trouble, printable};

const SHOWN_RANGES: usize = 40;

pub(super) fn print(cluster: &Cluster, out: &mut impl Write) -> io::Result<()> {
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

    let mut rows = vec![["Range", "Keys", "Replicas", ""].map(str::to_owned).to_vec()];
    rows.extend(shards.iter().take(SHOWN_RANGES).map(|shard| {
        vec![
            shard.span().join(" .. "),
            count(shard.holding.keys).to_string(),
            shard.copies.to_string(),
            shard.trouble.map_or("", Trouble::name).to_owned(),
        ]
    }));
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
            zone_of(&node.zone),
        ]
    });
    let down = cluster.down.iter().map(|node| {
        [&node.address, &node.id.to_string(), "DOWN", "", "", "", &zone_of(&node.zone)]
            .map(str::to_owned)
            .to_vec()
    });
    let mut rows: Vec<Vec<String>> = up.chain(down).collect();
    rows.sort();
    rows.insert(0, ["Node", "Id", "State", "Keys", "Rules", "Bytes", "Zone"].map(str::to_owned).to_vec());
    let has_zones = cluster.nodes.iter().any(|node| node.zone.is_some());
    let columns = rows[0].len() - usize::from(!has_zones);
    rows.iter_mut().for_each(|row| row.resize(columns, String::new()));
    writeln!(out)?;
    write_table(out, &rows)
}
