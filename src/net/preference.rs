//! The rules that a node is started with.

use crate::rules::{RuleError, Rules};

const DEFAULT: &str = "pgrid-cluster";
/// Data format 1 stores no rules, and its nodes ran these unless they were given others.
const OF_FORMAT_1: &str = "pgrid";

#[derive(Clone)]
pub(crate) enum Preference {
    Named(Rules),
    /// A node that is given no rules must not take its cluster away from those that it has.
    Default(Rules),
}

impl Preference {
    /// The default, with these parameters changed.
    pub(crate) fn default_with(overrides: &[(String, String)]) -> Result<Self, RuleError> {
        Rules::built_in(DEFAULT)?.with_overrides(overrides.to_vec()).map(Self::Default)
    }

    pub(super) fn rules(&self) -> &Rules {
        let (Self::Named(rules) | Self::Default(rules)) = self;
        rules
    }

    pub(super) fn for_format_1(&self) -> Result<Rules, RuleError> {
        match self {
            Self::Named(rules) => Ok(rules.clone()),
            Self::Default(rules) => Rules::built_in(OF_FORMAT_1)?.with_overrides(rules.file().overrides),
        }
    }

    /// Whether it would replace a cluster's rules that are called `running`.
    pub(super) fn competes_with(&self, running: &str) -> bool {
        matches!(self, Self::Named(_)) || running == DEFAULT
    }

    /// Whether the operator has chosen neither the rules nor a parameter.
    pub(super) fn is_silent(&self) -> bool {
        matches!(self, Self::Default(rules) if rules.file().overrides.is_empty())
    }
}

impl Default for Preference {
    fn default() -> Self {
        Self::default_with(&[]).expect("the built-in rule files are tested")
    }
}
