//! Invitations.
//!
//! An invitation is one question and one answer. The host describes itself and promises nothing;
//! the guest then runs its rules on the two views. Each round a peer invites a random peer, one of
//! its mates and one of its neighbours, and rules may invite more.
//!
//! Where nothing changes, that is mostly wasted, and a rule can let the peer *rest*. It then invites only now and
//! then, except that each replica keeps an eye on the next. Anything that is left unanswered ends the rest.

use std::sync::Arc;

use rand::seq::{IndexedRandom, IteratorRandom};

use super::gossip::{self, Gossip, Offered};
use super::message::{Id, Invite, Message, Operation, Reply};
use super::timeouts::{INVITATION_BEATS, WATCH_ROUNDS};
use super::{Core, Effect, Micros, free_if_empty, lookup};
use crate::key::{Key, Range, common_bits};
use crate::routing::{Card, PeerId};
use crate::rules::{Addressee, EventId, Occasion, Rest, Survey, View};

const MAX_PENDING: usize = 256;
const SAMPLED_REFERENCES: usize = 6;
const MAX_FELLOWS: usize = 64;
const MAX_DIGESTS: usize = 64;

#[derive(Default)]
pub(super) struct Encounters {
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
    rounds: u64,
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

impl Encounters {
    /// Returns whether the peer rests in this round.
    pub(super) fn round(&mut self, core: &mut Core) -> bool {
        self.suspect_the_unanswering(core);
        self.rounds += 1;
        let rest = self.rest.take().filter(|_| !core.has_loose_ends()).unwrap_or(Rest::NONE);
        // Peers that started together take different turns.
        let turn = self.rounds.wrapping_add(core.id.0);
        let is_due = |interval: u16| turn.is_multiple_of(interval.into());

        match gossip::begin(core) {
            Some((host, gossip)) if is_due(rest.strangers) => {
                self.invite(core, Some(host), EventId::INVITE, 0, None, Some(gossip))
            }
            Some((host, gossip)) => {
                let id = core.ids.fresh();
                self.chat = Some(Box::new(Chat { id, host, contacts_given: gossip.contacts.clone() }));
                core.send(host, Message::Gossip(id, Box::new(gossip)));
            }
            None => {}
        }
        let rests = !is_due(rest.neighbours);
        let watched = core.known.mates.after(core.id).filter(|_| is_due(WATCH_ROUNDS));
        let in_turn = if rests { None } else { self.next_mate(core) };
        for mate in
            in_turn.into_iter().chain(watched.filter(|&mate| rest.neighbours > 1 && Some(mate) != in_turn))
        {
            self.invite(core, Some(mate), EventId::REPLICA, 0, None, None);
        }
        if !rests && let Some((neighbour, boundary)) = self.next_neighbour(core) {
            self.invite(core, Some(neighbour), EventId::NEIGHBOUR, 0, Some(boundary), None);
        }
        rests
    }

    pub(super) fn allow(&mut self, rest: Rest) {
        self.rest = Some(rest);
    }

    pub(super) fn conclude_chat(&mut self, core: &mut Core, host: PeerId, id: Id, answer: Gossip) {
        if let Some(chat) = self.chat.take_if(|chat| (chat.id, chat.host) == (id, host)) {
            gossip::conclude(core, host, &chat.contacts_given, answer);
        }
    }

    /// Sends an invitation that a rule asked for.
    pub(super) fn follow(&mut self, core: &mut Core, to: Addressee, event: &str, forwards: usize) {
        let within_bound = forwards <= core.rules.settings().max_forwards;
        let Some(event) = core.rules.event_named(event).filter(|_| within_bound) else { return };
        match to {
            Addressee::Peer(host) => self.invite(core, Some(host), event, forwards, None, None),
            Addressee::OwnerOf(key) => self.invite(core, None, event, forwards, Some(key), None),
        }
    }

