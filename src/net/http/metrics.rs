//! A node's status and its meter, for Prometheus.

use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

use crate::net::meter::Meter;
use crate::net::status::Status;

pub(super) fn render(status: &Status, meter: &Meter) -> prometheus::Result<String> {
    let scrape = Scrape(Registry::new());
    for (name, help, value) in counts(status) {
        scrape.add(name, help, [], [([], value as f64)])?;
    }
    let (id, zone) = (status.id.to_string(), status.zone.as_deref().unwrap_or_default());
    scrape.add(
        "info",
        "Always 1. Its labels describe the node.",
        ["id", "address", "version", "cluster_name", "zone", "rules"],
        [([&*id, &status.address, &status.version, &status.cluster, zone, &status.rules], 1.0)],
    )?;
    let fired = status.rules_fired.iter().map(|(action, &times)| ([action.as_str()], times as f64));
    scrape.add("rules_fired_total", "Actions carried out.", ["action"], fired)?;
    scrape.add(
        "clock_offset_seconds",
        "How far the node's clock is ahead of the median of those that it hears.",
        [],
        [([], status.clock_offset_seconds)],
    )?;
    let offsets = status.peer_clock_offsets.iter().map(|(address, &seconds)| ([address.as_str()], seconds));
    scrape.add(
        "peer_clock_offset_seconds",
        "How far another node's clock is ahead of this one's.",
        ["peer"],
        offsets,
    )?;

    let mut families = [scrape.0.gather(), meter.metrics()].concat();
    families.retain(|family| !family.get_metric().is_empty());
    TextEncoder::new().encode_to_string(&families)
}

/// The figures of one moment. The peer keeps its own counts, so none of these outlives the request.
struct Scrape(Registry);

impl Scrape {
    /// It is a counter if its name says so.
    fn add<'a, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        series: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) -> prometheus::Result<()> {
        let (options, series) = (Opts::new(name, help).namespace("pgrid"), series.into_iter());
        if name.ends_with("_total") {
            let counters = CounterVec::new(options, &labels)?;
            series.for_each(|(labels, value)| counters.with_label_values(&labels).inc_by(value));
            self.0.register(Box::new(counters))
        } else {
            let gauges = GaugeVec::new(options, &labels)?;
            series.for_each(|(labels, value)| gauges.with_label_values(&labels).set(value));
            self.0.register(Box::new(gauges))
        }
    }
}

/// Each with its name and its help.
fn counts(status: &Status) -> Vec<(&'static str, &'static str, u64)> {
    let counters = &status.counters;
    vec![
        ("ready", "Whether the node has caught up and serves.", u64::from(status.ready)),
        ("uptime_seconds", "Time since the node started.", status.uptime_seconds),
        ("warnings", "Warnings in the node's status.", status.warnings.len() as u64),
        ("keys", "Keys stored here.", status.key_count),
        ("expiring_keys", "Those of them that have a deadline.", status.expiring_keys),
        ("stored_bytes", "The size of the stored keys and their values.", status.bytes),
        ("tombstones", "Deletes that are still remembered.", status.tombstones),
        ("ranges", "Ranges that the node owns.", status.ranges.len() as u64),
        ("ranges_led", "Agreed ranges that the node leads.", status.ranges_led as u64),
        (
            "ranges_without_majority",
            "Agreed ranges that have no leader which the node can reach.",
            status.ranges_without_majority as u64,
        ),
        (
            "replica_lag_entries",
            "The most committed entries that a voter lacks, in the ranges that the node leads.",
            status.replica_lag,
        ),
        (
            "lost_ranges",
            "Ranges that wait for their replicas to return, or for an operator.",
            status.lost_ranges.len() as u64,
        ),
        (
            "ranges_short_of_copies",
            "Ranges on fewer answering nodes than the rules ask for.",
            status.ranges_short_of_copies as u64,
        ),
        (
            "ranges_arriving",
            "Stretches of keys that the node is copying from others.",
            status.ranges_arriving.len() as u64,
        ),
        (
            "ranges_departing",
            "Stretches of keys that it serves until others have copied them.",
            status.ranges_departing.len() as u64,
        ),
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
        ("disk_bytes", "The size of the database's tables and large values.", status.disk_bytes),
        ("disk_free_bytes", "What the file system has left.", status.disk_free_bytes),
        ("disk_reserved_bytes", "With less than this left, values are refused.", status.disk_reserved_bytes),
        ("disk_size_bytes", "The size of the file system.", status.disk_size_bytes),
        (
            "disk_full",
            "Whether the disk is so nearly full that values are refused.",
            u64::from(status.disk_is_full),
        ),
        (
            "disk_failed",
            "Whether a file could not be read or written, so that the node serves nothing.",
            u64::from(status.disk_has_failed),
        ),
        ("queries_total", "Gets, writes and pages asked of this node.", counters.queries),
        ("queries_failed_total", "Those that ended in an error.", counters.queries_failed),
        ("rounds_total", "Rounds that it has run, without those that it has missed.", counters.rounds),
        ("reads_served_total", "Reads answered here, whichever node was asked.", counters.reads_served),
        ("messages_sent_total", "Messages to other nodes.", counters.messages_sent),
        ("sent_bytes_total", "Bytes to other nodes.", counters.bytes_sent),
        ("received_bytes_total", "Bytes from other nodes.", counters.bytes_received),
        ("keys_moved_in_total", "Keys copied here for balance or repair.", counters.keys_moved_in),
        ("moved_in_bytes_total", "The size of those keys and their values.", counters.bytes_moved_in),
        ("keys_expired_total", "Keys that have expired here.", counters.keys_expired),
        ("elections_total", "Elections that the node has won.", counters.elections),
        (
            "snapshots_total",
            "Replicas that it has started or caught up by copying their keys.",
            counters.snapshots,
        ),
        ("scrubs_total", "Stretches of keys that it has had the replicas compare.", counters.scrubs),
        ("repairs_total", "Stretches in which its records differed from the majority's.", counters.repairs),
        ("syncs_total", "Batches synced to the disk.", counters.syncs),
    ]
}
