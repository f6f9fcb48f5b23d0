//! One member of a range, told each message by hand. These orders of events are too rare for random faults to find.

use rand::SeedableRng;

use super::entry::LogEntry;
use super::group::Run;
use super::message::{Append, Chunk, Word};
use super::replica::Replica;
use super::*;
use crate::peer::data::Data;
use crate::peer::io::Clock;
use crate::peer::members;
use crate::peer::ranges::holdings::Holdings;
use crate::peer::route::Router;
use crate::rules::{Random, Rules};
use crate::store::Store;

const RANGE: RangeId = RangeId(1);
const OWN: PeerId = PeerId(0);
const OTHERS: [PeerId; 2] = [PeerId(1), PeerId(2)];

struct Member {
    agreed: Agreed,
    handed: (Io, Random, members::Members, Router, Data, Holdings),
}

impl Member {
    fn resume(notes: Vec<RangeNote>) -> Self {
        let io =
            Io::new(Rules::built_in("pgrid-cluster").unwrap(), Clock::new(1 << 40, 1_000_000), u64::MAX, 0);
        let (agreed, router, holdings) = (Agreed::new(&io), Router::new(&io), Holdings::new(io.now()));
        let (members, data) =
            (members::Members::new(Card::new(OWN, 1.0), Vec::new()), Data::new(Store::in_memory()));
        let mut member =
            Self { agreed, handed: (io, Random::seed_from_u64(0), members, router, data, holdings) };
        member.with(|agreed, cx| agreed.resume(cx, notes));
        member
    }

    fn found(has_keys: bool) -> Self {
        let mut member = Self::resume(Vec::new());
        let descriptor = Descriptor::new(RANGE, Range::all(), Members::of(OTHERS.into_iter().chain([OWN])));
        member.with(|agreed, cx| agreed.found(cx, vec![(descriptor, has_keys)]));
        member
    }

    fn with(&mut self, act: impl FnOnce(&mut Agreed, &mut Handed)) {
        let (io, rng, members, router, data, holdings) = &mut self.handed;
        act(&mut self.agreed, &mut Handed { id: OWN, io, rng, members, router, data, holdings, mode: () });
    }

    fn replica(&self) -> &Replica {
        self.agreed.groups.replicas.get(RANGE).unwrap()
    }

    /// Returns what it says in turn, to anyone.
    fn hear(&mut self, from: PeerId, word: Word) -> Vec<Word> {
        self.with(|agreed, cx| agreed.receive(cx, from, vec![Message::To(RANGE, word)]));
        self.with(Agreed::advance);
        let messages = self.agreed.take_outgoing().into_iter().flat_map(|outgoing| match outgoing {
            Outgoing::Ready(_, messages) => messages,
            Outgoing::Pending(..) => Vec::new(),
        });
        messages.filter_map(|it| if let Message::To(_, word) = it { Some(word) } else { None }).collect()
    }

    fn votes_for(&mut self, candidate: PeerId, term: u64) -> bool {
        let last = self.replica().group.last();
        self.hear(candidate, Word::Vote { term, last }).iter().any(|word| matches!(word, Word::Voted { .. }))
    }

    /// Has a leader of `term` bring it one entry, which is committed.
    fn enter(&mut self, term: u64) -> Vec<Word> {
        let run = Run { after: self.replica().group.last(), entries: vec![LogEntry::Term(term)] };
        let append = Append { id: term, term, committed: run.last(), run, cut: 0 };
        self.hear(OTHERS[0], Word::Append(Box::new(append)))
    }
}

#[test]
fn a_member_that_restarts_votes_for_no_second_candidate_in_one_term() {
    let [first, second] = OTHERS;
    let mut member = Member::found(true);
    assert!(member.votes_for(first, 5));
    let mut member = Member::resume(member.agreed.take_notes());
    assert!(!member.votes_for(second, 5));
    assert!(member.votes_for(second, 6));
}

#[test]
fn a_member_without_a_leader_sends_one_snapshot_however_often_another_says_that_it_has_no_replica() {
    let mut member = Member::found(true);
    member.with(Agreed::advance);
    let absent = || vec![Message::To(RANGE, Word::Absent); 5];
    member.with(|agreed, cx| agreed.receive(cx, OTHERS[0], absent()));
    member.with(Agreed::advance);
    let is_snapshot = |message: &&Message| matches!(message, Message::Snapshot(_));
    let snapshots = member.agreed.take_outgoing().into_iter().map(|outgoing| match outgoing {
        Outgoing::Ready(_, messages) => messages.iter().filter(is_snapshot).count(),
        Outgoing::Pending(..) => 0,
    });
    assert_eq!(snapshots.sum::<usize>(), 1);
}

#[test]
fn a_copy_is_not_complete_until_it_has_applied_as_much_as_its_source() {
    let mut member = Member::found(false);
    let pull_id = |word: Word| if let Word::Pull(pull) = word { Some(pull.id) } else { None };
    let pull = member.enter(5).into_iter().find_map(pull_id).unwrap();
    let applied = Position { term: 6, index: member.replica().group.last().index + 1 };
    let chunk = Chunk { applied, until: None, entries: Vec::new(), shared: Vec::new(), is_busy: false };
    member.hear(OTHERS[0], Word::Chunk(pull, Some(Box::new(chunk))));
    assert!(!member.replica().is_complete());
    member.enter(6);
    assert!(member.replica().is_complete());
}
