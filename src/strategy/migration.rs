//! P-Grid's maintenance, from section 5 of the paper: sample how replicas are spread at each level
//! of the path, and migrate from a crowded subtree to its complement.
//!
//! The paper counts the peers that it meets at random, each at half the weight for every level that it lies deeper.
//! That estimates the replicas of a random key on each side of a level, but deep levels hardly get a sample. A *probe*
//! measures the same directly: it goes through the routing table to a random key under the level that needs it
//! most, and notes the size of the group there.

use std::collections::VecDeque;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::common::move_spare;
use super::pgrid::FAMILY;
use crate::key::{Key, MAX_KEY_LEN, Path};
use crate::rules::{Catalog, Domain, Plan, Random, Scene};

/// A probe can be lost, so older ones are given up.
const MAX_OPEN_PROBES: usize = 8;

pub(super) fn register(catalog: &mut Catalog) {
    catalog.event("migration").event("probe");
    catalog.number("samples", |scene| {
        scene.state().and_then(Statistics::least_sampled).map_or(0.0, |(_, level)| level.samples.into())
    });
    catalog.action("collectStatistics", collect).needs_partner().family(FAMILY);
    catalog.action("probeLevel", probe).family(FAMILY);
    catalog.action("countProbe", count_probe).only_on(&["probe"]).family(FAMILY);
    for (name, reading) in [("chooseMigration", Reading::OneLevel), ("chooseAmongLevels", Reading::AllLevels)]
    {
        catalog
            .action(name, move |scene| choose(scene, reading))
            .bounded_argument("zeta", Domain::AT_LEAST_ONE)
            .bounded_argument("xi", Domain::SHARE)
            .family(FAMILY);
    }
    catalog.action("migrate", |scene| move_spare(scene, scene.p(), scene.q()?)).needs_partner().restless();
    catalog.parameter("sample_size", Domain::AT_LEAST_ONE);
}

#[derive(Default)]
struct Statistics {
    path: Path,
    levels: Vec<Level>,
    /// The latest probes that have no answer yet: the level that each is for, and its key.
    open_probes: VecDeque<(usize, Key)>,
}

/// Each array is for our own side and the other.
#[derive(Clone, Copy, Default)]
pub(crate) struct Level {
    /// The paper's Σ and its complement.
    met: [f64; 2],
    /// How many probes there were, and how many replicas they found.
    probes: [f64; 2],
    replicas: [f64; 2],
    samples: u32,
}

/// What a peer does when several of its levels are crowded.
#[derive(Clone, Copy)]
pub(crate) enum Reading {
    /// It draws one, and decides by that alone.
    OneLevel,
    /// Each adds its own chance to migrate.
    AllLevels,
}

impl Level {
    /// The share of our side that would have to move to even the two out, if it is `zeta` times fuller.
    fn excess(&self, zeta: f64) -> f64 {
        let is_probed = self.probes.iter().all(|&probes| probes > 0.0);
        let [own, other] =
            if is_probed { [0, 1].map(|side| self.replicas[side] / self.probes[side]) } else { self.met };
        if own > zeta * other { (1.0 - other / own) / 2.0 } else { 0.0 }
    }
}

/// Counts `peers` with the path `theirs` into the levels of `ours`.
pub(crate) fn count(levels: &mut [Level], ours: &Path, theirs: &Path, peers: f64) {
    for (depth, side, level) in sides(levels, ours, theirs) {
        level.met[side] += peers * (1.0 + depth as f64 - theirs.len() as f64).exp2();
        level.samples = level.samples.saturating_add(1);
    }
}

