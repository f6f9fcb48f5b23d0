//! One replica's part in Raft: its term, its vote and its log.
//!
//! `noraft` makes every decision of the consensus, and keeps the positions of the entries. This keeps their contents,
//! and checks what it hands over, since `noraft` trusts its input. What is sent to whom, and when, is left to the callers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use noraft::{ClusterConfig, Log, LogEntries, LogIndex, LogPosition, Message, Node, NodeId, Term};
use serde::{Deserialize, Serialize};

use super::descriptor::{Members, Position};
use super::entry::{Change, LogEntry};
use super::invariant::check;
use crate::routing::PeerId;

pub(super) struct Group {
    node: Node,
    /// By index.
    changes: BTreeMap<u64, Arc<Change>>,
    bytes: usize,
    /// As of the last entry, committed or not.
    members: Members,
    /// We may have heard of more than the node has.
    committed: u64,
    /// The term, the vote or the log has changed since this was last taken.
    is_unsaved: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Ballot {
    pub term: u64,
    pub vote: Option<PeerId>,
}

/// Entries of a log, and the position before them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Run {
    pub after: Position,
    pub entries: Vec<LogEntry>,
}

impl Group {
    /// A follower. Everything before `log` is committed, and has left these `members`.
    pub(super) fn new(id: PeerId, ballot: Ballot, members: &Members, log: &Run) -> Self {
        let entries = Log::new(config_of(members), log.to_raft());
        let term = Term::new(ballot.term.max(log.last().term));
        let node =
            Node::restart(NodeId::new(id.0), term, ballot.vote.map(|peer| NodeId::new(peer.0)), entries);
        let (changes, members, committed) = (BTreeMap::new(), members.clone(), log.after.index);
        let mut group = Self { node, changes, bytes: 0, members, committed, is_unsaved: true };
        group.keep_contents_of(log);
        group.follow_node();
        group
    }

    pub(super) fn ballot(&self) -> Ballot {
        Ballot { term: self.term(), vote: self.node.voted_for().map(|node| PeerId(node.get())) }
    }

    pub(super) fn term(&self) -> u64 {
        self.node.current_term().get()
    }

    pub(super) fn is_leader(&self) -> bool {
        self.node.role().is_leader()
    }

    pub(super) fn members(&self) -> &Members {
        &self.members
    }

    /// The position before the first entry that is kept.
    pub(super) fn start(&self) -> Position {
        self.node.log().snapshot_position().into()
    }

    pub(super) fn last(&self) -> Position {
        self.node.log().last_position().into()
    }

    pub(super) fn committed(&self) -> Position {
        self.position_of(self.committed).unwrap_or(self.start())
    }

    pub(super) fn contains(&self, position: Position) -> bool {
        self.position_of(position.index) == Some(position)
    }

