//! Moving copies for the sake of load or of requests.
//!
//! Every move leaves the taker below where the giver was, so moves cannot go on for ever. A move for load
//! does not make its taker busy, and so does not cause one for requests that would undo it.

use super::sample::candidates;
use crate::rules::{Plan, Scene, View};
use crate::strategy::deal::Deal;
use crate::strategy::replica_set::ReplicaSet;

/// A range with no more than this share of `max_rate` makes nobody busy.
const COLD: f64 = 0.02;

/// Invites the peer of the sample that has least of `measure`, and could take a copy from us.
pub(super) fn seek_less(scene: &mut Scene<'_>, measure: fn(&View) -> f64) -> Option<Plan> {
    let p = Some(scene.p()).filter(|p| !p.busy)?;
    let takers =
        candidates(scene).filter(|peer| measure(peer) < measure(p) && movable(scene, peer).next().is_some());
    let least = takers.min_by(|a, b| measure(a).total_cmp(&measure(b)))?;
    Some(Plan::new().invite(least.card.id, "candidate"))
}

/// Gives the partner the copy that evens the two out best, and more while neither passes `share`.
pub(super) fn shed_load(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q, share) = (scene.p(), scene.q()?, scene.argument(0));
    let (ours, theirs) = (p.card.capacity, q.card.capacity);
    let max_rate = scene.argument(1) * theirs;
    let (mut deal, mut given, mut rate) = (Deal::default(), 0.0, movable_rate(q));
    let has_time_for =
        |set: &ReplicaSet<'_>, rate: f64| set.rate <= COLD * max_rate || rate + set.rate <= max_rate;

    let mut sets: Vec<ReplicaSet<'_>> = movable(scene, q).filter(|set| set.load > 0.0).collect();
    sets.sort_by(|a, b| b.load.total_cmp(&a.load));
    let room = (p.load() - share * ours).min(share * theirs - q.load());
    for set in &sets {
        if given + set.load <= room && has_time_for(set, rate) {
            hand_over(&mut deal, set, q);
            (given, rate) = (given + set.load, rate + set.rate);
        }
    }
    if given == 0.0 {
        let fuller_after =
            |set: &ReplicaSet<'_>| ((p.load() - set.load) / ours).max((q.load() + set.load) / theirs);
        let helpful = sets.iter().filter(|set| fuller_after(set) < p.usage() && has_time_for(set, rate));
        hand_over(&mut deal, helpful.min_by(|a, b| fuller_after(a).total_cmp(&fuller_after(b)))?, q);
    }
    deal.plan_by_range(Some(q.card()))
}

/// Gives the partner our busiest copy that leaves it within `max_load` and `max_rate`. A copy that has fewer
/// requests for its size than our others would move many keys for little.
pub(super) fn shed_requests(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q, max_load) = (scene.p(), scene.q()?, scene.argument(0));
    let (max_rate, theirs) = (scene.argument(1).min(p.rate()), q.card.capacity);
    if movable_rate(p) <= max_rate * p.card.capacity {
        return None;
    }
    let fits = |set: &ReplicaSet<'_>| {
        q.rate() + set.rate / theirs < max_rate && q.usage() + set.load / theirs <= max_load
    };
    let is_worth_it =
        |set: &ReplicaSet<'_>| set.rate > COLD * max_rate && set.rate * p.usage() >= set.load * max_rate;
    let set = movable(scene, q)
        .filter(|set| fits(set) && is_worth_it(set))
        .max_by(|a, b| a.rate.total_cmp(&b.rate))?;
    let mut deal = Deal::default();
    hand_over(&mut deal, &set, q);
    deal.plan_by_range(Some(q.card()))
}

/// Without what the peer's own clients read, which it would otherwise have to pass on.
fn movable_rate(peer: &View) -> f64 {
    peer.rates.iter().sum()
}

/// Our copies that `taker` could have, with no loss of a zone.
fn movable<'s, 'a>(scene: &'s Scene<'a>, taker: &'s View) -> impl Iterator<Item = ReplicaSet<'a>> + 's {
    let keeps_the_zones =
        |set: &ReplicaSet<'_>| !set.would_clash_with(&taker.card) || set.clashes_with(set.own);
    ReplicaSet::all(scene).filter(move |set| {
        let is_whole = set.len() == scene.settings.replicas && set.is_steady(scene);
        is_whole && !taker.card.leaving && !set.includes(&taker.card) && keeps_the_zones(set)
    })
}

fn hand_over(deal: &mut Deal, set: &ReplicaSet<'_>, taker: &View) {
    deal.witness(set.members(), set.range).take(set.own, set.range).give(
        taker.card(),
        set.range.clone(),
        set.mark,
    );
}
