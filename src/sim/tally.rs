//! What the peers did during a stretch of a run.

use crate::peer::{Answer, Effect, Micros, QueryError, Report, Ticket, Trace};
use crate::routing::PeerId;

#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    pub messages: u64,
    pub interactions: u64,
    pub items_moved: u64,
    pub bytes_moved: u64,
    /// The same without tombstones, which the papers do not have.
    pub live_items_moved: u64,
    pub live_bytes_moved: u64,
    /// By rule: how often it fired, and how often that changed ranges.
    pub fired: Vec<(u64, u64)>,
    pub answers: Vec<(Micros, Ticket, Result<Answer, QueryError>)>,
    pub left: Vec<PeerId>,
    pub explanations: Vec<(Micros, Trace)>,
    /// Each step of each get, while the network is being tapped: when, from whom and to whom.
    pub hops: Vec<(Micros, PeerId, PeerId)>,
    pub has_panicked: bool,
    /// A peer that has changed, and not asked for a save.
    #[cfg(test)]
    pub unsaved: Option<PeerId>,
}

impl Tally {
    pub(super) fn count(&mut self, peer: PeerId, now: Micros, effect: Effect) {
        match effect {
            Effect::Answer(ticket, answer) => self.answers.push((now, ticket, answer)),
            Effect::Report(Report::Fired { rule, reassigned }) => {
                self.add_firings(rule, (1, u64::from(reassigned)))
            }
            Effect::Report(Report::Received { entries, bytes, live_entries, live_bytes }) => {
                self.items_moved += entries;
                self.bytes_moved += bytes;
                self.live_items_moved += live_entries;
                self.live_bytes_moved += live_bytes;
            }
            Effect::Report(Report::Explained(trace)) => self.explanations.push((now, trace)),
            Effect::Report(Report::Met) => self.interactions += 1,
            Effect::Left => self.left.push(peer),
            Effect::Send(..)
            | Effect::Wake(_)
            | Effect::Errand(..)
            | Effect::Save
            | Effect::Rely(_)
            | Effect::Decided(_) => {}
        }
    }

    /// Adds the counts of `other`, but not its lists.
    pub(super) fn add_counts(&mut self, other: &Self) {
        self.messages += other.messages;
        self.interactions += other.interactions;
        self.items_moved += other.items_moved;
        self.bytes_moved += other.bytes_moved;
        self.live_items_moved += other.live_items_moved;
        self.live_bytes_moved += other.live_bytes_moved;
        other.fired.iter().enumerate().for_each(|(rule, &firings)| self.add_firings(rule, firings));
    }

    pub(super) fn absorb(&mut self, other: Self) {
        self.add_counts(&other);
        self.answers.extend(other.answers);
        self.left.extend(other.left);
        self.explanations.extend(other.explanations);
        self.hops.extend(other.hops);
        self.has_panicked |= other.has_panicked;
        #[cfg(test)]
        if other.unsaved.is_some() {
            self.unsaved = other.unsaved;
        }
    }

    #[cfg(test)]
    pub(crate) fn reassignments(&self) -> u64 {
        self.fired.iter().map(|&(_, reassigned)| reassigned).sum()
    }

    fn add_firings(&mut self, rule: usize, (fired, reassigned): (u64, u64)) {
        if self.fired.len() <= rule {
            self.fired.resize(rule + 1, (0, 0));
        }
        self.fired[rule].0 += fired;
        self.fired[rule].1 += reassigned;
    }
}
