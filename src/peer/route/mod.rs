//! Finding the way to a key: the reference table, shortcuts, and the addresses of ranges that have moved.
//!
//! A card that reaches the peer comes in here, since it is news of a mate, of a reference, or of both.

mod forwarding;
mod gaps;
mod hop;
mod search;

use std::sync::Arc;

use forwarding::Forwarding;
pub(crate) use hop::{Course, Goal};
pub(crate) use search::{Question, Search};
use serde::{Deserialize, Serialize};

use super::io::{Io, Micros, Outbox, Outgoing};
use super::members::Members;
use crate::key::{Key, Range};
use crate::routing::{Card, Owners, PeerId, Reference, Shortcuts, Table};

/// Older hearsay is not taken, so that references to the dead die out.
const HEARSAY_ROUNDS: u64 = 128;
/// A reference that nobody has refreshed for so long is checked.
const REFERENCE_ROUNDS: u64 = 32;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    References(Vec<Reference>),
    Search(Box<Search>),
    /// The answer to [`Question::Holders`].
    Holders(Vec<Arc<Card>>),
}

pub(crate) struct Router {
    table: Table,
    shortcuts: Shortcuts,
    forwarding: Forwarding,
    /// Where the stretches without a known owner start, and since when.
    gaps: Vec<(Key, Micros)>,
    outbox: Outbox<Message>,
}

impl Router {
    pub(crate) fn new(io: &Io) -> Self {
        let (shortcuts, forwarding, gaps, outbox) = Default::default();
        Self {
            table: Table::new(Vec::new(), io.settings().refs_per_level),
            shortcuts,
            forwarding,
            gaps,
            outbox,
        }
    }

    pub(crate) fn table(&self) -> &Table {
        &self.table
    }

    /// What an earlier answer has said of the range around `key`.
    pub(crate) fn shortcut_to(&self, key: &Key) -> Option<&Owners> {
        self.shortcuts.to(key)
    }

    pub(crate) fn learn_shortcut(&mut self, io: &Io, owners: Owners) {
        self.shortcuts.learn(owners, io.settings().shortcuts);
    }

    /// Takes a peer's own word of itself.
    pub(crate) fn meet(&mut self, io: &mut Io, members: &mut Members, card: &Arc<Card>) {
        self.file(io, members, card, true);
    }

    /// Meets a peer that may take us for its neighbour, and tells it who has our place.
    pub(crate) fn greet(&mut self, io: &mut Io, members: &mut Members, card: &Arc<Card>) {
        self.meet(io, members, card);
        let successors = self.forwarding.beside(card);
        if !successors.is_empty() {
            self.tell(card.id, successors);
        }
    }

    /// Takes another's word of a peer. If it is a new mate, it is asked to confirm.
    pub(crate) fn hear_of(&mut self, io: &mut Io, members: &mut Members, card: &Arc<Card>) {
        let known = members.mates().get(card.id).map(|mate| mate.version);
        if known >= Some(card.version) {
            return;
        } else if known.is_some() || !members.is_missing(card.id) {
            self.file(io, members, card, false);
        }
        if known.is_none() && members.mates().get(card.id).is_some() {
            members.suspect(io, card.id);
        }
    }

    /// Files `card` among the mates, the references, or both.
    pub(crate) fn file(&mut self, io: &mut Io, members: &mut Members, card: &Arc<Card>, is_first_hand: bool) {
        let earlier = members.mates().get(card.id);
        if card.id == members.id() || earlier.is_some_and(|earlier| earlier.version > card.version) {
            return;
        }
        // With many ranges a mate changes often, and little each time.
        let earlier = earlier.filter(|earlier| io.rules().is_by_range() && earlier.version < card.version);
        let earlier = earlier.map(Arc::as_ref);
        if is_first_hand {
            self.table.update(card, io.clock().shared(), earlier);
        } else if !card.ranges.is_empty() {
            self.table.offer_card(card, card.version, earlier);
        }
        members.file(io, card, is_first_hand);
    }

