//! A small overlay, for fuzz targets to try what they have parsed.

use std::collections::VecDeque;

use super::{Effect, Envelope, Event, Micros, Peer, RangeNote, Request, Saved, Scan, Setup, Start};
use crate::key::{Key, Range};
use crate::routing::PeerId;
use crate::rules::Rules;
use crate::store::Store;

const FOUNDED: Micros = 1 << 40;
const ROUND: Micros = 1000;
/// Rules may keep peers talking for ever.
const MAX_EVENTS_PER_BEAT: usize = 200;

/// Three peers under a light load. They do the same in every run.
pub(crate) struct Trio {
    peers: [Peer; 3],
    beat: u64,
}

impl Trio {
    pub(crate) fn new(rules: &Rules) -> Self {
        let peers = [(0, Start::Found), (1, Start::Join), (2, Start::Join)];
        Self { peers: peers.map(|(id, start)| peer(id, start, rules)), beat: 0 }
    }

    /// The second peer starts from `saved` and `notes`.
    pub(crate) fn resuming(rules: &Rules, saved: Saved, notes: Vec<RangeNote>) -> Self {
        let mut trio = Self::new(rules);
        trio.peers[1] = peer(1, Start::Resume(Box::new(saved), notes), rules);
        trio
    }

    pub(crate) fn saved(&self) -> Saved {
        self.peers[1].saved()
    }

    pub(crate) fn take_notes(&mut self) -> Vec<RangeNote> {
        self.peers[1].take_notes()
    }

    /// Each message passes through `link`, which says what arrives in its place.
    pub(crate) fn run<T>(&mut self, beats: u64, mut link: impl FnMut(Envelope) -> T)
    where
        T: IntoIterator<Item = Envelope>,
    {
        let mut effects = Vec::new();
        for _ in 0..beats {
            self.beat += 1;
            let mut events: VecDeque<(usize, Event)> = (0..3).map(|to| (to, Event::Wake)).collect();
            events.push_back((self.beat as usize % 3, Event::Request(self.beat, self.request())));
            for _ in 0..MAX_EVENTS_PER_BEAT {
                let Some((to, event)) = events.pop_front() else { break };
                self.peers[to].handle(FOUNDED + self.beat * ROUND / 4, event, &mut effects);
                for effect in effects.drain(..) {
                    let Effect::Send(PeerId(to @ 0..3), envelope) = effect else { continue };
                    // A node takes no frames from one with its own id.
                    let arrivals = link(envelope).into_iter().filter(|envelope| envelope.from != PeerId(to));
                    events.extend(arrivals.map(|envelope| (to as usize, Event::Message(envelope))));
                }
            }
        }
    }

    fn request(&self) -> Request {
        let key = Key::from([(self.beat % 24 * 37) as u8]);
        match self.beat % 7 {
            0 => Request::Scan(Scan::new(Range::all(), 9)),
            3 => Request::Get(key),
            5 => Request::Put(key, None),
            _ => Request::Put(key.clone(), Some(key)),
        }
    }
}

fn peer(id: u64, start: Start, rules: &Rules) -> Peer {
    let setup = Setup {
        id: PeerId(id),
        rules: rules.clone(),
        start,
        store: Store::in_memory(),
        seeds: vec![PeerId(0)],
        capacity: 1.0,
        zone: None,
        round: ROUND,
        random_seed: id,
    };
    Peer::new(setup, FOUNDED)
}
