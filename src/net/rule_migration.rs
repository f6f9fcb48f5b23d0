//! Bringing the rules that data format 4 has stored up to date.
//!
//! Its `pgrid-cluster` has actions that are gone. A file with any of those is compared with that `pgrid-cluster`, and
//! what differs becomes a variant of today's.

use toml::{Table, Value};

use crate::rules::{RuleFile, Rules};

const BASE: &str = "pgrid-cluster";
const FORMER_BASE: &str = include_str!("../../rules/format-4/pgrid-cluster.toml");
/// The actions of the former base that other files can still use.
const SURVIVING_ACTIONS: [&str; 4] = ["refExchange", "keepLooking", "repairCopies", "forwarding"];

pub(super) struct Migrated {
    pub rules: Rules,
    /// What of the file could not be carried over, as in "the rule `spread`".
    pub left_out: Vec<String>,
}

/// One way in which a file differs from the former base.
enum Difference {
    /// In the table of this name, or at the top of the file if that is empty.
    Entry(&'static str, String, Value),
    /// One more in the list of this name.
    Element(&'static str, Value),
    Override(String, String),
    Inexpressible,
}

/// `compiler` has the catalog. `None` if `file` is beyond help.
pub(super) fn migrate(file: &RuleFile, compiler: &Rules) -> Option<Migrated> {
    let file_without = without_tombstone_rounds(file);
    if let Ok(rules) = compiler.compile_another(file).or_else(|_| compiler.compile_another(&file_without)) {
        return Some(Migrated { rules, left_out: Vec::new() });
    }
    let former: Table = FORMER_BASE.parse().ok()?;
    let stored: Table = if file.name == BASE { former.clone() } else { file_without.text.parse().ok()? };
    rules_in(&stored).any(|rule| is_gone(rule, &former)).then_some(())?;

    let overrides = file_without.overrides.iter().map(|(name, value)| {
        (format!("the setting `{name}`"), Difference::Override(name.clone(), value.clone()))
    });
    let is_new = |requirement: &&Value| !list_in(&former, "require").any(|known| known == *requirement);
    let requirements = list_in(&stored, "require").filter(is_new);
    let requirements =
        requirements.map(|it| (format!("the requirement {it}"), Difference::Element("require", it.clone())));
    let differences = Vec::from_iter(
        entries(&stored, &former).chain(requirements).chain(rules(&stored, &former)).chain(overrides),
    );
    let compile =
        |differences: &[&Difference]| compiler.compile_another(&variant(&file.name, differences)?).ok();
    if let Some(rules) = compile(&Vec::from_iter(differences.iter().map(|(_, difference)| difference))) {
        return Some(Migrated { rules, left_out: Vec::new() });
    }
    let (mut kept, mut left_out) = (Vec::new(), Vec::new());
    for (what, difference) in &differences {
        kept.push(difference);
        if compile(&kept).is_none() {
            kept.pop();
            left_out.push(what.clone());
        }
    }
    Some(Migrated { rules: compile(&kept)?, left_out })
}

/// Format 4 has this setting. Where a file uses it in a condition, its value takes its place.
fn without_tombstone_rounds(RuleFile { name, text, overrides }: &RuleFile) -> RuleFile {
    const SETTING: &str = "tombstone_rounds";
    let (set, overrides): (Vec<_>, _) = overrides.iter().cloned().partition(|(name, _)| name == SETTING);
    let mut file = RuleFile { name: name.clone(), text: text.clone(), overrides };
    let is_declared = text
        .parse::<Table>()
        .is_ok_and(|file| file.get("params").is_some_and(|it| it.get(SETTING).is_some()));
    if is_declared {
        file.overrides.extend(set);
    } else {
        file.text = text.replace(SETTING, set.last().map_or("172800", |(_, value)| value));
    }
    file
}

/// The choices, parameters and definitions that are not those of the `former` base.
fn entries<'a>(stored: &'a Table, former: &'a Table) -> impl Iterator<Item = (String, Difference)> + 'a {
    let choices = ["keys", "load", "merging"].into_iter().filter_map(|key| Some(("", key, stored.get(key)?)));
    let named = ["params", "define"].into_iter().flat_map(|section| {
        let table = stored.get(section).and_then(Value::as_table);
        table.into_iter().flatten().map(move |(key, value)| (section, key.as_str(), value))
    });
    let was = |section: &str, key: &str| {
        if section.is_empty() { former.get(key) } else { former.get(section)?.get(key) }
    };
    let changed = choices.chain(named).filter(move |&(section, key, value)| was(section, key) != Some(value));
    changed.map(|(section, key, value)| {
        (format!("`{key}`"), Difference::Entry(section, key.to_owned(), value.clone()))
    })
}

fn rules(stored: &Table, former: &Table) -> Vec<(String, Difference)> {
    let mut differences = Vec::new();
    let own = Vec::from_iter(rules_in(stored).filter(|&rule| rules_in(former).all(|stock| stock != rule)));
    for &rule in &own {
        let stock = rules_in(former).find(|&stock| name_of(stock) == name_of(rule));
        let difference = match stock.and_then(|stock| narrowing(stock, rule)) {
            Some(condition) => Difference::Element("rule", narrowed(name_of(rule), condition)),
            None if is_gone(rule, former) => Difference::Inexpressible,
            None => Difference::Element("rule", rule.clone()),
        };
        differences.push((format!("the rule `{}`", name_of(rule)), difference));
    }
    // A file with a rule of its own for an action has not given up on what that action does.
    let is_rewritten = |stock: &Value| {
        let is_left_out = |rule: &Value| {
            !rules_in(former).any(|it| name_of(it) == name_of(rule) && narrowing(it, rule).is_some())
        };
        own.iter().any(|rule| rule.get("do") == stock.get("do") && is_left_out(rule))
    };
    let has = |name: &str| rules_in(stored).any(|rule| name_of(rule) == name);
    // Today's `shedToLighter` does the work of both.
    let is_still_needed = |stock: &Value| name_of(stock) == "shedToLighter" && has("shedToLightest");
    let is_removed =
        |&stock: &&Value| !has(name_of(stock)) && !is_rewritten(stock) && !is_still_needed(stock);
    for name in rules_in(former).filter(is_removed).map(name_of) {
        differences.push((format!("the removal of `{name}`"), Difference::Element("remove", name.into())));
    }
    differences
}

/// The condition that a variant has added to the `stock` rule with `and`, if that is all that it has changed.
fn narrowing<'a>(stock: &Value, rule: &'a Value) -> Option<&'a str> {
    let condition = rule.get("if")?.as_str()?;
    ["on", "do", "with"].iter().all(|key| stock.get(key) == rule.get(key)).then_some(())?;
    match stock.get("if").and_then(Value::as_str) {
        Some(before) => condition.strip_prefix(&format!("({before}) && ")),
        None => Some(condition),
    }
}

