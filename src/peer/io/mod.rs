//! What stands for the outside world: the time, the rules in force, timers, and what the peer's home must be told.
//!
//! Every other folder is handed this. It knows none of their messages: each keeps an [`Outbox`] of its own.

mod clock;
mod outbox;
mod round_trip;
pub(crate) mod timeouts;
mod timers;

pub(crate) use clock::{Clock, Micros};
pub(crate) use outbox::{Errand, Outbox, Outgoing};
pub(crate) use round_trip::{Attempts, RoundTrips, repeats_a_beat};
pub(crate) use timers::Timer;
use timers::Timers;
use xxhash_rust::xxh3::xxh3_64;

use crate::routing::Card;
use crate::rules::{Rules, Settings, Verdict};
use crate::store::Stamp;

/// Ties an answer to its question. Unique at the peer that asks, across restarts too.
pub(crate) type Id = u64;

pub(crate) struct Io {
    clock: Clock,
    timers: Timers,
    rules: Rules,
    first_id: Id,
    last_id: Id,
    reports: Vec<Report>,
    is_unsaved: bool,
    relied_on: u64,
    explains: bool,
}

/// What has happened, for a home that counts or shows it.
pub(crate) enum Report {
    /// A rule's plan was carried out.
    Fired {
        rule: usize,
        reassigned: bool,
    },
    /// So many entries arrived from another peer, for balance or repair. The `live` ones are no tombstones.
    Received {
        entries: u64,
        bytes: u64,
        live_entries: u64,
        live_bytes: u64,
    },
    Explained(Trace),
    /// An invitation was answered.
    Met,
}

/// An account of something that a traced peer did, or did not do.
#[derive(Clone, Debug)]
pub(crate) struct Trace {
    pub rule: Option<usize>,
    pub verdict: Verdict,
    pub text: String,
}

/// What an event asks of the home, beside sending.
pub(crate) struct Demands {
    pub reports: Vec<Report>,
    /// What must survive a restart has changed.
    pub must_save: bool,
    /// Query traffic must wait until so many of the store's changes are durable.
    pub relied_on: u64,
    pub wake_after: Option<Micros>,
}

impl Io {
    pub(crate) fn new(rules: Rules, clock: Clock, first_round: Micros, random_seed: u64) -> Self {
        // Not from the time, which may have gone back since an earlier run.
        let first_id = xxh3_64(&random_seed.to_be_bytes()) >> 1;
        Self {
            clock,
            timers: Timers::new(first_round),
            rules,
            first_id,
            last_id: first_id,
            reports: Vec::new(),
            is_unsaved: false,
            relied_on: 0,
            explains: false,
        }
    }

    pub(crate) fn rules(&self) -> &Rules {
        &self.rules
    }

    pub(crate) fn settings(&self) -> &Settings {
        self.rules.settings()
    }

    pub(crate) fn set_rules(&mut self, rules: Rules) {
        self.rules = rules;
    }

    pub(crate) fn clock(&self) -> &Clock {
        &self.clock
    }

    pub(crate) fn clock_mut(&mut self) -> &mut Clock {
        &mut self.clock
    }

    pub(crate) fn now(&self) -> Micros {
        self.clock.now()
    }

    pub(crate) fn since(&self, then: Micros) -> Micros {
        self.clock.since(then)
    }

    pub(crate) fn rounds(&self, count: u64) -> Micros {
        self.clock.rounds(count)
    }

    pub(crate) fn in_rounds(&self, time: Micros) -> f64 {
        time as f64 / self.rounds(1) as f64
    }

    pub(crate) fn beats(&self, count: u64) -> Micros {
        self.clock.beats(count)
    }

    pub(crate) fn stamp(&mut self) -> Stamp {
        self.clock.stamp()
    }

    pub(crate) fn fresh_id(&mut self) -> Id {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id
    }

    /// Another after each restart.
    pub(crate) fn first_id(&self) -> Id {
        self.first_id
    }

    /// Has `timer` go off within a beat.
    pub(crate) fn arm(&mut self, timer: Timer) {
        self.timers.arm(timer, &self.clock);
    }

    pub(crate) fn arm_if(&mut self, timer: Timer, is_waiting: bool) {
        if is_waiting {
            self.arm(timer);
        }
    }

    pub(crate) fn is_armed(&self, timer: Timer) -> bool {
        self.timers.is_armed(timer)
    }

    /// The timers that have gone off, which are no longer armed.
    pub(crate) fn take_due_timers(&mut self) -> impl Iterator<Item = Timer> + use<> {
        self.timers.take_due(&self.clock)
    }

    pub(crate) fn set_next_round(&mut self, at: Micros) {
        self.timers.set_next_round(at);
    }

    /// Whether this peer is being paused again and again. In between it may be as quick as any.
    pub(crate) fn stutters(&self) -> bool {
        self.timers.stutter(&self.clock)
    }

    /// What must survive a restart has changed.
    pub(crate) fn save(&mut self) {
        self.is_unsaved = true;
    }

    pub(crate) fn save_if(&mut self, has_changed: bool) {
        self.is_unsaved |= has_changed;
    }

    /// The query traffic of this event must wait until so many of the store's changes are durable.
    pub(crate) fn rely_on(&mut self, changes: u64) {
        self.relied_on = self.relied_on.max(changes);
    }

    pub(crate) fn report(&mut self, report: Report) {
        self.reports.push(report);
    }

    /// The plan of `rule` was carried out at the peer with `card`, and may have `reassigned` ranges.
    pub(crate) fn note_fired(&mut self, card: &Card, rule: usize, reassigned: bool) {
        tracing::debug!(
            target: "pgrid::rules",
            peer = card.id.0,
            rule = rule + 1,
            action = %self.rules.action_of(rule).name,
            ranges = ?card.ranges,
            "fired"
        );
        self.report(Report::Fired { rule, reassigned });
    }

    pub(crate) fn start_explaining(&mut self) {
        self.explains = true;
    }

    pub(crate) fn explains(&self) -> bool {
        self.explains
    }

    /// Gives an account, if the peer is being traced.
    pub(crate) fn trace(
        &mut self,
        rule: Option<usize>,
        verdict: Verdict,
        text: impl FnOnce(&Rules) -> String,
    ) {
        if self.explains {
            self.report(Report::Explained(Trace { rule, verdict, text: text(&self.rules) }));
        }
    }

    pub(crate) fn end_event(&mut self) -> Demands {
        Demands {
            reports: std::mem::take(&mut self.reports),
            must_save: std::mem::take(&mut self.is_unsaved),
            relied_on: std::mem::take(&mut self.relied_on),
            wake_after: self.timers.set_alarm(&self.clock),
        }
    }
}

/// A peer is idle most of the time, and a process may hold a million.
pub(crate) fn free_if_empty<T>(list: &mut Vec<T>) {
    if list.is_empty() {
        *list = Vec::new();
    }
}
