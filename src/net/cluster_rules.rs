//! The one set of rules that a cluster runs, and how it comes to change.
//!
//! Every node stores the cluster's rule file, with an edition. A node that has a later
//! edition than another sends its file before anything else, and the other takes it.
//!
//! The rules that a node is started with count only when it founds a cluster. Otherwise, if they are
//! not what it was last started with, they are its *wish*. Nodes tell their wishes in their listings,
//! and one that finds them all the same issues the next edition. So does `pgrid rules apply`.
//!
//! A new release may change a built-in file. That is a wish too, unless the cluster has left those rules behind.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::rule_migration::{Migrated, migrate};
use crate::peer::{Micros, Origin};
use crate::rules::{RuleFile, Rules};

const MAX_EARLIER_VERSIONS: usize = 20;
/// Of their texts together, since they travel in one frame.
const MAX_EARLIER_BYTES: usize = 2 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct ClusterRules {
    pub edition: Edition,
    pub file: RuleFile,
    /// What a migration could not carry over into `file`.
    #[serde(default)]
    pub left_out: Vec<String>,
    /// The last few before it, the latest first.
    #[serde(default)]
    earlier: Vec<Version>,
}

/// Rules that a cluster runs, or once ran.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Version {
    pub number: u64,
    /// The date.
    pub issued: Micros,
    pub file: RuleFile,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Edition {
    /// Of the overlay. A node that joins another takes the rules of that one.
    pub origin: Origin,
    /// 0 for a node's own rules, until it has met or founded a cluster that stores its rules.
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
    #[serde(rename = "charter")]
    pub in_force: ClusterRules,
    /// The digest of the rules that it was last started with.
    pub configured: u64,
    /// The digest of how they were asked for, which a new release does not change.
    #[serde(default)]
    pub asked_for: Option<u64>,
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

impl ClusterRules {
    /// The edition that follows this one.
    pub(super) fn next(&self, rules: &Rules, issued: Micros) -> Self {
        let version = self.edition.version.saturating_add(1);
        let mut room = MAX_EARLIER_BYTES;
        let fits = |earlier: &Version| {
            room.checked_sub(earlier.file.text.len()).inspect(|left| room = *left).is_some()
        };
        Self {
            edition: Edition { version, issued, digest: rules.digest(), ..self.edition },
            file: rules.file(),
            left_out: Vec::new(),
            earlier: self.versions().take(MAX_EARLIER_VERSIONS).take_while(fits).collect(),
        }
    }

    /// This one first.
    pub(super) fn versions(&self) -> impl Iterator<Item = Version> {
        let Edition { version: number, issued, .. } = self.edition;
        [Version { number, issued, file: self.file.clone() }].into_iter().chain(self.earlier.iter().cloned())
    }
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
    /// For a node of `overlay` that has stored none, and runs `rules`.
    pub(super) fn first(rules: &Rules, overlay: Origin, now: Micros) -> Self {
        let edition = Edition { origin: overlay, version: 0, issued: now, digest: rules.digest() };
        Self {
            in_force: ClusterRules { edition, file: rules.file(), left_out: Vec::new(), earlier: Vec::new() },
            configured: rules.digest(),
            asked_for: None,
            wish: if overlay == Origin::NONE { Wish::Consenting } else { Wish::Wanted },
        }
    }

    /// For a node of `overlay` that is started with `configured`.
    pub(super) fn at_start(mut self, configured: &Rules, overlay: Origin) -> Self {
        if overlay == Origin::NONE {
            self.in_force.edition.origin = overlay;
        }
        let asked_for = Some(request_digest(configured));
        let was_in_force = self.configured == self.in_force.edition.digest;
        let is_asked_anew = self.asked_for.is_some() && self.asked_for != asked_for;
        if self.configured != configured.digest() && (was_in_force || is_asked_anew) {
            self.wish = Wish::Wanted;
        }
        Self { configured: configured.digest(), asked_for, ..self }
    }

    /// Brings rules from format 4 up to date. Every node comes to the same edition. `compiler` has the catalog.
    pub(super) fn migrated(mut self, compiler: &Rules) -> Self {
        if let Some(Migrated { rules, left_out }) = migrate(&self.in_force.file, compiler) {
            let earlier = self.in_force.edition.digest;
            if !left_out.is_empty() {
                // The file as it was stays on record, as the version before.
                self.in_force =
                    ClusterRules { left_out, ..self.in_force.next(&rules, self.in_force.edition.issued) };
            }
            self.in_force.edition.digest = rules.digest();
            self.configured = if self.configured == earlier { rules.digest() } else { self.configured };
            self.in_force.file = rules.file();
        }
        self
    }
}

/// Of the name if the rules are built in and of the file's own text if not, and of what was set.
fn request_digest(rules: &Rules) -> u64 {
    let asked_for = if Rules::is_built_in(rules.name()) { rules.name() } else { rules.as_written() };
    let mut lines = vec![asked_for.to_owned()];
    lines.extend(rules.file().overrides.iter().map(|(name, value)| format!("{name}={value}")));
    xxh3_64(lines.join("\n").as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::PeerId;
    use crate::rules::Catalog;

    /// The wish of a node that was started with `pgrid` in a cluster that runs `running`, and now with `configured`.
    fn wish_after_restart(running: &Rules, configured: &Rules) -> Wish {
        let overlay = Origin(1, PeerId(1));
        let mut stored =
            StoredRules::first(&Rules::default(), overlay, 0).at_start(&Rules::default(), overlay);
        (stored.in_force.edition.digest, stored.wish) = (running.digest(), Wish::Overruled);
        stored.at_start(configured, overlay).wish
    }

    #[test]
    fn a_release_that_changes_a_built_in_file_does_not_undo_applied_rules() {
        let (released, applied) = (Rules::default(), Rules::default().set("patience", 9).unwrap());
        let text = released.text().replace("heavy = 1.35", "heavy = 1.3");
        let next_release = Rules::parse("pgrid", &text, &Catalog::standard()).unwrap();
        assert_eq!(wish_after_restart(&applied, &next_release), Wish::Overruled);
        assert_eq!(wish_after_restart(&released, &next_release), Wish::Wanted);
        assert_eq!(wish_after_restart(&applied, &next_release.set("patience", 7).unwrap()), Wish::Wanted);
    }
}
