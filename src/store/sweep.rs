//! Giving back the space of what has been deleted, replaced or handed over.
//!
//! fjall compacts only as new writes push old ones down, so a store that has shrunk would stay as large.

use fjall::AbstractTree;

use super::Summary;
use super::entry::KEY_ALLOWANCE;
use super::error::describe;
use super::format::{NOTE, place};
use super::tables::Tables;

/// A sweep is due when the tables are so much larger than what is live, and a fifth of that.
const SLACK_BYTES: u64 = 16 << 20;
/// Or when scans would have to pass over so many removed keys, and a quarter as many as are left.
const SLACK_REMOVALS: u64 = 16_384;

/// `live` is what the store has, but for the values that are apart.
impl Tables {
    pub(super) fn stored_removals(&self) -> u64 {
        self.heads.tree.tombstone_count()
    }

    /// `removals` are those since the last sweep.
    pub(super) fn is_littered(&self, live: Summary, removals: u64) -> bool {
        self.heads.disk_space() > live.bytes / 5 + footprint(live) + SLACK_BYTES
            || removals > SLACK_REMOVALS.max(live.entries() / 4)
    }

    /// Whether files that have been replaced are waiting for the next write to delete them.
    pub(super) fn has_leftovers(&self) -> bool {
        let files = std::fs::read_dir(self.heads.path().join("tables")).into_iter().flatten().flatten();
        let bytes: u64 = files.filter_map(|file| Some(file.metadata().ok()?.len())).sum();
        self.database.active_compactions() == 0 && bytes > self.heads.disk_space() + SLACK_BYTES
    }

    /// What a sweep writes before it frees anything.
    pub(super) fn room_to_sweep(&self, live: Summary) -> u64 {
        footprint(live).min(self.heads.disk_space())
    }

    pub(super) fn sweep(&self) -> Result<(), String> {
        self.settle()?;
        self.heads.major_compact().map_err(describe)?;
        self.settle()
    }

    /// Puts what is in memory into tables. fjall forgets old versions and deletes old files only as it does
    /// that, and only those from before the last write.
    pub(super) fn settle(&self) -> Result<(), String> {
        for _ in 0..2 {
            let mut batch = self.batch();
            batch.insert(&self.heads, &*place(NOTE, b"swept"), []);
            self.commit(batch)?;
        }
        self.heads.rotate_memtable().map_err(describe)?;
        // Under steady writes there may never be a moment with nothing to flush.
        let polls = std::cell::Cell::new(0);
        self.wait_while(|keyspace| {
            keyspace.sealed_memtable_count() > 0 && polls.replace(polls.get() + 1) < 2000
        })
    }
}

fn footprint(live: Summary) -> u64 {
    live.bytes + live.entries() * KEY_ALLOWANCE
}
