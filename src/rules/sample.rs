//! The peers met lately, as they were then. Rules about a range choose among these.

use super::view::View;
use crate::routing::PeerId;

/// The lightest of so many is well under the mean, and in a small cluster they are everyone.
const SIZE: usize = 16;
/// A peer meets about six others a round. One that it has not met for so long may be gone.
const MAX_AGE_ROUNDS: f64 = 16.0;
/// By then a peer has met as many random others as the sample holds.
const RIPE_ROUNDS: f64 = 8.0;

#[derive(Default)]
pub(crate) struct Sample {
    /// The latest last.
    met: Vec<Acquaintance>,
    /// The last round in which any partner's ranges or copies changed, or else that of the first meeting.
    stirred_at: Option<f64>,
    /// The round of the first meeting.
    begun_at: Option<f64>,
}

struct Acquaintance {
    view: View,
    /// The view's, which takes long to add up.
    rate: f64,
    met_at: f64,
}

/// The mean usage and rate of some peers, by capacity.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usual {
    pub usage: f64,
    pub rate: f64,
}

impl Sample {
    pub(crate) const EMPTY: &Self = &Self { met: Vec::new(), stirred_at: None, begun_at: None };

    /// `now` is in rounds.
    pub(crate) fn note(&mut self, partner: &View, now: f64) {
        self.stirred_at = Some(self.stirred_at.map_or(now, |at| at.max(now - partner.calm as f64)));
        self.begun_at.get_or_insert(now);
        self.met.retain(|known| known.view.card.id != partner.card.id);
        if !partner.card.leaving {
            self.met.drain(..self.met.len().saturating_sub(SIZE - 1));
            self.met.push(Acquaintance { view: partner.clone(), rate: partner.rate(), met_at: now });
        }
    }

    pub(crate) fn forget(&mut self, now: f64, is_gone: impl Fn(PeerId) -> bool) {
        self.met.retain(|known| now - known.met_at < MAX_AGE_ROUNDS && !is_gone(known.view.card.id));
    }

    pub(crate) fn peers(&self) -> impl Iterator<Item = &View> {
        self.met.iter().map(|known| &known.view)
    }

    /// Whether it has been gathered for long enough to tell that there are no other peers.
    pub(crate) fn is_ripe(&self, now: f64) -> bool {
        self.begun_at.is_some_and(|at| now - at >= RIPE_ROUNDS)
    }

    /// For how many rounds all that were met have been calm.
    pub(crate) fn quiet_for(&self, now: f64) -> f64 {
        self.stirred_at.map_or(0.0, |at| now - at)
    }

    /// Of these peers and `p`. Copies move mostly within a zone, so only `p`'s counts if it has others.
    pub(crate) fn usual(&self, p: &View) -> Usual {
        let is_near = |known: &Acquaintance| known.view.card.zone == p.card.zone;
        let has_near = self.met.iter().any(is_near);
        let (mut load, mut rate, mut capacity) = (p.load(), p.rate() * p.card.capacity, p.card.capacity);
        for known in self.met.iter().filter(|known| !has_near || is_near(known)) {
            load += known.view.load();
            rate += known.rate * known.view.card.capacity;
            capacity += known.view.card.capacity;
        }
        Usual { usage: load / capacity, rate: rate / capacity }
    }
}