    /// Answers an invitation, and returns the event that it is for the host.
    pub(super) fn host(&mut self, core: &mut Core, guest: PeerId, invite: Invite) -> (EventId, Occasion) {
        take_note(core, &invite.view);
        let view = core.view();
        let event = if invite.gossip.is_some() { EventId::INVITED } else { EventId::VISITED };
        let gossip = invite.gossip.map(|theirs| gossip::answer(core, guest, theirs));
        let references = if invite.near {
            core.known.table.near(&invite.focus, core.rules.settings().refs_per_level).to_vec()
        } else {
            core.known.table.sample(SAMPLED_REFERENCES, &mut core.rng)
        };
        let reply = Reply {
            id: invite.id,
            survey: survey(core, &view, &invite.view),
            view,
            references,
            referral: referral(core, guest, &invite.focus),
            stranger: core.known.contacts.any(&mut core.rng).filter(|&stranger| stranger != guest),
            missing: if invite.view.card.ranges.is_empty() {
                core.known.detector.missing().collect()
            } else {
                Vec::new()
            },
            fellows: fellows(core, &invite.view.card, &invite.focus),
            digests: digests(core, &invite.view.card),
            gossip,
        };
        core.send(guest, Message::Reply(Box::new(reply)));
        (event, Occasion { partner: Some(invite.view), focus: Some(invite.focus), ..Occasion::default() })
    }

    /// Takes the answer to an invitation, and returns the event that it stands for.
    pub(super) fn conclude(
        &mut self,
        core: &mut Core,
        host: PeerId,
        reply: Reply,
    ) -> Option<(EventId, Occasion)> {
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
            fellows,
            digests,
            gossip,
            ..
        } = reply;
        missing.into_iter().for_each(|peer| core.remember(peer));
        take_note(core, &view);
        fellows.iter().for_each(|fellow| core.hear_of(fellow));
        if let Some(answer) = gossip {
            gossip::conclude(core, host, &invitation.contacts_given, answer);
        }
        if invitation.event == EventId::NEIGHBOUR || invitation.host.is_none() {
            core.learn(std::mem::take(&mut references));
        }
        core.outbox.push(Effect::Met);
        let surveys = theirs.and_then(|theirs| Some([core.survey()?, theirs]));
        let (partner, forwards, focus) = (Some(view), invitation.forwards, Some(invitation.focus));
        let occasion = Occasion {
            partner,
            forwards,
            surveys,
            references,
            referral,
            stranger,
            fellows,
            differing: differing(core, digests),
            focus,
            ..Occasion::default()
        };
        Some((invitation.event, occasion))
    }

    fn invite(
        &mut self,
        core: &mut Core,
        host: Option<PeerId>,
        event: EventId,
        forwards: usize,
        boundary: Option<Key>,
        gossip: Option<Gossip>,
    ) {
        if self.pending.len() >= MAX_PENDING {
            return;
        }
        let id = core.ids.fresh();
        let contacts_given = gossip.as_ref().map(|gossip| gossip.contacts.clone()).unwrap_or_default();

        let near = boundary.is_some();
        let own_start = || core.held.card().ranges.choose(&mut core.rng).map(|range| range.start().clone());
        let focus = boundary.or_else(own_start).unwrap_or_default();
        let sent = core.clock.now();
        self.pending.push(Invitation {
            id,
            host,
            focus: focus.clone(),
            event,
            forwards,
            sent,
            contacts_given,
        });
        let invite = Box::new(Invite { id, view: core.view(), focus, near, gossip });
        match host {
            Some(host) => core.send(host, Message::Invite(invite)),
            None => lookup::dispatch(core, Operation::Visit(invite), self.careful),
        }
    }

    fn suspect_the_unanswering(&mut self, core: &mut Core) {
        let deadline = core.clock.now().saturating_sub(core.clock.beats(INVITATION_BEATS));
        self.careful = false;
        for unanswered in self.pending.extract_if(.., |invitation| invitation.sent < deadline) {
            match unanswered.host {
                Some(host) if self.rest.is_some() => core.suspect_with_mates(host),
                Some(host) => core.suspect(host),
                None => self.careful = true,
            }
        }
        if let Some(chat) = self.chat.take() {
            core.suspect(chat.host);
        }
    }

    fn next_mate(&mut self, core: &Core) -> Option<PeerId> {
        let mate = core.known.mates.after(PeerId(self.last_mate))?;
        self.last_mate = mate.0;
        Some(mate)
    }

