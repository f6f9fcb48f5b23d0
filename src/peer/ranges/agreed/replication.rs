//! Bringing the leader's log to the other members.
//!
//! A replica that is still copying its keys cannot lead. So it is given only entries that are already committed, and
//! no entry ever rests on it.

use super::context::Context;
use super::descriptor::Position;
use super::entry::LogEntry;
use super::group::Run;
use super::leadership::{Flight, Follower};
use super::message::{Append, Appended, Message, Snapshot, Word};
use super::post::Post;
use super::replica::{Replica, Role};
use crate::peer::io::timeouts::{APPEND_BEATS, UNHEARD_LEADER_ROUNDS};
use crate::peer::io::{Attempts, Id, RoundTrips};
use crate::peer::route::Question;
use crate::routing::PeerId;
use crate::store::LARGE_VALUE_LEN;

/// A run ends with the entry that takes it beyond this.
const RUN_BYTES: usize = 512 << 10;
/// The most that one log keeps of applied entries, for a member that is slow. Beyond it that member gets a snapshot.
const SLOW_MEMBER_BYTES: usize = 24 << 20;
/// While all the logs of a peer exceed this, each keeps only its share of it.
const ALL_LOGS_BYTES: usize = 96 << 20;
/// What they all keep for members that are down, so that those need no snapshot after a short absence.
const ABSENT_MEMBER_BYTES: usize = 32 << 20;

impl Replica {
    /// Sends each follower what it lacks. That an entry is committed it tells only if it `is_due`, or with other entries.
    pub(super) fn replicate(&mut self, cx: &mut Context, post: &mut Post, is_due: bool) {
        let Role::Leader(leadership) = &mut self.role else { return };
        let own = cx.id;
        leadership.follow(self.group.members().all().filter(move |&peer| peer != own));
        let (last, committed, range) =
            (self.group.last().index, self.group.committed(), self.state.descriptor.id);
        for follower in leadership.followers.iter_mut().filter(|follower| follower.flight.is_none()) {
            let until = if follower.is_complete == Some(false) { committed.index } else { last };
            let has_news = follower.matched < until || (is_due && follower.committed < committed.index);
            // A snapshot is of no use to a learner until it names that learner.
            let is_named = self.state.descriptor.members.includes(follower.peer);
            if !(is_named && (has_news || follower.is_called)) || cx.is_absent(follower.peer) {
                continue;
            }
            // What was not answered may still be on its way, so a repeat only asks how far the follower is.
            let mut room = if follower.attempts.count == 0 { RUN_BYTES } else { 0 };
            let fits = |entry: &LogEntry| {
                let fits = room > 0;
                room = room.saturating_sub(entry.bytes());
                fits
            };
            let (id, term) = (cx.io.fresh_id(), self.group.term());
            let after = follower.resume.map(|after| after.max(self.group.start().index));
            let message = match after.and_then(|after| self.group.run(after, until, fits)) {
                Some(run) => Message::To(
                    range,
                    Word::Append(Box::new(Append { id, term, run, committed, cut: self.cut })),
                ),
                None => Message::Snapshot(Snapshot::of(cx, id, term, &self.state, &self.history)),
            };
            (follower.flight, follower.is_called) = (Some(Flight { id, bytes: message.payload() }), false);
            follower.attempts.add(cx.io.now());
            post.send(follower.peer, message);
        }
    }

    pub(super) fn append(&mut self, cx: &mut Context, post: &mut Post, from: PeerId, append: Append) {
        let Append { id, term, mut run, committed, cut } = append;
        self.observe(cx, from, term);
        if term == self.group.term() && !self.group.is_leader() {
            if !self.is_complete() {
                run.entries.truncate(committed.index.saturating_sub(run.after.index) as usize);
            }
            self.group.append(from, term, committed, &run);
            if self.leader(cx) != Some(from) {
                self.lose_leader(cx);
                self.role = Role::Follower { leader: from };
            }
            self.cut = cut;
        }
        self.acknowledge(cx, post, from, id, &run);
    }

    /// Tells the sender of `run` how far we are.
    pub(super) fn acknowledge(&mut self, cx: &mut Context, post: &mut Post, to: PeerId, id: Id, run: &Run) {
        self.promise_log(cx, post);
        let committed = self.group.committed();
        let appended = Appended {
            id,
            term: self.group.term(),
            shared: Some(run.last())
                .filter(|&end| self.group.contains(end))
                .unwrap_or_default()
                .max(committed),
            last: self.group.last(),
            committed: committed.index,
            is_complete: self.is_complete(),
            is_quick: cx.is_quick(),
        };
        post.tell(to, self.id(), Word::Appended(appended));
    }

