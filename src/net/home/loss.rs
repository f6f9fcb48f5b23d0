//! Carrying out an operator's acceptance of a loss.

use actix::Context;

use super::NodeActor;
use crate::key::{Range, RangeSet};
use crate::net::status::{Bounds, Cluster};
use crate::net::wire::Frame;
use crate::peer::{Event, choose_new_owners};

impl NodeActor {
    /// Accepts the loss of the ranges that a status has `named` so. Of agreed ones, `cluster` shows who has most.
    pub(in crate::net) fn accept_loss_everywhere(
        &mut self,
        named: Vec<Bounds>,
        cluster: &Cluster,
        context: &mut Context<Self>,
    ) {
        let (own, is_agreed) = (self.peer.id(), self.peer.is_agreed());
        if !is_agreed {
            self.accept_loss(&named, context);
            let (mesh, frame) = (&self.home.mesh, Frame::AcceptLoss(named));
            return mesh.others().iter().for_each(|other| mesh.send(other.id, frame.clone()));
        }
        for (new_owner, range) in choose_new_owners(&cluster.lost_among(&named), cluster.remnants(), own) {
            if new_owner == own {
                self.reclaim(range, context)
            } else {
                self.home.mesh.send(new_owner, Frame::Reclaim(range))
            }
        }
    }

    /// Of those of our eventual ranges that are lost, and are `named`.
    pub(super) fn accept_loss(&mut self, named: &[Bounds], context: &mut Context<Self>) {
        let peer = &self.peer;
        let space = peer.rules().key_space();
        let accepted: RangeSet =
            peer.lost().iter().filter(|range| named.contains(&space.hex_bounds(range))).cloned().collect();
        if !accepted.is_empty() {
            tracing::warn!(ranges = ?accepted.iter().as_slice(), "an operator has accepted a loss");
            self.step(None, Event::AcceptLoss(accepted), context);
        }
    }

    pub(super) fn reclaim(&mut self, range: Range, context: &mut Context<Self>) {
        tracing::warn!(?range, "an operator has accepted a loss");
        self.step(None, Event::Reclaim(range), context);
    }
}
