//! Agreed ranges: each range is a Raft group, whose log decides its keys, its bounds and its members.
//!
//! The algorithm is that of Ongaro and Ousterhout, "In Search of an Understandable Consensus Algorithm". Nothing here
//! decides where ranges are cut or who keeps them. The rules ask, and a range's leader does what is safe.
//!
//! | For | See |
//! | --- | --- |
//! | One replica | `descriptor`, `entry`, `group`, `replica`, `leadership` |
//! | Its log | `election`, `replication`, `apply`, `saved`, `backlog` |
//! | Requests | `serving`, `reads`, `commands`, `results` |
//! | Changes of ranges | `proposals`, `operations`, `snapshot`, `merge`, `retirement` |
//! | Damage and loss | `scrub`, `loss` |
//! | All the replicas of a peer | `replicas`, `post`, `upkeep`, `health` |

mod apply;
mod backlog;
mod commands;
mod descriptor;
mod election;
mod entry;
mod group;
mod health;
mod invariant;
mod leadership;
mod loss;
mod merge;
mod message;
mod operations;
mod post;
mod proposals;
mod reads;
mod replica;
mod replicas;
mod replication;
mod results;
mod retirement;
mod saved;
mod scrub;
mod serving;
mod snapshot;
#[cfg(test)]
mod tests;
mod upkeep;

use std::collections::BTreeMap;

pub(crate) use descriptor::{Descriptor, Epoch, Members, Position, RangeId};
pub(crate) use health::{Activity, Counts, Health, ReplicaHealth};
#[cfg(all(test, feature = "node"))]
pub(crate) use invariant::PEERS_MAY_LIE;
pub(crate) use loss::{Remnant, heirs_of};
pub(super) use message::Message;
pub(super) use results::{Closed, CommandId, Verdict};
pub(crate) use saved::RangeNote;

use super::Core;
use super::message::{Lookup, Message as PeerMessage, Operation};
use super::pace::Pace;
use super::round_trip::RoundTrips;
use crate::key::{Key, RangeSet};
use crate::routing::PeerId;
use entry::State;
use group::Ballot;
use message::Word;
use post::Post;
use proposals::Undertaking;
use reads::Polls;
use replica::Replica;
use replicas::Replicas;
use results::Results;

/// One step may allow the next, as when a sole voter commits at once. Any further ones wait for a beat.
const MAX_STEPS: usize = 64;

#[derive(Default)]
pub(super) struct Agreed {
    replicas: Replicas,
    /// For each range that we have had a replica of, the epoch at which that ended.
    fences: BTreeMap<RangeId, Epoch>,
    undertaking: Option<Undertaking>,

    post: Post,
    polls: Polls,
    round_trips: RoundTrips,
    pace: Pace,
    /// The replicas that this event has changed.
    touched: Vec<RangeId>,
    is_restless: bool,

    /// Where we may have keys that others keep.
    doomed: RangeSet,
    gaps: RangeSet,
    rounds: u64,
    /// Where each of the chores of a round goes on.
    next_asked: Key,
    next_stray: Key,
    next_scrubbed: Key,
    next_tombstone: Key,
}

impl Agreed {
    /// With the replicas that `notes` were saved of.
    pub(super) fn new(core: &mut Core, notes: Vec<RangeNote>) -> Self {
        core.health = Some(Box::default());
        let mut agreed = Self { polls: Polls::after(core.ids.first()), ..Self::default() };
        notes.into_iter().for_each(|note| agreed.restore(core, note));
        agreed.replicas.note_reshaping();
        agreed
    }

    /// Starts our replicas of ranges that have no past. Each comes with whether our keys are the ones that count.
    pub(super) fn found(&mut self, core: &Core, ranges: impl IntoIterator<Item = (Descriptor, bool)>) {
        for (descriptor, has_keys) in
            ranges.into_iter().filter(|(it, _)| it.members.is_sound() && it.members.includes(core.id))
        {
            let is_new = !self.is_fenced(&descriptor) && self.replicas.get(descriptor.id).is_none();
            if is_new && self.replicas.overlapping(&descriptor.range).next().is_none() {
                let missing = if has_keys { RangeSet::default() } else { RangeSet::of(&descriptor.range) };
                self.add(Replica::new(
                    core,
                    State::new(descriptor, Results::default()),
                    Ballot::default(),
                    missing,
                ));
            }
        }
    }

