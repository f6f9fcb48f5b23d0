//! The options that choose a rule set and change its parameters.

use std::path::Path;

use serde::{Deserialize, Deserializer};

use super::Failure;
use crate::lab::single;
use crate::net::Preference;
use crate::rules::Rules;
use crate::sim::Report;
use crate::strategy::review;

/// `PARAM=VALUE`.
pub(super) type Override = (String, String);

pub(super) fn parse_override(text: &str) -> Result<Override, &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected PARAM=VALUE, as in delta_max=400")?;
    Ok((name.trim().to_owned(), value.trim().to_owned()))
}

/// The same from a TOML table.
pub(super) fn overrides_from_table<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<Override>, D::Error> {
    let text = |value: toml::Value| value.as_str().map_or(value.to_string(), str::to_owned);
    Ok(toml::Table::deserialize(deserializer)?.into_iter().map(|(name, value)| (name, text(value))).collect())
}

pub(super) fn load(name_or_path: &Path, overrides: &[Override]) -> Result<Rules, Failure> {
    adjust(Rules::open(name_or_path)?, overrides)
}

/// What a node is started with. With no name it takes the default.
pub(super) fn preference(name_or_path: Option<&Path>, overrides: &[Override]) -> Result<Preference, Failure> {
    match name_or_path {
        Some(named) => load(named, overrides).map(Preference::Named),
        None => Ok(Preference::default_with(overrides)?),
    }
}

pub(super) fn adjust(rules: Rules, overrides: &[Override]) -> Result<Rules, Failure> {
    let rules = overrides.iter().try_fold(rules, |rules, (name, value)| rules.set(name, value))?;
    let warnings = rules.warnings().iter().cloned().chain(review::missing_plumbing(&rules));
    warnings.for_each(|warning| eprintln!("warning: {}: {warning}", rules.name()));
    Ok(rules)
}

pub(super) fn warn_of_idle_rules(rules: &Rules, runs: &[Report]) {
    for label in single::idle_rules(rules, runs) {
        eprintln!("warning: {}: {label} never fired", rules.name());
    }
}
