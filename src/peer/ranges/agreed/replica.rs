//! One peer's copy of one range: its log, the state that it has applied, and its role.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::context::Context;
use super::copy::Copy;
use super::descriptor::{Descriptor, RangeId, sorted};
use super::entry::State;
use super::gauge::Gauge;
use super::group::{Ballot, Group, Run};
use super::history::History;
use super::leadership::Leadership;
use super::message::Goal;
use super::polls::Reads;
use super::post::Post;
use crate::key::{Range, RangeSet};
use crate::peer::data::Lookup;
use crate::peer::io::timeouts::CUT_OFF_ROUNDS;
use crate::peer::io::{Io, Micros};
use crate::routing::PeerId;

pub(super) struct Replica {
    pub state: State,
    pub group: Group,
    pub role: Role,
    /// `None` if it has all the keys that `state` stands for.
    pub copy: Option<Copy>,
    /// `None` once it has applied what it missed while its peer was down.
    pub backlog: Option<Backlog>,
    /// What it is to bring about if it leads, and since when.
    pub goal: Option<(Goal, Micros)>,
    /// The same for the pieces of a split that it has logged.
    pub goals_of_pieces: Vec<(RangeId, Goal)>,
    pub reads: Reads,
    /// Requests that it can neither serve nor pass on just now, and since when.
    pub held: Vec<(Lookup, Micros)>,
    /// When they were last tried: who led, what it had applied, and whether it took entries.
    pub tried_under: (Option<PeerId>, u64, bool),
    /// The count of the store's changes by which its log and its vote are synced.
    pub logged: u64,
    /// The index up to which its leader has said that the log can be cut.
    pub cut: u64,
    pub gauge: Gauge,
    pub history: History,
}

/// What it has missed while its peer was down.
#[derive(Clone, Copy)]
pub(super) enum Backlog {
    Unknown,
    /// The index that was committed when it asked.
    UpTo(u64),
}

pub(super) enum Role {
    Leaderless(Leaderless),
    Follower { leader: PeerId },
    Leader(Box<Leadership>),
}

pub(super) struct Leaderless {
    /// When it last knew of one.
    pub since: Micros,
    /// When it next looks for a leader, once that has been decided.
    pub next_try: Option<Micros>,
    pub tries: u32,
    /// Those who have said at this try that they would vote for it.
    pub backers: Vec<PeerId>,
    /// Those who have said since this try that they have no replica, and have been sent a snapshot.
    pub absent: Vec<PeerId>,
    /// The voters of a later descriptor that it has heard of. They may be all that stands between it and the leader.
    pub later_voters: Vec<PeerId>,
}

impl Leaderless {
    pub(super) fn from(since: Micros) -> Self {
        let (backers, absent, later_voters) = Default::default();
        Self { since, next_try: None, tries: 0, backers, absent, later_voters }
    }
}

impl Replica {
    /// With an empty log after `state`.
    pub(super) fn new(cx: &Context, state: State, ballot: Ballot, missing: RangeSet) -> Self {
        let group = Group::new(cx.id, ballot, &state.descriptor.members, &Run::empty(state.applied));
        Self::of(cx, state, group, Copy::of(missing))
    }

    pub(super) fn of(cx: &Context, state: State, group: Group, copy: Option<Copy>) -> Self {
        let role = Role::Leaderless(Leaderless::from(cx.io.now()));
        let (backlog, goal, goals_of_pieces, reads, held, tried_under, logged, cut, gauge, history) =
            Default::default();
        Self {
            state,
            group,
            role,
            copy,
            backlog,
            goal,
            goals_of_pieces,
            reads,
            held,
            tried_under,
            logged,
            cut,
            gauge,
            history,
        }
    }

    pub(super) fn id(&self) -> RangeId {
        self.state.descriptor.id
    }

    pub(super) fn descriptor(&self) -> &Descriptor {
        &self.state.descriptor
    }

    pub(super) fn range(&self) -> &Range {
        &self.state.descriptor.range
    }

    pub(super) fn is_complete(&self) -> bool {
        self.copy.is_none()
    }

    /// Whether it has applied all that it knows to be committed.
    pub(super) fn has_applied_all(&self) -> bool {
        self.state.applied.index >= self.group.committed().index
    }

    pub(super) fn leader(&self, cx: &Context) -> Option<PeerId> {
        match self.role {
            Role::Leaderless(_) => None,
            Role::Follower { leader } => Some(leader),
            Role::Leader(_) => Some(cx.id),
        }
    }

    pub(super) fn leadership(&mut self) -> Option<&mut Leadership> {
        if let Role::Leader(leadership) = &mut self.role { Some(leadership) } else { None }
    }

    /// The other members, as of the end of its log.
    pub(super) fn other_replicas(&self, cx: &Context) -> impl Iterator<Item = PeerId> + Clone + use<'_> {
        let own = cx.id;
        self.group.members().all().filter(move |&peer| peer != own)
    }

    /// Those who may know of a leader when it has none.
    pub(super) fn informants(&self, cx: &Context) -> Vec<PeerId> {
        let later = if let Role::Leaderless(it) = &self.role { &it.later_voters[..] } else { &[] };
        sorted(self.other_replicas(cx).chain(later.iter().copied().filter(|&peer| peer != cx.id)))
    }

    /// Whether it has had no leader for `span`.
    pub(super) fn is_leaderless_for(&self, cx: &Context, span: Micros) -> bool {
        matches!(&self.role, Role::Leaderless(leaderless) if cx.io.since(leaderless.since) >= span)
    }

    pub(super) fn is_cut_off(&self, cx: &Context) -> bool {
        self.is_leaderless_for(cx, cx.io.rounds(CUT_OFF_ROUNDS))
    }

    /// The voter with the greatest claim should lead. Unless a rule has chosen one, claims are hashes, so that leaders
    /// are spread evenly, and all replicas see the same without a word.
    pub(super) fn claims(&self, io: &Io) -> impl Fn(PeerId) -> u64 + use<> {
        let (chosen, id) = (self.chosen_leader(io), self.id());
        move |peer| {
            if chosen == Some(peer) { u64::MAX } else { xxh3_64_with_seed(&peer.0.to_be_bytes(), id.0) }
        }
    }

    /// A choice lapses with the rules that made it.
    pub(super) fn chosen_leader(&self, io: &Io) -> Option<PeerId> {
        self.state.chosen_leader.filter(|it| it.rules == io.rules().digest()).map(|it| it.peer)
    }

    /// Once a round. Keys that are being copied are no growth.
    pub(super) fn take_readings(&mut self, cx: &Context) {
        if self.is_complete() {
            let bounds = &self.state.descriptor.range;
            self.gauge.read(bounds, cx.data.store().summary(bounds).load(cx.io.settings().load_unit) as f64);
        }
    }

    /// Follows a change of the group's term, vote or log.
    pub(super) fn save_log(&mut self, cx: &mut Context, post: &mut Post) {
        if self.group.take_unsaved() {
            self.logged = post.save(cx, self.id());
            let (last, logged) = (self.group.last().index, self.logged);
            self.leadership().into_iter().for_each(|leadership| leadership.note_logged(last, logged));
        }
    }

    /// What this event says waits until its log and its vote are synced.
    pub(super) fn promise_log(&mut self, cx: &mut Context, post: &mut Post) {
        self.save_log(cx, post);
        post.promise(self.logged);
    }
}
