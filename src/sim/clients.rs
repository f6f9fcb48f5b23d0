//! Clients that keep reading, to see which peers do the work.

use rand::RngExt;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

use super::World;
use crate::key::Key;
use crate::peer::Request;

/// Each round has so many reads for each peer.
const READS_A_PEER: usize = 20;
/// As in the YCSB benchmark.
const ZIPF_THETA: f64 = 0.99;

/// Which keys clients read. Each read enters at a random peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Requests {
    /// All keys alike.
    Uniform,
    /// A few keys far more than the others, wherever they are in the key space.
    Zipf,
    /// Nine reads in ten are for a tenth of the keys, which are adjacent.
    HotPrefix,
}

pub(super) struct Clients {
    /// Each key, with the sum of the weights up to it.
    keys: Vec<(Key, f64)>,
}

impl Clients {
    pub(super) fn new(requests: Requests, mut keys: Vec<Key>, world: &mut World) -> Self {
        keys.sort_unstable();
        let tenth = keys.len().div_ceil(10);
        match requests {
            Requests::Uniform => {}
            Requests::Zipf => keys.shuffle(&mut world.rng),
            Requests::HotPrefix => {
                let first_hot = world.rng.random_range(0..=keys.len() - tenth);
                keys.rotate_left(first_hot);
            }
        }
        let others = (keys.len() - tenth) as f64;
        let weight = |rank: usize| match requests {
            Requests::Uniform => 1.0,
            Requests::Zipf => (1.0 + rank as f64).powf(-ZIPF_THETA),
            Requests::HotPrefix if rank < tenth => 0.9 / tenth as f64,
            Requests::HotPrefix => 0.1 / others,
        };
        let mut sum = 0.0;
        let summed = keys.into_iter().enumerate().map(|(rank, key)| {
            sum += weight(rank);
            (key, sum)
        });
        Self { keys: summed.collect() }
    }

    /// Makes the reads of the next round.
    pub(super) fn read(&self, world: &mut World) {
        let Some(&(_, total)) = self.keys.last() else { return };
        for _ in 0..READS_A_PEER * world.live().len() {
            let point = world.rng.random::<f64>() * total;
            let (key, _) = &self.keys[self.keys.partition_point(|&(_, sum)| sum < point)];
            world.any_peer().map(|peer| world.ask(peer, Request::Get(key.clone())));
        }
    }
}
