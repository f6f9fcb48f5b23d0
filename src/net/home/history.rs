//! What rules have done with the node's agreed ranges: for its log, its status, and whoever asks about a key.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::{Networked, NodeActor};
use crate::key::Key;
use crate::net::status::{Operation, printable, span};
use crate::net::wire::Frame;
use crate::peer::{Decision, Peer};
use crate::routing::PeerId;
use crate::rules::Unmet;

const RECENT_DECISIONS: usize = 8;

#[derive(Default)]
pub(super) struct History {
    /// The latest first.
    recent: VecDeque<Arc<Decision>>,
    /// Each has been put to another node, for a client that waits.
    questions: Vec<(PeerId, Key, oneshot::Sender<Vec<Operation>>)>,
}

impl Networked {
    pub(super) fn note_decision(&mut self, peer: &Peer, decision: Arc<Decision>) {
        let operation = self.describe(peer, &decision);
        let range = operation.span(peer.rules().key_space());
        tracing::info!(%range, facts = %printable(operation.facts.as_bytes()), "{operation}");
        self.history.recent.truncate(RECENT_DECISIONS - 1);
        self.history.recent.push_front(decision);
    }

    pub(super) fn recent_operations(&self, peer: &Peer) -> Vec<Operation> {
        self.history.recent.iter().map(|decision| self.describe(peer, decision)).collect()
    }

    /// For each rule that cannot be met, and for ranges that move to and fro.
    pub(super) fn policy_warnings(&self, peer: &Peer) -> Vec<String> {
        let (rules, space) = (peer.rules(), peer.rules().key_space());
        // Too few copies have a warning of their own, and explain the rest.
        let has_its_copies =
            |it: &&Unmet| peer.answering_copies(&it.range).count() >= rules.settings().replicas;
        let unmet = Vec::from_iter(peer.unmet().filter(has_its_copies));
        let unmet = unmet.chunk_by(|one, next| one.rule == next.rule).map(|of_a_rule| {
            let (Unmet { rule, range, why }, count) = (of_a_rule[0], of_a_rule.len());
            let (rule, range) =
                (rules.name_of_rule(*rule).escape_debug(), span(&space.hex_bounds(range), space));
            format!(
                "the rule `{rule}` cannot be met for {count} of this node's ranges, such as {range}: {why}"
            )
        });
        let oscillating = peer.oscillations().next().map(|decision| {
            let (count, operation) = (peer.oscillations().count(), self.describe(peer, decision));
            let range = operation.span(space);
            format!("the rules move {count} of this node's ranges to and fro, such as {range}, for which this keeps coming back: {operation}")
        });
        unmet.chain(oscillating).collect()
    }

    fn describe(&self, peer: &Peer, decision: &Decision) -> Operation {
        let address_of = |node: PeerId| {
            let listing = self.mesh.book.borrow().get(node).cloned();
            listing.and_then(|it| it.address.or(it.removed_from)).unwrap_or_else(|| format!("node {node}"))
        };
        Operation::of(decision, peer.shared_time(), peer.rules().key_space(), address_of)
    }
}

impl NodeActor {
    /// What `node` knows of the operations on the range of `key`. Another node's answer may never come.
    pub(in crate::net) fn ask_for_history(
        &mut self,
        node: PeerId,
        key: Key,
    ) -> oneshot::Receiver<Vec<Operation>> {
        let (answer, answered) = oneshot::channel();
        if node == self.peer.id() {
            let _ = answer.send(self.operations_around(&key));
        } else {
            self.home.history.questions.retain(|(.., client)| !client.is_closed());
            self.home.history.questions.push((node, key.clone(), answer));
            self.home.mesh.send(node, Frame::HistoryOf(key));
        }
        answered
    }

    pub(super) fn tell_history(&mut self, asker: PeerId, key: Key) {
        let operations = self.operations_around(&key);
        self.home.mesh.send(asker, Frame::History(key, operations));
    }

    pub(super) fn hear_history(&mut self, from: PeerId, key: &Key, operations: &[Operation]) {
        let answered =
            self.home.history.questions.extract_if(.., |(asked, about, _)| *asked == from && about == key);
        answered.for_each(|(.., client)| drop(client.send(operations.to_vec())));
    }

    fn operations_around(&self, key: &Key) -> Vec<Operation> {
        let position = self.peer.rules().key_space().position(key);
        self.peer
            .decisions_around(&position)
            .map(|decision| self.home.describe(&self.peer, decision))
            .collect()
    }
}
