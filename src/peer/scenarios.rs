//! Short scripts with golden states. Nobody meets unless the script says so.
//!
//! A state lists each peer as `id:path{keys}`. A key named `A1` starts with the bits 00, `D1` with
//! 01, `B1` with 10 and `C1` with 11, as in the P-Grid paper's example.

mod load;

use std::collections::VecDeque;

use super::message::Receipt;
use super::*;
use crate::key::{Key, Path, Range};
use crate::rules::{Catalog, Rules};
use crate::store::{Entry, Record, Store};

const ROUND: Micros = 1_000_000;
const START: Micros = 1_000_000 * ROUND;
const LETTERS: &str = "ADBC";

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
        let peer = |(at, role): (usize, &str)| {
            let (bits, keys) = role.trim_end_matches('}').split_once('{').unwrap();
            let path = bits.chars().fold(Path::default(), |path, bit| path.child(bit == '1').unwrap());
            let mut store = Store::in_memory();
            for name in keys.split_terminator(',') {
                let first = (LETTERS.find(&name[..1]).unwrap() as u8) << 6;
                let key = Key::joined(&[first], &name.as_bytes()[1..]);
                store.merge(&Entry { key, record: Record::new(START, Some(name.into())) });
            }
            let start = match bits {
                "" => Start::Found,
                _ => Start::Member { founded: START, ranges: vec![path.range()], known: Vec::new() },
            };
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
            Peer { next_round: Micros::MAX, ..Peer::new(setup, START) }
        };
        let peers = cast.split(' ').enumerate().map(peer).collect();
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
        let peer = &mut self.peers[guest - 1];
        peer.encounters.follow(&mut peer.core, crate::rules::Addressee::Peer(PeerId(host)), "invite", 0);
        self.deliver_from(guest);
        self.wait()
    }

    /// Has `peer` own `ranges`, as a commit would, and runs what follows at once.
    fn assign(&mut self, peer: usize, ranges: &[Range]) -> String {
        self.peers[peer - 1].core.own(ranges.to_vec());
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
                Effect::Fired { rule, .. } => {
                    self.fired.push(self.peers[0].core.rules.action_of(rule).name.clone());
                }
                _ => {}
            }
        }
    }

    /// Lets `peer` follow up what the script did to it, and delivers all that it has to send.
    fn deliver_from(&mut self, peer: usize) {
        let mut effects = Vec::new();
        self.peers[peer - 1].core.outbox.swap_effects(&mut effects);
        effects.extend(self.give(PeerId(peer as u64), Event::Wake));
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

    fn give(&mut self, to: PeerId, event: Event) -> Vec<Effect> {
        let mut effects = Vec::new();
        self.peers[to.0 as usize - 1].handle(self.now, event, &mut effects);
        effects
    }

    fn state(&self) -> String {
        let describe = |Peer { core, .. }: &Peer| {
            let bits = |path: Path| (0..path.len()).map(|at| if path.bit(at) { '1' } else { '0' }).collect();
            let path: String = core.card().range().and_then(Path::of).map_or("-".into(), bits);
            let mut names = Vec::new();
            core.store.scan(&Range::all(), |key, _| {
                names.push(String::from_utf8(core.store.get(key).unwrap().value.unwrap().to_vec()).unwrap());
                true
            });
            format!("{}:{path}{{{}}}", core.id, names.join(","))
        };
        self.peers.iter().map(describe).collect::<Vec<_>>().join(" ")
    }

    fn references(&self, peer: usize) -> Vec<u64> {
        self.peers[peer - 1].core.known.table.all().iter().map(|known| known.peer.0).collect()
    }
}

