//! The actions of `pgrid-cluster`: each peer has several ranges, and each range its own replicas.
//!
//! Keys move only as whole copies of a range, from one peer to one other. Cutting a range moves nothing,
//! so ranges are kept small enough for whole ones to balance well.
//!
//! - `sample`: the peers met lately, from which a new home for a copy is chosen;
//! - `homes`: restoring copies, handing them over, and spreading them across zones;
//! - `balance`: moving copies from full peers to light ones, and from busy peers to idle ones;
//! - `bounds`: cutting and joining ranges, and mending the bounds that faults leave behind;
//! - `growth`: placing the keys of a range that grows at one end, before they arrive.

mod balance;
mod bounds;
mod growth;
mod homes;
mod sample;

use super::facts::of_each_by_range;
use crate::rules::{ActionSpec, Catalog, Domain, Plan, Rules, Scene, View};

const FAMILY: &str = "ranges with their own replicas";

type Action = fn(&mut Scene<'_>) -> Option<Plan>;

pub(super) fn register(catalog: &mut Catalog) {
    catalog.event("candidate");
    catalog.event("above");
    of_each_by_range(catalog, "rate", View::rate);
    of_each_by_range(catalog, "hottest", |view| view.rates.iter().copied().fold(0.0, f64::max));
    of_each_by_range(catalog, "largest", |view| view.loads.iter().copied().fold(0.0, f64::max));
    catalog.number("fair_rate", |scene| scene.fair_rate).by_range();
    catalog.number("busy_for", |scene| scene.demand.streak().into()).by_range();
    catalog.number("quiet_for", sample::quiet_for).by_range();
    catalog.number("usual_load", |scene| sample::usual(scene, View::usage)).by_range();
    catalog.number("usual_rate", |scene| sample::usual(scene, View::rate)).by_range();

    add(catalog, "notePartner", sample::note_partner, &[]).needs_partner();
    add(catalog, "seekHome", homes::seek_home, &[]);
    add(catalog, "restoreCopies", homes::restore_copies, &[]).needs_partner();
    add(catalog, "handOverCopies", homes::hand_over_copies, &[]).needs_partner();
    add(catalog, "retire", homes::retire, &[]);
    add(catalog, "seekReplica", homes::seek_replica, &[]);
    add(catalog, "dropExtraCopy", homes::drop_extra_copy, &[]).needs_partner();

    add(catalog, "seekLighter", |scene| balance::seek_less(scene, View::usage), &[]);
    add(catalog, "seekIdler", |scene| balance::seek_less(scene, View::rate), &[]);
    add(catalog, "shedLoad", balance::shed_load, &["share", "max_rate"]).needs_partner();
    add(catalog, "shedRequests", balance::shed_requests, &["max_load", "max_rate"]).needs_partner();

    add(catalog, "cutLarge", bounds::cut_large, &["aim"]);
    add(catalog, "cutHot", bounds::cut_hot, &["hot_aim"]);
    add(catalog, "cutGrowingEnd", growth::cut_growing_end, &["aim"]);
    add(catalog, "seekAbove", bounds::seek_above, &["aim"]);
    add(catalog, "joinSmall", bounds::join_small, &["aim", "hot_aim"]).only_on(&["above"]);
    add(catalog, "alignBounds", bounds::align, &[]);
    add(catalog, "adoptGap", bounds::adopt_gap, &[]).only_on(&["gap"]);
}

/// Whether `rules` use any of these actions.
pub(crate) fn places_single_ranges(rules: &Rules) -> bool {
    (0..rules.rule_count()).any(|rule| rules.action_of(rule).family == Some(FAMILY))
}

fn add<'c>(catalog: &'c mut Catalog, name: &str, action: Action, arguments: &[&str]) -> &'c mut ActionSpec {
    let spec = catalog.action(name, action).family(FAMILY).by_range();
    arguments.iter().fold(spec, |spec, name| spec.bounded_argument(name, Domain::NOT_NEGATIVE))
}