fn narrowed(name: &str, condition: &str) -> Value {
    Table::from_iter([("name", name), ("and", condition)].map(|(key, text)| (key.to_owned(), text.into())))
        .into()
}

fn variant(name: &str, differences: &[&Difference]) -> Option<RuleFile> {
    let (mut file, mut overrides) = (Table::from_iter([("extends".to_owned(), BASE.into())]), Vec::new());
    for difference in differences {
        match difference {
            Difference::Entry("", key, value) => drop(file.insert(key.clone(), value.clone())),
            Difference::Entry(section, key, value) => {
                file.entry(*section)
                    .or_insert(Table::new().into())
                    .as_table_mut()?
                    .insert(key.clone(), value.clone());
            }
            Difference::Element(list, value) => {
                file.entry(*list).or_insert(Value::Array(Vec::new())).as_array_mut()?.push(value.clone())
            }
            Difference::Override(name, value) => overrides.push((name.clone(), value.clone())),
            Difference::Inexpressible => return None,
        }
    }
    let text = if file.len() == 1 { Rules::built_in(BASE).ok()?.text().to_owned() } else { file.to_string() };
    Some(RuleFile { name: name.to_owned(), text, overrides })
}

fn rules_in(file: &Table) -> impl Iterator<Item = &Value> {
    list_in(file, "rule")
}

fn list_in<'a>(file: &'a Table, key: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    file.get(key).and_then(Value::as_array).into_iter().flatten()
}

fn name_of(rule: &Value) -> &str {
    rule.get("name").or(rule.get("do")).and_then(Value::as_str).unwrap_or_default()
}

