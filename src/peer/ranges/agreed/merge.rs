//! Merging a range into the one below it, the *left* one.
//!
//! Both have the same voters, so each of those has a replica of both, and looks at the one for the sake of the other.
//!
//! ```text
//! left    Begin ─────────────────────────────▶ Commit      or      Abort ─────────▶ End
//! right          Freeze ─▶ frozen at every voter                          Thaw
//! ```
//!
//! Only the left log decides. The right range serves nothing from its freeze on, so no request can find both.
//! It thaws only on seeing the abort. That raises its epoch, and until then the left range changes nothing else,
//! so the abort is always there to be seen.

use super::context::Context;
use super::descriptor::RangeId;
use super::entry::{Change, MergeStep, Merging, Partner};
use super::groups::Groups;
use super::invariant::check;
use super::leadership::Follower;
use super::message::Word;
use super::operations::stays;
use super::replica::{Replica, Role};
use crate::key::RangeSet;
use crate::peer::io::timeouts::MERGE_ROUNDS;
use crate::routing::PeerId;

impl Groups {
    /// Logs the next step of a merge that the range has a part in, if we lead it.
    pub(super) fn advance_merge(&mut self, cx: &mut Context, id: RangeId) {
        let Some(replica) = self.replicas.get(id).filter(|replica| replica.takes_entries()) else { return };
        let step = self.step_as_right(replica).or_else(|| self.step_as_left(cx, replica));
        let Some(replica) = self.replicas.get_mut(id) else { return };
        if replica.is_free()
            && replica.goal.as_ref().is_some_and(|(goal, _)| goal.voters == replica.group.members().voters)
        {
            replica.goal = None;
        }
        if let Some(step) = step {
            if let (MergeStep::Begin(_), Some(leadership)) = (step, replica.leadership()) {
                (leadership.frozen, leadership.merge_began) = (Vec::new(), cx.io.now());
            }
            replica.propose_barrier(Change::Merge(step));
        }
    }

    /// Whether the range below is moving to this one's voters, as it does before a merge. If this one moved on
    /// meanwhile, say because the other has made a voter too full, the two could chase each other for good.
    pub(super) fn is_approached(&self, cx: &Context, id: RangeId) -> bool {
        let Some(right) = self.replicas.get(id) else { return false };
        let Some(left) = self.replicas.below(right.range()) else { return false };
        let voters = &right.descriptor().members.voters;
        voters.len() >= cx.io.settings().replicas
            && voters.iter().any(|peer| !left.descriptor().members.voters.contains(peer))
            && voters.iter().all(|&peer| left.group.members().includes(peer) && stays(cx, peer))
            && left.leader(cx).is_some()
    }

    fn step_as_left(&self, cx: &Context, left: &Replica) -> Option<MergeStep> {
        let (Role::Leader(leadership), members) = (&left.role, &left.descriptor().members) else {
            return None;
        };
        let right = self.replicas.above(left.range());
        match left.state.merging {
            Merging::No => {
                let (goal, _) = left.goal.as_ref().filter(|_| left.is_free())?;
                let right = right
                    .filter(|it| it.state.merging == Merging::No && it.descriptor().members == *members)?;
                // The right range will wait for the slowest voter.
                let is_prompt = |it: &Follower| it.slow_answers == 0 && !cx.is_absent(it.peer);
                let is_ready = goal.voters == members.voters && leadership.followers.iter().all(is_prompt);
                (goal.merges && is_ready).then_some(MergeStep::Begin(right.as_partner()))
            }
            Merging::Begun(_) if members.all().all(|peer| leadership.frozen.contains(&peer)) => {
                Some(MergeStep::Commit)
            }
            Merging::Begun(partner) => {
                let has_moved_on = right.is_none_or(|right| right.as_partner() != partner);
                let is_late = cx.io.since(leadership.merge_began) > cx.io.rounds(MERGE_ROUNDS);
                (has_moved_on || is_late || members.all().any(|peer| cx.is_absent(peer)))
                    .then_some(MergeStep::Abort)
            }
            Merging::Aborted(partner) => (leadership.thawed == Some(partner)).then_some(MergeStep::End),
            Merging::Frozen => None,
        }
    }

    fn step_as_right(&self, right: &Replica) -> Option<MergeStep> {
        if matches!(&right.role, Role::Leader(leadership) if leadership.aborted == Some(right.as_partner())) {
            return Some(MergeStep::Thaw);
        }
        match self.replicas.below(right.range())?.state.merging {
            Merging::Begun(partner)
                if partner == right.as_partner() && right.is_free() && right.goal.is_none() =>
            {
                Some(MergeStep::Freeze)
            }
            // Even if it never froze, or it still could on the word of a replica that has not seen the abort.
            Merging::Aborted(partner) if partner == right.as_partner() => Some(MergeStep::Thaw),
            _ => None,
        }
    }

