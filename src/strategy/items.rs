//! Sections 3 and 4 of Karger and Ruhl, "Simple Efficient Load Balancing Algorithms for
//! Peer-to-Peer Systems": a heavy peer that meets a light one evens out with it.
//!
//! An item's cost at a peer is one over the peer's capacity.

use super::adaptive::shift;
use super::common::is_joining;
use super::deal::Deal;
use crate::key::{KeySpace, Range};
use crate::rules::{Addressee, Catalog, Domain, Plan, Scene, Shape, Step, View};

const FREE: (&str, KeySpace) = ("freely moved items", KeySpace::Hashed);
const ORDERED: (&str, KeySpace) = ("one interval a peer", KeySpace::Ordered);

const BELOW_ONE: Domain = Domain { description: "above 0 and under 1", allows: |x| x > 0.0 && x < 1.0 };
const BELOW_A_QUARTER: Domain =
    Domain { description: "from 0 to under 1/4", allows: |x| (0.0..0.25).contains(&x) };

pub(super) fn register(catalog: &mut Catalog) {
    catalog.shape(ORDERED.0, Shape::OneRange);
    catalog
        .action("moveItems", move_items)
        .bounded_argument("epsilon", BELOW_ONE)
        .needs_partner()
        .scheme(FREE);
    for (name, case) in [("moveBoundary", move_boundary as fn(&mut Scene<'_>) -> _), ("moveNode", move_node)]
    {
        catalog
            .action(name, case)
            .bounded_argument("epsilon", BELOW_A_QUARTER)
            .needs_partner()
            .scheme(ORDERED);
    }
    catalog
        .action("meetLighter", |scene| Some(Plan::new().invite(scene.note()?.1, "invite")))
        .only_on(&["note"])
        .scheme(ORDERED);
}

fn weighted(view: &View) -> f64 {
    view.load() / view.card.capacity
}

/// The partner, if it is light enough beside us for the paper's proofs, and staying.
fn lighter<'a>(scene: &Scene<'a>) -> Option<&'a View> {
    scene.q().filter(|q| weighted(q) <= scene.argument(0) * weighted(scene.p()) && !q.card.leaving)
}

/// Items go in runs of adjacent hashes. Each run is then a range of the partner's, and the
/// reference that we keep to our new neighbour is the pointer to all its items.
fn move_items(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q) = (scene.p(), lighter(scene)?);
    let (ours, theirs) = (p.card.capacity, q.card.capacity);
    let mut excess = ((p.load() * theirs - q.load() * ours) / (ours + theirs)).floor();
    let mut runs: Vec<(f64, &Range)> = p.card.ranges.iter().map(|run| (scene.load_in(run), run)).collect();
    runs.sort_by(|(a, _), (b, _)| a.total_cmp(b));
    let mut deal = Deal::default();
    for (load, run) in runs.into_iter().filter(|&(load, _)| load > 0.0) {
        let tail = || Some(run.split_at(&scene.boundary(run, load - excess, load - excess)?)?.1);
        let part = if load <= excess { Some(run.clone()) } else { tail() };
        if let Some(part) = part.filter(|part| scene.load_in(part) <= excess) {
            excess -= scene.load_in(&part);
            deal.take(p.card(), &part).annex(q.card(), &part);
        }
    }
    deal.plan()
}

/// Case 1: we are the light peer's successor. The last peer has none, so its predecessor stands in.
fn move_boundary(scene: &mut Scene<'_>) -> Option<Plan> {
    let (ours, theirs) = (scene.p().range()?, lighter(scene)?.range()?);
    (theirs.precedes(ours) || theirs.end().is_none()).then(|| shift(scene, 0.0))?
}

/// Case 2: the light peer leaves its items to its successor and takes the upper half of ours.
fn move_node(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q) = (scene.p(), scene.q()?);
    let (range, kept) = (p.range()?, p.load() * p.card.capacity / (p.card.capacity + q.card.capacity));
    let halves = |boundary| {
        let (lower, upper) = range.split_at(&boundary)?;
        Some(Plan::new().assign([p.card()], [lower]).assign([q.card()], [upper]))
    };
    if is_joining(q) {
        return halves(scene.boundary(range, kept, kept).or_else(|| range.middle())?);
    }
    let theirs = lighter(scene)?.range().filter(|theirs| !theirs.overlaps(range))?;
    let side = q.sides[usize::from(theirs.end().is_some())].as_ref()?;
    let new_owner = side.members.first().filter(|new_owner| new_owner.id != p.card.id)?;
    if side.load / new_owner.capacity > weighted(p) {
        return Plan::of_steps([Step::note(Addressee::Peer(new_owner.id), &q.card.id)]);
    }
    let joined = new_owner.range().filter(|next| next.touches(theirs))?.hull(theirs);
    Some(halves(scene.boundary(range, kept, kept)?)?.assign([new_owner], [joined]))
}
