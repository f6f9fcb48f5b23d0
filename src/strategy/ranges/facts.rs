//! Facts about the range `r`, and about the ranges of a peer.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::key::Range;
use crate::routing::Card;
use crate::rules::{Catalog, RangeView, Scene, View};
use crate::strategy::facts::of_each_by_range;

pub(super) fn register(catalog: &mut Catalog) {
    register_of_peers(catalog);
    let mut number = |name, read: fn(&RangeView) -> f64| {
        catalog.number(name, move |scene| scene.cast.r.map_or(f64::NAN, read)).of_range();
    };
    number("r_load", |range| range.load);
    number("r_rate", |range| range.rate);
    number("r_growth", |range| range.growth);
    number("r_copies", |range| range.replicas.len() as f64);
    number("r_silent", |range| range.silent as f64);
    number("r_capacity", |range| range.replicas.iter().map(|it| it.capacity).fold(f64::INFINITY, f64::min));

    let mut truth = |name, read: fn(&Scene<'_>, &RangeView) -> bool| {
        catalog.truth(name, move |scene| scene.cast.r.is_some_and(|range| read(scene, range))).of_range();
    };
    truth("r_growing_end", |_, range| range.mark != 0);
    truth("p_leads", |scene, range| range.leader == scene.p().card.id);
    catalog.number("p_zone_mates", zone_mates).of_range();

    catalog
        .text("r_start", |scene| scene.cast.r.map(|it| it.bounds.start().clone()).unwrap_or_default())
        .of_range();
    catalog
        .text("r_end", |scene| scene.cast.r.and_then(|it| it.bounds.end().cloned()).unwrap_or_default())
        .of_range();
    catalog.truth_of("r_under", |scene, prefix| f64::from(is_under(scene, prefix))).of_prefix();

    catalog
        .number("r_zones", |scene| {
            BTreeSet::from_iter(staying(scene).filter_map(|it| it.zone())).len() as f64
        })
        .of_range();
    catalog.count_of("r_in_zone", |scene, zone| in_zone(scene, zone).count() as f64);
    catalog.truth_of("r_has_zone", |scene, zone| f64::from(in_zone(scene, zone).next().is_some()));

    catalog.number("above_load", |scene| above(scene, |q| &q.loads)).of_range().of_partner();
    catalog.number("above_rate", |scene| above(scene, |q| &q.rates)).of_range().of_partner();
}

fn register_of_peers(catalog: &mut Catalog) {
    of_each_by_range(catalog, "rate", View::rate);
    of_each_by_range(catalog, "range_rate", |view| view.rates.iter().sum::<f64>() / view.card.capacity);
    of_each_by_range(catalog, "hottest", |view| view.rates.iter().copied().fold(0.0, f64::max));
    of_each_by_range(catalog, "largest", |view| view.loads.iter().copied().fold(0.0, f64::max));
    catalog.number("fair_rate", |scene| scene.fair_rate).by_range();
    catalog.number("busy_for", |scene| scene.demand.streak().into()).by_range();
    catalog
        .number("quiet_for", |scene| scene.sample.quiet_for(scene.now).min(scene.p().calm as f64))
        .by_range();
    catalog.number("usual_load", |scene| scene.usual().usage).by_range();
    catalog.number("usual_rate", |scene| scene.usual().rate).by_range();
}

fn zone_mates(scene: &Scene<'_>) -> f64 {
    let (own, replicas) = (&scene.p().card, scene.cast.r.iter().flat_map(|range| &range.replicas));
    replicas.filter(|other| other.id != own.id && other.shares_zone_with(own)).count() as f64
}

fn is_under(scene: &Scene<'_>, prefix: &[u8]) -> bool {
    scene.cast.r.is_some_and(|range| {
        range.bounds.start().starts_with(prefix) && Range::prefix(prefix).covers(&range.bounds)
    })
}

/// The replicas, but for one whose copy is to go.
fn staying<'a>(scene: &Scene<'a>) -> impl Iterator<Item = &'a Arc<Card>> + use<'a> {
    let leaver = scene.cast.leaver;
    scene.cast.r.into_iter().flat_map(|range| &range.replicas).filter(move |it| Some(it.id) != leaver)
}

fn in_zone<'a>(scene: &Scene<'a>, zone: &[u8]) -> impl Iterator<Item = &'a Arc<Card>> {
    staying(scene).filter(move |replica| replica.zone().is_some_and(|own| own.as_bytes() == zone))
}

/// A measure of the range just above `r`, if `q` has that.
fn above(scene: &Scene<'_>, measures: fn(&View) -> &[f64]) -> f64 {
    let measure = |(range, q): (&RangeView, &View)| {
        measures(q).get(q.card.ranges.iter().position(|theirs| range.bounds.precedes(theirs))?).copied()
    };
    scene.cast.r.zip(scene.q()).and_then(measure).unwrap_or(f64::NAN)
}
