//! Invitations.
//!
//! An invitation is one question and one answer. The host describes itself and promises nothing;
//! the guest then runs its rules on the two views. Each round a peer invites a random peer, one of
//! its mates and one of its neighbours, and rules may invite more.
//!
//! Where nothing changes, that is mostly wasted, and a rule can let the peer *rest*. It then invites only now and
//! then, except that each replica pings the next. Anything that is left unanswered ends the rest.

use std::sync::Arc;

use rand::seq::{IndexedRandom, IteratorRandom};

use super::context::Context;
use super::gossip;
use super::message::{Gossip, Invite, Message, Offered, Purpose, Reply};
use crate::key::{Key, Range, common_bits};
use crate::peer::io::timeouts::{INVITATION_BEATS, WATCH_ROUNDS};
use crate::peer::io::{Id, Micros, Report, free_if_empty};
use crate::peer::route::Course;
use crate::routing::{Card, PeerId};
use crate::rules::{Addressee, EventId, Occasion, Rest, Survey, View};

const MAX_PENDING: usize = 256;
const SAMPLED_REFERENCES: usize = 6;
const MAX_NAMED_REPLICAS: usize = 64;
const MAX_DIGESTS: usize = 64;

#[derive(Default)]
pub(super) struct Invitations {
    pending: Vec<Invitation>,
    last_mate: u64,
    /// Counts through both sides of every own range.
    next_side: usize,
    /// A visit got lost last round, so the next ones check each hop.
    careful: bool,
    /// What the rules have allowed for the next round.
    rest: Option<Rest>,
    /// Gossip that was sent alone, and has no reply yet.
    chat: Option<Box<Chat>>,
    /// The mate that we watch, until it answers.
    pinged: Option<PeerId>,
}

/// What the rules must hear of.
pub(crate) struct Meeting {
    pub event: EventId,
    pub occasion: Occasion,
    /// The partner is a replica, and has the same keys in some range.
    pub is_in_step: bool,
}

struct Chat {
    id: Id,
    host: PeerId,
    contacts_given: Offered,
}

struct Invitation {
    id: Id,
    /// Unknown for a visit, which goes to whoever owns a key.
    host: Option<PeerId>,
    focus: Key,
    event: EventId,
    forwards: usize,
    sent: Micros,
    contacts_given: Offered,
}

impl Invitations {
    /// Returns whether the peer rests in this round.
    pub(super) fn round(&mut self, cx: &mut Context) -> bool {
        self.suspect_the_unanswering(cx);
        let rest = self
            .rest
            .take()
            .filter(|_| cx.ranges.are_at_rest() && cx.members.suspects().len() == 0)
            .unwrap_or(Rest::NONE);
        // Peers that started together take different turns.
        let turn = cx.members.rounds().wrapping_add(cx.id.0);
        let is_due = |interval: u16| turn.is_multiple_of(interval.into());

        match gossip::begin(cx) {
            Some((host, gossip)) if is_due(rest.strangers) => {
                self.invite(cx, Some(host), EventId::INVITE, 0, None, Some(gossip))
            }
            Some((host, gossip)) => {
                let id = cx.io.fresh_id();
                self.chat = Some(Box::new(Chat { id, host, contacts_given: gossip.contacts.clone() }));
                cx.send(host, Message::Gossip(id, Box::new(gossip)));
            }
            None => {}
        }
        let rests = !is_due(rest.neighbours);
        let in_turn = if rests { None } else { self.next_mate(cx) };
        if in_turn.is_some() {
            self.invite(cx, in_turn, EventId::REPLICA, 0, None, None);
        }
        let is_watching = rest.neighbours > 1 && is_due(WATCH_ROUNDS);
        self.pinged = cx.members.mates().after(cx.id).filter(|&mate| is_watching && Some(mate) != in_turn);
        self.pinged.into_iter().for_each(|mate| cx.send(mate, Message::Ping));
        if !rests && let Some((neighbour, boundary)) = self.next_neighbour(cx) {
            self.invite(cx, Some(neighbour), EventId::NEIGHBOUR, 0, Some(boundary), None);
        }
        rests
    }

    pub(super) fn allow(&mut self, rest: Rest) {
        self.rest = Some(rest);
    }

    pub(super) fn hear_pong(&mut self, from: PeerId) {
        self.pinged.take_if(|mate| *mate == from);
    }

    pub(super) fn conclude_chat(&mut self, cx: &mut Context, host: PeerId, id: Id, answer: Gossip) {
        if let Some(chat) = self.chat.take_if(|chat| (chat.id, chat.host) == (id, host)) {
            gossip::conclude(cx, host, &chat.contacts_given, answer);
        }
    }

    /// Sends an invitation that a rule asked for.
    pub(super) fn follow(&mut self, cx: &mut Context, to: Addressee, event: &str, forwards: usize) {
        let within_bound = forwards <= cx.io.settings().max_forwards;
        let Some(event) = cx.io.rules().event_named(event).filter(|_| within_bound) else { return };
        self.address(cx, to, event, forwards);
    }

