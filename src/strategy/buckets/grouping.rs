//! The grouping invariant, and the steps that restore it.
//!
//! Buckets form groups `C-O` and `C-O-C`, where a closed bucket holds exactly the threshold and an
//! open one less. Each of the paper's cases is a short series of steps that concern one bucket, or
//! two adjacent ones. So no step needs more than two machines, steps can be taken in any order,
//! and a pattern that a crash has broken is mended by the same steps.

/// A bucket's place in its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// In no group yet.
    Alone,
    /// The closed bucket that starts a group.
    First,
    /// The open bucket of `C-O`.
    Pair,
    /// The open bucket of `C-O-C`.
    Triple,
    /// The closed bucket that ends `C-O-C`.
    Last,
}
use Role::{Alone, First, Last, Pair, Triple};

/// A bucket with this many times the threshold is halved, so that a burst spreads in a logarithmic
/// number of steps and not down a chain.
const BURST: f64 = 4.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Bucket {
    pub role: Role,
    /// The threshold is two to this power.
    pub exponent: u32,
    pub load: f64,
    /// Whether it starts the key space, and whether it ends it.
    pub outermost: [bool; 2],
}

/// What happens between two adjacent buckets, beside their taking new roles.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Shift {
    None,
    /// Nothing, and the upper bucket even keeps its threshold.
    Stay,
    /// The boundary moves down until this much is left below it.
    Down(f64),
    /// The boundary moves up over this much of the upper bucket.
    Up(f64),
    /// The two become one, with the new role of the lower. The empty one is freed.
    FreeLower,
    FreeUpper,
}

/// A bucket from the free list takes one side of a full one: the open side, or else the upper.
pub(super) struct Enlistment {
    /// The load to leave below the new boundary.
    pub below: f64,
    pub roles: [Role; 2],
}

impl Bucket {
    pub(crate) fn new(mark: u32, load: f64, outermost: [bool; 2]) -> Self {
        let role = *[Alone, First, Pair, Triple, Last].get(mark as usize % 8).unwrap_or(&Alone);
        Self { role, exponent: (mark / 8).min(62), load, outermost }
    }

    pub(super) fn mark_as(&self, role: Role) -> u32 {
        8 * self.exponent + role as u32
    }

    pub(crate) fn threshold(&self) -> f64 {
        (1u64 << self.exponent) as f64
    }

    /// The role that it must take whatever its neighbours are, if that is another.
    pub(super) fn corrected_role(&self) -> Option<Role> {
        match (self.role, self.outermost) {
            (Pair | Triple | Last, [true, _]) | (First, [_, true]) => Some(Alone),
            (Triple, [_, true]) => Some(Pair),
            (Alone, [true, false]) if self.load < self.threshold() => Some(First),
            _ => None,
        }
    }

    /// What it would do with a free bucket, the best first.
    pub(super) fn enlistments(&self) -> impl Iterator<Item = Enlistment> + use<> {
        let (load, full) = (self.load, self.threshold());
        let ways = [
            (load >= BURST * full, (load / 2.0).floor(), [Alone, Alone]),
            (load >= full && self.role == Alone, full, [First, Pair]),
            // Insertion, case 1.
            (load >= full && self.role == Pair, load - full, [Triple, Last]),
        ];
        ways.into_iter().filter(|&(applies, ..)| applies).map(|(_, below, roles)| Enlistment { below, roles })
    }

    /// Whether its own load calls for a step with the bucket above it, or below.
    pub(super) fn needs_neighbour(&self) -> Option<bool> {
        match self.role {
            First | Last if self.load != self.threshold() => Some(self.role == First),
            Triple if self.load >= self.threshold() => Some(true),
            Alone if self.load < self.threshold() => Some(false),
            _ => None,
        }
    }
}

/// The next step between two adjacent buckets, and their roles after it. The upper one takes the
/// lower's threshold in almost any step, which is how a new threshold spreads through a group.
pub(super) fn step(lower: &Bucket, upper: &Bucket) -> Option<(Shift, [Role; 2])> {
    let (full, same) = (lower.threshold(), [lower.role, upper.role]);
    let relabel = |roles| (Shift::None, roles);
    // The new open bucket gives at once, or it would count as full and enlist the one just freed.
    let owed = upper.load.min(full - lower.load);
    let pair_up = (if owed > 0.0 { Shift::Up(owed) } else { Shift::None }, [First, Pair]);
    Some(match same {
        [First, Pair | Triple] | [Triple, Last] if lower.exponent != upper.exponent => relabel(same),

        [First, Pair | Triple] if lower.load > full => (Shift::Down(full), same),
        [First, Pair | Triple] if lower.load == full => return None,
        [First, Pair | Triple] if upper.load > 0.0 => (Shift::Up(owed), same),
        // Deletion, case 1; then cases 2 and 3.
        [First, Triple] => (Shift::FreeUpper, [First, First]),
        [First, Pair] => (Shift::FreeUpper, [Alone, Alone]),

        // Insertion, case 2.
        [Triple, Last] if lower.load >= full => (Shift::Down(full - 1.0), [Pair, Alone]),
        [Triple, Last] if lower.load + upper.load >= 2.0 * full => relabel([Pair, Alone]),
        [Triple, Last] if upper.load > full => (Shift::Up(upper.load - full), same),
        [Triple, Last] if upper.load == full => return None,
        [Triple, Last] if lower.load > 0.0 => (Shift::Down((lower.load + upper.load - full).max(0.0)), same),
        [Triple, Last] => (Shift::FreeLower, [Pair, Pair]),

        // What is left of a group that ran empty joins the group below. If that would halve its
        // threshold again, it starts a group with the bucket above instead.
        [_, Alone] if upper.load < upper.threshold() && lower.role != Triple => {
            let stays = lower.exponent < upper.exponent && !upper.outermost[1];
            if stays { (Shift::Stay, [lower.role, First]) } else { relabel([lower.role, Pair]) }
        }
        [First, First | Alone] if lower.load < full => pair_up,
        [First, First | Alone] => relabel([Alone, upper.role]),
        [Triple, First | Alone] => relabel([Pair, upper.role]),
        [Pair | Triple, Pair | Triple | Last] => relabel([Triple, Last]),
        [Alone | Last, Pair | Triple] => relabel([First, upper.role]),
        [Alone | First | Last, Last] => pair_up,
        [Alone | Pair | Last, First | Alone] => return None,
    })
}

/// Whether `buckets`, in key order, form whole groups. A single bucket that is not yet full counts.
#[cfg(test)]
pub(crate) fn is_well_grouped(mut buckets: &[Bucket]) -> bool {
    if let [only] = buckets {
        return only.load < only.threshold();
    }
    while let [first, rest @ ..] = buckets {
        let fits = |bucket: &Bucket, role, closed| {
            let load_fits =
                if closed { bucket.load == first.threshold() } else { bucket.load < first.threshold() };
            bucket.role == role && load_fits
        };
        buckets = match rest {
            _ if !fits(first, First, true) => return false,
            [open, rest @ ..] if fits(open, Pair, false) => rest,
            [open, last, rest @ ..] if fits(open, Triple, false) && fits(last, Last, true) => rest,
            _ => return false,
        };
    }
    true
}
