use std::collections::VecDeque;
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::*;
use crate::peer::{Effect, Event, Expiry, Peer, Request, Scan, Setup, Start};
use crate::routing::PeerId;
use crate::rules::{Random, Rules};
use crate::store::{Direction, Store};

fn greeting(version: u32) -> Greeting {
    let terms = Terms { cluster: "c".into(), key_space: KeySpace::Ordered, round: 500_000 };
    Greeting {
        version,
        terms,
        sender: Listing::new(PeerId(1), "h:1".into()),
        book: 3,
        run: Run { id: 1, uptime: 0, clock: 0, lead: 0, membership: Membership::New },
        sought: None,
    }
}

#[test]
fn another_protocol_version_is_refused_on_both_sides() {
    let ((mut left, mut right), greetings) = (tokio::io::duplex(1024), [VERSION, 99].map(greeting));
    let both = async { tokio::join!(greet(&mut left, &greetings[0]), greet(&mut right, &greetings[1])) };
    let (ours, theirs) = actix_rt::System::new().block_on(both);
    assert!(ours.unwrap_err().to_string().starts_with("it speaks protocol version 99, and this node 4; "));
    assert!(theirs.is_err());
}

#[test]
fn unknown_fields_are_skipped_unless_they_nest_without_end() {
    let with_field = |depth: usize| {
        let mut body = rmp_serde::to_vec_named(&greeting(VERSION)).unwrap();
        body[0] += 1;
        decode::<Greeting>(&[&body[..], b"\xa3new", &vec![0x91; depth], b"\xc0"].concat()).is_ok()
    };
    assert!(with_field(3) && !with_field(1 << 20));
}

/// Peers talk as usual, but a share of their frames arrive with bytes changed.
fn run_with_damaged_frames(rules: &Rules, seed: u64) -> usize {
    const ROUND: Micros = 1000;
    let mut rng = Random::seed_from_u64(seed);
    crate::peer::PEERS_MAY_LIE.set(true);
    let new_peer = |id: u64| {
        let (start, store) = (if id == 0 { Start::Found } else { Start::Join }, Store::in_memory());
        let setup = Setup {
            id: PeerId(id),
            rules: rules.clone(),
            start,
            store,
            seeds: vec![PeerId(0)],
            capacity: 1.0,
            zone: None,
            round: ROUND,
            random_seed: id ^ seed,
        };
        Peer::new(setup, 1 << 40)
    };
    let (mut peers, mut damaged): (Vec<Peer>, usize) = ((0..7).map(new_peer).collect(), 0);
    for beat in 0..500 {
        let key = || crate::Key::from([(beat * 37) as u8, beat as u8 % 3]);
        let requests = [
            Request::Put(key(), Some(key())),
            Request::Get(key()),
            Request::Scan(Scan::new(crate::Range::all(), 9)),
            Request::Put(key(), None),
            Request::PutExpiring(key(), key(), Expiry::After(Duration::from_millis(beat % 9))),
            Request::Retime {
                key: key(),
                expiry: Expiry::After(Duration::from_millis(3)),
                wants_value: true,
            },
            Request::Scan(Scan { direction: Direction::Backward, ..Scan::new(crate::Range::all(), 9) }),
            Request::Count(crate::Range::all(), 50),
            Request::DeleteRange(crate::Range::prefix(&[beat as u8])),
        ];
        let mut events: VecDeque<(usize, Event)> = (0..7).map(|to| (to, Event::Wake)).collect();
        events.extend(
            requests
                .into_iter()
                .take(1 + beat as usize % 9)
                .map(|request| (beat as usize % 7, Event::Request(beat, request))),
        );
        for _ in 0..2000 {
            let (Some((to, event)), mut effects) = (events.pop_front(), Vec::new()) else { break };
            peers[to].handle((1 << 40) + beat * ROUND / 8, event, &mut effects);
            for effect in effects {
                let Effect::Send(PeerId(to @ 0..7), envelope) = effect else { continue };
                let (from, mut frame) = (envelope.from, Vec::new());
                assert!(encode(&mut frame, &Frame::Peer(envelope)));
                let is_damaged = beat > 100 + 10 * (seed % 20) && rng.random_ratio(1, 3);
                if is_damaged {
                    // Not the envelope's own clocks, which would only stop the peers from talking.
                    let (at, extreme) = (
                        rng.random_range(frame.len().min(48) - 1..frame.len()),
                        [0, 0x7f, 0xff][rng.random_range(0..3)],
                    );
                    let len = [1, 1, 8][rng.random_range(0..3)];
                    frame[at..]
                        .iter_mut()
                        .take(len)
                        .for_each(|byte| *byte = if seed.is_multiple_of(2) { extreme } else { rng.random() });
                }
                let arrived =
                    decode::<Frame>(&frame[4..]).inspect_err(|error| assert!(is_damaged, "{error}"));
                damaged += usize::from(is_damaged && arrived.is_ok());
                if let Ok(Frame::Peer(envelope)) = arrived
                    && envelope.from == from
                {
                    events.push_back((to as usize, Event::Message(envelope)));
                }
            }
        }
    }
    damaged
}

fn survives(seeds: std::ops::Range<u64>) {
    for name in Rules::built_in_names() {
        let rules = Rules::built_in(name).unwrap();
        let rules = rules.set("delta_max", 8).unwrap_or(rules);
        let run = |seed| {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                run_with_damaged_frames(&rules, seed)
            }));
            outcome.unwrap_or_else(|_| panic!("{name} with seed {seed}"))
        };
        assert!(seeds.clone().map(run).sum::<usize>() > 100, "{name}: too few damaged frames were readable");
    }
}

#[test]
fn no_frame_makes_a_peer_panic() {
    survives(0..4);
}

#[test]
#[ignore = "takes a minute"]
fn no_frame_makes_a_peer_panic_in_many_more() {
    survives(4..100);
}
