//! The date by which keys expire.
//!
//! Stamps follow the fastest clock, which is harmless for ordering and would be ruinous here. The date is the
//! median of our own clock and a few others, so no single clock can move it beyond the rest. Peers ask different
//! clocks, so each also moves up to any date that it hears of, if that is near its own.
//!
//! A witness that falls silent keeps its vote, since clocks run steadily. But when a clock turns up that disagrees, the
//! others count only once they have spoken again. One of them may be the same machine before its disk was wiped, or our
//! own clock may have stood still.

use smallvec::SmallVec;

use crate::peer::io::{Clock, Micros};
use crate::routing::PeerId;

const MAX_WITNESSES: usize = 8;
/// One that has not spoken for so long gives its place to one that does.
const STALE_ROUNDS: u64 = 64;
/// A message that was held up makes a clock look slow, so the best reading of so long counts.
const WINDOW_ROUNDS: u64 = 4;
/// A date that is further ahead comes of several wrong clocks. Taking it would stop ours for as long.
const TOLERANCE_ROUNDS: u64 = 128;

#[derive(Default)]
pub(super) struct Timekeeper {
    witnesses: SmallVec<[Witness; MAX_WITNESSES]>,
    /// `None` until another clock has been heard.
    median: Option<Median>,
    /// Some peer has gone by this date, so we go by none before it.
    floor: Micros,
    /// When a witness was last added, and when the others last lost their votes.
    last_added: Micros,
    last_upset: Micros,
}

#[derive(Clone, Copy)]
struct Witness {
    peer: PeerId,
    /// How far its clock is ahead of ours.
    lead: i64,
    /// The most that it has seemed to be since the window opened.
    best: i64,
    opened: Micros,
    has_vote: bool,
}

/// Of the leads. The two differ only if there are just two clocks, since then either may be the wrong one.
#[derive(Clone, Copy)]
struct Median {
    earliest: i64,
    latest: i64,
}

impl Witness {
    fn new(clock: &Clock, peer: PeerId, lead: i64) -> Self {
        Self { peer, lead, best: lead, opened: clock.now(), has_vote: true }
    }

    fn note_lead(&mut self, clock: &Clock, lead: i64) -> Self {
        *self = Self { lead: self.lead.max(lead), best: self.best.max(lead), has_vote: true, ..*self };
        if clock.since(self.opened) > clock.rounds(WINDOW_ROUNDS) {
            *self = Self { lead: self.best, ..Self::new(clock, self.peer, lead) };
        }
        *self
    }
}

impl Timekeeper {
    /// The date has come, even if one clock is wrong.
    pub(super) fn earliest(&self, clock: &Clock) -> Option<Micros> {
        Some(clock.wall().saturating_add_signed(self.median?.earliest).max(self.floor))
    }

    /// The date has not passed, even if one clock is wrong.
    pub(super) fn latest(&self, clock: &Clock) -> Option<Micros> {
        Some(clock.wall().saturating_add_signed(self.median?.latest).max(self.floor))
    }

    /// How far each clock that has a vote is ahead of ours.
    pub(super) fn leads(&self) -> impl Iterator<Item = (PeerId, i64)> {
        self.witnesses.iter().filter(|witness| witness.has_vote).map(|witness| (witness.peer, witness.lead))
    }

    /// How far the median is ahead of our clock. If there are only two clocks, the other one stands for it.
    pub(super) fn median_lead(&self) -> i64 {
        self.median.map_or(0, |Median { earliest, latest }| if earliest == 0 { latest } else { earliest })
    }

    /// Whether we have only just heard a second clock, which disagrees with ours. A third may soon settle it.
    pub(super) fn awaits_third_clock(&self, clock: &Clock) -> bool {
        let disagree = |Median { earliest, latest }| earliest.abs_diff(latest) > clock.rounds(1);
        self.median.is_some_and(disagree) && clock.since(self.last_upset) < clock.rounds(WINDOW_ROUNDS)
    }

    /// `peer` has sent a message when its own clock said `reading`, and it went by `date`.
    pub(super) fn hear(&mut self, clock: &Clock, peer: PeerId, reading: Micros, date: Micros) {
        let Some(lead) = reading.checked_signed_diff(clock.wall()) else { return };
        let known = self.witnesses.iter_mut().find(|witness| witness.peer == peer);
        let before = known.as_deref().copied();
        let after = match known {
            Some(witness) => Some(witness.note_lead(clock, lead)),
            None => self.admit(clock, Witness::new(clock, peer, lead)),
        };
        if let Some(after) = after
            && before.is_none_or(|before| before.lead != after.lead || !before.has_vote)
        {
            let differs = |lead: i64| lead.abs_diff(after.lead) > clock.rounds(1);
            let disagrees =
                self.median.is_none_or(|median| differs(median.earliest) || differs(median.latest));
            if disagrees && before.is_none_or(|before| differs(before.lead)) {
                self.witnesses.iter_mut().for_each(|witness| witness.has_vote = witness.peer == peer);
                self.last_upset = clock.now();
            }
            self.take_median(clock);
        }
        if self.is_credible(clock, date) {
            self.floor = self.floor.max(date);
        }
    }

    /// Our clock has jumped. Whether it was set or we were suspended, only the others can tell.
    pub(super) fn start_over(&mut self) {
        *self = Self { floor: self.floor, ..Self::default() };
    }

