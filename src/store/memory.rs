//! Records in memory.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};

use super::{Backend, Head, Record, Records};
use crate::key::{Key, Range};

const FEW: usize = 64;

/// Most simulated peers hold few keys, which take half the room in a sorted list.
pub(crate) enum Memory {
    Few(Vec<(Key, Head)>),
    Many(BTreeMap<Key, Head>),
}

impl Default for Memory {
    fn default() -> Self {
        Self::Few(Vec::new())
    }
}

fn find(list: &[(Key, Head)], key: &Key) -> Result<usize, usize> {
    list.binary_search_by(|(held, _)| held.cmp(key))
}

impl Records for Memory {
    fn head(&self, key: &Key) -> Option<Head> {
        match self {
            Self::Few(list) => find(list, key).ok().map(|at| list[at].1.clone()),
            Self::Many(map) => map.get(key).cloned(),
        }
    }

    fn scan(&self, range: &Range, visit: &mut dyn FnMut(&Key, &Head) -> ControlFlow<()>) {
        let _ = match self {
            Self::Few(list) => {
                let from_start = list[list.partition_point(|(key, _)| key < range.start())..].iter();
                from_start
                    .take_while(|(key, _)| range.contains(key))
                    .try_for_each(|(key, record)| visit(key, record))
            }
            Self::Many(map) => {
                let bounds =
                    (Bound::Included(range.start()), range.end().map_or(Bound::Unbounded, Bound::Excluded));
                map.range::<Key, _>(bounds).try_for_each(|(key, record)| visit(key, record))
            }
        };
    }
}

impl Backend for Memory {
    fn insert(&mut self, key: Key, record: Record) {
        let record = Head::from(record);
        match self {
            Self::Few(list) => match find(list, &key) {
                Ok(at) => list[at].1 = record,
                Err(_) if list.len() == FEW => {
                    *self = Self::Many(list.drain(..).chain([(key, record)]).collect())
                }
                Err(at) => {
                    list.reserve_exact(if list.len() == list.capacity() { 4 } else { 0 });
                    list.insert(at, (key, record));
                }
            },
            Self::Many(map) => drop(map.insert(key, record)),
        }
    }

    fn remove(&mut self, key: &Key) {
        match self {
            Self::Few(list) => {
                list.retain(|(held, _)| held != key);
                list.shrink_to(list.len().next_multiple_of(8));
            }
            Self::Many(map) => {
                map.remove(key);
                if map.len() <= FEW * 3 / 4 {
                    *self = Self::Few(std::mem::take(map).into_iter().collect());
                }
            }
        }
    }
}

#[test]
fn it_is_a_sorted_map_as_it_grows_and_shrinks() {
    let (mut memory, mut model) = (Memory::Few(Vec::new()), BTreeMap::new());
    for step in 0..2000u64 {
        let (key, record) = (Key::from([(step * 37 % 101) as u8]), Record::new(step, None));
        if step / 150 % 2 == 0 {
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
