//! Records in memory: a sorted list, cut into leaves.
//!
//! Peers mostly read, copy and drop runs of keys, which a list does faster than a `BTreeMap`, in half the room.

use std::ops::ControlFlow;

use smallvec::{SmallVec, smallvec};

use super::search::{count_while, last_up_to};
use super::{Backend, Head, Record, Records};
use crate::key::{Key, Range};

const LEAF_LEN: usize = 128;

pub(crate) struct Memory {
    /// Each runs to the start of the next. The first starts at the lowest key, and is the only one that may be empty.
    leaves: SmallVec<[Leaf; 1]>,
    /// The place of the leaf that changed last, where the next key of a run is likely to lie.
    latest: usize,
}

#[derive(Default)]
struct Leaf {
    start: Key,
    records: Vec<(Key, Head)>,
}

impl Default for Memory {
    fn default() -> Self {
        Self { leaves: smallvec![Leaf::default()], latest: 0 }
    }
}

impl Memory {
    fn leaf_of(&self, key: &Key) -> usize {
        last_up_to(key, &self.leaves, |leaf| &leaf.start, self.latest)
    }
}

impl Leaf {
    /// The place of `key`, or else the place that it would take.
    fn find(&self, key: &Key) -> Result<usize, usize> {
        let at = match self.records.last() {
            Some((last, _)) if last < key => self.records.len(),
            Some((last, _)) if last == key => self.records.len() - 1,
            _ => self.count_below(key),
        };
        if self.records.get(at).is_some_and(|(held, _)| held == key) { Ok(at) } else { Err(at) }
    }

    fn count_below(&self, key: &Key) -> usize {
        count_while(&self.records, |(held, _)| held < key)
    }

    /// Returns the upper half. That gets the spare room, since runs of keys ascend.
    fn split(&mut self) -> Self {
        let lower = self.records.drain(..LEAF_LEN / 2).collect();
        let records = std::mem::replace(&mut self.records, lower);
        Self { start: records[0].0.clone(), records }
    }

    /// Moves the records to a list with room for a few more. Allocators often shrink a list only in name.
    fn refit(&mut self) {
        let mut fitted = Vec::with_capacity(LEAF_LEN.min(self.records.len() + self.slack()));
        fitted.append(&mut self.records);
        self.records = fitted;
    }

    fn slack(&self) -> usize {
        4.max(self.records.len() / 4)
    }
}

impl Records for Memory {
    fn head(&self, key: &Key) -> Option<Head> {
        let leaf = &self.leaves[self.leaf_of(key)];
        leaf.find(key).ok().map(|at| leaf.records[at].1.clone())
    }

    fn scan(&self, range: &Range, visit: &mut dyn FnMut(&Key, &Head) -> ControlFlow<()>) {
        let leaves = &self.leaves[self.leaf_of(range.start())..];
        let mut passed = leaves[0].count_below(range.start());
        for leaf in leaves {
            for (key, head) in &leaf.records[std::mem::take(&mut passed)..] {
                if !range.ends_after(key) || visit(key, head).is_break() {
                    return;
                }
            }
        }
    }
}

impl Backend for Memory {
    fn insert(&mut self, key: Key, record: Record) {
        self.latest = self.leaf_of(&key);
        let leaf = &mut self.leaves[self.latest];
        match leaf.find(&key) {
            Ok(at) => leaf.records[at].1 = record.into(),
            Err(at) if leaf.records.len() < LEAF_LEN => {
                if leaf.records.len() == leaf.records.capacity() {
                    leaf.refit();
                }
                leaf.records.insert(at, (key, record.into()));
            }
            Err(_) => {
                let upper = leaf.split();
                self.leaves.insert(self.latest + 1, upper);
                self.insert(key, record);
            }
        }
    }

    fn remove(&mut self, key: &Key) {
        self.latest = self.leaf_of(key);
        let leaf = &mut self.leaves[self.latest];
        let Ok(at) = leaf.find(key) else { return };
        leaf.records.remove(at);
        if leaf.records.is_empty() && self.latest > 0 {
            self.leaves.remove(self.latest);
            self.latest -= 1;
        } else if leaf.records.capacity() > leaf.records.len() + 2 * leaf.slack() {
            leaf.refit();
        }
    }
}

#[test]
fn it_is_a_sorted_map_as_it_grows_and_shrinks() {
    let (mut memory, mut model) = (Memory::default(), std::collections::BTreeMap::new());
    for step in 0..8000u64 {
        let (key, record) =
            (Key::from(((step * 37 % 401) as u16 * 150).to_be_bytes()), Record::new(step, None));
        if step / 600 % 2 == 0 {
            memory.insert(key.clone(), record.clone());
            model.insert(key.clone(), Head::from(record));
        } else {
            memory.remove(&key);
            model.remove(&key);
        }
        let (range, mut seen) = (Range::new([20].into(), Some([70].into())).unwrap(), Vec::new());
        memory.scan(&range, &mut |key, record| {
            seen.push((key.clone(), record.clone()));
            ControlFlow::Continue(())
        });
        assert_eq!(
            seen,
            model.clone().into_iter().filter(|(key, _)| range.contains(key)).collect::<Vec<_>>()
        );
        assert_eq!(memory.head(&key).as_ref(), model.get(&key), "step {step}");
    }
}

#[test]
fn runs_in_either_direction_fill_leaves_at_least_half_and_leave_nothing_behind() {
    let ascending = Vec::from_iter((0..20 * LEAF_LEN as u32).map(|number| Key::from(number.to_be_bytes())));
    let (low, high) = ascending.split_at(LEAF_LEN);
    for keys in [ascending.iter().collect(), Vec::from_iter(low.iter().chain(high.iter().rev()))] {
        let mut memory = Memory::default();
        keys.iter().for_each(|&key| memory.insert(key.clone(), Record::new(1, None)));
        assert!(memory.leaves.iter().all(|leaf| leaf.records.len() >= LEAF_LEN / 2));
        assert!(keys.iter().all(|key| memory.head(key).is_some()));
        keys.iter().for_each(|key| memory.remove(key));
        assert_eq!(memory.leaves.len(), 1);
        assert!(memory.leaves[0].records.capacity() <= 12);
    }
}