    /// Leaves an overlay in which nothing was ever written.
    pub(super) fn dissolve(&mut self, core: &mut Core) {
        for id in self.replicas.ids() {
            let Some(replica) = self.replicas.get(id) else { continue };
            let epoch = Epoch { generation: u64::MAX, changes: 0 };
            self.retire(
                core,
                id,
                &Descriptor { epoch, members: Members::default(), ..replica.descriptor().clone() },
            );
        }
        self.doomed = RangeSet::default();
    }

    /// Whether it needs the next beat.
    pub(super) fn is_active(&self) -> bool {
        self.is_restless || self.polls.is_active()
    }

    pub(super) fn has_replicas(&self) -> bool {
        self.replicas.len() > 0
    }

    pub(super) fn cap_copying(&mut self, bytes_a_second: u64) {
        self.pace.cap = Some(bytes_a_second);
    }

    /// Takes a request for a key that is on our card, or in a range that we know to be lost.
    pub(super) fn serve(&mut self, core: &mut Core, lookup: Lookup) {
        let key = lookup.operation.key();
        let Some(replica) =
            self.replicas.around(key).map(Replica::id).and_then(|id| self.replicas.get_mut(id))
        else {
            if let Some(gap) = self.gaps.around(key) {
                super::reads::serve_gap(core, lookup, gap);
            }
            return;
        };
        match lookup.operation {
            Operation::Identify(_) => {
                self.post.send(lookup.origin, Message::Described(vec![replica.descriptor().clone()]))
            }
            Operation::Put { .. } | Operation::Retime(_) | Operation::Revise { .. } => {}
            _ => {
                replica.serve(core, &mut self.polls, lookup);
                let id = replica.id();
                self.touch(id);
            }
        }
    }

