//! What a peer keeps for its rules from one event to the next.

use std::collections::BTreeMap;

use rand::RngExt;

use super::context::Context;
use crate::key::Key;
use crate::peer::io::timeouts::UNMET_ROUNDS;
use crate::rules::{Memory, Sample, Unmet, View};

#[derive(Default)]
pub(super) struct Recollection {
    /// The actions' own.
    pub memory: Memory,
    /// `None` unless the rules are for agreed ranges.
    pub of_ranges: Option<Box<OfRanges>>,
}

#[derive(Default)]
pub(super) struct OfRanges {
    pub sample: Sample,
    /// For this round's random choices.
    pub seed: u64,
    /// By rule and range, each with for how many rounds it has been so.
    unmet: BTreeMap<(usize, Key), (Unmet, u64)>,
}

impl Recollection {
    pub(super) fn round(&mut self, cx: &mut Context) {
        if cx.io.rules().is_agreed() {
            let of_ranges = self.of_ranges.get_or_insert_default();
            of_ranges.seed = cx.rng.random();
            of_ranges.sample.forget(cx.io.in_rounds(cx.io.now()), |peer| cx.members.is_absent(cx.io, peer));
        }
    }

    pub(super) fn note_partner(&mut self, cx: &Context, partner: &View) {
        if cx.io.rules().is_agreed() && partner.card.id != cx.id {
            self.of_ranges.get_or_insert_default().sample.note(partner, cx.io.in_rounds(cx.io.now()));
        }
    }

    /// Takes all that is unmet in this round.
    pub(super) fn note_unmet(&mut self, unmet: Vec<Unmet>) {
        let Some(of_ranges) = &mut self.of_ranges else { return };
        let counted = unmet.into_iter().map(|unmet| {
            let about = (unmet.rule, unmet.range.start().clone());
            let rounds = of_ranges.unmet.get(&about).map_or(0, |&(_, rounds)| rounds);
            (about, (unmet, rounds + 1))
        });
        of_ranges.unmet = counted.collect();
    }

    /// In order of rule.
    pub(super) fn long_unmet(&self) -> impl Iterator<Item = &Unmet> {
        let all = self.of_ranges.iter().flat_map(|of_ranges| of_ranges.unmet.values());
        all.filter(|&&(_, rounds)| rounds >= UNMET_ROUNDS).map(|(unmet, _)| unmet)
    }
}
