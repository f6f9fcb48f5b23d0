//! Short scripts with golden states. Nobody meets unless the script says so.
//!
//! A state lists each peer as `id:path{keys}`. A key named `A1` starts with the bits 00, `D1` with
//! 01, `B1` with 10 and `C1` with 11, as in the P-Grid paper's example.

mod agreed;
mod eventual;
mod load;
mod paper;

use std::collections::VecDeque;

use super::message::Message;
use super::ranges::EventualMessage;
use super::*;
use crate::key::{Key, Path, Range};
use crate::routing::PeerId;
use crate::rules::{Addressee, Assignment, Catalog, Rules};
use crate::store::{Entry, Record, Store};

const ROUND: Micros = 1_000_000;
const START: Micros = 1_000_000 * ROUND;
const LETTERS: &str = "ADBC";

fn key_of(name: &str) -> Key {
    let first = (LETTERS.find(&name[..1]).unwrap() as u8) << 6;
    Key::joined(&[first], &name.as_bytes()[1..])
}

struct Stage {
    peers: Vec<Peer>,
    now: Micros,
    fired: Vec<String>,
    answers: Vec<Result<Answer, QueryError>>,
    /// Picks messages that wait in `delayed` until the script lets them through.
    delays: fn(PeerId, &Message) -> bool,
    delayed: Vec<Effect>,
}

impl Stage {
    /// A peer for each `path{keys}`, numbered from 1. They know nothing of each other.
    fn new(rules: &Rules, seed: u64, cast: &str) -> Self {
        let peer = |role: &str| {
            let (bits, keys) = role.trim_end_matches('}').split_once('{').unwrap();
            let path = bits.chars().fold(Path::default(), |path, bit| path.child(bit == '1').unwrap());
            let mut store = Store::in_memory();
            for name in keys.split_terminator(',') {
                store.merge(&Entry { key: key_of(name), record: Record::new(START, Some(name.into())) });
            }
            let start = match bits {
                "" => Start::Found,
                _ => Start::Member { founded: START, ranges: vec![path.range()], known: Vec::new() },
            };
            (start, store)
        };
        Self::starting(rules, seed, cast.split(' ').map(peer))
    }

    fn starting(rules: &Rules, seed: u64, starts: impl Iterator<Item = (Start, Store)>) -> Self {
        let peer = |(at, (start, store)): (usize, (Start, Store))| {
            let (id, random_seed) = (PeerId(at as u64 + 1), seed + at as u64);
            let (rules, seeds) = (rules.clone(), Vec::new());
            let setup = Setup {
                id,
                rules,
                start,
                store,
                seeds,
                capacity: 1.0,
                zone: None,
                round: ROUND,
                random_seed,
            };
            let mut peer = Peer::new(setup, START);
            peer.io.set_next_round(Micros::MAX);
            peer
        };
        let peers = starts.enumerate().map(peer).collect();
        Self {
            peers,
            now: START,
            fired: Vec::new(),
            answers: Vec::new(),
            delays: |_, _| false,
            delayed: Vec::new(),
        }
    }

    /// Peers whose only rules do `actions` on every invitation.
    fn doing(actions: &[&str], cast: &str) -> Self {
        let text: String =
            actions.iter().map(|action| format!("[[rule]]\non = 'invite'\ndo = '{action}'\n")).collect();
        Self::new(&Rules::parse("scenario", &text, &Catalog::standard()).unwrap(), 0, cast)
    }

    /// Runs one invitation and all that follows from it.
    fn invite(&mut self, guest: usize, host: u64) -> String {
        self.peer(guest).host().invite(Addressee::Peer(PeerId(host)), "invite", 0);
        self.deliver_from(guest);
        self.wait()
    }

    /// Has `peer` own `ranges`, as a commit would, and runs what follows at once.
    fn assign(&mut self, peer: usize, ranges: &[Range]) -> String {
        self.peer(peer).seam().own(ranges.to_vec());
        self.deliver_from(peer);
        self.state()
    }

    fn wait(&mut self) -> String {
        self.pass(16, &Vec::from_iter(1..=self.peers.len() as u64));
        self.state()
    }

    fn ask(&mut self, peer: u64, request: Request) {
        let effects = self.give(PeerId(peer), Event::Request(0, request));
        self.deliver(effects);
    }

    fn pass(&mut self, beats: u64, awake: &[u64]) {
        for _ in 0..beats {
            self.now += ROUND / 8;
            let effects = awake.iter().flat_map(|&id| self.give(PeerId(id), Event::Wake)).collect();
            self.deliver(effects);
        }
    }

    fn deliver(&mut self, effects: Vec<Effect>) {
        let mut effects = VecDeque::from(effects);
        while let Some(effect) = effects.pop_front() {
            match effect {
                Effect::Send(to, ref envelope) if (self.delays)(to, &envelope.message) => {
                    self.delayed.push(effect)
                }
                Effect::Send(to, envelope) => effects.extend(self.give(to, Event::Message(envelope))),
                Effect::Answer(_, answer) => self.answers.push(answer),
                Effect::Report(Report::Fired { rule, .. }) => {
                    self.fired.push(self.peers[0].rules().action_of(rule).name.clone());
                }
                _ => {}
            }
        }
    }

    /// Lets `peer` follow up what the script did to it, and delivers all that it has to send.
    fn deliver_from(&mut self, peer: usize) {
        let effects = self.give(PeerId(peer as u64), Event::Wake);
        self.deliver(effects);
    }

    fn deliver_delayed(&mut self) -> String {
        self.let_delayed_through();
        self.state()
    }

    fn let_delayed_through(&mut self) {
        self.delays = |_, _| false;
        let delayed = std::mem::take(&mut self.delayed);
        self.deliver(delayed);
    }

    fn peer(&mut self, id: usize) -> &mut Peer {
        &mut self.peers[id - 1]
    }

    /// Has `peer` hear the card of `other`, from the other's own mouth.
    fn acquaint(&mut self, peer: usize, other: usize) {
        let card = self.peer(other).card().clone();
        let Peer { io, members, router, .. } = self.peer(peer);
        router.meet(io, members, &card);
    }

    fn give(&mut self, to: PeerId, event: Event) -> Vec<Effect> {
        let mut effects = Vec::new();
        self.peers[to.0 as usize - 1].handle(self.now, event, &mut effects);
        effects
    }

    fn state(&self) -> String {
        let describe = |peer: &Peer| {
            let bits = |path: Path| (0..path.len()).map(|at| if path.bit(at) { '1' } else { '0' }).collect();
            let path: String = peer.card().range().and_then(Path::of).map_or("-".into(), bits);
            let mut names = Vec::new();
            peer.store().scan(&Range::all(), |key, _| {
                names
                    .push(String::from_utf8(peer.store().get(key).unwrap().value.unwrap().to_vec()).unwrap());
                true
            });
            format!("{}:{path}{{{}}}", peer.id(), names.join(","))
        };
        self.peers.iter().map(describe).collect::<Vec<_>>().join(" ")
    }

    fn references(&self, peer: usize) -> Vec<u64> {
        self.peers[peer - 1].references().iter().map(|known| known.peer.0).collect()
    }
}
