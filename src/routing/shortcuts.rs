//! The owners that answers have named, so that the next request for their range takes one hop.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::PeerId;
use crate::key::{Key, Range};

/// As many as `replicas` can be.
const MAX_OWNERS: usize = 32;

/// A range and all who keep it, as one of them says.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Owners {
    pub range: Range,
    pub peers: Vec<PeerId>,
    /// Of an agreed range.
    pub leader: Option<PeerId>,
}

/// One that is out of date costs a hop, and the answer then replaces it.
#[derive(Default)]
pub(crate) struct Shortcuts {
    /// By the start of the range, each with the count of answers at which it was last named. None overlap.
    by_start: BTreeMap<Key, (Owners, u64)>,
    answers: u64,
}

impl Shortcuts {
    pub(crate) fn to(&self, key: &Key) -> Option<&Owners> {
        let (_, (owners, _)) = self.by_start.range::<Key, _>(..=key).next_back()?;
        owners.range.contains(key).then_some(owners)
    }

    /// Keeps the `limit` ranges that were named last.
    pub(crate) fn learn(&mut self, mut owners: Owners, limit: usize) {
        self.answers += 1;
        owners.peers.truncate(MAX_OWNERS);
        let start = owners.range.start().clone();
        if let Some(known) = self.by_start.get_mut(&start).filter(|(known, _)| known.range == owners.range) {
            *known = (owners, self.answers);
            return;
        }
        self.by_start.retain(|_, (known, _)| !known.range.overlaps(&owners.range));
        self.by_start.insert(start, (owners, self.answers));
        while self.by_start.len() > limit {
            let oldest = self.by_start.values().map(|&(_, named)| named).min();
            self.by_start.retain(|_, (_, named)| Some(*named) != oldest);
        }
    }

    pub(crate) fn forget(&mut self, peer: PeerId) {
        for (owners, _) in self.by_start.values_mut() {
            owners.peers.retain(|&owner| owner != peer);
            owners.leader.take_if(|leader| *leader == peer);
        }
    }
}

#[test]
fn later_answers_replace_what_they_overlap_and_the_least_used_go_first() {
    let mut shortcuts = Shortcuts::default();
    for (prefix, peer) in [("a", 1), ("b", 2), ("c", 3), ("a", 1), ("cc", 4), ("d", 5)] {
        shortcuts.learn(
            Owners { range: Range::prefix(prefix.as_bytes()), peers: vec![PeerId(peer)], leader: None },
            3,
        );
    }
    let owner = |key: &str| shortcuts.to(&key.into()).map(|owners| owners.peers[0].0);
    assert_eq!(["a", "b", "c", "cc", "d"].map(owner), [Some(1), None, None, Some(4), Some(5)]);
}