    pub(super) fn receive(&mut self, core: &mut Core, from: PeerId, message: Message) {
        match message {
            Message::To(id, word) => self.hear(core, from, id, word),
            Message::Snapshot(snapshot) => self.take_snapshot(core, from, *snapshot),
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
                        replica.hear_stand(core, from, serial, stand);
                    }
                }
            }
            Message::Polled(..) => {}
            Message::Described(descriptors) => self.hear_descriptors(core, from, descriptors),
            Message::Offer(seen, operations) => self.consider_offer(core, from, &seen, operations),
            Message::Ask(operation) => self.rule_on(core, from, &operation),
            Message::Ruling(range, is_taken) => self.hear_ruling(core, range, is_taken),
        }
    }

    fn hear(&mut self, core: &mut Core, from: PeerId, id: RangeId, word: Word) {
        if let (Word::Pull(pull), Some(replica)) = (&word, self.replicas.get_mut(id)) {
            replica.group.learn_commit(pull.applied);
            self.apply(core, id);
        }
        let post = &mut self.post;
        let Some(replica) = self.replicas.get_mut(id) else {
            return match word {
                Word::Canvass { .. } | Word::Vote { .. } | Word::Append(_) => {
                    post.tell(from, id, Word::Absent)
                }
                Word::Pull(pull) => post.tell(from, id, Word::Chunk(pull.id, None)),
                _ => {}
            };
        };
        let is_reshaping = matches!(word, Word::Spoilt(_));
        match word {
            Word::Absent => replica.hear_absent(core, post, from),
            Word::Canvass { last, may_stand } => replica.hear_canvass(core, post, from, last, may_stand),
            Word::Canvassed { has_leader: true, .. } => replica.hear_of_leader(core),
            Word::Canvassed { term, is_willing, .. } => {
                replica.hear_backer(core, post, from, term, is_willing)
            }
            Word::Vote { term, last } => replica.vote(core, post, from, term, last),
            Word::Voted { term } => replica.count_vote(core, from, term),
            Word::TakeLead { term, goal } => replica.take_lead(core, post, term, goal),
            Word::Append(append) => replica.append(core, post, from, *append),
            Word::Appended(answer) => replica.hear_appended(core, &mut self.round_trips, from, answer),
            Word::Committed(position) => replica.group.learn_commit(position),
            Word::Pull(pull) => replica.answer_pull(core, post, from, *pull),
            Word::Chunk(pull, chunk) => {
                replica.take_chunk(core, post, &mut self.pace, pull, chunk.map(|it| *it))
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
            Word::Spoilt(stretch) => replica.hear_spoilt(core, post, &stretch),
        }
        if is_reshaping {
            self.replicas.note_reshaping();
        }
        // The next message of this frame may be for a range that these entries make.
        self.apply(core, id);
        self.touch(id);
    }

    /// Draws the consequences of an event, and sends what it has left to send.
    pub(super) fn advance(&mut self, core: &mut Core) {
        let mut may_pull = false;
        while let Some(id) = self.touched.pop() {
            may_pull |= self.replicas.get(id).is_some_and(|replica| !replica.is_complete());
            self.settle(core, id, false);
        }
        if may_pull {
            self.pull(core);
        }
        self.advertise(core);
        self.polls.send(core, &mut self.post);
        self.post.flush(core);
    }

    /// Ends an event.
    pub(super) fn seal(&mut self, core: &mut Core) {
        self.post.seal(core);
    }

    /// Has one replica do all that it can. With `is_beat` it also does what is not worth doing at every event.
    fn settle(&mut self, core: &mut Core, id: RangeId, is_beat: bool) {
        let logs = self.replicas.len().max(1);
        for _ in 0..MAX_STEPS {
            self.apply(core, id);
            let Some(replica) = self.replicas.get_mut(id) else { return };
            let last = replica.group.last();
            let is_newly_complete = replica.finish_copy(core, &mut self.post);
            replica.seek_leader(core, &mut self.post);
            replica.hand_over(core, &mut self.post);
            replica.change_members(core);
            if is_newly_complete {
                self.replicas.note_reshaping();
            }
            self.advance_merge(core, id);
            self.serve_waiting(core, id, is_beat);
            let Some(replica) = self.replicas.get_mut(id) else { return };
            if replica.group.last() == last {
                break;
            }
        }
        if let Some(replica) = self.replicas.get_mut(id) {
            replica.save_log(core, &mut self.post);
            replica.cut_log(core, logs);
            replica.replicate(core, &mut self.post, is_beat);
        }
    }

    fn serve_waiting(&mut self, core: &mut Core, id: RangeId, is_beat: bool) {
        let Some(replica) = self.replicas.get_mut(id) else { return };
        let leader = replica.leader(core);
        let may_serve = leader.is_some_and(|leader| leader != core.id || replica.takes_entries());
        // Trying at every event would cost as much as there are requests.
        let circumstances = (leader, replica.state.applied.index, replica.takes_entries());
        if !replica.held.is_empty() && (is_beat || (may_serve && replica.tried_under != circumstances)) {
            replica.tried_under = circumstances;
            for (lookup, since) in std::mem::take(&mut replica.held) {
                if !replica.range().contains(lookup.operation.key()) {
                    core.send(core.id, PeerMessage::Lookup(Box::new(Lookup { via: None, ..lookup })));
                } else if let Some(lookup) = replica.try_to_serve(core, &mut self.polls, lookup) {
                    replica.held.push((lookup, since));
                }
            }
        }
        while let Some(lookup) = replica.next_read(core) {
            replica.finish_read(core, lookup);
        }
    }

    fn add(&mut self, replica: Replica) {
        self.touch(replica.id());
        self.doomed.remove(replica.range());
        self.replicas.insert(replica);
    }

    fn touch(&mut self, id: RangeId) {
        self.is_restless = true;
        if self.touched.last() != Some(&id) {
            self.touched.push(id);
        }
    }
}
