//! Invitations.
//!
//! An invitation is one question and one answer. The host describes itself and promises nothing;
//! the guest then runs its rules on the two views. Each round a peer invites a random peer, one of
//! its mates and one of its neighbours, and rules may invite more.

use std::sync::Arc;

use rand::seq::{IndexedRandom, IteratorRandom};

use super::average::EPOCH_ROUNDS;
use super::message::{Gossip, Id, Invite, Message, Operation, Reply};
use super::timeouts::INVITATION_BEATS;
use super::{Core, Effect, Micros, free_if_empty, lookup};
use crate::key::{Key, Range, common_bits};
use crate::routing::{Card, PeerId};
use crate::rules::{Addressee, EventId, Occasion, Survey, View};
use crate::store::Summary;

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
}

struct Invitation {
    id: Id,
    /// Unknown for a visit, which goes to whoever owns a key.
    host: Option<PeerId>,
    focus: Key,
    event: EventId,
    forwards: usize,
    sent: Micros,
    contacts_given: Vec<PeerId>,
}

impl Encounters {
    pub(super) fn round(&mut self, core: &mut Core) {
        let deadline = core.clock.now().saturating_sub(core.clock.beats(INVITATION_BEATS));
        self.careful = false;
        for unanswered in self.pending.extract_if(.., |invitation| invitation.sent < deadline) {
            match unanswered.host {
                Some(host) => core.suspect(host),
                None => self.careful = true,
            }
        }
        if let Some(host) = core.known.contacts.take_oldest() {
            renew_average(core);
            let gossip = Gossip {
                contacts: core.known.contacts.offer(&mut core.rng),
                share: core.activity.average.share(),
            };
            self.invite(core, Some(host), EventId::INVITE, 0, None, Some(gossip));
        }
        if let Some(mate) = core.known.mates.after(PeerId(self.last_mate)) {
            self.last_mate = mate.0;
            self.invite(core, Some(mate), EventId::REPLICA, 0, None, None);
        }
        if let Some((neighbour, boundary)) = self.next_neighbour(core) {
            self.invite(core, Some(neighbour), EventId::NEIGHBOUR, 0, Some(boundary), None);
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
        let gossip = invite.gossip.map(|theirs| {
            renew_average(core);
            let contacts = core.known.contacts.offer(&mut core.rng);
            let received = [guest].into_iter().chain(theirs.contacts).filter(|&peer| peer != core.id);
            core.known.contacts.swap(&contacts, received);
            Gossip { contacts, share: core.activity.average.host(theirs.share) }
        });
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
        if let Some(gossip) = gossip {
            core.activity.average.add(gossip.share);
            let received = gossip.contacts.into_iter().filter(|&peer| peer != core.id);
            core.known.contacts.swap(&invitation.contacts_given, received);
            core.known.contacts.swap(&[], [host]);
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
    let (Some(ours), Some(theirs)) = (core.card().range().cloned(), view.range()) else { return };
    if ours.touches(theirs) {
        core.portrait.note_side(ours.precedes(theirs), view.group.clone());
    } else if ours == *theirs && view.summary.digest == core.summary().digest {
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
    if !core.rules.is_by_range() || core.known.mates.get(guest.id).is_none() {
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

fn renew_average(core: &mut Core) {
    let epoch = 1 + core.clock.shared() / core.clock.rounds(EPOCH_ROUNDS);
    if core.activity.average.is_in(epoch) {
        return;
    }
    // Each owner of a range accounts for its part of the range's load.
    let view = core.view();
    let own_part = match core.roster().filter(|_| !core.rules.keeps_further_copies()) {
        Some(roster) => {
            let owners = roster.by_range(&view.card).map(|(_, fellows)| 1.0 + fellows.len() as f64);
            view.loads.iter().zip(owners).map(|(load, owners)| load / owners).sum()
        }
        None => view.load() / view.group().len() as f64,
    };
    // Keys on their way to an owner count in full, unless they are the surplus of a move.
    let load_of = |summary: Summary| summary.load(core.rules.settings().load_unit) as f64;
    let copied = load_of(view.card.copies.iter().map(|range| core.store.summary(range)).sum());
    let strays =
        if view.card.surplus.is_empty() { load_of(core.store.total()) - view.load() - copied } else { 0.0 };
    let capacity = view.card.capacity;
    core.activity.average.begin(core.id, epoch, own_part + strays, view.rate() * capacity, capacity);
}
