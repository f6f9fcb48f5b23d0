//! Agreeing on a plan: a two-phase commit with deadlines.
//!
//! The peer whose rule fired proposes to everyone the plan names. Each accepts if it is free and
//! still owns what the plan assumed, and is then busy until it hears the outcome or its promise
//! lapses. This keeps plans from crossing; it is not what keeps data safe. If the proposer dies
//! between two commits, ranges overlap or lack an owner, and the rules mend that like any fault.
//!
//! A plan about single ranges has a *scope*. Its parties may have changed outside that, or be copying
//! there, so that a peer with many ranges does not hold up the plans for all of them.
//!
//! Two peers often propose at the same moment, and each would decline the other for ever. So every
//! proposal has a random *rank*. A peer that is bound to one declines those below it, and keeps the
//! highest above it waiting. The lower is so turned down somewhere, and the highest never is.

use std::cmp::Ordering;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::context::{Context, Promise};
use super::message::{Message, Word};
use crate::key::RangeSet;
use crate::peer::io::timeouts::{PROMISE_ROUNDS, PROPOSAL_ROUNDS};
use crate::peer::io::{Id, Micros, Timer, free_if_empty};
use crate::routing::{Card, PeerId};
use crate::rules::Assignment;

#[derive(Default)]
pub(super) struct Plans {
    proposal: Option<Box<Proposal>>,
    /// Bounded, because each needs a whole proposal and lapses after a few rounds.
    commits: Vec<Commit>,
    waiting: Option<Box<Waiting>>,
}

/// A proposal that outranks the one that we have accepted.
struct Waiting {
    proposer: PeerId,
    id: Id,
    assumed: Arc<Card>,
    scope: Option<RangeSet>,
}

struct Proposal {
    id: Id,
    rule: usize,
    assignments: Vec<Assignment>,
    undecided: Vec<PeerId>,
    since: Micros,
}

struct Commit {
    id: Id,
    cards: Arc<[Arc<Card>]>,
    unconfirmed: Vec<PeerId>,
    since: Micros,
}

impl Plans {
    pub(super) fn is_active(&self) -> bool {
        self.proposal.is_some() || !self.commits.is_empty()
    }

    pub(super) fn propose(&mut self, cx: &mut Context, rule: usize, assignments: Vec<Assignment>) {
        let undecided: Vec<PeerId> = assignments.iter().map(|assignment| assignment.card.id).collect();
        // A promise held for a peer that will not answer only keeps the others from better plans.
        if self.proposal.is_none() && !undecided.iter().any(|&peer| cx.is_silent(peer)) {
            let proposal =
                Proposal { id: cx.io.fresh_id(), rule, assignments, undecided, since: cx.io.now() };
            self.proposal.insert(Box::new(proposal)).ask(cx);
            cx.io.arm(Timer::Plans);
        }
    }

    pub(super) fn receive(&mut self, cx: &mut Context, from: PeerId, id: Id, word: Word) {
        let promised = cx.mode.promise.is_some_and(|promise| (promise.proposer, promise.id) == (from, id));
        match word {
            Word::Propose(assumed) => self.consider(cx, Waiting { proposer: from, id, assumed, scope: None }),
            Word::ProposeWithin(assumed, scope) => {
                self.consider(cx, Waiting { proposer: from, id, assumed, scope: Some(scope) })
            }
            Word::Accept(card) => self.accepted(cx, id, card),
            Word::Decline(card) => {
                cx.meet(&card);
                if self.proposal.as_ref().is_some_and(|proposal| proposal.id == id) {
                    self.abort(cx);
                }
            }
            Word::Commit(cards) => {
                if promised {
                    cx.mode.promise = None;
                    apply(cx, &cards);
                }
                cx.send(from, Message::Plan(id, Word::Committed));
            }
            Word::Committed => self.commits.retain_mut(|commit| {
                commit.unconfirmed.retain(|&peer| (commit.id, peer) != (id, from));
                !commit.unconfirmed.is_empty()
            }),
            Word::Abort if promised => cx.mode.promise = None,
            Word::Abort => drop(self.waiting.take_if(|waiting| (waiting.proposer, waiting.id) == (from, id))),
        }
        if let Some(next) = self.waiting.take_if(|_| cx.mode.promise.is_none()) {
            self.consider(cx, *next);
        }
    }

    pub(super) fn beat(&mut self, cx: &mut Context) {
        if let Some(proposal) = &self.proposal {
            let waited = cx.io.since(proposal.since);
            if waited > cx.io.rounds(PROPOSAL_ROUNDS) {
                proposal.undecided.iter().for_each(|&peer| cx.suspect(peer));
                self.abort(cx);
            } else if waited >= cx.io.beats(1) {
                proposal.ask(cx);
            }
        }
        self.commits.retain(|commit| cx.io.since(commit.since) < cx.io.rounds(PROMISE_ROUNDS));
        free_if_empty(&mut self.commits);
        for commit in &self.commits {
            if cx.io.since(commit.since) >= cx.io.beats(1) {
                commit.tell(cx);
            }
        }
        cx.io.arm_if(Timer::Plans, self.is_active());
    }