    /// About how much memory the entries take.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn take_unsaved(&mut self) -> bool {
        std::mem::take(&mut self.is_unsaved)
    }

    pub(super) fn entry(&self, index: u64) -> Option<(Position, LogEntry)> {
        let entry = match self.node.log().entries().get_entry(LogIndex::new(index))? {
            noraft::LogEntry::Term(term) => LogEntry::Term(term.get()),
            noraft::LogEntry::ClusterConfig(config) => LogEntry::Members(members_of(&config)),
            noraft::LogEntry::Command => LogEntry::Change(self.changes.get(&index)?.clone()),
        };
        Some((self.position_of(index)?, entry))
    }

    /// The entries after the index `after` and up to `until`, for as long as `fits` says so.
    pub(super) fn run(&self, after: u64, until: u64, fits: impl FnMut(&LogEntry) -> bool) -> Option<Run> {
        let entries = (after + 1..=until).map_while(|index| self.entry(index)).map(|(_, entry)| entry);
        Some(Run { after: self.position_of(after)?, entries: entries.take_while(fits).collect() })
    }

    /// Some replica knows that `position` is committed.
    pub(super) fn learn_commit(&mut self, position: Position) {
        if self.contains(position) {
            self.committed = self.committed.max(position.index);
        }
    }

    /// Another replica is in `term`.
    pub(super) fn observe(&mut self, from: PeerId, term: u64) {
        if term > self.term() {
            self.hear_vote(from, term, false);
        }
    }

    pub(super) fn campaign(&mut self) {
        self.node.handle_election_timeout();
        self.follow_node();
    }

    /// Returns whether `from` has our vote in `term`.
    pub(super) fn vote(&mut self, from: PeerId, term: u64, last: Position) -> bool {
        let (candidate, last_position) = (NodeId::new(from.0), last.into());
        self.step(term, |term| Message::RequestVoteCall { from: candidate, term, last_position });
        let reply = self.node.actions().send_messages.get(&candidate);
        let is_granted = matches!(reply, Some(Message::RequestVoteReply { vote_granted: true, .. }));
        self.follow_node();
        is_granted
    }

    pub(super) fn hear_vote(&mut self, from: PeerId, term: u64, vote_granted: bool) {
        self.step(term, |term| Message::RequestVoteReply { from: NodeId::new(from.0), term, vote_granted });
        self.follow_node();
    }

    /// Takes what it can of a leader's entries.
    pub(super) fn append(&mut self, from: PeerId, term: u64, committed: Position, run: &Run) {
        let contradicts = |position: Position| {
            position.index <= self.committed
                && self.position_of(position.index).is_some_and(|ours| ours != position)
        };
        let is_faithful =
            || !run.positions().map(|(position, _)| position).chain([run.after]).any(contradicts);
        if !check(run.is_sound(term) && is_faithful(), "a leader's log lacks a committed entry") {
            return;
        }
        let (from, commit_index, before) = (NodeId::new(from.0), LogIndex::new(committed.index), self.last());
        self.step(term, |term| Message::AppendEntriesCall {
            from,
            term,
            commit_index,
            entries: run.to_raft(),
        });
        self.is_unsaved |= self.last() != before;
        self.keep_contents_of(run);
        self.follow_node();
        self.learn_commit(committed);
    }

    /// A follower in `term` has synced our log up to `held`.
    pub(super) fn acknowledge(&mut self, from: PeerId, term: u64, held: Position) {
        let (from, last_position) = (NodeId::new(from.0), held.into());
        self.step(term, |term| Message::AppendEntriesReply { from, term, last_position });
        self.follow_node();
    }

    /// Returns the entry's index, if we lead.
    pub(super) fn propose(&mut self, change: Change) -> Option<u64> {
        let index = Some(self.node.propose_command()).filter(|position| !position.is_invalid())?.index.get();
        self.bytes += change.bytes();
        self.changes.insert(index, Arc::new(change));
        self.follow_node();
        Some(index)
    }

    /// Once a change of voters has been committed, the node itself adds the entry that ends it.
    pub(super) fn propose_members(&mut self, members: &Members) {
        self.node.propose_config(config_of(members));
        self.follow_node();
    }

    /// Goes on as a follower in the same term.
    pub(super) fn step_down(&mut self) {
        self.restart(self.node.log().clone());
    }

    /// A leader that has logged its own removal and lost the lead may not stand again, and would refuse its vote
    /// to all who lack that entry. No majority counts its copy of the entries from there on, so it can drop them.
    pub(super) fn retract_own_removal(&mut self) {
        let own = PeerId(self.node.id().get());
        let is_removal = |index: &u64| matches!(self.entry(*index), Some((_, LogEntry::Members(members))) if !members.includes(own));
        if !self.members.includes(own)
            && let Some(removal) = (self.committed + 1..=self.last().index).find(is_removal)
        {
            let mut entries = self.node.log().entries().clone();
            entries.truncate((removal - 1 - self.start().index) as usize);
            self.restart(Log::new(self.node.log().snapshot_config().clone(), entries));
            self.is_unsaved = true;
        }
    }

    /// Forgets the entries up to `index`, which have been applied.
    pub(super) fn cut(&mut self, index: u64) {
        let found = self.node.log().get_position_and_config(LogIndex::new(index));
        if index > self.start().index
            && let Some((position, config)) = found.map(|(position, config)| (position, config.clone()))
            && self.node.handle_snapshot_installed(position, config)
        {
            while let Some(first) = self.changes.first_entry().filter(|first| *first.key() <= index) {
                self.bytes -= first.remove().bytes();
            }
        }
    }

    /// The index up to which the log must be cut to take no more than `bytes`.
    pub(super) fn cut_for(&self, bytes: usize) -> u64 {
        let mut left = self.bytes;
        let excess = self.changes.iter().take_while(|(_, change)| {
            let is_too_much = left > bytes;
            left -= change.bytes();
            is_too_much
        });
        excess.last().map_or(0, |(&index, _)| index)
    }

    fn position_of(&self, index: u64) -> Option<Position> {
        Some(Position { term: self.node.log().entries().get_term(LogIndex::new(index))?.get(), index })
    }

    fn restart(&mut self, log: Log) {
        self.node = Node::restart(self.node.id(), self.node.current_term(), self.node.voted_for(), log);
        self.follow_node();
    }

    fn step(&mut self, term: u64, message: impl FnOnce(Term) -> Message) {
        if (Position { term, index: 0 }).is_sound() {
            check(self.node.handle_message(&message(Term::new(term))).is_ok(), "a log has lost its start");
        }
    }

    fn keep_contents_of(&mut self, run: &Run) {
        let start = self.start().index;
        for (position, entry) in run.positions().filter(|(position, _)| position.index > start) {
            let replaced = match entry {
                _ if !self.contains(position) => return,
                LogEntry::Change(change) => {
                    self.bytes += change.bytes();
                    self.changes.insert(position.index, change.clone())
                }
                _ => self.changes.remove(&position.index),
            };
            self.bytes -= replaced.map_or(0, |change| change.bytes());
        }
    }

    fn follow_node(&mut self) {
        let actions = std::mem::take(self.node.actions_mut());
        self.is_unsaved |=
            actions.save_current_term || actions.save_voted_for || actions.append_log_entries.is_some();
        let last = self.last().index;
        while let Some(dropped) = self.changes.last_entry().filter(|change| *change.key() > last) {
            self.bytes -= dropped.remove().bytes();
        }
        check(self.committed <= last, "a committed entry has been dropped");
        self.committed = self.committed.max(self.node.commit_index().get()).min(last);
        let (config, Members { voters, incoming, learners }) = (self.node.config(), &self.members);
        let is_same = |nodes: &BTreeSet<NodeId>, peers: &[PeerId]| peers_of(nodes).eq(peers.iter().copied());
        if !(is_same(&config.voters, voters)
            && is_same(&config.new_voters, incoming)
            && is_same(&config.non_voters, learners))
        {
            self.members = members_of(config);
        }
    }
}

