//! Confirming reads, at the leader or at any other voter.
//!
//! A read may be answered once its replica has applied all that was committed when the read arrived. To learn how
//! much that is, the replica *polls*, after the read has arrived. It needs a leader's commit index, and a majority that
//! is in no later term than that leader. Among three voters, a follower and its leader are such a majority.
//!
//! One poll to each peer is under way at a time, for all the reads and ranges that wait. No clock comes into it.

use super::context::Context;
use super::message::{Lead, Stand};
use super::polls::{Polls, Reads};
use super::replica::{Replica, Role};
use crate::peer::data::Lookup;
use crate::peer::io::Micros;
use crate::routing::PeerId;

/// At one replica. Further ones are dropped, and their origins ask again.
const MAX_WAITING: usize = 4096;

impl Replica {
    pub(super) fn begin_read(&mut self, cx: &Context, polls: &mut Polls, lookup: Lookup) {
        if self.reads.unconfirmed.len() + self.reads.confirmed.len() < MAX_WAITING {
            self.reads.unconfirmed.push_back((polls.next_serial(), lookup, cx.io.now()));
            self.poll(cx, polls, false);
        }
    }

    /// Asks no more voters than it needs, unless it `is_repeat`.
    fn poll(&self, cx: &Context, polls: &mut Polls, is_repeat: bool) {
        let (members, leader) = (self.group.members(), self.leader(cx));
        let mut asked = Vec::from_iter(leader.into_iter().chain([cx.id]));
        let is_prompt = |peer| match &self.role {
            Role::Leader(leadership) => {
                leadership.follower(peer).is_some_and(|follower| follower.is_prompt())
            }
            _ => false,
        };
        for peer in members.electorate().filter(|&peer| is_prompt(peer) && cx.members.trusts(peer)) {
            if !members.is_majority(|peer| asked.contains(&peer)) {
                asked.push(peer);
            }
        }
        if is_repeat || !members.is_majority(|peer| asked.contains(&peer)) {
            asked.extend(members.electorate());
        }
        for peer in asked.into_iter().filter(|&peer| peer != cx.id && !cx.is_absent(peer)) {
            polls.want(peer, self.id());
        }
    }

    pub(super) fn stand_for_poll(&self) -> Stand {
        Stand { range: self.id(), term: self.group.term(), lead: self.lead() }
    }

    fn lead(&self) -> Option<Lead> {
        let committed = self.group.committed();
        let is_established =
            matches!(&self.role, Role::Leader(leadership) if committed.index >= leadership.first);
        is_established.then(|| Lead { committed, members: self.group.members().clone() })
    }

    /// The commit index of the last leader that has answered a poll, or our own if we lead.
    pub(super) fn leaders_commit(&self) -> Option<u64> {
        let polled = self.reads.lead.as_ref().map(|(.., lead)| lead.committed.index);
        self.lead().map(|lead| lead.committed.index).or(polled)
    }

    pub(super) fn hear_stand(
        &mut self,
        cx: &Context,
        from: PeerId,
        serial: u64,
        Stand { term, lead, .. }: Stand,
    ) {
        self.observe(cx, from, term);
        let Reads { terms, lead: latest, .. } = &mut self.reads;
        terms.retain(|&(peer, heard, _)| {
            self.group.members().has_vote(peer) && (peer != from || heard > serial)
        });
        if terms.iter().all(|&(peer, ..)| peer != from) {
            terms.push((from, serial, term));
        }
        if let Some(lead) = lead.filter(|_| latest.as_ref().is_none_or(|&(heard, ..)| heard < serial)) {
            self.group.learn_commit(lead.committed);
            *latest = Some((serial, term, lead));
        }
    }

    /// The next read that can be answered from the store as it is now.
    pub(super) fn next_read(&mut self, cx: &Context) -> Option<Lookup> {
        if self.reads.confirmed.is_empty() && !self.reads.unconfirmed.is_empty() {
            self.confirm_reads(cx);
        }
        // An entry that is being applied in steps leaves the store between two states.
        let applied = self.has_applied_all().then_some(self.state.applied.index)?;
        self.reads.confirmed.pop_front_if(|(index, ..)| *index <= applied).map(|(_, lookup, _)| lookup)
    }

    fn confirm_reads(&mut self, cx: &Context) {
        let own = self.lead().map(|lead| (u64::MAX, self.group.term(), lead));
        let Reads { unconfirmed, confirmed, terms, lead } = &mut self.reads;
        let Some((heard, term, lead)) = own.as_ref().or(lead.as_ref()) else { return };
        let is_confirmed = |&mut (least, ..): &mut (u64, Lookup, Micros)| {
            let has_answered = |peer| terms.iter().any(|it| it.0 == peer && it.1 >= least && it.2 <= *term);
            let is_no_further =
                |peer| if peer == cx.id { self.group.term() <= *term } else { has_answered(peer) };
            *heard >= least && lead.members.is_majority(is_no_further)
        };
        while let Some((_, lookup, since)) = unconfirmed.pop_front_if(is_confirmed) {
            confirmed.push_back((lead.committed.index, lookup, since));
        }
    }

    /// Polls again for reads that have had no answer, and drops those whose origins will have asked elsewhere.
    pub(super) fn watch_reads(&mut self, cx: &Context, polls: &mut Polls) {
        for queue in [&mut self.reads.unconfirmed, &mut self.reads.confirmed] {
            while queue.pop_front_if(|(.., since)| cx.io.since(*since) > cx.io.query_deadline()).is_some() {}
        }
        let waited = self.reads.unconfirmed.front().map_or(0, |&(.., since)| cx.io.since(since));
        if waited >= cx.io.beats(1) {
            self.poll(cx, polls, true);
        }
        if waited >= cx.io.rounds(1) {
            self.leadership().into_iter().for_each(|leadership| leadership.call_all());
        }
    }

    /// Has the reads that wait start over.
    pub(super) fn hold_reads(&mut self, cx: &Context) {
        let Reads { unconfirmed, confirmed, .. } = std::mem::take(&mut self.reads);
        unconfirmed.into_iter().chain(confirmed).for_each(|(_, lookup, _)| self.hold(cx, lookup));
    }
}