    /// Invites a peer that a rule about a range must hear from.
    pub(super) fn call_candidate(&mut self, cx: &mut Context, to: Addressee) {
        self.address(cx, to, EventId::CANDIDATE, 0);
    }

    fn address(&mut self, cx: &mut Context, to: Addressee, event: EventId, forwards: usize) {
        match to {
            Addressee::Peer(host) => self.invite(cx, Some(host), event, forwards, None, None),
            Addressee::OwnerOf(key) => self.invite(cx, None, event, forwards, Some(key), None),
        }
    }

    /// Answers an invitation, and returns the event that it is for the host.
    pub(super) fn host(&mut self, cx: &mut Context, guest: PeerId, invite: Box<Invite>) -> Meeting {
        let is_in_step = take_note(cx, &invite.view);
        let view = cx.view();
        let event = if invite.gossip.is_some() { EventId::INVITED } else { EventId::VISITED };
        let gossip = invite.gossip.map(|theirs| gossip::answer(cx, guest, theirs));
        let references = if invite.near {
            cx.router.table().near(&invite.focus, cx.io.settings().refs_per_level).to_vec()
        } else {
            cx.router.table().sample(SAMPLED_REFERENCES, cx.rng)
        };
        let reply = Reply {
            id: invite.id,
            survey: survey(cx, &view, &invite.view),
            view,
            references,
            referral: referral(cx, guest, &invite.focus),
            stranger: cx.members.contacts().any(cx.rng).filter(|&stranger| stranger != guest),
            missing: if invite.view.card.ranges.is_empty() {
                cx.members.missing().collect()
            } else {
                Vec::new()
            },
            other_replicas: other_replicas(cx, &invite.view.card, &invite.focus),
            digests: digests(cx, &invite.view.card),
            gossip,
        };
        cx.send(guest, Message::Reply(Box::new(reply)));
        let occasion =
            Occasion { partner: Some(invite.view), focus: Some(invite.focus), ..Occasion::default() };
        Meeting { event, occasion, is_in_step }
    }

    /// Takes the answer to an invitation, and returns the event that it stands for.
    pub(super) fn conclude(&mut self, cx: &mut Context, host: PeerId, reply: Box<Reply>) -> Option<Meeting> {
        let at = self.pending.iter().position(|invitation| {
            invitation.id == reply.id && invitation.host.is_none_or(|asked| asked == host)
        })?;
        let invitation = self.pending.swap_remove(at);
        free_if_empty(&mut self.pending);
        let Reply {
            view,
            survey: theirs,
            mut references,
            referral,
            stranger,
            missing,
            other_replicas,
            digests,
            gossip,
            ..
        } = *reply;
        missing.into_iter().for_each(|peer| cx.members.remember(peer));
        let is_alike = take_note(cx, &view);
        let (differing, is_any_equal) = compare(cx, digests);
        other_replicas.iter().for_each(|other| cx.router.hear_of(cx.io, cx.members, other));
        if let Some(answer) = gossip {
            gossip::conclude(cx, host, &invitation.contacts_given, answer);
        }
        if invitation.event == EventId::NEIGHBOUR || invitation.host.is_none() {
            cx.router.learn(cx.io, cx.members, std::mem::take(&mut references));
        }
        cx.io.report(Report::Met);
        let surveys = theirs.and_then(|theirs| Some([cx.survey()?, theirs]));
        let (partner, forwards, focus) = (Some(view), invitation.forwards, Some(invitation.focus));
        let occasion = Occasion {
            partner,
            forwards,
            surveys,
            references,
            referral,
            stranger,
            other_replicas,
            differing,
            focus,
            ..Occasion::default()
        };
        Some(Meeting { event: invitation.event, occasion, is_in_step: is_alike || is_any_equal })
    }

    fn invite(
        &mut self,
        cx: &mut Context,
        host: Option<PeerId>,
        event: EventId,
        forwards: usize,
        boundary: Option<Key>,
        gossip: Option<Gossip>,
    ) {
        if self.pending.len() >= MAX_PENDING {
            return;
        }
        let id = cx.io.fresh_id();
        let contacts_given = gossip.as_ref().map(|gossip| gossip.contacts.clone()).unwrap_or_default();

        let near = boundary.is_some();
        let own_start = || cx.members.card().ranges.choose(cx.rng).map(|range| range.start().clone());
        let focus = boundary.or_else(own_start).unwrap_or_default();
        let sent = cx.io.now();
        self.pending.push(Invitation {
            id,
            host,
            focus: focus.clone(),
            event,
            forwards,
            sent,
            contacts_given,
        });
        let invite = Box::new(Invite { id, view: cx.view(), focus, near, gossip });
        match host {
            Some(host) => cx.send(host, Message::Invite(invite)),
            None => cx.visit(Course::new(cx.id, self.careful), invite.focus.clone(), Purpose::Invite(invite)),
        }
    }

