//! Finding a replica whose stored records differ from the others'.
//!
//! Now and then a leader logs a stretch of its range. Each replica reads the stretch as it applies that entry, and sends
//! the leader a checksum. One that a majority contradicts pulls the stretch again, and until then is incomplete.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::context::Context;
use super::entry::Change;
use super::leadership::Scrub;
use super::message::{Message, Word};
use super::post::Post;
use super::replica::{Replica, Role};
use crate::key::{Key, Range, RangeSet};
use crate::peer::io::Errand;
use crate::routing::PeerId;
use crate::store::{Budget, Entry, Head, Reader, Take};

/// About so many keys are compared at once.
const STRETCH_ENTRIES: u64 = 8192;
/// And they are read so much at a time.
const PAGE: Budget = Budget { entries: usize::MAX, bytes: 8 << 20 };

impl Replica {
    /// Has the replicas compare the keys from `start` on. Returns where the next comparison should start.
    pub(super) fn begin_scrub(&mut self, cx: &mut Context, start: &Key) -> Option<Key> {
        let rest = self.range().from(start)?;
        let summary = cx.data.store().summary_around(&rest);
        let entries = STRETCH_ENTRIES.min(summary.entries() * (PAGE.bytes as u64 / 2) / summary.bytes.max(1));
        let end =
            cx.data.store().boundary_near(&rest, entries.max(1)).filter(|_| entries < summary.entries());
        let stretch = end.and_then(|end| rest.until(&end)).unwrap_or(rest);
        if self.is_free() && self.group.members().voters.len() > 1 {
            let index = self.group.propose(Change::Scrub(stretch.clone()))?;
            self.leadership()?.scrub = Some(Scrub { index, stretch: stretch.clone(), sums: Vec::new() });
            cx.mode.health.counts.scrubs += 1;
        }
        stretch.end().cloned()
    }

    /// It is of the records themselves, and not of the index or of what a record says of a large value.
    pub(super) fn report_checksum(&self, cx: &mut Context, stretch: &Range) {
        let Some(leader) = self.leader(cx).filter(|_| self.is_complete()) else { return };
        let job = |reader: Reader<'_>| {
            let add = |sum, Entry { key, record }: &Entry| {
                let of_key = xxh3_64_with_seed(key, sum ^ record.deadline());
                xxh3_64_with_seed(record.value.as_deref().unwrap_or_default(), of_key)
            };
            let take = |_: &Key, head: &Head| if head.value.is_some() { Take::All } else { Take::Nothing };
            reader.page(PAGE, take).0.iter().fold(0, add)
        };
        let (range, index) = (self.id(), self.state.applied.index);
        let read = cx.data.store().read_whole(stretch, job);
        let report = move |sum| Some((leader, vec![Message::To(range, Word::Checksum { index, sum })]));
        cx.mode.outbox.send_after(Errand::Read, read, report);
    }

    pub(super) fn hear_checksum(&mut self, post: &mut Post, from: PeerId, index: u64, sum: u64) {
        let (range, members) = (self.id(), self.group.members());
        let Role::Leader(leadership) = &mut self.role else { return };
        let Some(Scrub { stretch, sums, .. }) = leadership.scrub.as_mut().filter(|it| it.index == index)
        else {
            return;
        };
        if !members.has_vote(from) || sums.iter().any(|&(peer, _)| peer == from) {
            return;
        }
        sums.push((from, sum));
        let has_majority = |&sum: &u64| members.is_majority(|peer| sums.contains(&(peer, sum)));
        match sums.iter().map(|&(_, sum)| sum).find(has_majority) {
            Some(right) => {
                for (odd, _) in sums.extract_if(.., |&mut (_, sum)| sum != right) {
                    post.tell(odd, range, Word::Corrupt(stretch.clone()));
                }
            }
            None if sums.len() == members.voters.len() => {
                tracing::error!(
                    ?stretch,
                    "the replicas of a range have different records, and no majority agrees"
                );
            }
            None => {}
        }
    }

    pub(super) fn hear_of_corruption(&mut self, cx: &mut Context, post: &mut Post, stretch: &Range) {
        let has_source = self.group.members().voters.len() > 2;
        if let Some(stretch) = stretch.intersect(self.range()).filter(|_| self.is_complete() && has_source) {
            tracing::warn!(
                ?stretch,
                "this replica's records differ from the others', so it copies them again"
            );
            cx.data.store_mut().reindex(&stretch);
            self.miss(cx, RangeSet::of(&stretch));
            cx.mode.health.counts.repairs += 1;
            post.save(cx, self.id());
        }
    }
}
