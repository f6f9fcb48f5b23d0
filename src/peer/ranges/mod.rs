//! The ranges of a peer, and the only writer of its store.
//!
//! They are kept in one of two modes, [`agreed`] or [`eventual`], and a [`conversion`] leads from the second to the first.
//! The rest of the peer reads them through [`Ranges`] and changes them through the [`Seam`], and knows nothing of either mode.

mod agreed;
mod context;
mod conversion;
mod eventual;
mod founding;
mod holdings;
mod seam;

use std::sync::Arc;

use agreed::Agreed;
#[cfg(all(test, feature = "node"))]
pub(crate) use agreed::PEERS_MAY_LIE;
pub(crate) use agreed::{
    Decision, Epoch, Health, History, Outcome, Position, RangeNote, Remnant, ReplicaHealth, choose_new_owners,
};
use conversion::Conversion;
pub(crate) use conversion::Layout;
use eventual::Eventual;
pub(crate) use eventual::{Format4, Legacy};
pub(crate) use holdings::{Holdings, ReplicaState};
pub(crate) use seam::{Resumption, Seam};

use super::io::{Io, Outgoing};
use super::members::Members;
use crate::key::{Key, Range, RangeSet};
use crate::routing::{Card, PeerId};
use crate::rules::RangeView;
use crate::store::{Store, Summary};

pub(crate) type AgreedMessage = agreed::Message;
pub(crate) type EventualMessage = eventual::Message;
pub(crate) type ConversionMessage = conversion::Message;
type Outgoings =
    (Vec<Outgoing<Vec<AgreedMessage>>>, Vec<Outgoing<EventualMessage>>, Vec<Outgoing<ConversionMessage>>);

pub(crate) struct Ranges {
    holdings: Holdings,
    keeping: Keeping,
}

struct Keeping {
    mode: Mode,
    /// `None` until there is anything to know of one.
    conversion: Option<Box<Conversion>>,
    /// For how many rounds we have heard from peers, but of none that owns anything.
    ownerless_rounds: u64,
    /// Bytes a second.
    copying_cap: Option<u64>,
    /// No plan changes any range meanwhile.
    is_paused: bool,
}

#[expect(
    clippy::large_enum_variant,
    reason = "a large simulation would pay for a box with a cache miss at every event"
)]
enum Mode {
    Eventual(Eventual),
    Agreed(Box<Agreed>),
}

impl Ranges {
    pub(crate) fn new(io: &Io, is_agreed: bool) -> Self {
        let mode = if is_agreed {
            Mode::Agreed(Box::new(Agreed::new(io)))
        } else {
            Mode::Eventual(Eventual::default())
        };
        let keeping =
            Keeping { mode, conversion: None, ownerless_rounds: 0, copying_cap: None, is_paused: false };
        Self { holdings: Holdings::new(io.now()), keeping }
    }

    pub(crate) fn holdings(&self) -> &Holdings {
        &self.holdings
    }

    /// `None` unless they are agreed.
    pub(crate) fn health(&self) -> Option<&Health> {
        if let Mode::Agreed(agreed) = &self.keeping.mode { Some(agreed.health()) } else { None }
    }

    /// The agreed ranges that rules could change now, without their loads and rates.
    pub(crate) fn views(&self, io: &Io, members: &Members) -> Vec<RangeView> {
        if let Mode::Agreed(agreed) = &self.keeping.mode { agreed.views(io, members) } else { Vec::new() }
    }

    /// Of each agreed range, in key order.
    pub(crate) fn histories(&self) -> impl Iterator<Item = (&Range, &History)> {
        let agreed = if let Mode::Agreed(agreed) = &self.keeping.mode { Some(agreed) } else { None };
        agreed.into_iter().flat_map(|agreed| agreed.histories())
    }

    /// What we have decided as a leader since this was last called.
    pub(crate) fn take_decisions(&mut self) -> Vec<Arc<Decision>> {
        if let Mode::Agreed(agreed) = &mut self.keeping.mode { agreed.take_decisions() } else { Vec::new() }
    }

    /// While they are being converted, only the rules are.
    pub(crate) fn are_agreed(&self) -> bool {
        self.health().is_some()
    }

    pub(crate) fn are_converting(&self, io: &Io) -> bool {
        io.rules().is_agreed() && !self.are_agreed()
    }

    /// Those that wait for an operator, unless their replicas return.
    pub(crate) fn lost(&self) -> &RangeSet {
        self.health().map_or(self.holdings.lost(), |health| &health.lost)
    }

    /// As of the last beat.
    pub(crate) fn leader_of(&self, key: &Key) -> Option<PeerId> {
        self.health()?.replica_around(key)?.leader
    }

    /// Whether we have stored a write, or have promised to.
    pub(crate) fn are_written(&self, store: &Store) -> bool {
        store.total().entries() > 0 || self.health().is_some_and(|health| health.is_written)
    }

