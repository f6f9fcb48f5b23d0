//! Finding a leader, and giving up the lead.
//!
//! Idle ranges send nothing, so no range has a timer for its leader. A follower goes by the peer's one failure
//! detector. It then asks for *pre-votes*, as in Ongaro, "Consensus: Bridging Theory and Practice": only a
//! replica that a majority would vote for starts a new term, so one that is cut off disturbs nobody.

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::context::Context;
use super::descriptor::{Descriptor, Members, Position};
use super::leadership::Leadership;
use super::message::{Goal, Message, Word};
use super::post::Post;
use super::replica::{Leaderless, Replica, Role};
use crate::peer::io::Micros;
use crate::peer::io::timeouts::{DOUBTED_LEADER_BEATS, LONGEST_PRE_VOTE_BEATS, PRE_VOTE_BEATS};
use crate::peer::route::Question;
use crate::routing::PeerId;

/// At one try in so many, a replica also asks whether the range has gone on without it.
const TRIES_TO_A_SEARCH: u32 = 4;

impl Replica {
    /// Starts or goes on looking for a leader, if it needs one.
    pub(super) fn seek_leader(&mut self, cx: &mut Context, post: &mut Post) {
        if matches!(self.role, Role::Follower { leader } if cx.is_absent(leader)) {
            self.lose_leader(cx);
        }
        let Role::Leaderless(Leaderless { next_try, .. }) = self.role else { return };
        let due = next_try.unwrap_or_else(|| cx.io.now() + self.turn(cx));
        if let Role::Leaderless(leaderless) = &mut self.role {
            leaderless.next_try = Some(due);
        }
        if due <= cx.io.now() {
            self.try_for_leader(cx, post);
        }
    }

    /// Voters take turns in order of their claims, so that votes are seldom split.
    fn turn(&self, cx: &Context) -> Micros {
        let outranks = |&peer: &PeerId| !cx.is_absent(peer) && self.is_outranked_by(cx, peer);
        cx.io.beats(self.group.members().electorate().filter(outranks).count() as u64)
    }

    fn is_outranked_by(&self, cx: &Context, peer: PeerId) -> bool {
        let claim_of = self.claims(cx.io);
        claim_of(peer) > claim_of(cx.id)
    }

    fn try_for_leader(&mut self, cx: &mut Context, post: &mut Post) {
        self.group.retract_own_removal();
        let other_replicas =
            Vec::from_iter(self.informants(cx).into_iter().filter(|&peer| !cx.is_absent(peer)));
        let (id, may_stand) = (self.id(), self.may_stand(cx));
        let Role::Leaderless(leaderless) = &mut self.role else { return };
        leaderless.tries += 1;
        leaderless.absent.clear();
        let wait =
            cx.io.beats((PRE_VOTE_BEATS + u64::from(leaderless.tries / 4)).min(LONGEST_PRE_VOTE_BEATS));
        leaderless.next_try = Some(cx.io.now() + wait + cx.rng.random_range(0..wait));
        leaderless.backers = if may_stand { vec![cx.id] } else { Vec::new() };
        if leaderless.tries > 1 {
            other_replicas.iter().for_each(|&peer| cx.suspect(peer));
        }
        if leaderless.tries.is_multiple_of(TRIES_TO_A_SEARCH) {
            cx.ask(Question::Descriptor, self.state.descriptor.range.start().clone());
            if let Some(&other) = other_replicas.iter().choose(cx.rng) {
                post.send(other, Message::Described(vec![self.state.descriptor.clone()]));
            }
        }
        // Even one that may not stand asks for pre-votes, since a leader takes that as a call for its log.
        other_replicas
            .into_iter()
            .for_each(|peer| post.tell(peer, id, Word::PreVote { last: self.group.last(), may_stand }));
        self.stand_if_backed(cx, post);
    }

    fn may_stand(&self, cx: &Context) -> bool {
        self.is_complete() && self.group.members().has_vote(cx.id)
    }

    pub(super) fn hear_pre_vote(
        &mut self,
        cx: &mut Context,
        post: &mut Post,
        from: PeerId,
        last: Position,
        may_stand: bool,
    ) {
        let has_no_leader = match &mut self.role {
            Role::Leader(leadership) => {
                leadership.call(from);
                false
            }
            Role::Follower { leader } if *leader != from => {
                cx.suspect(*leader);
                cx.is_absent(*leader)
                    || cx.members.has_suspected(cx.io, *leader, cx.io.beats(DOUBTED_LEADER_BEATS))
            }
            Role::Follower { .. } | Role::Leaderless(_) => {
                self.lose_leader(cx);
                true
            }
        };
        if !self.descriptor().members.includes(from) {
            post.send(from, Message::Described(vec![self.descriptor().clone()]));
        }
        let is_willing = has_no_leader && last >= self.group.last();
        // Of two that ask at once, one stands back. Only for this try, since the other may be unable to win.
        let yields = is_willing && may_stand && self.is_outranked_by(cx, from);
        if let Role::Leaderless(leaderless) = &mut self.role
            && yields
        {
            leaderless.backers.clear();
        }
        post.tell(
            from,
            self.id(),
            Word::PreVoted { term: self.group.term(), is_willing, has_leader: !has_no_leader },
        );
    }

