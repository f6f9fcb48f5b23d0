//! The partition distribution record, and the creation and deletion of vnodes in it.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::routing::PeerId;

/// Keeps a record under about a megabyte.
const MAX_PARTITIONS: usize = 1 << 18;

/// `snode_id.vnode_id`.
pub(crate) type Name = (PeerId, u32);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Vnode {
    pub name: Name,
    /// Their places in the hash space, in the order of the paper's `partition_id`.
    pub partitions: Vec<u32>,
}

/// One partition changing hands: its `partition_id` at the victim, and at the new vnode.
#[derive(Debug, PartialEq)]
pub(crate) struct Transfer {
    pub victim: Name,
    pub was: usize,
    pub becomes: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    p_min: usize,
    /// Sorted by name, which is the order in which ties are broken.
    vnodes: Vec<Vnode>,
}

impl Record {
    /// One vnode, with all of the hash space. `p_min` must be a power of two.
    pub(crate) fn new(snode: PeerId, p_min: usize) -> Self {
        Self { p_min, vnodes: vec![Vnode { name: (snode, 1), partitions: (0..p_min as u32).collect() }] }
    }

    pub(crate) fn vnodes(&self) -> &[Vnode] {
        &self.vnodes
    }

    pub(crate) fn partitions(&self) -> usize {
        self.p_min.saturating_mul(self.vnodes.len().next_power_of_two())
    }

    /// The enrolment level of `snode`.
    pub(crate) fn level(&self, snode: PeerId) -> usize {
        self.of_snode(snode).len()
    }

    /// Section 3.4. A record from another peer is used only if this holds.
    pub(crate) fn keeps_the_invariants(&self) -> bool {
        let total = self.partitions();
        let most =
            if self.vnodes.len().is_power_of_two() { self.p_min } else { self.p_min.saturating_mul(2) };
        let bounded = self.vnodes.iter().all(|vnode| (self.p_min..=most).contains(&vnode.partitions.len()));
        if !bounded || !total.is_power_of_two() || total > MAX_PARTITIONS {
            return false;
        }
        let mut taken = vec![false; total];
        let mut places = self.vnodes.iter().flat_map(|vnode| &vnode.partitions);
        let distinct =
            places.all(|&at| taken.get_mut(at as usize).is_some_and(|taken| !std::mem::replace(taken, true)));
        distinct && !taken.contains(&false) && self.vnodes.is_sorted_by(|a, b| a.name < b.name)
    }

    /// Section 4.2. `None` if the record is as large as it may be.
    pub(crate) fn create(&mut self, snode: PeerId) -> Option<Vec<Transfer>> {
        if self.vnodes.len().is_power_of_two() {
            (self.partitions() < MAX_PARTITIONS).then(|| self.split_all())?;
        }
        let own = self.of_snode(snode);
        let name =
            (snode, self.vnodes[own.clone()].last().map_or(Some(1), |last| last.name.1.checked_add(1))?);
        let (mut partitions, mut transfers) = (Vec::new(), Vec::new());
        // A move lowers the deviation exactly when the victim has two more than the newcomer.
        while let Some(victim) = self.vnodes.iter_mut().min_by_key(|vnode| Reverse(vnode.partitions.len()))
            && victim.partitions.len() > partitions.len() + 1
        {
            transfers.push(Transfer {
                victim: victim.name,
                was: victim.partitions.len(),
                becomes: partitions.len() + 1,
            });
            partitions.extend(victim.partitions.pop());
        }
        self.vnodes.insert(own.end, Vnode { name, partitions });
        Some(transfers)
    }

    /// Deletes the newest vnode of `snode`, unless it is the only one there is. The paper leaves
    /// this open; it is creation run backwards.
    pub(crate) fn delete(&mut self, snode: PeerId) -> Option<()> {
        let newest = self.of_snode(snode).last().filter(|_| self.vnodes.len() > 1)?;
        for place in self.vnodes.remove(newest).partitions.into_iter().rev() {
            self.poorest()?.partitions.push(place);
        }
        if self.vnodes.len().is_power_of_two() {
            self.join_all();
        }
        Some(())
    }

    fn of_snode(&self, snode: PeerId) -> std::ops::Range<usize> {
        let first = self.vnodes.partition_point(|vnode| vnode.name.0 < snode);
        first..self.vnodes.partition_point(|vnode| vnode.name.0 <= snode)
    }

    fn poorest(&mut self) -> Option<&mut Vnode> {
        self.vnodes.iter_mut().min_by_key(|vnode| vnode.partitions.len())
    }

    fn split_all(&mut self) {
        for Vnode { partitions, .. } in &mut self.vnodes {
            *partitions =
                [0, 1].iter().flat_map(|half| partitions.iter().map(move |place| 2 * place + half)).collect();
        }
    }

    /// Halves the number of partitions. Each pair goes to a vnode that has both its halves, or else
    /// one of them, or else room.
    fn join_all(&mut self) {
        let mut holders = vec![[0; 2]; self.partitions()];
        for (holder, vnode) in self.vnodes.iter_mut().enumerate() {
            vnode
                .partitions
                .drain(..)
                .for_each(|place| holders[place as usize / 2][place as usize % 2] = holder);
        }
        let mut pairs: Vec<(u32, [usize; 2])> = (0..).zip(holders).collect();
        pairs.sort_by_key(|(_, [lower, upper])| lower != upper);
        pairs.retain(|&(place, holders)| {
            let holder = holders.into_iter().min_by_key(|&holder| self.vnodes[holder].partitions.len());
            let with_room = holder.filter(|&holder| self.vnodes[holder].partitions.len() < self.p_min);
            with_room.map(|holder| self.vnodes[holder].partitions.push(place)).is_none()
        });
        for (place, _) in pairs {
            self.poorest().into_iter().for_each(|vnode| vnode.partitions.push(place));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn table_3_transfer_by_transfer() {
        let mut record = Record::new(PeerId(0), 4);
        let mut create = |new| {
            let name = |step: &Transfer| format!("{}.{}>{new}.{}", step.victim.1, step.was, step.becomes);
            record.create(PeerId(0)).unwrap().iter().map(name).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(create(2), "1.8>2.1 1.7>2.2 1.6>2.3 1.5>2.4");
        assert_eq!(create(3), "1.8>3.1 2.8>3.2 1.7>3.3 2.7>3.4 1.6>3.5");
        assert_eq!(create(4), "2.6>4.1 1.5>4.2 2.5>4.3 3.5>4.4");
    }

    #[test]
    fn a_partition_held_twice_breaks_the_invariants() {
        let mut record = Record::new(PeerId(0), 4);
        record.vnodes[0].partitions[3] = 0;
        assert!(!record.keeps_the_invariants());
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(64))]

        #[test]
        fn the_invariants_hold_through_creation_and_deletion(
            exponent in 0..6u32,
            steps in prop::collection::vec((prop::bool::weighted(0.6), 0..6u64), 0..300),
        ) {
            let mut record = Record::new(PeerId(0), 2usize.pow(exponent));
            for (create, snode) in steps {
                let level = record.level(PeerId(snode));
                if create {
                    record.create(PeerId(snode));
                    prop_assert_eq!(record.level(PeerId(snode)), level + 1);
                } else if record.delete(PeerId(snode)).is_some() {
                    prop_assert_eq!(record.level(PeerId(snode)), level - 1);
                }
                prop_assert!(record.keeps_the_invariants(), "{record:?}");
            }
        }
    }
}
