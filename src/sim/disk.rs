//! A simulated disk. It has the node's group commit, and a crash keeps only what it has synced.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::mpsc;

use crate::actor::GroupCommit;
use crate::key::{Key, Range};
use crate::peer::{Effect, Micros, Peer, RangeNote, Saved};
use crate::store::{Backend, Head, Memory, Record, Records, Store};

/// `None` removes the key.
type Change = (Key, Option<Record>);

/// What a peer finds when it restarts.
#[derive(Clone)]
pub(crate) struct Image {
    pub saved: Saved,
    pub records: BTreeMap<Key, Record>,
    /// By range.
    pub notes: BTreeMap<u64, RangeNote>,
}

pub(super) struct Disk {
    pub synced: Image,
    group: GroupCommit,
    gathered: mpsc::Receiver<Change>,
    syncing: Option<Batch>,
}

struct Batch {
    done_at: Micros,
    changes: Vec<Change>,
    saved: Option<Saved>,
    notes: Vec<RangeNote>,
}

/// Records in memory, which report each change to their disk.
struct Cache {
    memory: Memory,
    journal: mpsc::Sender<Change>,
}

/// A store of `records` and, if it is to have a disk, the changes that will be made to it.
pub(super) fn mount(
    records: &BTreeMap<Key, Record>,
    has_disk: bool,
) -> (Store, Option<mpsc::Receiver<Change>>) {
    let mut memory = Memory::default();
    records.iter().for_each(|(key, record)| memory.insert(key.clone(), record.clone()));
    if !has_disk {
        return (Store::open(Box::new(memory)), None);
    }
    let (journal, gathered) = mpsc::channel();
    (Store::open(Box::new(Cache { memory, journal })), Some(gathered))
}

impl Disk {
    pub(super) fn new(synced: Image, gathered: mpsc::Receiver<Change>) -> Self {
        Self { synced, group: GroupCommit::default(), gathered, syncing: None }
    }

    /// Takes from `effects` those that must wait, and adds those that need wait no longer.
    pub(super) fn gate(
        &mut self,
        peer: &mut Peer,
        now: Micros,
        sync_time: Micros,
        effects: &mut Vec<Effect>,
    ) {
        let changes = peer.store().changes();
        self.group.hold_back(changes, effects);
        if let Some(batch) = self.syncing.take_if(|batch| batch.done_at <= now) {
            self.synced.apply(batch);
            effects.splice(0..0, self.group.synced());
        }
        if self.group.is_due(changes) {
            let saved = self.group.seal(changes).then(|| peer.saved());
            let changes = self.gathered.try_iter().collect();
            self.syncing = Some(Batch { done_at: now + sync_time, changes, saved, notes: peer.take_notes() });
            effects.push(Effect::Wake(sync_time));
        }
    }
}

#[cfg(test)]
impl Disk {
    /// Whether the peer has changed without asking for a save. A crash would show that only with luck,
    /// since the next save for any other reason covers it up.
    pub(super) fn has_missed_a_save(&self, peer: &crate::peer::Peer) -> bool {
        self.syncing.is_none() && !peer.is_saved_in(&self.synced.saved)
    }
}

impl Image {
    fn apply(&mut self, batch: Batch) {
        for (key, record) in batch.changes {
            match record {
                Some(record) => self.records.insert(key, record),
                None => self.records.remove(&key),
            };
        }
        self.notes.extend(batch.notes.into_iter().map(|note| (note.id(), note)));
        if let Some(saved) = batch.saved {
            self.saved = saved;
        }
    }
}

impl Records for Cache {
    fn head(&self, key: &Key) -> Option<Head> {
        self.memory.head(key)
    }

    fn scan(&self, range: &Range, visit: &mut dyn FnMut(&Key, &Head) -> ControlFlow<()>) {
        self.memory.scan(range, visit);
    }
}

impl Backend for Cache {
    fn insert(&mut self, key: Key, record: Record) {
        let _ = self.journal.send((key.clone(), Some(record.clone())));
        self.memory.insert(key, record);
    }

    fn remove(&mut self, key: &Key) {
        let _ = self.journal.send((key.clone(), None));
        self.memory.remove(key);
    }
}
