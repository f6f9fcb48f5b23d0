//! Showing the rules what they may see of an event.

use super::context::Context;
use crate::peer::io::{Micros, Report};
use crate::rules::{EventId, Memory, Occasion, Plan, Roster, Scene, Verdict};

pub(super) fn fire(
    cx: &mut Context,
    memory: &mut Memory,
    event: EventId,
    occasion: &mut Occasion,
) -> Vec<(usize, Plan)> {
    let view = cx.view();
    if let Some(itself) = occasion.partner.as_mut().filter(|partner| partner.card.id == cx.id) {
        // A peer that visits itself may have changed between the question and the answer.
        *itself = view.clone();
    }
    let (roster, no_roster) = (cx.members.roster(cx.io), Roster::default());
    let (io, members, holdings, average) = (&*cx.io, &*cx.members, cx.ranges.holdings(), &cx.common.average);
    let (rules, shared_time) = (io.rules(), io.clock().shared());
    let in_rounds = |time: Micros| time as f64 / io.rounds(1) as f64;
    let last_news = holdings.calm_since().max(cx.data.last_write()).max(members.last_news());
    let mut scene = Scene {
        p: &view,
        occasion,
        store: cx.data.store(),
        demand: cx.data.demand(),
        roster: roster.as_deref().unwrap_or(&no_roster),
        table: cx.router.table(),
        settings: rules.settings(),
        fair_load: average.estimate() * rules.owners_per_range() as f64,
        fair_rate: average.rate(),
        peers: average.peers(),
        round: shared_time.saturating_sub(members.origin().0) / io.rounds(1),
        growth: average.growth(),
        ranges_age: in_rounds(io.since(holdings.last_rearranged())),
        write_age: in_rounds(io.since(cx.data.last_write())),
        news_age: in_rounds(io.since(last_news)),
        age_of: &|stamp| in_rounds(shared_time.saturating_sub(stamp)),
        now: in_rounds(io.now()),
        is_missing: &|peer| members.is_missing(peer),
        is_silent: &|peer| members.is_silent(io, peer),
        memory,
        rng: cx.rng,
        arguments: Default::default(),
    };
    let mut explanations = Vec::new();
    let plans = rules.fire(event, &mut scene, |rule, verdict: Verdict, scene: &mut Scene<'_>| {
        if io.explains() {
            let partner = scene.q().map(|q| format!(" with peer {}", q.card.id)).unwrap_or_default();
            let (name, label) = (rules.name_of(event), rules.label_of(rule));
            let headline = format!("on {name}{partner}, {label}: {}", verdict.describe());
            let text =
                rules.explain(rule, scene).map_or(headline.clone(), |why| format!("{headline}\n{why}"));
            explanations.push(Report::Explained(matches!(verdict, Verdict::Proposed | Verdict::Fired), text));
        }
    });
    explanations.into_iter().for_each(|explanation| cx.io.report(explanation));
    plans
}
