//! What the parts of the eventual mode have in common.

use super::freshness::Freshness;
use super::legacy::{Collected, Legacy};
use super::message::Message;
use crate::key::{Key, Range, RangeSet};
use crate::peer::data::{Outcome, Sender};
use crate::peer::io::timeouts::PROMISE_ROUNDS;
use crate::peer::io::{Id, Io, Micros, Outbox, Timer};
use crate::peer::ranges::holdings::{Holdings, ReplicaState};
use crate::routing::{Card, Owners, PeerId};
use crate::store::{Entry, Incumbent, Stamp};

pub(super) type Context<'a> = crate::peer::ranges::context::Context<'a, &'a mut Common>;

#[derive(Default)]
pub(super) struct Common {
    pub freshness: Freshness,
    pub promise: Option<Promise>,
    pub legacy: Legacy,
    pub outbox: Outbox<Message>,
}

/// We have accepted a proposal, and keep our ranges until we hear its outcome.
#[derive(Clone, Copy)]
pub(super) struct Promise {
    pub proposer: PeerId,
    pub id: Id,
    pub since: Micros,
}

impl Common {
    /// `None` if we neither keep `key` nor serve it.
    pub(super) fn state_at(&self, holdings: &Holdings, key: &Key) -> Option<ReplicaState> {
        if !holdings.serving().contains(key) {
            holdings.filling().contains(key).then_some(ReplicaState::Copying)
        } else if self.freshness.is_catching_up() {
            Some(ReplicaState::CatchingUp)
        } else {
            Some(if holdings.lost().contains(key) { ReplicaState::Lost } else { ReplicaState::Serving })
        }
    }

    /// The proposal that we are bound to, unless the promise has lapsed.
    pub(super) fn live_promise(&self, io: &Io) -> Option<Promise> {
        self.promise.filter(|promise| io.since(promise.since) < io.rounds(PROMISE_ROUNDS))
    }

    /// Whether none of our ranges can change now. With a full disk we may have to shed some to catch up.
    pub(super) fn is_tied_up(&self, io: &Io, card: &Card) -> bool {
        self.live_promise(io).is_some() || (self.freshness.is_catching_up() && !card.is_full)
    }
}

impl Context<'_> {
    pub(super) fn send(&mut self, to: PeerId, message: Message) {
        self.mode.outbox.send(to, message);
    }

    pub(super) fn is_catching_up(&self) -> bool {
        self.mode.freshness.is_catching_up()
    }

    /// Answers no reads until it has pulled from every mate, in pulls that begin from now on.
    pub(super) fn catch_up(&mut self) {
        if !self.holdings.serving().is_empty() {
            self.mode.freshness = Freshness::CatchingUp { since: self.io.now(), pulled: Default::default() };
            self.io.arm(Timer::Pulls);
        }
    }

    /// A commit that never reached us may have given our mates a card for us, which this one outdates.
    pub(super) fn end_lapsed_promise(&mut self) {
        if self.mode.live_promise(self.io).is_none() && self.mode.promise.take().is_some() {
            self.publish(Card::clone(self.card()), Vec::new());
        }
    }

    /// We now have a complete copy of `range`.
    pub(super) fn start_serving(&mut self, range: &Range, lost: &RangeSet) {
        self.holdings.finish_filling(range, lost);
        self.io.save();
        let around = self.card().ranges.iter().filter(|own| own.overlaps(range));
        let neighbours = self.router.neighbours_of(around, &[]);
        self.members.announce_to_all(neighbours);
    }

    pub(super) fn stop_serving(&mut self, range: &Range) {
        if self.holdings.serving().overlaps(range) {
            self.holdings.serve_only(self.holdings.serving().minus([range]), &self.holdings.lost().clone());
            // With many mates, most have no use for the news.
            let is_by_range = self.io.rules().is_by_range();
            self.publish_to(Card::clone(self.card()), Vec::new(), |mate| {
                !is_by_range || mate.holds_some_of(range)
            });
        }
    }

    /// Stores `entry` unless a record that wins over it is there. Returns what was there.
    pub(super) fn merge(&mut self, entry: &Entry) -> Option<Incumbent> {
        self.io.save_if(self.mode.legacy.prepare_for(self.data.store_mut(), entry));
        self.data.store_mut().merge(entry)
    }

    /// Stores entries that were sent for balance or repair. Returns the stamp of the oldest value that was new.
    pub(super) fn take_in(&mut self, entries: &[Entry]) -> Stamp {
        let mut oldest = Stamp::MAX;
        for entry @ Entry { key, record } in entries {
            let is_new = self.card().holds(key) && self.merge(entry).is_none_or(|old| old.order.is_lt());
            if is_new && record.value.is_some() {
                oldest = oldest.min(record.stamp);
            }
        }
        self.note_received(entries);
        oldest
    }

    /// We have all that another copy of `range` had. It was `full` in places, and had `collected` some tombstones.
    pub(super) fn absorb(&mut self, range: &Range, full: &RangeSet, collected: &Collected) {
        if !collected.is_empty() || self.holdings.lost().overlaps(range) {
            self.mode.legacy.inherit(range, collected);
            self.holdings.end_loss(&full.within(range));
            self.io.save();
        }
    }

    /// Puts tombstones in place of some values that have expired. Each replica does that by itself. If it has missed a
    /// change of the deadline, the change wins over the tombstone.
    pub(super) fn expire(&mut self) {
        if self.data.store().expiring() > 0
            && !self.is_catching_up()
            && let Some(date) = self.date()
        {
            self.data.store_mut().expire(date);
            self.io.arm_if(Timer::Expiry, self.data.store().has_due(date));
        }
    }

    pub(super) fn respond(&mut self, sender: Sender, key: &Key, outcome: Outcome) {
        let owners = self.owners_for(sender, key);
        self.data.reply(sender, outcome, owners);
    }

    /// What an answer about `key` says of its owners, if the rules keep shortcuts.
    pub(super) fn owners_for(&self, sender: Sender, key: &Key) -> Option<Box<Owners>> {
        if self.io.settings().shortcuts == 0 || sender.origin == self.id {
            return None;
        }
        let (mut range, mut peers) = (self.card().kept_around(key)?.clone(), vec![self.id]);
        for mate in self.members.answering_mates(self.io) {
            if let Some(shared) = mate.kept_around(key).and_then(|kept| kept.intersect(&range)) {
                range = shared;
                peers.push(mate.id);
            }
        }
        Some(Box::new(Owners { range, peers, leader: None }))
    }
}
