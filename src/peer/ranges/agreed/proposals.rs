//! A rule's plan, as operations on ranges, at the peer whose rule it was and at the one that is to take a copy.
//!
//! A plan says what each peer should own. What that changes of each of our ranges is an operation for its leader. If
//! the plan has chosen a peer for its load, it goes through that peer, which keeps room for it and so refuses the next.

use std::sync::Arc;

use super::context::Context;
use super::descriptor::{Epoch, RangeId, sorted};
use super::entry::Merging;
use super::groups::{Groups, Undertaking};
use super::message::{Goal, Message, Operation, Piece};
use super::replica::Replica;
use crate::key::{Key, RangeSet};
use crate::peer::io::timeouts::{PROMISE_ROUNDS, PROPOSAL_ROUNDS};
use crate::routing::{Card, PeerId};
use crate::rules::Assignment;

/// In one plan.
const MAX_OPERATIONS: usize = 256;

impl Groups {
    pub(super) fn propose(&mut self, cx: &mut Context, rule: usize, parties: &[Assignment]) {
        let outcomes = Vec::from_iter(parties.iter().map(Assignment::outcome));
        let is_concerned = |replica: &&Replica| {
            let is_the_same = |(party, after): (&Assignment, &Card)| {
                party.card.agrees_within(after, &RangeSet::of(replica.range()))
            };
            !parties.iter().zip(&outcomes).all(is_the_same)
        };
        let concerned = self.replicas.iter().filter(is_concerned);
        let operations = concerned.filter_map(|replica| replica.operation_for(cx, &outcomes));
        let operations = Vec::from_iter(operations.take(MAX_OPERATIONS));
        if operations.is_empty() || self.undertaking.is_some() {
            return;
        }
        self.begin(cx, &operations, Some(rule));
        match parties.iter().find(|party| party.scope.is_none() && party.card.id != cx.id) {
            Some(chosen) => self.post.send(chosen.card.id, Message::Offer(chosen.card.clone(), operations)),
            None => self.ask_leaders(operations),
        }
    }

    /// `seen` is the card of ours that the plan was made from.
    pub(super) fn consider_offer(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        seen: &Arc<Card>,
        operations: Vec<Operation>,
    ) {
        let own = cx.card();
        if self.undertaking.is_some()
            || !cx.holdings.filling().is_empty()
            || own.is_full
            || own.leaving
            || !own.keeps_the_same_as(seen)
            || operations.len() > MAX_OPERATIONS
        {
            cx.members.announce_to(from);
            return operations.iter().for_each(|it| self.post.send(from, Message::Ruling(it.range, false)));
        }
        self.begin(cx, &operations, None);
        self.ask_leaders(operations);
    }

    pub(super) fn rule_on(&mut self, cx: &mut Context, from: PeerId, operation: &Operation) {
        let is_taken = !self.is_approached(cx, operation.range)
            && self.replicas.get_mut(operation.range).is_some_and(|it| it.undertake(cx, operation));
        for peer in sorted([from, operation.asker]) {
            self.post.send(peer, Message::Ruling(operation.range, is_taken));
        }
        self.touch(operation.range);
        self.replicas.note_reshaping();
    }

    pub(super) fn hear_ruling(&mut self, cx: &mut Context, range: RangeId, is_taken: bool) {
        let Some(undertaking) =
            self.undertaking.as_mut().filter(|it| it.ranges.iter().any(|&(id, _)| id == range))
        else {
            return;
        };
        if !is_taken {
            undertaking.ranges.retain(|&(id, _)| id != range);
        } else if let Some(rule) = undertaking.rule.take() {
            cx.note_fired(rule);
        }
        self.review_undertaking(cx);
    }

