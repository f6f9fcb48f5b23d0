//! How a peer begins.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};

use super::data::Data;
use super::io::{Clock, Io, Micros};
use super::machine::Peer;
use super::meet::Meetings;
use super::members::{Members, Origin};
use super::ranges::{RangeNote, Ranges};
use super::route::Router;
use super::saved::Saved;
use crate::key::Range;
use crate::routing::{Card, PeerId};
use crate::rules::{Random, Rules};
use crate::store::{Stamp, Store};

pub(crate) struct Setup {
    pub id: PeerId,
    pub rules: Rules,
    pub start: Start,
    /// Keys outside the peer's ranges are routed to their owners.
    pub store: Store,
    /// Whom to call first, and again whenever nobody else answers.
    pub seeds: Vec<PeerId>,
    pub capacity: f64,
    pub zone: Option<Arc<str>>,
    pub round: Micros,
    pub random_seed: u64,
}

pub(crate) enum Start {
    /// As an overlay of one, with the empty path.
    Found,
    /// With no range, until the rules give it one.
    Join,
    /// As part of a ready-made overlay, founded at the given time.
    Member { founded: Stamp, ranges: Vec<Range>, known: Vec<(PeerId, Vec<Range>)> },
    /// With the notes of its agreed ranges.
    Resume(Box<Saved>, Vec<RangeNote>),
}

impl Peer {
    /// A peer that does nothing until its first event.
    pub(crate) fn new(setup: Setup, now: Micros) -> Self {
        let Setup { id, rules, start, store, seeds, capacity, zone, round, random_seed } = setup;
        let is_agreed =
            if let Start::Resume(saved, _) = &start { saved.is_agreed() } else { rules.is_agreed() };
        let (mut rng, clock) = (Random::seed_from_u64(random_seed), Clock::new(now, round));
        // Peers start their rounds at different times, so that they do not all propose at once.
        let first_round = now + rng.random_range(0..clock.rounds(1));
        let io = Io::new(rules, clock, first_round, random_seed);
        let mut peer = Self {
            members: Members::new(Card { zone, ..Card::new(id, capacity) }, seeds),
            router: Router::new(&io),
            data: Data::new(store),
            ranges: Ranges::new(&io, is_agreed),
            meetings: Meetings::default(),
            clients: None,
            has_left: false,
            io,
            rng,
        };
        peer.io.save();
        peer.seam().look_for_strays();
        match start {
            Start::Join => {}
            Start::Found => peer.seam().found(Origin(now, id), vec![Range::all()], []),
            Start::Member { founded, ranges, known } => {
                let card =
                    |(id, ranges): (_, Vec<Range>)| Card { ranges: ranges.into(), ..Card::new(id, capacity) };
                peer.seam().found(Origin(founded, PeerId(0)), ranges, known.into_iter().map(card));
            }
            Start::Resume(saved, notes) => peer.resume(*saved, notes),
        }
        peer.members.contact_seeds();
        peer.seam().follow_consistency();
        peer
    }
}
