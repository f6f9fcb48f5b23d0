//! The logs of agreed ranges. Each is one note, which the store does not look into.
//!
//! A large value in a log is kept by reference, in the very file that its record will have. So it is written once.

use super::Disk;
use crate::key::{Bytes, Key, Range};
use crate::store::error::describe;
use crate::store::format::{LOG, decode, encode};
use crate::store::vault::Name;
use crate::store::{Entry, Head, Records};

/// The note, and the key and the head of each large value.
type Stored = (Bytes, Vec<(Key, Bytes)>);

impl Disk {
    /// Has the next batch replace the log `id`. The values of the `large` entries belong apart.
    pub(crate) fn save_log(&self, id: u64, note: Vec<u8>, large: &[Entry]) {
        let outline = |Entry { key, record }: &Entry| (key.clone(), Head::from(record.clone()).outlined(key));
        let heads = Vec::from_iter(large.iter().map(outline));
        let earlier = self.layers().logged.remove(&id);
        for (key, head) in earlier.into_iter().flatten() {
            // If the entry has been applied, its record has the file now.
            let is_stored =
                |name| self.head(&key).is_some_and(|stored| Name::of(&stored.outlined(&key)) == Some(name));
            if let Some(name) = Name::of(&head).filter(|&name| !is_stored(name)) {
                self.layers().open.files.insert(name, (head.value_len() as u64, None));
            }
        }
        let mut layers = self.layers();
        for ((_, head), entry) in heads.iter().zip(large) {
            let file =
                Name::of(head).map(|name| (name, (head.value_len() as u64, entry.record.value.clone())));
            layers.open.files.extend(file);
        }
        let stored: Stored =
            (note.into(), heads.iter().map(|(key, head)| (key.clone(), encode(head).into())).collect());
        layers.open.logs.insert(id, rmp_serde::to_vec(&stored).unwrap_or_default());
        layers.logged.extend((!heads.is_empty()).then_some((id, heads)));
    }

    /// Every log as it was last saved, for a store that has just been opened.
    pub(crate) fn logs(&self) -> Result<Vec<(Bytes, Vec<Entry>)>, String> {
        let (snapshot, damaged) = (self.snapshot_of(&Range::all()), || "a stored log is damaged".to_owned());
        let read = |guard: fjall::Guard| {
            let (place, stored) = guard.into_inner().map_err(describe)?;
            let id = u64::from_be_bytes(place[1..].try_into().map_err(|_| damaged())?);
            let (note, heads): Stored = rmp_serde::from_slice(&stored).map_err(|_| damaged())?;
            let heads = heads.into_iter().map(|(key, head)| Ok((key, decode(&head)?)));
            let heads: Vec<(Key, Head)> = heads.collect::<Result<_, String>>()?;
            let complete = |(key, head): &(Key, Head)| Entry {
                record: snapshot.complete(key, head.clone()),
                key: key.clone(),
            };
            let large = heads.iter().map(complete).collect();
            self.layers().logged.extend((!heads.is_empty()).then_some((id, heads)));
            Ok((note, large))
        };
        self.0.tables.heads.prefix([LOG]).map(read).collect()
    }
}
