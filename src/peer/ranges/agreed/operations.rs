//! An operation at the leader, which decides whether it is safe, and then takes it a step at a time.
//!
//! A copy moves in three entries. The taker is added as a learner. Once it has caught up, the old and the new voters
//! decide together, and then the new ones alone. A leader that inherits a learner goes on to make it a voter, and
//! leaves it to the rules to drop a copy that is then too many.

use std::sync::Arc;

use rand::RngExt;

use super::context::Context;
use super::descriptor::{Members, RangeId, sorted};
use super::entry::{Change, Cut, Merging};
use super::history::{Cause, Decision, Outcome};
use super::leadership::Follower;
use super::message::{Goal, Operation, Piece, Refusal, Word};
use super::post::Post;
use super::replica::{Replica, Role};
use crate::key::MAX_BOUND_LEN;
use crate::peer::io::timeouts::{GOAL_ROUNDS, HAND_OVER_BEATS, STUCK_LEARNER_ROUNDS, TENURE_ROUNDS};
use crate::routing::PeerId;

const MAX_PIECES: usize = 256;
/// A learner that lacks no more entries than this holds up no write for long.
const CAUGHT_UP_ENTRIES: u64 = 512;

impl Replica {
    /// Whether it leads, and no change of bounds or members is under way.
    pub(super) fn is_free(&self) -> bool {
        self.takes_entries()
            && self.state.merging == Merging::No
            && self.descriptor().members.is_settled()
            && self.descriptor().members == *self.group.members()
    }

    pub(super) fn undertake(
        &mut self,
        cx: &mut Context,
        operation @ Operation { epoch, pieces, chosen_leader, .. }: &Operation,
    ) -> Result<(), Refusal> {
        let is_inside =
            |piece: &Piece| self.range().contains(&piece.start) && piece.start.len() <= MAX_BOUND_LEN;
        let [first, cut_off @ ..] = &pieces[..] else { return Err(Refusal::Unsound) };
        let is_sound = first.start == *self.range().start()
            && cut_off.len() < MAX_PIECES
            && pieces.is_sorted_by(|a, b| a.start < b.start)
            && pieces.iter().all(is_inside);
        if !(self.is_free() && self.goal.is_none() && *epoch == self.descriptor().epoch) {
            return Err(Refusal::RangeHasChanged);
        } else if !is_sound {
            return Err(Refusal::Unsound);
        }
        pieces.iter().try_for_each(|piece| self.can_have(cx, &piece.goal.voters))?;
        self.group.propose(Change::Decide(Arc::new(self.decision_on(cx, operation, &first.goal))));
        if let Some(chosen) = chosen_leader {
            self.group.propose(Change::ChooseLeader(*chosen));
        }
        self.goal = Some((first.goal.clone(), cx.io.now()));
        if !cut_off.is_empty() || first.mark != self.descriptor().mark {
            let cut = |piece: &Piece| Cut {
                id: RangeId(cx.rng.random()),
                start: piece.start.clone(),
                mark: piece.mark,
            };
            let cuts = Vec::from_iter(cut_off.iter().map(cut));
            self.goals_of_pieces =
                cuts.iter().zip(cut_off).map(|(cut, piece)| (cut.id, piece.goal.clone())).collect();
            self.propose_barrier(Change::Split(first.mark, cuts));
        }
        Ok(())
    }

    /// `goal` is that of the operation's first piece.
    fn decision_on(&self, cx: &Context, operation: &Operation, goal: &Goal) -> Decision {
        let (Operation { pieces, chosen_leader, cause, .. }, present) =
            (operation, &self.descriptor().members.voters);
        let without = |peers: &[PeerId], others: &[PeerId]| {
            peers.iter().copied().filter(|it| !others.contains(it)).collect()
        };
        let outcome = match chosen_leader {
            Some(chosen) => Outcome::Lead(chosen.peer),
            None if pieces.len() > 1 => Outcome::Split { parts: pieces.len() },
            None if goal.merges => Outcome::Merge,
            None => Outcome::Copies {
                added: without(&goal.voters, present),
                dropped: without(present, &goal.voters),
            },
        };
        let cause = Cause::new(cause.peer, &cause.rule, &cause.facts);
        Decision { at: cx.io.clock().shared(), range: self.range().clone(), outcome, cause }
    }

