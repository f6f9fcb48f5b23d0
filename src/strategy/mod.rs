//! Facts and actions, a module for each paper, and the rule files that are built in.

mod adaptive;
pub(crate) mod buckets;
mod cluster;
mod common;
mod deal;
mod facts;
pub(crate) mod further_copies;
mod items;
pub(crate) mod migration;
pub(crate) mod partitions;
mod pgrid;
mod replica_set;
mod ring;
mod slots;
mod sole_owner;
mod virtual_servers;

use std::path::Path;

use crate::rules::{Catalog, RuleError, Rules, read_text, unknown};

macro_rules! built_in {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../rules/", $name, ".toml")))),*] };
}

const BUILT_IN: &[(&str, &str)] = &built_in![
    "pgrid",
    "pgrid-cluster",
    "pgrid-eager",
    "pgrid-paper",
    "hashing",
    "slots",
    "slots-largest",
    "items",
    "items-ordered",
    "virtual-servers",
    "partitions",
    "buckets"
];

impl Catalog {
    /// Every event, fact and action that comes with the crate.
    pub fn standard() -> Self {
        let mut catalog = Self::bare();
        for register in [
            facts::register,
            common::register,
            pgrid::register,
            migration::register,
            adaptive::register,
            replica_set::register,
            cluster::register,
            further_copies::register,
            sole_owner::register,
            ring::register,
            slots::register,
            items::register,
            virtual_servers::register,
            partitions::register,
            buckets::register,
        ] {
            register(&mut catalog);
        }
        catalog
    }
}

impl Rules {
    /// The names of the built-in rule sets. The first is the simulator's default.
    pub fn built_in_names() -> impl Iterator<Item = &'static str> {
        BUILT_IN.iter().map(|&(name, _)| name)
    }

    /// The built-in rule set `name`.
    pub fn built_in(name: &str) -> Result<Self, RuleError> {
        let found = BUILT_IN.iter().find(|&&(known, _)| known == name);
        let (_, text) =
            found.ok_or_else(|| RuleError::new(unknown("rule set", name, Self::built_in_names())))?;
        Self::parse(name, text, &Catalog::standard())
    }

    /// The built-in rule set of this name, or else the rule file at this path.
    pub fn open(name_or_path: impl AsRef<Path>) -> Result<Self, RuleError> {
        let path = name_or_path.as_ref();
        let name = path.to_string_lossy();
        let looks_like_a_path = name.contains(['/', '\\', '.']) || path.is_file();
        let is_built_in = Self::built_in_names().any(|known| known == name);
        if !looks_like_a_path && !is_built_in && path.with_extension("toml").is_file() {
            return Err(RuleError::new(unknown("rule set", &name, [format!("{name}.toml").as_str()])));
        } else if !looks_like_a_path || is_built_in {
            return Self::built_in(&name);
        }
        Self::parse(&name, &read_text(path)?, &Catalog::standard())
    }
}

impl Default for Rules {
    fn default() -> Self {
        Self::built_in(BUILT_IN[0].0).expect("the built-in rule files are tested")
    }
}
