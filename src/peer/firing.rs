//! Running the rules for an event, and setting their plans in motion.

use super::keeping::Keeping;
use super::message::{Message, Note, Operation};
use super::{Effect, Micros, Peer, lookup};
use crate::rules::{Addressee, EventId, Occasion, Plan, Roster, Scene, Step, Verdict};

impl Peer {
    pub(super) fn raise(&mut self, event: EventId, mut occasion: Occasion) {
        if !self.core.rules.handles(event) {
            return;
        }
        let view = self.core.view();
        if let Some(itself) = occasion.partner.as_mut().filter(|partner| partner.card.id == view.card.id) {
            // A peer that visits itself may have changed between the question and the answer.
            *itself = view.clone();
        }
        let (roster, no_roster) = (self.core.roster(), Roster::default());
        let core = &mut self.core;
        let in_rounds = |time: Micros| time as f64 / core.clock.rounds(1) as f64;
        let mut scene = Scene {
            p: &view,
            occasion: &occasion,
            store: &core.store,
            demand: &core.activity.demand,
            roster: roster.as_deref().unwrap_or(&no_roster),
            table: &core.known.table,
            settings: core.rules.settings(),
            fair_load: core.activity.average.estimate() * core.rules.owners_per_range() as f64,
            fair_rate: core.activity.average.rate(),
            peers: core.activity.average.peers(),
            round: core.clock.shared().saturating_sub(core.origin.0) / core.clock.rounds(1),
            growth: core.activity.average.growth(),
            ranges_age: in_rounds(core.clock.since(core.activity.last_rearranged)),
            write_age: in_rounds(core.clock.since(core.activity.last_write)),
            news_age: in_rounds(core.clock.since(core.activity.quiet_since())),
            age_of: &|stamp| in_rounds(core.clock.shared().saturating_sub(stamp)),
            now: in_rounds(core.clock.now()),
            is_missing: &|peer| core.known.detector.is_missing(peer),
            is_silent: &|peer| core.known.detector.is_silent(peer, &core.clock),
            memory: &mut self.memory,
            rng: &mut core.rng,
            arguments: Default::default(),
        };
        let explain = |rule, verdict: Verdict, scene: &mut Scene<'_>| {
            if core.outbox.explains() {
                let partner = scene.q().map(|q| format!(" with peer {}", q.card.id)).unwrap_or_default();
                let (name, label) = (core.rules.name_of(event), core.rules.label_of(rule));
                let headline = format!("on {name}{partner}, {label}: {}", verdict.describe());
                let text = core
                    .rules
                    .explain(rule, scene)
                    .map_or(headline.clone(), |condition| format!("{headline}\n{condition}"));
                core.outbox
                    .push(Effect::Explained(matches!(verdict, Verdict::Proposed | Verdict::Fired), text));
            }
        };
        for (rule, plan) in core.rules.fire(event, &mut scene, explain) {
            self.carry_out(rule, plan, occasion.forwards + 1);
        }
    }

    /// `forwards` counts the invitations and notes that the plan's own would follow from.
    fn carry_out(&mut self, rule: usize, plan: Plan, forwards: usize) {
        let (core, encounters) = (&mut self.core, &mut self.encounters);
        if plan.assignments.is_empty() {
            core.fired(rule, false);
        } else if !self.paused {
            match &mut self.keeping {
                Keeping::Eventual => self.agreement.propose(core, rule, plan.assignments),
                Keeping::Converting(_) => {}
                Keeping::Agreed(agreed) => agreed.propose(core, rule, &plan.assignments),
            }
        }
        for step in plan.steps {
            match step {
                Step::Learn(references) => core.learn(references),
                Step::Tell(peer, references) => core.send(peer, Message::References(references)),
                Step::Pull(..) | Step::Push(..) if core.is_agreed() => {}
                Step::Pull(peer, range) => self.transfers.repair(core, peer, range),
                Step::Push(peer, range) => core.send(peer, Message::Fetch(range)),
                Step::Invite(peer, event) => encounters.follow(core, Addressee::Peer(peer), event, forwards),
                Step::Visit(key, event) => encounters.follow(core, Addressee::OwnerOf(key), event, forwards),
                Step::Rest(rest) => encounters.allow(rest),
                Step::Note(..) if forwards > core.rules.settings().max_forwards => {}
                Step::Note(addressee, body) => {
                    let note = Note { forwards: forwards as u8, body };
                    match addressee {
                        Addressee::Peer(peer) => core.send(peer, Message::Note(note)),
                        Addressee::OwnerOf(key) => lookup::dispatch(core, Operation::Note(key, note), false),
                    }
                }
            }
        }
    }
}
