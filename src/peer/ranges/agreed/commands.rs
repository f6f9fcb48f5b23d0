//! A command at the leader, which works out its effect and logs that.
//!
//! It is evaluated against all the entries before it, also those that are not committed yet. If any of those is
//! lost then so is this one, since it comes later in the same log.

use super::context::Context;
use super::entry::{Change, Write};
use super::replica::{Replica, Role};
use super::results::Receipt;
use crate::key::{Key, Range};
use crate::peer::data::{Command, Edit, Order, Outcome, Sender, Update, Verdict};
use crate::store::{Date, Entry, Head, Lifetime, Record, Stamp};

/// With so much logged and not applied, further commands wait.
const MAX_PENDING_ENTRIES: u64 = 2048;
const MAX_PENDING_BYTES: usize = 48 << 20;
/// So many keys expire in one entry.
const EXPIRY_STEP: usize = 1024;

impl Replica {
    /// Whether it leads, and knows what a new entry would find.
    pub(super) fn takes_entries(&self) -> bool {
        let (Role::Leader(leadership), applied) = (&self.role, self.state.applied.index) else {
            return false;
        };
        let pending = self.group.last().index - applied;
        applied >= leadership.barrier
            && leadership.transferee.is_none()
            && (pending == 0 || (pending < MAX_PENDING_ENTRIES && self.group.bytes() < MAX_PENDING_BYTES))
    }

    /// Logs an entry that no command is evaluated across.
    pub(super) fn propose_barrier(&mut self, change: Change) {
        if let (Some(index), Some(leadership)) = (self.group.propose(change), self.leadership()) {
            leadership.barrier = index;
        }
    }

    /// The replica [takes entries](Self::takes_entries). Returns false if the command must wait all the same.
    pub(super) fn execute(&mut self, cx: &mut Context, sender: Sender, command: &Command) -> bool {
        let Role::Leader(leadership) = &mut self.role else { return false };
        if let Some((client, _)) = leadership.clients.get_mut(&command.id) {
            *client = sender;
            return true;
        } else if let Some(verdict) = self.state.results.of(command.id) {
            self.answer(cx, sender, Outcome::Verdict(verdict));
            return true;
        }
        let decided = match &command.order {
            Order::Update { key, update, deadline } => {
                self.update(cx, key, update, *deadline, command.id.number)
            }
            Order::Clear(range) => self.clear(cx, range),
        };
        let Some((verdict, write)) = decided else { return false };
        let receipt = Receipt {
            command: command.id,
            closed: command.closed.clone(),
            idle_since: cx.io.clock().shared().saturating_sub(2 * cx.io.query_deadline()),
            verdict: verdict.to_keep(),
        };
        let after = write.as_ref().and_then(|write| Some((write.key().clone(), self.head_after(cx, write)?)));
        let is_barrier = matches!(write, Some(Write::Clear(_)));
        if let (Some(index), Some(leadership)) =
            (self.group.propose(Change::Command(receipt, write)), self.leadership())
        {
            leadership.clients.insert(command.id, (sender, verdict));
            leadership.pending.extend(after.map(|(key, head)| (key, (index, head))));
            leadership.barrier = if is_barrier { index } else { leadership.barrier };
        }
        cx.mode.health.is_written = true;
        true
    }

    /// Logs the deletes of some keys in `stretch` whose deadlines have come by `date`. Returns whether there are any such.
    pub(super) fn expire(&mut self, cx: &mut Context, stretch: &Range, date: Date) -> bool {
        let Role::Leader(leadership) = &mut self.role else { return false };
        let is_pending = |key: &Key| leadership.pending.contains_key(key);
        // Those of the last step are still in the store, and would be found again.
        if leadership.pending.len() >= EXPIRY_STEP && cx.data.store().has_due(date) {
            return true;
        }
        let mut due = cx.data.store_mut().due(stretch, date, EXPIRY_STEP + leadership.pending.len());
        let has_any = !due.is_empty();
        due.retain(|key| !is_pending(key));
        if !due.is_empty()
            && let Some(index) = self.group.propose(Change::Expire(due.clone()))
        {
            leadership.pending.extend(due.into_iter().map(|key| (key, (index, None))));
        }
        has_any
    }