fn is_gone(rule: &Value, former: &Table) -> bool {
    let survives = SURVIVING_ACTIONS.iter().any(|&action| rule.get("do") == Some(&action.into()));
    !survives && rules_in(former).any(|stock| stock.get("do") == rule.get("do"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn migrated(name: &str, text: &str, overrides: &[(&str, &str)]) -> Migrated {
        let overrides = overrides.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect();
        migrate(&RuleFile { name: name.to_owned(), text: text.to_owned(), overrides }, &Rules::default())
            .unwrap()
    }

    fn gist<'a>(rules: &'a Rules, name: &str) -> Option<&'a str> {
        rules.rule_names().position(|known| known == name).map(|rule| rules.gist_of(rule))
    }

    #[test]
    fn the_former_default_becomes_todays_with_what_was_set() {
        for name in [BASE, "copy.toml"] {
            let Migrated { rules, left_out } =
                migrated(name, FORMER_BASE, &[("replicas", "5"), ("tombstone_rounds", "9")]);
            assert_eq!(rules.digest(), Rules::built_in(BASE).unwrap().set("replicas", 5).unwrap().digest());
            assert_eq!(left_out, [""; 0]);
        }
    }

    #[test]
    fn a_variant_keeps_its_parameters_definitions_removals_and_conditions() {
        let text = FORMER_BASE
            .replace("pieces = 16", "slow = 4\ntombstone_rounds = 9\npieces = 8")
            .replace("load = \"space\"", "load = \"keys\"")
            .replace("1.2 * share", "1.5 * share")
            .replace("[[rule]]\non = [\"round\", \"changed\"]\nif = \"p_hot\"\ndo = \"cutHot\"", "")
            .replace(
                "\"(stirred || p_full) && fewest_copies >= replicas\"",
                "\"((stirred || p_full) && fewest_copies >= replicas) && (round % slow == 0)\"",
            )
            + "[[rule]]\non = 'neighbour'\ndo = 'refExchange'\nname = 'more'";
        let Migrated { rules, left_out } = migrated("mine.toml", &text, &[]);
        assert_eq!((left_out, rules.is_agreed(), rules.parameter("pieces")), (vec![], true, Some(8.0)));
        assert!(rules.text().contains("1.5 * share") && rules.settings().load_unit.name() == "keys");
        assert!(gist(&rules, "cutLarge").unwrap().contains("round % slow == 0"));
        assert!(gist(&rules, "cutHot").is_none() && gist(&rules, "more").is_some());
    }

    #[test]
    fn what_cannot_be_carried_over_is_named_and_the_rest_still_balances() {
        let text = FORMER_BASE
            .replace("name = \"shedToLighter\"", "name = \"mine\"")
            .replace("pieces = 16", "pieces = 8");
        let Migrated { rules, left_out } = migrated("mine.toml", &text, &[]);
        assert_eq!((left_out, rules.parameter("pieces")), (vec!["the rule `mine`".to_owned()], Some(8.0)));
        assert!(gist(&rules, "shedToLighter").is_some());
    }

    #[test]
    fn each_of_the_rules_that_shed_load_is_removed_or_kept_by_itself() {
        let without = |name: &str| {
            let mut file: Table = FORMER_BASE
                .replace(
                    "\"p_calm >= 8 && p_full && p_usage - q_usage > 0.04 * share\"",
                    "\"(p_calm >= 8 && p_full && p_usage - q_usage > 0.04 * share) && (round > 9)\"",
                )
                .parse()
                .unwrap();
            file["rule"].as_array_mut().unwrap().retain(|rule| name_of(rule) != name);
            let Migrated { rules, left_out } = migrated("mine.toml", &file.to_string(), &[]);
            (["shedToLighter", "fillLight"].map(|name| gist(&rules, name).is_some()), left_out.len())
        };
        assert_eq!(
            ["fillLight", "shedToLighter", "shedToLightest"].map(without),
            [([true, false], 0), ([true, true], 0), ([true, true], 1)]
        );
    }

    #[test]
    fn other_rules_run_however_they_use_the_setting_that_is_gone() {
        let rule = |condition| format!("[[rule]]\non = 'invite'\nif = '{condition}'\ndo = 'join'\n");
        let declared = "[params]\ntombstone_rounds = 99\n".to_owned() + &rule("true");
        for text in [rule("true"), rule("round < tombstone_rounds"), declared] {
            for overrides in [&[][..], &[("tombstone_rounds", "64")]] {
                assert!(!migrated("mine.toml", &text, overrides).rules.is_agreed());
            }
        }
    }

    #[test]
    fn a_file_with_a_name_that_is_gone_is_told_what_to_write() {
        let (former, base) = (FORMER_BASE.parse::<Table>().unwrap(), Rules::built_in(BASE).unwrap());
        let fault = |text: String| Rules::parse("mine", &text, &crate::rules::Catalog::standard()).err();
        for rule in rules_in(&former) {
            let (name, action) = (name_of(rule), &rule["do"]);
            let removal = fault(format!("extends = '{BASE}'\nremove = ['{name}']"));
            assert_eq!(removal.is_none(), gist(&base, name).is_some());
            let use_of_it = fault(format!("[[rule]]\non = 'invite'\ndo = {action}"));
            assert_eq!(use_of_it.is_some(), is_gone(rule, &former));
            assert!(
                removal.into_iter().chain(use_of_it).all(|error| error.to_string().contains("is gone; ")),
                "{name}"
            );
        }
    }
}
