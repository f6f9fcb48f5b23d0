//! More about a peer's keys than a view tells.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::key::{Path, Range};
use crate::store::{LoadUnit, Store};

const SKETCH_LEN: usize = 1024;

/// It costs a pass over the keys, so it is only made for rules that need it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Survey {
    /// The load under each child of the peer's path.
    pub halves: [u64; 2],
    /// The smallest hashes of its keys, sorted: enough to size the union with another set.
    pub sketch: Vec<u64>,
}

impl Survey {
    pub(crate) fn of(store: &Store, range: &Range, unit: LoadUnit) -> Self {
        let upper = Path::of(range).and_then(|path| path.child(true));
        let upper_load = upper.map_or(0, |upper| store.summary(&upper.range()).load(unit));
        let lower_load = store.summary(range).load(unit).saturating_sub(upper_load);
        Self { halves: [lower_load, upper_load], sketch: sketch(store, range) }
    }

    /// The load of both key sets together: exact while each fits its sketch, then an estimate.
    pub(crate) fn union_load(&self, other: &Self) -> f64 {
        let full = [self, other].into_iter().filter(|survey| survey.sketch.len() >= SKETCH_LEN);
        let limit = full.filter_map(|survey| survey.sketch.last().copied()).min().unwrap_or(u64::MAX);
        let sampled = |survey: &Self| survey.sketch.partition_point(|&hash| hash <= limit);
        let samples = (sampled(self) + sampled(other)).max(1) as f64;
        let both: f64 = self.halves.iter().chain(&other.halves).map(|&load| load as f64).sum();
        (both * (samples - count_shared(&self.sketch, &other.sketch) as f64) / samples).round()
    }
}

fn sketch(store: &Store, range: &Range) -> Vec<u64> {
    let (mut hashes, mut limit) = (Vec::new(), u64::MAX);
    store.scan(range, |key, record| {
        hashes.extend(record.value.as_ref().map(|_| xxh3_64(key)).filter(|&hash| hash <= limit));
        if hashes.len() == 2 * SKETCH_LEN {
            limit = *hashes.select_nth_unstable(SKETCH_LEN - 1).1;
            hashes.truncate(SKETCH_LEN);
        }
        true
    });
    hashes.sort_unstable();
    hashes.truncate(SKETCH_LEN);
    hashes
}

/// Both are sorted.
fn count_shared(ours: &[u64], theirs: &[u64]) -> usize {
    let (mut our_place, mut their_place, mut shared) = (0, 0, 0);
    // Which of two hashes is the lesser cannot be predicted, so nothing here branches on it.
    while let (Some(our_hash), Some(their_hash)) = (ours.get(our_place), theirs.get(their_place)) {
        shared += usize::from(our_hash == their_hash);
        our_place += usize::from(our_hash <= their_hash);
        their_place += usize::from(their_hash <= our_hash);
    }
    shared
}

#[test]
fn the_union_is_exact_for_few_keys_and_near_for_many() {
    use crate::store::{Entry, Record};
    let survey = |numbers: std::ops::Range<u32>| {
        let mut store = Store::in_memory();
        for number in numbers {
            let key = number.reverse_bits().to_be_bytes().into();
            store.merge(&Entry { key, record: Record::new(1, Some("value".into())) });
        }
        Survey::of(&store, &Range::all(), LoadUnit::Keys)
    };
    assert_eq!(survey(0..301).halves, [151, 150]);
    assert_eq!(survey(0..300).union_load(&survey(200..700)), 700.0);
    let estimate = survey(0..9000).union_load(&survey(6000..12_000));
    assert!((estimate - 12_000.0).abs() < 400.0, "{estimate}");
}
