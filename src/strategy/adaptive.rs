//! The default strategy's actions: boundaries placed by the data, and groups that move as one.
//!
//! A boundary concerns only the two groups beside it, so it can shift or vanish without touching
//! anyone else. The peer that proposes a boundary is always one that holds the keys around it.

use std::cmp::Ordering;
use std::sync::Arc;

use super::common::move_spare;
use crate::key::{Key, Range};
use crate::routing::Card;
use crate::rules::{Catalog, Domain, Group, Plan, Scene, Shape};

const FAMILY: &str = "groups with free boundaries";

const SLACK: Domain = Domain { description: "from 0 to 0.5", allows: |slack| (0.0..=0.5).contains(&slack) };

pub(super) fn register(catalog: &mut Catalog) {
    catalog.shape(FAMILY, Shape::OneRange);
    catalog
        .number("merged_load", |scene| donor(scene).map_or(f64::INFINITY, |donor| donor.merged_load()))
        .of_partner();
    catalog
        .number("merged_capacity", |scene| donor(scene).map_or(1.0, |donor| donor.new_owner.capacity()))
        .of_partner();
    catalog.action("split", split).bounded_argument("slack", SLACK).family(FAMILY);
    catalog
        .action("shift", |scene| shift(scene, scene.argument(0)))
        .bounded_argument("slack", SLACK)
        .needs_partner()
        .family(FAMILY);
    catalog.action("relocate", relocate).bounded_argument("slack", SLACK).needs_partner().family(FAMILY);
    catalog.action("merge", merge).needs_partner().family(FAMILY);
    catalog.action("sendSpare", |scene| move_spare(scene, scene.p(), scene.q()?)).needs_partner();
    catalog.action("recruitSpare", |scene| move_spare(scene, scene.q()?, scene.p())).needs_partner();
    catalog
        .action("swapMembers", swap_members)
        .bounded_argument("like", Domain::AT_LEAST_ONE)
        .needs_partner();
    catalog.action("trim", trim).needs_partner().family(FAMILY);
    catalog.action("adoptRange", adopt).needs_partner().family(FAMILY);
    catalog.action("takeOver", take_over).only_on(&["gap"]).family(FAMILY);
}

/// A group with members for two divides, like capacities together.
fn split(scene: &mut Scene<'_>) -> Option<Plan> {
    let p = scene.p();
    let range = p.range().filter(|_| p.group().len() >= 2 * scene.settings.replicas)?;
    let members = by_capacity(p.group());
    let (small, large) = members.split_at(members.len() / 2);
    let share = small[0].capacity / (small[0].capacity + large[0].capacity);
    let (lower, upper) = range.split_at(&boundary_for(scene, range, share).or_else(|| range.middle())?)?;
    Some(Plan::new().assign(small, [lower]).assign(large, [upper]))
}

/// Moves the boundary with a lighter neighbour, so that both end up equally full.
pub(super) fn shift(scene: &Scene<'_>, slack: f64) -> Option<Plan> {
    let (p, q) = (scene.p(), scene.q()?);
    let (ours, theirs) = p.range().zip(q.range()).filter(|(ours, theirs)| ours.touches(theirs))?;
    let (our_capacity, their_capacity) = (p.group.capacity(), q.group.capacity());
    let excess = (p.load() * their_capacity - q.load() * our_capacity) / (our_capacity + their_capacity);
    let (upward, slack) = (ours.precedes(theirs), slack * excess);
    let below = if upward { p.load() - excess } else { excess };
    let (lower, upper) = ours.split_at(&scene.boundary(ours, below - slack, below + slack)?)?;
    let (kept, given) = if upward { (lower, upper) } else { (upper, lower) };
    // With few keys, or one huge one, the nearest boundary may only turn the imbalance round.
    let improves = (q.load() + scene.load_in(&given)) / their_capacity < p.load() / our_capacity;
    improves.then(|| Plan::new().assign(p.group(), [kept]).assign(q.group(), [theirs.hull(&given)]))
}

/// Two adjacent groups, of which one can be freed by leaving its range to the other.
struct Donor<'a> {
    freed: &'a Group,
    new_owner: &'a Group,
}

impl Donor<'_> {
    fn merged_load(&self) -> f64 {
        self.freed.load + self.new_owner.load
    }
}

