//! One range under one rule: what its action is handed, and how it chooses among peers.

use std::borrow::Cow;

use rand::SeedableRng;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::change::Change;
use super::expression::Expression;
use super::range_view::RangeView;
use super::scene::{Cast, Random, Scene};
use super::view::View;
use crate::key::Key;
use crate::routing::PeerId;

/// The most expressions in `best`.
pub(super) const MAX_SCORES: usize = 4;

pub(crate) type RangeAction = fn(&mut Turn<'_, '_>) -> Result<Proposal, Hindrance>;

/// A rule's `where`, `best` and `choices`.
#[derive(Default)]
pub(super) struct Selection {
    pub filter: Option<Expression>,
    pub scores: Vec<Expression>,
    pub choices: Option<Expression>,
}

/// The greater is the better. Each number decides where those before it are equal.
#[derive(Default)]
pub(crate) struct Score(SmallVec<[f64; MAX_SCORES]>);

pub(crate) struct Choice {
    pub peer: View,
    pub score: Score,
    leaver: Option<PeerId>,
}

/// What an action would do with a range.
pub(crate) struct Proposal {
    pub change: Change,
    /// How it came to a peer, if it chose one.
    pub choice: Option<Choice>,
    /// That peer is to take a copy, and must first say how it stands now.
    pub has_taker: bool,
}

/// Why an action does nothing with a range.
pub(crate) enum Hindrance {
    Because(&'static str),
    /// The range is already as the rule wants it.
    Done(&'static str),
    /// The owner of this key must first be met.
    MustVisit(Key),
}

/// A rule's random numbers. They stay the same for a round, since a range is looked at several times in it.
#[derive(Clone, Copy)]
pub(super) struct Dice(pub u64);

pub(crate) struct Turn<'t, 'a> {
    pub scene: &'t mut Scene<'a>,
    pub range: &'t RangeView,
    /// The peers met lately, in this round's random order and with the copies that they have just been promised.
    pub(super) peers: &'t [Cow<'t, View>],
    /// Those of them that `where` does not rule out whatever the range.
    pub(super) eligible: &'t [&'t View],
    pub(super) selection: &'t Selection,
    pub(super) dice: Dice,
}

impl<'t> Turn<'t, '_> {
    /// The peers that could be given a copy of something.
    pub(crate) fn takers(&self) -> impl Iterator<Item = &'t View> + use<'t> {
        self.eligible.iter().copied().filter(|peer| !peer.card.is_full)
    }

    /// Those of them that have none of this range.
    pub(crate) fn outsiders(&self) -> impl Iterator<Item = &'t View> + use<'t> {
        let range = self.range;
        self.takers()
            .filter(move |peer| !range.is_kept_by(peer.card.id) && !peer.card.keeps_some_of(&range.bounds))
    }

    /// The range's replicas, in this round's random order. One that has not been met lately is taken to have the usual load.
    pub(crate) fn replicas(&self) -> Vec<View> {
        let known = || self.peers.iter().map(Cow::as_ref).chain([self.scene.p()]);
        let mut views = Vec::from_iter(self.range.replicas.iter().map(|card| {
            let view = known().find(|view| view.card.id == card.id).cloned();
            view.unwrap_or_else(|| View::presumed(card, self.scene.usual().usage))
        }));
        views.sort_by_key(|view| self.dice.for_peer(view.card.id).0);
        views
    }

    /// The best of the first `choices` of the `candidates` that pass `where`. `leaver` says whose copy of `range`
    /// would go if a candidate were chosen.
    pub(crate) fn choose<'v>(
        &mut self,
        range: &RangeView,
        candidates: impl IntoIterator<Item = &'v View>,
        leaver: impl Fn(&View) -> Option<PeerId>,
    ) -> Result<Choice, Hindrance> {
        let Selection { filter, scores, choices } = self.selection;
        let choices =
            choices.as_ref().map_or(usize::MAX, |choices| (choices.evaluate(self.scene) as usize).max(1));
        let scored = candidates.into_iter().filter_map(|peer| {
            let cast = Cast { p: self.scene.p(), q: Some(peer), r: Some(range), leaver: leaver(peer) };
            let mut rng = self.dice.for_peer(peer.card.id).generator();
            let scene = &mut self.scene.recast(cast, &mut rng);
            let passes = filter.as_ref().is_none_or(|filter| filter.evaluate(scene) != 0.0);
            passes.then(|| (peer, Score::of(scores.iter().map(|score| score.evaluate(scene)))))
        });
        let best = scored.take(choices).reduce(|best, next| if next.1.beats(&best.1) { next } else { best });
        let (peer, score) =
            best.ok_or(Hindrance::Because("no peer that could be chosen passes its `where`"))?;
        Ok(Choice { peer: peer.clone(), score, leaver: leaver(peer) })
    }
}

impl Selection {
    /// With the facts about `p` filled in.
    pub(super) fn given(&self, scene: &Scene<'_>) -> Self {
        let given = |expression: &Expression| expression.given(scene);
        let (filter, choices) = (self.filter.as_ref().map(given), self.choices.as_ref().map(given));
        Self { filter, scores: self.scores.iter().map(given).collect(), choices }
    }
}

impl Score {
    /// A number that has no value is the worst.
    fn of(numbers: impl Iterator<Item = f64>) -> Self {
        Self(numbers.map(|number| number.max(f64::NEG_INFINITY)).collect())
    }

    fn beats(&self, other: &Self) -> bool {
        self.0[..] > other.0[..]
    }
}

impl Choice {
    pub(crate) fn id(&self) -> PeerId {
        self.peer.card.id
    }

    /// `cast` as it was when the peer was scored.
    pub(super) fn in_cast<'c>(&'c self, cast: Cast<'c>) -> Cast<'c> {
        Cast { q: Some(&self.peer), leaver: self.leaver, ..cast }
    }
}

impl Proposal {
    pub(crate) fn of(change: Change, choice: Option<Choice>) -> Self {
        Self { change, choice, has_taker: false }
    }

    pub(crate) fn with_taker(change: Change, taker: Choice) -> Self {
        Self { change, choice: Some(taker), has_taker: true }
    }

    pub(super) fn taker(&self) -> Option<PeerId> {
        self.choice.as_ref().filter(|_| self.has_taker).map(Choice::id)
    }

    pub(super) fn beats(&self, other: &Self) -> bool {
        self.choice
            .as_ref()
            .zip(other.choice.as_ref())
            .is_some_and(|(ours, theirs)| ours.score.beats(&theirs.score))
    }
}

impl Dice {
    pub(super) fn for_bytes(self, bytes: &[u8]) -> Self {
        Self(xxh3_64_with_seed(bytes, self.0))
    }

    pub(super) fn for_peer(self, peer: PeerId) -> Self {
        self.for_bytes(&peer.0.to_be_bytes())
    }

    pub(super) fn generator(self) -> Random {
        Random::seed_from_u64(self.0)
    }
}
