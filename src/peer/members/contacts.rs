//! A small, ever-changing, near-uniform sample of the overlay, to pick random partners from.
//!
//! As in Voulgaris, Gavidia and van Steen's Cyclon, peers swap entries rather than copy them, so
//! each is known to about equally many. A peer spends its oldest entry on every invitation, which
//! flushes out the dead.

use rand::seq::IndexedRandom;
use smallvec::SmallVec;

use crate::routing::PeerId;
use crate::rules::Random;

const CAPACITY: usize = 10;
pub(crate) const SWAPPED: usize = 3;

#[derive(Default)]
pub(crate) struct Contacts(SmallVec<[PeerId; CAPACITY]>);

impl Contacts {
    pub(crate) fn all(&self) -> &[PeerId] {
        &self.0
    }

    pub(crate) fn any(&self, rng: &mut Random) -> Option<PeerId> {
        self.0.choose(rng).copied()
    }

    pub(crate) fn take_oldest(&mut self) -> Option<PeerId> {
        (!self.0.is_empty()).then(|| self.0.remove(0))
    }

    pub(crate) fn offer(&self, rng: &mut Random) -> impl Iterator<Item = PeerId> {
        self.0.sample(rng, SWAPPED).copied()
    }

    /// Takes `received` in, making room by dropping what was `given` for it.
    pub(crate) fn swap(&mut self, given: &[PeerId], received: impl IntoIterator<Item = PeerId>) {
        for peer in received.into_iter().take(CAPACITY) {
            if self.0.contains(&peer) {
                continue;
            }
            if self.0.len() == CAPACITY {
                let Some(at) = self.0.iter().position(|known| given.contains(known)) else { return };
                self.0.remove(at);
            }
            self.0.push(peer);
        }
    }

    /// Takes `peer` only if the sample is running dry.
    pub(super) fn top_up(&mut self, peer: PeerId) {
        if self.0.len() < SWAPPED {
            self.swap(&[], [peer]);
        }
    }

    pub(super) fn forget(&mut self, peer: PeerId) {
        self.0.retain(|known| *known != peer);
    }
}
