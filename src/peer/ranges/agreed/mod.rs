//! Agreed ranges: each range is a Raft group, whose log decides its keys, its bounds and its members.
//!
//! The algorithm is that of Ongaro and Ousterhout, "In Search of an Understandable Consensus Algorithm". Nothing here
//! decides where ranges are cut or who keeps them. The rules ask, and a range's leader does what is safe.
//!
//! | For | See |
//! | --- | --- |
//! | One replica | `descriptor`, `entry`, `group`, `replica`, `leadership`, `gauge` |
//! | Its log | `election`, `replication`, `apply`, `saved`, `backlog` |
//! | Requests | `serving`, `polls`, `reads`, `answers`, `commands`, `results` |
//! | Changes of ranges | `proposals`, `assignments`, `operations`, `snapshot`, `copy`, `merge`, `retirement`, `history` |
//! | Damage and loss | `scrub`, `loss` |
//! | All the replicas of a peer | `groups`, `replicas`, `steps`, `upkeep`, `post`, `context`, `health` |

mod answers;
mod apply;
mod assignments;
mod backlog;
mod commands;
mod context;
mod copy;
mod descriptor;
mod election;
mod entry;
mod gauge;
mod group;
mod groups;
mod health;
mod history;
mod invariant;
mod leadership;
mod loss;
mod merge;
mod message;
mod operations;
mod polls;
mod post;
mod proposals;
mod reads;
mod replica;
mod replicas;
mod replication;
mod results;
mod retirement;
mod saved;
mod scrub;
mod serving;
mod snapshot;
mod steps;
#[cfg(test)]
mod tests;
mod upkeep;

use std::sync::Arc;

use context::Common;
pub(crate) use descriptor::{Descriptor, Epoch, Members, Position, RangeId};
use groups::Groups;
pub(crate) use health::{Health, ReplicaHealth};
pub(crate) use history::{Decision, History, Outcome};
#[cfg(all(test, feature = "node"))]
pub(crate) use invariant::PEERS_MAY_LIE;
pub(crate) use loss::{Remnant, choose_new_owners};
pub(crate) use message::Message;
use polls::Polls;
pub(crate) use saved::RangeNote;

use super::context::Context as Handed;
use crate::key::{Key, Range};
use crate::peer::data::Lookup;
use crate::peer::io::{Io, Outgoing, Timer};
use crate::peer::members;
use crate::routing::{Card, PeerId};
use crate::rules::{Assignment, Order, RangeView};

pub(super) struct Agreed {
    common: Common,
    groups: Groups,
}

impl Agreed {
    pub(super) fn new(io: &Io) -> Self {
        let mut groups = Groups { polls: Polls::after(io.first_id()), ..Groups::default() };
        groups.replicas.note_reshaping();
        Self { common: Common::default(), groups }
    }

    /// With the replicas that `notes` were saved of.
    pub(super) fn resume(&mut self, cx: &mut Handed, notes: Vec<RangeNote>) {
        let cx = cx.with(&mut self.common);
        notes.into_iter().for_each(|note| self.groups.restore(&cx, note));
    }

    /// Starts our replicas of ranges that have no past. Each comes with whether our keys are the ones that count.
    pub(super) fn found(&mut self, cx: &mut Handed, ranges: Vec<(Descriptor, bool)>) {
        self.groups.found(&cx.with(&mut self.common), ranges);
    }

    /// Leaves an overlay in which nothing was ever written.
    pub(super) fn dissolve(&mut self, cx: &mut Handed) {
        self.groups.dissolve(&mut cx.with(&mut self.common));
    }

    pub(super) fn reclaim(&mut self, cx: &mut Handed, range: &Range) {
        self.groups.reclaim(&mut cx.with(&mut self.common), range);
    }

    pub(super) fn answers_for(&self, cx: &Handed, key: &Key) -> bool {
        cx.card().owned_around(key).is_some() || self.common.health.lost.contains(key)
    }