    /// Tells the leader of the left range, if our replica of the right one is frozen for it and whole.
    pub(super) fn report_frozen(&mut self, cx: &mut Context, id: RangeId) {
        let is_frozen = |it: &&Replica| it.state.merging == Merging::Frozen && it.is_complete();
        if let Some(right) = self.replicas.get(id).filter(is_frozen)
            && let Some(left) = self.replicas.below(right.range())
            && left.state.merging == Merging::Begun(right.as_partner())
            && let Some(leader) = left.leader(cx)
        {
            // A restart must not undo the freeze. If we lead the left range, its next entry rests on that too.
            let saved = self.post.save(cx, id);
            self.post.expose(saved);
            self.post.tell(leader, left.id(), Word::Frozen(right.as_partner()));
        }
    }

    /// Tells the leader of the right range, if our replica of the left one has aborted their merge.
    pub(super) fn report_abort(&mut self, id: RangeId) {
        if let Some(right) = self.replicas.get(id)
            && let Role::Follower { leader } = right.role
            && let Some(left) = self.replicas.below(right.range())
            && left.state.merging == Merging::Aborted(right.as_partner())
        {
            self.post.tell(leader, id, Word::Aborted(right.as_partner()));
        }
    }

    /// Tells the leader of the left range, if the right one has moved on since their merge was aborted.
    pub(super) fn report_thaw(&mut self, cx: &Context, id: RangeId) {
        if let Some(left) = self.replicas.get(id)
            && let Merging::Aborted(partner) = left.state.merging
            && let Some(leader) = left.leader(cx)
        {
            let epoch = self.replicas.get(partner.id).map(|right| right.descriptor().epoch);
            if epoch.or(self.fences.get(&partner.id).copied()) > Some(partner.epoch) {
                self.post.tell(leader, id, Word::Thawed(partner));
            }
        }
    }

    pub(super) fn apply_merge_step(&mut self, cx: &mut Context, id: RangeId, step: MergeStep) {
        let Some(replica) = self.replicas.get_mut(id) else { return };
        if replica.leadership().is_some() {
            replica.tell_commit(cx, &mut self.post);
        }
        let state = &mut replica.state;
        match (step, state.merging) {
            (MergeStep::Begin(partner), _) => state.merging = Merging::Begun(partner),
            (MergeStep::Commit, Merging::Begun(partner)) => return self.absorb(cx, id, partner),
            (MergeStep::Abort, Merging::Begun(partner)) => state.merging = Merging::Aborted(partner),
            (MergeStep::End, _) => state.merging = Merging::No,
            (MergeStep::Freeze, _) => state.merging = Merging::Frozen,
            (MergeStep::Thaw, merging) => {
                state.descriptor.epoch = state.descriptor.epoch.next();
                state.merging = if merging == Merging::Frozen { Merging::No } else { merging };
            }
            (MergeStep::Commit | MergeStep::Abort, _) => {
                _ = check(false, "a merge has ended that never began")
            }
        }
        let range = replica.range().clone();
        self.replicas.note_reshaping();
        let beside = [self.replicas.below(&range), self.replicas.above(&range)].map(|it| it.map(Replica::id));
        for id in beside.into_iter().flatten().chain([id]) {
            self.report_frozen(cx, id);
            self.report_thaw(cx, id);
            self.touch(id);
        }
    }

    fn absorb(&mut self, cx: &mut Context, id: RangeId, partner: Partner) {
        let is_frozen =
            |right: &&Replica| right.as_partner() == partner && right.state.merging == Merging::Frozen;
        let is_there = self
            .replicas
            .get(id)
            .and_then(|left| self.replicas.above(left.range()).filter(is_frozen))
            .is_some();
        let right = check(is_there, "a merge was committed before this voter had frozen")
            .then(|| self.replicas.remove(partner.id));
        let Some(left) = self.replicas.get_mut(id) else { return };
        // With the wrong bounds it must not serve, lead or be copied.
        let Some(mut right) = right.flatten() else { return left.miss(cx, RangeSet::of(left.range())) };
        right.hold_reads(cx);
        let (whole, above) = (&mut left.state.descriptor, right.state.descriptor);
        (whole.range, whole.mark) = (whole.range.hull(&above.range), above.mark);
        whole.epoch = whole.epoch.max(above.epoch).next();
        self.fences.insert(partner.id, whole.epoch);
        self.post.save(cx, partner.id);
        left.state.results.merge(right.state.results);
        left.history.merge(right.history);
        left.state.merging = Merging::No;
        left.held.extend(right.held);
        left.miss(cx, right.copy.map(|copy| copy.into_missing()).unwrap_or_default());
    }
}

impl Replica {
    pub(super) fn as_partner(&self) -> Partner {
        Partner { id: self.id(), epoch: self.descriptor().epoch }
    }

    pub(super) fn hear_frozen(&mut self, from: PeerId, partner: Partner) {
        if self.state.merging == Merging::Begun(partner)
            && self.descriptor().members.includes(from)
            && let Some(leadership) =
                self.leadership().filter(|leadership| !leadership.frozen.contains(&from))
        {
            leadership.frozen.push(from);
        }
    }
}
