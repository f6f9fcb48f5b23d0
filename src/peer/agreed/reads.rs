//! Confirming reads, at the leader or at any other voter.
//!
//! A read may be answered once its replica has applied all that was committed when the read arrived. To learn how
//! much that is, the replica *polls*, after the read has arrived. It needs a leader's commit index, and a majority that
//! is in no later term than that leader. Among three voters, a follower and its leader are such a majority.
//!
//! One poll to each peer is under way at a time, for all the reads and ranges that wait. No clock comes into it.

use std::collections::{BTreeMap, VecDeque};

use super::descriptor::RangeId;
use super::message::{Lead, Message, Stand};
use super::post::Post;
use super::replica::{Replica, Role};
use crate::peer::message::Lookup;
use crate::peer::timeouts::APPEND_BEATS;
use crate::peer::{Core, Micros};
use crate::routing::PeerId;

/// At one replica. Further ones are dropped, and their origins ask again.
const MAX_WAITING: usize = 4096;

/// Those that wait at one replica, and what it has heard.
#[derive(Default)]
pub(super) struct Reads {
    /// Each with the least serial of a poll that counts for it, and when it came.
    unconfirmed: VecDeque<(u64, Lookup, Micros)>,
    /// Each with the index that must be applied.
    confirmed: VecDeque<(u64, Lookup, Micros)>,
    /// For each voter, the serial of the last poll that it has answered, and its term then.
    terms: Vec<(PeerId, u64, u64)>,
    /// The same of the leader, with what it said.
    lead: Option<(u64, u64, Lead)>,
}

/// The polls of all ranges.
#[derive(Default)]
pub(super) struct Polls {
    /// Of the last that was sent.
    serial: u64,
    channels: BTreeMap<PeerId, Channel>,
}

#[derive(Default)]
struct Channel {
    /// The serial of the poll that is under way, and when it was sent.
    open: Option<(u64, Micros)>,
    wanted: Vec<RangeId>,
}

impl Polls {
    /// Serials must not repeat after a restart, or a late answer could pass for a new one.
    pub(super) fn after(serial: u64) -> Self {
        Self { serial, channels: BTreeMap::new() }
    }

    pub(super) fn is_active(&self) -> bool {
        !self.channels.is_empty()
    }

    /// Returns whether `serial` is that of a poll which is under way, or was until lately.
    pub(super) fn close(&mut self, peer: PeerId, serial: u64) -> bool {
        self.channels.entry(peer).and_modify(|channel| _ = channel.open.take_if(|(open, _)| *open == serial));
        self.serial.checked_sub(serial).is_some_and(|since| since < 1 << 24)
    }

    pub(super) fn send(&mut self, core: &Core, post: &mut Post) {
        self.channels.retain(|&peer, channel| {
            if channel.open.is_none() && !channel.wanted.is_empty() {
                self.serial += 1;
                channel.open = Some((self.serial, core.clock.now()));
                post.send(peer, Message::Poll(self.serial, std::mem::take(&mut channel.wanted)));
            }
            channel.open.is_some()
        });
    }

    pub(super) fn beat(&mut self, core: &mut Core) {
        for (&peer, channel) in &mut self.channels {
            if channel
                .open
                .take_if(|(_, sent)| core.clock.since(*sent) > core.clock.beats(APPEND_BEATS))
                .is_some()
            {
                core.suspect(peer);
            }
        }
    }

    pub(super) fn want(&mut self, peer: PeerId, range: RangeId) {
        let wanted = &mut self.channels.entry(peer).or_default().wanted;
        if !wanted.contains(&range) {
            wanted.push(range);
        }
    }
}

impl Reads {
    pub(super) fn is_empty(&self) -> bool {
        self.unconfirmed.is_empty() && self.confirmed.is_empty()
    }
}