/// The best that the partner and one of its neighbours can do. The lighter is freed, since its
/// keys are the ones to copy.
fn donor<'a>(scene: &Scene<'a>) -> Option<Donor<'a>> {
    let (ours, q) = (scene.p().range()?, scene.q()?);
    let theirs = q.range().filter(|theirs| !theirs.overlaps(ours))?;
    let fits =
        |side: &&Arc<Group>| side.range().is_some_and(|range| range.touches(theirs) && !range.overlaps(ours));
    let donors = q.sides.iter().flatten().filter(fits).map(|side| {
        let weight = |group: &Group| (group.capacity(), group.load);
        let (freed, new_owner) =
            if weight(side) < weight(&q.group) { (side, &q.group) } else { (&q.group, side) };
        Donor { freed, new_owner }
    });
    let fullness = |donor: &Donor<'_>| donor.merged_load() / donor.new_owner.capacity();
    donors.min_by(|a, b| fullness(a).total_cmp(&fullness(b)))
}

/// Merges two light ranges, and splits ours with the group that this frees.
fn relocate(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, Donor { freed, new_owner }) = (scene.p(), donor(scene)?);
    let range =
        p.range().filter(|_| freed.members.len().min(new_owner.members.len()) >= scene.settings.replicas)?;
    let share = p.group.capacity() / (p.group.capacity() + freed.capacity());
    let (lower, upper) = range.split_at(&boundary_for(scene, range, share)?)?;
    let plan = Plan::new().assign(&new_owner.members, [new_owner.range()?.hull(freed.range()?)]);
    let plan = plan.assign(&freed.members, [upper]).assign(p.group(), [lower]);
    // A side is hearsay. If it lists one of the others, it is out of date.
    (plan.assignments.len() == p.group().len() + freed.members.len() + new_owner.members.len())
        .then_some(plan)
}

fn merge(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q) = (scene.p(), scene.q()?);
    let (ours, theirs) = p.range().zip(q.range()).filter(|(ours, theirs)| ours.touches(theirs))?;
    Some(Plan::new().assign(p.group().iter().chain(q.group()), [ours.hull(theirs)]))
}

/// A group is only as large as its smallest member, so two mixed groups sort themselves: the
/// smaller gives its largest member for the other's smallest.
fn swap_members(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q) = (scene.p(), scene.q()?);
    let (ours, theirs) = p.range().zip(q.range()).filter(|(ours, theirs)| !ours.overlaps(theirs))?;
    let mean = |group: &[Arc<Card>]| group.iter().map(|card| card.capacity).sum::<f64>() / group.len() as f64;
    let largest = p.group().iter().max_by(|a, b| order_by_capacity(a, b))?;
    let smallest = q.group().iter().min_by(|a, b| order_by_capacity(a, b))?;
    let sorts =
        mean(p.group()) <= mean(q.group()) && largest.capacity > scene.argument(0) * smallest.capacity;
    let plan = || Plan::new().assign([largest], [theirs.clone()]).assign([smallest], [ours.clone()]);
    sorts.then(|| plan().witness(p.group()).witness(q.group()))
}

/// Gives way to a group whose range overlaps ours, keeping the fuller of what is left on each side.
fn trim(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q) = (scene.p(), scene.q()?);
    let (ours, theirs) = p.range().zip(q.range()).filter(|(ours, theirs)| ours.overlaps(theirs))?;
    let rests = ours.without(theirs).into_iter().flatten();
    let kept = rests.max_by(|a, b| scene.load_in(a).total_cmp(&scene.load_in(b)))?;
    Some(Plan::new().assign(p.group(), [kept]).witness(q.group()))
}

/// Dissolves our group into one whose range overlaps ours.
fn adopt(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q) = (scene.p(), scene.q()?);
    let (_, theirs) =
        p.range().zip(q.range()).filter(|(ours, theirs)| ours.overlaps(theirs) && ours != theirs)?;
    Some(Plan::new().assign(p.group(), [theirs.clone()]).witness(q.group()))
}

/// A gap is for the group below it to close, so that the two sides do not both.
fn take_over(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, gap) = (scene.p(), scene.gap()?);
    let range = p.range().filter(|range| range.precedes(gap) || gap.start().is_empty())?;
    Some(Plan::new().assign(p.group(), [range.hull(gap)]))
}

/// A boundary with about `share` of our load below it, give or take the `slack` argument.
fn boundary_for(scene: &Scene<'_>, range: &Range, share: f64) -> Option<Key> {
    let (load, slack) = (scene.p().load(), scene.argument(0) * share.min(1.0 - share));
    scene.boundary(range, load * (share - slack), load * (share + slack))
}

fn by_capacity(members: &[Arc<Card>]) -> Vec<Arc<Card>> {
    let mut members = members.to_vec();
    members.sort_by(|a, b| order_by_capacity(a, b));
    members
}

fn order_by_capacity(a: &Card, b: &Card) -> Ordering {
    a.capacity.total_cmp(&b.capacity).then(a.id.cmp(&b.id))
}