    /// No rule can leave a range without a majority that answers, or take a copy that the range needs.
    fn can_have(&self, cx: &Context, voters: &[PeerId]) -> Result<(), Refusal> {
        let wanted = Members { voters: voters.to_vec(), ..Members::default() };
        if !wanted.is_sound() {
            Err(Refusal::Unsound)
        } else if !wanted.is_majority(|peer| !cx.is_absent(peer)) {
            Err(Refusal::NoMajority)
        } else if voters.len() < fewest_voters(cx, &self.descriptor().members) {
            Err(Refusal::TooFewCopies)
        } else {
            Ok(())
        }
    }

    /// Takes the next step toward the voters that it should have.
    pub(super) fn change_members(&mut self, cx: &Context) {
        let Role::Leader(leadership) = &self.role else {
            self.goal.take_if(|(_, since)| cx.io.since(*since) > cx.io.rounds(GOAL_ROUNDS));
            return;
        };
        let present = &self.state.descriptor.members;
        // The rules do not see a voter that has been given up. They replace it only if copies are short.
        let spare = present.voters.len().saturating_sub(cx.io.settings().replicas);
        let dead_weight = Vec::from_iter(
            present.voters.iter().copied().filter(|&peer| cx.members.is_missing(peer)).take(spare),
        );
        // A goal can outlast a term in which another leader began a merge.
        if (self.goal.is_none() && present.learners.is_empty() && dead_weight.is_empty())
            || self.state.merging != Merging::No
            || !(self.takes_entries() && present == self.group.members() && present.incoming.is_empty())
        {
            return;
        }
        let mut wanted = match &self.goal {
            Some((goal, _)) => goal.voters.clone(),
            None => sorted(present.all().filter(|peer| !dead_weight.contains(peer))),
        };
        let is_hopeless = |peer: PeerId| {
            let is_stuck = |it: &Follower| it.has_ignored_for(cx, cx.io.rounds(STUCK_LEARNER_ROUNDS));
            let cannot_stay = cx.members.card_of(peer).is_some_and(|card| card.is_full || card.leaving);
            cx.is_absent(peer) || cannot_stay || leadership.follower(peer).is_some_and(is_stuck)
        };
        // While a voter is absent, the range is only mended. One more failure would take its majority.
        let is_rash = wanted.iter().any(|&peer| cx.is_absent(peer))
            && (wanted.len() > cx.io.settings().replicas
                || present.voters.iter().any(|&peer| stays(cx, peer) && !wanted.contains(&peer)));
        // A voter that was absent when the goal was set may be back.
        let is_too_few = wanted.len() < fewest_voters(cx, present);
        if ((is_rash || is_too_few) && wanted != present.voters)
            || wanted.iter().any(|&peer| !present.has_vote(peer) && is_hopeless(peer))
        {
            wanted.clone_from(&present.voters);
            if self.goal.take().is_some() {
                self.group.propose(Change::CallOff);
            }
        }
        let learners = Vec::from_iter(wanted.iter().copied().filter(|&peer| !present.has_vote(peer)));
        let has_caught_up = |peer: PeerId| {
            let least = self.group.last().index.saturating_sub(CAUGHT_UP_ENTRIES).max(leadership.last_change);
            let is_ready =
                |it: &Follower| it.is_complete == Some(true) && it.matched >= least && !cx.is_absent(it.peer);
            peer == cx.id || leadership.follower(peer).is_some_and(is_ready)
        };
        let voters = present.voters.clone();
        if learners != present.learners {
            self.group.propose_members(&Members { voters, learners, incoming: Vec::new() });
            let index = self.group.last().index;
            self.leadership().into_iter().for_each(|leadership| leadership.last_change = index);
        } else if wanted == voters {
            self.goal.take_if(|(goal, _)| !goal.merges);
        } else {
            let joint = Members { voters, incoming: wanted, learners: Vec::new() };
            // A voter that is still copying gets new entries late, and it may be the one that the giver leaves behind.
            let is_ready =
                |peer: PeerId| has_caught_up(peer) || (cx.is_absent(peer) && present.has_vote(peer));
            if joint.incoming.iter().all(|&peer| is_ready(peer)) && joint.is_majority(has_caught_up) {
                self.group.propose_members(&joint);
            }
        }
    }

