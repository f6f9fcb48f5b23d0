//! Facts that hold under any strategy.

use crate::key::{Bytes, Range};
use crate::rules::{Catalog, Scene, View};

pub(super) fn register(catalog: &mut Catalog) {
    of_each(catalog, "load", View::load);
    of_each(catalog, "usage", View::usage);
    of_each(catalog, "members", |view| view.group().len() as f64);
    of_each(catalog, "capacity", |view| view.group.capacity());
    of_each(catalog, "spread", |view| {
        view.group().iter().map(|member| member.capacity).fold(0.0, f64::max) / view.group.capacity()
    });
    of_each(catalog, "ranges", |view| view.card.ranges.len() as f64);
    of_each(catalog, "calm", |view| view.calm as f64);
    catalog.truth("p_leaving", |scene| scene.p().card.leaving);
    catalog.truth("q_leaving", |scene| scene.q().is_some_and(|q| q.card.leaving)).of_partner();
    catalog.truth("p_handing_over", |scene| scene.p().group.handing_over);
    catalog.truth("q_handing_over", |scene| scene.q().is_some_and(|q| q.group.handing_over)).of_partner();
    catalog.truth("same_range", |scene| ranges_are(scene, Range::eq)).of_partner();
    catalog.truth("overlap", |scene| ranges_are(scene, Range::overlaps)).of_partner();
    catalog.truth("adjacent", |scene| ranges_are(scene, Range::touches)).of_partner();
    catalog
        .truth("same_zone", |scene| scene.q().is_some_and(|q| q.card.shares_zone_with(&scene.p().card)))
        .of_partner();
    catalog.text("p_zone", |scene| zone_of(scene.p()));
    catalog.text("q_zone", |scene| scene.q().map(zone_of).unwrap_or_default()).of_partner();
    catalog.number("ranges_age", |scene| scene.ranges_age);
    catalog.number("write_age", |scene| scene.write_age);
    catalog.number("news_age", |scene| scene.news_age);
    catalog.number("forwards", |scene| scene.occasion.forwards as f64);
    catalog.number("fair_load", |scene| scene.fair_load);
    catalog.number("peers", |scene| scene.peers);
    catalog.number("round", |scene| scene.round() as f64);
    catalog.number("growth", |scene| scene.growth);
}

/// Registers `p_name` and `q_name`.
pub(super) fn of_each(
    catalog: &mut Catalog,
    name: &str,
    read: impl Fn(&View) -> f64 + Copy + Send + Sync + 'static,
) {
    catalog.number(&format!("p_{name}"), move |scene| read(scene.p()));
    catalog.number(&format!("q_{name}"), move |scene| scene.q().map_or(f64::NAN, read)).of_partner();
}

/// The same, for a fact about single ranges.
pub(super) fn of_each_by_range(catalog: &mut Catalog, name: &str, read: fn(&View) -> f64) {
    catalog.number(&format!("p_{name}"), move |scene| read(scene.p())).by_range();
    catalog
        .number(&format!("q_{name}"), move |scene| scene.q().map_or(f64::NAN, read))
        .of_partner()
        .by_range();
}

fn zone_of(view: &View) -> Bytes {
    view.card.zone().unwrap_or_default().as_bytes().into()
}

fn ranges_are(scene: &Scene<'_>, related: impl Fn(&Range, &Range) -> bool) -> bool {
    let theirs = scene.q().map_or(&[][..], |q| q.card.ranges());
    scene.p().card.ranges.iter().any(|ours| theirs.iter().any(|theirs| related(ours, theirs)))
}
