//! A directory's bookkeeping, and the paper's `ReassignVS`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::key::Key;
use crate::routing::PeerId;

const MAX_REPORTS: usize = 65_536;

/// What a node tells a directory. A virtual server is named by the start of its range.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Report {
    pub capacity: f64,
    pub servers: Vec<(Key, f64)>,
}

/// A virtual server, and the node that should take it.
pub(super) type Transfer = (Key, PeerId);

#[derive(Default)]
pub(super) struct Directory {
    reports: BTreeMap<PeerId, Report>,
}

impl Report {
    fn load(&self) -> f64 {
        self.servers.iter().map(|(_, load)| load).sum()
    }
}

impl Directory {
    pub(super) fn nodes(&self) -> impl ExactSizeIterator<Item = PeerId> {
        self.reports.keys().copied()
    }

    pub(super) fn file(&mut self, node: PeerId, report: Report) {
        if self.reports.len() < MAX_REPORTS && report.capacity > 0.0 {
            self.reports.insert(node, report);
        }
    }

    pub(super) fn utilisation(&self) -> f64 {
        let total = |of: fn(&Report) -> f64| self.reports.values().map(of).sum::<f64>();
        total(Report::load) / total(|report| report.capacity)
    }

    /// Takes the lightest servers off each of `nodes` until it is under `threshold`, and places
    /// them, heaviest first, wherever each leaves the lowest utilisation. The reports are amended,
    /// so that the same room is not promised twice.
    pub(super) fn reassign(&mut self, nodes: &[PeerId], threshold: f64) -> BTreeMap<PeerId, Vec<Transfer>> {
        let mut pool = Vec::new();
        for &node in nodes {
            let Some(report) = self.reports.get_mut(&node) else { continue };
            report.servers.retain(|&(_, load)| load > 0.0);
            report.servers.sort_by(|(_, a), (_, b)| b.total_cmp(a));
            while report.load() > threshold * report.capacity {
                let Some(server) = report.servers.pop() else { break };
                pool.push((node, server));
            }
        }
        pool.sort_by(|(_, (_, a)), (_, (_, b))| b.total_cmp(a));
        let mut hosts: Vec<_> =
            self.reports.iter_mut().map(|(&id, report)| (report.load(), id, report)).collect();
        let mut schedule: BTreeMap<PeerId, Vec<Transfer>> = BTreeMap::new();
        for (from, (start, load)) in pool {
            let after = |(held, _, report): &(f64, PeerId, &mut Report)| (held + load) / report.capacity;
            let best = hosts.iter_mut().min_by(|a, b| after(a).total_cmp(&after(b)));
            let Some((held, to, report)) = best else { break };
            *held += load;
            report.servers.push((start.clone(), load));
            if *to != from {
                schedule.entry(from).or_default().push((start, *to));
            }
        }
        schedule
    }
}

#[test]
fn the_lightest_servers_leave_and_the_heaviest_of_those_is_placed_first() {
    let mut directory = Directory::default();
    let nodes: [(f64, &[(&str, f64)]); 3] =
        [(10.0, &[("a", 8.0), ("b", 3.0), ("c", 1.0)]), (10.0, &[("d", 2.0)]), (4.0, &[("e", 1.0)])];
    for (id, (capacity, servers)) in (1..).zip(nodes) {
        let servers = servers.iter().map(|&(name, load)| (name.into(), load)).collect();
        directory.file(PeerId(id), Report { capacity, servers });
    }
    let expected = vec![("b".into(), PeerId(2)), ("c".into(), PeerId(3))];
    assert_eq!(directory.reassign(&[PeerId(1), PeerId(2)], 0.8), [(PeerId(1), expected)].into());
    assert!(directory.reassign(&[PeerId(1)], 0.8).is_empty());
}
