//! Giving a replica the keys that the log no longer has.
//!
//! A snapshot is only the state beside the keys. The replica follows the log from there at once, and *pulls* the keys
//! a stretch at a time, leaving out those that it already has. While a pull is under way it applies nothing, and its
//! source has applied at least as much. So a stretch is never behind the replica, though it may be ahead. Entries
//! hold effects, so applying them once more does no harm, and the copy is exact when the replica has caught up with
//! the furthest of its sources. A split on the way only shares out what is missing.

use super::context::Context;
use super::copy::{Copy, OpenPull};
use super::descriptor::RangeId;
use super::entry::State;
use super::group::{Ballot, Run};
use super::groups::Groups;
use super::history::History;
use super::message::{Chunk, Message, Pull, Snapshot, Word};
use super::post::Post;
use super::replica::Replica;
use crate::key::{Key, RangeSet};
use crate::peer::data::{CHUNK, Pace};
use crate::peer::io::timeouts::APPEND_BEATS;
use crate::peer::io::{Attempts, Errand, Id};
use crate::routing::PeerId;
use crate::store::{Head, Reader, Sought, Take};

/// Of all the ranges of one peer.
const MAX_PULLS: usize = 2;
const MAX_DOUBLINGS: u32 = 6;

impl Snapshot {
    pub(super) fn of(cx: &Context, id: Id, term: u64, state: &State, history: &History) -> Box<Self> {
        let range = &state.descriptor.range;
        let (references, demand) = (cx.router.table().seen_from(range), cx.data.demand().export(range));
        Box::new(Self { id, term, state: state.clone(), references, demand, history: history.clone() })
    }
}

impl Groups {
    pub(super) fn take_snapshot(&mut self, cx: &mut Context, from: PeerId, snapshot: Snapshot) {
        let Snapshot { id, term, state, references, demand, history } = snapshot;
        let (descriptor, start) = (state.descriptor.clone(), Run::empty(state.applied));
        if !(start.is_sound(term) && descriptor.members.is_sound() && term < 1 << 62) {
            return;
        }
        self.learn(cx, &descriptor);
        // A split in our log would go with that log, and the pieces may need our copy.
        if let Some(replica) = self.replicas.get_mut(descriptor.id) {
            state.splits.iter().for_each(|&split| replica.group.learn_commit(split));
            self.apply(cx, descriptor.id);
        }
        let needs_it = self.replicas.get_mut(descriptor.id).is_none_or(|replica| {
            replica.observe(cx, from, term);
            replica.group.learn_commit(state.applied);
            replica.group.committed().index < state.applied.index
        });
        if needs_it {
            if !self.make_way_for(cx, &descriptor) {
                return;
            }
            let earlier = self.replicas.remove(descriptor.id);
            let ballot =
                earlier.as_ref().map_or(Ballot { term, vote: None }, |earlier| earlier.group.ballot());
            let mut replica = Replica::new(cx, state, ballot, RangeSet::of(&descriptor.range));
            replica.history.merge(history);
            replica.give_candidate_time(cx);
            if let Some(mut earlier) = earlier {
                earlier.hold_reads(cx);
                (replica.held, replica.backlog) = (earlier.held, earlier.backlog);
                cx.holdings.expect_leftovers();
            }
            self.add(replica);
            self.advertise(cx);
            cx.learn(references);
            cx.data.inherit_demand(cx.members.card(), &descriptor.range, demand);
            cx.mode.health.counts.snapshots += 1;
        }
        if let Some(replica) = self.replicas.get_mut(descriptor.id) {
            replica.acknowledge(cx, &mut self.post, from, id, &start);
            self.touch(descriptor.id);
        }
    }

    /// Starts as many pulls as may be under way. Voters come before learners, since a majority may need them.
    pub(super) fn pull(&mut self, cx: &mut Context) {
        let copying = || self.replicas.iter().filter_map(|replica| Some((replica, replica.copy.as_ref()?)));
        let room = MAX_PULLS.saturating_sub(copying().filter(|(_, copy)| copy.is_pulling()).count());
        let is_due = |(replica, copy): &(&Replica, &Copy)| {
            !(copy.is_pulling() || copy.is_resting || copy.missing.is_empty()) && replica.has_applied_all()
        };
        let mut due = Vec::from_iter(
            copying()
                .filter(is_due)
                .map(|(replica, _)| (!replica.group.members().has_vote(cx.id), replica.id())),
        );
        due.retain(|&(is_learner, _)| !is_learner || (self.pace.is_free(cx.io) && !cx.card().is_full));
        due.sort_by_key(|&(is_learner, _)| is_learner);
        for (_, id) in due.into_iter().take(room) {
            self.replicas.get_mut(id).into_iter().for_each(|replica| replica.pull(cx, &mut self.post));
        }
    }
}

impl Replica {
    /// Has `stretch` pulled again. Until then the replica neither serves nor leads.
    pub(super) fn miss(&mut self, cx: &Context, stretch: RangeSet) {
        match &mut self.copy {
            _ if stretch.is_empty() => return,
            Some(copy) => copy.missing.extend(stretch),
            None => self.copy = Copy::of(stretch),
        }
        if self.leadership().is_some() {
            self.lose_leader(cx);
        }
        self.hold_reads(cx);
    }

