//! The events to come, on virtual time.
//!
//! They are filed by *window*, and taken out a *step* at a time. A step is as long as the network's
//! least latency, so nothing sent in a step arrives in it. On a wide-area network it is a whole window.

use std::collections::VecDeque;

use super::network::{MAX_LATENCY, MIN_LATENCY};
use crate::peer::{Event, Micros};
use crate::routing::PeerId;

pub(super) const WINDOW: Micros = MIN_LATENCY;

pub(super) struct Scheduled {
    pub at: Micros,
    /// Breaks ties: who caused the event, and how many it had caused before.
    pub cause: (u32, u32),
    pub to: PeerId,
    pub event: Event,
}

#[derive(Default)]
pub(super) struct Calendar {
    /// The events of each window to come, starting with the one that `now` is in.
    windows: VecDeque<Vec<Scheduled>>,
    /// Every earlier event has been taken out.
    now: Micros,
}

impl Calendar {
    pub(super) fn now(&self) -> Micros {
        self.now
    }

    pub(super) fn add(&mut self, mut scheduled: Scheduled) {
        scheduled.at = scheduled.at.max(self.now);
        let ahead = (scheduled.at / WINDOW - self.now / WINDOW) as usize;
        if self.windows.len() <= ahead {
            self.windows.resize_with(ahead + 1, Vec::new);
        }
        self.windows[ahead].push(scheduled);
    }

    /// The end of the next step that has an event, or else of the window.
    pub(super) fn next_stop(&self, step: Micros) -> Micros {
        let first = self.windows.front().into_iter().flatten().map(|scheduled| scheduled.at).min();
        first.map_or((self.now / WINDOW + 1) * WINDOW, |at| (at / step + 1) * step)
    }

    /// Takes out the events before `stop`, which is not beyond the window.
    pub(super) fn advance_to(&mut self, stop: Micros) -> Vec<Scheduled> {
        self.now = stop;
        if stop.is_multiple_of(WINDOW) {
            return self.windows.pop_front().unwrap_or_default();
        }
        let due = |window: &mut Vec<Scheduled>| window.extract_if(.., |event| event.at < stop).collect();
        self.windows.front_mut().map(due).unwrap_or_default()
    }

    /// Gives a finished window's room to the one that messages are about to start filling.
    pub(super) fn recycle(&mut self, mut room: Vec<Scheduled>) {
        if let Some(window) = self.windows.get_mut((MAX_LATENCY / WINDOW) as usize) {
            room.clear();
            room.append(window);
            *window = room;
        }
    }
}

/// The places of a step's `events`, by peer, and for each peer in the order in which they happen.
pub(super) fn order_of(events: &[Scheduled]) -> Vec<u32> {
    // Plain numbers sort fastest, and few peers have more than one event in a step.
    let mut keys: Vec<u64> = events.iter().zip(0..).map(|(event, nth)| event.to.0 << 32 | nth).collect();
    keys.sort_unstable();
    for of_one_peer in keys.chunk_by_mut(|a, b| a >> 32 == b >> 32) {
        of_one_peer.sort_by_key(|&key| {
            let event = &events[key as u32 as usize];
            (event.at, event.cause)
        });
    }
    keys.into_iter().map(|key| key as u32).collect()
}
