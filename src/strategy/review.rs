//! Reading a user's rules beside the built-in ones: what they lack, and what in them is new.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use crate::rules::Rules;

/// Something that an overlay must be able to do, and each set of actions that does it.
struct Duty {
    what: &'static str,
    ways: &'static [&'static [&'static str]],
}

const DUTIES: [Duty; 3] = [
    Duty { what: "keep routing tables", ways: &[&["refExchange"]] },
    Duty {
        what: "let a peer join",
        ways: &[
            &["join"],
            &["moveCopy"],
            &["seekAddress", "claimAddress"],
            &["seekStart", "claimStart"],
            &["surveySlots", "rankByInterval", "claimLargest"],
            &["surveySlots", "rankByAddress", "claimShortest"],
            &["moveNode"],
            &["enrol", "amendRecord", "seekAssignee", "movePartitions"],
            &["tendBuckets", "enlist"],
        ],
    },
    Duty {
        what: "let a peer leave",
        ways: &[
            &["depart", "merge"],
            &["depart", "handOverPath"],
            &["moveCopy", "dropCopy"],
            &["handOver"],
            &["seekPredecessor", "cede"],
            &["seekHeir", "vacate"],
            &["enrol", "movePartitions"],
        ],
    },
];

/// Agreed ranges never differ, overlap or leave a gap.
const REPAIRS: [Duty; 3] = [
    Duty { what: "repair replicas that differ", ways: &[&["balDataExchange"], &["repairCopies"]] },
    Duty { what: "repair a gap", ways: &[&["takeOver"], &["coverPath"], &["closeGap"]] },
    Duty {
        what: "repair ranges that overlap",
        ways: &[&["trim", "forwarding"], &["unbalSplit", "forwarding"], &["giveWay"]],
    },
];

static BUILT_IN: LazyLock<Vec<Rules>> =
    LazyLock::new(|| Rules::built_in_names().flat_map(Rules::built_in).collect());

/// A warning if `rules` cannot do what the most similar built-in set can, with that set's rules for it.
pub(crate) fn missing_plumbing(rules: &Rules) -> Option<String> {
    let ours = actions(rules);
    let candidates = BUILT_IN.iter().filter(|model| model.key_space() == rules.key_space());
    let model =
        candidates.min_by_key(|model| std::cmp::Reverse(actions(model).intersection(&ours).count()))?;
    let theirs = actions(model);
    let mut advice = String::new();
    for duty in duties(rules).filter(|duty| duty.way_among(&ours).is_none()) {
        let Some(way) = duty.way_among(&theirs) else { continue };
        advice += &format!("  To {}:\n", duty.what);
        for &action in way.iter().filter(|&action| !ours.contains(action)) {
            let rule = (0..model.rule_count()).find(|&rule| model.action_of(rule).name == action);
            advice.extend(rule.map(|rule| format!("    {}\n", model.gist_of(rule))));
        }
    }
    let name = model.name();
    (!advice.is_empty()).then(|| {
        format!(
            "some plumbing is missing. Start with `extends = \"{name}\"`, or add these rules of it.\n{}",
            advice.trim_end()
        )
    })
}

/// What `rules` have no way to do, and `present` have.
pub(crate) fn lost_abilities(rules: &Rules, present: &Rules) -> impl Iterator<Item = &'static str> {
    let (ours, theirs) = (actions(rules), actions(present));
    let lost = duties(rules)
        .filter(move |duty| duty.way_among(&ours).is_none() && duty.way_among(&theirs).is_some());
    lost.map(|duty| duty.what)
}

pub(crate) fn keeps_zones_apart(rules: &Rules) -> bool {
    actions(rules).contains("moveCopy")
        && ["r_has_zone", "r_in_zone"].iter().any(|fact| rules.reads_fact(fact))
}

/// The indices of the rules that are neither switched off nor, word for word, in a built-in set. Many built-in
/// rules mend faults, and it is no news if they are idle.
pub(crate) fn novel_rules(rules: &Rules) -> Vec<usize> {
    let stock: BTreeSet<&str> =
        BUILT_IN.iter().flat_map(|set| (0..set.rule_count()).map(|rule| set.gist_of(rule))).collect();
    let is_novel = |&rule: &usize| !rules.is_switched_off(rule) && !stock.contains(rules.gist_of(rule));
    (0..rules.rule_names().count()).filter(is_novel).collect()
}

impl Duty {
    fn way_among(&self, actions: &BTreeSet<&str>) -> Option<&'static [&'static str]> {
        self.ways.iter().copied().find(|way| way.iter().all(|action| actions.contains(action)))
    }
}

fn duties(rules: &Rules) -> impl Iterator<Item = &'static Duty> + use<> {
    DUTIES.iter().chain(if rules.is_agreed() { &[][..] } else { &REPAIRS })
}

/// Those that can happen.
fn actions(rules: &Rules) -> BTreeSet<&str> {
    let live = (0..rules.rule_count()).filter(|&rule| !rules.is_switched_off(rule));
    live.map(|rule| rules.action_of(rule).name.as_str()).collect()
}

#[test]
fn every_built_in_set_has_a_way_to_do_each_duty() {
    for rules in BUILT_IN.iter() {
        let rules = rules.set("replicas", 3).unwrap();
        for duty in duties(&rules) {
            assert!(duty.way_among(&actions(&rules)).is_some(), "{}: {}", rules.name(), duty.what);
        }
    }
}