    fn update(
        &self,
        cx: &mut Context,
        key: &Key,
        update: &Update,
        deadline: Option<Date>,
        stamp: Stamp,
    ) -> Option<(Verdict, Option<Write>)> {
        let stored = self.head(cx, key);
        let needs_date = |deadline: Date| deadline <= cx.likely_date();
        let date = match cx.date() {
            None if stored.iter().map(Head::deadline).chain(deadline).any(needs_date) => return None,
            date => date.unwrap_or(0),
        };
        let alive = stored.clone().filter(|head| head.is_alive_on(date));
        // The verdict may say that the key is gone, so an expired value must go with the same entry.
        let is_alive = alive.is_some();
        let unedited =
            || stored.as_ref().map(|_| if is_alive { Write::Keep } else { Write::Delete }(key.clone()));
        let found = alive.map(|head| {
            let deadline = head.deadline();
            let value = if update.reads_value() { cx.data.store().complete(key, head).value } else { None };
            (value.unwrap_or_default(), deadline)
        });
        let (edit, updated) = match update.apply_to(found, deadline) {
            Ok(outcome) => outcome,
            Err(misfit) => return Some((Verdict::Misfit(misfit), unedited())),
        };
        let write = match edit {
            Edit::Keep => unedited(),
            Edit::Put(_, deadline) | Edit::Retime(deadline) if deadline <= date => {
                Some(Write::Delete(key.clone()))
            }
            Edit::Delete => stored.as_ref().map(|_| Write::Delete(key.clone())),
            Edit::Retime(deadline) => Some(Write::Retime(key.clone(), deadline)),
            Edit::Put(..) if self.has_full_voter(cx) => return Some((Verdict::Full, unedited())),
            Edit::Put(value, deadline) => {
                let record =
                    Record { lifetime: Lifetime::until(deadline), ..Record::new(stamp, Some(value)) };
                Some(Write::Put(Entry { key: key.clone(), record }))
            }
        };
        Some((Verdict::Updated(updated), write))
    }

    /// The keys are counted in the store, so all earlier entries must have been applied.
    fn clear(&mut self, cx: &mut Context, range: &Range) -> Option<(Verdict, Option<Write>)> {
        let last = self.group.last().index;
        if self.state.applied.index < last {
            self.leadership()?.barrier = last;
            return None;
        }
        let ours = range.intersect(&self.descriptor().range)?;
        let counted = cx.data.store().count(&ours, cx.date().unwrap_or(0), u64::MAX).wait();
        let part = counted.next.and_then(|next| ours.until(&next)).unwrap_or(ours);
        let next = part.end().filter(|_| part.ends_before(range)).cloned();
        Some((Verdict::Cleared(counted.count.keys, next), Some(Write::Clear(part))))
    }

    /// As the last entry of the log leaves it.
    fn head(&self, cx: &Context, key: &Key) -> Option<Head> {
        let pending =
            if let Role::Leader(leadership) = &self.role { leadership.pending.get(key) } else { None };
        pending.map_or_else(|| cx.data.store().head(key), |(_, head)| head.clone())
    }

    /// `None` unless it changes one key.
    fn head_after(&self, cx: &Context, write: &Write) -> Option<Option<Head>> {
        match write {
            Write::Put(entry) => Some(Some(entry.record.clone().into())),
            Write::Delete(_) => Some(None),
            Write::Retime(key, deadline) => {
                Some(self.head(cx, key).map(|head| Head { lifetime: Lifetime::until(*deadline), ..head }))
            }
            Write::Keep(_) | Write::Clear(_) => None,
        }
    }

    fn has_full_voter(&self, cx: &Context) -> bool {
        let is_full = |peer| cx.members.card_of(peer).is_some_and(|card| card.is_full) && !cx.is_absent(peer);
        self.group.members().electorate().any(is_full)
    }
}
