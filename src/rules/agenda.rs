//! Running the rules for the event `range`.
//!
//! The rules take turns in file order. Each looks at every range that is still open, and the range with the best
//! proposal gets its way. The peers' facts then count that change as made, and the rule looks again. So one rule can
//! give away just enough, and to several peers.
//!
//! What a peer knows of others is a few rounds old, and many may choose the same light peer at once. So a peer that is
//! to take a copy is first invited. Its answer runs the rules again, and it gets what it is then still chosen for.

use std::borrow::Cow;

use super::catalog::{Body, EventId};
use super::change::{MAX_ORDERS, Order};
use super::engine::Rules;
use super::explain::{Observer, Verdict};
use super::expression::Expression;
use super::plan::Addressee;
use super::range_view::RangeView;
use super::scene::{Cast, Scene};
use super::turn::{Dice, Hindrance, Proposal, RangeAction, Turn};
use super::view::View;
use crate::key::Range;

/// At one time.
const MAX_INVITATIONS: usize = 4;
/// About how many terms the rules may evaluate at one time. Past that each sees only some ranges, and others in the next round.
const MAX_WORK: usize = 1 << 24;

/// What the rules have made of a peer's ranges.
#[derive(Default)]
pub(crate) struct Agenda {
    pub orders: Vec<Order>,
    /// Who must be heard first. There are none if there are orders.
    pub invitations: Vec<Addressee>,
    pub unmet: Vec<Unmet>,
}

/// A rule wants other copies or another leader for a range, and nothing can be done about it.
#[derive(Clone)]
pub(crate) struct Unmet {
    pub rule: usize,
    pub range: Range,
    pub why: &'static str,
}

struct Sitting<'s, 'a, O> {
    rules: &'s Rules,
    scene: &'s mut Scene<'a>,
    observer: &'s mut O,
    dice: Dice,
    /// These two are as they will be after what has been decided so far.
    p: Cow<'a, View>,
    peers: Vec<Cow<'a, View>>,
    open: Vec<&'s RangeView>,
    decisions: usize,
    /// How often each rule may look at a range.
    looks_a_rule: usize,
    agenda: Agenda,
}

impl Rules {
    /// `ranges` are those that could be changed now, and `seed` is the same all through a round.
    pub(crate) fn fire_on_ranges(
        &self,
        scene: &mut Scene<'_>,
        ranges: &[RangeView],
        seed: u64,
        observer: &mut impl Observer,
    ) -> Agenda {
        let (dice, p) = (Dice(seed), Cow::Borrowed(scene.p()));
        let mut peers = Vec::from_iter(scene.sample.peers().map(Cow::Borrowed));
        peers.sort_by_cached_key(|peer| dice.for_peer(peer.card.id).0);
        // Where there is a limit, each range is first in some rounds.
        let mut open = Vec::from_iter(ranges);
        open.rotate_left(seed as usize % ranges.len().max(1));
        // It is of the peers as they are now.
        scene.usual();

        let looks_a_rule = MAX_WORK / (self.0.needs.terms_on_ranges.max(1) * (1 + peers.len()));
        let agenda = Agenda::default();
        let mut sitting = Sitting {
            rules: self,
            scene,
            observer,
            dice,
            p,
            peers,
            open,
            decisions: 0,
            looks_a_rule,
            agenda,
        };
        for &rule in &self.0.by_event[EventId::RANGE.0] {
            if let Body::Range(action) = self.action_of(rule).body {
                sitting.apply(rule, action);
            }
        }
        if !sitting.agenda.invitations.is_empty() {
            sitting.agenda.orders.clear();
        }
        sitting.agenda
    }
}

