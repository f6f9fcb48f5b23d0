//! What each client asks for, and what the answer must be.

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::client::{Client, Outcome};
use crate::data::{self, Random, SMALL};

const LONG_SCAN: u64 = 1000;
const LONGEST_SHORT_SCAN: u64 = 100;
/// YCSB's constant.
const SKEW: f64 = 0.99;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Workload {
    Put,
    Get,
    Scan,
    /// As many puts as gets, of uniform keys.
    Mixed,
    YcsbA,
    YcsbB,
    YcsbE,
}

pub(crate) enum Request {
    Put { key: Vec<u8>, value: Vec<u8> },
    Get(u64),
    Scan { first: u64, count: u64 },
}

/// Draws a workload's requests, over the keys numbered from 0.
pub(crate) struct Requests {
    workload: Workload,
    keys: u64,
    zipf: Option<Zipf>,
}

/// Scrambled: the popular keys lie all over the key space.
struct Zipf {
    weights_so_far: Vec<f64>,
    by_rank: Vec<u64>,
}

impl Requests {
    pub(crate) fn new(workload: Workload, keys: u64) -> Self {
        let is_skewed = matches!(workload, Workload::YcsbA | Workload::YcsbB | Workload::YcsbE);
        Self { workload, keys, zipf: is_skewed.then(|| Zipf::new(keys)) }
    }

    pub(crate) fn draw(&self, random: &mut Random) -> Request {
        let share_of_writes = match self.workload {
            Workload::Put => 1.0,
            Workload::Get | Workload::Scan => 0.0,
            Workload::Mixed | Workload::YcsbA => 0.5,
            Workload::YcsbB | Workload::YcsbE => 0.05,
        };
        let number = match &self.zipf {
            Some(zipf) => zipf.draw(random),
            None => random.random_range(0..self.keys),
        };
        let scan = |count| Request::Scan { first: number.min(self.keys - count), count };
        match (self.workload, random.random_bool(share_of_writes)) {
            (Workload::YcsbE, true) => {
                let new = random.random();
                Request::Put { key: data::random_key(new), value: data::value(new, SMALL, random) }
            }
            (_, true) => {
                Request::Put { key: data::key(number).into(), value: data::value(number, SMALL, random) }
            }
            (Workload::YcsbE, false) => scan(random.random_range(1..=LONGEST_SHORT_SCAN)),
            (Workload::Scan, false) => scan(LONG_SCAN),
            (_, false) => Request::Get(number),
        }
    }
}

impl Request {
    /// A read must bring the value of each key that it asks for, in order, and no other.
    pub(crate) async fn send(&self, client: &mut Client) -> Outcome {
        let (first, count, end) = match *self {
            Self::Put { ref key, ref value } => return client.put(key, value).await,
            Self::Get(number) => (number, 1, None),
            Self::Scan { first, count } => (first, count, Some(data::key(first + count))),
        };
        let (mut found, mut right) = (0, 0);
        let check = |value: &[u8]| {
            right += u64::from(data::is_small_value_of(first + found, value));
            found += 1;
        };
        client.read(&data::key(first), end.as_ref().map(|end| &end[..]), check).await?;
        if (found, right) != (count, count) {
            return Err(
                format!("asked for {count} from key {first}: got {found}, {right} of them right").into()
            );
        }
        Ok(())
    }
}

impl Zipf {
    fn new(keys: u64) -> Self {
        let mut sum = 0.0;
        let weights_so_far = Vec::from_iter((1..=keys).map(|rank| {
            sum += (rank as f64).powf(-SKEW);
            sum
        }));
        let mut by_rank = Vec::from_iter(0..keys);
        by_rank.shuffle(&mut Random::seed_from_u64(0));
        Self { weights_so_far, by_rank }
    }

    fn draw(&self, random: &mut Random) -> u64 {
        let point = random.random::<f64>() * self.weights_so_far[self.weights_so_far.len() - 1];
        self.by_rank[self.weights_so_far.partition_point(|&weight| weight < point)]
    }
}