#[test]
fn section_3_six_peers_reach_the_papers_final_state() {
    // The three balanced splits toss a coin for the sides. This seed tosses as the paper does.
    const SEED: u64 = 19;
    let rules = Rules::built_in("pgrid-eager").unwrap().set("delta_max", 1).unwrap();
    let mut stage = Stage::new(&rules, SEED, "{A1,B1} {B1,C1} {A2,B2} {B2,C2} {A1,C1} {A2,C2}");
    let script = [
        (2, 1, "1:0{A1} 2:1{B1,C1} 3:{A2,B2} 4:{B2,C2} 5:{A1,C1} 6:{A2,C2}"),
        (4, 3, "1:0{A1} 2:1{B1,C1} 3:0{A2} 4:1{B2,C2} 5:{A1,C1} 6:{A2,C2}"),
        (5, 2, "1:0{A1} 2:1{B1,C1} 3:0{A2} 4:1{B2,C2} 5:0{A1} 6:{A2,C2}"),
        (6, 5, "1:0{A1} 2:1{B1,C1} 3:0{A2} 4:1{B2,C2} 5:0{A1,A2} 6:1{C2}"),
        (3, 1, "1:0{A1,A2} 2:1{B1,C1} 3:0{A1,A2} 4:1{B2,C2} 5:0{A1,A2} 6:1{C2}"),
        (2, 4, "1:0{A1,A2} 2:10{B1,B2} 3:0{A1,A2} 4:11{C1,C2} 5:0{A1,A2} 6:1{C2}"),
        (6, 2, "1:0{A1,A2} 2:10{B1,B2} 3:0{A1,A2} 4:11{C1,C2} 5:0{A1,A2} 6:11{C2}"),
        (6, 4, "1:0{A1,A2} 2:10{B1,B2} 3:0{A1,A2} 4:11{C1,C2} 5:0{A1,A2} 6:11{C1,C2}"),
    ];
    for (guest, host, state) in script {
        assert_eq!(stage.invite(guest, host), state, "after {guest} invites {host}");
    }
}

#[test]
fn bal_split_extends_equal_paths_and_swaps_the_halves() {
    let mut stage = Stage::doing(&["balSplit"], "1{B1,C1} 1{B2,C2} 0{A1}");
    assert_eq!(stage.invite(1, 3), "1:1{B1,C1} 2:1{B2,C2} 3:0{A1}");
    assert_eq!(stage.invite(1, 2), "1:11{C1,C2} 2:10{B1,B2} 3:0{A1}");
    assert_eq!((stage.references(1), stage.references(2)), (vec![3, 2], vec![1]));
}

#[test]
fn unbal_split_takes_the_other_side_whoever_invites() {
    for (guest, host) in [(1, 2), (2, 1)] {
        let mut stage = Stage::doing(&["unbalSplit"], "1{B1,C1} 10{B2}");
        assert_eq!(stage.invite(guest, host), "1:11{C1} 2:10{B1,B2}");
    }
}

#[test]
fn adopt_path_follows_the_longer_path_and_keeps_keys_that_have_nowhere_to_go() {
    assert_eq!(Stage::doing(&["adoptPath"], "1{B1,C1} 10{B2}").invite(1, 2), "1:10{B1,C1} 2:10{B2}");
}

#[test]
fn bal_data_exchange_needs_equal_paths() {
    let mut stage = Stage::doing(&["balDataExchange"], "1{B1} 1{C1} 10{B2}");
    assert_eq!(stage.invite(1, 3), "1:1{B1} 2:1{C1} 3:10{B2}");
    assert_eq!(stage.invite(1, 2), "1:1{B1,C1} 2:1{B1,C1} 3:10{B2}");
}

#[test]
fn unbal_data_exchange_sends_keys_down_whoever_invites() {
    for (guest, host) in [(1, 2), (2, 1)] {
        let mut stage = Stage::doing(&["unbalDataExchange"], "1{B1,C1} 10{B2}");
        assert_eq!(stage.invite(guest, host), "1:1{B1,C1} 2:10{B1,B2}");
    }
}

#[test]
fn ref_exchange_passes_on_what_each_knows() {
    for (action, learnt) in [("refExchange", vec![2, 3]), ("balDataExchange", vec![2])] {
        let mut stage = Stage::doing(&[action], "00{} 01{} 1{}");
        stage.invite(2, 3);
        stage.invite(1, 2);
        assert_eq!(stage.references(1), learnt, "{action}");
    }
}

#[test]
fn forwarding_leads_to_a_peer_with_the_same_path() {
    let mut stage = Stage::doing(&["balDataExchange", "forwarding"], "1{B1} 0{} 1{C1}");
    stage.invite(3, 2);
    assert_eq!(stage.invite(1, 2), "1:1{B1,C1} 2:0{} 3:1{B1,C1}");
    assert_eq!(stage.fired, ["forwarding", "balDataExchange"]);
}

#[test]
fn retract_path_joins_siblings_and_no_other_neighbours() {
    let mut stage = Stage::doing(&["retractPath"], "10{B1} 11{C1} 01{D1}");
    assert_eq!(stage.invite(1, 3), "1:10{B1} 2:11{C1} 3:01{D1}");
    assert_eq!(stage.invite(1, 2), "1:1{B1,C1} 2:1{B1,C1} 3:01{D1}");
}

