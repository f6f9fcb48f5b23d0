//! Fuzzing what a node reads from other nodes, and the notes that it stores in the same encoding.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use super::client::fuzz::redis;
use super::data_dir::{Identity, identity_note};
use super::wire::{self, Frame, Greeting};
use crate::peer::fuzz::Trio;
use crate::peer::{RangeNote, Saved};
use crate::rules::Rules;

/// With small ranges, so that a few keys are enough to split one.
static RULE_SETS: LazyLock<Vec<Rules>> = LazyLock::new(|| {
    let all = Rules::built_in_names().map(|name| Rules::built_in(name).expect("they are tested"));
    all.map(|rules| rules.set("delta_max", 4).unwrap_or(rules)).collect()
});
static AGREED: LazyLock<Rules> = LazyLock::new(|| Rules::built_in("pgrid-cluster").expect("it is tested"));
const BEATS: u64 = 48;
/// For how many beats peers run on after a frame.
const AFTERMATH: u64 = 10;

/// A frame's body, after two bytes that pick the rules of an overlay and the message that it arrives before.
pub fn frames(data: &[u8]) {
    let [rules, nth, body @ ..] = data else { return };
    round_trip::<Greeting>(body, by_name);
    let Some(Frame::Peer(envelope)) = round_trip(body, body_of) else { return };
    let (mut envelope, mut sent) = (Some(envelope), 0..);
    let mut trio = Trio::new(&RULE_SETS[usize::from(*rules) % RULE_SETS.len()]);
    let mut aftermath = 0;
    for _ in 0..BEATS {
        trio.run(1, |genuine| {
            let is_due = sent.next() == Some(usize::from(*nth));
            envelope.take_if(|_| is_due).into_iter().chain([genuine])
        });
        aftermath += u64::from(envelope.is_none());
        if aftermath == AFTERMATH {
            break;
        }
    }
}

/// One frame of each length that peers send today, at the moment that it is expected.
pub(crate) fn frame_seeds() -> Vec<Vec<u8>> {
    let mut by_len = BTreeMap::new();
    for (at, rules) in (0..).zip(&*RULE_SETS) {
        let mut sent = 0..=u8::MAX;
        Trio::new(rules).run(BEATS, |envelope| {
            if let Some(nth) = sent.next() {
                let body = body_of(&Frame::Peer(envelope.clone()));
                by_len.entry(body.len()).or_insert([&[at, nth], &body[..]].concat());
            }
            Some(envelope)
        });
    }
    by_len.into_values().collect()
}

/// A note, after a byte that picks the rules. A peer can start from any that is readable.
pub(crate) fn identity(data: &[u8]) {
    let [rules, note @ ..] = data else { return };
    let Some(Some(Identity { peer, .. })) = round_trip(note, by_name) else { return };
    let mut trio = Trio::resuming(&RULE_SETS[usize::from(*rules) % RULE_SETS.len()], peer, Vec::new());
    trio.run(BEATS / 2, Some);
    let saved = by_name(&trio.saved());
    assert!(round_trip::<Saved>(&saved, by_name).is_some(), "it could not start again");
}

pub(crate) fn identity_seeds() -> Vec<Vec<u8>> {
    let seed = |(at, rules): (u8, &Rules)| {
        let mut trio = Trio::new(rules);
        trio.run(BEATS, Some);
        let (peer, key_space) = (trio.saved(), rules.key_space());
        let identity = Identity { id: peer.card.id, key_space, peer, listings: Vec::new() };
        [vec![at], identity_note(Some(identity)).1].concat()
    };
    (0..).zip(&*RULE_SETS).map(seed).collect()
}

/// The notes of a peer's agreed ranges. It can start from any that are readable.
pub(crate) fn ranges(notes: &[u8]) {
    static SAVED: LazyLock<Saved> = LazyLock::new(|| agreed_trio_after(BEATS).saved());
    if let Some(notes) = round_trip::<Vec<RangeNote>>(notes, by_position) {
        Trio::resuming(&AGREED, SAVED.clone(), notes).run(BEATS / 2, Some);
    }
}

pub(crate) fn range_seeds() -> Vec<Vec<u8>> {
    (1..=BEATS).map(|beats| by_position(&agreed_trio_after(beats).take_notes())).collect()
}

fn agreed_trio_after(beats: u64) -> Trio {
    let mut trio = Trio::new(&AGREED);
    trio.run(beats, Some);
    trio
}

/// What can be read can be written, and stays the same from then on.
fn round_trip<T: DeserializeOwned>(body: &[u8], write: fn(&T) -> Vec<u8>) -> Option<T> {
    let value: T = wire::decode(body).ok()?;
    let written = write(&value);
    let again: T = wire::decode(&written).expect("what was written can be read");
    assert_eq!(write(&again), written);
    Some(value)
}

fn body_of(frame: &Frame) -> Vec<u8> {
    let mut prefix = Vec::new();
    assert!(wire::encode(&mut prefix, frame));
    let body = prefix.split_off(4);
    assert_eq!(prefix, (body.len() as u32).to_be_bytes());
    body
}

/// As the notes of ranges are written.
fn by_position<T: Serialize>(value: &T) -> Vec<u8> {
    rmp_serde::to_vec(value).expect("what was read can be written")
}

/// As greetings and other notes are written.
fn by_name<T: Serialize>(value: &T) -> Vec<u8> {
    rmp_serde::to_vec_named(value).expect("what was read can be written")
}
