//! The peer's home on a network: real time, frames, and a disk that effects must wait for.

mod belonging;
mod commit;
mod departure;
mod errands;
mod history;
mod hot_ranges;
mod inquiry;
mod loss;
mod report;
mod rules;
mod scans;

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::{ActorContext, Addr, AsyncContext, Context};
use tokio::sync::watch;

use super::cursors::Cursors;
use super::data_dir::{Identity, identity_note, rules_note, save_range};
use super::disk_threads::News;
use super::mesh::{Arrival, Mesh, Permit, explain_twin};
use super::space::{Level, Space};
use super::status::{Counters, Sample};
use super::wire::{Frame, MAX_CLOCK_ERROR, Membership};
use crate::actor::{Deliver, Home, InFlight, PeerActor, Visit, WallClock};
use crate::peer::{Effect, Event, Micros, Peer, QueryError, Report};
pub(super) use commit::Commits;
use departure::Departure;
pub(super) use departure::Remainder;
pub(super) use errands::Arrive;
use history::History;
use inquiry::Inquiry;
pub(super) use rules::Governance;
use scans::Scans;

const RECENT_FIRINGS: usize = 32;

pub(super) type NodeActor = PeerActor<Networked>;

/// A node goes down this list, unless a leave is called off, or it is astray or cut off for a time.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Phase {
    /// It serves nothing, since it should be of the cluster of the node at this address.
    Astray(String),
    CatchingUp,
    Ready,
    Leaving,
    Left,
    /// It serves nothing more, for this reason.
    Failed(String),
    /// Another node has its identity, so its process must end.
    Duplicate(String),
}

/// What a node was started with.
pub(super) struct Profile {
    pub cluster: String,
    pub client_address: Option<String>,
    /// Before any cut for lack of space.
    pub capacity: f64,
    pub round: Duration,
}

pub(super) struct Networked {
    mesh: Rc<Mesh>,
    commits: Commits,
    governance: Governance,
    in_flight: Arc<InFlight>,
    phase: watch::Sender<Phase>,
    clock: WallClock,
    profile: Profile,
    departure: Option<Departure>,
    has_left: bool,
    seal_is_due: bool,
    /// Of the frame that is being handled.
    permit: Option<Permit>,
    counters: Counters,
    /// By action, since the rules may change.
    fired: BTreeMap<String, u64>,
    recent: VecDeque<(Micros, usize, String)>,
    samples: VecDeque<Sample>,
    history: History,
    inquiry: Inquiry,
    scans: Scans,
    space: Space,
}

/// Has `visit` run on the actor, after what is already in its mailbox.
pub(super) fn visit(
    actor: &Addr<NodeActor>,
    visit: impl FnOnce(&mut NodeActor, &mut Context<NodeActor>) + Send + 'static,
) {
    actor.do_send(Visit(Box::new(visit)));
}

pub(super) fn receive(actor: &Addr<NodeActor>, arrival: Arrival) {
    match arrival {
        Arrival::Frame(_, Frame::Peer(envelope), permit) => {
            actor.do_send(Arrive(Some(permit), Event::Message(envelope)))
        }
        Arrival::Frame(from, frame, permit) => visit(actor, move |actor, context| {
            if let Frame::Listings(listings) = &frame {
                // The sender's own says which cluster the others are of.
                actor.home.mesh.learn(listings.iter().filter(|it| it.id == from).cloned().collect());
            }
            if !actor.heeds(from, context) {
                return;
            }
            match frame {
                Frame::Listings(listings) => actor.home.mesh.learn(listings),
                Frame::ClusterRules(cluster_rules) => actor.consider_cluster_rules(*cluster_rules, context),
                Frame::AcceptLoss(ranges) => actor.accept_loss(&ranges, context),
                Frame::Reclaim(range) => actor.reclaim(range, context),
                Frame::WhereIs(cursor) => actor.home.tell_position(from, cursor),
                Frame::Position(cursor, position) => actor.home.hear_position(from, cursor, position),
                Frame::HistoryOf(key) => actor.tell_history(from, key),
                Frame::History(key, operations) => actor.hear_history(from, &key, &operations),
                other => actor.take_part_in_inquiry(from, other),
            }
            drop(permit);
        }),
        Arrival::Unreadable(from) => visit(actor, move |actor, _| {
            actor.home.mesh.complain(format!("dropped a frame from peer {from} that cannot be read"));
        }),
        Arrival::Twin(address) => visit(actor, move |actor, _| {
            actor.home.fall_silent(QueryError::Stopped, Phase::Duplicate(explain_twin(&address)));
        }),
        Arrival::Met(peer) => actor.do_send(Deliver(None, Event::Introduce(peer))),
        Arrival::Claimed => actor.do_send(Deliver(None, Event::Wake)),
        Arrival::BookChanged => visit(actor, |actor, context| {
            actor.save(context);
            actor.name_members(context);
            actor.review_rules(context);
        }),
    }
}

