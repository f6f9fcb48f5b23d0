//! Following one lookup.

use super::run::ANSWER_ROUNDS;
use super::{Outcome, ROUND};
use crate::key::{Key, Range};
use crate::peer::{Answer, Micros, QueryError, Request};
use crate::routing::PeerId;

pub(crate) struct Route {
    /// In order of time, the peer that took the request first.
    pub stops: Vec<Stop>,
    pub answer: Result<Answer, QueryError>,
}

pub(crate) struct Stop {
    pub peer: PeerId,
    pub sender: Option<PeerId>,
    /// When it was sent there, after the request.
    pub milliseconds: Micros,
    /// The peer's range that holds the key, or else starts with most of its bits, and how many.
    pub nearest: Option<(Range, usize)>,
}

impl Outcome {
    /// Gets `key` through a random peer.
    pub(crate) fn follow(&mut self, key: &Key) -> Option<Route> {
        let (world, mut hops) = (&mut self.world, Vec::new());
        let origin = world.any_peer()?;
        world.change_network(|network| network.tapped = true);
        let (ticket, asked) = world.ask(origin, Request::Get(key.clone()));
        let answer = (0..ANSWER_ROUNDS).find_map(|_| {
            let round = world.step();
            hops.extend(round.hops.into_iter().map(|(at, from, to)| (at, Some(from), to)));
            round.answers.into_iter().find(|&(_, answered, _)| answered == ticket)
        });
        world.change_network(|network| network.tapped = false);
        hops.sort();

        let position = world.rules.key_space().position(key);
        let cards = world.inspect(|peer| peer.card().clone());
        let stop = |(at, sender, peer): (Micros, Option<PeerId>, PeerId)| {
            let ranges = cards.iter().filter(|card| card.id == peer).flat_map(|card| card.ranges());
            let shared = ranges.map(|range| {
                (range.clone(), crate::key::common_bits(range.start(), &position).min(8 * position.len()))
            });
            let nearest = shared.max_by_key(|(range, bits)| (range.contains(&position), *bits));
            Stop { peer, sender, milliseconds: at.saturating_sub(asked) * 1000 / ROUND, nearest }
        };
        let stops = [(asked, None, origin)].into_iter().chain(hops).map(stop).collect();
        Some(Route { stops, answer: answer.map_or(Err(QueryError::Unavailable), |(_, _, answer)| answer) })
    }
}
