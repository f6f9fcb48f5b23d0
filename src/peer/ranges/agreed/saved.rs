//! What survives a restart: a note for each range, in the same batch as the records.
//!
//! A note has the entries that are not applied yet, and no others. It is made only as its batch is sealed, so an
//! entry that is applied by then is never written as one.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::context::Context;
use super::copy::Copy;
use super::descriptor::{Epoch, Position, RangeId};
use super::entry::{Change, LogEntry, State, Write};
use super::group::{Ballot, Group, Run};
use super::groups::Groups;
use super::invariant::check;
use super::replica::{Backlog, Replica};
use crate::store::Entry;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RangeNote {
    id: RangeId,
    fence: Option<Epoch>,
    replica: Option<Box<SavedReplica>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedReplica {
    state: State,
    ballot: Ballot,
    log: Run,
    committed: Position,
    copy: Option<Copy>,
}

impl RangeNote {
    pub(crate) fn id(&self) -> u64 {
        self.id.0
    }

    /// Whether a peer could have written it.
    pub(crate) fn is_sound(&self) -> bool {
        self.replica.as_deref().is_none_or(|SavedReplica { state, ballot, log, .. }| {
            state.descriptor.id == self.id
                && state.descriptor.members.is_sound()
                && log.after == state.applied
                && log.is_sound(ballot.term)
                && Position { term: ballot.term, ..log.after }.is_sound()
        })
    }

    /// The records that its log has yet to apply, so that a disk can keep large values apart.
    #[cfg_attr(not(feature = "node"), expect(dead_code, reason = "only a disk keeps values apart"))]
    pub(crate) fn entries_mut(
        &mut self,
        is_wanted: impl Fn(&Entry) -> bool,
    ) -> impl Iterator<Item = &mut Entry> {
        let log = self.replica.iter_mut().flat_map(|replica| &mut replica.log.entries);
        log.filter(move |entry| matches!(entry.write(), Some(Write::Put(entry)) if is_wanted(entry)))
            .filter_map(|entry| {
                let LogEntry::Change(change) = entry else { return None };
                let Change::Command(_, Some(Write::Put(entry))) = Arc::make_mut(change) else { return None };
                Some(entry)
            })
    }
}

impl Groups {
    /// The notes that have changed since this was last called.
    pub(super) fn take_notes(&mut self) -> Vec<RangeNote> {
        let save = |replica: &Replica| {
            let Replica { state, group, copy, .. } = replica;
            let log = group.run(state.applied.index, group.last().index, |_| true)?;
            let (ballot, committed) = (group.ballot(), group.committed());
            Some(Box::new(SavedReplica { state: state.clone(), ballot, log, committed, copy: copy.clone() }))
        };
        let note = |id| RangeNote {
            id,
            fence: self.fences.get(&id).copied(),
            replica: self.replicas.get(id).and_then(save),
        };
        self.post.take_unsaved().into_iter().map(note).collect()
    }

    pub(super) fn restore(&mut self, cx: &Context, note: RangeNote) {
        if !check(note.is_sound(), "the log of a range was saved in disorder") {
            return;
        }
        let RangeNote { id, fence, replica } = note;
        self.fences.extend(fence.map(|fence| (id, fence)));
        if let Some(SavedReplica { state, ballot, log, committed, copy }) = replica.map(|replica| *replica) {
            let mut group = Group::new(cx.id, ballot, &state.descriptor.members, &log);
            group.learn_commit(committed);
            let replica = Replica::of(cx, state, group, copy.map(Copy::at_rest));
            self.add(Replica { backlog: Some(Backlog::Unknown), ..replica });
        }
    }
}

#[test]
fn a_note_is_unsound_if_its_log_does_not_follow_its_state_or_is_ahead_of_its_term() {
    use super::descriptor::{Descriptor, Members};
    let note = |applied: Position, after: Position, term: u64| {
        let (id, members) = (RangeId(1), Members::of([crate::routing::PeerId(0)]));
        let state = State {
            applied,
            ..State::new(Descriptor::new(id, crate::Range::all(), members), Default::default())
        };
        let (ballot, log) = (Ballot { term, vote: None }, Run::empty(after));
        let replica = SavedReplica { state, ballot, log, committed: after, copy: None };
        RangeNote { id, fence: None, replica: Some(Box::new(replica)) }
    };
    let [earlier, later] = [5, 17].map(|index| Position { term: 2, index });
    let notes =
        [note(later, later, 2), note(later, earlier, 2), note(later, later, 1), note(later, later, u64::MAX)];
    assert_eq!(notes.map(|note| note.is_sound()), [true, false, false, false]);
}
