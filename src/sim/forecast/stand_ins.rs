//! A few keys that stand for the many of an overlay.
//!
//! Each has the load of those that it stands for as its weight. So rules see the true loads, however large.

use rand::RngExt;

use crate::key::{Bytes, Key, Range};
use crate::peer::Request;
use crate::routing::PeerId;
use crate::sim::World;
use crate::store::{LoadUnit, Summary};

/// For the whole key space, by load.
const STAND_INS: f64 = 20_000.0;
/// For any stretch with as many keys, so that it can be split finely.
const FEWEST_STAND_INS: u64 = 32;
/// What the nine digits of a weight can hold.
const MAX_WEIGHT: u64 = 999_999_999;
/// In a round. Higher rates are scaled down to this, which keeps their ratios.
const MAX_REQUESTS_A_PEER: f64 = 50.0;

/// Keys of which only the totals are known.
pub(crate) struct Stretch {
    pub range: Range,
    pub size: Summary,
    /// Requests a round, at all its replicas together.
    pub rate: f64,
}

pub(super) struct StandIn {
    pub key: Key,
    /// Of the keys that it stands for. The weight is their load.
    pub size: Summary,
    /// Its rate, and that of all before it.
    rate_so_far: f64,
}

/// In key order.
pub(super) struct StandIns(Vec<StandIn>);

impl StandIns {
    pub(super) fn of(stretches: &[Stretch], unit: LoadUnit) -> Self {
        let total: f64 = stretches.iter().map(|stretch| stretch.size.load(unit) as f64).sum();
        let (mut stand_ins, mut rate_so_far) = (Vec::new(), 0.0);
        for Stretch { range, size, rate } in stretches {
            let load = size.load(unit);
            let wanted =
                ((STAND_INS * load as f64 / total) as u64).max(FEWEST_STAND_INS).max(load / MAX_WEIGHT + 1);
            let keys = keys_in(range, wanted.min(size.keys).min(STAND_INS as u64) as u32);
            let count = keys.len() as u128;
            for (nth, key) in (0..).zip(keys) {
                let part = |whole: u64| {
                    (u128::from(whole) * (nth + 1) / count - u128::from(whole) * nth / count) as u64
                };
                let [keys, bytes, weight] = [size.keys, size.bytes, load].map(part);
                rate_so_far += rate / count as f64;
                stand_ins.push(StandIn {
                    key,
                    size: Summary { keys, bytes, weight, ..Summary::default() },
                    rate_so_far,
                });
            }
        }
        Self(stand_ins)
    }

    pub(super) fn within(&self, range: &Range) -> &[StandIn] {
        let from_start = &self.0[self.0.partition_point(|it| it.key < *range.start())..];
        &from_start[..from_start.partition_point(|it| range.contains(&it.key))]
    }

    pub(super) fn size_of(&self, range: &Range) -> Summary {
        self.within(range).iter().map(|stand_in| stand_in.size).sum()
    }

    /// Keys with their values.
    pub(super) fn entries_in(&self, range: &Range) -> impl Iterator<Item = (Key, Bytes)> + use<'_> {
        self.within(range)
            .iter()
            .map(|it| (it.key.clone(), it.size.weight.min(MAX_WEIGHT).to_string().into()))
    }

    /// Those of the next round. Each enters at a peer that lacks its key if there is one, since only then does it count
    /// for its range.
    pub(super) fn make_requests(&self, world: &mut World, has: impl Fn(PeerId, &Key) -> bool) {
        let Some(total) = self.0.last().map(|last| last.rate_so_far) else { return };
        let rate = total.min(MAX_REQUESTS_A_PEER * world.live().len() as f64);
        for _ in 0..(rate + world.rng.random::<f64>()) as usize {
            let point = world.rng.random::<f64>() * total;
            let Some(StandIn { key, .. }) = self.0.get(self.0.partition_point(|it| it.rate_so_far < point))
            else {
                continue;
            };
            let origin = (0..16).filter_map(|_| world.any_peer()).find(|&peer| !has(peer, key));
            origin.map(|peer| world.ask(peer, Request::Get(key.clone())));
        }
    }
}

/// So many, unless the range is too narrow.
fn keys_in(range: &Range, count: u32) -> Vec<Key> {
    let start = range.start();
    let further = (1..count).map(|nth| Key::joined(start, &[&[0; 4][..], &nth.to_be_bytes()].concat()));
    [start.clone()]
        .into_iter()
        .chain(further)
        .take(count as usize)
        .take_while(|key| range.contains(key))
        .collect()
}
