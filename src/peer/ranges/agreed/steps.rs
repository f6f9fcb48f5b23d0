//! Giving each request and message to its replica, and letting the replicas do what follows from it.

use super::answers;
use super::context::Context;
use super::descriptor::{Descriptor, Epoch, Members, RangeId};
use super::entry::State;
use super::group::Ballot;
use super::groups::Groups;
use super::message::{Message, Word};
use super::replica::Replica;
use super::results::Results;
use crate::key::RangeSet;
use crate::peer::data::{Lookup, Operation};
use crate::routing::PeerId;

/// One step may allow the next, as when a sole voter commits at once. Any further ones wait for a beat.
const MAX_STEPS: usize = 64;

impl Groups {
    /// Starts our replicas of ranges that have no past. Each comes with whether our keys are the ones that count.
    pub(super) fn found(&mut self, cx: &Context, ranges: impl IntoIterator<Item = (Descriptor, bool)>) {
        for (descriptor, has_keys) in
            ranges.into_iter().filter(|(it, _)| it.members.is_sound() && it.members.includes(cx.id))
        {
            let is_new = !self.is_fenced(&descriptor) && self.replicas.get(descriptor.id).is_none();
            if is_new && self.replicas.overlapping(&descriptor.range).next().is_none() {
                let missing = if has_keys { RangeSet::default() } else { RangeSet::of(&descriptor.range) };
                self.add(Replica::new(
                    cx,
                    State::new(descriptor, Results::default()),
                    Ballot::default(),
                    missing,
                ));
            }
        }
    }

    /// Leaves an overlay in which nothing was ever written.
    pub(super) fn dissolve(&mut self, cx: &mut Context) {
        for id in self.replicas.ids() {
            let Some(replica) = self.replicas.get(id) else { continue };
            let epoch = Epoch { generation: u64::MAX, changes: 0 };
            self.retire(
                cx,
                id,
                &Descriptor { epoch, members: Members::default(), ..replica.descriptor().clone() },
            );
        }
        self.doomed = RangeSet::default();
    }

    /// Takes a request for a key that is on our card, or in a range that we know to be lost.
    pub(super) fn serve(&mut self, cx: &mut Context, lookup: Lookup) {
        let key = lookup.operation.key();
        let Some(replica) =
            self.replicas.around(key).map(Replica::id).and_then(|id| self.replicas.get_mut(id))
        else {
            if let Some(gap) = self.gaps.around(key) {
                answers::from_gap(cx, lookup, gap);
            }
            return;
        };
        match lookup.operation {
            Operation::Put { .. } | Operation::Retime(_) | Operation::Revise { .. } => {}
            _ => {
                replica.serve(cx, &mut self.polls, lookup);
                let id = replica.id();
                self.touch(id);
            }
        }
    }

    pub(super) fn receive(&mut self, cx: &mut Context, from: PeerId, message: Message) {
        match message {
            Message::To(id, word) => self.hear(cx, from, id, word),
            Message::Snapshot(snapshot) => self.take_snapshot(cx, from, *snapshot),
            Message::Poll(serial, ranges) => {
                let stands =
                    ranges.iter().filter_map(|&id| self.replicas.get(id)).map(Replica::stand_for_poll);
                let stands = stands.take(self.replicas.len()).collect();
                self.post.send(from, Message::Polled(serial, stands));
                for id in ranges.into_iter().filter(|&id| self.replicas.get(id).is_none()) {
                    self.post.tell(from, id, Word::Absent);
                }
            }
            Message::Polled(serial, stands) if self.polls.close(from, serial) => {
                for stand in stands {
                    self.touch(stand.range);
                    if let Some(replica) = self.replicas.get_mut(stand.range) {
                        replica.hear_stand(cx, from, serial, stand);
                    }
                }
            }
            Message::Polled(..) => {}
            Message::Described(descriptors) => self.hear_descriptors(cx, from, descriptors),
            Message::Offer(seen, operations) => self.consider_offer(cx, from, &seen, operations),
            Message::Ask(operation) => self.rule_on(cx, from, &operation),
            Message::Ruling(range, ruling) => self.hear_ruling(cx, range, ruling),
        }
    }