    pub(super) fn serve(&mut self, cx: &mut Handed, lookup: Lookup) {
        self.groups.serve(&mut cx.with(&mut self.common), lookup);
    }

    pub(super) fn receive(&mut self, cx: &mut Handed, from: PeerId, messages: Vec<Message>) {
        let cx = &mut cx.with(&mut self.common);
        messages.into_iter().for_each(|message| self.groups.receive(cx, from, message));
    }

    /// A peer that was away when a loss was accepted may have a majority of the old replicas, and must hear of it at once.
    pub(super) fn check_claims(&mut self, card: &Card) {
        self.groups.correct(card, true);
    }

    pub(super) fn describe(&mut self, to: PeerId, key: &Key) {
        if let Some(replica) = self.groups.replicas.around(key) {
            self.groups.post.send(to, Message::Described(vec![replica.descriptor().clone()]));
        }
    }

    pub(super) fn propose(&mut self, cx: &mut Handed, rule: usize, parties: &[Assignment]) {
        let orders = assignments::orders(rule, parties, &self.views(cx.io, cx.members));
        self.order(cx, orders);
    }

    pub(super) fn order(&mut self, cx: &mut Handed, orders: Vec<Order>) {
        self.groups.propose(&mut cx.with(&mut self.common), orders);
    }

    /// The ranges that rules could change now, without their loads and rates.
    pub(super) fn views(&self, io: &Io, members: &members::Members) -> Vec<RangeView> {
        self.groups.replicas.iter().filter_map(|replica| replica.view(io, members)).collect()
    }

    /// What is under way goes on, but is credited to none of the new rules.
    pub(super) fn forget_rules(&mut self) {
        self.groups.undertaking.iter_mut().for_each(|asked| asked.rule = None);
    }

    pub(super) fn wake(&mut self, cx: &mut Handed, timer: Timer) {
        if let Timer::Groups = timer {
            self.groups.beat(&mut cx.with(&mut self.common));
        }
    }

    /// `gaps` are the stretches beside our ranges that have long had no known replica.
    pub(super) fn round(&mut self, cx: &mut Handed, gaps: Vec<Range>) {
        self.groups.round(&mut cx.with(&mut self.common), gaps);
    }

    /// Draws the consequences of an event, and sends what it has left to send.
    pub(super) fn advance(&mut self, cx: &mut Handed) {
        self.groups.advance(&mut cx.with(&mut self.common));
        // No range has a timer for its leader, who may be among the suspects.
        let is_waiting = || {
            self.groups.is_restless
                || self.groups.polls.is_active()
                || cx.members.suspects().len() > 0
                || cx.holdings.has_leftovers()
                || !self.common.health.is_at_rest()
        };
        if !cx.io.is_armed(Timer::Groups) && is_waiting() {
            cx.io.arm(Timer::Groups);
        }
    }

    pub(super) fn cap_copying(&mut self, bytes_a_second: Option<u64>) {
        self.groups.pace.set_cap(bytes_a_second);
    }

    pub(super) fn take_outgoing(&mut self) -> Vec<Outgoing<Vec<Message>>> {
        self.common.outbox.take()
    }

    pub(super) fn take_notes(&mut self) -> Vec<RangeNote> {
        self.groups.take_notes()
    }

    pub(super) fn health(&self) -> &Health {
        &self.common.health
    }

    /// In key order.
    pub(super) fn histories(&self) -> impl Iterator<Item = (&Range, &History)> {
        self.groups.replicas.iter().map(|replica| (replica.range(), &replica.history))
    }

    pub(super) fn take_decisions(&mut self) -> Vec<Arc<Decision>> {
        std::mem::take(&mut self.common.decisions)
    }

    pub(super) fn has_replicas(&self) -> bool {
        self.groups.replicas.len() > 0
    }

    /// Whether an operation is under way that we have asked for, or keep room for.
    pub(super) fn is_tied_up(&self) -> bool {
        !self.groups.undertaking.is_empty()
    }
}
