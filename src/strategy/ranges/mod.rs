//! The facts and actions about one agreed range, which `pgrid-cluster` is written in.
//!
//! None of them says when a range should change, or where a copy should go. The rule does.

mod bounds;
mod copies;
mod facts;
mod growth;
mod retired;

use crate::rules::{Catalog, Domain};

pub(super) fn register(catalog: &mut Catalog) {
    facts::register(catalog);
    catalog
        .range_action("splitRange", bounds::split)
        .word_argument("by", &bounds::WAYS_TO_SPLIT)
        .optional_argument("parts", Domain::AT_LEAST_ONE, 2.0);
    catalog.range_action("mergeRange", bounds::merge);
    catalog.range_action("addCopy", copies::add).places();
    catalog.range_action("dropCopy", copies::drop).places();
    catalog.range_action("moveCopy", copies::hand_over).places();
    catalog.range_action("moveLead", copies::move_lead).places();
    catalog.retire(retired::NAMES);
}