    fn consider(&mut self, cx: &mut Context, proposal: Waiting) {
        let (filling, is_tied_up) = (cx.holdings.filling(), cx.mode.is_tied_up(cx.io, cx.card()));
        let (is_current, is_copying) = match &proposal.scope {
            None => (proposal.assumed.owns_the_same_as(cx.card()), !filling.is_empty()),
            Some(scope) => (
                proposal.assumed.agrees_within(cx.card(), scope),
                filling.iter().any(|it| scope.overlaps(it)),
            ),
        };
        let is_free = !is_tied_up && !is_copying;
        let against_promise = cx
            .mode
            .live_promise(cx.io)
            .map(|promise| proposal.rank().cmp(&rank(promise.proposer, promise.id)));
        match against_promise {
            Some(Ordering::Greater) if is_current => {
                let mut rivals =
                    Vec::from_iter(self.waiting.take().map(|waiting| *waiting).into_iter().chain([proposal]));
                rivals.sort_by_key(Waiting::rank);
                rivals.dedup_by_key(|rival| rival.rank());
                self.waiting = rivals.pop().map(Box::new);
                rivals.iter().for_each(|lower| lower.answer(cx, Word::Decline));
            }
            _ if is_current && (against_promise == Some(Ordering::Equal) || is_free) => {
                cx.mode.promise =
                    Some(Promise { proposer: proposal.proposer, id: proposal.id, since: cx.io.now() });
                proposal.answer(cx, Word::Accept);
            }
            _ => proposal.answer(cx, Word::Decline),
        }
    }

    fn accepted(&mut self, cx: &mut Context, id: Id, card: Arc<Card>) {
        let Some(proposal) = self.proposal.as_mut().filter(|proposal| proposal.id == id) else {
            if self.commits.iter().all(|commit| commit.id != id) {
                cx.send(card.id, Message::Plan(id, Word::Abort));
            }
            return;
        };
        proposal.undecided.retain(|&peer| peer != card.id);
        if let Some(assignment) =
            proposal.assignments.iter_mut().find(|assignment| assignment.card.id == card.id)
        {
            assignment.card = card;
            // It could not copy them, and while it tried it could shed nothing.
            let gains_keys =
                || assignment.outcome().kept().any(|range| !assignment.card.holdings().covers(range));
            if assignment.card.is_full && gains_keys() {
                return self.abort(cx);
            }
        }
        if let Some(proposal) = self.proposal.take_if(|proposal| proposal.undecided.is_empty()) {
            self.commit(cx, *proposal);
        }
    }

    fn commit(&mut self, cx: &mut Context, proposal: Proposal) {
        let version = cx.io.stamp();
        let card_after = |assignment: &Assignment| {
            let (before, after) = (&assignment.card, assignment.outcome());
            if after.keeps_the_same_as(before) {
                return before.clone();
            }
            Arc::new(Card { version, surplus: before.holdings().minus(after.kept()), ..after })
        };
        let cards: Arc<[Arc<Card>]> = proposal.assignments.iter().map(card_after).collect();
        let unconfirmed = cards.iter().map(|card| card.id).collect();
        cx.note_fired(proposal.rule);
        self.commits.push_mut(Commit { id: proposal.id, cards, unconfirmed, since: cx.io.now() }).tell(cx);
    }

    pub(super) fn abort(&mut self, cx: &mut Context) {
        let Some(proposal) = self.proposal.take() else { return };
        for assignment in &proposal.assignments {
            cx.send(assignment.card.id, Message::Plan(proposal.id, Word::Abort));
        }
    }
}

impl Waiting {
    fn rank(&self) -> (u64, PeerId) {
        rank(self.proposer, self.id)
    }

    fn answer(&self, cx: &mut Context, vote: fn(Arc<Card>) -> Word) {
        cx.send(self.proposer, Message::Plan(self.id, vote(cx.card().clone())));
    }
}

fn rank(proposer: PeerId, id: Id) -> (u64, PeerId) {
    (xxh3_64(&id.to_be_bytes()), proposer)
}

impl Proposal {
    fn ask(&self, cx: &mut Context) {
        for Assignment { card, scope, .. } in
            self.assignments.iter().filter(|party| self.undecided.contains(&party.card.id))
        {
            let word = match scope {
                None => Word::Propose(card.clone()),
                Some(scope) => Word::ProposeWithin(card.clone(), scope.clone()),
            };
            cx.send(card.id, Message::Plan(self.id, word));
        }
    }
}

impl Commit {
    fn tell(&self, cx: &mut Context) {
        for &peer in &self.unconfirmed {
            cx.send(peer, Message::Plan(self.id, Word::Commit(self.cards.clone())));
        }
    }
}

fn apply(cx: &mut Context, cards: &[Arc<Card>]) {
    let ours = cards.iter().find(|card| card.id == cx.id && !card.keeps_the_same_as(cx.card()));
    if let Some(ours) = ours {
        cx.router.note_plan(cx.members.card(), ours, cards);
        cx.keep_as_planned(ours, cards);
    }
    cards.iter().for_each(|card| cx.meet(card));
}
