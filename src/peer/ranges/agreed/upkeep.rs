//! What a peer does for all its ranges at each beat and each round, and what it tells the world of them.

use super::context::Context;
use super::descriptor::{RangeId, sorted};
use super::entry::{Change, LogEntry, Merging};
use super::groups::Groups;
use super::health::{Health, ReplicaHealth};
use super::replica::{Replica, Role};
use crate::key::{Key, Range, RangeSet};
use crate::peer::io::timeouts::{CUT_OFF_ROUNDS, SCRUB_ROUNDS};
use crate::peer::ranges::holdings::ReplicaState;

/// A follower is reported as slow after so many slow answers.
const SLOW_ANSWERS: u8 = 4;

impl Groups {
    pub(super) fn beat(&mut self, cx: &mut Context) {
        self.polls.beat(cx);
        for id in self.replicas.ids() {
            let Some(replica) = self.replicas.get_mut(id) else { continue };
            replica.watch_followers(cx, &self.round_trips);
            replica.watch_reads(cx, &mut self.polls);
            replica.watch_backlog(cx, &mut self.polls);
            replica.watch_pull(cx, &self.pace);
            replica.review_lead(cx);
            replica.held.retain(|(_, since)| cx.io.since(*since) < cx.io.query_deadline());
            self.expire(cx, id);
            self.report_frozen(cx, id);
            self.report_abort(id);
            self.report_thaw(cx, id);
            self.settle(cx, id, true);
        }
        self.discard_strays(cx);
        self.review_undertaking(cx);
        self.pull(cx);
        self.is_restless = !self.undertaking.is_empty()
            || !self.doomed.is_empty()
            || self.replicas.iter().any(|replica| replica.is_restless(cx));
        self.report(cx);
    }

    /// `gaps` are the stretches beside our ranges that have long had no known replica.
    pub(super) fn round(&mut self, cx: &mut Context, gaps: Vec<Range>) {
        self.rounds += 1;
        self.gaps = gaps.into_iter().collect();
        // One range and one mate a round, so that an idle peer sends as much however many ranges it has.
        if let Some(next) =
            self.replicas.from(&self.next_asked).map(|it| (it.id(), it.range().end().cloned()))
        {
            self.ask_leader_about(cx, next.0);
            self.next_asked = next.1.unwrap_or_default();
        }
        let in_turn = self.rounds as usize % cx.members.mates().cards().len().max(1);
        cx.members.mates().cards().nth(in_turn).into_iter().for_each(|mate| self.correct(mate, false));
        self.replicas.iter_mut().for_each(|replica| replica.take_readings(cx));
        self.meet_members(cx);
        self.drop_former_members(cx);
        self.identify_strays(cx);
        if self.rounds.is_multiple_of(SCRUB_ROUNDS) {
            self.scrub_next(cx);
        }
        if cx.data.store().total().tombstones > 0 {
            self.next_tombstone =
                cx.data.store_mut().remove_tombstones(&self.next_tombstone).unwrap_or_default();
        }
        self.beat(cx);
    }

    fn expire(&mut self, cx: &mut Context, id: RangeId) {
        if let Some(date) = cx.date().filter(|_| cx.data.store().expiring() > 0)
            && let Some(replica) = self.replicas.get_mut(id)
        {
            let range = replica.range().clone();
            if replica.takes_entries() && replica.state.merging != Merging::Frozen {
                replica.expire(cx, &range, date);
            } else if replica.leadership().is_none() {
                // That brings the index up to date, which spares counts the reading.
                cx.data.store_mut().due(&range, date, 1);
            }
        }
    }

    fn scrub_next(&mut self, cx: &mut Context) {
        let is_led = |replica: &&Replica| matches!(replica.role, Role::Leader(_));
        let led = || self.replicas.iter().filter(is_led);
        let (start, first) = (&self.next_scrubbed, Key::default());
        let next = led().find(|it| it.range().ends_after(start)).map(|it| (it.id(), start.clone()));
        let next = next.or(led().next().map(|it| (it.id(), first)));
        if let Some((id, start)) = next {
            self.next_scrubbed =
                self.replicas.get_mut(id).and_then(|it| it.begin_scrub(cx, &start)).unwrap_or_default();
        }
    }

    /// The rules go by cards, so we need those of all the members.
    fn meet_members(&self, cx: &mut Context) {
        let is_unmet = |cx: &Context, peer| cx.members.card_of(peer).is_none() && !cx.is_absent(peer);
        let members = self.replicas.iter().flat_map(|replica| replica.descriptor().members.all());
        sorted(members.filter(|&peer| is_unmet(cx, peer))).into_iter().for_each(|peer| cx.suspect(peer));
    }

    /// A silent peer sends no card to say that it has been replaced, and its last one would go on counting as a copy.
    fn drop_former_members(&self, cx: &mut Context) {
        let is_member =
            |peer| self.replicas.iter().any(|replica| replica.descriptor().members.includes(peer));
        let mates = cx.members.mates().cards().map(|mate| mate.id);
        for peer in Vec::from_iter(mates.filter(|&peer| cx.is_absent(peer) && !is_member(peer))) {
            cx.members.drop_mate(cx.io, peer);
        }
    }

