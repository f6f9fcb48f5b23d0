//! Large values, slow replicas and paced copying.

use super::*;
use crate::key::Bytes;

impl Stage {
    fn put(&mut self, key: u8, value: &Bytes) {
        self.ask(1, Request::Put([key].into(), Some(value.clone())));
    }
}

#[test]
fn large_writes_take_turns_are_not_repeated_in_haste_and_let_small_ones_pass() {
    let (mut stage, large) = (trio(), Bytes::from(vec![0; 3 << 20]));
    stage.delays = |_, message| matches!(message, Message::Eventual(EventualMessage::Replicate(_, entry)) if entry.key[0] > 0);
    (1..=24).for_each(|key| stage.put(key, &large));
    stage.put(0, &"small".into());
    stage.pass(12, &[1, 2, 3]);
    assert_eq!((stage.answers.len(), stage.delayed.len()), (1, 2));
    stage.let_delayed_through();
    assert!(stage.answers.len() == 25 && stage.answers.iter().all(Result::is_ok));
}

#[test]
fn large_writes_wait_while_there_is_hope_and_are_then_refused_at_once() {
    let (mut stage, large) = (trio(), Bytes::from(vec![0; 3 << 20]));
    stage.delays = |_, message| matches!(message, Message::Eventual(EventualMessage::Replicate(..)));
    (0..40).for_each(|key| stage.put(key, &large));
    stage.pass(8 * 11, &[1, 2, 3]);
    assert_eq!(stage.answers, []);
    stage.put(40, &large);
    assert_eq!(stage.answers, [Err(QueryError::Busy)]);
}

#[test]
fn a_replica_that_thaws_after_writes_went_on_without_it_gives_no_stale_answer() {
    let mut stage = trio();
    stage.put(0, &"old".into());
    stage.delays = |to, _| to == PeerId(3);
    // It freezes just after it has begun to suspect the others.
    let Peer { io, members, .. } = stage.peer(3);
    [1, 2].into_iter().for_each(|mate| members.suspect(io, PeerId(mate)));
    stage.put(0, &"new".into());
    stage.pass(16, &[1, 2]);
    assert_eq!(stage.answers.len(), 2);
    // The client's request is first in line, and the rest was lost.
    stage.delayed.clear();
    stage.delays = |_, _| false;
    stage.ask(3, Request::Get([0].into()));
    stage.pass(24, &[1, 2, 3]);
    assert!(matches!(&stage.answers[2], Ok(Answer::Value { value: Some(value), .. }) if **value == *b"new"));
    assert!(stage.peers[2].has_caught_up() && stage.state().ends_with("3:0{new}"));
}

#[test]
fn copying_keeps_to_the_operators_cap() {
    let copied_in_two_seconds = |cap: u64| {
        let mut stage = Stage::doing(&["refExchange"], "0{} 0{}");
        let record = Record::new(START - 100 * ROUND, Some(vec![b'v'; 64 << 10].into()));
        for nth in 0..128 {
            stage.peer(2).data.store_mut().merge(&Entry { key: [nth].into(), record: record.clone() });
        }
        stage.give(PeerId(1), Event::CapCopying(cap));
        let range = stage.peer(2).card().ranges[0].clone();
        stage.peer(2).seam().push(PeerId(1), range);
        stage.deliver_from(2);
        stage.wait();
        stage.peers[0].store().total().bytes >> 20
    };
    assert_eq!([1 << 20, 2 << 20, 1 << 30].map(copied_in_two_seconds), [2, 4, 8]);
}

#[test]
fn a_full_peer_is_given_no_further_keys() {
    for (is_full, path) in [(false, "1:1"), (true, "1:11")] {
        let mut stage = Stage::doing(&["balSplit"], "11{} 1{}");
        stage.give(PeerId(1), Event::Capacity { capacity: 1.0, is_full });
        let wider = vec![(Path::default().child(true).unwrap().range(), 0)];
        let assignment = Assignment { ranges: wider, ..Assignment::unchanged(stage.peer(1).card()) };
        stage.peer(1).seam().propose(0, vec![assignment]);
        stage.deliver_from(1);
        assert!(stage.wait().starts_with(&format!("{path}{{")));
    }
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
    stage.acquaint(1, 2);
    for ticket in 0..960u64 {
        stage.give(PeerId(1), Event::Request(ticket, Request::Get([0xff].into())));
    }
    let mut repeated = std::collections::BTreeSet::new();
    for _ in 0..24 {
        stage.now += ROUND / 8;
        // The other peer is alive, and only slow.
        let Peer { io, members, .. } = stage.peer(1);
        members.hear(io, PeerId(2), false);
        let before = repeated.len();
        for effect in stage.give(PeerId(1), Event::Wake) {
            if let Effect::Send(_, Envelope { message: Message::Data(data::Message::Lookup(lookup)), .. }) =
                effect
            {
                repeated.insert(lookup.id);
            }
        }
        assert!(repeated.len() - before < 50);
    }
    assert_eq!(repeated.len(), 960);
}
