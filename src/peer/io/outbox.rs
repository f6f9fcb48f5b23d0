//! The messages that one part of a peer has to send. The peer collects them before the event ends.

use crate::routing::PeerId;
use crate::store::Read;

pub(crate) struct Outbox<M>(Vec<Outgoing<M>>);

pub(crate) enum Outgoing<M> {
    Ready(PeerId, M),
    /// It has to wait for the disk.
    Pending(Errand, Box<dyn FnOnce() -> Option<(PeerId, M)> + Send>),
}

/// What the disk is wanted for.
#[derive(Clone, Copy)]
pub(crate) enum Errand {
    Read,
    WriteAhead,
}

impl<M: 'static> Outbox<M> {
    /// `to` may be the peer itself.
    pub(crate) fn send(&mut self, to: PeerId, message: M) {
        self.0.push(Outgoing::Ready(to, message));
    }

    /// Once to each.
    pub(crate) fn send_to_all(&mut self, mut peers: Vec<PeerId>, message: &M)
    where
        M: Clone,
    {
        peers.sort_unstable();
        peers.dedup();
        self.0.extend(peers.into_iter().map(|peer| Outgoing::Ready(peer, message.clone())));
    }

    /// Sends what `then` makes of `read`: at once, or in a later event if that means waiting for a disk.
    pub(crate) fn send_after<T: 'static>(
        &mut self,
        errand: Errand,
        read: Read<T>,
        then: impl FnOnce(T) -> Option<(PeerId, M)> + Send + 'static,
    ) {
        match read.map(then) {
            Read::Done(found) => found.into_iter().for_each(|(to, message)| self.send(to, message)),
            Read::Pending(work) => self.0.push(Outgoing::Pending(errand, work)),
        }
    }

    pub(crate) fn take(&mut self) -> Vec<Outgoing<M>> {
        std::mem::take(&mut self.0)
    }
}

impl<M> Default for Outbox<M> {
    fn default() -> Self {
        Self(Vec::new())
    }
}
