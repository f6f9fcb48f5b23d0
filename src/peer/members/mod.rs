//! Who is known, and who is silent.
//!
//! A peer describes itself in a *card*. It keeps the cards of its *mates*, the peers that hold some of the same keys, and
//! tells them of every change of its own. Of all others it keeps only a random sample, its *contacts*.

mod contacts;
mod date;
mod detector;
mod mates;
mod replicas;
mod suspicion;
mod timekeeper;

use std::sync::Arc;

pub(crate) use contacts::{Contacts, SWAPPED};
use detector::Detector;
pub(crate) use mates::Mates;
use rand::seq::{IndexedRandom, IteratorRandom};
use serde::{Deserialize, Serialize};
use timekeeper::Timekeeper;

use super::io::{Io, Micros, Outbox, Outgoing};
use crate::prefetch::prefetch;
use crate::routing::{Card, PeerId};
use crate::rules::{Group, Random, Roster};
use crate::store::Stamp;

const MAX_SEEDS: usize = 128;
/// By then every mate has been introduced to a newcomer.
const NEWCOMER_ROUNDS: u64 = 8;
/// How often a peer that has been given up is called.
const CALL_EVERY: u64 = 4;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// My card; send me yours.
    Hello(Arc<Card>),
    Announce(Arc<Card>),
    /// This mate of ours does not answer me; check it yourself.
    Suspect(PeerId),
    Goodbye,
}

/// When and by whom an overlay was founded. When two meet, the lesser origin lives on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Origin(pub Stamp, pub PeerId);

impl Origin {
    /// Of a peer that has not found an overlay yet.
    pub(crate) const NONE: Self = Self(Stamp::MAX, PeerId(u64::MAX));
}

pub(crate) struct Members {
    id: PeerId,
    card: Arc<Card>,
    origin: Origin,
    mates: Mates,
    /// Two ways to look at the mates, for the rules. Each is made when it is first wanted.
    group: Option<Arc<Group>>,
    roster: Option<Arc<Roster>>,
    /// The most replicas that the overlay is known to have had.
    peak: usize,
    contacts: Contacts,
    /// Whom to call when nobody else answers. These are never forgotten.
    seeds: Vec<PeerId>,
    detector: Detector,
    timekeeper: Timekeeper,
    /// When something last changed that the rules may act on at a meeting.
    last_news: Micros,
    rounds: u64,
    outbox: Outbox<Message>,
}

impl Members {
    pub(crate) fn new(card: Card, mut seeds: Vec<PeerId>) -> Self {
        seeds.retain(|&seed| seed != card.id);
        Self {
            id: card.id,
            card: Arc::new(card),
            origin: Origin::NONE,
            mates: Mates::default(),
            group: None,
            roster: None,
            peak: 1,
            contacts: Contacts::default(),
            seeds,
            detector: Detector::default(),
            timekeeper: Timekeeper::default(),
            last_news: 0,
            rounds: 0,
            outbox: Outbox::default(),
        }
    }

    pub(crate) fn id(&self) -> PeerId {
        self.id
    }

    pub(crate) fn card(&self) -> &Arc<Card> {
        &self.card
    }

    /// Ours, or a mate's.
    pub(crate) fn card_of(&self, peer: PeerId) -> Option<&Arc<Card>> {
        if peer == self.id { Some(&self.card) } else { self.mates.get(peer) }
    }

    /// Makes `card` ours, and tells nobody.
    pub(crate) fn set_card(&mut self, io: &mut Io, card: Card) {
        self.group = None;
        self.roster.take_if(|_| !card.keeps_the_same_as(&self.card));
        self.card = Arc::new(card);
        io.save();
    }

    pub(crate) fn origin(&self) -> Origin {
        self.origin
    }

    pub(crate) fn set_origin(&mut self, io: &mut Io, origin: Origin) {
        self.origin = origin;
        io.save();
    }

    /// Whether we are part of an overlay, if only of our own.
    pub(crate) fn has_joined(&self) -> bool {
        self.origin != Origin::NONE
    }

    pub(crate) fn mates(&self) -> &Mates {
        &self.mates
    }

    /// Keeps `card` if it is a mate's. The caller has checked that it is another peer's, and not outdated.
    pub(crate) fn file(&mut self, io: &mut Io, card: &Arc<Card>, is_first_hand: bool) {
        if !self.card.shares_keys_with(card) {
            self.drop_mate(io, card.id);
        } else if self.mates.put(card, is_first_hand) {
            self.note_change_of(io, card.id);
            self.raise_peak(io);
        }
    }

    /// The source of our copy has the word of this mate, so we count it.
    pub(crate) fn vouch_for(&mut self, io: &mut Io, mate: PeerId) {
        self.mates.vouch_for(mate);
        self.note_change_of(io, mate);
    }

