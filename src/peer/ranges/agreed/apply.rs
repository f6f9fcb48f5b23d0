//! Applying committed entries to the store, and to the state beside it.

use std::sync::Arc;

use super::context::Context;
use super::descriptor::{Descriptor, Members, RangeId};
use super::entry::{Change, Cut, LogEntry, State, Write};
use super::group::Ballot;
use super::groups::Groups;
use super::invariant::check;
use super::message::{Message, Word};
use super::post::Post;
use super::replica::{Backlog, Replica, Role};
use crate::key::Key;
use crate::peer::data::Outcome;
use crate::store::{Lifetime, Record};

/// So many keys are deleted in one go, lest other requests wait.
pub(super) const DISCARD_STEP: usize = 8192;

impl Groups {
    /// Applies what the replica of `id` knows to be committed. That may create other replicas, or end some.
    pub(super) fn apply(&mut self, cx: &mut Context, id: RangeId) {
        let Some(replica) = self.replicas.get_mut(id) else { return };
        replica.save_log(cx, &mut self.post);
        let before = replica.state.applied;
        while let Some(replica) = self.replicas.get_mut(id)
            && !replica.has_applied_all()
            && !replica.copy.as_ref().is_some_and(|copy| copy.is_pulling())
            && let Some((position, entry)) = replica.group.entry(replica.state.applied.index + 1)
        {
            let (committed, applied) = (replica.group.committed().index, replica.state.applied.index);
            self.post.expose(
                replica.leadership().map_or(0, |leadership| leadership.synced_by(committed, applied)),
            );
            if let Some(Write::Clear(range)) = entry.write()
                && let Some(range) = range.intersect(&replica.descriptor().range)
                && cx.data.store_mut().discard(&range, DISCARD_STEP).is_some()
            {
                self.post.save(cx, id);
                break;
            }
            replica.state.applied = position;
            match entry {
                LogEntry::Term(_) => {}
                LogEntry::Members(members) => self.apply_members(cx, id, members),
                LogEntry::Change(change) => self.apply_change(cx, id, &change),
            }
        }
        if self.replicas.get(id).is_some_and(|replica| replica.state.applied != before) {
            self.post.save(cx, id);
        }
    }

    fn apply_change(&mut self, cx: &mut Context, id: RangeId, change: &Arc<Change>) {
        let Some(replica) = self.replicas.get_mut(id) else { return };
        match &**change {
            Change::Command(receipt, write) => {
                // Every replica does the work, so each counts it. Else the rules at one would undo those at another.
                if let Some(write) = write
                    && replica.apply_write(cx, write)
                    && replica.is_complete()
                    && replica.backlog.is_none()
                {
                    cx.note_demand(write.key());
                }
                replica.state.results.record(receipt);
                cx.mode.health.is_written = true;
                if let Some((sender, verdict)) =
                    replica.leadership().and_then(|it| it.clients.remove(&receipt.command))
                {
                    replica.answer(cx, sender, Outcome::Verdict(verdict));
                }
            }
            Change::Expire(keys) => {
                for key in keys {
                    replica.apply_write(cx, &Write::Delete(key.clone()));
                }
                cx.data.store_mut().note_expiries(keys.len());
            }
            Change::Split(mark, cuts) => self.apply_split(cx, id, *mark, cuts),
            Change::Merge(step) => self.apply_merge_step(cx, id, *step),
            Change::ChooseLeader(chosen) => replica.state.chosen_leader = Some(*chosen),
            Change::Decide(decision) => {
                replica.history.record(decision.clone());
                cx.mode.decisions.extend(replica.leadership().map(|_| decision.clone()));
            }
            Change::CallOff => replica.history.call_off(),
            Change::Scrub(stretch) => replica.report_checksum(cx, stretch),
        }
    }

