//! Where a scan goes on, whichever node gave its cursor.

use tokio::sync::oneshot;

use super::Networked;
use crate::key::Key;
use crate::net::cursors::{Cursors, may_have_issued};
use crate::net::wire::Frame;
use crate::routing::PeerId;

pub(super) struct Scans {
    cursors: Cursors,
    /// Each has been put to another node, for a client that waits.
    questions: Vec<(PeerId, u64, oneshot::Sender<Option<Key>>)>,
}

impl Scans {
    pub(super) fn new(cursors: Cursors) -> Self {
        Self { cursors, questions: Vec::new() }
    }
}

impl Networked {
    pub(in crate::net) fn issue_cursor(&mut self, position: Key) -> u64 {
        self.scans.cursors.issue(position)
    }

    /// What each node that may have given `cursor` says of it. Another node's answer may never come.
    pub(in crate::net) fn ask_about_cursor(&mut self, cursor: u64) -> Vec<oneshot::Receiver<Option<Key>>> {
        if let Some(position) = self.scans.cursors.resume(cursor) {
            let (answer, answered) = oneshot::channel();
            let _ = answer.send(Some(position));
            return vec![answered];
        }
        self.scans.questions.retain(|(.., client)| !client.is_closed());
        let issuers = self.mesh.others().into_iter().filter(|other| may_have_issued(other.id, cursor));
        let mut answers = Vec::new();
        for issuer in issuers {
            let (answer, answered) = oneshot::channel();
            self.scans.questions.push((issuer.id, cursor, answer));
            self.mesh.send(issuer.id, Frame::WhereIs(cursor));
            answers.push(answered);
        }
        answers
    }

    pub(super) fn tell_position(&mut self, asker: PeerId, cursor: u64) {
        self.mesh.send(asker, Frame::Position(cursor, self.scans.cursors.resume(cursor)));
    }

    pub(super) fn hear_position(&mut self, issuer: PeerId, cursor: u64, position: Option<Key>) {
        let answered =
            self.scans.questions.extract_if(.., |(asked, about, _)| (*asked, *about) == (issuer, cursor));
        answered.for_each(|(.., client)| drop(client.send(position.clone())));
    }
}