    /// `mate` has begun to copy from us.
    pub(crate) fn welcome(&mut self, io: &Io, mate: PeerId) {
        self.mates.welcome(mate, io.now());
    }

    pub(crate) fn drop_mate(&mut self, io: &mut Io, peer: PeerId) {
        let Some(card) = self.mates.remove(peer) else { return };
        self.note_change_of(io, peer);
        if card.leaving {
            self.lower_peak(io);
        }
    }

    /// `peer` is gone.
    pub(crate) fn forget(&mut self, io: &mut Io, peer: PeerId) {
        self.contacts.forget(peer);
        self.detector.clear(peer);
        self.timekeeper.forget(io.clock(), peer);
        self.note_news(io);
        self.drop_mate(io, peer);
    }

    pub(crate) fn contacts(&self) -> &Contacts {
        &self.contacts
    }

    pub(crate) fn contacts_mut(&mut self) -> &mut Contacts {
        &mut self.contacts
    }

    pub(crate) fn seeds(&self) -> &[PeerId] {
        &self.seeds
    }

    /// Makes `peer` the first seed and a contact, and calls it, unless it is a seed already.
    pub(crate) fn introduce(&mut self, io: &mut Io, peer: PeerId) {
        if !self.seeds.contains(&peer) {
            self.seeds.truncate(MAX_SEEDS - 1);
            self.seeds.insert(0, peer);
            self.contacts.swap(&[], [peer]);
            self.suspect(io, peer);
        }
    }

    /// Makes `peer` the last seed, if there is room.
    pub(crate) fn remember(&mut self, peer: PeerId) {
        if peer != self.id && self.seeds.len() < MAX_SEEDS && !self.seeds.contains(&peer) {
            self.seeds.push(peer);
        }
    }

    pub(crate) fn contact_seeds(&mut self) {
        self.contacts.swap(&[], self.seeds.iter().copied());
    }

    pub(crate) fn note_news(&mut self, io: &Io) {
        self.last_news = io.now();
    }

    pub(crate) fn last_news(&self) -> Micros {
        self.last_news
    }

    pub(crate) fn announce_to(&mut self, peer: PeerId) {
        self.outbox.send(peer, Message::Announce(self.card.clone()));
    }

    pub(crate) fn announce_to_all(&mut self, peers: Vec<PeerId>) {
        self.outbox.send_to_all(peers, &Message::Announce(self.card.clone()));
    }

    /// To our contacts, and to `others`.
    pub(crate) fn say_goodbye(&mut self, others: impl Iterator<Item = PeerId>) {
        self.outbox
            .send_to_all(others.chain(self.contacts.all().iter().copied()).collect(), &Message::Goodbye);
    }

    /// Calls some of those that we have lost touch with, which is how a healed partition closes. We do not know who had a
    /// lost range, so if we `have_lost_keys`, any peer that we once knew may lead to them.
    pub(crate) fn round(&mut self, io: &Io, rng: &mut Random, have_lost_keys: bool) {
        self.mates.settle_newcomers(io.now().saturating_sub(io.rounds(NEWCOMER_ROUNDS)));
        let is_seeking = have_lost_keys || self.contacts.all().is_empty() || !self.is_in_touch(io);
        if is_seeking || self.rounds.is_multiple_of(CALL_EVERY) {
            let seed = is_seeking.then(|| self.seeds.choose(rng).copied()).flatten();
            self.detector.missing().choose(rng).into_iter().chain(seed).for_each(|peer| self.call(peer));
        }
    }

    pub(crate) fn begin_round(&mut self) {
        self.rounds += 1;
    }

    pub(crate) fn rounds(&self) -> u64 {
        self.rounds
    }

    pub(crate) fn take_outgoing(&mut self) -> Vec<Outgoing<Message>> {
        self.outbox.take()
    }

    pub(crate) fn prefetch(&self) {
        prefetch(&*self.card);
        self.mates.prefetch();
    }

    pub(crate) fn prefetch_group(&self) {
        self.group.iter().for_each(|group| prefetch(&**group));
    }

    fn call(&mut self, peer: PeerId) {
        self.outbox.send(peer, Message::Hello(self.card.clone()));
    }

    fn note_change_of(&mut self, io: &mut Io, mate: PeerId) {
        self.group = None;
        if let Some(roster) = self.roster.as_mut().map(Arc::make_mut) {
            roster.remove(mate);
            self.mates
                .vouched_for()
                .filter(|card| card.id == mate)
                .for_each(|card| roster.add(&self.card, card));
        }
        self.note_news(io);
        io.save();
    }
}