    pub(super) fn hear(&mut self, cx: &mut Context, from: PeerId, id: RangeId, word: Word) {
        if let (Word::Pull(pull), Some(replica)) = (&word, self.replicas.get_mut(id)) {
            replica.group.learn_commit(pull.applied);
            self.apply(cx, id);
        }
        let post = &mut self.post;
        let Some(replica) = self.replicas.get_mut(id) else {
            return match word {
                Word::PreVote { .. } | Word::Vote { .. } | Word::Append(_) => {
                    post.tell(from, id, Word::Absent)
                }
                Word::Pull(pull) => post.tell(from, id, Word::Chunk(pull.id, None)),
                _ => {}
            };
        };
        let is_reshaping = matches!(word, Word::Corrupt(_));
        match word {
            Word::Absent => replica.hear_absent(cx, post, from),
            Word::PreVote { last, may_stand } => replica.hear_pre_vote(cx, post, from, last, may_stand),
            Word::PreVoted { has_leader: true, .. } => replica.hear_of_leader(cx),
            Word::PreVoted { term, is_willing, .. } => replica.hear_backer(cx, post, from, term, is_willing),
            Word::Vote { term, last } => replica.vote(cx, post, from, term, last),
            Word::Voted { term } => replica.count_vote(cx, from, term),
            Word::TakeLead { term, goal } => replica.take_lead(cx, post, term, goal),
            Word::Append(append) => replica.append(cx, post, from, *append),
            Word::Appended(answer) => replica.hear_appended(cx, &mut self.round_trips, from, answer),
            Word::Committed(position) => replica.group.learn_commit(position),
            Word::Pull(pull) => replica.answer_pull(cx, post, from, *pull),
            Word::Chunk(pull, chunk) => {
                replica.take_chunk(cx, post, &mut self.pace, pull, chunk.map(|it| *it))
            }
            Word::Complete => replica.leadership().into_iter().for_each(|leadership| leadership.call(from)),
            Word::Frozen(partner) => replica.hear_frozen(from, partner),
            Word::Aborted(partner) => {
                replica.leadership().into_iter().for_each(|it| it.aborted = Some(partner))
            }
            Word::Thawed(partner) => {
                replica.leadership().into_iter().for_each(|it| it.thawed = Some(partner))
            }
            Word::Checksum { index, sum } => replica.hear_checksum(post, from, index, sum),
            Word::Corrupt(stretch) => replica.hear_of_corruption(cx, post, &stretch),
        }
        if is_reshaping {
            self.replicas.note_reshaping();
        }
        // The next message of this frame may be for a range that these entries make.
        self.apply(cx, id);
        self.touch(id);
    }

    /// Draws the consequences of an event, and sends what it has left to send.
    pub(super) fn advance(&mut self, cx: &mut Context) {
        let mut may_pull = false;
        while let Some(id) = self.touched.pop() {
            may_pull |= self.replicas.get(id).is_some_and(|replica| !replica.is_complete());
            self.settle(cx, id, false);
        }
        if may_pull {
            self.pull(cx);
        }
        self.advertise(cx);
        self.polls.send(cx, &mut self.post);
        self.post.flush(cx);
    }

    /// Has one replica do all that it can. With `is_beat` it also does what is not worth doing at every event.
    pub(super) fn settle(&mut self, cx: &mut Context, id: RangeId, is_beat: bool) {
        let logs = self.replicas.len().max(1);
        for _ in 0..MAX_STEPS {
            self.apply(cx, id);
            let Some(replica) = self.replicas.get_mut(id) else { return };
            let last = replica.group.last();
            let is_newly_complete = replica.finish_copy(cx, &mut self.post);
            replica.seek_leader(cx, &mut self.post);
            replica.hand_over(cx, &mut self.post);
            replica.change_members(cx);
            if is_newly_complete {
                self.replicas.note_reshaping();
            }
            self.advance_merge(cx, id);
            self.serve_waiting(cx, id, is_beat);
            let Some(replica) = self.replicas.get_mut(id) else { return };
            if replica.group.last() == last {
                break;
            }
        }
        if let Some(replica) = self.replicas.get_mut(id) {
            replica.save_log(cx, &mut self.post);
            replica.cut_log(cx, logs);
            replica.replicate(cx, &mut self.post, is_beat);
        }
    }

    fn serve_waiting(&mut self, cx: &mut Context, id: RangeId, is_beat: bool) {
        let Some(replica) = self.replicas.get_mut(id) else { return };
        let leader = replica.leader(cx);
        let may_serve = leader.is_some_and(|leader| leader != cx.id || replica.takes_entries());
        // Trying at every event would cost as much as there are requests.
        let circumstances = (leader, replica.state.applied.index, replica.takes_entries());
        if !replica.held.is_empty() && (is_beat || (may_serve && replica.tried_under != circumstances)) {
            replica.tried_under = circumstances;
            for (lookup, since) in std::mem::take(&mut replica.held) {
                if !replica.range().contains(lookup.operation.key()) {
                    cx.data.pass(cx.id, lookup.rerouted());
                } else if let Some(lookup) = replica.try_to_serve(cx, &mut self.polls, lookup) {
                    replica.held.push((lookup, since));
                }
            }
        }
        while let Some(lookup) = replica.next_read(cx) {
            replica.finish_read(cx, lookup);
        }
    }
}