    /// Whether we keep nothing, and have nothing left to hand over.
    pub(crate) fn are_gone(&self, card: &Card) -> bool {
        card.keeps_nothing() && !self.holdings.has_leftovers()
    }

    /// Whether we serve exactly what we own, and hold no other keys.
    pub(crate) fn are_at_rest(&self) -> bool {
        let is_mode_at_rest = match &self.keeping.mode {
            Mode::Eventual(eventual) => !eventual.is_catching_up(),
            Mode::Agreed(agreed) => agreed.health().is_at_rest(),
        };
        self.holdings.filling().is_empty() && !self.holdings.has_leftovers() && is_mode_at_rest
    }

    /// Whether we can take on no new ranges now.
    pub(crate) fn are_busy(&self, io: &Io, card: &Card) -> bool {
        let is_tied_up = match &self.keeping.mode {
            Mode::Eventual(eventual) => eventual.is_tied_up(io, card),
            Mode::Agreed(agreed) => agreed.is_tied_up(),
        };
        is_tied_up || !self.holdings.filling().is_empty()
    }

    /// Whether other peers wait for us to finish something.
    pub(crate) fn are_awaited(&self) -> bool {
        self.eventual().is_some_and(Eventual::is_awaited)
    }

    /// Whether we have what was written while we were away, and reach enough replicas to write.
    pub(crate) fn have_caught_up(&self, io: &Io, members: &Members) -> bool {
        match &self.keeping.mode {
            Mode::Eventual(eventual) => {
                !self.are_converting(io) && eventual.has_caught_up(io, members, &self.holdings)
            }
            Mode::Agreed(agreed) => agreed.health().has_caught_up(members.id()),
        }
    }

    /// Of the keys in the ranges that we own.
    pub(crate) fn summary(&self, card: &Card, store: &Store) -> Summary {
        if !self.holdings.has_leftovers() && card.copies.is_empty() {
            return store.total();
        }
        card.ranges.iter().map(|range| store.summary(range)).sum()
    }

    /// Returns once after each change of what we own, when we are no longer busy with it.
    pub(crate) fn take_news_for_rules(&mut self, io: &Io, card: &Card) -> bool {
        self.holdings.has_news_for_rules() && !self.are_busy(io, card) && self.holdings.take_news_for_rules()
    }

    /// Whether they must be advanced once more.
    pub(crate) fn have_changed(&self) -> bool {
        self.holdings.has_changed()
    }

    /// We have found our keys to be those of another replica.
    pub(crate) fn note_comparison(&mut self) {
        if let Mode::Eventual(eventual) = &mut self.keeping.mode {
            eventual.note_comparison();
        }
    }

    pub(crate) fn set_paused(&mut self, is_paused: bool) {
        self.keeping.is_paused = is_paused;
    }

    pub(crate) fn cap_copying(&mut self, bytes_a_second: u64) {
        self.keeping.copying_cap = Some(bytes_a_second);
        self.keeping.pass_on_cap();
    }

    /// These are all the peers that may have eventual ranges, sorted. A conversion waits for each.
    pub(crate) fn name_everyone(&mut self, everyone: Vec<PeerId>) {
        self.keeping.conversion.get_or_insert_default().name_everyone(everyone);
    }

    /// What must be saved beside the holdings.
    pub(crate) fn legacy(&self) -> Legacy {
        self.eventual().map(|eventual| eventual.legacy().clone()).unwrap_or_default()
    }

    pub(crate) fn layout(&self) -> Option<&Arc<Layout>> {
        self.keeping.conversion.as_ref()?.layout()
    }

    /// What has changed of the agreed ranges.
    pub(crate) fn take_notes(&mut self) -> Vec<RangeNote> {
        if let Mode::Agreed(agreed) = &mut self.keeping.mode { agreed.take_notes() } else { Vec::new() }
    }

    pub(crate) fn take_outgoing(&mut self) -> Outgoings {
        let conversion = self.keeping.conversion.as_mut().map(|it| it.take_outgoing()).unwrap_or_default();
        match &mut self.keeping.mode {
            Mode::Agreed(agreed) => (agreed.take_outgoing(), Vec::new(), conversion),
            Mode::Eventual(eventual) => (Vec::new(), eventual.take_outgoing(), conversion),
        }
    }

    fn eventual(&self) -> Option<&Eventual> {
        if let Mode::Eventual(eventual) = &self.keeping.mode { Some(eventual) } else { None }
    }
}

impl Keeping {
    fn pass_on_cap(&mut self) {
        match &mut self.mode {
            Mode::Eventual(eventual) => eventual.cap_copying(self.copying_cap),
            Mode::Agreed(agreed) => agreed.cap_copying(self.copying_cap),
        }
    }
}
