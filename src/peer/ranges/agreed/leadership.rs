//! What only a leader has: how far each follower is, and the commands that await their entries.

use std::collections::{BTreeMap, VecDeque};

use super::context::Context;
use super::entry::Partner;
use crate::key::{Key, Range};
use crate::peer::data::{CommandId, Sender, Verdict};
use crate::peer::io::{Attempts, Id, Micros};
use crate::routing::PeerId;
use crate::store::Head;

pub(super) struct Leadership {
    pub since: Micros,
    pub followers: Vec<Follower>,
    /// The index of the first entry of its term.
    pub first: u64,
    /// No command is evaluated until this index is applied, since that may change any key or the bounds.
    pub barrier: u64,
    /// The index of its last change of members. A voter that has not acknowledged it may have died unnoticed.
    pub last_change: u64,
    /// What the entries that are not applied yet make of the keys that they touch, and the index of the last that does.
    pub pending: BTreeMap<Key, (u64, Option<Head>)>,
    /// For those entries: whom to tell what.
    pub clients: BTreeMap<CommandId, (Sender, Verdict)>,
    /// The follower that it is handing the lead to, and since when. It takes no commands meanwhile.
    pub transferee: Option<(PeerId, Micros)>,
    /// The voters whose replica of the range above is frozen, and when the merge began.
    pub frozen: Vec<PeerId>,
    pub merge_began: Micros,
    /// A follower has seen the abort of the merge that this range is the right one of.
    pub aborted: Option<Partner>,
    /// A replica has seen the right range move on, after the abort of the merge that this is the left one of.
    pub thawed: Option<Partner>,
    pub scrub: Option<Scrub>,
    /// For each run of entries that is not committed yet: its last index, and the count of changes that syncs it.
    unsynced: VecDeque<(u64, u64)>,
}

/// A voter or a learner, as its leader sees it.
pub(super) struct Follower {
    pub peer: PeerId,
    /// Up to this index it has synced the leader's log.
    pub matched: u64,
    /// The index after which the next run starts, or `None` if it needs a snapshot.
    pub resume: Option<u64>,
    /// What it knows to be committed.
    pub committed: u64,
    /// `None` until it has answered.
    pub is_complete: Option<bool>,
    /// One run is on its way at a time, and the entries that come meanwhile share the next.
    pub flight: Option<Flight>,
    /// Of what it has not answered.
    pub attempts: Attempts,
    /// It is to be sent a run, even an empty one.
    pub is_called: bool,
    /// How many of its answers have taken more than a beat or two since it was last prompt, and when the last did.
    pub slow_answers: u8,
    pub slow_at: Micros,
    /// What it has last said of itself.
    pub is_quick: bool,
}

/// The comparison that a leader has under way.
pub(super) struct Scrub {
    pub index: u64,
    pub stretch: Range,
    pub sums: Vec<(PeerId, u64)>,
}

#[derive(Clone, Copy)]
pub(super) struct Flight {
    pub id: Id,
    pub bytes: usize,
}

impl Leadership {
    pub(super) fn new(cx: &Context, first: u64) -> Self {
        let (followers, pending, clients, transferee, frozen, scrub, unsynced) = Default::default();
        let since = cx.io.now();
        Self {
            since,
            followers,
            first,
            barrier: first,
            last_change: first,
            pending,
            clients,
            transferee,
            frozen,
            merge_began: since,
            aborted: None,
            thawed: None,
            scrub,
            unsynced,
        }
    }

    pub(super) fn follower(&self, peer: PeerId) -> Option<&Follower> {
        self.followers.iter().find(|follower| follower.peer == peer)
    }

    pub(super) fn follower_mut(&mut self, peer: PeerId) -> Option<&mut Follower> {
        self.followers.iter_mut().find(|follower| follower.peer == peer)
    }

    /// Keeps track of exactly `peers`.
    pub(super) fn follow(&mut self, peers: impl Iterator<Item = PeerId> + Clone) {
        self.followers.retain(|follower| peers.clone().any(|peer| peer == follower.peer));
        for peer in peers {
            if self.follower(peer).is_none() {
                self.followers.push(Follower::new(peer, self.first - 1));
            }
        }
    }

    pub(super) fn call(&mut self, peer: PeerId) {
        self.follower_mut(peer).into_iter().for_each(|follower| follower.is_called = true);
    }

    pub(super) fn call_all(&mut self) {
        self.followers.iter_mut().for_each(|follower| follower.is_called = true);
    }

    /// The log up to `index` is synced once so many `changes` are.
    pub(super) fn note_logged(&mut self, index: u64, changes: u64) {
        self.unsynced.push_back((index, changes));
    }

    /// The count of changes by which our own copy of the log is synced up to `committed`.
    pub(super) fn synced_by(&mut self, committed: u64, applied: u64) -> u64 {
        while self.unsynced.pop_front_if(|(index, _)| *index < committed).is_some() {}
        self.unsynced.front().filter(|_| committed > applied).map_or(0, |&(_, changes)| changes)
    }
}

impl Follower {
    fn new(peer: PeerId, resume: u64) -> Self {
        Self {
            peer,
            matched: 0,
            resume: Some(resume),
            committed: 0,
            is_complete: None,
            flight: None,
            attempts: Attempts::default(),
            is_called: true,
            slow_answers: 0,
            slow_at: 0,
            is_quick: false,
        }
    }

    /// A peer that crawls may give many prompt answers between two stalls, so those just after one do not count.
    pub(super) fn note_answer(&mut self, cx: &mut Context, is_prompt: bool) {
        if !is_prompt {
            (self.slow_answers, self.slow_at) = (self.slow_answers.saturating_add(1), cx.io.now());
            cx.note_answer(false);
        } else if self.slow_answers == 0 || cx.io.since(self.slow_at) > cx.io.rounds(1) {
            self.slow_answers = 0;
            cx.note_answer(true);
        }
    }

    pub(super) fn is_prompt(&self) -> bool {
        self.is_complete.is_some() && self.slow_answers == 0
    }

    /// Whether it has left something unanswered for `span`.
    pub(super) fn has_ignored_for(&self, cx: &Context, span: Micros) -> bool {
        self.attempts.count > 0 && cx.io.since(self.attempts.first) > span
    }
}