    /// Puts our ranges on our card, if they have changed.
    pub(super) fn advertise(&mut self, cx: &mut Context) {
        if self.replicas.take_reshaping() {
            let marked = self.replicas.iter().map(|it| (it.range().clone(), it.descriptor().mark)).collect();
            let complete =
                self.replicas.iter().filter(|it| it.is_complete()).map(|it| it.range().clone()).collect();
            cx.advertise(marked, complete);
            self.meet_members(cx);
            self.review_undertaking(cx);
            self.report(cx);
        }
    }

    fn report(&self, cx: &mut Context) {
        let is_lost = |replica: &&Replica| replica.is_leaderless_for(cx, cx.io.patience());
        let lost = self.replicas.iter().filter(is_lost).map(|replica| replica.range().clone());
        let gaps = self.gaps.minus(self.replicas.iter().map(Replica::range));
        let Health { counts, is_written, .. } = cx.mode.health;
        cx.mode.health = Health {
            replicas: self.replicas.iter().map(|replica| replica.health(cx)).collect(),
            lost: RangeSet::from_iter(lost.chain(gaps)),
            strays: self.strays(cx),
            is_in_touch: match self.replicas.len() {
                0 => cx.members.has_heard_within(cx.io, CUT_OFF_ROUNDS),
                _ => !self.replicas.iter().all(|replica| replica.is_cut_off(cx)),
            },
            is_catching_up: self.replicas.iter().any(|replica| replica.is_catching_up(cx)),
            is_written: is_written || self.replicas.iter().any(Replica::is_written),
            log_bytes: self.replicas.iter().map(|replica| replica.group.bytes()).sum(),
            counts,
        };
    }
}

impl Replica {
    /// Whether it has anything to do at the next beat.
    fn is_restless(&self, cx: &Context) -> bool {
        let (last, committed) = (self.group.last().index, self.group.committed().index);
        let is_waiting = match &self.role {
            Role::Leaderless(_) => true,
            Role::Follower { .. } => false,
            Role::Leader(leadership) => {
                let mut answering =
                    leadership.followers.iter().filter(|follower| !cx.is_absent(follower.peer));
                leadership.transferee.is_some()
                    || !leadership.pending.is_empty()
                    || answering.any(|it| {
                        it.flight.is_some()
                            || !it.is_prompt()
                            || it.committed < committed
                            || it.is_complete != Some(true)
                    })
            }
        };
        is_waiting
            || self.backlog.is_some()
            || self.state.applied.index < last
            || self.standing() != ReplicaState::Serving
            || !(self.held.is_empty() && self.reads.is_empty() && self.goal.is_none())
    }

    fn unapplied(&self) -> impl Iterator<Item = LogEntry> {
        (self.state.applied.index + 1..=self.group.last().index)
            .map_while(|index| Some(self.group.entry(index)?.1))
    }

    fn is_written(&self) -> bool {
        let is_command =
            |entry| matches!(entry, LogEntry::Change(change) if matches!(*change, Change::Command(..)));
        self.state.results.has_any() || self.unapplied().any(is_command)
    }

    fn standing(&self) -> ReplicaState {
        let is_split =
            |entry| matches!(entry, LogEntry::Change(change) if matches!(*change, Change::Split(..)));
        if !self.is_complete() {
            ReplicaState::Copying
        } else if self.state.merging != Merging::No {
            ReplicaState::Merging
        } else if !(self.descriptor().members.is_settled() && self.group.members().is_settled()) {
            ReplicaState::ChangingMembers
        } else if self.unapplied().any(is_split) {
            ReplicaState::Splitting
        } else {
            ReplicaState::Serving
        }
    }

    fn health(&self, cx: &Context) -> ReplicaHealth {
        let followers =
            if let Role::Leader(leadership) = &self.role { &leadership.followers[..] } else { &[] };
        let answering = || followers.iter().filter(|follower| !cx.is_absent(follower.peer));
        let voters = answering().filter(|follower| self.group.members().has_vote(follower.peer));
        // If all answer slowly, the fault is likelier ours.
        let is_any_prompt = answering().any(|follower| follower.is_prompt());
        let slow_followers = answering().filter(|it| is_any_prompt && it.slow_answers >= SLOW_ANSWERS);
        ReplicaHealth {
            descriptor: self.descriptor().clone(),
            leader: self.leader(cx),
            last: self.group.last(),
            lag: voters
                .map(|voter| self.group.committed().index.saturating_sub(voter.matched))
                .max()
                .unwrap_or(0),
            copying: answering().filter(|follower| follower.is_complete != Some(true)).count(),
            slow_followers: slow_followers.map(|it| it.peer).collect(),
            state: self.standing(),
            requests: self.gauge.requests,
        }
    }
}
