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

use super::core::Promise;
use super::message::{Id, Message, Word};
use super::timeouts::{PROMISE_ROUNDS, PROPOSAL_ROUNDS};
use super::{Core, Micros, free_if_empty};
use crate::key::RangeSet;
use crate::routing::{Card, PeerId};
use crate::rules::Assignment;

#[derive(Default)]
pub(super) struct Agreement {
    proposal: Option<Box<Proposal>>,
    /// Bounded, because each needs a whole proposal and lapses after a few rounds.
    commits: Vec<Commit>,
    waiting: Option<Waiting>,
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

impl Agreement {
    pub(super) fn is_active(&self) -> bool {
        self.proposal.is_some() || !self.commits.is_empty()
    }

    pub(super) fn propose(&mut self, core: &mut Core, rule: usize, assignments: Vec<Assignment>) {
        let undecided: Vec<PeerId> = assignments.iter().map(|assignment| assignment.card.id).collect();
        // A promise held for a peer that will not answer only keeps the others from better plans.
        if self.proposal.is_none() && !undecided.iter().any(|&peer| core.is_silent(peer)) {
            let proposal =
                Proposal { id: core.ids.fresh(), rule, assignments, undecided, since: core.clock.now() };
            self.proposal.insert(Box::new(proposal)).ask(core);
        }
    }

    pub(super) fn receive(&mut self, core: &mut Core, from: PeerId, id: Id, word: Word) {
        let promised = core.promise.is_some_and(|promise| (promise.proposer, promise.id) == (from, id));
        match word {
            Word::Propose(assumed) => {
                self.consider(core, Waiting { proposer: from, id, assumed, scope: None })
            }
            Word::ProposeWithin(assumed, scope) => {
                self.consider(core, Waiting { proposer: from, id, assumed, scope: Some(scope) })
            }
            Word::Accept(card) => self.accepted(core, id, card),
            Word::Decline(card) => {
                core.meet(&card);
                if self.proposal.as_ref().is_some_and(|proposal| proposal.id == id) {
                    self.abort(core);
                }
            }
            Word::Commit(cards) => {
                if promised {
                    core.promise = None;
                    apply(core, &cards);
                }
                core.send(from, Message::Agreement(id, Word::Committed));
            }
            Word::Committed => self.commits.retain_mut(|commit| {
                commit.unconfirmed.retain(|&peer| (commit.id, peer) != (id, from));
                !commit.unconfirmed.is_empty()
            }),
            Word::Abort if promised => core.promise = None,
            Word::Abort => drop(self.waiting.take_if(|waiting| (waiting.proposer, waiting.id) == (from, id))),
        }
        if let Some(next) = self.waiting.take_if(|_| core.promise.is_none()) {
            self.consider(core, next);
        }
    }

    pub(super) fn beat(&mut self, core: &mut Core) {
        if let Some(proposal) = &self.proposal {
            let waited = core.clock.since(proposal.since);
            if waited > core.clock.rounds(PROPOSAL_ROUNDS) {
                proposal.undecided.iter().for_each(|&peer| core.suspect(peer));
                self.abort(core);
            } else if waited >= core.clock.beats(1) {
                proposal.ask(core);
            }
        }
        self.commits.retain(|commit| core.clock.since(commit.since) < core.clock.rounds(PROMISE_ROUNDS));
        free_if_empty(&mut self.commits);
        for commit in &self.commits {
            if core.clock.since(commit.since) >= core.clock.beats(1) {
                commit.tell(core);
            }
        }
    }

