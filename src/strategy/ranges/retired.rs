//! The names that `pgrid-cluster` had in data format 4, and what to write in their place.

const NEEDLESS: &str = "agreed ranges have no use for it, so leave it out. A variant of `pgrid-cluster` is best written with \
    `extends = \"pgrid-cluster\"`, and only what differs";
const BUILT_IN: &str = "an action on `range` finds and invites its own candidates, so leave it out. A variant of \
    `pgrid-cluster` is best written with `extends = \"pgrid-cluster\"`, and only what differs";
const SHED: &str =
    "write `on = \"range\"` and `do = \"moveCopy\"`, or change the rule `shedToLighter` of `pgrid-cluster`";
const MERGE: &str =
    "write `on = \"range\"` and `do = \"mergeRange\"`, or change the rule `joinSmall` of `pgrid-cluster`";

macro_rules! still_a_rule {
    ($name:literal, $action:literal) => {
        (
            $name,
            concat!(
                "write `on = \"range\"` and `do = \"",
                $action,
                "\"`, as the rule `",
                $name,
                "` of `pgrid-cluster` does"
            ),
        )
    };
}

pub(super) const NAMES: &[(&str, &str)] = &[
    ("notePartner", BUILT_IN),
    ("seekHome", BUILT_IN),
    ("seekIdler", BUILT_IN),
    ("seekLighter", BUILT_IN),
    ("seekReplica", BUILT_IN),
    ("alignBounds", NEEDLESS),
    ("adoptGap", NEEDLESS),
    ("repairCopies", NEEDLESS),
    ("forwarding", NEEDLESS),
    ("shedLoad", SHED),
    ("shedToLightest", SHED),
    ("seekAbove", MERGE),
    ("above", MERGE),
    still_a_rule!("restoreCopies", "addCopy"),
    still_a_rule!("handOverCopies", "moveCopy"),
    still_a_rule!("retire", "dropCopy"),
    still_a_rule!("dropExtraCopy", "dropCopy"),
    still_a_rule!("shedRequests", "moveCopy"),
    still_a_rule!("cutLarge", "splitRange"),
    still_a_rule!("cutHot", "splitRange"),
    still_a_rule!("cutGrowingEnd", "splitRange"),
    still_a_rule!("joinSmall", "mergeRange"),
];
