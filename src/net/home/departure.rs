//! Leaving: first making sure that enough nodes stay, and then watching the hand-over.
//!
//! A node says in its status that it wants to leave before it asks for the others'. So of two that are told at
//! once, at least one sees the other, and does not count on it. If too few would stay, those that are still
//! deciding stay too, one at a time and the least id first, until there are enough for the rest.

use std::time::Duration;

use actix::{AsyncContext, Context, SpawnHandle};
use tokio::sync::watch;

use super::NodeActor;
use crate::actor::Deliver;
use crate::key::RangeSet;
use crate::net::status::Cluster;
use crate::peer::{Event, Micros, Peer};
use crate::routing::PeerId;

const LOOK_INTERVAL: Duration = Duration::from_millis(50);
const INQUIRY_PAUSE: Micros = 500_000;
/// A hand-over that has not advanced for so long is held up.
const STALLED_ROUNDS: u32 = 10;
const NOBODY: &str = "every other node is down or leaving, so there is nobody to hand the keys to";

/// How many nodes a leave must leave.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::net) enum Remainder {
    /// As many as the rules keep copies.
    Replicas,
    One,
}

pub(super) struct Departure {
    remainder: Remainder,
    /// Only an inquiry from then on tells anything new.
    next_inquiry: Micros,
    holdings: RangeSet,
    advanced_at: Micros,
    /// The nodes that it counts on.
    successors: Vec<PeerId>,
    /// How many of those it could do without.
    spare_successors: usize,
    is_paused: bool,
    pub hold_up: Option<String>,
    /// It gets the reason, if the node stays after all.
    called_off: watch::Sender<String>,
    timer: SpawnHandle,
}

impl Departure {
    /// Whether the peer must now be paused or go on, if that has changed. The rules would take a silent successor for
    /// gone, and drop copies, sooner than an inquiry calls the leave off.
    pub(super) fn change_of_pause(&mut self, peer: &Peer) -> Option<bool> {
        let is_silent =
            |successor: &&PeerId| peer.suspects().chain(peer.unanswering()).any(|it| it == **successor);
        let must_pause = self.successors.iter().filter(is_silent).count() > self.spare_successors;
        (std::mem::replace(&mut self.is_paused, must_pause) != must_pause).then_some(must_pause)
    }
}

impl NodeActor {
    /// What it returns changes if the leave is called off.
    pub(in crate::net) fn depart(
        &mut self,
        remainder: Remainder,
        context: &mut Context<Self>,
    ) -> watch::Receiver<String> {
        let now = self.home.clock.now();
        let departure = self.home.departure.get_or_insert_with(|| Departure {
            remainder,
            next_inquiry: now,
            holdings: RangeSet::default(),
            advanced_at: now,
            successors: Vec::new(),
            spare_successors: 0,
            is_paused: false,
            hold_up: None,
            called_off: watch::Sender::default(),
            timer: context.run_interval(LOOK_INTERVAL, Self::review_departure),
        });
        departure.remainder = remainder;
        departure.called_off.subscribe()
    }

    /// Returns whether it was leaving.
    pub(in crate::net) fn stay(&mut self, why: &str, context: &mut Context<Self>) -> bool {
        let has_left = self.home.has_left;
        let Some(departure) = self.home.departure.take_if(|_| !has_left) else { return false };
        tracing::warn!("not leaving: {why}");
        context.cancel_future(departure.timer);
        self.step(None, Event::Stay, context);
        // Behind any pause that is still in the mailbox.
        context.address().do_send(Deliver(None, Event::Pause(false)));
        departure.called_off.send_replace(why.to_owned());
        true
    }

    fn review_departure(&mut self, context: &mut Context<Self>) {
        let Some(departure) = self.home.departure.as_ref().filter(|_| !self.home.has_left) else { return };
        let (remainder, next_inquiry) = (departure.remainder, departure.next_inquiry);
        let Some(cluster) = self.cluster_since(next_inquiry) else { return };
        self.note_progress(&cluster);

        let peer = &self.peer;
        let (replicas, staying) = (peer.rules().settings().replicas, cluster.others_staying());
        let needed = if remainder == Remainder::One { 1 } else { replicas };
        // Those that are deciding will see that we have begun, and stay if they must.
        let successors = Vec::from_iter(cluster.possible_successors().map(|node| PeerId(node.id)));
        let spare = (successors.len() + cluster.unasked).checked_sub(needed);
        if let Some(departure) = &mut self.home.departure {
            (departure.successors, departure.spare_successors) = (successors, spare.unwrap_or(0));
        }
        let must_stay = if peer.card().leaving {
            peer.has_joined() && spare.is_none()
        } else if !peer.has_joined() || cluster.others_sure_to_stay() >= needed {
            return self.step(None, Event::Leave, context);
        } else {
            staying < needed && cluster.deciding_to_leave().all(|other| other.id >= peer.id().0)
        };
        if must_stay {
            let too_few = format!(
                "of the other nodes only {staying} would be running, and the rules ask for {replicas} copies; \
                 add a node first, or give --yes"
            );
            self.stay(if staying == 0 { NOBODY } else { &too_few }, context);
        }
    }

    fn note_progress(&mut self, cluster: &Cluster) {
        let (now, holdings) = (self.home.clock.now(), self.peer.card().holdings());
        // The others that are deciding take an inquiry each.
        let is_deciding = !self.peer.card().leaving && cluster.not_answering.is_empty();
        let Some(departure) = &mut self.home.departure else { return };
        departure.next_inquiry = now + INQUIRY_PAUSE;
        if holdings != departure.holdings || is_deciding {
            (departure.holdings, departure.advanced_at) = (holdings, now);
        }
        let is_stalled =
            Duration::from_micros(now - departure.advanced_at) > STALLED_ROUNDS * self.home.profile.round;
        let hold_up = is_stalled.then(|| cluster.obstacles_to_leaving()).flatten();
        if let Some(why) = hold_up.as_ref().filter(|_| hold_up != departure.hold_up) {
            tracing::warn!("this node cannot hand over its keys, since {why}");
        }
        departure.hold_up = hold_up;
    }
}
