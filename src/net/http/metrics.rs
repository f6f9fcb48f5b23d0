//! A node's status in Prometheus's text format.

use crate::net::status::Status;

pub(super) fn render(status: &Status) -> String {
    let counters = &status.counters;
    let figures = [
        ("ready", "Whether the node has caught up and serves.", u64::from(status.ready)),
        ("uptime_seconds", "Time since the node started.", status.uptime_seconds),
        ("keys", "Keys stored here.", status.key_count),
        ("expiring_keys", "Those of them that have a deadline.", status.expiring_keys),
        ("stored_bytes", "The size of the stored keys and their values.", status.bytes),
        ("tombstones", "Deletes that are still remembered.", status.tombstones),
        ("ranges", "Ranges that the node owns.", status.ranges.len() as u64),
        ("lost_ranges", "Ranges taken over without their keys.", status.lost_ranges.len() as u64),
        (
            "ranges_in_doubt",
            "Ranges whose missing replicas may have later writes.",
            status.ranges_in_doubt.len() as u64,
        ),
        ("rules_version", "The version of the cluster's rules that the node runs.", status.rules_version),
        (
            "replicas",
            "The fewest answering nodes that have any one of the node's ranges, itself included.",
            status.fewest_copies as u64,
        ),
        ("replicas_wanted", "Copies that the rules ask for.", status.replicas as u64),
        ("write_quorum", "Copies that a write needs.", status.write_quorum as u64),
        ("peers_known", "Other nodes whose address is known.", status.peers_known as u64),
        ("peers_down", "Nodes that have stopped answering this one.", status.peers_down.len() as u64),
        (
            "laggards",
            "Replicas so slow that this node's writes do not wait for them.",
            status.laggards.len() as u64,
        ),
        ("disk_bytes", "The size of the database's tables.", status.disk_bytes),
        ("disk_free_bytes", "What the file system has left.", status.disk_free_bytes),
        (
            "disk_full",
            "Whether the disk is so nearly full that values are refused.",
            u64::from(status.disk_is_full),
        ),
        ("queries_total", "Gets, writes and pages asked of this node.", counters.queries),
        ("queries_failed_total", "Those that ended in an error.", counters.queries_failed),
        ("reads_served_total", "Reads answered here, whichever node was asked.", counters.reads_served),
        ("messages_sent_total", "Messages to other nodes.", counters.messages_sent),
        ("sent_bytes_total", "Bytes to other nodes.", counters.bytes_sent),
        ("received_bytes_total", "Bytes from other nodes.", counters.bytes_received),
        ("keys_moved_in_total", "Keys copied here for balance or repair.", counters.keys_moved_in),
        ("keys_expired_total", "Keys that have expired here.", counters.keys_expired),
        ("syncs_total", "Batches synced to the disk.", counters.syncs),
    ];
    let mut text: String = figures
        .iter()
        .map(|(name, help, value)| format!("{}pgrid_{name} {value}\n", head(name, help)))
        .collect();
    text += &head("rules_fired_total", "Actions carried out.");
    for (action, times) in &status.rules_fired {
        let action = action.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        text += &format!("pgrid_rules_fired_total{{action=\"{action}\"}} {times}\n");
    }
    text
}

fn head(name: &str, help: &str) -> String {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    format!("# HELP pgrid_{name} {help}\n# TYPE pgrid_{name} {kind}\n")
}
