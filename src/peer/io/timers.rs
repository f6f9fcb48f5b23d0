//! The table of timers. Whatever waits for something arms its own, so an idle peer wakes only for its rounds.

use super::clock::{Clock, Micros};
use super::timeouts::{APPEND_BEATS, STALL_ROUNDS};

/// Those that are due together go off in this order.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Timer {
    /// Suspects must be probed again.
    Probes,
    // Eventual ranges
    Plans,
    Pulls,
    HandOver,
    Writes,
    Expiry,
    /// Some agreed range has work to do.
    Groups,
    /// Clients' requests await their answers.
    Requests,
    /// It needs no arming.
    Round,
}

const ALL: [Timer; 9] = {
    use Timer::*;
    [Probes, Plans, Pulls, HandOver, Writes, Expiry, Groups, Requests, Round]
};

pub(super) struct Timers {
    /// A bit for each. They share the next beat, so that they cost one wake-up.
    armed: u16,
    next_beat: Micros,
    next_round: Micros,
    /// The earliest wake-up that was asked for and is still to come.
    alarm: Option<Micros>,
    /// The last two times that a beat came much too late, the earlier first.
    stalls: [Option<Micros>; 2],
}

impl Timer {
    fn bit(self) -> u16 {
        1 << self as u16
    }
}

impl Timers {
    pub(super) fn new(next_round: Micros) -> Self {
        Self { armed: 0, next_beat: 0, next_round, alarm: None, stalls: [None; 2] }
    }

    pub(super) fn arm(&mut self, timer: Timer, clock: &Clock) {
        if self.armed == 0 {
            self.next_beat = clock.now() + clock.beats(1);
        }
        self.armed |= timer.bit();
    }

    pub(super) fn is_armed(&self, timer: Timer) -> bool {
        self.armed & timer.bit() != 0
    }

    pub(super) fn set_next_round(&mut self, at: Micros) {
        self.next_round = at;
    }

    pub(super) fn take_due(&mut self, clock: &Clock) -> impl Iterator<Item = Timer> + use<> {
        let (now, round, mut due) = (clock.now(), clock.rounds(1), 0);
        self.alarm.take_if(|alarm| *alarm <= now);
        if self.armed != 0 && self.next_beat <= now {
            due = std::mem::take(&mut self.armed);
            if clock.since(self.next_beat) > clock.beats(APPEND_BEATS) {
                self.stalls = [self.stalls[1], Some(now)];
            }
        }
        if self.next_round <= now {
            // After a stall, skip the missed rounds and keep the phase.
            self.next_round += round * (1 + (now - self.next_round) / round);
            due |= Timer::Round.bit();
        }
        ALL.into_iter().filter(move |timer| due & timer.bit() != 0)
    }

    /// Returns after how long the home must wake the peer, unless it will do so in time already.
    pub(super) fn set_alarm(&mut self, clock: &Clock) -> Option<Micros> {
        let due = if self.armed == 0 { self.next_round } else { self.next_beat.min(self.next_round) };
        self.alarm.is_none_or(|alarm| due < alarm).then(|| {
            self.alarm = Some(due);
            due.saturating_sub(clock.now())
        })
    }

    pub(super) fn stutter(&self, clock: &Clock) -> bool {
        self.stalls[0].is_some_and(|stall| clock.since(stall) < clock.rounds(STALL_ROUNDS))
    }
}

#[test]
fn only_armed_timers_go_off_and_those_that_overlap_share_a_wake_up() {
    let (mut clock, mut timers) = (Clock::new(0, 800), Timers::new(800));
    assert_eq!(timers.set_alarm(&clock), Some(800));
    timers.arm(Timer::Writes, &clock);
    assert_eq!(timers.set_alarm(&clock), Some(100));
    clock.set(60);
    timers.arm(Timer::Probes, &clock);
    assert_eq!((timers.take_due(&clock).count(), timers.set_alarm(&clock)), (0, None));
    clock.set(100);
    assert!(matches!(Vec::from_iter(timers.take_due(&clock))[..], [Timer::Probes, Timer::Writes]));
    assert_eq!(timers.set_alarm(&clock), Some(700));
    clock.set(2500);
    assert!(matches!(Vec::from_iter(timers.take_due(&clock))[..], [Timer::Round]));
    assert_eq!(timers.set_alarm(&clock), Some(700));
}
