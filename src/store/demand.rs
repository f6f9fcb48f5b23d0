//! Where in the key space the requests fall, lately.
//!
//! It is a histogram whose bins are keys. A request adds one to the bin of its key, and all bins decay
//! each round. When there are too many, light neighbours are joined, so busy stretches keep fine bins.
//! Any range then has a rate, however it has been cut since, and a key that halves its requests.

use std::collections::BTreeMap;
use std::ops::Bound;

use crate::key::{Key, Range};

/// What is left of a request after a round. Half is left after 23, which evens out chance within a few
/// percent at twenty requests a round.
const DECAY: f64 = 0.97;
/// Once the requests have stopped, there is nothing to even out.
const IDLE_DECAY: f64 = 0.7;
const MAX_BINS: usize = 1024;
/// So that a long streak is soon forgotten too.
const MAX_STREAK: u32 = 1024;
/// A bin that has decayed to this is dropped.
const FAINTEST: f64 = 0.01;

#[derive(Default)]
pub(crate) struct Demand {
    bins: BTreeMap<Key, f64>,
    /// The reads of the peer's own clients. They go wherever those do, so they count for no range.
    local: f64,
    was_asked: bool,
    streak: u32,
}

impl Demand {
    /// Counts a request. No bin is joined to one in another of `ranges`, which are in order.
    pub(crate) fn count(&mut self, key: &Key, ranges: &[Range]) {
        *self.bins.entry(key.clone()).or_default() += 1.0;
        self.was_asked = true;
        self.keep_within_bound(ranges);
    }

    pub(crate) fn count_local(&mut self) {
        self.local += 1.0;
    }

    /// A round has passed.
    pub(crate) fn decay(&mut self) {
        self.streak = if std::mem::take(&mut self.was_asked) {
            self.streak.saturating_add(1).min(MAX_STREAK)
        } else {
            self.streak / 2
        };
        self.local = if self.local > FAINTEST { self.local * DECAY } else { 0.0 };
        let decay = if self.streak == 0 { IDLE_DECAY } else { DECAY };
        self.bins.retain(|_, weight| {
            *weight *= decay;
            *weight > FAINTEST
        });
    }

    /// Requests a round.
    pub(crate) fn rate(&self, range: &Range) -> f64 {
        self.weight(range) * (1.0 - DECAY)
    }

    pub(crate) fn local_rate(&self) -> f64 {
        self.local * (1.0 - DECAY)
    }

    /// For how many rounds requests have kept coming. Each round without one halves it.
    pub(crate) fn streak(&self) -> u32 {
        self.streak
    }

    /// The two bins between which the requests for `range` come nearest to being halved.
    pub(crate) fn middle(&self, range: &Range) -> Option<(&Key, &Key)> {
        let (half, mut below) = (self.weight(range) / 2.0, 0.0);
        let gaps = self.bins(range).zip(self.bins(range).skip(1)).map(|((lower, weight), (upper, _))| {
            below += weight;
            ((below - half).abs(), lower, upper)
        });
        gaps.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, lower, upper)| (lower, upper))
    }

    /// For a peer that takes `range` over, and with it the requests.
    pub(crate) fn export(&self, range: &Range) -> Vec<(Key, f64)> {
        self.bins(range).map(|(key, &weight)| (key.clone(), weight)).collect()
    }

    /// Takes another peer's `bins` for `range`, in place of ours.
    pub(crate) fn import(&mut self, range: &Range, bins: Vec<(Key, f64)>, ranges: &[Range]) {
        self.bins.retain(|key, _| !range.contains(key));
        let is_sound = |(key, weight): &(Key, f64)| range.contains(key) && (0.0..1e15).contains(weight);
        self.bins.extend(bins.into_iter().filter(is_sound).take(MAX_BINS));
        self.keep_within_bound(ranges);
    }

    fn bins(&self, range: &Range) -> impl Iterator<Item = (&Key, &f64)> + use<'_> {
        let end = range.end().map_or(Bound::Unbounded, Bound::Excluded);
        self.bins.range::<Key, _>((Bound::Included(range.start()), end))
    }

    fn weight(&self, range: &Range) -> f64 {
        self.bins(range).fold(0.0, |sum, (_, weight)| sum + weight)
    }

    /// Afterwards any two neighbours in a range outweigh `limit`, so half of the bins are left at most.
    fn keep_within_bound(&mut self, ranges: &[Range]) {
        if self.bins.len() <= MAX_BINS {
            return;
        }
        let limit = 4.0 * self.weight(&Range::all()) / MAX_BINS as f64;
        // With very many ranges, their bounds alone would use up the bins.
        let ranges = if ranges.len() < MAX_BINS / 8 { ranges } else { &[] };
        let place = |key: &Key| {
            let after = ranges.partition_point(|range| range.start() <= key);
            (after, ranges[..after].last().is_some_and(|range| range.contains(key)))
        };
        let mut bins = Vec::from_iter(std::mem::take(&mut self.bins));
        bins.dedup_by(|(next, next_weight), (key, weight)| {
            let joins = *weight + *next_weight <= limit && place(key) == place(next);
            if joins {
                if next_weight > weight {
                    std::mem::swap(key, next);
                }
                *weight += *next_weight;
            }
            joins
        });
        self.bins = bins.into_iter().collect();
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn key(number: u32) -> Key {
        number.to_be_bytes().into()
    }

    #[test]
    fn rates_and_the_middle_follow_the_requests_within_a_bound_and_fade() {
        let (mut rng, mut demand) = (Xoshiro256PlusPlus::seed_from_u64(1), Demand::default());
        let (cold, hot) = Range::all().split_at(&key(900_000)).unwrap();
        for _ in 0..200 {
            demand.decay();
            for nth in 0..500 {
                let number = rng.random_range(if nth < 50 { 0..900_000 } else { 900_000..1_000_000 });
                demand.count(&key(number), &[cold.clone(), hot.clone()]);
                assert!(demand.bins.len() <= MAX_BINS);
            }
        }
        assert!((demand.rate(&cold) - 50.0).abs() < 1.0 && (demand.rate(&hot) - 450.0).abs() < 5.0);
        let (below, above) = demand.middle(&hot).unwrap();
        assert!(key(945_000) < *below && *above < key(955_000), "{below:?} {above:?}");
        (0..500).for_each(|_| demand.decay());
        assert!(demand.bins.is_empty());
    }
}
