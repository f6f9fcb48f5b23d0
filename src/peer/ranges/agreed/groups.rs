//! All the Raft groups that one peer is a member of, and what it keeps for them together.

use std::collections::BTreeMap;

use super::descriptor::{Epoch, RangeId};
use super::polls::Polls;
use super::post::Post;
use super::replica::Replica;
use super::replicas::Replicas;
use crate::key::{Key, RangeSet};
use crate::peer::data::Pace;
use crate::peer::io::{Micros, RoundTrips};

#[derive(Default)]
pub(super) struct Groups {
    pub replicas: Replicas,
    /// For each range that we have had a replica of, the epoch at which that ended.
    pub fences: BTreeMap<RangeId, Epoch>,
    /// The operations that this peer has asked for, or keeps room for. It takes part in no others meanwhile.
    pub undertaking: Vec<Asked>,

    pub post: Post,
    pub polls: Polls,
    pub round_trips: RoundTrips,
    pub pace: Pace,
    /// The replicas that this event has changed.
    pub touched: Vec<RangeId>,
    pub is_restless: bool,

    /// Where we may have keys that others keep.
    pub doomed: RangeSet,
    pub gaps: RangeSet,
    pub rounds: u64,
    /// Where each of the chores of a round goes on.
    pub next_asked: Key,
    pub next_stray: Key,
    pub next_scrubbed: Key,
    pub next_tombstone: Key,
}

pub(super) struct Asked {
    pub range: RangeId,
    pub epoch: Epoch,
    pub since: Micros,
    /// Our rule that wants it, until its leader has taken it up.
    pub rule: Option<usize>,
}

impl Groups {
    pub(super) fn add(&mut self, replica: Replica) {
        self.touch(replica.id());
        self.doomed.remove(replica.range());
        self.replicas.insert(replica);
    }

    pub(super) fn touch(&mut self, id: RangeId) {
        self.is_restless = true;
        if self.touched.last() != Some(&id) {
            self.touched.push(id);
        }
    }
}
