//! Actions that several strategies share: routing upkeep, replica repair, joining, leaving and resting.

use crate::rules::{Catalog, Domain, Plan, Rest, Scene, Step, View};

const TOLD_REFERENCES: usize = 6;

pub(super) fn register(catalog: &mut Catalog) {
    catalog.action("refExchange", exchange_references).needs_partner();
    catalog.action("forwarding", forward).only_on(&["invite"]);
    catalog.action("keepLooking", keep_looking).only_on(&["invite"]);
    catalog.action("balDataExchange", exchange_data).needs_partner();
    catalog.action("join", join).needs_partner();
    catalog.action("depart", depart);
    catalog
        .action("rest", rest)
        .only_on(&["round"])
        .bounded_argument("stranger_rounds", Domain::COUNT)
        .bounded_argument("neighbour_rounds", Domain::COUNT);
}

fn exchange_references(scene: &mut Scene<'_>) -> Option<Plan> {
    let partner = scene.q()?.card.id;
    let (theirs, ours) = (scene.occasion.references.clone(), scene.table.sample(TOLD_REFERENCES, scene.rng));
    let tell = (!ours.is_empty()).then_some(Step::Tell(partner, ours));
    let learn = (!theirs.is_empty()).then_some(Step::Learn(theirs));
    Plan::of_steps(learn.into_iter().chain(tell))
}

fn forward(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q) = (scene.p(), scene.q()?);
    let diverged = !p.range().zip(q.range()).is_some_and(|(ours, theirs)| ours.overlaps(theirs));
    let nearer = scene.occasion.referral.filter(|_| diverged && !p.card.ranges.is_empty());
    invite_next(scene, nearer?)
}

fn keep_looking(scene: &mut Scene<'_>) -> Option<Plan> {
    invite_next(scene, scene.occasion.stranger.filter(|_| !scene.p().busy)?)
}

fn invite_next(scene: &Scene<'_>, peer: crate::routing::PeerId) -> Option<Plan> {
    (scene.occasion.forwards < scene.settings.max_forwards).then(|| Plan::new().invite(peer, "invite"))
}

fn exchange_data(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q) = (scene.p(), scene.q()?);
    let differs = p.summary.digest != q.summary.digest;
    let range = p.range().filter(|&range| q.range() == Some(range) && differs && !scene.is_busy())?;
    Some(Plan::new().exchange(q.card.id, range))
}

/// Whichever of the two owns nothing becomes a replica of the other.
fn join(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q) = (scene.p(), scene.q()?);
    let (newcomer, member) = if p.card.ranges.is_empty() { (p, q) } else { (q, p) };
    (is_joining(newcomer) && member.range().is_some()).then(|| become_replica(newcomer, member))
}

fn depart(scene: &mut Scene<'_>) -> Option<Plan> {
    let p = scene.p();
    (p.card.leaving && p.group().len() > 1).then(|| Plan::new().assign([p.card()], []).witness(p.group()))
}

fn rest(scene: &mut Scene<'_>) -> Option<Plan> {
    // An argument that depends on facts may be anything.
    let [strangers, neighbours] = [0, 1].map(|argument| (scene.argument(argument) as u16).max(1));
    Plan::of_steps([Step::Rest(Rest { strangers, neighbours })])
}

pub(super) fn is_joining(view: &View) -> bool {
    view.card.ranges.is_empty() && !view.card.leaving
}

/// `mover` leaves its group for that of `model`.
pub(super) fn become_replica(mover: &View, model: &View) -> Plan {
    Plan::new()
        .assign([mover.card()], model.card.ranges.clone())
        .witness(model.group())
        .witness(mover.group())
}

/// As [`become_replica`], if `mover`'s group can spare it.
pub(super) fn move_spare(scene: &Scene<'_>, mover: &View, model: &View) -> Option<Plan> {
    let apart = !mover.range()?.overlaps(model.range()?);
    (apart && mover.group().len() > scene.settings.replicas).then(|| become_replica(mover, model))
}
