//! `INFO`. Its Keyspace section is of the whole cluster, and the others are of this node.

use std::fmt::{Display, Write};
use std::time::Duration;

use super::{Executor, REDIS_VERSION};
use crate::key::Range;
use crate::net::client::reply::Reply;
use crate::peer::QueryError;

/// Some clients wait for `INFO` as they connect, so a range that is down must not hold it up for long.
const COUNTING_TIME: Duration = Duration::from_secs(2);

impl Executor {
    /// The `wanted` sections, in capitals, or with none all.
    pub(super) async fn info(&self, wanted: &[String]) -> Result<Reply, Reply> {
        let wants_all = wanted.is_empty()
            || wanted.iter().any(|name| ["ALL", "DEFAULT", "EVERYTHING"].contains(&&**name));
        let wants = |section: &str| wants_all || wanted.contains(&section.to_uppercase());
        let mut sections = Vec::new();
        let mut add = |name: &str, fields: &[(&str, &dyn Display)]| {
            let mut text = format!("# {name}\r\n");
            fields.iter().for_each(|(field, value)| _ = write!(text, "{field}:{value}\r\n"));
            sections.extend(wants(name).then_some(text));
        };
        let keyspace = if wants("Keyspace") { self.keyspace().await } else { Ok(None) };
        let (status, stats) = (self.console.status().await.map_err(Reply::error)?, self.stats.read());
        add(
            "Server",
            &[
                ("redis_version", &REDIS_VERSION),
                ("redis_mode", &"standalone"),
                ("pgrid_version", &status.version),
                ("process_id", &std::process::id()),
                ("uptime_in_seconds", &status.uptime_seconds),
            ],
        );
        add(
            "Clients",
            &[
                ("connected_clients", &stats.connected),
                ("maxclients", &self.stats.max_clients),
                ("blocked_clients", &0),
            ],
        );
        let policy: [(&str, &dyn Display); 2] = [("maxmemory", &0), ("maxmemory_policy", &"noeviction")];
        match resident_bytes() {
            Some([now, peak]) => add(
                "Memory",
                &[
                    ("used_memory", &now),
                    ("used_memory_human", &format!("{:.2}M", now as f64 / f64::from(1 << 20))),
                    ("used_memory_rss", &now),
                    ("used_memory_peak", &peak),
                    policy[0],
                    policy[1],
                ],
            ),
            None => add("Memory", &policy),
        }
        add(
            "Persistence",
            &[("loading", &0), ("rdb_bgsave_in_progress", &0), ("aof_rewrite_in_progress", &0)],
        );
        add(
            "Stats",
            &[
                ("total_connections_received", &stats.connections),
                ("total_commands_processed", &stats.commands),
                ("expired_keys", &status.counters.keys_expired),
                ("evicted_keys", &0),
                ("keyspace_hits", &stats.hits),
                ("keyspace_misses", &stats.misses),
            ],
        );
        add("Replication", &[("role", &"master")]);
        // Clients ask this to see whether they must route keys themselves.
        add("Cluster", &[("cluster_enabled", &0)]);
        add(
            "Pgrid",
            &[
                ("node_id", &status.id),
                ("state", &status.state),
                ("ready", &u8::from(status.ready)),
                ("ranges", &status.ranges.len()),
                ("key_count", &status.key_count),
                ("write_quorum", &status.write_quorum),
                ("peers_known", &status.peers_known),
                ("peers_down", &status.peers_down.len()),
            ],
        );
        match keyspace {
            Ok(Some(counts)) => add("Keyspace", &[("db0", &counts)]),
            Ok(None) => add("Keyspace", &[]),
            // As a comment, which tools skip.
            Err(why) => add("Keyspace", &[("# The keys could not be counted", &format!(" {why}"))]),
        }
        Ok(Reply::text(sections.join("\r\n")))
    }

    /// `None` if there are no keys.
    async fn keyspace(&self) -> Result<Option<String>, QueryError> {
        let counted =
            tokio::time::timeout(COUNTING_TIME, self.handle.count_up_to(Range::all(), u64::MAX)).await;
        let (count, _) = counted.map_err(|_| QueryError::Unavailable)??;
        let now = self.console.time().await.map_err(|_| QueryError::Stopped)? / 1000;
        let mean_left = count.deadlines.mean().map_or(0, |deadline| deadline.saturating_sub(now));
        Ok((count.keys > 0)
            .then(|| format!("keys={},expires={},avg_ttl={mean_left}", count.keys, count.deadlines.count)))
    }
}

/// Of this process, now and at its peak, where the system says.
fn resident_bytes() -> Option<[u64; 2]> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let bytes =
        |name: &str| Some(status.split_once(name)?.1.split_whitespace().next()?.parse::<u64>().ok()? << 10);
    Some([bytes("VmRSS:")?, bytes("VmHWM:")?])
}
