//! A request at a replica of its key, which serves it, passes it to one that can, or holds it until there is one.

use super::entry::Merging;
use super::reads::Polls;
use super::replica::Replica;
use crate::key::Range;
use crate::peer::message::{Lookup, Message, Operation, Reading, Sender};
use crate::peer::outcome::Outcome;
use crate::peer::{Core, Errand, reads};
use crate::routing::{Owners, PeerId};

/// At one replica. Further ones are dropped, and their origins ask again.
const MAX_HELD: usize = 4096;
/// Among the replicas of one range. A leader that has just changed takes two.
const MAX_PASSES: u8 = 4;

impl Replica {
    pub(super) fn serve(&mut self, core: &mut Core, polls: &mut Polls, lookup: Lookup) {
        self.try_to_serve(core, polls, lookup).into_iter().for_each(|lookup| self.hold(core, lookup));
    }

    pub(super) fn hold(&mut self, core: &Core, lookup: Lookup) {
        let is_repeat = |held: &Lookup| (held.origin, held.id) == (lookup.origin, lookup.id);
        // Only a request that has been sent before can be here already.
        if lookup.careful
            && let Some((held, _)) = self.held.iter_mut().find(|(held, _)| is_repeat(held))
        {
            *held = lookup;
        } else if self.held.len() < MAX_HELD {
            self.held.push((lookup, core.clock.now()));
        }
    }

    /// Returns the request if it must wait.
    pub(super) fn try_to_serve(
        &mut self,
        core: &mut Core,
        polls: &mut Polls,
        mut lookup: Lookup,
    ) -> Option<Lookup> {
        let is_usable = self.is_complete() && self.state.merging != Merging::Frozen;
        if lookup.passage.reading == Reading::Stale && is_usable {
            reads::serve_agreed(core, lookup, self.owners(core), false);
            return None;
        }
        let leader = self.leader(core);
        // The origin has had no answer, so the leader may be gone.
        if let Some(leader) = leader.filter(|_| std::mem::take(&mut lookup.passage.is_repeat)) {
            core.suspect(leader);
        }
        // A command that is sent may take effect, so none is directed to a suspect.
        let is_find = matches!(lookup.operation, Operation::Find(_));
        let Some(leader) =
            leader.filter(|&leader| if is_find { core.trusts(leader) } else { !core.is_absent(leader) })
        else {
            // A leader that is only suspected may answer the probe, and the other replicas may be cut off from it.
            let is_worth_holding = leader.is_some_and(|leader| !core.is_absent(leader));
            let mut kept = is_worth_holding.then(|| lookup.clone());
            kept.iter_mut().for_each(|kept| kept.passage.has_sought_leader = true);
            return self.pass_without_leader(core, lookup).or(kept);
        };
        let is_for_leader = match lookup.operation {
            // The others may have merged the range by now, and its leader would then never take the command.
            Operation::Find(_) if self.state.merging == Merging::Frozen => return Some(lookup),
            Operation::Find(_) => {
                self.answer(core, lookup.sender(), Outcome::Found);
                return None;
            }
            Operation::Command(_) => true,
            _ => {
                let has_vote = self.group.members().has_vote(core.id);
                !(self.is_complete() && has_vote) || matches!(lookup.passage.reading, Reading::AfterExpiry(_))
            }
        };
        if is_for_leader && leader != core.id {
            pass(core, lookup, leader);
            return None;
        } else if !is_usable || (is_for_leader && !self.takes_entries()) {
            return Some(lookup);
        }
        if let Operation::Command(_) = lookup.operation {
            return self.serve_command(core, lookup);
        } else if is_for_leader && self.awaits_expiry(core, &mut lookup) {
            return Some(lookup);
        }
        self.begin_read(core, polls, lookup);
        None
    }

    fn serve_command(&mut self, core: &mut Core, mut lookup: Lookup) -> Option<Lookup> {
        let sender = lookup.sender();
        let Operation::Command(command) = &mut lookup.operation else { return None };
        if let Some(entry) =
            command.large_entry().filter(|_| !command.is_written_ahead && !core.card().is_full)
        {
            command.is_written_ahead = true;
            let work = core.store.write_ahead(&entry);
            core.after(Errand::WriteAhead, work, move |core, ()| {
                core.send(core.id, Message::Lookup(Box::new(lookup)))
            });
            return None;
        }
        (self.awaits_second_voter(core) || !self.execute(core, sender, command)).then_some(lookup)
    }

    /// A new range that is meant to have several copies acknowledges nothing on its first alone.
    fn awaits_second_voter(&self, core: &Core) -> bool {
        let members = self.group.members();
        let has_company = || !members.learners.is_empty() || (core.peak > 1 && core.store.total().keys == 0);
        members.electorate().count() == 1 && !self.state.results.has_any() && has_company()
    }

    /// No read may say that a key has expired until its delete is committed. Returns whether one is under way.
    fn awaits_expiry(&mut self, core: &mut Core, lookup: &mut Lookup) -> bool {
        let (Reading::AfterExpiry(date), Some(today)) = (&mut lookup.passage.reading, core.date()) else {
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
        stretch.is_some_and(|stretch| self.expire(core, &stretch, date))
    }

    /// Another replica may reach a leader that we cannot.
    fn pass_without_leader(&self, core: &mut Core, mut lookup: Lookup) -> Option<Lookup> {
        if !lookup.passage.has_sought_leader
            && let Some(fellow) = core.any_trusted(self.informants(core).into_iter())
        {
            lookup.passage.has_sought_leader = true;
            pass(core, lookup, fellow);
        } else if !self.is_leaderless_for(core, core.patience()) {
            return Some(lookup);
        } else if let Operation::Scan { .. } = lookup.operation {
            reads::serve_agreed(core, lookup, self.owners(core), true);
        } else {
            self.answer(core, lookup.sender(), Outcome::lost(&self.descriptor().range));
        }
        None
    }

    /// Answers a read that has been confirmed. The bounds may have changed since it came.
    pub(super) fn finish_read(&mut self, core: &mut Core, lookup: Lookup) {
        let is_usable = self.is_complete() && self.state.merging != Merging::Frozen;
        if is_usable && self.descriptor().range.contains(lookup.operation.key()) {
            reads::serve_agreed(core, lookup, self.owners(core), false);
        } else {
            self.hold(core, lookup);
        }
    }

    pub(super) fn answer(&self, core: &mut Core, sender: Sender, outcome: Outcome) {
        core.reply(sender, outcome, Some(Box::new(self.owners(core))));
    }

    fn owners(&self, core: &Core) -> Owners {
        let peers = self.group.members().electorate().filter(|&peer| !core.is_absent(peer)).collect();
        Owners { range: self.descriptor().range.clone(), peers, leader: self.leader(core) }
    }
}

/// The answer to a command comes back the same way, since its origin may not reach the leader.
fn pass(core: &mut Core, mut lookup: Lookup, to: PeerId) {
    let passage = &mut lookup.passage;
    if passage.passes < MAX_PASSES {
        passage.passes += 1;
        passage.relay = passage.relay.or(Some(core.id).filter(|&own| own != lookup.origin));
        (lookup.hops, lookup.via) = (lookup.hops.saturating_add(1), None);
        core.send(to, Message::Lookup(Box::new(lookup)));
    }
}
