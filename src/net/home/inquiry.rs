//! Asking the other nodes for their status.
//!
//! One inquiry runs at a time, and serves all who were waiting when it began. An earlier one will not do for them:
//! it may have an answer from a node that they know to have stopped since.

use std::collections::BTreeMap;

use super::NodeActor;
use crate::net::book::Listing;
use crate::net::status::{Cluster, NodeName, Status};
use crate::net::wire::Frame;
use crate::peer::Micros;
use crate::routing::PeerId;

const MAX_ASKED: usize = 256;
const ANSWER_TIME: Micros = 750_000;
/// It bounds the work that one node's clients can cause on all the others.
const LEAST_INTERVAL: Micros = 250_000;

#[derive(Default)]
pub(super) struct Inquiry {
    asked_at: Micros,
    is_open: bool,
    /// For each node that was asked then: whether it has answered, and the last that it ever said.
    nodes: BTreeMap<PeerId, (bool, Option<Status>)>,
    /// Of the last one that has ended, with the time when that began.
    outcome: Option<(Micros, Cluster)>,
}

impl NodeActor {
    /// What the nodes have said when asked at `since` or later. The caller tries again until there is that.
    pub(in crate::net) fn cluster_since(&mut self, since: Micros) -> Option<Cluster> {
        let now = self.home.clock.now();
        let Inquiry { asked_at, is_open, ref nodes, .. } = self.home.inquiry;
        let all_have_answered = nodes.values().all(|(has_answered, _)| *has_answered);
        if is_open && (all_have_answered || now - asked_at >= ANSWER_TIME) {
            self.home.inquiry.outcome = Some((asked_at, self.cluster()));
            self.home.inquiry.is_open = false;
        }
        match &self.home.inquiry {
            Inquiry { outcome: Some((began, cluster)), .. } if *began >= since => {
                return Some(cluster.clone());
            }
            Inquiry { is_open: false, .. } if now >= since.max(asked_at + LEAST_INTERVAL) => {
                self.inquire(now)
            }
            _ => {}
        }
        None
    }

    pub(super) fn take_part_in_inquiry(&mut self, from: PeerId, frame: Frame) {
        match (frame, self.home.inquiry.nodes.get_mut(&from)) {
            (Frame::Status(status), Some(answer)) => *answer = (true, Some(*status)),
            (Frame::Inquiry, _) => {
                self.home.mesh.send(from, Frame::Status(Box::new(self.status_with_samples())))
            }
            _ => {}
        }
    }

    fn inquire(&mut self, now: Micros) {
        let (inquiry, mesh) = (&mut self.home.inquiry, &self.home.mesh);
        let mut earlier = std::mem::take(&mut inquiry.nodes);
        let (others, forgotten) = mesh.others_and_forgotten();
        for node in others.iter().chain(&forgotten).take(MAX_ASKED).map(|listing| listing.id) {
            inquiry.nodes.insert(node, (false, earlier.remove(&node).and_then(|(_, status)| status)));
            mesh.send(node, Frame::Inquiry);
        }
        (inquiry.asked_at, inquiry.is_open) = (now, true);
    }

    fn cluster(&self) -> Cluster {
        let unasked = self.home.mesh.others().len().saturating_sub(MAX_ASKED);
        let removed = |it: Listing| Some(NodeName { id: it.id.0, address: it.removed_from?, zone: it.zone });
        let mut cluster = Cluster {
            nodes: vec![self.status_with_samples()],
            not_answering: Vec::new(),
            down: Vec::new(),
            removed: self.home.mesh.book.borrow().listings().into_iter().filter_map(removed).collect(),
            unasked,
        };
        for (&node, (has_answered, status)) in &self.home.inquiry.nodes {
            if *has_answered {
                cluster.nodes.extend(status.clone());
            } else if let Some(NodeName { id, address, zone }) =
                self.name_of(node).filter(|_| self.home.mesh.reaches(node))
            {
                let state = "not answering".to_owned();
                cluster.not_answering.push(Status {
                    id,
                    address,
                    zone,
                    state,
                    ready: false,
                    ..status.clone().unwrap_or_default()
                });
            } else {
                cluster.down.extend(self.name_of(node));
            }
        }
        cluster
    }
}
