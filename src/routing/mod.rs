//! The reference table and the next hop.
//!
//! A reference is filed under the subtree in which its range starts: the bits that its lower
//! bound shares with the nearest of our own, and one more. With paths, those subtrees are exactly
//! P-Grid's levels. A subtree is a run of keys, so the table is one sorted list in which the
//! levels are implicit, empty ones cost nothing, and nothing is refiled when our ranges change.
//! Each level keeps a few references that lie far apart, so that a hop gains as many bits as it can. The
//! nearest few on both sides of each own range are kept whatever their level.

mod card;
mod shortcuts;

use rand::Rng;
use rand::seq::IndexedRandom;
use smallvec::SmallVec;

pub(crate) use card::Reference;
pub use card::{Card, PeerId};
pub(crate) use shortcuts::{Owners, Shortcuts};

use crate::key::{Key, Range, Ranges, common_bits};
use crate::prefetch::prefetch;
use crate::store::Stamp;

const SAMPLED_RANGES: usize = 3;

pub(crate) struct Table {
    /// Sorted by the start of the range. None overlaps `own`.
    refs: Vec<Reference>,
    own: Ranges,
    per_level: usize,
    /// When `own` last changed. Ranges tend to change together, so word from before then is the first to go.
    moved_at: Stamp,
}

impl Table {
    pub(crate) fn new(own: impl Into<Ranges>, per_level: usize) -> Self {
        Self { refs: Vec::new(), own: own.into(), per_level, moved_at: 0 }
    }

    pub(crate) fn all(&self) -> &[Reference] {
        &self.refs
    }

    pub(crate) fn prefetch(&self) {
        self.own.iter().take(2).for_each(Range::prefetch);
        prefetch(self.all());
    }

    /// Levels shrink to it as they change.
    pub(crate) fn set_per_level(&mut self, per_level: usize) {
        self.per_level = per_level;
    }

    /// Rearranges the table around new own ranges.
    pub(crate) fn move_to(&mut self, own: impl Into<Ranges>, now: Stamp) {
        (self.own, self.moved_at) = (own.into(), now);
        let mut refs = std::mem::take(&mut self.refs);
        refs.retain(|reference| !self.overlaps_own(&reference.range));
        self.refs = refs;
        let mut at = 0;
        while at < self.refs.len() {
            at = self.prune_level_of(at);
        }
    }

    /// Replaces what we knew of a peer by its own word. The ranges of its `earlier` card are no news.
    pub(crate) fn update(&mut self, card: &Card, seen: Stamp, earlier: Option<&Card>) {
        let (mut unchanged, mut is_any_outdated) = (0, false);
        for known in self.refs.iter_mut().filter(|known| known.peer == card.id) {
            if card.has_range(&known.range) {
                (known.seen, known.sole) = (known.seen.max(seen), card.ranges.len() == 1);
                unchanged += 1;
            } else {
                is_any_outdated = true;
            }
        }
        if is_any_outdated {
            self.refs.retain(|known| known.peer != card.id || card.has_range(&known.range));
        }
        if unchanged < card.ranges.len() {
            self.offer_card(card, seen, earlier);
        }
    }

    /// Takes the ranges of `card`. Of a peer with many, our neighbours and a sample are enough.
    pub(crate) fn offer_card(&mut self, card: &Card, seen: Stamp, earlier: Option<&Card>) {
        if let Some(only) = card.range().filter(|_| earlier.is_none()) {
            return self.offer(card.reference(only, seen));
        }
        let stride = card.ranges.len().div_ceil(SAMPLED_RANGES) as u64;
        let mut old = earlier.map_or(&[][..], Card::ranges).iter().peekable();
        for (nth, range) in (0..).zip(&card.ranges) {
            while old.next_if(|old| *old != range && old.start() <= range.start()).is_some() {}
            if old.next_if_eq(&range).is_some() {
                continue;
            }
            let beside = || {
                let [below, above] = self.own_around(range.start());
                below.is_some_and(|own| own.precedes(range)) || above.is_some_and(|own| range.precedes(own))
            };
            if nth % stride == seen % stride || beside() {
                self.offer(card.reference(range, seen));
            }
        }
    }

    /// Takes `new` unless we know better.
    pub(crate) fn offer(&mut self, mut new: Reference) {
        let conflicts = |known: &Reference| {
            let latest = || if known.seen > new.seen { known } else { &new };
            known.peer == new.peer && (latest().sole || known.range.overlaps(&new.range))
        };
        if let Some(first) = self.refs.iter().position(conflicts) {
            let known = &mut self.refs[first];
            if known.sole == new.sole && known.range == new.range {
                known.seen = known.seen.max(new.seen);
                return;
            } else if self.refs[first..].iter().any(|known| conflicts(known) && known.seen >= new.seen) {
                return;
            }
            self.refs.retain(|known| !conflicts(known));
        }
        if !self.overlaps_own(&new.range) {
            let at = self.after(new.range.start());
            new.head = new.range.start().head();
            if self.refs.len() == self.refs.capacity() {
                // The table is a third of a peer's memory, so it does not grow by doubling.
                self.refs.reserve_exact(8.max(self.refs.len() / 8));
            }
            self.refs.insert(at, new);
            self.prune_level_of(at);
        }
    }

