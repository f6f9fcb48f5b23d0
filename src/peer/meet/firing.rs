//! Showing the rules what they may see of an event.

use std::cell::OnceCell;

use super::context::Context;
use super::recollection::Recollection;
use crate::peer::io::{Micros, Report, Trace};
use crate::rules::{Agenda, Cast, EventId, Observer, Occasion, Plan, Roster, Rules, Sample, Scene, Verdict};

/// Keeps an account of each rule, if the peer is being traced.
struct Tracer {
    rules: Option<Rules>,
    event: EventId,
    traces: Vec<Trace>,
}

pub(super) fn fire(
    cx: &mut Context,
    recollection: &mut Recollection,
    event: EventId,
    occasion: &mut Occasion,
) -> Vec<(usize, Plan)> {
    on_scene(cx, recollection, event, occasion, |rules, scene, tracer| rules.fire(event, scene, tracer))
}

/// `None` while the peer is busy, and can change no range.
pub(super) fn fire_on_ranges(
    cx: &mut Context,
    recollection: &mut Recollection,
    occasion: &mut Occasion,
) -> Option<Agenda> {
    let seed = recollection.of_ranges.as_ref().filter(|_| !cx.ranges.are_busy(cx.io, cx.card()))?.seed;
    let mut ranges = cx.ranges.views(cx.io, cx.members);
    Some(on_scene(cx, recollection, EventId::RANGE, occasion, |rules, scene, tracer| {
        ranges.retain_mut(|range| scene.p().measure(range));
        rules.fire_on_ranges(scene, &ranges, seed, tracer)
    }))
}

fn on_scene<T>(
    cx: &mut Context,
    Recollection { memory, of_ranges }: &mut Recollection,
    event: EventId,
    occasion: &mut Occasion,
    run: impl FnOnce(&Rules, &mut Scene<'_>, &mut Tracer) -> T,
) -> T {
    let view = cx.view();
    if let Some(itself) = occasion.partner.as_mut().filter(|partner| partner.card.id == cx.id) {
        // A peer that visits itself may have changed between the question and the answer.
        *itself = view.clone();
    }
    let (roster, no_roster) = (cx.members.roster(cx.io), Roster::default());
    let (io, members, holdings, average) = (&*cx.io, &*cx.members, cx.ranges.holdings(), &cx.common.average);
    let (rules, shared_time) = (io.rules(), io.clock().shared());
    let in_rounds = |time: Micros| io.in_rounds(time);
    let last_news = holdings.calm_since().max(cx.data.last_write()).max(members.last_news());
    let mut scene = Scene {
        cast: Cast { p: &view, q: occasion.partner.as_ref(), r: None, leaver: None },
        occasion,
        sample: of_ranges.as_ref().map_or(Sample::EMPTY, |it| &it.sample),
        usual: &OnceCell::new(),
        prefixes: rules.prefixes(),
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
    let mut tracer = Tracer { rules: io.explains().then(|| rules.clone()), event, traces: Vec::new() };
    let outcome = run(rules, &mut scene, &mut tracer);
    tracer.traces.into_iter().for_each(|trace| cx.io.report(Report::Explained(trace)));
    outcome
}

impl Observer for Tracer {
    fn is_watching(&self) -> bool {
        self.rules.is_some()
    }

    #[inline]
    fn observe(&mut self, rule: usize, verdict: Verdict, scene: &mut Scene<'_>) {
        if let Some(rules) = &self.rules {
            let text = rules.explain(self.event, rule, verdict, scene);
            self.traces.push(Trace { rule: Some(rule), verdict, text });
        }
    }
}
