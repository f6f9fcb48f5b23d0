//! Keeping the nodes of other clusters out. [`affiliation`](crate::net::affiliation) has the rule.

use std::io;
use std::rc::Rc;

use super::{Arrival, COMPLAINT_INTERVAL, Mesh};
use crate::net::affiliation::{Affiliation, Relation};
use crate::net::book::Listing;
use crate::net::wire::{self, Frame, Greeting, Membership};
use crate::peer::{Micros, Origin};
use crate::routing::PeerId;

/// What this run of the node has seen of its own cluster, and of others.
#[derive(Default)]
pub(super) struct Sightings {
    has_heard_a_member: bool,
    /// The address of the last rival, and when it was met.
    rival: Option<(String, Micros)>,
    /// That of one whose cluster this node was expected to be of.
    claimant: Option<String>,
}

/// How a connection came about.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Expectation {
    /// By our `--join`, or because the caller's cluster had another node at our address.
    SameCluster,
    None,
}

impl Mesh {
    pub(in crate::net) fn affiliation(&self) -> Option<Affiliation> {
        self.own.borrow().affiliation
    }

    /// Makes it known that we are of this cluster, or that it has matured.
    pub(in crate::net) fn affiliate(self: &Rc<Self>, new: Affiliation) {
        if self.affiliation().is_none_or(|ours| ours.origin != new.origin || ours.maturity < new.maturity) {
            self.own.borrow_mut().affiliation = Some(new);
            self.renew();
        }
    }

    pub(in crate::net) fn relation_to(&self, node: PeerId) -> Relation {
        Relation::between(self.affiliation(), self.book.borrow().get(node).and_then(|it| it.affiliation))
    }

    /// Lets `node` see for itself that it should join us.
    pub(in crate::net) fn present_to(self: &Rc<Self>, node: PeerId) {
        let own = self.own.borrow().clone();
        self.send(node, Frame::Listings(vec![own]));
    }

    /// Whether the peer may have a message that was sent in the overlay `origin`. It would merge with any.
    pub(in crate::net) fn is_of_our_overlay(&self, origin: Origin) -> bool {
        let Some(ours) = self.affiliation() else { return true };
        let mut sightings = self.sightings.borrow_mut();
        if origin == ours.origin {
            (sightings.has_heard_a_member, sightings.claimant) = (true, None);
        }
        origin == ours.origin || (origin == Origin::NONE && sightings.claimant.is_none())
    }

    /// The address of a rival, if this node has heard nobody of its own cluster and was expected in that one.
    /// Its clients then mean that cluster too, and would be told that their keys are not there.
    pub(in crate::net) fn claimant(&self) -> Option<String> {
        self.sightings.borrow().claimant.clone()
    }

    /// The address of a rival that has been met lately.
    pub(in crate::net) fn rival(&self) -> Option<String> {
        let is_recent = |(_, met): &(String, Micros)| self.credentials.clock.now() - met < COMPLAINT_INTERVAL;
        self.sightings.borrow().rival.clone().filter(is_recent).map(|(address, _)| address)
    }

    /// A node that has heard nobody may itself be the leftover, so it claims no address.
    pub(super) fn may_claim(&self) -> bool {
        self.sightings.borrow().has_heard_a_member
    }

    /// Takes on the maturity of another node of our cluster.
    pub(super) fn mature_with(self: &Rc<Self>, listings: &[Listing]) {
        let Some(ours) = self.affiliation() else { return };
        let same = listings.iter().filter_map(|it| it.affiliation).filter(|it| it.origin == ours.origin);
        same.max_by_key(|theirs| theirs.maturity).into_iter().for_each(|theirs| self.affiliate(theirs));
    }

    pub(super) fn refuse_rival(
        self: &Rc<Self>,
        greeting: &Greeting,
        expected: Expectation,
    ) -> io::Result<()> {
        let listing = &greeting.sender;
        let is_known = self.book.borrow().get(listing.id).is_some();
        let is_new = greeting.run.membership == Membership::New;
        let reason = match Relation::between(self.affiliation(), listing.affiliation) {
            Relation::Rival => {
                "it is of another cluster, and since both have been written to, they cannot merge; start the node \
                 that is out of place on an empty directory"
            }
            _ if self.affiliation().is_some() && listing.affiliation.is_none() && !is_new && !is_known => {
                "it does not say which cluster it is of, and is no member of this one; upgrade it"
            }
            _ => return Ok(()),
        };
        // We may have taken it for one of ours while it had no cluster.
        if is_known {
            self.learn(vec![listing.clone()]);
        }
        let address = listing.address.as_deref().unwrap_or_default().escape_debug().to_string();
        let mut sightings = self.sightings.borrow_mut();
        if expected == Expectation::SameCluster && !sightings.has_heard_a_member {
            sightings.claimant = Some(address.clone());
            (self.intake.deliver)(Arrival::Claimed);
        }
        sightings.rival = Some((address, self.credentials.clock.now()));
        Err(wire::refusal(reason))
    }
}