    pub(crate) fn forget(&mut self, peer: PeerId) {
        self.refs.retain(|reference| reference.peer != peer);
    }

    /// A reference whose range holds `key`, if we have one.
    pub(crate) fn owner(
        &self,
        key: &Key,
        usable: impl Fn(PeerId) -> bool,
        rng: &mut impl Rng,
    ) -> Option<&Reference> {
        let below = self.refs[..self.after(key)].iter().rev().take(2 * self.per_level);
        let owners: SmallVec<[&Reference; 8]> =
            below.filter(|known| known.range.ends_after(key) && usable(known.peer)).collect();
        owners.choose(rng).copied()
    }

    /// The reference whose range starts with the longest prefix of `key`. That is always one of
    /// the two beside `key`, so when no prefix improves on ours this steps in key order.
    pub(crate) fn closest(&self, key: &Key, usable: impl Fn(PeerId) -> bool) -> Option<&Reference> {
        let (below, above) = self.refs.split_at(self.after(key));
        let below = below.iter().rfind(|known| usable(known.peer));
        let above = above.iter().find(|known| usable(known.peer));
        above.into_iter().chain(below).max_by_key(|known| known.nearness(key))
    }

    /// The first reference that starts after `key`, wrapping round.
    pub(crate) fn successor(&self, key: &Key, usable: impl Fn(PeerId) -> bool) -> Option<&Reference> {
        let (below, above) = self.refs.split_at(self.after(key));
        above.iter().chain(below).find(|known| usable(known.peer))
    }

    /// Up to `count` references on each side of `key`.
    pub(crate) fn near(&self, key: &Key, count: usize) -> &[Reference] {
        let at = self.first_from(key);
        &self.refs[at.saturating_sub(count)..self.refs.len().min(at + count)]
    }

    /// The references to the nearest range below `range`, or above it.
    pub(crate) fn beside(&self, range: &Range, above: bool) -> &[Reference] {
        let at = self.after(range.start());
        let nearest = if above { self.refs.get(at) } else { self.refs[..at].last() };
        nearest.map_or(&[], |nearest| {
            let start = nearest.range.start();
            &self.refs[self.first_from(start)..self.after(start)]
        })
    }

    /// The references whose ranges start in `range`.
    pub(crate) fn within(&self, range: &Range) -> &[Reference] {
        &self.refs
            [self.first_from(range.start())..range.end().map_or(self.refs.len(), |end| self.first_from(end))]
    }

    pub(crate) fn sample(&self, count: usize, rng: &mut impl Rng) -> Vec<Reference> {
        self.refs.sample(rng, count).cloned().collect()
    }

    /// The part of the table that a peer with `range` would keep.
    pub(crate) fn seen_from(&self, range: &Range) -> Vec<Reference> {
        let mut theirs = Self { refs: self.refs.clone(), ..Self::new(Vec::new(), self.per_level) };
        theirs.move_to(vec![range.clone()], Stamp::MAX);
        theirs.refs
    }

    pub(crate) fn clear(&mut self) {
        self.refs.clear();
    }

    /// The index of the first reference that starts after `key`.
    fn after(&self, key: &Key) -> usize {
        self.count_while(key, |start| start <= key)
    }

    fn first_from(&self, key: &Key) -> usize {
        self.count_while(key, |start| start < key)
    }

    /// `is_before` is asked only about the starts that have the same head as `key`.
    fn count_while(&self, key: &Key, is_before: impl Fn(&Key) -> bool) -> usize {
        let head = key.head();
        let lesser = self.refs.partition_point(|known| known.head < head);
        match &self.refs[lesser..] {
            rest @ [first, ..] if first.head == head => {
                lesser + rest.partition_point(|known| known.head == head && is_before(known.range.start()))
            }
            _ => lesser,
        }
    }

    /// The own ranges that start nearest below and above `key`.
    fn own_around(&self, key: &Key) -> [Option<&Range>; 2] {
        let at = self.own.partition_point(|own| own.start() <= key);
        [self.own[..at].last(), self.own.get(at)]
    }

    fn overlaps_own(&self, range: &Range) -> bool {
        self.own_around(range.start()).into_iter().flatten().any(|own| own.overlaps(range))
    }

