//! The node's side of group commit: the thread that syncs, and the frames that wait for it.

use std::sync::mpsc;

use crate::actor::GroupCommit;
use crate::net::mesh::Room;
use crate::peer::Effect;
use crate::store::{Batch, Disk};

pub(in crate::net) struct Commits {
    pub(super) group: GroupCommit,
    disk: Disk,
    /// To the thread that commits. `None` once nothing more may reach the disk.
    writer: Option<mpsc::Sender<Batch>>,
    /// The store's count of changes after the last event.
    seen: u64,
    /// Of the frames whose records are in each batch. A slow disk so slows their senders.
    syncing: Vec<Room>,
    gathering: Vec<Room>,
}

impl Commits {
    pub(in crate::net) fn new(disk: Disk, writer: mpsc::Sender<Batch>) -> Self {
        let (group, syncing, gathering) = Default::default();
        Self { group, disk, writer: Some(writer), seen: 0, syncing, gathering }
    }

    pub(super) fn fault(&self) -> Option<String> {
        self.disk.fault()
    }

    pub(super) fn is_abandoned(&self) -> bool {
        self.writer.is_none()
    }

    /// Keeps a frame's `room` until the changes that it made, if any, are synced.
    pub(super) fn charge(&mut self, changes: u64, room: Option<Room>) {
        if std::mem::replace(&mut self.seen, changes) < changes {
            self.gathering.extend(room);
        }
    }

    /// `notes` is asked only if the saved state has changed.
    pub(super) fn seal(&mut self, changes: u64, notes: impl FnOnce() -> Vec<(&'static str, Vec<u8>)>) {
        if let Some(writer) = &self.writer {
            let notes = if self.group.seal(changes) { notes() } else { Vec::new() };
            self.syncing = std::mem::take(&mut self.gathering);
            let _ = writer.send(self.disk.seal(notes));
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
        self.writer.take().is_some()
    }
}
