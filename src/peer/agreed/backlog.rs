//! Knowing when a replica has what was committed while its peer was down.
//!
//! No answer depends on this, but a node's readiness does: a rolling restart stops the next node once this one is ready.
//! The replica polls its leader, since an append may have been on its way since before the restart.

use super::reads::Polls;
use super::replica::Replica;
use crate::peer::Core;

#[derive(Clone, Copy)]
pub(super) enum Backlog {
    Unknown,
    /// The index that was committed when it asked.
    UpTo(u64),
}

impl Replica {
    pub(super) fn watch_backlog(&mut self, core: &Core, polls: &mut Polls) {
        if let Some(Backlog::Unknown) = self.backlog {
            match (self.leaders_commit(), self.leader(core)) {
                (Some(index), _) => self.backlog = Some(Backlog::UpTo(index)),
                (None, Some(leader)) if leader != core.id => polls.want(leader, self.id()),
                (None, _) => {}
            }
        }
        let applied = self.state.applied.index;
        self.backlog.take_if(|backlog| matches!(*backlog, Backlog::UpTo(index) if index <= applied));
    }

    /// A range without a majority may stay so, and must not keep the node from serving the others.
    pub(super) fn is_catching_up(&self, core: &Core) -> bool {
        self.backlog.is_some() && !self.is_cut_off(core)
    }
}
