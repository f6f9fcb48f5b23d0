//! How large the experiments are, and the small tools that they share.

use std::sync::Arc;

use rayon::prelude::*;

use super::progress::{Progress, Task};
use crate::peer::Start;
use crate::rules::{Catalog, Rules};
use crate::sim::{Run, Spread, World};

/// No experiment should need so many rounds to settle.
pub(super) const BUDGET: u64 = 3000;

#[derive(Clone, Copy)]
pub(crate) struct Size {
    pub seed: u64,
    /// The papers' own sizes.
    pub full: bool,
    /// Whether a claim that misses is followed up with more runs.
    pub follows_up: bool,
    pub progress: &'static Progress,
}

impl Size {
    pub(super) fn pick<T>(self, quick: T, full: T) -> T {
        if self.full { full } else { quick }
    }

    pub(super) fn task(self, name: impl Into<String>, steps: usize) -> Arc<Task> {
        self.progress.begin(name.into(), steps)
    }

    /// The mean of each figure over several seeds.
    pub(super) fn mean_of<const N: usize>(
        self,
        trials: u64,
        trial: impl Fn(u64) -> [f64; N] + Sync,
    ) -> [f64; N] {
        let seed = |nth| self.seed.wrapping_mul(100).wrapping_add(nth);
        let each: Vec<[f64; N]> = (0..trials).into_par_iter().map(|nth| trial(seed(nth))).collect();
        std::array::from_fn(|figure| mean(each.iter().map(|figures| figures[figure])))
    }
}

/// `trial` of each case, on all cores.
pub(super) fn each<C: Copy + Sync, T: Send>(cases: &[C], trial: impl Fn(C) -> T + Sync) -> Vec<T> {
    cases.par_iter().with_max_len(1).map(|&case| trial(case)).collect()
}

/// Built-in rules with `changes`, as in `alpha=0.5 xi=0`.
pub(super) fn tuned(name: &str, changes: &str) -> Rules {
    changed(Rules::built_in(name).expect("the experiments' rule sets are built in"), changes)
}

pub(super) fn changed(rules: Rules, changes: &str) -> Rules {
    let mut changes = changes.split_whitespace().filter_map(|change| change.split_once('='));
    let rules = changes.try_fold(rules, |rules, (name, value)| rules.set(name, value));
    rules.expect("the experiments' parameters are valid")
}

/// The built-in rule set `base`, with a line of its rule `name` replaced.
pub(super) fn variant(base: &str, name: &str, line: &str) -> Rules {
    let text = format!("extends = {base:?}\n[[rule]]\nname = {name:?}\n{line}");
    Rules::parse("a variant", &text, &Catalog::standard()).expect("the experiments' variants are valid")
}

/// `pgrid`, aiming for the load that the P-Grid paper does.
pub(super) fn default_strategy() -> Rules {
    tuned("pgrid", "delta_max=50")
}

/// An overlay of `peers` without keys, at rest.
pub(super) fn empty_overlay(world: World, peers: usize) -> Run<'static> {
    let mut run = Run::new(world, Vec::new());
    for nth in 0..peers {
        run.world.spawn(if nth == 0 { Start::Found } else { Start::Join }, Vec::new());
    }
    run.settle(BUDGET);
    run
}

pub(super) fn mean(values: impl Iterator<Item = f64> + Clone) -> f64 {
    Spread::of(values).mean
}

pub(super) fn highest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::NAN, f64::max)
}

pub(super) fn lowest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::NAN, f64::min)
}
