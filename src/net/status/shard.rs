//! The key space, cut wherever any node has a bound.

use std::collections::BTreeSet;
use std::ops::Range;

use super::text::{ends, span};
use super::{Bounds, Group, Holding, Status};
use crate::key::KeySpace;

/// A stretch of keys that each node has all of, or nothing of.
pub(crate) struct Shard<'a> {
    pub bounds: Bounds,
    /// At its fullest owner. It is an estimate if every owner has it as part of a larger range.
    pub holding: Holding,
    /// These two are a holding's, at all its owners together.
    pub requests_per_round: f64,
    pub requests_per_second: f64,
    pub owners: Vec<&'a Status>,
    /// If it is agreed, and has one that answers.
    pub leader: Option<&'a Status>,
    /// The nodes that have all its keys. They differ from the owners while it is copied.
    pub copies: usize,
    pub trouble: Option<Trouble>,
    key_space: KeySpace,
    /// Over how many shards `holding` was spread.
    spread: usize,
}

/// The worst comes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Trouble {
    Short,
    InDoubt,
    Leaderless,
    /// No node has told of it.
    Unknown,
    Lost,
}

impl Trouble {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Short => "short of copies",
            Self::InDoubt => "in doubt",
            Self::Leaderless => "without a majority",
            Self::Unknown => "unknown",
            Self::Lost => "lost",
        }
    }
}

impl Shard<'_> {
    pub(crate) fn span(&self) -> String {
        span(&self.bounds, self.key_space)
    }

    pub(crate) fn ends(&self) -> [String; 2] {
        ends(&self.bounds, self.key_space)
    }

    /// As the replica with the latest descriptor has it, if it is agreed.
    pub(crate) fn group(&self) -> Option<&Group> {
        let groups = self.owners.iter().flat_map(|owner| &owner.groups);
        let start = &self.bounds.0;
        let covering =
            groups.filter(|it| it.range.0 <= *start && it.range.1.as_ref().is_none_or(|end| start < end));
        covering.max_by_key(|group| group.epoch)
    }

    /// Which of `shards` lie within `bounds`.
    pub(crate) fn places(shards: &[Self], (start, end): &Bounds) -> Range<usize> {
        let place = |bound: &String| shards.partition_point(|shard| shard.bounds.0 < *bound);
        let first = place(start);
        first..end.as_ref().map_or(shards.len(), place).max(first)
    }

    pub(crate) fn total_keys(shards: &[Self]) -> u64 {
        shards.iter().fold(0, |keys, shard| keys.saturating_add(shard.holding.keys))
    }
}

/// Key order is the order of the bounds' hex.
pub(super) fn shards<'a>(nodes: impl Iterator<Item = &'a Status> + Clone, wanted: usize) -> Vec<Shard<'a>> {
    let key_space = nodes.clone().next().map(|node| node.key_space).unwrap_or_default();
    let all_ranges = |node: &'a Status| {
        [
            &node.ranges,
            &node.ranges_arriving,
            &node.ranges_departing,
            &node.ranges_in_doubt,
            &node.lost_ranges,
        ]
    };
    let bounds = nodes.clone().flat_map(all_ranges).flatten();
    let cuts = BTreeSet::from_iter(
        bounds.flat_map(|(start, end)| [start].into_iter().chain(end)).map(String::as_str).chain([""]),
    );
    let ends = cuts.iter().skip(1).map(|&end| Some(end.to_owned())).chain([None]);
    let unowned = |(&start, end): (&&str, _)| Shard {
        bounds: (start.to_owned(), end),
        holding: Holding::default(),
        requests_per_round: 0.0,
        requests_per_second: 0.0,
        owners: Vec::new(),
        leader: None,
        copies: 0,
        trouble: None,
        key_space,
        spread: usize::MAX,
    };
    let mut shards = Vec::from_iter(cuts.iter().zip(ends).map(unowned));
    nodes.for_each(|node| add_node(&mut shards, node));
    for shard in &mut shards {
        let lack = match shard.copies {
            0 if shard.owners.is_empty() => Some(Trouble::Unknown),
            _ if shard.leader.is_none() && shard.owners.iter().any(|it| !it.groups.is_empty()) => {
                Some(Trouble::Leaderless)
            }
            copies => (copies < wanted).then_some(Trouble::Short),
        };
        shard.trouble = shard.trouble.max(lack);
    }
    shards
}

fn add_node<'a>(shards: &mut [Shard<'a>], node: &'a Status) {
    let arriving = Vec::from_iter(node.ranges_arriving.iter().map(|bounds| Shard::places(shards, bounds)));
    for (bounds, holding) in node.ranges.iter().zip(&node.holdings) {
        let places = Shard::places(shards, bounds);
        let (spread, is_full) =
            (places.len(), !arriving.iter().any(|at| at.start < places.end && places.start < at.end));
        for (nth, shard) in (0..).zip(&mut shards[places]) {
            let part = |whole: u64| whole / spread as u64 + u64::from(nth < whole % spread as u64);
            if is_full && (spread, shard.holding.keys) < (shard.spread, part(holding.keys)) {
                let first_key = holding.first_key.clone().filter(|_| nth == 0);
                let [keys, bytes, weight] = [holding.keys, holding.bytes, holding.weight].map(part);
                shard.holding = Holding { keys, bytes, weight, first_key, ..*holding };
                shard.spread = spread;
            }
            shard.requests_per_round += holding.requests_per_round / spread as f64;
            shard.requests_per_second += holding.requests_per_second / spread as f64;
            shard.owners.push(node);
            shard.copies += 1;
        }
    }
    let mut mark = |ranges: &[Bounds], change: &dyn Fn(&mut Shard<'a>)| {
        for bounds in ranges {
            let places = Shard::places(shards, bounds);
            shards[places].iter_mut().for_each(change);
        }
    };
    let led = Vec::from_iter(node.groups_led().map(|group| group.range.clone()));
    mark(&led, &|shard| shard.leader = Some(node));
    mark(&node.ranges_departing, &|shard| shard.copies += 1);
    mark(&node.ranges_arriving, &|shard| shard.copies = shard.copies.saturating_sub(1));
    mark(&node.ranges_in_doubt, &|shard| shard.trouble = shard.trouble.max(Some(Trouble::InDoubt)));
    mark(&node.lost_ranges, &|shard| shard.trouble = Some(Trouble::Lost));
}
