//! Failure detection.
//!
//! A peer that leaves any message unanswered becomes a *suspect*: it is probed and routed around.
//! After one round it is *silent*, and writes stop waiting for it. After `patience` rounds it is
//! *missing*: forgotten, except for an occasional call that lets a healed partition close again.
//!
//! A leader that can send and not receive would keep its followers' trust, and its range would stop. So among agreed
//! ranges a message says if its sender does not hear the receiver, who then suspects it in turn.

use crate::peer::io::timeouts::{DEAF_BEATS, LATE_ROUNDS, SILENCE_ROUNDS};
use crate::peer::io::{Clock, Micros};
use crate::routing::PeerId;

const MAX_SUSPECTS: usize = 2048;
const MAX_MISSING: usize = 32;

#[derive(Default)]
pub(super) struct Detector {
    /// With the time since which each has been suspected. Sorted.
    suspects: Vec<(PeerId, Micros)>,
    missing: Vec<PeerId>,
    /// The last few peers that have said they do not hear us, and when.
    deaf: Vec<(PeerId, Micros)>,
    /// The last few peers whose answer to a request came when another had given it already, and when.
    late: Vec<(PeerId, Micros)>,
    pub last_heard: Option<Micros>,
    pub last_given_up: Option<Micros>,
}

impl Detector {
    pub(super) fn suspects(&self) -> &[(PeerId, Micros)] {
        &self.suspects
    }

    pub(super) fn missing(&self) -> impl ExactSizeIterator<Item = PeerId> {
        self.missing.iter().copied()
    }

    pub(super) fn is_silent(&self, peer: PeerId, clock: &Clock) -> bool {
        self.find(peer).is_ok_and(|at| clock.since(self.suspects[at].1) > clock.rounds(SILENCE_ROUNDS))
    }

    pub(super) fn suspected_since(&self, peer: PeerId) -> Option<Micros> {
        self.find(peer).ok().map(|at| self.suspects[at].1)
    }

    pub(super) fn is_missing(&self, peer: PeerId) -> bool {
        self.missing.contains(&peer)
    }

    /// Returns whether the suspicion is new.
    pub(super) fn suspect(&mut self, peer: PeerId, now: Micros) -> bool {
        let place = self.find(peer).err().filter(|_| self.suspects.len() < MAX_SUSPECTS);
        place.map(|at| self.suspects.insert(at, (peer, now))).is_some()
    }

    /// Returns whether `peer` was missing.
    pub(super) fn clear(&mut self, peer: PeerId) -> bool {
        if let Ok(at) = self.find(peer) {
            self.suspects.remove(at);
        }
        let was_missing = self.missing.iter().position(|&missing| missing == peer);
        was_missing.map(|at| self.missing.remove(at)).is_some()
    }

    pub(super) fn note_deaf(&mut self, peer: PeerId, now: Micros) {
        note_recent(&mut self.deaf, peer, now);
    }

    pub(super) fn note_late(&mut self, peer: PeerId, now: Micros) {
        note_recent(&mut self.late, peer, now);
    }

    /// A peer that crawls is heard all the time, and so is never suspected for long.
    pub(super) fn was_late(&self, peer: PeerId, clock: &Clock) -> bool {
        self.late.iter().any(|&(late, at)| late == peer && clock.since(at) < clock.rounds(LATE_ROUNDS))
    }

    /// Whether we have waited for `peer` for a while, and have not even heard that it does not hear us. Or we have
    /// waited for another, and heard from nobody at all.
    pub(super) fn is_unheard(&self, peer: PeerId, clock: &Clock) -> bool {
        let is_long = |since| clock.since(since) >= clock.beats(DEAF_BEATS);
        let has_heard_none_since =
            |&(_, since): &(PeerId, Micros)| is_long(since) && self.last_heard < Some(since);
        let hears_nobody =
            self.last_heard.is_some_and(is_long) && self.suspects.iter().any(has_heard_none_since);
        (hears_nobody || self.suspected_since(peer).is_some_and(is_long) || self.is_missing(peer))
            && self.deaf.iter().all(|&(deaf, heard)| deaf != peer || is_long(heard))
    }

    pub(super) fn give_up(&mut self, peer: PeerId, now: Micros) {
        self.last_given_up = Some(now);
        self.clear(peer);
        self.missing.truncate(MAX_MISSING - 1);
        self.missing.insert(0, peer);
    }

    fn find(&self, peer: PeerId) -> Result<usize, usize> {
        self.suspects.binary_search_by_key(&peer, |&(suspect, _)| suspect)
    }
}

fn note_recent(recent: &mut Vec<(PeerId, Micros)>, peer: PeerId, now: Micros) {
    recent.retain(|&(known, _)| known != peer);
    recent.truncate(MAX_MISSING - 1);
    recent.insert(0, (peer, now));
}

#[test]
fn a_peer_that_has_heard_nobody_since_it_began_to_wait_says_so_to_all() {
    let (mut detector, mut clock, [awaited, other]) =
        (Detector::default(), Clock::new(0, 800), [1, 2].map(PeerId));
    detector.last_heard = Some(0);
    clock.set(clock.rounds(5));
    assert!(!detector.is_unheard(other, &clock));
    detector.suspect(awaited, clock.now());
    clock.set(clock.rounds(6));
    assert!(detector.is_unheard(other, &clock));
    detector.last_heard = Some(clock.now());
    clock.set(clock.rounds(7));
    assert!(detector.is_unheard(awaited, &clock) && !detector.is_unheard(other, &clock));
}