    pub(super) fn hear_backer(
        &mut self,
        cx: &mut Context,
        post: &mut Post,
        from: PeerId,
        term: u64,
        is_willing: bool,
    ) {
        let backers =
            if let Role::Leaderless(it) = &mut self.role { std::mem::take(&mut it.backers) } else { return };
        self.observe(cx, from, term);
        if let Role::Leaderless(leaderless) = &mut self.role {
            leaderless.backers = backers;
            if is_willing && leaderless.backers.contains(&cx.id) && !leaderless.backers.contains(&from) {
                leaderless.backers.push(from);
                self.stand_if_backed(cx, post);
            }
        }
    }

    /// Another replica has a leader, and passes our requests on to it. So the range is not lost, nor are we cut off.
    pub(super) fn hear_of_leader(&mut self, cx: &Context) {
        if let Role::Leaderless(leaderless) = &mut self.role {
            leaderless.since = cx.io.now();
        }
    }

    /// Its range has changed without it, and may still count on it.
    pub(super) fn hear_of_change(&mut self, later: &Descriptor) {
        if let Role::Leaderless(leaderless) = &mut self.role
            && later.epoch > self.state.descriptor.epoch
            && later.members.is_sound()
        {
            leaderless.later_voters = later.members.electorate().collect();
        }
    }

    fn stand_if_backed(&mut self, cx: &mut Context, post: &mut Post) {
        if matches!(&self.role, Role::Leaderless(it) if self.group.members().is_majority(|peer| it.backers.contains(&peer)))
        {
            self.stand(cx, post);
        }
    }

    /// Starts a new term, and asks for votes in it.
    pub(super) fn stand(&mut self, cx: &mut Context, post: &mut Post) {
        if !self.may_stand(cx) || self.group.is_leader() {
            return;
        }
        self.lose_leader(cx);
        self.group.campaign();
        self.give_candidate_time(cx);
        self.save_log(cx, post);
        // A sole voter needs no votes, and must not lead twice in one term either.
        post.expose(self.logged);
        let (term, last) = (self.group.term(), self.group.last());
        for voter in self.group.members().electorate().filter(|&peer| peer != cx.id) {
            post.tell(voter, self.id(), Word::Vote { term, last });
        }
        self.lead_if_elected(cx);
    }

    pub(super) fn vote(
        &mut self,
        cx: &mut Context,
        post: &mut Post,
        from: PeerId,
        term: u64,
        last: Position,
    ) {
        self.observe(cx, from, term);
        if self.group.vote(from, term, last) {
            self.give_candidate_time(cx);
            self.promise_log(cx, post);
            post.tell(from, self.id(), Word::Voted { term });
        }
    }

    pub(super) fn count_vote(&mut self, cx: &mut Context, from: PeerId, term: u64) {
        self.observe(cx, from, term);
        if self.is_complete() {
            self.group.hear_vote(from, term, true);
            self.lead_if_elected(cx);
        }
    }

    pub(super) fn take_lead(&mut self, cx: &mut Context, post: &mut Post, term: u64, goal: Option<Goal>) {
        if term == self.group.term() {
            let is_sound =
                |goal: &Goal| Members { voters: goal.voters.clone(), ..Members::default() }.is_sound();
            self.goal = goal.filter(is_sound).map(|goal| (goal, cx.io.now()));
            self.stand(cx, post);
        }
    }

    /// Another replica is in `term`.
    pub(super) fn observe(&mut self, cx: &Context, from: PeerId, term: u64) {
        if term > self.group.term() {
            self.group.observe(from, term);
            self.lose_leader(cx);
            self.give_candidate_time(cx);
        }
    }

    /// Also if that is this replica. The requests that waited on the leader start over.
    pub(super) fn lose_leader(&mut self, cx: &Context) {
        if self.group.is_leader() {
            self.group.step_down();
        }
        if !matches!(self.role, Role::Leaderless(_)) {
            self.role = Role::Leaderless(Leaderless::from(cx.io.now()));
            self.hold_reads(cx);
        }
    }

    /// An election takes a round trip and two syncs, and another would spoil it. Each try allows it longer.
    pub(super) fn give_candidate_time(&mut self, cx: &Context) {
        let turn = self.turn(cx);
        if let Role::Leaderless(leaderless) = &mut self.role {
            let wait =
                cx.io.beats(2 * PRE_VOTE_BEATS + u64::from(leaderless.tries).min(2 * LONGEST_PRE_VOTE_BEATS));
            leaderless.next_try = leaderless.next_try.max(Some(cx.io.now() + wait + turn));
            leaderless.backers.clear();
        }
    }

    fn lead_if_elected(&mut self, cx: &mut Context) {
        if self.group.is_leader() && !matches!(self.role, Role::Leader(_)) {
            self.role = Role::Leader(Box::new(Leadership::new(cx, self.group.last().index)));
            cx.mode.health.counts.elections += 1;
        }
    }
}
