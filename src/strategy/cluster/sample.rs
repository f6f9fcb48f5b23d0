//! The peers met lately, as they were then.

use crate::routing::PeerId;
use crate::rules::{Plan, Scene, View};

/// The lightest of so many is well under the mean, and in a small cluster they are everyone.
const SIZE: usize = 16;
/// A peer meets about four others a round. One that it has not met for so long may be gone.
const MAX_AGE_ROUNDS: f64 = 16.0;

#[derive(Default)]
struct Sample {
    /// Each with the round of the meeting, the latest last.
    met: Vec<(View, f64)>,
    /// The last round in which any partner's ranges or copies changed, or else that of the first meeting.
    stirred_at: Option<f64>,
}

pub(super) fn note_partner(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q, now) = (scene.p(), scene.q()?, scene.now);
    let Sample { met, stirred_at } = scene.memory.get_mut();
    *stirred_at = Some(stirred_at.map_or(now, |at| at.max(now - q.calm as f64)));
    met.retain(|(view, _)| view.card.id != q.card.id);
    (q.card.id != p.card.id && !q.card.leaving).then(|| {
        met.drain(..met.len().saturating_sub(SIZE - 1));
        met.push((q.clone(), now));
        Plan::new()
    })
}

/// The other peers that could be given a copy. The partner is among them, as it is now.
pub(super) fn candidates<'s>(scene: &'s Scene<'_>) -> impl Iterator<Item = &'s View> + Clone {
    let partner = scene.q().map(|q| q.card.id);
    let is_gone = |peer: PeerId| (scene.is_silent)(peer) || (scene.is_missing)(peer);
    let met = scene.memory.get::<Sample>().map_or(&[][..], |sample| &sample.met);
    let recent = met.iter().filter(|(_, at)| scene.now - at < MAX_AGE_ROUNDS).map(|(view, _)| view);
    let others = recent.filter(move |view| Some(view.card.id) != partner && !is_gone(view.card.id));
    others.chain(scene.q().filter(|q| !q.card.leaving && q.card.id != scene.p().card.id))
}

/// For how many rounds `p` and all whom it has met have been calm.
pub(super) fn quiet_for(scene: &Scene<'_>) -> f64 {
    let stirred_at = scene.memory.get::<Sample>().and_then(|sample| sample.stirred_at);
    stirred_at.map_or(0.0, |at| scene.now - at).min(scene.p().calm as f64)
}

/// The mean of `measure` over the sample and `p`, by capacity. It is rougher than gossip's figure, and
/// more recent. Copies move mostly within a zone, so only `p`'s counts if it has others.
pub(super) fn usual(scene: &Scene<'_>, measure: fn(&View) -> f64) -> f64 {
    let p = scene.p();
    let is_near = |view: &View| view.card.zone == p.card.zone;
    let has_near = candidates(scene).any(is_near);
    let counted = candidates(scene).filter(|view| !has_near || is_near(view)).chain([p]);
    let (total, capacity) = counted.fold((0.0, 0.0), |(total, capacity), view| {
        (total + measure(view) * view.card.capacity, capacity + view.card.capacity)
    });
    total / capacity
}