impl Networked {
    pub(super) fn new(
        mesh: Rc<Mesh>,
        commits: Commits,
        governance: Governance,
        in_flight: Arc<InFlight>,
        phase: watch::Sender<Phase>,
        clock: WallClock,
        profile: Profile,
    ) -> Self {
        let scans = Scans::new(Cursors::new(mesh.own_id(), mesh.run_id() as u32));
        Self {
            mesh,
            commits,
            governance,
            in_flight,
            phase,
            clock,
            profile,
            departure: None,
            has_left: false,
            seal_is_due: false,
            permit: None,
            counters: Counters::default(),
            fired: BTreeMap::new(),
            recent: VecDeque::new(),
            samples: VecDeque::new(),
            history: History::default(),
            inquiry: Inquiry::default(),
            scans,
            space: Space::default(),
        }
    }

    pub(super) fn now(&self) -> Micros {
        self.clock.now()
    }

    /// Behind whatever is in the mailbox, so that those events share the sync.
    fn seal_soon(&mut self, peer: &Peer, context: &mut Context<NodeActor>) {
        if self.commits.group.is_due(peer.store().changes())
            && !std::mem::replace(&mut self.seal_is_due, true)
        {
            visit(&context.address(), NodeActor::seal);
        }
    }

    fn release(&mut self, effect: Effect) {
        match effect {
            Effect::Send(to, envelope) => {
                self.counters.messages_sent += 1;
                self.mesh.send(to, Frame::Peer(envelope));
            }
            Effect::Answer(ticket, answer) => {
                self.counters.queries += 1;
                self.counters.queries_failed += u64::from(answer.is_err());
                self.in_flight.answer(ticket, answer);
            }
            Effect::Left => drop(self.phase.send_replace(Phase::Left)),
            _ => {}
        }
    }

    fn note_firing(&mut self, peer: &Peer, rule: usize, reassigned: bool) {
        let action = &peer.rules().action_of(rule).name;
        *self.fired.entry(action.clone()).or_default() += 1;
        if reassigned {
            self.recent.truncate(RECENT_FIRINGS - 1);
            self.recent.push_front((self.clock.now(), rule, action.clone()));
            // The other rules change ranges too often for a line each.
            if peer.rules().settings().replicas > 1 && !peer.rules().is_by_range() {
                tracing::info!(peer = peer.id().0, %action, "changing ranges");
            }
        }
    }

    fn follow_phase(&mut self, peer: &Peer) {
        let next = match (&*self.phase.borrow(), self.mesh.claimant()) {
            (Phase::CatchingUp | Phase::Ready, Some(claimant)) => Phase::Astray(claimant),
            (Phase::Astray(_), None) => Phase::CatchingUp,
            (Phase::CatchingUp | Phase::Ready, _) if peer.card().leaving => Phase::Leaving,
            (Phase::Leaving, _) if !peer.card().leaving => Phase::CatchingUp,
            (Phase::CatchingUp, _) if peer.has_caught_up() => Phase::Ready,
            (Phase::Ready, _) if peer.serves_nothing() => Phase::CatchingUp,
            _ => return,
        };
        match &next {
            Phase::Astray(claimant) => tracing::error!("{}", QueryError::WrongCluster(claimant.clone())),
            Phase::CatchingUp => tracing::info!(peer = peer.id().0, "catching up"),
            Phase::Ready => tracing::info!(peer = peer.id().0, "ready"),
            _ => tracing::info!(peer = peer.id().0, "leaving"),
        }
        self.phase.send_replace(next);
    }

    /// Keeps what greetings say of the peer up to date.
    pub(super) fn follow_standing(&self, peer: &Peer) {
        let membership = match (peer.has_joined(), peer.knows_nobody()) {
            (false, _) => Membership::New,
            (true, true) => Membership::Alone,
            (true, false) => Membership::Member,
        };
        let (_, lead_before) = self.mesh.standing.replace((membership, peer.clock_lead()));
        if peer.clock_lead().saturating_sub(lead_before) > MAX_CLOCK_ERROR {
            let hours = peer.clock_lead() / MAX_CLOCK_ERROR;
            tracing::warn!(
                "this node's clock is {hours} h behind the fastest that the cluster has had, and it goes by that one"
            );
        }
    }

    /// Nothing that the peer has done since the last sync may be seen, so it falls silent for good.
    fn fail(&mut self, fault: String) {
        let phase = Phase::Failed(format!("the disk has failed: {fault}"));
        if self.fall_silent(QueryError::Storage(fault.clone()), phase) {
            tracing::error!(
                "the disk has failed, so this node serves nothing until it is restarted: {fault}. If its data is \
                 damaged, start it on an empty directory with --join, or with --salvage if it has the only copy"
            );
        }
    }

    /// Returns whether that is news.
    fn fall_silent(&mut self, refusal: QueryError, phase: Phase) -> bool {
        let is_news = self.commits.abandon();
        if is_news {
            self.in_flight.close(refusal);
            self.mesh.is_deaf.set(true);
            self.phase.send_replace(phase);
        }
        is_news
    }
}

