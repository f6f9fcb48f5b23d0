//! Naming the ranges of a finished run by their keys.

use std::collections::BTreeMap;

use crate::key::{Key, KeySpace};
use crate::sim::Outcome;

/// Under ordered keys, the label of the range at each of `starts` is the first key that it holds, or that
/// bound if it is empty. Under hashed keys it is the hash at that bound.
pub(crate) fn labels(outcome: &Outcome, starts: &[&Key]) -> Vec<String> {
    if outcome.world.rules.key_space() == KeySpace::Hashed {
        return starts.iter().map(|start| format!("hash {:04x}", start.point() >> 48)).collect();
    }
    let first_keys = outcome.world.inspect(|peer| {
        let first = |range| peer.store().key_at(range, 0, |summary| summary.keys);
        Vec::from_iter(
            peer.card().ranges.iter().filter_map(|range| Some((range.start().clone(), first(range)?))),
        )
    });
    let first_keys: BTreeMap<Key, Key> = first_keys.into_iter().flatten().collect();
    let keys: Vec<&Key> = starts.iter().map(|&start| first_keys.get(start).unwrap_or(start)).collect();
    let is_text = |key: &Key| str::from_utf8(key).is_ok_and(|text| !text.contains(char::is_control));
    if first_keys.values().all(is_text) {
        keys.iter().map(|key| String::from_utf8_lossy(key).replace(char::is_control, "")).collect()
    } else {
        keys.iter().map(|key| format!("0x{:0<2}", hex::encode(&key[..key.len().min(4)]))).collect()
    }
}