    fn consider(&mut self, core: &mut Core, proposal: Waiting) {
        let (is_current, is_free) = match &proposal.scope {
            None => (proposal.assumed.owns_the_same_as(core.card()), !core.is_busy()),
            Some(scope) => (proposal.assumed.agrees_within(core.card(), scope), !core.is_busy_within(scope)),
        };
        let against_promise =
            core.live_promise().map(|promise| proposal.rank().cmp(&rank(promise.proposer, promise.id)));
        match against_promise {
            Some(Ordering::Greater) if is_current => {
                let mut rivals = Vec::from_iter(self.waiting.take().into_iter().chain([proposal]));
                rivals.sort_by_key(Waiting::rank);
                rivals.dedup_by_key(|rival| rival.rank());
                self.waiting = rivals.pop();
                rivals.iter().for_each(|lower| lower.answer(core, Word::Decline));
            }
            _ if is_current && (against_promise == Some(Ordering::Equal) || is_free) => {
                core.promise =
                    Some(Promise { proposer: proposal.proposer, id: proposal.id, since: core.clock.now() });
                proposal.answer(core, Word::Accept);
            }
            _ => proposal.answer(core, Word::Decline),
        }
    }

    fn accepted(&mut self, core: &mut Core, id: Id, card: Arc<Card>) {
        let Some(proposal) = self.proposal.as_mut().filter(|proposal| proposal.id == id) else {
            if self.commits.iter().all(|commit| commit.id != id) {
                core.send(card.id, Message::Agreement(id, Word::Abort));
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
                return self.abort(core);
            }
        }
        if let Some(proposal) = self.proposal.take_if(|proposal| proposal.undecided.is_empty()) {
            self.commit(core, *proposal);
        }
    }

    fn commit(&mut self, core: &mut Core, proposal: Proposal) {
        let version = core.clock.stamp();
        let card_after = |assignment: &Assignment| {
            let (before, after) = (&assignment.card, assignment.outcome());
            if after.keeps_the_same_as(before) {
                return before.clone();
            }
            Arc::new(Card { version, surplus: before.holdings().minus(after.kept()), ..after })
        };
        let cards: Arc<[Arc<Card>]> = proposal.assignments.iter().map(card_after).collect();
        let unconfirmed = cards.iter().map(|card| card.id).collect();
        core.fired(proposal.rule, true);
        self.commits
            .push_mut(Commit { id: proposal.id, cards, unconfirmed, since: core.clock.now() })
            .tell(core);
    }

    pub(super) fn abort(&mut self, core: &mut Core) {
        let Some(proposal) = self.proposal.take() else { return };
        for assignment in &proposal.assignments {
            core.send(assignment.card.id, Message::Agreement(proposal.id, Word::Abort));
        }
    }
}

impl Waiting {
    fn rank(&self) -> (u64, PeerId) {
        rank(self.proposer, self.id)
    }

    fn answer(&self, core: &mut Core, vote: fn(Arc<Card>) -> Word) {
        core.send(self.proposer, Message::Agreement(self.id, vote(core.card().clone())));
    }
}

fn rank(proposer: PeerId, id: Id) -> (u64, PeerId) {
    (xxh3_64(&id.to_be_bytes()), proposer)
}

impl Proposal {
    fn ask(&self, core: &mut Core) {
        for Assignment { card, scope, .. } in
            self.assignments.iter().filter(|party| self.undecided.contains(&party.card.id))
        {
            let word = match scope {
                None => Word::Propose(card.clone()),
                Some(scope) => Word::ProposeWithin(card.clone(), scope.clone()),
            };
            core.send(card.id, Message::Agreement(self.id, word));
        }
    }
}

impl Commit {
    fn tell(&self, core: &mut Core) {
        for &peer in &self.unconfirmed {
            core.send(peer, Message::Agreement(self.id, Word::Commit(self.cards.clone())));
        }
    }
}

fn apply(core: &mut Core, cards: &[Arc<Card>]) {
    let ours = cards.iter().find(|card| card.id == core.id && !card.keeps_the_same_as(core.card()));
    if let Some(ours) = ours {
        core.known.forwarding.note(core.held.card(), ours, &core.known.table, cards);
        core.keep_as(ours);
    }
    cards.iter().for_each(|card| core.meet(card));
}