impl NodeActor {
    /// Has the next batch save the node's identity, address book and rules.
    fn save(&mut self, context: &mut Context<Self>) {
        self.home.commits.group.save();
        self.home.seal_soon(&self.peer, context);
    }

    fn seal(&mut self, _: &mut Context<Self>) {
        self.peer.take_notes().into_iter().for_each(|note| save_range(&self.home.commits.disk, note));
        let (home, peer) = (&mut self.home, &self.peer);
        home.seal_is_due = false;
        let identity = || {
            let listings = home.mesh.book.borrow().listings();
            Identity { id: peer.id(), key_space: peer.rules().key_space(), peer: peer.saved(), listings }
        };
        home.commits.seal(peer.store(), || {
            let has_new_rules = std::mem::take(&mut home.governance.is_unsaved) || home.has_left;
            let rules =
                has_new_rules.then(|| rules_note((!home.has_left).then_some(&home.governance.stored)));
            rules.into_iter().chain([identity_note((!home.has_left).then(identity))]).collect()
        });
    }

    pub(super) fn hear_from_disk(&mut self, news: News, context: &mut Context<Self>) {
        match news {
            News::Committed(outcome) => self.committed(outcome, context),
            News::Space(space) => self.follow_space(space, context),
        }
    }

    fn follow_space(&mut self, space: Space, context: &mut Context<Self>) {
        if std::mem::replace(&mut self.home.space, space).level != space.level {
            match space.warning() {
                Some(warning) => tracing::warn!("{warning}"),
                None => tracing::info!("the disk has room again"),
            }
        }
        let (capacity, is_full) = (self.home.profile.capacity * space.share(), space.level == Level::Full);
        let card = self.peer.card();
        if (card.capacity, card.is_full) != (capacity, is_full) {
            self.step(None, Event::Capacity { capacity, is_full }, context);
        }
    }

    fn committed(&mut self, outcome: Result<(), String>, context: &mut Context<Self>) {
        if let Err(fault) = outcome {
            return self.home.fail(fault);
        }
        self.home.counters.syncs += 1;
        self.home.commits.committed().into_iter().for_each(|effect| self.home.release(effect));
        self.home.seal_soon(&self.peer, context);
    }

    /// Whatever has been acknowledged is on disk already, so there is nothing to wait for.
    pub(super) fn stop(&mut self, context: &mut Context<Self>) {
        self.home.commits.abandon();
        context.stop();
    }
}

impl Home for Networked {
    type Postmark = Option<Permit>;

    fn arrive(&mut self, permit: Option<Permit>) -> Micros {
        self.permit = permit;
        self.clock.now()
    }

    fn clock_step(&mut self) -> Option<i64> {
        self.clock
            .take_step()
            .inspect(|step| tracing::info!("the machine's clock has jumped by {:+.1} s", *step as f64 / 1e6))
    }

    fn carry_out(&mut self, peer: &mut Peer, effects: &mut Vec<Effect>, context: &mut Context<NodeActor>) {
        let (peer, permit) = (peer, self.permit.take());
        self.commits.fault().into_iter().for_each(|fault| self.fail(fault));
        if self.commits.is_abandoned() {
            return effects.clear();
        }
        if effects.iter().any(|effect| matches!(effect, Effect::Left)) {
            self.has_left = true;
            self.mesh.announce(None);
        }
        // A meeting comes about once a round, which is often enough to see whether a wish can be granted.
        let has_met = effects.iter().any(|effect| matches!(effect, Effect::Report(Report::Met)));
        self.commits.charge(peer.store().changes(), permit);
        self.commits.group.hold_back(peer.store().changes(), effects);
        for effect in effects.drain(..) {
            match effect {
                Effect::Wake(delay) => PeerActor::wake_after(context, delay),
                Effect::Errand(errand, work) => self.run_errand(errand, work, context.address()),
                Effect::Report(Report::Fired { rule, reassigned }) => {
                    self.note_firing(peer, rule, reassigned)
                }
                Effect::Report(Report::Received { entries, bytes, .. }) => {
                    self.counters.keys_moved_in += entries;
                    self.counters.bytes_moved_in += bytes;
                }
                Effect::Decided(decision) => self.note_decision(peer, decision),
                other => self.release(other),
            }
        }
        self.seal_soon(peer, context);
        self.follow_phase(peer);
        self.follow_standing(peer);
        self.follow_affiliation(peer);
        if let Some(is_paused) = self.departure.as_mut().and_then(|departure| departure.change_of_pause(peer))
        {
            context.address().do_send(Deliver(None, Event::Pause(is_paused)));
        }
        if self.governance.lags_behind(peer) || (has_met && self.governance.wants_change()) {
            visit(&context.address(), NodeActor::review_rules);
        }
    }
}

impl Drop for Networked {
    /// actix swallows a panic with its actor, and clients would wait for that actor for ever.
    fn drop(&mut self) {
        self.in_flight.close(QueryError::Stopped);
        if std::thread::panicking() {
            self.phase.send_replace(Phase::Failed("the peer has crashed".to_owned()));
        }
    }
}