    fn suspect_the_unanswering(&mut self, cx: &mut Context) {
        let deadline = cx.io.now().saturating_sub(cx.io.beats(INVITATION_BEATS));
        self.careful = false;
        for unanswered in self.pending.extract_if(.., |invitation| invitation.sent < deadline) {
            let Some(host) = unanswered.host else {
                self.careful = true;
                continue;
            };
            cx.members.suspect(cx.io, host);
            if self.rest.is_some() {
                cx.members.warn_mates_of(host);
            }
        }
        if let Some(mate) = self.pinged.take() {
            cx.members.suspect(cx.io, mate);
            cx.members.warn_mates_of(mate);
        }
        if let Some(chat) = self.chat.take() {
            cx.members.suspect(cx.io, chat.host);
        }
    }

    fn next_mate(&mut self, cx: &Context) -> Option<PeerId> {
        let mate = cx.members.mates().after(PeerId(self.last_mate))?;
        self.last_mate = mate.0;
        Some(mate)
    }

    fn next_neighbour(&mut self, cx: &mut Context) -> Option<(PeerId, Key)> {
        let sides = 2 * cx.card().ranges.len();
        (0..sides).find_map(|_| {
            self.next_side = (self.next_side + 1) % sides;
            let (range, above) = (&cx.members.card().ranges[self.next_side / 2], self.next_side % 2 == 1);
            let boundary = if above { range.end()? } else { range.start() };
            let trusted = cx
                .router
                .table()
                .beside(range, above)
                .iter()
                .filter(|known| !cx.members.is_suspect(known.peer));
            Some((trusted.choose(cx.rng)?.peer, boundary.clone()))
        })
    }
}

/// Keeps what any view teaches, whatever the rules make of it. Returns whether it is of a replica with the same keys.
fn take_note(cx: &mut Context, view: &View) -> bool {
    cx.router.meet(cx.io, cx.members, &view.card);
    let (Some(ours), Some(theirs)) = (cx.members.card().range(), view.range()) else { return false };
    if ours.touches(theirs) {
        if cx.common.portrait.of(cx.ranges.holdings()).note_side(ours.precedes(theirs), &view.group) {
            cx.members.note_news(cx.io);
        }
    } else if ours == theirs && view.summary.digest == cx.summary().digest {
        // Only true replicas introduce each other. While paths are short and still splitting,
        // everyone would otherwise come to know everyone.
        view.group().iter().for_each(|member| cx.router.hear_of(cx.io, cx.members, member));
        return true;
    }
    false
}

fn survey(cx: &mut Context, ours: &View, theirs: &View) -> Option<Arc<Survey>> {
    let (range, other) = (ours.range()?, theirs.range()?);
    let identical = range == other && ours.summary.digest == theirs.summary.digest;
    let wanted = cx.io.rules().needs_survey() && range.overlaps(other) && !identical;
    wanted.then(|| cx.survey())?
}

/// The next hop toward `focus`, other than the guest.
fn referral(cx: &mut Context, guest: PeerId, focus: &Key) -> Option<PeerId> {
    let usable = |peer| peer != guest && !cx.members.is_suspect(peer);
    if cx.card().owned_around(focus).is_some() {
        return None;
    }
    let owner = cx.router.table().owner(focus, usable, cx.rng);
    let nearness = |range: &Range| common_bits(range.start(), focus);
    let ours = cx.card().ranges.iter().map(nearness).max();
    let closer =
        || cx.router.table().closest(focus, usable).filter(|known| Some(nearness(&known.range)) > ours);
    owner.or_else(closer).map(|reference| reference.peer)
}

/// Who keeps those of our ranges that the guest shares, or that hold its focus.
fn other_replicas(cx: &mut Context, guest: &Card, focus: &Key) -> Vec<Arc<Card>> {
    let Some(roster) = cx.members.roster(cx.io) else { return Vec::new() };
    let concerned =
        roster.by_range(cx.card()).filter(|(range, _)| range.contains(focus) || guest.keeps_some_of(range));
    let mut other_replicas: Vec<Arc<Card>> = concerned
        .flat_map(|(_, other_replicas)| other_replicas)
        .filter(|other| other.id != guest.id)
        .cloned()
        .collect();
    other_replicas.sort_by_key(|other| other.id);
    other_replicas.dedup_by_key(|other| other.id);
    other_replicas.truncate(MAX_NAMED_REPLICAS);
    other_replicas
}

fn digests(cx: &mut Context, guest: &Card) -> Vec<(Range, u64)> {
    if !cx.io.rules().is_by_range() || cx.ranges.are_agreed() || cx.members.mates().get(guest.id).is_none() {
        return Vec::new();
    }
    let shared = cx.ranges.holdings().shared_with(guest).into_iter().sample(cx.rng, MAX_DIGESTS);
    shared.into_iter().map(|range| (range.clone(), cx.data.store().summary(&range).digest)).collect()
}

/// The ranges that we serve, and in which our keys are not those of the host's `digests`. And whether they are in any.
fn compare(cx: &Context, mut digests: Vec<(Range, u64)>) -> (Vec<Range>, bool) {
    digests.truncate(MAX_DIGESTS);
    digests.retain(|(range, _)| cx.ranges.holdings().serving().covers(range));
    let compared = digests.len();
    digests.retain(|(range, digest)| cx.data.store().summary(range).digest != *digest);
    let is_any_equal = digests.len() < compared;
    (digests.into_iter().map(|(range, _)| range).collect(), is_any_equal)
}