    /// Drops the references beyond the quota of the level that `at` is in. Returns the
    /// index at which the next level begins.
    fn prune_level_of(&mut self, at: usize) -> usize {
        let (member, start) = (&self.refs[at], self.refs[at].range.start());
        let [own_below, own_above] = self.own_around(start);
        let shared = [own_below, own_above].into_iter().flatten().map(|own| common_bits(own.start(), start));
        // A peer that owns nothing still needs a few ways in.
        let level = shared.max().unwrap_or(2).min(usize::MAX - 1);
        let same_level = |known: &&Reference| known.nearness_to(member) > level;
        let first = at - self.refs[..at].iter().rev().take_while(same_level).count();
        let mut end = at + self.refs[at..].iter().take_while(same_level).count();
        if end - first <= self.per_level {
            return end;
        }
        let low = own_below.map_or(0, |own| self.after(own.start()) + self.per_level).max(first);
        let high = own_above.map_or(end, |own| self.after(own.start()).saturating_sub(self.per_level));
        let mut high = high.min(end);
        // Neighbours count toward the quota, but a level keeps at least one other reference.
        let others = self.per_level.saturating_sub(end - first - high.saturating_sub(low)).max(1);
        while high > low + others {
            self.refs.remove(low + least_useful(&self.refs[low..high], self.moved_at));
            (high, end) = (high - 1, end - 1);
        }
        end
    }
}

/// The place of the oldest if that is `outdated`, or else of the older of the two that are nearest to each other.
fn least_useful(refs: &[Reference], outdated: Stamp) -> usize {
    if let Some(oldest) =
        (0..refs.len()).min_by_key(|&at| refs[at].seen).filter(|&at| refs[at].seen < outdated)
    {
        return oldest;
    }
    let nearest = (1..refs.len()).max_by_key(|&at| refs[at - 1].nearness_to(&refs[at]));
    nearest.map_or(0, |at| if refs[at - 1].seen <= refs[at].seen { at - 1 } else { at })
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::seq::SliceRandom;

    use super::*;

    fn reference(peer: usize, range: &Range, seen: Stamp) -> Reference {
        Reference { peer: PeerId(peer as u64), range: range.clone(), seen, sole: true, head: 0 }
    }

    #[test]
    fn small_tables_reach_every_range_in_few_hops_despite_long_shared_prefixes() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut starts: Vec<Key> =
            (1..300).map(|n| format!("/usr/share/{}/{n}", n * n % 17).into()).collect();
        starts.push(Key::default());
        starts.sort();
        let range = |at: usize| Range::new(starts[at].clone(), starts.get(at + 1).cloned()).unwrap();
        let tables: Vec<Table> = (0..300)
            .map(|own| {
                let mut table = Table::new(vec![range(own)], 3);
                let mut order: Vec<usize> = (0..300).collect();
                order.shuffle(&mut rng);
                for (seen, peer) in order.into_iter().enumerate() {
                    table.offer(reference(peer, &range(peer), seen as u64));
                }
                assert!(table.all().len() < 45);
                table
            })
            .collect();
        let mut hops = 0;
        for (mut at, goal) in (0..300).flat_map(|from| (0..300).map(move |goal| (from, goal))) {
            let key = starts[goal].successor();
            for _ in 0..20 {
                if at != goal {
                    let next =
                        tables[at].owner(&key, |_| true, &mut rng).or(tables[at].closest(&key, |_| true));
                    at = next.unwrap().peer.0 as usize;
                    hops += 1;
                }
            }
            assert_eq!(at, goal);
        }
        assert!(f64::from(hops) / 90_000.0 < 300f64.ln());
    }

    #[test]
    fn a_level_keeps_references_that_lie_apart_unless_they_are_from_before_a_move() {
        let kept = |moved_at| {
            let mut table = Table::new(Vec::new(), 2);
            table.move_to(vec![Range::prefix(&[0x00])], moved_at);
            // The first two are the neighbours, which are always kept.
            for (nth, start) in [0x01, 0x02, 0x80, 0xf0, 0xf1].into_iter().enumerate() {
                table.offer(reference(start.into(), &Range::prefix(&[start]), nth as u64));
            }
            table.all()[2..].iter().map(|known| known.peer.0).collect::<Vec<_>>()
        };
        assert_eq!((kept(0), kept(3)), (vec![0x80, 0xf1], vec![0xf0, 0xf1]));
    }

    #[test]
    fn newer_word_of_a_peer_replaces_older_and_not_the_reverse() {
        let mut table = Table::new(vec![Range::prefix(b"m")], 3);
        table.offer(reference(1, &Range::prefix(b"a"), 5));
        table.offer(reference(1, &Range::prefix(b"b"), 9));
        table.offer(reference(1, &Range::prefix(b"c"), 7));
        assert_eq!(
            table.all().iter().map(|known| known.range.clone()).collect::<Vec<_>>(),
            [Range::prefix(b"b")]
        );
    }
}
