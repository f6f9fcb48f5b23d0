//! One of a peer's ranges with all who keep it, and what any strategy that goes by range needs.

use std::sync::Arc;

use rand::seq::IndexedRandom;

use crate::key::Range;
use crate::routing::Card;
use crate::rules::{Catalog, Plan, Scene, Step};

pub(super) fn register(catalog: &mut Catalog) {
    let mut of_copies = |name, read: fn(&Scene<'_>) -> Option<usize>| {
        catalog.number(name, move |scene| read(scene).map_or(f64::NAN, |copies| copies as f64)).by_range();
    };
    of_copies("fewest_copies", |scene| scene.roster.copies().min());
    of_copies("most_copies", |scene| scene.roster.copies().max());
    catalog
        .truth("zone_clash", |scene| {
            scene.roster.other_replicas().any(|it| it.shares_zone_with(&scene.p().card))
        })
        .by_range();
    catalog
        .truth("awaits_replica", |scene| scene.roster.other_replicas().any(|it| (scene.is_silent)(it.id)))
        .by_range();
    catalog.action("repairCopies", repair).needs_partner().by_range();
}

/// A range of `p`'s, and its replicas as far as `p` knows.
#[derive(Clone, Copy)]
pub(super) struct ReplicaSet<'a> {
    pub range: &'a Range,
    pub own: &'a Arc<Card>,
    /// The others that keep any of the range. They may be silent.
    pub other_replicas: &'a [Arc<Card>],
}

impl<'a> ReplicaSet<'a> {
    /// In key order.
    pub(super) fn all(scene: &Scene<'a>) -> impl Iterator<Item = Self> + use<'a> {
        let (p, roster) = (scene.p(), scene.roster);
        roster.by_range(&p.card).map(|(range, other_replicas)| Self { range, own: &p.card, other_replicas })
    }

    /// `p` first.
    pub(super) fn members(&self) -> impl Iterator<Item = &'a Arc<Card>> + Clone + use<'a> {
        [self.own].into_iter().chain(self.other_replicas)
    }

    pub(super) fn len(&self) -> usize {
        1 + self.other_replicas.len()
    }

    pub(super) fn answering(
        &self,
        scene: &Scene<'a>,
    ) -> impl Iterator<Item = &'a Arc<Card>> + Clone + use<'a> {
        let is_silent = scene.is_silent;
        self.members().filter(move |member| !is_silent(member.id))
    }

    /// Whether a member is silent.
    pub(super) fn is_waiting(&self, scene: &Scene<'_>) -> bool {
        self.other_replicas.iter().any(|other| (scene.is_silent)(other.id))
    }

    pub(super) fn includes(&self, peer: &Card) -> bool {
        peer.keeps_some_of(self.range) || self.members().any(|member| member.id == peer.id)
    }
}

/// One stretch at a meeting, since a peer pulls only one thing at a time from another.
fn repair(scene: &mut Scene<'_>) -> Option<Plan> {
    let (partner, range) = (scene.q()?.card.id, scene.occasion.differing.choose(scene.rng)?);
    Plan::of_steps([Step::Pull(partner, range.clone()), Step::Push(partner, range.clone())])
}