    pub(crate) fn learn(&mut self, io: &Io, members: &Members, references: Vec<Reference>) {
        let oldest = io.clock().shared().saturating_sub(io.rounds(HEARSAY_ROUNDS));
        for reference in references {
            if reference.peer != members.id()
                && reference.seen >= oldest
                && !members.is_missing(reference.peer)
            {
                self.table.offer(reference);
            }
        }
    }

    pub(crate) fn tell(&mut self, peer: PeerId, references: Vec<Reference>) {
        self.outbox.send(peer, Message::References(references));
    }

    pub(crate) fn forget(&mut self, peer: PeerId) {
        self.table.forget(peer);
        self.shortcuts.forget(peer);
        self.forwarding.forget(peer);
    }

    pub(crate) fn forget_references(&mut self) {
        self.table.clear();
    }

    pub(crate) fn follow_rules(&mut self, io: &Io) {
        self.table.set_per_level(io.settings().refs_per_level);
    }

    /// We own `new` in place of `old`. Returns the neighbours to tell. One beside a bound that stays has the right idea of
    /// us, as far as it matters to it.
    pub(crate) fn move_to(&mut self, io: &Io, old: &[Range], new: &[Range]) -> Vec<PeerId> {
        let lacks = |list: &[Range], range: &Range| {
            !list.binary_search_by_key(&range.start(), Range::start).is_ok_and(|at| list[at] == *range)
        };
        let mut neighbours = self.neighbours_of(old.iter().filter(|range| lacks(new, range)), new);
        self.table.move_to(new, io.clock().shared());
        neighbours.extend(self.neighbours_of(new.iter().filter(|range| lacks(old, range)), old));
        neighbours
    }

    /// Except beside a bound that one of `others` has too. Those are in order.
    pub(crate) fn neighbours_of<'a>(
        &self,
        ranges: impl Iterator<Item = &'a Range>,
        others: &'a [Range],
    ) -> Vec<PeerId> {
        let is_shared = |range: &'a Range, above: bool| {
            let bound = |range| if above { Range::end(range) } else { Some(Range::start(range)) };
            // An open end comes after every other.
            let place = |range| (bound(range).is_none(), bound(range));
            others.binary_search_by_key(&place(range), place).is_ok()
        };
        let sides = ranges.flat_map(|range| [(range, false), (range, true)]);
        let own_sides = sides.filter(|&(range, above)| !is_shared(range, above));
        own_sides.flat_map(|(range, above)| self.table.beside(range, above)).map(|known| known.peer).collect()
    }

    /// A plan takes our card from `before` to `after`. `cards` are the new ones of all that it names.
    pub(crate) fn note_plan(&mut self, before: &Card, after: &Card, cards: &[Arc<Card>]) {
        self.forwarding.note(before, after, &self.table, cards);
    }

    /// An agreed range has gone on without us, and `address` is one of its replicas.
    pub(crate) fn note_move(&mut self, address: &Reference) {
        self.forwarding.note_move(address);
    }

    /// What a peer that takes over `range` needs to route from there.
    pub(crate) fn references_for(&self, range: &Range) -> Vec<Reference> {
        let mut references = self.table.seen_from(range);
        references.extend_from_slice(self.forwarding.surroundings());
        references
    }

    /// Every range that we gave away is with its new owners now.
    pub(crate) fn note_hand_over(&mut self) {
        self.forwarding.handed_over();
    }

    pub(crate) fn check_oldest_reference(&self, io: &mut Io, members: &mut Members) {
        let outdated = io.clock().shared().saturating_sub(io.rounds(REFERENCE_ROUNDS));
        let unchecked =
            self.table.all().iter().filter(|known| known.seen < outdated && !members.is_suspect(known.peer));
        if let Some(oldest) = unchecked.min_by_key(|known| known.seen) {
            members.suspect(io, oldest.peer);
        }
    }

    pub(crate) fn take_outgoing(&mut self) -> Vec<Outgoing<Message>> {
        self.outbox.take()
    }
}
