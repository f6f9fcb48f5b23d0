//! Which cluster a node is of, and what follows when it meets a node of another.
//!
//! Merging two sets of keys would let either overwrite or delete the other's. So a cluster joins another only
//! while it has never been written to. A node that has stored a write knows so, and tells the rest.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::peer::Origin;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Affiliation {
    /// It names the cluster.
    pub origin: Origin,
    pub maturity: Maturity,
}

/// A cluster only ever goes down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Maturity {
    Alone,
    Formed,
    Written,
}

/// What another node is to us.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Relation {
    /// It is of our cluster, or of none yet.
    Member,
    /// We join its cluster.
    Senior(Affiliation),
    /// It joins ours.
    Junior,
    /// Neither can join the other.
    Rival,
}

impl Relation {
    pub(super) fn between(ours: Option<Affiliation>, theirs: Option<Affiliation>) -> Self {
        let rank = |affiliation: Affiliation| (affiliation.maturity, Reverse(affiliation.origin));
        match (ours, theirs) {
            (_, None) => Self::Member,
            (None, Some(theirs)) => Self::Senior(theirs),
            (Some(ours), Some(theirs)) if ours.origin == theirs.origin => Self::Member,
            (Some(ours), Some(theirs)) if ours.maturity.min(theirs.maturity) == Maturity::Written => {
                Self::Rival
            }
            (Some(ours), Some(theirs)) if rank(ours) < rank(theirs) => Self::Senior(theirs),
            _ => Self::Junior,
        }
    }
}

#[test]
fn a_cluster_that_has_been_written_to_joins_no_other_however_old() {
    use Maturity::{Alone, Formed, Written};

    let of = |founded, maturity| Affiliation { origin: Origin(founded, crate::PeerId(1)), maturity };
    let both_ways = |a, b| [Relation::between(Some(a), Some(b)), Relation::between(Some(b), Some(a))];
    for (senior, junior) in
        [(of(2, Written), of(1, Formed)), (of(2, Formed), of(1, Alone)), (of(1, Formed), of(2, Formed))]
    {
        assert_eq!(both_ways(junior, senior), [Relation::Senior(senior), Relation::Junior]);
    }
    assert_eq!(both_ways(of(1, Written), of(2, Written)), [Relation::Rival; 2]);
    assert_eq!(both_ways(of(1, Written), of(1, Formed)), [Relation::Member; 2]);
}
