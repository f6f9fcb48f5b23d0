//! The rules that a node is started with.
//!
//! A node that is given none must not take a cluster away from the rules that it has. So its default is
//! whichever of the two defaults the cluster runs, and `pgrid-cluster` only in a new one.

use crate::rules::{RuleError, Rules};

const DEFAULT: &str = "pgrid-cluster";
/// What a node of the first release runs if it is given no rules. It stores none, and sends none.
pub(super) const FIRST_DEFAULT: &str = "pgrid";

#[derive(Clone)]
pub(crate) enum Preference {
    Named(Rules),
    /// Each default that can take the node's parameters. A new cluster gets the first.
    Default(Rules, Option<Rules>),
}

impl Preference {
    /// The defaults, with these parameters changed.
    pub(crate) fn default_with(overrides: &[(String, String)]) -> Result<Self, RuleError> {
        let adjusted = |name| {
            overrides.iter().try_fold(Rules::built_in(name)?, |rules, (name, value)| rules.set(name, value))
        };
        match (adjusted(DEFAULT), adjusted(FIRST_DEFAULT)) {
            (Ok(rules), other) => Ok(Self::Default(rules, other.ok())),
            (Err(_), Ok(rules)) => Ok(Self::Default(rules, None)),
            (Err(error), Err(_)) => Err(error),
        }
    }

    pub(super) fn for_a_new_cluster(&self) -> &Rules {
        let (Self::Named(rules) | Self::Default(rules, _)) = self;
        rules
    }

    /// What the node would have a cluster run whose rules are called `running`, if it has a wish.
    pub(super) fn in_place_of(&self, running: &str) -> Option<&Rules> {
        match self {
            Self::Named(rules) => Some(rules),
            Self::Default(first, second) => {
                [first].into_iter().chain(second).find(|rules| rules.name() == running)
            }
        }
    }

    /// The same, or else what it would have in a new cluster.
    pub(super) fn beside(&self, running: &str) -> &Rules {
        self.in_place_of(running).unwrap_or(self.for_a_new_cluster())
    }
}

impl Default for Preference {
    fn default() -> Self {
        Self::default_with(&[]).expect("the built-in rule files are tested")
    }
}
