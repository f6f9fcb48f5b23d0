//! What follows from putting other rules in the place of a cluster's.

use std::collections::BTreeMap;

use crate::lab::rehearsal;
use crate::net::status::Cluster;
use crate::rules::{RuleError, Rules};
use crate::strategy::review;

/// A trial takes a few times this many rounds, and its outcome does not depend on it.
const TRIAL_PATIENCE: u64 = 6;

/// `rules` with what has been set in `present`, but for what has been named anew: by `--set`, or by a file of one's
/// own that has another value for it.
pub(super) fn keeping_settings(rules: &Rules, present: &Rules) -> Result<Rules, RuleError> {
    let [file, present_file] = [rules, present].map(|rules| rules.with_overrides(Vec::new()).ok());
    let value_in = |file: &Option<Rules>, name: &str| file.as_ref()?.parameters().get(name).cloned();
    let is_named = |name: &str| {
        !Rules::is_built_in(rules.name()) && value_in(&file, name) != value_in(&present_file, name)
    };
    let kept =
        present.file().overrides.into_iter().filter(|(name, _)| rules.has_setting(name) && !is_named(name));
    // The later of two wins.
    rules.with_overrides(BTreeMap::from_iter(kept.chain(rules.file().overrides)).into_iter().collect())
}

/// A line for each.
pub(super) fn differences(present: &Rules, rules: &Rules) -> Vec<String> {
    let mut lines = Vec::new();
    if present.name() != rules.name() {
        lines.push(format!("rules: {} -> {}", present.name().escape_debug(), rules.name().escape_debug()));
    }
    for (name, value) in rules.parameters() {
        let is_set = || rules.file().overrides.iter().any(|(set, _)| set == name);
        match present.parameters().get(name) {
            Some(before) if before != value => lines.push(format!("{name}: {before} -> {value}")),
            Some(_) if is_set() => lines.push(format!("{name}: stays {value}")),
            _ => {}
        }
    }
    for (what, of, other) in [("removed or changed", present, rules), ("added or changed", rules, present)] {
        let is_in_other = |gist: &str| (0..other.rule_count()).any(|rule| other.gist_of(rule) == gist);
        let own = of.rule_names().enumerate().filter(|&(rule, _)| !is_in_other(of.gist_of(rule)));
        let names = Vec::from_iter(own.map(|(_, name)| name.escape_debug().to_string()));
        lines.extend((!names.is_empty()).then(|| format!("{what}: {}", names.join(", "))));
    }
    lines
}

/// Each way in which the keys of `cluster` would be less safe.
pub(super) fn risks(present: &Rules, rules: &Rules, cluster: &Cluster) -> Vec<String> {
    let mut risks = Vec::new();
    match (present.settings().replicas, rules.settings().replicas) {
        (before, after) if after >= before => {}
        (before, 1) => risks.push(format!(
            "Each key will have one copy and not {before}, so a node that is lost takes its keys with it."
        )),
        (before, after) => risks.push(format!("Each key will have {after} copies and not {before}.")),
    }
    let has_zones = cluster.running().any(|node| node.zone.is_some());
    if has_zones && review::keeps_zones_apart(present) && !review::keeps_zones_apart(rules) {
        risks.push("The copies of a key will not be kept in different zones.".to_owned());
    }
    risks.extend(review::lost_abilities(rules, present).map(|what| format!("These rules cannot {what}.")));
    if !Rules::is_built_in(rules.name()) && rules.text() != present.text() {
        risks.extend(failed_trial(rules));
    }
    risks
}

fn failed_trial(rules: &Rules) -> Option<String> {
    let brisk = rules.set("patience", TRIAL_PATIENCE).unwrap_or_else(|_| rules.clone());
    let (act, fault) = match rehearsal::rehearse(&brisk) {
        Ok(acts) => acts.iter().find_map(|act| Some((act.name, act.fault()?)))?,
        Err(error) => ("Setting up", error.to_string()),
    };
    Some(format!("These rules fail a trial on {} simulated peers. {act}: {fault}.", rehearsal::PEERS))
}
