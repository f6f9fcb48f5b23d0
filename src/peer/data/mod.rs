//! The keys of a peer, and what can be asked of them: the requests that travel, reading, and what a command makes of a value.
//!
//! Nothing here knows how a range is kept. Only `ranges` is handed this to change.

mod command;
mod lookup;
mod operation;
mod outcome;
mod pace;
mod reads;
mod update;

pub(crate) use command::{Closed, Command, CommandId, Order, SessionId, Verdict};
pub(crate) use lookup::{Lookup, Message, Passage, Reading, Response, Sender};
pub(crate) use operation::{Operation, Retime};
pub(crate) use outcome::{Outcome, PageDeadlines, Retimed};
pub(crate) use pace::{CHUNK, Pace};
pub(crate) use reads::{Found, PAGE, Reach};
pub use update::{Condition, ExpiryCondition, Misfit};
pub(crate) use update::{Edit, Update, Updated, plain_float, plain_integer};

use super::io::{Errand, Io, Micros, Outbox, Outgoing};
use crate::key::{Key, Range};
use crate::routing::{Card, Owners, PeerId};
use crate::store::{Demand, Read, Store};

pub(crate) struct Data {
    store: Store,
    /// It is kept only for rules that go by range.
    demand: Demand,
    last_write: Micros,
    last_read: Micros,
    reads_served: u64,
    outbox: Outbox<Message>,
}

impl Data {
    pub(crate) fn new(store: Store) -> Self {
        let (demand, last_write, last_read, reads_served, outbox) = Default::default();
        Self { store, demand, last_write, last_read, reads_served, outbox }
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    pub(crate) fn store_mut(&mut self) -> &mut Store {
        &mut self.store
    }

    pub(crate) fn demand(&self) -> &Demand {
        &self.demand
    }

    /// We have served a request for `key`. A new key does not count, since it adds to the load.
    pub(crate) fn note_demand(&mut self, io: &Io, card: &Card, key: &Key) {
        if io.rules().is_by_range() {
            self.demand.count(key, &card.ranges);
        }
    }

    /// The source of our copy of `range` has told us what requests to expect there.
    pub(crate) fn inherit_demand(&mut self, card: &Card, range: &Range, demand: Vec<(Key, f64)>) {
        self.demand.import(range, demand, &card.ranges);
    }

    pub(crate) fn note_read(&mut self, io: &Io, card: &Card, lookup: &Lookup) {
        // A count is the index's work, and a monitor that polls it should move no range.
        if matches!(lookup.operation, Operation::Count { .. }) {
            return;
        }
        (self.reads_served, self.last_read) = (self.reads_served + 1, io.now());
        if lookup.course.hops > 0 {
            self.note_demand(io, card, lookup.operation.key());
        } else if io.rules().is_by_range() {
            self.demand.count_local();
        }
    }

    pub(crate) fn note_write(&mut self, io: &Io) {
        self.last_write = io.now();
    }

    pub(crate) fn last_write(&self) -> Micros {
        self.last_write
    }

    pub(crate) fn reads_served(&self) -> u64 {
        self.reads_served
    }

    pub(crate) fn has_clients(&self, io: &Io) -> bool {
        io.since(self.last_read.max(self.last_write)) < io.beats(1)
    }

    pub(crate) fn round(&mut self) {
        self.demand.decay();
    }

    pub(crate) fn pass(&mut self, to: PeerId, lookup: Box<Lookup>) {
        self.outbox.send(to, Message::Lookup(lookup));
    }

    pub(crate) fn reply(&mut self, sender: Sender, outcome: Outcome, owners: Option<Box<Owners>>) {
        let (to, message) = sender.reply(outcome, owners);
        self.outbox.send(to, message);
    }

    /// Passes on an answer that another replica has sent by way of us.
    pub(crate) fn relay(&mut self, origin: PeerId, response: Box<Response>) {
        self.outbox.send(origin, Message::Response(response));
    }

    /// As [`Outbox::send_after`].
    pub(crate) fn send_after<T: 'static>(
        &mut self,
        errand: Errand,
        read: Read<T>,
        then: impl FnOnce(T) -> Option<(PeerId, Message)> + Send + 'static,
    ) {
        self.outbox.send_after(errand, read, then);
    }

    pub(crate) fn take_outgoing(&mut self) -> Vec<Outgoing<Message>> {
        self.outbox.take()
    }
}