    fn next_neighbour(&mut self, core: &mut Core) -> Option<(PeerId, Key)> {
        let sides = 2 * core.card().ranges.len();
        (0..sides).find_map(|_| {
            self.next_side = (self.next_side + 1) % sides;
            let (range, above) = (&core.held.card().ranges[self.next_side / 2], self.next_side % 2 == 1);
            let boundary = if above { range.end()? } else { range.start() };
            let trusted = core
                .known
                .table
                .beside(range, above)
                .iter()
                .filter(|known| core.known.detector.trusts(known.peer));
            Some((trusted.choose(&mut core.rng)?.peer, boundary.clone()))
        })
    }
}

/// Keeps what any view teaches, whatever the rules make of it.
fn take_note(core: &mut Core, view: &View) {
    core.meet(&view.card);
    let (Some(ours), Some(theirs)) = (core.held.card().range(), view.range()) else { return };
    if ours.touches(theirs) {
        if core.portrait.note_side(ours.precedes(theirs), &view.group) {
            core.note_news();
        }
    } else if ours == theirs && view.summary.digest == core.summary().digest {
        core.freshness.note_check();
        // Only true replicas introduce each other. While paths are short and still splitting,
        // everyone would otherwise come to know everyone.
        view.group().iter().for_each(|member| core.hear_of(member));
    }
}

fn survey(core: &mut Core, ours: &View, theirs: &View) -> Option<Arc<Survey>> {
    let (range, other) = (ours.range()?, theirs.range()?);
    let identical = range == other && ours.summary.digest == theirs.summary.digest;
    let wanted = core.rules.needs_survey() && range.overlaps(other) && !identical;
    wanted.then(|| core.survey())?
}

/// The next hop toward `focus`, other than the guest.
fn referral(core: &mut Core, guest: PeerId, focus: &Key) -> Option<PeerId> {
    let usable = |peer| peer != guest && core.known.detector.trusts(peer);
    if core.card().owned_around(focus).is_some() {
        return None;
    }
    let owner = core.known.table.owner(focus, usable, &mut core.rng);
    let nearness = |range: &Range| common_bits(range.start(), focus);
    let ours = core.card().ranges.iter().map(nearness).max();
    let closer =
        || core.known.table.closest(focus, usable).filter(|known| Some(nearness(&known.range)) > ours);
    owner.or_else(closer).map(|reference| reference.peer)
}

/// Who keeps those of our ranges that the guest shares, or that hold its focus.
fn fellows(core: &mut Core, guest: &Card, focus: &Key) -> Vec<Arc<Card>> {
    let Some(roster) = core.roster() else { return Vec::new() };
    let concerned =
        roster.by_range(core.card()).filter(|(range, _)| range.contains(focus) || guest.keeps_some_of(range));
    let mut fellows: Vec<Arc<Card>> =
        concerned.flat_map(|(_, fellows)| fellows).filter(|fellow| fellow.id != guest.id).cloned().collect();
    fellows.sort_by_key(|fellow| fellow.id);
    fellows.dedup_by_key(|fellow| fellow.id);
    fellows.truncate(MAX_FELLOWS);
    fellows
}

fn digests(core: &mut Core, guest: &Card) -> Vec<(Range, u64)> {
    if !core.rules.is_by_range() || core.is_agreed() || core.known.mates.get(guest.id).is_none() {
        return Vec::new();
    }
    let shared = core.shared_with(guest).into_iter().sample(&mut core.rng, MAX_DIGESTS);
    shared.into_iter().map(|range| (range.clone(), core.store.summary(&range).digest)).collect()
}

/// The ranges that we serve, and in which our keys are not those of the host's `digests`.
fn differing(core: &mut Core, mut digests: Vec<(Range, u64)>) -> Vec<Range> {
    digests.truncate(MAX_DIGESTS);
    digests.retain(|(range, _)| core.held.serving().covers(range));
    let compared = digests.len();
    digests.retain(|(range, digest)| core.store.summary(range).digest != *digest);
    if digests.len() < compared {
        core.freshness.note_check();
    }
    digests.into_iter().map(|(range, _)| range).collect()
}
