//! A request at a replica of its key, which serves it, passes it to one that can, or holds it until there is one.

use super::answers;
use super::context::Context;
use super::entry::Merging;
use super::polls::Polls;
use super::replica::Replica;
use crate::key::Range;
use crate::peer::data::Message;
use crate::peer::data::{Lookup, Operation, Outcome, Reading, Sender};
use crate::peer::io::Errand;
use crate::routing::{Owners, PeerId};

/// At one replica. Further ones are dropped, and their origins ask again.
const MAX_HELD: usize = 4096;
/// Among the replicas of one range. A leader that has just changed takes two.
const MAX_PASSES: u8 = 4;

impl Replica {
    pub(super) fn serve(&mut self, cx: &mut Context, polls: &mut Polls, lookup: Lookup) {
        self.try_to_serve(cx, polls, lookup).into_iter().for_each(|lookup| self.hold(cx, lookup));
    }

    pub(super) fn hold(&mut self, cx: &Context, lookup: Lookup) {
        let is_repeat = |held: &Lookup| (held.course.origin, held.id) == (lookup.course.origin, lookup.id);
        // Only a request that has been sent before can be here already.
        if lookup.course.careful
            && let Some((held, _)) = self.held.iter_mut().find(|(held, _)| is_repeat(held))
        {
            *held = lookup;
        } else if self.held.len() < MAX_HELD {
            self.held.push((lookup, cx.io.now()));
        }
    }

    /// Returns the request if it must wait.
    pub(super) fn try_to_serve(
        &mut self,
        cx: &mut Context,
        polls: &mut Polls,
        mut lookup: Lookup,
    ) -> Option<Lookup> {
        let is_usable = self.is_complete() && self.state.merging != Merging::Frozen;
        if lookup.passage.reading == Reading::Stale && is_usable {
            self.answer_read(cx, lookup);
            return None;
        }
        let leader = self.leader(cx);
        // The origin has had no answer, so the leader may be gone.
        if let Some(leader) = leader.filter(|_| std::mem::take(&mut lookup.passage.is_repeat)) {
            cx.suspect(leader);
        }
        // A command that is sent may take effect, so none is directed to a suspect.
        let is_find = matches!(lookup.operation, Operation::Find(_));
        let Some(leader) =
            leader.filter(|&leader| if is_find { cx.members.trusts(leader) } else { !cx.is_absent(leader) })
        else {
            // A leader that is only suspected may answer the probe, and the other replicas may be cut off from it.
            let is_worth_holding = leader.is_some_and(|leader| !cx.is_absent(leader));
            let mut kept = is_worth_holding.then(|| lookup.clone());
            kept.iter_mut().for_each(|kept| kept.passage.has_sought_leader = true);
            return self.pass_without_leader(cx, lookup).or(kept);
        };
        let is_for_leader = match lookup.operation {
            // The others may have merged the range by now, and its leader would then never take the command.
            Operation::Find(_) if self.state.merging == Merging::Frozen => return Some(lookup),
            Operation::Find(_) => {
                self.answer(cx, lookup.sender(), Outcome::Found);
                return None;
            }
            Operation::Command(_) => true,
            _ => {
                let has_vote = self.group.members().has_vote(cx.id);
                !(self.is_complete() && has_vote) || matches!(lookup.passage.reading, Reading::AfterExpiry(_))
            }
        };
        if is_for_leader && leader != cx.id {
            pass(cx, lookup, leader);
            return None;
        } else if !is_usable || (is_for_leader && !self.takes_entries()) {
            return Some(lookup);
        }
        if let Operation::Command(_) = lookup.operation {
            return self.serve_command(cx, lookup);
        } else if is_for_leader && self.awaits_expiry(cx, &mut lookup) {
            return Some(lookup);
        }
        self.begin_read(cx, polls, lookup);
        None
    }

