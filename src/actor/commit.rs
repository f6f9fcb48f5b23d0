//! Group commit: one batch is being synced while the next gathers, and effects wait for theirs.
//!
//! This decides only who waits for what. The node's disk and the simulator's both go by it.

use crate::peer::{Effect, Traffic};

/// If the disk stalls for so long that this many wait, further messages are lost.
const MAX_WAITING: usize = 65_536;

#[derive(Default)]
pub(crate) struct GroupCommit {
    /// Counts of the store's changes: those that are synced, and those that are in a batch.
    durable: u64,
    sealed: u64,
    /// What is saved beside the store has changed since the last batch.
    unsaved: bool,
    syncing: Option<Vec<Effect>>,
    gathering: Vec<Effect>,
}

#[derive(Clone, Copy)]
enum Batch {
    Syncing,
    Gathering,
}

impl GroupCommit {
    /// Takes out of one event's `effects` those that must wait for a sync. `changes` is the store's count.
    pub(crate) fn hold_back(&mut self, changes: u64, effects: &mut Vec<Effect>) {
        let mut relied_on = 0;
        for effect in effects.iter() {
            match *effect {
                Effect::Save | Effect::Left => self.unsaved = true,
                Effect::Rely(changes) => relied_on = relied_on.max(changes),
                _ => {}
            }
        }
        let (for_queries, for_the_rest) = (self.batch_with(relied_on), self.latest_batch(changes));
        let batch_of = |effect: &Effect| match effect {
            Effect::Send(_, envelope) if envelope.traffic() == Traffic::Query => for_queries,
            Effect::Answer(..) => for_queries,
            Effect::Send(..) | Effect::Left => for_the_rest,
            _ => None,
        };
        for effect in effects.extract_if(.., |effect| batch_of(effect).is_some()) {
            let waiting = match (batch_of(&effect), &mut self.syncing) {
                (Some(Batch::Syncing), Some(syncing)) => syncing,
                _ => &mut self.gathering,
            };
            if waiting.len() < MAX_WAITING || !matches!(effect, Effect::Send(..)) {
                waiting.push(effect);
            }
        }
    }

    /// Has the next batch save the state, for a reason that the peer does not know of.
    pub(crate) fn save(&mut self) {
        self.unsaved = true;
    }

    /// Whether there is a batch to seal, and the disk is free for it.
    pub(crate) fn is_due(&self, changes: u64) -> bool {
        self.syncing.is_none() && self.has_unsealed(changes)
    }

    /// Begins a sync. Returns whether the batch must have the saved state too.
    pub(crate) fn seal(&mut self, changes: u64) -> bool {
        (self.sealed, self.syncing) = (changes, Some(std::mem::take(&mut self.gathering)));
        std::mem::take(&mut self.unsaved)
    }

    /// Ends the sync, and returns the effects that waited for it.
    pub(crate) fn synced(&mut self) -> Vec<Effect> {
        self.durable = self.sealed;
        self.syncing.take().unwrap_or_default()
    }

    fn has_unsealed(&self, changes: u64) -> bool {
        self.unsaved || changes > self.sealed
    }

    /// The batch that completes the first `changes`, unless they are synced.
    fn batch_with(&self, changes: u64) -> Option<Batch> {
        match self.syncing {
            _ if changes <= self.durable => None,
            Some(_) if changes <= self.sealed => Some(Batch::Syncing),
            _ => Some(Batch::Gathering),
        }
    }

    /// The batch after which the disk has all that the peer now has, unless it does already.
    fn latest_batch(&self, changes: u64) -> Option<Batch> {
        match self.syncing {
            _ if self.has_unsealed(changes) => Some(Batch::Gathering),
            Some(_) => Some(Batch::Syncing),
            None => None,
        }
    }
}

#[test]
fn an_effect_is_let_out_by_the_sync_that_covers_it_and_no_sooner() {
    let mut commit = GroupCommit::default();
    let tickets = |effects: Vec<Effect>| {
        let ticket = |effect| match effect {
            Effect::Answer(ticket, _) => Some(ticket),
            Effect::Left => Some(99),
            _ => None,
        };
        effects.into_iter().filter_map(ticket).collect::<Vec<_>>()
    };
    let answer = |commit: &mut GroupCommit, relied_on| {
        let mut effects =
            vec![Effect::Rely(relied_on), Effect::Answer(relied_on, Err(crate::QueryError::Busy))];
        commit.hold_back(3, &mut effects);
        tickets(effects)
    };

    assert_eq!((answer(&mut commit, 0), answer(&mut commit, 1)), (vec![0], vec![]));
    assert!(!commit.seal(2) && !commit.is_due(3));
    assert_eq!([0, 2, 3].map(|relied_on| answer(&mut commit, relied_on)), [vec![0], vec![], vec![]]);
    commit.hold_back(3, &mut vec![Effect::Left]);
    assert_eq!(tickets(commit.synced()), [1, 2]);
    assert!(commit.is_due(3) && commit.seal(3));
    assert_eq!(tickets(commit.synced()), [3, 99]);
}
