//! Knowing when a replica has what was committed while its peer was down.
//!
//! No answer depends on this, but a node's readiness does: a rolling restart stops the next node once this one is ready.
//! The replica polls its leader, since an append may have been on its way since before the restart.

use super::context::Context;
use super::polls::Polls;
use super::replica::{Backlog, Replica};

impl Replica {
    pub(super) fn watch_backlog(&mut self, cx: &Context, polls: &mut Polls) {
        if let Some(Backlog::Unknown) = self.backlog {
            match (self.leaders_commit(), self.leader(cx)) {
                (Some(index), _) => self.backlog = Some(Backlog::UpTo(index)),
                (None, Some(leader)) if leader != cx.id => polls.want(leader, self.id()),
                (None, _) => {}
            }
        }
        let applied = self.state.applied.index;
        self.backlog.take_if(|backlog| matches!(*backlog, Backlog::UpTo(index) if index <= applied));
    }

    /// A range without a majority may stay so, and must not keep the node from serving the others.
    pub(super) fn is_catching_up(&self, cx: &Context) -> bool {
        self.backlog.is_some() && !self.is_cut_off(cx)
    }
}