impl<'s, O: Observer> Sitting<'s, '_, O> {
    fn apply(&mut self, rule: usize, action: RangeAction) {
        let mut contenders = Vec::from_iter(self.open.iter().copied().take(self.looks_a_rule));
        let mut looks = 0;
        while self.has_room() && !contenders.is_empty() && looks < self.looks_a_rule {
            let is_first = looks == 0;
            looks += contenders.len();
            let proposals = self.look(rule, action, &contenders, is_first);
            if is_first {
                contenders = proposals.iter().map(|&(range, _)| range).collect();
            }
            let best =
                proposals.into_iter().reduce(|best, next| if next.1.beats(&best.1) { next } else { best });
            let Some((range, proposal)) = best else { return };
            for ranges in [&mut contenders, &mut self.open] {
                ranges.retain(|other| other.bounds != range.bounds);
            }
            self.decide(rule, range, proposal);
        }
    }

    fn has_room(&self) -> bool {
        self.decisions < MAX_ORDERS && self.agenda.invitations.len() < MAX_INVITATIONS
    }

    /// What the rule would do with each of `ranges`. Only its first look at them is reported.
    fn look(
        &mut self,
        index: usize,
        action: RangeAction,
        ranges: &[&'s RangeView],
        is_first: bool,
    ) -> Vec<(&'s RangeView, Proposal)> {
        let rule = &self.rules.0.rules[index];
        let (dice, is_traced) =
            (self.dice.for_bytes(&index.to_be_bytes()), is_first && self.observer.is_watching());
        let (alone, mut rng) = (Cast { p: &self.p, q: None, r: None, leaver: None }, dice.generator());
        let scene = &mut self.scene.recast(alone, &mut rng);
        if !is_traced && !rule.may_hold(scene) {
            return Vec::new();
        }
        let (condition, selection) =
            (rule.condition.as_ref().map(|it| it.given(scene)), &rule.selection.given(scene));
        let guards = Vec::from_iter(selection.filter.iter().flat_map(Expression::guards));
        let eligible = Vec::from_iter(self.peers.iter().map(Cow::as_ref).filter(|&peer| {
            let scene = &mut self.scene.recast(Cast { q: Some(peer), ..alone }, &mut rng);
            guards.iter().all(|guard| guard.evaluate(scene) != 0.0)
        }));

        let mut proposals = Vec::new();
        for &range in ranges {
            let dice = dice.for_bytes(range.bounds.start());
            let mut rng = dice.generator();
            let scene = &mut self.scene.recast(Cast { r: Some(range), ..alone }, &mut rng);
            let outcome = rule.prepare(condition.as_ref(), scene).then(|| {
                action(&mut Turn { scene, range, peers: &self.peers, eligible: &eligible, selection, dice })
            });
            let verdict = match outcome {
                None => Verdict::ConditionFalse,
                Some(Ok(proposal)) => {
                    // With no score, none that follows can beat it.
                    let is_unbeatable = proposal.choice.is_none() && !is_first;
                    proposals.push((range, proposal));
                    if is_unbeatable {
                        break;
                    }
                    continue;
                }
                Some(Err(Hindrance::MustVisit(key))) => {
                    self.agenda.invite(Addressee::OwnerOf(key), scene.occasion.partner.is_some());
                    Verdict::AsksFirst
                }
                Some(Err(Hindrance::Done(what))) => Verdict::Hindered(what),
                Some(Err(Hindrance::Because(why))) => {
                    let unmet = (is_first && rule.is_demand).then(|| Unmet {
                        rule: index,
                        range: range.bounds.clone(),
                        why,
                    });
                    self.agenda.unmet.extend(unmet);
                    Verdict::Hindered(why)
                }
            };
            if is_traced {
                self.observer.observe(index, verdict, scene);
            }
        }
        proposals
    }

    fn decide(&mut self, rule: usize, range: &RangeView, proposal: Proposal) {
        let partner = self.scene.occasion.partner.as_ref();
        let taker = proposal.taker().map(|taker| (taker, partner.filter(|partner| partner.card.id == taker)));
        let verdict = match taker {
            Some((taker, None)) => {
                self.agenda.invite(Addressee::Peer(taker), partner.is_some());
                Verdict::AsksFirst
            }
            Some((_, Some(partner))) if partner.busy => Verdict::Busy,
            _ => Verdict::Proposed,
        };
        let cast = Cast { p: &self.p, q: None, r: Some(range), leaver: None };
        let mut rng = self.dice.generator();
        let scene =
            &mut self.scene.recast(proposal.choice.as_ref().map_or(cast, |it| it.in_cast(cast)), &mut rng);
        self.observer.observe(rule, verdict, scene);
        let facts = (verdict == Verdict::Proposed).then(|| self.rules.0.rules[rule].explanation.facts(scene));

        self.decisions += 1;
        for peer in self.peers.iter_mut().chain([&mut self.p]) {
            match (range.is_kept_by(peer.card.id), proposal.change.leaves_all_with(peer.card.id)) {
                (false, true) => peer.to_mut().gain(range),
                (true, false) if proposal.change.parts.len() == 1 => peer.to_mut().lose(range),
                _ => {}
            }
        }
        if let Some(facts) = facts {
            let taker = taker.and_then(|(_, partner)| Some(partner?.card.clone()));
            self.agenda.orders.push(Order {
                rule,
                range: range.bounds.clone(),
                change: proposal.change,
                taker,
                facts,
            });
        }
    }
}

impl Agenda {
    /// An answer leads to no further invitation, so that the chain ends.
    fn invite(&mut self, addressee: Addressee, is_on_an_answer: bool) {
        if !is_on_an_answer
            && self.invitations.len() < MAX_INVITATIONS
            && !self.invitations.contains(&addressee)
        {
            self.invitations.push(addressee);
        }
    }
}