impl Replica {
    pub(super) fn begin_read(&mut self, core: &Core, polls: &mut Polls, lookup: Lookup) {
        if self.reads.unconfirmed.len() + self.reads.confirmed.len() < MAX_WAITING {
            self.reads.unconfirmed.push_back((polls.serial + 1, lookup, core.clock.now()));
            self.poll(core, polls, false);
        }
    }

    /// Asks no more voters than it needs, unless it `is_repeat`.
    fn poll(&self, core: &Core, polls: &mut Polls, is_repeat: bool) {
        let (members, leader) = (self.group.members(), self.leader(core));
        let mut asked = Vec::from_iter(leader.into_iter().chain([core.id]));
        let is_prompt = |peer| match &self.role {
            Role::Leader(leadership) => {
                leadership.follower(peer).is_some_and(|follower| follower.is_prompt())
            }
            _ => false,
        };
        for peer in members.electorate().filter(|&peer| is_prompt(peer) && core.trusts(peer)) {
            if !members.is_majority(|peer| asked.contains(&peer)) {
                asked.push(peer);
            }
        }
        if is_repeat || !members.is_majority(|peer| asked.contains(&peer)) {
            asked.extend(members.electorate());
        }
        for peer in asked.into_iter().filter(|&peer| peer != core.id && !core.is_absent(peer)) {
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
        core: &Core,
        from: PeerId,
        serial: u64,
        Stand { term, lead, .. }: Stand,
    ) {
        self.observe(core, from, term);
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
    pub(super) fn next_read(&mut self, core: &Core) -> Option<Lookup> {
        if self.reads.confirmed.is_empty() && !self.reads.unconfirmed.is_empty() {
            self.confirm_reads(core);
        }
        // An entry that is being applied in steps leaves the store between two states.
        let applied = self.has_applied_all().then_some(self.state.applied.index)?;
        self.reads.confirmed.pop_front_if(|(index, ..)| *index <= applied).map(|(_, lookup, _)| lookup)
    }

    fn confirm_reads(&mut self, core: &Core) {
        let own = self.lead().map(|lead| (u64::MAX, self.group.term(), lead));
        let Reads { unconfirmed, confirmed, terms, lead } = &mut self.reads;
        let Some((heard, term, lead)) = own.as_ref().or(lead.as_ref()) else { return };
        let is_confirmed = |&mut (least, ..): &mut (u64, Lookup, Micros)| {
            let has_answered = |peer| terms.iter().any(|it| it.0 == peer && it.1 >= least && it.2 <= *term);
            let is_no_further =
                |peer| if peer == core.id { self.group.term() <= *term } else { has_answered(peer) };
            *heard >= least && lead.members.is_majority(is_no_further)
        };
        while let Some((_, lookup, since)) = unconfirmed.pop_front_if(is_confirmed) {
            confirmed.push_back((lead.committed.index, lookup, since));
        }
    }

    /// Polls again for reads that have had no answer, and drops those whose origins will have asked elsewhere.
    pub(super) fn watch_reads(&mut self, core: &Core, polls: &mut Polls) {
        for queue in [&mut self.reads.unconfirmed, &mut self.reads.confirmed] {
            while queue.pop_front_if(|(.., since)| core.clock.since(*since) > core.query_deadline()).is_some()
            {
            }
        }
        let waited = self.reads.unconfirmed.front().map_or(0, |&(.., since)| core.clock.since(since));
        if waited >= core.clock.beats(1) {
            self.poll(core, polls, true);
        }
        if waited >= core.clock.rounds(1) {
            self.leadership().into_iter().for_each(|leadership| leadership.call_all());
        }
    }

    /// Has the reads that wait start over.
    pub(super) fn hold_reads(&mut self, core: &Core) {
        let Reads { unconfirmed, confirmed, .. } = std::mem::take(&mut self.reads);
        unconfirmed.into_iter().chain(confirmed).for_each(|(_, lookup, _)| self.hold(core, lookup));
    }
}
