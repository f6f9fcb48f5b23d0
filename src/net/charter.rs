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
    pub wish: Wish,
}

/// What a node makes of the rules that it was started with, if they are not the cluster's.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Wish {
    /// The cluster's have changed since they did.
    Overruled,
    /// It joined with them. It goes along with a change to them, and does not make one.
    Consenting,
    /// It was restarted with them.
    Wanted,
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
    /// For a node of `overlay` that is started with `configured`, and may have `stored` others.
    pub(super) fn at_start(stored: Option<Self>, configured: &Rules, overlay: Origin, now: Micros) -> Self {
        let digest = configured.digest();
        let Some(mut stored) = stored else {
            let edition = Edition { origin: overlay, version: 0, issued: now, digest };
            let wish = if overlay == Origin::NONE { Wish::Consenting } else { Wish::Wanted };
            return Self { charter: Charter { edition, file: configured.file() }, configured: digest, wish };
        };
        if overlay == Origin::NONE {
            stored.charter.edition.origin = overlay;
        }
        if std::mem::replace(&mut stored.configured, digest) != digest {
            stored.wish = Wish::Wanted;
        }
        stored
    }
}
