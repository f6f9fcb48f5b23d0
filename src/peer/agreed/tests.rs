//! One member of a range, told each message by hand. These orders of events are too rare for random faults to find.

use super::entry::LogEntry;
use super::group::Run;
use super::message::{Append, Chunk};
use super::*;
use crate::key::Range;
use crate::peer::{Effect, Envelope, Setup, Start};
use crate::rules::Rules;
use crate::store::Store;

const RANGE: RangeId = RangeId(1);
const OWN: PeerId = PeerId(0);
const FELLOWS: [PeerId; 2] = [PeerId(1), PeerId(2)];

struct Member {
    core: Core,
    agreed: Agreed,
}

impl Member {
    fn resume(notes: Vec<RangeNote>) -> Self {
        let setup = Setup {
            id: OWN,
            rules: Rules::built_in("pgrid-cluster").unwrap(),
            start: Start::Join,
            store: Store::in_memory(),
            seeds: Vec::new(),
            capacity: 1.0,
            zone: None,
            round: 1_000_000,
            random_seed: 0,
        };
        let mut core = Core::new(setup, 1 << 40);
        Self { agreed: Agreed::new(&mut core, notes), core }
    }

    fn found(has_keys: bool) -> Self {
        let mut member = Self::resume(Vec::new());
        let members = Members::of(FELLOWS.into_iter().chain([OWN]));
        member.agreed.found(&member.core, [(Descriptor::new(RANGE, Range::all(), members), has_keys)]);
        member
    }

    fn replica(&self) -> &Replica {
        self.agreed.replicas.get(RANGE).unwrap()
    }

    /// Returns what it says in turn, to anyone.
    fn hear(&mut self, from: PeerId, word: Word) -> Vec<Word> {
        self.agreed.hear(&mut self.core, from, RANGE, word);
        self.agreed.advance(&mut self.core);
        let mut effects = Vec::new();
        self.core.outbox.swap_effects(&mut effects);
        let messages = effects.into_iter().flat_map(|effect| match effect {
            Effect::Send(_, Envelope { message: PeerMessage::Agreed(messages), .. }) => messages,
            _ => Vec::new(),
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
        self.hear(FELLOWS[0], Word::Append(Box::new(append)))
    }
}

#[test]
fn a_member_that_restarts_votes_for_no_second_candidate_in_one_term() {
    let [first, second] = FELLOWS;
    let mut member = Member::found(true);
    assert!(member.votes_for(first, 5));
    let mut member = Member::resume(member.agreed.take_notes());
    assert!(!member.votes_for(second, 5));
    assert!(member.votes_for(second, 6));
}

#[test]
fn a_copy_is_not_complete_until_it_has_applied_as_much_as_its_source() {
    let mut member = Member::found(false);
    let pull_id = |word: Word| if let Word::Pull(pull) = word { Some(pull.id) } else { None };
    let pull = member.enter(5).into_iter().find_map(pull_id).unwrap();
    let applied = Position { term: 6, index: member.replica().group.last().index + 1 };
    let chunk = Chunk { applied, until: None, entries: Vec::new(), shared: Vec::new(), is_busy: false };
    member.hear(FELLOWS[0], Word::Chunk(pull, Some(Box::new(chunk))));
    assert!(!member.replica().is_complete());
    member.enter(6);
    assert!(member.replica().is_complete());
}
