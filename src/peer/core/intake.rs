//! Storing what other replicas of eventual ranges send.

use super::Core;
use crate::key::{Range, RangeSet};
use crate::peer::Effect;
use crate::peer::legacy::Collected;
use crate::store::{Entry, Incumbent, Stamp};

impl Core {
    /// Stores `entry` unless a record that wins over it is there. Returns what was there.
    pub(in crate::peer) fn merge(&mut self, entry: &Entry) -> Option<Incumbent> {
        self.outbox.save_if(self.legacy.prepare_for(&mut self.store, entry));
        self.store.merge(entry)
    }

    /// Makes our `entries` ready to be sent.
    pub(in crate::peer) fn for_others(&self, entries: Vec<Entry>) -> Vec<Entry> {
        let ready = |Entry { key, record }| Entry { record: self.legacy.for_others(&key, record), key };
        entries.into_iter().map(ready).collect()
    }

    /// Stores entries that were sent for balance or repair. Returns the stamp of the oldest value that was new.
    pub(in crate::peer) fn take_in(&mut self, entries: &[Entry]) -> Stamp {
        let mut oldest = Stamp::MAX;
        for entry @ Entry { key, record } in entries {
            let is_new = self.card().holds(key) && self.merge(entry).is_none_or(|old| old.order.is_lt());
            if is_new && record.value.is_some() {
                oldest = oldest.min(record.stamp);
            }
        }
        if !entries.is_empty() {
            let bytes = entries.iter().map(|entry| entry.record.size(&entry.key) as u64).sum();
            self.activity.calm_since = self.clock.now();
            self.outbox.push(Effect::Received { entries: entries.len() as u64, bytes });
        }
        oldest
    }

    /// We have all that another copy of `range` had. It was `full` in places, and had `collected` some tombstones.
    pub(in crate::peer) fn absorb(&mut self, range: &Range, full: &RangeSet, collected: &Collected) {
        self.legacy.collected.inherit(range, collected);
        self.outbox.save_if(!collected.is_empty() || self.held.lost().overlaps(range));
        self.held.end_loss(&full.within(range));
    }

    /// Takes what we have in `ranges` for all that there is.
    pub(in crate::peer) fn accept_loss(&mut self, ranges: &RangeSet) {
        self.held.end_loss(ranges);
        self.outbox.save();
    }
}