    pub(super) fn hear_appended(
        &mut self,
        cx: &mut Context,
        trips: &mut RoundTrips,
        from: PeerId,
        answer: Appended,
    ) {
        self.observe(cx, from, answer.term);
        let Role::Leader(leadership) = &mut self.role else { return };
        let Some(follower) = leadership.follower_mut(from).filter(|_| answer.term == self.group.term())
        else {
            return;
        };
        let held: Option<Position> =
            [answer.last, answer.shared].into_iter().find(|&it| self.group.contains(it));
        if follower.flight.is_none_or(|flight| flight.bytes < LARGE_VALUE_LEN) && follower.attempts.count > 0
        {
            let is_prompt = follower.attempts.count == 1
                && follower.flight.is_some_and(|flight| flight.id == answer.id)
                && cx.io.since(follower.attempts.last) <= cx.io.beats(APPEND_BEATS);
            follower.note_answer(cx, is_prompt);
        }
        // A late answer still shows what the follower has. If that is news, a repeat has nothing left to ask.
        let is_news = follower.attempts.count > 1 && held.is_some_and(|held| held.index > follower.matched);
        if let Some(flight) = follower.flight.take_if(|flight| flight.id == answer.id || is_news) {
            trips.note(cx.io.clock(), follower.attempts, flight.bytes, 0);
            follower.is_quick = answer.is_quick;
            (follower.resume, follower.is_complete) = (held.map(|held| held.index), Some(answer.is_complete));
            follower.is_called |= held.is_none();
            follower.attempts = Attempts::default();
        } else if follower.attempts.count > 0 {
            follower.attempts.first = follower.attempts.last;
        }
        follower.committed = follower.committed.max(answer.committed);
        if let Some(held) = held {
            follower.matched = follower.matched.max(held.index);
            follower.resume = follower.resume.max(Some(follower.matched));
            self.group.acknowledge(from, answer.term, held);
        }
    }

    /// `peer` has no replica of the range.
    pub(super) fn hear_absent(&mut self, cx: &mut Context, post: &mut Post, peer: PeerId) {
        match &mut self.role {
            Role::Leader(leadership) => {
                // If it has refused the snapshot, the next goes when this one is overdue.
                if let Some(follower) = leadership.follower_mut(peer).filter(|it| it.resume.is_some()) {
                    *follower =
                        Follower { resume: None, flight: None, is_called: true, matched: 0, ..*follower };
                    (follower.is_complete, follower.attempts) = (Some(false), Attempts::default());
                }
            }
            Role::Follower { leader } if *leader == peer => self.lose_leader(cx),
            Role::Follower { .. } => {}
            // It may have missed the split that made the range, and its vote may be needed. Or it has been removed,
            // and knows who has the range now. Once for each try, since either message may bring the same answer again.
            Role::Leaderless(it)
                if self.state.descriptor.members.includes(peer) && !it.absent.contains(&peer) =>
            {
                it.absent.push(peer);
                post.send(
                    peer,
                    Message::Snapshot(Snapshot::of(cx, 0, self.group.term(), &self.state, &self.history)),
                );
                cx.router.ask_through(peer, cx.members, Question::Descriptor, self.range().start().clone());
            }
            Role::Leaderless(_) => {}
        }
    }

    /// Gives up on answers that are overdue, and on the lead if no majority answers.
    pub(super) fn watch_followers(&mut self, cx: &mut Context, trips: &RoundTrips) {
        let Role::Leader(leadership) = &mut self.role else { return };
        let mut is_any_newly_overdue = false;
        for follower in &mut leadership.followers {
            // Its word that it has finished may be lost, and only an answer shows that it is prompt again.
            follower.is_called |= follower.is_complete == Some(false) || follower.slow_answers > 0;
            let wait = |flight: &Flight| {
                let least = cx.io.beats(APPEND_BEATS << follower.attempts.count.saturating_sub(1).min(3));
                trips.timeout(cx.io.clock(), follower.attempts, flight.bytes).max(least)
            };
            if follower.flight.take_if(|flight| cx.io.since(follower.attempts.last) > wait(flight)).is_some()
            {
                cx.suspect(follower.peer);
                follower.is_called = true;
                is_any_newly_overdue |= follower.attempts.count == 1;
            }
        }
        // In an idle range the others may be out of reach too, and nothing else would show it.
        if is_any_newly_overdue {
            leadership.call_all();
        }
        let is_heard = |follower: &Follower| {
            let is_slow = follower.flight.is_some_and(|flight| flight.bytes >= LARGE_VALUE_LEN);
            let is_deaf = !is_slow && follower.has_ignored_for(cx, cx.io.rounds(UNHEARD_LEADER_ROUNDS));
            !is_deaf && !cx.is_absent(follower.peer)
        };
        if !self.group.members().is_majority(|peer| leadership.follower(peer).is_none_or(is_heard)) {
            self.lose_leader(cx);
        }
    }

    /// Forgets the applied entries that no member needs, or that there is no room for. The peer has so many `logs`.
    pub(super) fn cut_log(&mut self, cx: &Context, logs: usize) {
        if let Role::Leader(leadership) = &self.role {
            let is_crowded = cx.mode.health.log_bytes > ALL_LOGS_BYTES;
            let for_slow = SLOW_MEMBER_BYTES.min(if is_crowded { ALL_LOGS_BYTES / logs } else { usize::MAX });
            let needs = |peer: PeerId| {
                // A leader that has just been elected has no record of its followers yet.
                let matched = leadership.follower(peer).map_or(0, |follower| follower.matched);
                let kept = if cx.is_absent(peer) { ABSENT_MEMBER_BYTES / logs } else { for_slow };
                if self.group.bytes() > kept { matched.max(self.group.cut_for(kept)) } else { matched }
            };
            let others = self.group.members().all().filter(|&peer| peer != cx.id);
            self.cut = others.map(needs).fold(self.state.applied.index, u64::min);
        }
        self.group.cut(self.cut.min(self.state.applied.index));
    }
}
