//! What follows from putting other rules in the place of a cluster's.

use std::collections::{BTreeMap, BTreeSet};

use crate::lab::rehearsal;
use crate::net::status::{Cluster, printable};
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
    let choices = present.settings().choices().into_iter().zip(rules.settings().choices());
    let changed = choices.filter(|(before, after)| before != after);
    lines.extend(changed.map(|((name, before), (_, after))| format!("{name}: {before} -> {after}")));
    for (name, value) in rules.parameters() {
        let is_set = || rules.file().overrides.iter().any(|(set, _)| set == name);
        match present.parameters().get(name) {
            Some(before) if before != value => lines.push(format!("{name}: {before} -> {value}")),
            Some(_) if is_set() => lines.push(format!("{name}: stays {value}")),
            Some(_) => {}
            None => lines.push(format!("{name}: {value}")),
        }
    }
    let [before, after] = [present, rules].map(statements);
    for (sign, of, other) in [("-", &before, &after), ("+", &after, &before)] {
        lines.extend(of.iter().filter(|&line| !other.contains(line)).map(|line| format!("{sign} {line}")));
    }
    if before != after && BTreeSet::from_iter(&before) == BTreeSet::from_iter(&after) {
        lines.push("the rules are in another order".to_owned());
    }
    lines
}

/// Each definition and each rule, on one line.
fn statements(rules: &Rules) -> Vec<String> {
    let definitions = rules.definitions().iter().map(|(name, text)| format!("{name} = {text}"));
    let own =
        rules.rule_names().enumerate().map(|(rule, name)| format!("rule {name}: {}", rules.gist_of(rule)));
    definitions.chain(own).map(|line| printable(line.as_bytes())).collect()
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

#[test]
fn a_change_within_a_text_is_a_difference_and_a_line_break_is_none() {
    let wanting = |copies: &str| {
        let text = format!("extends = 'pgrid-cluster'\n[define]\nr_wanted = \"\"\"{copies}\"\"\"");
        Rules::parse("mine", &text, &crate::rules::Catalog::standard()).unwrap()
    };
    let present = wanting("if(r_under('a b'), 5, 3)");
    assert_eq!(differences(&present, &wanting("\n  if(r_under('a b'),\n    5, 3)\n")), [""; 0]);
    assert_eq!(
        differences(&present, &wanting("if(r_under('a  b'), 5, 3)")),
        ["- r_wanted = if(r_under('a b'), 5, 3)", "+ r_wanted = if(r_under('a  b'), 5, 3)"]
    );
}
