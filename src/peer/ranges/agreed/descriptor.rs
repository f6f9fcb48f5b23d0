//! What a range is and who keeps it. Only the range's own log changes that.

use serde::{Deserialize, Serialize};

use crate::key::Range;
use crate::routing::PeerId;
use crate::store::Stamp;

/// Far more than `replicas` can be, twice over.
const MAX_MEMBERS: usize = 256;

/// Names a Raft group. A range keeps its id for as long as it keeps its first key, and no id is used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct RangeId(pub u64);

/// Of two descriptors that have a key in common, the one with the greater epoch is the later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Epoch {
    /// When the range was last started anew, by a conversion or after a loss, or 0.
    pub generation: Stamp,
    /// Counts the changes of bounds and of members.
    pub changes: u64,
}

/// A place in a log. Two logs that have the same position have the same entries up to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Position {
    pub term: u64,
    pub index: u64,
}

/// Each list is sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Members {
    pub voters: Vec<PeerId>,
    /// While the voters change, these are the next ones, and a decision needs a majority of both.
    pub incoming: Vec<PeerId>,
    /// They get the log, and have no vote yet.
    pub learners: Vec<PeerId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Descriptor {
    pub id: RangeId,
    pub range: Range,
    /// What the strategy has written on it.
    pub mark: u32,
    pub epoch: Epoch,
    pub members: Members,
}

impl Epoch {
    pub(super) fn next(self) -> Self {
        Self { changes: self.changes.saturating_add(1), ..self }
    }
}

impl Position {
    /// Whether counting on from it cannot overflow.
    pub(super) fn is_sound(self) -> bool {
        self.term.max(self.index) < 1 << 62
    }
}

impl Members {
    pub(crate) fn of(voters: impl IntoIterator<Item = PeerId>) -> Self {
        Self { voters: sorted(voters), ..Self::default() }
    }

    /// Each once.
    pub(crate) fn all(&self) -> impl Iterator<Item = PeerId> + Clone {
        self.electorate().chain(self.learners.iter().copied())
    }

    /// Those that have a vote, each once.
    pub(super) fn electorate(&self) -> impl Iterator<Item = PeerId> + Clone {
        let newcomers = self.incoming.iter().filter(|peer| !self.voters.contains(peer));
        self.voters.iter().chain(newcomers).copied()
    }

    pub(super) fn includes(&self, peer: PeerId) -> bool {
        self.all().any(|member| member == peer)
    }

    pub(super) fn has_vote(&self, peer: PeerId) -> bool {
        self.voters.contains(&peer) || self.incoming.contains(&peer)
    }

    /// Whether those that `counts` picks can decide.
    pub(super) fn is_majority(&self, counts: impl Fn(PeerId) -> bool) -> bool {
        let is_most_of =
            |peers: &[PeerId]| 2 * peers.iter().filter(|&&peer| counts(peer)).count() > peers.len();
        is_most_of(&self.voters) && (self.incoming.is_empty() || is_most_of(&self.incoming))
    }

    /// Whether nobody is joining or leaving.
    pub(crate) fn is_settled(&self) -> bool {
        self.incoming.is_empty() && self.learners.is_empty()
    }

    /// Whether a leader could have made it.
    pub(super) fn is_sound(&self) -> bool {
        let is_a_set = |peers: &&Vec<PeerId>| peers.len() <= MAX_MEMBERS && peers.is_sorted_by(|a, b| a < b);
        [&self.voters, &self.incoming, &self.learners].iter().all(is_a_set)
            && !self.voters.is_empty()
            && !self.learners.iter().any(|&learner| self.has_vote(learner))
    }
}

impl Descriptor {
    /// Of a range that has no past.
    pub(crate) fn new(id: RangeId, range: Range, members: Members) -> Self {
        Self { id, range, mark: 0, epoch: Epoch::default(), members }
    }

    /// Whether this shows that `earlier` has been merged into another range, or replaced after a loss.
    pub(super) fn supplants(&self, earlier: &Self) -> bool {
        self.id != earlier.id && self.epoch > earlier.epoch && self.range.contains(earlier.range.start())
    }
}

pub(super) fn sorted(peers: impl IntoIterator<Item = PeerId>) -> Vec<PeerId> {
    let mut peers = Vec::from_iter(peers);
    peers.sort_unstable();
    peers.dedup();
    peers
}
