//! What rules want of ranges, at the peer whose rules they are and at the one that is to take a copy.
//!
//! Each order is an operation for its range's leader. If a peer has been chosen to take a copy, the operation goes
//! through that peer, which keeps room for it and so refuses the next.

use std::sync::Arc;

use super::context::Context;
use super::descriptor::{RangeId, sorted};
use super::entry::{ChosenLeader, Merging};
use super::groups::{Asked, Groups};
use super::history::Cause;
use super::message::{Goal, Message, Operation, Piece, Refusal};
use super::replica::{Replica, Role};
use crate::peer::io::Io;
use crate::peer::io::timeouts::{PROMISE_ROUNDS, PROPOSAL_ROUNDS};
use crate::peer::members::Members;
use crate::routing::{Card, PeerId};
use crate::rules::{MAX_ORDERS, Order, Part, RangeView, Verdict};

impl Groups {
    /// All the `orders` that have a taker have the same.
    pub(super) fn propose(&mut self, cx: &mut Context, orders: Vec<Order>) {
        if !self.undertaking.is_empty() {
            return;
        }
        let mut offer: Option<(Arc<Card>, Vec<Operation>)> = None;
        for order in orders.into_iter().take(MAX_ORDERS) {
            let replica = self.replicas.around(order.range.start());
            let Some(operation) = replica.and_then(|replica| replica.operation_for(cx, &order)) else {
                continue;
            };
            self.begin(cx, &operation, Some(order.rule));
            match order.taker {
                Some(taker) => offer.get_or_insert((taker, Vec::new())).1.push(operation),
                None => self.ask_leader(operation),
            }
        }
        if let Some((taker, operations)) = offer {
            self.post.send(taker.id, Message::Offer(taker, operations));
        }
    }

    /// `seen` is the card of ours that the rules saw.
    pub(super) fn consider_offer(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        seen: &Arc<Card>,
        operations: Vec<Operation>,
    ) {
        let own = cx.card();
        if !self.undertaking.is_empty()
            || !cx.holdings.filling().is_empty()
            || own.is_full
            || own.leaving
            || !own.keeps_the_same_as(seen)
            || operations.len() > MAX_ORDERS
        {
            cx.members.announce_to(from);
            let refusal = |it: &Operation| Message::Ruling(it.range, Err(Refusal::TakerHasChanged));
            return operations.iter().for_each(|it| self.post.send(from, refusal(it)));
        }
        for operation in operations {
            self.begin(cx, &operation, None);
            self.ask_leader(operation);
        }
    }

    pub(super) fn rule_on(&mut self, cx: &mut Context, from: PeerId, operation: &Operation) {
        let is_approached = self.is_approached(cx, operation.range);
        let replica = self.replicas.get_mut(operation.range).filter(|_| !is_approached);
        let ruling =
            replica.map_or(Err(Refusal::RangeHasChanged), |replica| replica.undertake(cx, operation));
        for peer in sorted([from, operation.cause.peer]) {
            self.post.send(peer, Message::Ruling(operation.range, ruling));
        }
        self.touch(operation.range);
        self.replicas.note_reshaping();
    }

    pub(super) fn hear_ruling(&mut self, cx: &mut Context, range: RangeId, ruling: Result<(), Refusal>) {
        let Some(at) = self.undertaking.iter().position(|asked| asked.range == range) else { return };
        match (self.undertaking[at].rule.take(), ruling) {
            (Some(rule), Ok(())) => cx.note_fired(rule),
            (Some(rule), Err(refusal)) => cx.io.trace(Some(rule), Verdict::Refused, |rules| {
                format!("{}: is refused, since {}", rules.label_of(rule), refusal.describe())
            }),
            (None, _) => {}
        }
        if ruling.is_err() {
            self.undertaking.remove(at);
        }
        self.review_undertaking(cx);
    }

    /// An operation is over when its range has changed and come to rest, or has not begun to in time.
    pub(super) fn review_undertaking(&mut self, cx: &mut Context) {
        self.undertaking.retain(|&Asked { range, epoch, since, rule }| {
            let is_early = cx.io.since(since)
                < cx.io.rounds(if rule.is_some() { PROPOSAL_ROUNDS } else { PROMISE_ROUNDS });
            match self.replicas.get(range) {
                // The ruling may come after the entries that follow from it.
                _ if rule.is_some() && is_early => true,
                Some(replica) if replica.descriptor().epoch == epoch => is_early,
                Some(replica) => !replica.descriptor().members.is_settled() && replica.leader(cx).is_some(),
                None => is_early && self.fences.get(&range).is_none_or(|&fence| fence <= epoch),
            }
        });
    }

    fn begin(&mut self, cx: &Context, operation: &Operation, rule: Option<usize>) {
        self.undertaking.push(Asked {
            range: operation.range,
            epoch: operation.epoch,
            since: cx.io.now(),
            rule,
        });
    }

    fn ask_leader(&mut self, operation: Operation) {
        self.post.send(operation.leader, Message::Ask(Box::new(operation)));
    }
}

impl Replica {
    /// Without its load and rate. `None` while it is changing, has no leader, or has a voter that we have yet to meet.
    pub(super) fn view(&self, io: &Io, members: &Members) -> Option<RangeView> {
        let descriptor = self.descriptor();
        let leader = match self.role {
            _ if !descriptor.members.is_settled() || self.state.merging != Merging::No => return None,
            Role::Leaderless(_) => return None,
            Role::Follower { leader } => leader,
            Role::Leader(_) => members.id(),
        };
        let voters = descriptor.members.voters.iter().filter(|&&voter| !is_given_up(io, members, voter));
        let replicas: Vec<Arc<Card>> =
            voters.map(|&voter| members.card_of(voter).cloned()).collect::<Option<_>>()?;
        Some(RangeView {
            bounds: descriptor.range.clone(),
            mark: descriptor.mark,
            load: 0.0,
            rate: 0.0,
            growth: self.gauge.growth,
            silent: replicas.iter().filter(|replica| members.is_absent(io, replica.id)).count(),
            replicas,
            leader,
            chosen_leader: self.chosen_leader(io),
        })
    }

    fn operation_for(&self, cx: &Context, Order { rule, change, facts, .. }: &Order) -> Option<Operation> {
        let descriptor = self.descriptor();
        let present = &descriptor.members.voters;
        let piece = |Part { start, mark, keepers }: &Part| {
            let keepers = sorted(keepers.iter().copied());
            // A voter that has been given up keeps its place until it is replaced, since it may yet return.
            let moves_nothing =
                keepers.iter().eq(present.iter().filter(|&&it| !is_given_up(cx.io, cx.members, it)));
            let voters = if moves_nothing { present.clone() } else { keepers };
            Piece { start: start.clone(), mark: *mark, goal: Goal { voters, merges: change.merges } }
        };
        Some(Operation {
            range: self.id(),
            epoch: descriptor.epoch,
            leader: self.leader(cx)?,
            cause: Cause::new(cx.id, cx.io.rules().name_of_rule(*rule), facts),
            pieces: change.parts.iter().map(piece).collect(),
            chosen_leader: change.leader.map(|peer| ChosenLeader { peer, rules: cx.io.rules().digest() }),
        })
    }
}

fn is_given_up(io: &Io, members: &Members, voter: PeerId) -> bool {
    members.card_of(voter).is_none() && members.is_absent(io, voter)
}
