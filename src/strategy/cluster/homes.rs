//! Finding a home for a copy that must have one: it is lacking, its peer is leaving, or it shares a zone.
//!
//! The home is the lightest of the sample among those that the zones favour. The sample is a few rounds
//! old, and after a crash many peers choose at once. So a peer first invites its choice, and gives it
//! the copy only if it is still the best as it is now.

use rand::seq::IteratorRandom;

use super::sample::candidates;
use crate::routing::Card;
use crate::rules::{Plan, Scene, View};
use crate::strategy::deal::Deal;
use crate::strategy::replica_set::ReplicaSet;

/// A peer that is no more than this much fuller than the best will do.
const NEARLY_BEST: f64 = 1.02;

/// Why a range needs a new peer.
#[derive(Clone, Copy, PartialEq)]
enum Need {
    /// It has too few copies.
    Short,
    /// Our copy must go, because we are leaving.
    Leaving,
    /// Our copy should go, because another is in our zone.
    Clash,
}

/// How good a home a peer is. Less is better: first no clash of zones, and then the load it would have.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Rank {
    clashes: bool,
    usage: f64,
}

impl Need {
    fn of<'a>(scene: &Scene<'a>, set: &ReplicaSet<'a>) -> Option<Self> {
        if set.len() < scene.settings.replicas {
            return set.is_aligned().then_some(Self::Short);
        }
        let need =
            if set.own.leaving { Self::Leaving } else { set.clashes_with(set.own).then_some(Self::Clash)? };
        (set.len() == scene.settings.replicas && set.is_steady(scene)).then_some(need)
    }

    /// `None` if `peer` would not meet the need. It is about to be given `more` load.
    fn rank(self, set: &ReplicaSet<'_>, peer: &View, more: f64) -> Option<Rank> {
        let clashes =
            if self == Self::Short { set.clashes_with(&peer.card) } else { set.would_clash_with(&peer.card) };
        let helps = !(set.includes(&peer.card) || (self == Self::Clash && clashes));
        helps.then(|| Rank { clashes, usage: (peer.load() + more + set.load) / peer.card.capacity })
    }
}

/// Invites the best home for one of the ranges that need one.
pub(super) fn seek_home(scene: &mut Scene<'_>) -> Option<Plan> {
    let best_home = |set: ReplicaSet<'_>, need: Need| {
        let ranked = candidates(scene).filter_map(|peer| Some((need.rank(&set, peer, 0.0)?, peer.card.id)));
        ranked.reduce(|best, next| if next.0 < best.0 { next } else { best }).map(|(_, peer)| peer)
    };
    let homes: Vec<_> =
        ReplicaSet::all(scene).filter_map(|set| best_home(set, Need::of(scene, &set)?)).collect();
    let home = homes.into_iter().choose(scene.rng).filter(|_| !scene.p().busy)?;
    Some(Plan::new().invite(home, "candidate"))
}

pub(super) fn restore_copies(scene: &mut Scene<'_>) -> Option<Plan> {
    house(scene, |need| need == Need::Short)
}

pub(super) fn hand_over_copies(scene: &mut Scene<'_>) -> Option<Plan> {
    house(scene, |need| need != Need::Short)
}

/// Gives the partner each range whose need is `wanted`, for as long as it stays among the best homes.
fn house(scene: &Scene<'_>, wanted: fn(Need) -> bool) -> Option<Plan> {
    let q = scene.q().filter(|q| !q.card.leaving)?;
    let (mut deal, mut given) = (Deal::default(), 0.0);
    for set in ReplicaSet::all(scene) {
        let Some(need) = Need::of(scene, &set).filter(|&need| wanted(need)) else { continue };
        let Some(rank) = need.rank(&set, q, given) else { continue };
        let to_beat = Rank { usage: rank.usage / NEARLY_BEST, ..rank };
        let others = candidates(scene).filter(|peer| peer.card.id != q.card.id);
        let better = others.filter(|peer| need.rank(&set, peer, 0.0).is_some_and(|rank| rank < to_beat));
        if better.count() < scene.settings.replicas.saturating_sub(set.len()).max(1) {
            deal.witness(set.answering(scene), set.range).give(q.card(), set.range.clone(), set.mark);
            if need != Need::Short {
                deal.take(set.own, set.range);
            }
            given += set.load;
        }
    }
    deal.plan_by_range(Some(q.card()))
}

/// A leaving peer gives up the ranges that need no new home, or can have none because all who stay have them.
pub(super) fn retire(scene: &mut Scene<'_>) -> Option<Plan> {
    let mut deal = Deal::default();
    for set in ReplicaSet::all(scene).filter(|set| set.own.leaving && set.len() > 1 && set.is_steady(scene)) {
        let has_successor = set.other_replicas.iter().any(|other| other.keeps_everything());
        let is_one_set =
            has_successor && set.other_replicas.iter().all(|other| other.leaving || other.keeps_everything());
        let is_everyone = is_one_set && candidates(scene).all(|peer| set.includes(&peer.card));
        if is_everyone || set.len() > scene.settings.replicas {
            deal.witness(set.members(), set.range).take(set.own, set.range);
        }
    }
    deal.plan_by_range(None)
}

/// Invites a replica of a range that has too many, to see which of the two should let it go.
pub(super) fn seek_replica(scene: &mut Scene<'_>) -> Option<Plan> {
    let crowded = ReplicaSet::all(scene).filter(|set| can_spare(scene, set, set.own));
    let other_replicas: Vec<_> = crowded.flat_map(|set| set.other_replicas).map(|other| other.id).collect();
    Some(Plan::new().invite(other_replicas.into_iter().choose(scene.rng)?, "replica"))
}

/// Of two peers that a range can spare, the fuller lets it go.
pub(super) fn drop_extra_copy(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, q) = (scene.p(), scene.q()?);
    let is_fuller = (p.usage(), p.card.id) > (q.usage(), q.card.id);
    let is_ours_to_drop = |set: &ReplicaSet<'_>| is_fuller || !can_spare(scene, set, &q.card);
    let shared = ReplicaSet::all(scene).filter(|set| set.includes(&q.card) && can_spare(scene, set, &p.card));
    let set = shared.filter(is_ours_to_drop).max_by(|a, b| a.load.total_cmp(&b.load))?;
    Deal::default().witness(set.members(), set.range).take(set.own, set.range).plan_by_range(None)
}

/// If some members share a zone, it is one of those that must go.
fn can_spare<'a>(scene: &Scene<'a>, set: &ReplicaSet<'a>, member: &Card) -> bool {
    let keeps_the_zones = || set.clashes_with(member) || !set.members().any(|other| set.clashes_with(other));
    set.len() > scene.settings.replicas && set.is_steady(scene) && keeps_the_zones()
}
