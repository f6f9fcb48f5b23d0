//! Giving back the space of what has been deleted, replaced or handed over.
//!
//! fjall compacts only as new writes push old ones down, so a store that has shrunk would stay as large.

use fjall::AbstractTree;

use super::Summary;
use super::entry::KEY_ALLOWANCE;
use super::format::{NOTE, place};
use super::tables::{Tables, describe};

/// A sweep is due when the tables are so much larger than what is live, and a fifth of that.
const SLACK_BYTES: u64 = 16 << 20;
/// Or when scans would have to pass over so many removed keys, and a quarter as many as are left.
const SLACK_REMOVALS: u64 = 16_384;
/// Each pass over the large values halves the files that are due.
const MAX_PASSES: usize = 24;

impl Tables {
    pub(super) fn bytes(&self) -> u64 {
        self.heads.disk_space() + self.values.disk_space()
    }

    pub(super) fn stored_removals(&self) -> u64 {
        self.heads.tree.tombstone_count()
    }

    /// `removals` are those since the last sweep.
    pub(super) fn is_littered(&self, live: Summary, removals: u64) -> bool {
        self.bytes() > live.bytes / 5 + footprint(live) + SLACK_BYTES
            || removals > SLACK_REMOVALS.max(live.entries() / 4)
    }

    /// What a sweep writes before it frees anything, at the most.
    pub(super) fn room_to_sweep(&self, live: Summary) -> u64 {
        footprint(live).min(self.heads.disk_space() + self.values.disk_space() / 2)
    }

    pub(super) fn sweep(&self, live: Summary, is_called_off: impl Fn() -> bool) -> Result<(), String> {
        self.settle()?;
        for _ in 0..MAX_PASSES {
            let before = self.values.disk_space();
            if before == 0 || is_called_off() {
                break;
            }
            self.values.major_compact().map_err(describe)?;
            self.settle()?;
            if self.values.fragmented_blob_bytes() <= self.values.disk_space() / 6 + SLACK_BYTES / 2 {
                // A file is dropped by the pass after the one that found it dead.
                if self.values.disk_space() >= before {
                    break;
                }
            }
        }
        // Many small keys are not worth rewriting for the sake of a few large values.
        if !is_called_off() && self.is_littered(live, self.stored_removals()) {
            self.heads.major_compact().map_err(describe)?;
            self.settle()?;
        }
        Ok(())
    }

    /// Puts what is in memory into tables. fjall forgets old versions and deletes old files only as it does
    /// that, and only those from before the last write.
    fn settle(&self) -> Result<(), String> {
        for _ in 0..2 {
            let mut batch = self.batch();
            batch.insert(&self.heads, &*place(NOTE, b"swept"), []);
            self.commit(batch)?;
        }
        for keyspace in [&self.values, &self.heads] {
            keyspace.rotate_memtable().map_err(describe)?;
        }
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
