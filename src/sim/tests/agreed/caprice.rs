//! Random policies, from the sensible to the hostile.

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use crate::rules::{Catalog, Random, RuleFile, Rules};

const EXAMPLES: [&str; 4] = [
    include_str!("../../../../examples/rules/pinned.toml"),
    include_str!("../../../../examples/rules/more-copies.toml"),
    include_str!("../../../../examples/rules/by-count.toml"),
    include_str!("../../../../examples/rules/two-choices.toml"),
];
const PREFIXES: [&str; 6] = ["", "0", "00", "1", "a", "\u{7f}"];
const ACTIONS: [&str; 11] = [
    "do = 'dropCopy'",
    "do = 'dropCopy'",
    "do = 'addCopy'",
    "do = 'moveCopy'",
    "do = 'moveCopy'",
    "do = 'moveLead'",
    "do = 'mergeRange'",
    "do = 'splitRange'\nwith.parts = '2 + 2 * random()'",
    "do = 'splitRange'\nwith.parts = '1 / r_rate - r_growth'",
    "do = 'splitRange'\nwith.by = 'rate'",
    "do = 'splitRange'\nwith.by = 'growth'",
];
const CONDITIONS: [&str; 10] = [
    "true",
    "true",
    "random() < 0.2",
    "p_leads",
    "r_silent > 0 || awaits_replica",
    "r_copies < 7",
    "r_under('0') || r_under('a') || r_start > 'm'",
    "p_zone == '1'",
    "round % 16 < 8",
    "r_load != sqrt(-r_rate)",
];
const FILTERS: [&str; 6] = ["true", "true", "q_zone == '0'", "r_has_zone(q_zone)", "random() < 0.5", "false"];
const SCORES: [&str; 6] =
    ["random()", "q_usage", "-q_usage", "q_leaving", "0 / r_rate", "round % 2 * q_rate - q_ranges"];

/// With the settings of `default`. They may lack any of its rules, or all.
pub(super) fn random_rules(default: &Rules, rng: &mut Random) -> Rules {
    let mut overrides = default.file().overrides;
    let text = if rng.random_ratio(1, 4) {
        let example = *EXAMPLES.choose(rng).unwrap();
        overrides.extend(
            example
                .contains("prefix =")
                .then(|| ("prefix".into(), PREFIXES.choose(rng).unwrap().to_string())),
        );
        example.to_owned()
    } else {
        let count = *[0, 3, 100].choose(rng).unwrap();
        let removed = default.rule_names().filter(|&name| name != "refExchange").sample(rng, count);
        let added: String = (0..rng.random_range(1..5)).map(|nth| random_rule(nth, rng)).collect();
        format!("extends = 'pgrid-cluster'\nremove = {removed:?}\n{added}")
    };
    let parsed = Rules::parse("caprice", &text, &Catalog::standard()).unwrap();
    default.compile_another(&RuleFile { overrides, ..parsed.file() }).unwrap()
}

fn random_rule(nth: usize, rng: &mut Random) -> String {
    let mut pick = |choices: &[&'static str]| *choices.choose(rng).unwrap();
    let (place, choices) = (pick(&["", "before = 'refExchange'"]), pick(&["1", "2", "99", "p_load - 500"]));
    let (condition, action, filter, score) =
        (pick(&CONDITIONS), pick(&ACTIONS), pick(&FILTERS), pick(&SCORES));
    // A range for every key takes long to simulate, so only some rules go that far.
    let limit = if action.contains("split") && rng.random_ratio(15, 16) { 24 } else { 9999 };
    let condition = format!("({condition}) && p_ranges < {limit}");
    format!(
        "[[rule]]\nname = 'whim{nth}'\n{place}\non = 'range'\nif = {condition:?}\n{action}\n\
         with.where = {filter:?}\nwith.best = {score:?}\nwith.choices = {choices:?}\n"
    )
}
