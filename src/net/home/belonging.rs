//! The peer's side of being of one cluster: whom it hears, and when it joins another.

use actix::Context;

use super::{Networked, NodeActor};
use crate::net::affiliation::{Affiliation, Maturity, Relation};
use crate::peer::{Core, Event, QueryError};
use crate::routing::PeerId;

impl NodeActor {
    /// Whether the peer may have an event from outside. A request that it may not have is answered here.
    pub(super) fn lets_in(&mut self, event: &Event, context: &mut Context<Self>) -> bool {
        match event {
            Event::Message(envelope) => {
                self.heeds(envelope.from, context)
                    && self.home.mesh.is_of_our_overlay(envelope.origin)
                    && self.home.mesh.admits(envelope.from)
            }
            Event::Request(ticket, _) if let Some(claimant) = self.home.mesh.claimant() => {
                self.home.desk.answer(*ticket, Err(QueryError::WrongCluster(claimant)));
                false
            }
            _ => true,
        }
    }

    /// Whether to take a frame from `node`. If we should be of its cluster, we now are.
    pub(super) fn heeds(&mut self, node: PeerId, context: &mut Context<Self>) -> bool {
        match self.home.mesh.relation_to(node) {
            Relation::Member => self.home.mesh.reinstate(node),
            Relation::Senior(theirs) => self.enlist(theirs, node, context),
            Relation::Junior => {
                self.home.mesh.present_to(node);
                return false;
            }
            Relation::Rival => return false,
        }
        true
    }

    fn enlist(&mut self, cluster: Affiliation, through: PeerId, context: &mut Context<Self>) {
        if self.peer.state().has_joined() {
            tracing::info!(
                "this node's cluster has never been written to, and joins another that it has met"
            );
        }
        self.home.mesh.affiliate(cluster);
        self.step(None, Event::Enlist(cluster.origin), context);
        self.review_rules(context);
        self.step(None, Event::Introduce(through), context);
    }
}

impl Networked {
    pub(super) fn follow_affiliation(&self, peer: &Core) {
        let maturity = match peer.store.total().entries() {
            0 if peer.knows_nobody() => Maturity::Alone,
            0 => Maturity::Formed,
            _ => Maturity::Written,
        };
        if peer.has_joined() {
            self.mesh.affiliate(Affiliation { origin: peer.overlay(), maturity });
        }
    }
}
