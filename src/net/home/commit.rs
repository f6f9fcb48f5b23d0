//! Group commit: one batch is being synced while the next gathers, and effects wait for theirs.

use std::sync::mpsc;

use crate::net::mesh::Room;
use crate::peer::Effect;
use crate::store::{Batch, Disk};

/// If the disk stalls for so long that this many wait, further messages are lost.
const MAX_WAITING: usize = 65_536;

pub(in crate::net) struct Commits {
    disk: Disk,
    /// To the thread that commits. `None` once nothing more may reach the disk.
    writer: Option<mpsc::Sender<Batch>>,
    /// Counts of the store's changes: those that are synced, those in a batch, and those seen.
    durable: u64,
    sealed: u64,
    seen: u64,
    syncing: Option<Waiting>,
    gathering: Waiting,
}

#[derive(Default)]
struct Waiting {
    effects: Vec<Effect>,
    /// Of the frames whose records are in the batch. A slow disk so slows their senders.
    rooms: Vec<Room>,
}

impl Commits {
    pub(in crate::net) fn new(disk: Disk, writer: mpsc::Sender<Batch>) -> Self {
        Self {
            disk,
            writer: Some(writer),
            durable: 0,
            sealed: 0,
            seen: 0,
            syncing: None,
            gathering: Waiting::default(),
        }
    }

    pub(super) fn fault(&self) -> Option<String> {
        self.disk.fault()
    }

    pub(super) fn is_busy(&self) -> bool {
        self.syncing.is_some()
    }

    pub(super) fn is_abandoned(&self) -> bool {
        self.writer.is_none()
    }

    pub(super) fn has_unsealed(&self, changes: u64) -> bool {
        changes > self.sealed
    }

    /// Keeps a frame's `room` until the changes that it made, if any, are synced.
    pub(super) fn charge(&mut self, changes: u64, room: Option<Room>) {
        if std::mem::replace(&mut self.seen, changes) < changes {
            self.gathering.rooms.extend(room);
        }
    }

    /// Keeps `effect` until the first `changes` are synced, or returns it if they are.
    pub(super) fn after(&mut self, changes: u64, effect: Effect) -> Option<Effect> {
        match &mut self.syncing {
            _ if changes <= self.durable => Some(effect),
            Some(syncing) if changes <= self.sealed => syncing.hold(effect),
            _ => self.gathering.hold(effect),
        }
    }

    /// The same for everything so far, the peer's saved state included.
    pub(super) fn after_all(&mut self, changes: u64, unsaved: bool, effect: Effect) -> Option<Effect> {
        match &mut self.syncing {
            _ if unsaved || changes > self.sealed => self.gathering.hold(effect),
            Some(syncing) => syncing.hold(effect),
            None => Some(effect),
        }
    }

    pub(super) fn seal(&mut self, changes: u64, notes: Vec<(&'static str, Vec<u8>)>) {
        if let Some(writer) = &self.writer {
            (self.sealed, self.syncing) = (changes, Some(std::mem::take(&mut self.gathering)));
            let _ = writer.send(self.disk.seal(notes));
        }
    }

    /// Returns the effects that waited for the batch.
    pub(super) fn committed(&mut self) -> Vec<Effect> {
        self.durable = self.sealed;
        self.syncing.take().unwrap_or_default().effects
    }

    /// Drops all that waits. Returns whether that is news.
    pub(super) fn abandon(&mut self) -> bool {
        (self.syncing, self.gathering) = Default::default();
        self.writer.take().is_some()
    }
}

impl Waiting {
    fn hold(&mut self, effect: Effect) -> Option<Effect> {
        if self.effects.len() < MAX_WAITING || !matches!(effect, Effect::Send(..)) {
            self.effects.push(effect);
        }
        None
    }
}

#[test]
fn an_effect_is_let_out_by_the_sync_that_covers_it_and_no_sooner() {
    let directory = tempfile::tempdir().unwrap();
    let (writer, _batches) = mpsc::channel();
    let mut commits = Commits::new(Disk::open(directory.path(), 1 << 20).unwrap(), writer);
    let names = |effects: Vec<Effect>| {
        effects
            .iter()
            .map(|effect| if let Effect::Wake(name) = effect { *name } else { 0 })
            .collect::<Vec<_>>()
    };

    assert!(commits.after_all(0, false, Effect::Wake(0)).is_some());
    assert!(commits.after(1, Effect::Wake(1)).is_none());
    commits.seal(2, Vec::new());
    assert!(commits.after(0, Effect::Wake(0)).is_some());
    let held = [
        commits.after(2, Effect::Wake(2)),
        commits.after_all(2, false, Effect::Wake(3)),
        commits.after_all(2, true, Effect::Wake(4)),
        commits.after(3, Effect::Wake(5)),
    ];
    assert!(held.iter().all(Option::is_none));
    assert_eq!(names(commits.committed()), [1, 2, 3]);
    commits.seal(3, Vec::new());
    assert_eq!(names(commits.committed()), [4, 5]);
}
