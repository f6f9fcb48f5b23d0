//! What other rules would do to an overlay, found by running them on a model of it.
//!
//! The model has the overlay's peers and ranges, and [stand-ins](stand_ins) for its keys. Its peers first get to know
//! each other and their requests, while they may change nothing. Then they are given the new rules.

mod stand_ins;
mod standing;

use std::collections::BTreeSet;

use rand::seq::IteratorRandom;
use serde::Serialize;

use super::run::QUIET_ROUNDS;
use super::shard::EPOCH;
use super::{Run, World};
use crate::key::Range;
use crate::peer::{Peer, Start};
use crate::routing::PeerId;
use crate::rules::Rules;
use crate::store::Summary;
use stand_ins::StandIns;
pub(crate) use stand_ins::Stretch;
use standing::{Holdings, Standing};
pub(crate) use standing::{Host, Placement};

/// Enough for gossip to have its averages, and for rates to come near their level.
const WARM_UP_ROUNDS: u64 = 80;
const MAX_ROUNDS: u64 = 600;
/// Who meets whom is chance. So a small overlay is run several times, and the run that moves the median counts.
const RUNS: u64 = 5;
const SMALL_OVERLAY: usize = 24;
const SEEDS: usize = 8;

/// An overlay without its keys and values.
pub(crate) struct Layout {
    pub hosts: Vec<Host>,
    /// The whole key space, in order.
    pub stretches: Vec<Stretch>,
}

#[derive(Serialize)]
pub(crate) struct Forecast {
    /// Copies of keys, and their size.
    pub items_moved: u64,
    pub bytes_moved: u64,
    pub settles: bool,
    /// Until the last change.
    pub rounds: u64,
    pub before: Standing,
    pub after: Standing,
    pub keys_with_fewer_copies: u64,
    pub keys_in_fewer_zones: u64,
    /// Of the rules that cannot be met, or that move ranges to and fro.
    pub warnings: BTreeSet<String>,
}

/// Or else why there is none.
pub(crate) fn of(layout: &Layout, present: &Rules, rules: &Rules) -> Result<Forecast, &'static str> {
    if present.picks_first_owners() || rules.picks_first_owners() {
        return Err("these schemes place ranges by what a status does not show");
    }
    let for_the_model =
        |rules: &Rules| rules.set("load", "weight").and_then(|rules| rules.set("keys", "ordered"));
    let unfit = |_| "the rules do not run on a model";
    let models = [for_the_model(present).map_err(unfit)?, for_the_model(rules).map_err(unfit)?];
    let stand_ins = StandIns::of(&layout.stretches, rules.settings().load_unit);
    let runs = if layout.hosts.len() <= SMALL_OVERLAY { RUNS } else { 1 };
    let mut forecasts = Vec::from_iter((0..runs).map(|seed| run(&layout.hosts, &stand_ins, &models, seed)));
    forecasts.sort_by_key(|forecast| forecast.items_moved);
    Ok(forecasts.swap_remove(forecasts.len() / 2))
}

fn run(hosts: &[Host], stand_ins: &StandIns, [present, rules]: &[Rules; 2], seed: u64) -> Forecast {
    let mut run = Run::new(populate(hosts, stand_ins, present, seed), Vec::new());
    let step = |run: &mut Run<'_>, held: &Holdings| {
        stand_ins.make_requests(&mut run.world, |peer, key| held.has(peer, key));
        run.step();
    };
    let before = Holdings::of(&run.world);
    (0..WARM_UP_ROUNDS).for_each(|_| step(&mut run, &before));
    run.world.change_rules(rules.clone());
    run.world.pause(false);

    let (start, mut held, mut moved) = (run.world.round(), before.clone(), Summary::default());
    let is_quiet = |run: &Run<'_>| run.world.round() >= run.last_change.max(start) + QUIET_ROUNDS;
    while !is_quiet(&run) && run.world.round() < start + MAX_ROUNDS {
        step(&mut run, &held);
        let earlier = std::mem::replace(&mut held, Holdings::of(&run.world));
        moved += held.gained_since(&earlier).map(|range| stand_ins.size_of(&range)).sum();
    }
    let prefixes = [present.prefixes(), rules.prefixes()].concat();
    let [keys_with_fewer_copies, keys_in_fewer_zones] = held.keys_less_safe_than(&before, hosts, stand_ins);
    Forecast {
        items_moved: moved.keys,
        bytes_moved: moved.bytes,
        settles: is_quiet(&run),
        rounds: run.last_change.saturating_sub(start),
        before: before.standing(hosts, stand_ins, &prefixes),
        after: held.standing(hosts, stand_ins, &prefixes),
        keys_with_fewer_copies,
        keys_in_fewer_zones,
        warnings: run.world.inspect(warnings).into_iter().flatten().collect(),
    }
}

/// Paused.
fn populate(hosts: &[Host], stand_ins: &StandIns, rules: &Rules, seed: u64) -> World {
    let mut world = World::new(rules.clone(), seed, 1);
    world.capacities = hosts.iter().map(|host| host.capacity).collect();
    world.zones = hosts.iter().map(|host| host.zone.as_deref().map(Into::into)).collect();
    let everyone: Vec<(PeerId, Vec<Range>)> =
        (0..).map(PeerId).zip(hosts.iter().map(|it| it.ranges.clone())).collect();
    for (own, ranges) in &everyone {
        let known = Vec::from_iter(everyone.iter().filter(|(other, _)| other != own).cloned());
        let seeds = known.iter().map(|&(peer, _)| peer).sample(&mut world.rng, SEEDS);
        let entries = Vec::from_iter(ranges.iter().flat_map(|range| stand_ins.entries_in(range)));
        world.spawn_holding(Start::Member { founded: EPOCH, ranges: ranges.clone(), known }, entries, seeds);
    }
    world.pause(true);
    for (peer, host) in (0..).map(PeerId).zip(hosts) {
        if host.is_full {
            world.fill_disk(peer);
        }
        if host.is_leaving {
            world.leave(peer);
        }
    }
    // Agreed ranges come onto the cards with a peer's first event.
    world.step();
    world
}

fn warnings(peer: &Peer) -> Vec<String> {
    let unmet = peer
        .unmet()
        .map(|it| format!("the rule `{}` cannot be met: {}", peer.rules().name_of_rule(it.rule), it.why));
    let oscillating =
        peer.oscillations().map(|it| format!("the rule `{}` moves ranges to and fro", it.cause.rule));
    unmet.chain(oscillating).collect()
}