#[test]
fn migrate_never_takes_the_last_replica() {
    let mut stage = Stage::doing(&["migrate"], "0{A1} 0{A1} 1{B1}");
    stage.invite(1, 2);
    assert_eq!(stage.invite(1, 3), "1:1{B1} 2:0{A1} 3:1{B1}");
    assert_eq!(stage.invite(2, 3), "1:1{B1} 2:0{A1} 3:1{B1}");
}

#[test]
fn only_the_first_rule_that_changes_ranges_takes_effect() {
    let mut stage = Stage::doing(&["unbalSplit", "adoptPath"], "1{} 10{}");
    assert_eq!(stage.invite(1, 2), "1:11{} 2:10{}");
    assert_eq!(stage.fired, ["unbalSplit"]);
}

fn is_confirmation_for_1(to: PeerId, message: &Message) -> bool {
    to == PeerId(1) && matches!(message, Message::Receipt(_, Receipt::Held))
}

#[test]
fn a_confirmation_is_void_once_the_range_has_come_back() {
    let mut stage = Stage::doing(&["refExchange"], "0{A1} 0{A1}");
    let range = stage.peers[0].core.card().ranges.clone();
    stage.invite(1, 2);
    stage.delays = is_confirmation_for_1;
    stage.assign(1, &[]);
    assert_eq!(stage.delayed.len(), 1);
    stage.assign(1, &range);
    assert_eq!(stage.assign(2, &[]), "1:0{A1} 2:-{}");
    stage.assign(1, &[]);
    assert_eq!(stage.deliver_delayed(), "1:-{A1} 2:-{}");
}

#[test]
fn a_range_that_came_back_while_its_heirs_were_sought_is_not_offered() {
    let mut stage = Stage::doing(&["refExchange"], "0{A1} 0{A1}");
    let range = stage.peers[0].core.card().ranges.clone();
    stage.delays = is_confirmation_for_1;
    stage.assign(1, &[]);
    stage.assign(1, &range);
    let cards = Vec::from_iter(stage.peers.iter().map(|peer| peer.core.card().clone()));
    stage.peers[0].core.meet(&cards[1]);
    stage.peers[1].core.meet(&cards[0]);
    stage.assign(1, &range);
    stage.peers[1].core.send(PeerId(1), Message::Holders(vec![cards[1].clone()]));
    stage.assign(2, &range);
    assert_eq!(stage.assign(2, &[]), "1:0{A1} 2:-{}");
    stage.assign(1, &[]);
    assert_eq!(stage.deliver_delayed(), "1:-{A1} 2:-{}");
}

/// Three replicas that know each other.
fn trio() -> Stage {
    let mut stage = wanting_three_copies("0{} 0{} 0{}");
    for (guest, host) in [(1, 2), (1, 3), (2, 3)] {
        stage.invite(guest, host);
    }
    stage
}

fn wanting_three_copies(cast: &str) -> Stage {
    let text = "[params]\nreplicas = 3\n[[rule]]\non = 'invite'\ndo = 'balDataExchange'";
    Stage::new(&Rules::parse("scenario", text, &Catalog::standard()).unwrap(), 0, cast)
}

#[test]
fn a_backlog_of_requests_is_repeated_a_few_at_a_time_and_each_in_turn() {
    let mut stage = Stage::doing(&["refExchange"], "0{} 1{}");
    let other = stage.peers[1].core.card().clone();
    stage.peers[0].core.meet(&other);
    for ticket in 0..960u64 {
        stage.give(PeerId(1), Event::Request(ticket, Request::Get([0xff].into())));
    }
    let mut repeated = std::collections::BTreeSet::new();
    for _ in 0..24 {
        stage.now += ROUND / 8;
        // The other peer is alive, and only slow.
        stage.peers[0].core.known.detector.clear(PeerId(2));
        let before = repeated.len();
        for effect in stage.give(PeerId(1), Event::Wake) {
            if let Effect::Send(_, Envelope { message: Message::Lookup(lookup), .. }) = effect {
                repeated.insert(lookup.id);
            }
        }
        assert!(repeated.len() - before < 50);
    }
    assert_eq!(repeated.len(), 960);
}
