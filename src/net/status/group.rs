//! A node's replicas of agreed ranges.

use serde::{Deserialize, Serialize};

use super::{Bounds, Status};
use crate::key::{Key, KeySpace, Range};
use crate::peer::{Epoch, Position, ReplicaHealth, ReplicaState};

/// A voter that lacks more committed entries than this is not just between two messages.
const LAGGING_ENTRIES: u64 = 256;

/// One range's Raft group, as one replica sees it. Nodes are named by their ids.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Group {
    pub range: Bounds,
    pub leader: Option<u64>,
    pub voters: Vec<u64>,
    /// While the voters change, those that will be left.
    pub incoming: Vec<u64>,
    pub learners: Vec<u64>,
    pub epoch: Epoch,
    /// The end of this replica's log.
    pub last: Position,
    /// Whether this replica has all the keys.
    pub is_complete: bool,
    /// At the leader: the committed entries that its furthest answering voter lacks, and the members that are copying.
    pub lag: u64,
    pub copying: usize,
}

impl Group {
    pub(in crate::net) fn of(replica: &ReplicaHealth, space: KeySpace) -> Self {
        let (descriptor, members) = (&replica.descriptor, &replica.descriptor.members);
        Self {
            range: space.hex_bounds(&descriptor.range),
            leader: replica.leader.map(|leader| leader.0),
            voters: members
                .all()
                .filter(|peer| !members.learners.contains(peer))
                .map(|peer| peer.0)
                .collect(),
            incoming: members.incoming.iter().map(|peer| peer.0).collect(),
            learners: members.learners.iter().map(|peer| peer.0).collect(),
            epoch: descriptor.epoch,
            last: replica.last,
            is_complete: replica.state != ReplicaState::Copying,
            lag: replica.lag,
            copying: replica.copying,
        }
    }

    /// Once any change of voters is over.
    pub(crate) fn next_voters(&self) -> &[u64] {
        if self.incoming.is_empty() { &self.voters } else { &self.incoming }
    }

    pub(crate) fn has_a_member_behind(&self) -> bool {
        self.lag > LAGGING_ENTRIES || self.copying > 0
    }
}

impl Status {
    pub(crate) fn groups_led(&self) -> impl Iterator<Item = &Group> {
        self.groups.iter().filter(|group| group.leader == Some(self.id))
    }
}

pub(crate) fn range_of((start, end): &Bounds) -> Option<Range> {
    let key = |bound: &String| hex::decode(bound).ok().map(Key::from);
    Range::new(key(start)?, end.as_ref().map_or(Some(None), |end| key(end).map(Some))?)
}