    /// It is over when each of its ranges has changed and come to rest, or has not begun to in time.
    pub(super) fn review_undertaking(&mut self, cx: &mut Context) {
        let Some(Undertaking { ranges, since, rule }) = &mut self.undertaking else { return };
        let rounds = if rule.is_some() { PROPOSAL_ROUNDS } else { PROMISE_ROUNDS };
        let is_early = cx.io.since(*since) < cx.io.rounds(rounds);
        let is_under_way = |&(id, epoch): &(RangeId, Epoch)| match self.replicas.get(id) {
            Some(replica) if replica.descriptor().epoch == epoch => is_early,
            Some(replica) => !replica.descriptor().members.is_settled() && replica.leader(cx).is_some(),
            None => is_early && self.fences.get(&id).is_none_or(|&fence| fence <= epoch),
        };
        // The ruling may come after the entries that follow from it.
        if rule.is_none() || !is_early || ranges.is_empty() {
            ranges.retain(is_under_way);
        }
        if ranges.is_empty() {
            self.undertaking = None;
        }
    }

    fn begin(&mut self, cx: &mut Context, operations: &[Operation], rule: Option<usize>) {
        let ranges = operations.iter().map(|operation| (operation.range, operation.epoch)).collect();
        self.undertaking = Some(Undertaking { ranges, since: cx.io.now(), rule });
    }

    fn ask_leaders(&mut self, operations: Vec<Operation>) {
        operations.into_iter().for_each(|it| self.post.send(it.leader, Message::Ask(Box::new(it))));
    }
}

impl Replica {
    /// What it takes for the parties to own what their `outcomes` say of this range. `None` if nothing does, or if
    /// the cards that the plan was made from are out of date.
    fn operation_for(&self, cx: &Context, outcomes: &[Card]) -> Option<Operation> {
        let (descriptor, range) = (self.descriptor(), self.range());
        let members =
            Some(&descriptor.members).filter(|it| it.is_settled() && self.state.merging == Merging::No)?;
        let is_party = |peer: PeerId| outcomes.iter().any(|card| card.id == peer);
        let is_listed = |peer: PeerId| cx.members.card_of(peer).is_some_and(|card| card.has_range(range));
        let has_extra =
            cx.members.mates().vouched_for().any(|it| it.keeps_some_of(range) && !members.includes(it.id));
        // A voter that has been given up is on no roster, and so is the one that a new copy replaces.
        let is_given_up = |peer: PeerId| cx.members.card_of(peer).is_none() && cx.is_absent(peer);
        let bystanders = Vec::from_iter(members.all().filter(|&peer| !is_party(peer) && !is_given_up(peer)));
        if has_extra || !members.all().all(|peer| is_listed(peer) || is_given_up(peer)) {
            return None;
        }
        let bounds = outcomes.iter().flat_map(|card| &card.ranges[card.places_of(range)]);
        let bounds =
            bounds.flat_map(|own| [Some(own.start()), own.end()]).flatten().filter(|key| range.contains(key));
        let mut starts: Vec<&Key> = bounds.chain([range.start()]).collect();
        starts.sort();
        starts.dedup();
        let piece = |start: &Key| {
            let owners = outcomes.iter().filter(|card| card.owned_around(start).is_some());
            let (own, mark) = owners.clone().next()?.marked_ranges().find(|(own, _)| own.contains(start))?;
            // A range that is to be merged into the one below has no operation of its own.
            let merges = Some(own).filter(|own| own.start() == start)?.covers(range) && own != range;
            let voters = sorted(owners.map(|card| card.id).chain(bystanders.iter().copied()));
            // A plan that only changes bounds must not cost that voter its place, since it may yet return.
            let moves_nothing = voters.iter().copied().eq(members.all().filter(|&peer| !is_given_up(peer)));
            let voters = if moves_nothing { members.voters.clone() } else { voters };
            Some(Piece {
                start: start.clone(),
                mark: if merges { descriptor.mark } else { mark },
                goal: Goal { voters, merges },
            })
        };
        let pieces: Vec<Piece> = starts.into_iter().map(piece).collect::<Option<_>>()?;
        let is_idle = matches!(&pieces[..], [Piece { mark, goal, .. }]
            if *mark == descriptor.mark && !goal.merges && goal.voters == members.voters);
        // Only a plan that names all the replicas can change their bounds.
        let is_partial = pieces.len() > 1 && !bystanders.is_empty();
        let (epoch, leader) = (descriptor.epoch, self.leader(cx)?);
        (!is_idle && !is_partial).then_some(Operation {
            range: self.id(),
            epoch,
            leader,
            asker: cx.id,
            pieces,
        })
    }
}