    /// Or the wrong clocks of peers that are long gone could add up to a majority.
    pub(super) fn forget(&mut self, clock: &Clock, peer: PeerId) {
        self.witnesses.retain(|witness| witness.peer != peer);
        self.take_median(clock);
    }

    /// Returns the `newcomer` if there is a place for it.
    fn admit(&mut self, clock: &Clock, newcomer: Witness) -> Option<Witness> {
        // One at a time, or the messages that waited while we were frozen would replace them all.
        let may_replace = clock.since(self.last_added) > clock.rounds(WINDOW_ROUNDS);
        let is_stale = |witness: &&mut Witness| clock.since(witness.opened) > clock.rounds(STALE_ROUNDS);
        if self.witnesses.len() < MAX_WITNESSES {
            self.witnesses.push(newcomer);
        } else if may_replace {
            *self.witnesses.iter_mut().find(is_stale)? = newcomer;
        } else {
            return None;
        }
        self.last_added = clock.now();
        Some(newcomer)
    }

    /// With no witness left, the last median holds. Our own clock has run steadily since.
    fn take_median(&mut self, clock: &Clock) {
        let (mut leads, before) = ([0; 1 + MAX_WITNESSES], self.earliest(clock).unwrap_or(self.floor));
        let voters = || self.witnesses.iter().filter(|witness| witness.has_vote);
        leads.iter_mut().zip(voters()).for_each(|(lead, witness)| *lead = witness.lead);
        let leads = &mut leads[..=voters().count()];
        leads.sort_unstable();
        self.median = match *leads {
            [_] => return,
            [earliest, latest] => Some(Median { earliest, latest }),
            _ => Some(leads[(leads.len() - 1) / 2]).map(|lead| Median { earliest: lead, latest: lead }),
        };
        self.floor = if self.is_credible(clock, before) { before } else { 0 };
    }

    fn is_credible(&self, clock: &Clock, date: Micros) -> bool {
        let by_clocks = self.median.map_or(0, |median| clock.wall().saturating_add_signed(median.latest));
        date.saturating_sub(by_clocks) <= clock.rounds(TOLERANCE_ROUNDS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND: Micros = 1000;
    const NOW: Micros = 1_000_000 * ROUND;
    const FAR: Micros = 1000 * ROUND;

    /// The earliest and the latest date at a peer with the first of `clocks`, which has heard the others.
    fn dates(clocks: &[Micros]) -> Option<[Micros; 2]> {
        let (clock, mut keeper) = (Clock::new(clocks[0], ROUND), Timekeeper::default());
        (1..clocks.len())
            .chain(1..clocks.len())
            .for_each(|at| keeper.hear(&clock, PeerId(at as u64), clocks[at], 0));
        Some([keeper.earliest(&clock)?, keeper.latest(&clock)?])
    }

    #[test]
    fn one_wrong_clock_is_outvoted_or_else_only_makes_keys_live_longer() {
        for wrong in [NOW - FAR, NOW + FAR] {
            assert_eq!(dates(&[wrong]), None);
            for count in 2..12 {
                for at in 0..count {
                    let mut clocks = vec![NOW; count];
                    clocks[at] = wrong;
                    let expected = if count == 2 { [wrong.min(NOW), wrong.max(NOW)] } else { [NOW; 2] };
                    assert_eq!(dates(&clocks), Some(expected), "{clocks:?}");
                }
            }
        }
    }

    #[test]
    fn a_late_message_does_not_stop_the_date_and_clocks_that_are_set_right_take_it_back() {
        let (mut clock, mut keeper) = (Clock::new(NOW, ROUND), Timekeeper::default());
        let mut hear_both = |now: Micros, reading: Micros| {
            clock.set(now);
            [1, 2, 1].into_iter().for_each(|peer| keeper.hear(&clock, PeerId(peer), reading, 0));
            keeper.earliest(&clock).unwrap() - now
        };
        assert_eq!(hear_both(NOW, NOW + FAR), FAR);
        assert_eq!(hear_both(NOW + 50 * ROUND, NOW + FAR), FAR);
        assert_eq!(hear_both(NOW + 55 * ROUND, NOW + FAR + 55 * ROUND), FAR);
        let set_right = [60, 65, 70].map(|rounds| hear_both(NOW + rounds * ROUND, NOW + rounds * ROUND));
        assert_eq!(set_right, [FAR, 0, 0]);
    }

    #[test]
    fn a_silent_witness_does_not_side_with_our_clock_after_that_has_stood_still() {
        let (clock, mut keeper) = (Clock::new(NOW, ROUND), Timekeeper::default());
        for (peer, reading) in [(1, NOW), (2, NOW), (1, NOW + FAR)] {
            keeper.hear(&clock, PeerId(peer), reading, 0);
        }
        assert_eq!(keeper.latest(&clock), Some(NOW + FAR));
    }

    #[test]
    fn another_peers_date_is_taken_only_if_it_is_near() {
        let (clock, mut keeper) = (Clock::new(NOW, ROUND), Timekeeper::default());
        for (heard, taken) in [(NOW + FAR, NOW), (NOW + ROUND, NOW + ROUND), (NOW, NOW + ROUND)] {
            keeper.hear(&clock, PeerId(1), NOW, heard);
            assert_eq!(keeper.earliest(&clock), Some(taken));
        }
    }
}
