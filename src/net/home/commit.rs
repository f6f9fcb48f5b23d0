//! The node's side of group commit: the batch that is being synced, and the frames that wait for it.

use crate::actor::GroupCommit;
use crate::net::disk_threads::DiskQueues;
use crate::net::mesh::Permit;
use crate::peer::Effect;
use crate::store::{Disk, Store};

pub(in crate::net) struct Commits {
    pub(super) group: GroupCommit,
    pub(super) disk: Disk,
    /// `None` once nothing more may reach the disk.
    pub(super) queues: Option<DiskQueues>,
    /// The store's count of changes after the last event.
    seen: u64,
    /// Of the frames whose records are in each batch. A slow disk so slows their senders.
    syncing: Vec<Permit>,
    gathering: Vec<Permit>,
}

impl Commits {
    pub(in crate::net) fn new(disk: Disk, queues: DiskQueues) -> Self {
        let (group, syncing, gathering) = Default::default();
        Self { group, disk, queues: Some(queues), seen: 0, syncing, gathering }
    }

    pub(super) fn fault(&self) -> Option<String> {
        self.disk.fault()
    }

    pub(super) fn is_abandoned(&self) -> bool {
        self.queues.is_none()
    }

    /// Keeps a frame's `room` until the changes that it made, if any, are synced.
    pub(super) fn charge(&mut self, changes: u64, permit: Option<Permit>) {
        if std::mem::replace(&mut self.seen, changes) < changes {
            self.gathering.extend(permit);
        }
    }

    /// `notes` is asked only if the saved state has changed.
    pub(super) fn seal(&mut self, store: &Store, notes: impl FnOnce() -> Vec<(&'static str, Vec<u8>)>) {
        if let Some(queues) = &self.queues {
            let notes = if self.group.seal(store.changes()) { notes() } else { Vec::new() };
            self.syncing = std::mem::take(&mut self.gathering);
            let _ = queues.batches.send((self.disk.seal(notes), store.total()));
        }
    }

    /// Returns the effects that waited for the batch.
    pub(super) fn committed(&mut self) -> Vec<Effect> {
        self.syncing.clear();
        self.group.synced()
    }

    /// Drops all that waits. Returns whether that is news.
    pub(super) fn abandon(&mut self) -> bool {
        (self.group, self.syncing, self.gathering) = Default::default();
        self.queues.take().is_some()
    }
}
