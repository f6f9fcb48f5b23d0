//! The rule files that are built in.

use std::path::Path;

use crate::rules::{BuiltInFile, Catalog, RuleError, Rules, unknown};

macro_rules! files {
    ($directory:literal: $($name:literal),*) => {
        &[$(BuiltInFile { name: $name, text: include_str!(concat!("../../", $directory, "/", $name, ".toml")) }),*]
    };
}

const RULE_SETS: &[BuiltInFile] = files!["rules":
    "pgrid", "pgrid-cluster", "pgrid-eager", "pgrid-paper", "hashing", "slots", "slots-largest", "items",
    "items-ordered", "virtual-servers", "partitions", "buckets"
];

/// The plumbing that rule sets share. These are for extending, and balance nothing by themselves.
pub(crate) const BASES: &[BuiltInFile] =
    files!["rules/shared": "bit-paths", "sole-owner", "intervals", "ring"];

pub(super) fn register(catalog: &mut Catalog) {
    RULE_SETS.iter().chain(BASES).for_each(|&file| catalog.file(file));
}

impl Rules {
    /// The names of the built-in rule sets. The first is the simulator's default.
    pub fn built_in_names() -> impl Iterator<Item = &'static str> {
        RULE_SETS.iter().map(|file| file.name)
    }

    pub(crate) fn is_built_in(name: &str) -> bool {
        Self::built_in_names().any(|known| known == name)
    }

    /// The built-in rule set `name`.
    pub fn built_in(name: &str) -> Result<Self, RuleError> {
        let found = RULE_SETS.iter().find(|file| file.name == name);
        let file = found.ok_or_else(|| RuleError::new(unknown("rule set", name, Self::built_in_names())))?;
        Self::parse(name, file.text, &Catalog::standard())
    }

    /// The built-in rule set of this name, or else the rule file at this path.
    pub fn open(name_or_path: impl AsRef<Path>) -> Result<Self, RuleError> {
        let path = name_or_path.as_ref();
        let name = path.to_string_lossy();
        let looks_like_a_path = name.contains(['/', '\\', '.']) || path.is_file();
        let is_built_in = Self::is_built_in(&name);
        if !looks_like_a_path && !is_built_in && path.with_extension("toml").is_file() {
            return Err(RuleError::new(format!("unknown rule set `{name}`; did you mean `{name}.toml`?")));
        } else if !looks_like_a_path || is_built_in {
            return Self::built_in(&name);
        }
        Self::read(path, &Catalog::standard())
    }
}

impl Default for Rules {
    fn default() -> Self {
        Self::built_in(RULE_SETS[0].name).expect("the built-in rule files are tested")
    }
}