/// The levels of `ours` that `theirs` lies under, each with its depth and the side that `theirs` is on.
fn sides<'a>(
    levels: &'a mut [Level],
    ours: &Path,
    theirs: &Path,
) -> impl Iterator<Item = (usize, usize, &'a mut Level)> + use<'a> {
    let common = ours.common_len(theirs);
    levels
        .iter_mut()
        .enumerate()
        .take(common + 1)
        .map(move |(depth, level)| (depth, usize::from(depth == common), level))
}

/// For each level, the chance to migrate to its other side.
pub(crate) fn chances(levels: &[Level], zeta: f64, xi: f64, reading: Reading) -> Vec<f64> {
    let excesses = levels.iter().map(|level| level.excess(zeta));
    let sum: f64 = excesses.clone().sum();
    let chance = |excess: f64| match reading {
        Reading::OneLevel if excess > 0.0 => xi * excess * excess / sum,
        _ => xi * excess / (xi * sum).max(1.0),
    };
    excesses.map(chance).collect()
}

impl Statistics {
    /// Those of `path`: afresh if the peer had another.
    fn of(&mut self, path: &Path) -> &mut Self {
        if self.path != *path || self.levels.len() != path.len() {
            *self =
                Self { path: path.clone(), levels: vec![Level::default(); path.len()], ..Self::default() };
        }
        self
    }

    /// The shallowest of them, since a sample there may count for the deeper ones too.
    fn least_sampled(&self) -> Option<(usize, &Level)> {
        self.levels.iter().enumerate().min_by_key(|(_, level)| level.samples)
    }
}

/// The paths of `p` and `q`, unless one is yet to split into the other, and so says nothing.
fn finished_paths(scene: &Scene<'_>) -> Option<(Path, Path)> {
    let (ours, theirs) = (scene.p().path()?, scene.q()?.path()?);
    (ours == theirs || ours.common_len(&theirs) < ours.len().min(theirs.len())).then_some((ours, theirs))
}

fn collect(scene: &mut Scene<'_>) -> Option<Plan> {
    let (ours, theirs) = finished_paths(scene)?;
    count(&mut scene.state_mut::<Statistics>().of(&ours).levels, &ours, &theirs, 1.0);
    Some(Plan::new())
}

fn probe(scene: &mut Scene<'_>) -> Option<Plan> {
    let ours = scene.p().path()?;
    let statistics = scene.memory.get_mut::<Statistics>().of(&ours);
    let (level, _) = statistics.least_sampled()?;
    let key = random_key_under(&Path::prefix_of(ours.range().start(), level), scene.rng);
    statistics.open_probes.push_front((level, key.clone()));
    statistics.open_probes.truncate(MAX_OPEN_PROBES);
    Some(Plan::new().visit(key, "probe"))
}

/// The key was random under its level, and so under any deeper one that it fell in. For those above, it was not.
fn count_probe(scene: &mut Scene<'_>) -> Option<Plan> {
    let ((ours, theirs), visited) = (finished_paths(scene)?, scene.visited()?);
    let replicas = scene.q()?.group().len() as f64;
    let statistics = scene.state_mut::<Statistics>().of(&ours);
    let answered = statistics.open_probes.iter().position(|(_, key)| key == visited)?;
    let (first, _) = statistics.open_probes.remove(answered)?;
    for (_, side, level) in sides(&mut statistics.levels, &ours, &theirs).skip(first) {
        level.probes[side] += 1.0;
        level.replicas[side] += replicas;
        level.samples = level.samples.saturating_add(1);
    }
    Some(Plan::new())
}

/// Spends the statistics on one decision.
fn choose(scene: &mut Scene<'_>, reading: Reading) -> Option<Plan> {
    let Statistics { path, levels, .. } = std::mem::take(scene.state_mut());
    let (chances, mut draw) =
        (chances(&levels, scene.argument(0), scene.argument(1), reading), scene.random());
    let depth = chances.iter().position(|chance| {
        draw -= chance;
        draw < 0.0
    })?;
    let complement = Path::prefix_of(path.range().start(), depth + 1).sibling()?;
    let model = scene.table.within(&complement.range()).choose(scene.rng)?;
    (scene.p().path()? == path).then(|| Plan::new().invite(model.peer, "migration"))
}

fn random_key_under(prefix: &Path, rng: &mut Random) -> Key {
    let (mut key, whole_bytes) = (prefix.range().start().to_vec(), prefix.len() / 8);
    key.resize((whole_bytes + 16).min(MAX_KEY_LEN), 0);
    for (at, byte) in key.iter_mut().enumerate().skip(whole_bytes) {
        let free_bits = if at == whole_bytes { 0xff >> (prefix.len() % 8) } else { 0xff };
        *byte |= rng.random::<u8>() & free_bits;
    }
    key.into()
}