    fn apply_members(&mut self, cx: &mut Context, id: RangeId, members: Members) {
        let Some(replica) = self.replicas.get_mut(id) else { return };
        let descriptor = &mut replica.state.descriptor;
        let removed = Vec::from_iter(descriptor.members.all().filter(|&peer| !members.includes(peer)));
        (descriptor.members, descriptor.epoch) = (members, descriptor.epoch.next());
        let descriptor = descriptor.clone();
        if replica.leadership().is_some() {
            replica.tell_commit(cx, &mut self.post);
            for peer in removed.into_iter().filter(|&peer| peer != cx.id) {
                self.post.send(peer, Message::Described(vec![descriptor.clone()]));
            }
        }
        if matches!(replica.role, Role::Follower { leader } if !descriptor.members.includes(leader)) {
            replica.lose_leader(cx);
            replica.give_candidate_time(cx);
        }
        // A later entry that is already in our log may add us again.
        if !descriptor.members.includes(cx.id) && !replica.group.members().includes(cx.id) {
            replica.leave_lead(cx, &mut self.post);
            self.retire(cx, id, &descriptor);
        }
        self.replicas.note_reshaping();
    }

    /// Each piece starts a group of its own, with the same members and the same memory of commands.
    fn apply_split(&mut self, cx: &mut Context, id: RangeId, mark: u32, cuts: &[Cut]) {
        let Some(replica) = self.replicas.get_mut(id) else { return };
        let is_leader = replica.leadership().is_some();
        if is_leader {
            // They must apply the split before they are asked for votes in its pieces.
            replica.tell_commit(cx, &mut self.post);
        }
        replica.state.note_split();
        let whole = &mut replica.state.descriptor;
        (whole.epoch, whole.mark) = (whole.epoch.next(), mark);
        let mut pieces = Vec::new();
        for cut in cuts.iter().rev() {
            let Some((rest, range)) = whole.range.split_at(&cut.start) else { continue };
            whole.range = rest;
            let missing = replica.copy.as_mut().map(|copy| copy.split_off(&range)).unwrap_or_default();
            let descriptor = Descriptor { id: cut.id, range, mark: cut.mark, ..whole.clone() };
            let chosen_leader = replica.state.chosen_leader;
            let state = State { chosen_leader, ..State::new(descriptor, replica.state.results.clone()) };
            let backlog = replica.backlog.map(|_| Backlog::Unknown);
            let history = replica.history.clone();
            pieces.push(Replica { backlog, history, ..Replica::new(cx, state, Ballot::default(), missing) });
        }
        let goals = std::mem::take(&mut replica.goals_of_pieces);
        for mut piece in pieces {
            // We may have had this piece since, by a snapshot, and been removed from it.
            if self.is_fenced(piece.descriptor()) || self.replicas.get(piece.id()).is_some() {
                cx.holdings.expect_leftovers();
                continue;
            }
            let goal = goals.iter().find(|(id, _)| *id == piece.id());
            piece.goal = goal.map(|(_, goal)| (goal.clone(), cx.io.now()));
            if is_leader {
                piece.stand(cx, &mut self.post)
            } else {
                piece.give_candidate_time(cx)
            }
            self.add(piece);
        }
    }
}

impl Replica {
    /// Returns whether it is about one key, and that was there.
    pub(super) fn apply_write(&mut self, cx: &mut Context, write: &Write) -> bool {
        let (key, index): (&Key, u64) = (write.key(), self.state.applied.index);
        let is_ours = check(self.range().contains(key), "a key was logged in another key's range");
        let existed = match write {
            _ if !is_ours => false,
            Write::Keep(_) => return true,
            Write::Put(entry) => cx.data.store_mut().set(key, entry.record.clone()),
            Write::Delete(_) => cx.data.store_mut().remove(key),
            Write::Retime(_, deadline) => cx.data.store().get(key).is_some_and(|record| {
                cx.data.store_mut().set(key, Record { lifetime: Lifetime::until(*deadline), ..record })
            }),
            Write::Clear(_) => false,
        };
        cx.data.note_write(cx.io);
        if let Some(leadership) = self.leadership()
            && leadership.pending.get(key).is_some_and(|&(last, _)| last <= index)
        {
            leadership.pending.remove(key);
        }
        existed
    }

    /// For an entry that the others should apply at once.
    pub(super) fn tell_commit(&self, cx: &Context, post: &mut Post) {
        self.other_replicas(cx)
            .for_each(|peer| post.tell(peer, self.id(), Word::Committed(self.state.applied)));
    }
}
