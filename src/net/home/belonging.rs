//! The peer's side of being of one cluster: whom it hears, whom it gives up, and when it joins another.

use actix::{AsyncContext, Context};

use super::{Networked, NodeActor};
use crate::net::affiliation::{Affiliation, Maturity, Relation};
use crate::peer::{Event, Peer, QueryError};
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
                self.home.in_flight.answer(*ticket, Err(QueryError::WrongCluster(claimant)));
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

    /// Tells the peer whom a conversion of its ranges would have to wait for.
    pub(in crate::net) fn name_members(&mut self, context: &mut Context<Self>) {
        let own = self.peer.id();
        let others = self.home.mesh.book.borrow().others(own);
        let mut members = Vec::from_iter(others.iter().map(|other| other.id).chain([own]));
        members.sort_unstable();
        self.step(None, Event::Members(members), context);
    }

    /// Strikes `node` from every address book, until it lists itself again.
    pub(in crate::net) fn remove(&mut self, node: PeerId) -> Result<(), String> {
        if self.home.mesh.book.borrow().get(node).is_none() {
            return Err(format!("this cluster has had no node {node}"));
        }
        tracing::warn!(node = node.0, "an operator has removed a node");
        self.home.mesh.strike_out(node);
        Ok(())
    }

    /// Has the peer wait for no node that is known to be gone, so that the copies of such a one are replaced.
    /// It must first fall silent, since that is what ends the exchanges that it was part of.
    pub(in crate::net) fn keep_giving_up_the_gone(&self, context: &mut Context<Self>) {
        context.run_interval(self.home.profile.round, |actor, context| {
            let gone = Vec::from_iter(actor.peer.silent().filter(|&node| actor.home.mesh.is_gone(node)));
            gone.into_iter().for_each(|node| actor.step(None, Event::GiveUp(node), context));
        });
    }

    fn enlist(&mut self, cluster: Affiliation, through: PeerId, context: &mut Context<Self>) {
        if self.peer.has_joined() {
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
    pub(super) fn follow_affiliation(&self, peer: &Peer) {
        let maturity = match peer.is_written() {
            true => Maturity::Written,
            false if peer.knows_nobody() => Maturity::Alone,
            false => Maturity::Formed,
        };
        if peer.has_joined() {
            self.mesh.affiliate(Affiliation { origin: peer.overlay(), maturity });
        }
    }
}