    fn pull(&mut self, cx: &mut Context, post: &mut Post) {
        let source = cx.any_trusted(self.group.members().electorate());
        let (range, epoch, applied) = (self.id(), self.descriptor().epoch, self.state.applied);
        let Some(copy) = &mut self.copy else { return };
        let (Some(source), Some(missing)) = (source, copy.missing.iter().next()) else {
            return copy.is_resting = true;
        };
        let (mut prints, mut stretch) = (Vec::new(), missing.clone());
        cx.data.store().scan(missing, |key, head| {
            if prints.len() == CHUNK.entries {
                stretch = missing.until(key).unwrap_or(missing.clone());
                return false;
            }
            prints.push(head.fingerprint(key));
            true
        });
        prints.sort_unstable();
        let (id, mut attempts) = (cx.io.fresh_id(), Attempts::default());
        attempts.add(cx.io.now());
        copy.pull = Some(OpenPull { id, source, stretch: stretch.clone(), attempts });
        post.tell(source, range, Word::Pull(Box::new(Pull { id, epoch, applied, stretch, prints })));
    }

    /// The caller has applied what it could of all that the pull shows to be committed.
    pub(super) fn answer_pull(&self, cx: &mut Context, post: &mut Post, to: PeerId, pull: Pull) {
        let (Pull { id, epoch, applied, stretch, prints }, range) = (pull, self.id());
        let is_far_enough = self.has_applied_all() && self.state.applied.index >= applied.index;
        if !(self.is_complete()
            && is_far_enough
            && self.descriptor().epoch == epoch
            && self.range().covers(&stretch))
        {
            return post.tell(to, range, Word::Chunk(id, None));
        }
        let (applied, is_busy, enough) =
            (self.state.applied, cx.data.has_clients(cx.io), CHUNK.entries + prints.len());
        let job = move |reader: Reader<'_>| {
            let mut shared = Vec::new();
            let (entries, until) = reader.page(CHUNK, |key: &Key, head: &Head| {
                match prints.binary_search(&head.fingerprint(key)) {
                    // A tombstone is left from before a conversion, and stands for nothing.
                    _ if head.value.is_none() => {}
                    Ok(at) => shared.push(prints[at]),
                    Err(_) => return Take::All,
                }
                Take::Nothing
            });
            shared.sort_unstable();
            Box::new(Chunk { applied, until, entries, shared, is_busy })
        };
        let read = cx.data.store().read(&stretch, Sought::Entries, enough, job);
        let answer = move |chunk| Some((to, vec![Message::To(range, Word::Chunk(id, Some(chunk)))]));
        cx.mode.outbox.send_after(Errand::Read, read, answer);
    }

    pub(super) fn take_chunk(
        &mut self,
        cx: &mut Context,
        post: &mut Post,
        pace: &mut Pace,
        id: Id,
        chunk: Option<Chunk>,
    ) {
        let range: RangeId = self.id();
        let Some(copy) = &mut self.copy else { return };
        let Some(pull) = copy.pull.take_if(|pull| pull.id == id) else { return };
        let answered = |chunk: &Chunk| {
            chunk.until.as_ref().map_or(Some(pull.stretch.clone()), |it| pull.stretch.until(it))
        };
        let Some((answered, mut chunk)) = chunk.and_then(|chunk| Some((answered(&chunk)?, chunk))) else {
            return copy.is_resting = true;
        };
        chunk.entries.retain(|entry| answered.contains(&entry.key));
        let mut surplus = Vec::new();
        cx.data.store().scan(&answered, |key, head| {
            let is_sent = || chunk.entries.binary_search_by(|entry| entry.key.cmp(key)).is_ok();
            if chunk.shared.binary_search(&head.fingerprint(key)).is_err() && !is_sent() {
                surplus.push(key.clone());
            }
            true
        });
        surplus.iter().for_each(|key| _ = cx.data.store_mut().remove(key));
        let (entries, bytes) =
            (chunk.entries.len(), chunk.entries.iter().map(|it| it.record.size(&it.key)).sum());
        pace.charge(cx.io, pull.attempts, entries, bytes, chunk.is_busy || cx.data.has_clients(cx.io));
        cx.note_received(&chunk.entries);
        chunk.entries.into_iter().for_each(|entry| _ = cx.data.store_mut().set(&entry.key, entry.record));
        copy.missing.remove(&answered);
        copy.failures = 0;
        copy.ahead = copy.ahead.max(chunk.applied.index);
        self.group.learn_commit(chunk.applied);
        post.save(cx, range);
    }

    /// Returns whether the copy has just become exact.
    pub(super) fn finish_copy(&mut self, cx: &mut Context, post: &mut Post) -> bool {
        let applied = self.state.applied.index;
        let is_done = self.copy.take_if(|copy| copy.missing.is_empty() && copy.ahead <= applied).is_some();
        if is_done {
            self.logged = post.save(cx, self.id());
            // The leader holds entries back until it hears of this.
            if let Some(leader) = self.leader(cx) {
                post.tell(leader, self.id(), Word::Complete);
            }
        }
        is_done
    }

    pub(super) fn watch_pull(&mut self, cx: &mut Context, pace: &Pace) {
        let Some(copy) = &mut self.copy else { return };
        copy.is_resting = false;
        let Some(pull) = &copy.pull else { return };
        // A source that is only slow gets longer each time.
        let wait = pace.timeout(cx.io, pull.attempts).max(cx.io.beats(APPEND_BEATS)) << copy.failures;
        if cx.io.since(pull.attempts.last) > wait {
            cx.suspect(pull.source);
            (copy.pull, copy.failures) = (None, (copy.failures + 1).min(MAX_DOUBLINGS));
        }
    }
}
