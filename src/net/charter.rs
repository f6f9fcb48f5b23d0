//! The one set of rules that a cluster runs, and how it comes to change.
//!
//! Every node stores the cluster's *charter*: its rule file, and an edition. A node that has a later
//! edition than another sends its charter before anything else, and the other takes it.
//!
//! The rules that a node is started with count only when it founds a cluster. Otherwise, if they are
//! not what it was last started with, they are its *wish*. Nodes tell their wishes in their listings,
//! and one that finds them all the same issues the next edition. So does `pgrid rules apply`.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::peer::{Micros, Origin};
use crate::rules::{RuleFile, Rules};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Charter {
    pub edition: Edition,
    pub file: RuleFile,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Edition {
    /// Of the overlay. When two merge, the rules of the one that lives on hold.
    pub origin: Origin,
    /// 0 for a node's own rules, until it has met or founded a cluster that keeps a charter.
    pub version: u64,
    /// Of two with the same version, the earlier holds.
    pub issued: Micros,
    pub digest: u64,
}

/// What a node's listing says of its rules.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Stance {
    pub edition: Edition,
    /// The digest of the rules that it would rather run.
    pub wish: Option<u64>,
}

/// What a node stores of all this.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct StoredRules {
    pub charter: Charter,
    /// The digest of the rules that it was last started with.
    pub configured: u64,
    /// They have changed since the cluster's rules last did.
    pub is_wished: bool,
}

impl Edition {
    pub(super) fn outranks(&self, other: &Self) -> bool {
        let rank = |edition: &Self| {
            (Reverse(edition.origin), edition.version, Reverse(edition.issued), edition.digest)
        };
        rank(self) > rank(other)
    }
}

impl StoredRules {
    /// For a node that is started with `configured`, and may have `stored` others.
    pub(super) fn at_start(stored: Option<Self>, configured: &Rules, now: Micros) -> Self {
        let digest = configured.digest();
        let Some(stored) = stored else {
            let edition = Edition { origin: Origin::NONE, version: 0, issued: now, digest };
            return Self {
                charter: Charter { edition, file: configured.file() },
                configured: digest,
                is_wished: true,
            };
        };
        Self { configured: digest, is_wished: stored.is_wished || stored.configured != digest, ..stored }
    }
}
