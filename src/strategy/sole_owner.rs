//! What every scheme with one first owner for each range needs: mending gaps and overlaps, and leaving.

use rand::seq::IteratorRandom;

use super::deal::Deal;
use crate::key::{KeySpace, Range};
use crate::routing::PeerId;
use crate::rules::{Catalog, Plan, Scene};

pub(super) fn register(catalog: &mut Catalog) {
    catalog.action("closeGap", close_gap).only_on(&["gap"]).picks_first_owners();
    catalog.action("giveWay", give_way).needs_partner().picks_first_owners();
    catalog.action("handOver", hand_over).needs_partner().picks_first_owners();
    catalog.action("meetNeighbour", meet_neighbour);
}

/// A gap is for the owner below it to close, so that the two sides do not both.
fn close_gap(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, gap) = (scene.p().card(), scene.gap()?);
    let mut deal = Deal::default();
    if !gap.start().is_empty() {
        p.ranges.iter().find(|own| own.precedes(gap))?;
    } else if scene.settings.key_space == KeySpace::Hashed {
        // On a ring a range's start is its owner's address, and must stay.
        return deal.give(p, gap.clone(), 0).plan();
    }
    deal.annex(p, gap).plan()
}

/// Of two ranges that overlap, the one that starts later keeps what they share.
fn give_way(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q) = (scene.p().card(), scene.q()?.card());
    let mut deal = Deal::default();
    for theirs in &q.ranges {
        let ours = p.owned_around(theirs.start()).filter(|ours| ours.start() < theirs.start() || p.id > q.id);
        if let Some(shared) = ours.and_then(|ours| ours.intersect(theirs)).filter(|_| p.id != q.id) {
            deal.take(p, &shared);
        }
    }
    Some(deal.plan()?.witness([q]))
}

/// Between two leaving peers ranges only move down, so that they cannot go back and forth.
fn hand_over(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q) = (scene.p().card(), scene.q()?.card());
    let fits = |ours: &Range, theirs: &Range| theirs.precedes(ours) || (!q.leaving && ours.precedes(theirs));
    let range = p.ranges.iter().find(|ours| q.ranges.iter().any(|theirs| fits(ours, theirs)))?;
    Deal::default().take(p, range).annex(q, range).plan()
}

fn meet_neighbour(scene: &mut Scene<'_>) -> Option<Plan> {
    let sides = scene.p().card.ranges.iter().flat_map(|range| [(range, false), (range, true)]);
    let neighbours: Vec<PeerId> = sides.filter_map(|(range, above)| neighbour(scene, range, above)).collect();
    Some(Plan::new().invite(neighbours.into_iter().choose(scene.rng)?, "neighbour"))
}

/// Who owns the range above or below our `range`, as far as we know. It may be ourselves.
pub(super) fn neighbour(scene: &Scene<'_>, range: &Range, above: bool) -> Option<PeerId> {
    let card = scene.p().card();
    let adjoins = |other: &Range| if above { range.precedes(other) } else { other.precedes(range) };
    if card.ranges.iter().any(adjoins) {
        return Some(card.id);
    }
    let known = scene.table.beside(range, above).iter().filter(|known| adjoins(&known.range));
    known.max_by_key(|known| known.seen).map(|known| known.peer)
}