    /// Hands the lead to the voter with the greatest claim, of those that answer promptly.
    pub(super) fn review_lead(&mut self, cx: &Context) {
        let is_free = self.is_free() && self.goal.is_none();
        let (claim_of, last) = (self.claims(cx.io), self.group.last().index);
        let Role::Leader(leadership) = &mut self.role else { return };
        let is_quick = cx.is_quick();
        let patience = cx.io.beats(HAND_OVER_BEATS * if is_quick { 1 } else { 4 });
        if leadership.transferee.take_if(|(_, since)| cx.io.since(*since) > patience).is_some() {
            leadership.since = cx.io.now();
        }
        // If all our followers answer slowly, and those of others do not, it is we who are slow.
        let is_slow =
            cx.io.stutters() || (!is_quick && leadership.followers.iter().all(|it| !it.is_prompt()));
        let tenure = cx.io.rounds(if is_slow { 1 } else { TENURE_ROUNDS });
        // Whatever is under way, a slow leader would take long over it.
        if !(is_free || is_slow) || leadership.transferee.is_some() || cx.io.since(leadership.since) < tenure
        {
            return;
        }
        let Members { voters, incoming, .. } = self.group.members();
        let next_voters = if incoming.is_empty() { voters } else { incoming };
        let is_fit = |it: &&Follower| {
            let is_known = cx.members.card_of(it.peer).is_some();
            let is_near = it.is_complete == Some(true) && it.matched + CAUGHT_UP_ENTRIES >= last;
            let has_more_claim = claim_of(it.peer) > claim_of(cx.id);
            let is_better = if is_slow {
                it.is_quick
            } else {
                has_more_claim && it.is_prompt() && cx.members.trusts(it.peer)
            };
            is_known && stays(cx, it.peer) && is_near && is_better && next_voters.contains(&it.peer)
        };
        let best = leadership.followers.iter().filter(is_fit).max_by_key(|it| claim_of(it.peer));
        leadership.transferee = best.map(|best| (best.peer, cx.io.now()));
    }

    /// Once the transferee has every entry, and every client its answer.
    pub(super) fn hand_over(&mut self, cx: &Context, post: &mut Post) {
        let (last, term) = (self.group.last().index, self.group.term());
        if let Role::Leader(leadership) = &self.role
            && let Some((transferee, _)) = leadership.transferee
            && leadership.follower(transferee).is_some_and(|transferee| transferee.matched == last)
            && self.state.applied.index == last
        {
            let goal = self.goal.take().map(|(goal, _)| goal);
            post.tell(transferee, self.id(), Word::TakeLead { term, goal });
            self.lose_leader(cx);
            self.give_candidate_time(cx);
        }
    }

    /// For a leader that is no longer a member.
    pub(super) fn leave_lead(&mut self, cx: &Context, post: &mut Post) {
        let Role::Leader(leadership) = &self.role else { return };
        let fit = leadership
            .followers
            .iter()
            .filter(|it| it.is_complete == Some(true) && cx.members.trusts(it.peer));
        if let Some(transferee) = fit.max_by_key(|it| (it.matched, self.claims(cx.io)(it.peer))) {
            let goal = self.goal.take().map(|(goal, _)| goal);
            post.tell(transferee.peer, self.id(), Word::TakeLead { term: self.group.term(), goal });
        }
    }
}

/// That a change may leave.
fn fewest_voters(cx: &Context, present: &Members) -> usize {
    present.electorate().filter(|&peer| stays(cx, peer)).count().min(cx.io.settings().replicas)
}

/// Whether `peer` answers, and is not known to be leaving.
pub(super) fn stays(cx: &Context, peer: PeerId) -> bool {
    !cx.is_absent(peer) && !cx.members.card_of(peer).is_some_and(|card| card.leaving)
}