impl Run {
    pub(super) fn empty(after: Position) -> Self {
        Self { after, entries: Vec::new() }
    }

    pub(super) fn last(&self) -> Position {
        self.positions().last().map_or(self.after, |(position, _)| position)
    }

    pub(super) fn bytes(&self) -> usize {
        self.entries.iter().map(LogEntry::bytes).sum()
    }

    /// Whether a leader in `term` could have sent it.
    pub(super) fn is_sound(&self, term: u64) -> bool {
        let mut latest = self.after.term;
        let is_sound = |entry: &LogEntry| match entry {
            LogEntry::Term(next) => std::mem::replace(&mut latest, *next) < *next,
            LogEntry::Members(members) => members.is_sound(),
            LogEntry::Change(_) => true,
        };
        self.after.is_sound() && self.entries.iter().all(is_sound) && latest <= term
    }

    fn positions(&self) -> impl Iterator<Item = (Position, &LogEntry)> {
        self.entries.iter().scan(self.after, |position, entry| {
            let term = if let LogEntry::Term(term) = entry { *term } else { position.term };
            *position = Position { term, index: position.index.saturating_add(1) };
            Some((*position, entry))
        })
    }

    fn to_raft(&self) -> LogEntries {
        let to_raft = |entry: &LogEntry| match entry {
            LogEntry::Term(term) => noraft::LogEntry::Term(Term::new(*term)),
            LogEntry::Members(members) => noraft::LogEntry::ClusterConfig(config_of(members)),
            LogEntry::Change(_) => noraft::LogEntry::Command,
        };
        LogEntries::from_iter(self.after.into(), self.entries.iter().map(to_raft))
    }
}

impl From<LogPosition> for Position {
    fn from(position: LogPosition) -> Self {
        Self { term: position.term.get(), index: position.index.get() }
    }
}

impl From<Position> for LogPosition {
    fn from(position: Position) -> Self {
        Self::new(Term::new(position.term), LogIndex::new(position.index))
    }
}

fn config_of(Members { voters, incoming, learners }: &Members) -> ClusterConfig {
    let nodes = |peers: &[PeerId]| peers.iter().map(|peer| NodeId::new(peer.0)).collect();
    ClusterConfig { voters: nodes(voters), new_voters: nodes(incoming), non_voters: nodes(learners) }
}

fn members_of(config: &ClusterConfig) -> Members {
    let [voters, incoming, learners] =
        [&config.voters, &config.new_voters, &config.non_voters].map(|nodes| peers_of(nodes).collect());
    Members { voters, incoming, learners }
}

fn peers_of(nodes: &BTreeSet<NodeId>) -> impl Iterator<Item = PeerId> {
    nodes.iter().map(|node| PeerId(node.get()))
}