    fn serve_command(&mut self, cx: &mut Context, mut lookup: Lookup) -> Option<Lookup> {
        let sender = lookup.sender();
        let Operation::Command(command) = &mut lookup.operation else { return None };
        if let Some(entry) = command.large_entry().filter(|_| !command.is_written_ahead && !cx.card().is_full)
        {
            command.is_written_ahead = true;
            let work = cx.data.store().write_ahead(&entry);
            let own = cx.id;
            cx.data.send_after(Errand::WriteAhead, work, move |()| {
                Some((own, Message::Lookup(Box::new(lookup))))
            });
            return None;
        }
        if self.awaits_second_voter(cx) || !self.execute(cx, sender, command) {
            return Some(lookup);
        }
        self.gauge.count_request();
        None
    }

    /// A new range that is meant to have several copies acknowledges nothing on its first alone.
    fn awaits_second_voter(&self, cx: &Context) -> bool {
        let members = self.group.members();
        let has_company =
            || !members.learners.is_empty() || (cx.members.peak() > 1 && cx.data.store().total().keys == 0);
        members.electorate().count() == 1 && !self.state.results.has_any() && has_company()
    }

    /// No read may say that a key has expired until its delete is committed. Returns whether one is under way.
    fn awaits_expiry(&mut self, cx: &mut Context, lookup: &mut Lookup) -> bool {
        let (Reading::AfterExpiry(date), Some(today)) = (&mut lookup.passage.reading, cx.date()) else {
            return true;
        };
        // The read keeps its date, or it could wait for ever while further keys expire.
        let date = *date.insert(date.unwrap_or(today).min(today));
        let stretch = match &lookup.operation {
            Operation::Scan { range, .. } | Operation::Count { range, .. } => {
                range.intersect(&self.descriptor().range)
            }
            other => Some(Range::only(other.key())),
        };
        stretch.is_some_and(|stretch| self.expire(cx, &stretch, date))
    }

    /// Another replica may reach a leader that we cannot.
    fn pass_without_leader(&self, cx: &mut Context, mut lookup: Lookup) -> Option<Lookup> {
        if !lookup.passage.has_sought_leader
            && let Some(other) = cx.any_trusted(self.informants(cx).into_iter())
        {
            lookup.passage.has_sought_leader = true;
            pass(cx, lookup, other);
        } else if !self.is_leaderless_for(cx, cx.io.patience()) {
            return Some(lookup);
        } else if let Operation::Scan { .. } = lookup.operation {
            answers::from_store(cx, lookup, self.owners(cx), true);
        } else {
            self.answer(cx, lookup.sender(), Outcome::lost(&self.descriptor().range));
        }
        None
    }

    /// Answers a read that has been confirmed. The bounds may have changed since it came.
    pub(super) fn finish_read(&mut self, cx: &mut Context, lookup: Lookup) {
        let is_usable = self.is_complete() && self.state.merging != Merging::Frozen;
        if is_usable && self.descriptor().range.contains(lookup.operation.key()) {
            self.answer_read(cx, lookup);
        } else {
            self.hold(cx, lookup);
        }
    }

    fn answer_read(&mut self, cx: &mut Context, lookup: Lookup) {
        self.gauge.count_request();
        answers::from_store(cx, lookup, self.owners(cx), false);
    }

    pub(super) fn answer(&self, cx: &mut Context, sender: Sender, outcome: Outcome) {
        let owners = self.owners(cx);
        cx.data.reply(sender, outcome, Some(Box::new(owners)));
    }

    fn owners(&self, cx: &Context) -> Owners {
        let peers = self.group.members().electorate().filter(|&peer| !cx.is_absent(peer)).collect();
        Owners { range: self.descriptor().range.clone(), peers, leader: self.leader(cx) }
    }
}

/// The answer to a command comes back the same way, since its origin may not reach the leader.
fn pass(cx: &mut Context, mut lookup: Lookup, to: PeerId) {
    if lookup.passage.passes < MAX_PASSES {
        lookup.passage.passes += 1;
        lookup.course.hops = lookup.course.hops.saturating_add(1);
        lookup.note_passing(cx.id);
        cx.data.pass(to, lookup.rerouted());
    }
}
