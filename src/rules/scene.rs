//! What facts and actions can see: the peer itself, and what its partner said.

use std::any::Any;
use std::cell::OnceCell;
use std::sync::Arc;

use rand::RngExt;
use serde::de::DeserializeOwned;

use super::range_view::RangeView;
use super::roster::Roster;
use super::sample::{Sample, Usual};
use super::settings::Settings;
use super::survey::Survey;
use super::view::View;
use crate::key::{Bytes, Key, Range, shortest_between};
use crate::routing::{Card, PeerId, Reference, Table};
use crate::store::{Demand, Stamp, Store, Summary};

/// The most arguments that an action can take.
pub(super) const MAX_ARGUMENTS: usize = 6;

/// The generator that each peer draws from. Its output is the same on every platform.
pub(crate) type Random = rand::rngs::Xoshiro256PlusPlus;

/// What a strategy remembers between events, one value of each type.
#[derive(Default)]
pub(crate) struct Memory(Vec<Box<dyn Any + Send>>);

impl Memory {
    pub(crate) fn get<T: Any>(&self) -> Option<&T> {
        self.0.iter().find_map(|value| value.downcast_ref())
    }

    pub(crate) fn get_mut<T: Any + Send + Default>(&mut self) -> &mut T {
        if self.get::<T>().is_none() {
            self.0.push(Box::new(T::default()));
        }
        self.0.iter_mut().find_map(|value| value.downcast_mut()).expect("it was there, or was just added")
    }
}

/// The particulars of one event.
#[derive(Default)]
pub(crate) struct Occasion {
    pub partner: Option<View>,
    /// How many invitations led to this one.
    pub forwards: usize,
    /// Ours and the partner's, if our ranges overlap, our keys differ and neither is busy.
    pub surveys: Option<[Arc<Survey>; 2]>,
    /// A sample of the partner's references.
    pub references: Vec<Reference>,
    /// Whom the partner knows nearer to our range than itself.
    pub referral: Option<PeerId>,
    /// A random peer that the partner knows.
    pub stranger: Option<PeerId>,
    /// Who keeps the partner's ranges that we share, or that the visit was for.
    pub other_replicas: Vec<Arc<Card>>,
    /// Where we and the partner both serve, and have different keys.
    pub differing: Vec<Range>,
    /// The range without an owner.
    pub gap: Option<Range>,
    /// The key that a visit was for.
    pub focus: Option<Key>,
    /// A note, and who wrote it.
    pub note: Option<(PeerId, Bytes)>,
}

/// Whom and what a rule is about.
#[derive(Clone, Copy)]
pub(crate) struct Cast<'a> {
    pub p: &'a View,
    /// The partner, or else a candidate.
    pub q: Option<&'a View>,
    pub r: Option<&'a RangeView>,
    /// The peer whose copy of `r` is to go.
    pub leaver: Option<PeerId>,
}

/// Everything that a rule can see when an event happens at a peer.
pub struct Scene<'a> {
    pub(crate) cast: Cast<'a>,
    pub(crate) occasion: &'a Occasion,
    pub(crate) sample: &'a Sample,
    /// Of the sample, once a fact has asked for it.
    pub(crate) usual: &'a OnceCell<Usual>,
    /// The prefixes that the rules ask about.
    pub(crate) prefixes: &'a [Range],
    pub(crate) store: &'a Store,
    pub(crate) demand: &'a Demand,
    pub(crate) roster: &'a Roster,
    pub(crate) table: &'a Table,
    pub(crate) settings: &'a Settings,
    /// The gossiped load per unit of capacity if every key had `replicas` copies; 0 until known.
    pub(crate) fair_load: f64,
    /// The same for requests a round.
    pub(crate) fair_rate: f64,
    /// The gossiped number of peers; 0 until known.
    pub(crate) peers: f64,
    pub(crate) round: u64,
    pub(crate) growth: f64,
    /// Rounds since the peer's ranges changed.
    pub(crate) ranges_age: f64,
    /// Rounds since the peer stored a client's write.
    pub(crate) write_age: f64,
    /// Rounds since anything changed at the peer or beside it.
    pub(crate) news_age: f64,
    /// How many rounds ago a stamp was made.
    pub(crate) age_of: &'a dyn Fn(Stamp) -> f64,
    /// The peer's own clock, in rounds.
    pub(crate) now: f64,
    /// Whether a peer has been given up for dead.
    pub(crate) is_missing: &'a dyn Fn(PeerId) -> bool,
    /// Whether it has not answered for a round, and is still waited for.
    pub(crate) is_silent: &'a dyn Fn(PeerId) -> bool,
    pub(crate) memory: &'a mut Memory,
    pub(crate) rng: &'a mut Random,
    pub(crate) arguments: [f64; MAX_ARGUMENTS],
}

impl<'a> Scene<'a> {
    /// The peer at which the event happens: `p` in the P-Grid paper.
    pub fn p(&self) -> &'a View {
        self.cast.p
    }

    /// The peer that it meets, if the event has one.
    pub fn q(&self) -> Option<&'a View> {
        self.cast.q
    }

    /// The value of the action's argument number `index`, counted from 0 in the order declared.
    pub fn argument(&self, index: usize) -> f64 {
        self.arguments.get(index).copied().unwrap_or(f64::NAN)
    }

    /// A number from 0 up to 1, from the peer's seeded generator.
    pub fn random(&mut self) -> f64 {
        self.rng.random()
    }

    /// The load that `p` holds in `range`.
    pub fn load_in(&self, range: &Range) -> f64 {
        self.store.summary(range).load(self.settings.load_unit) as f64
    }

    /// The shortest boundary that leaves between `low` and `high` of `p`'s load in `range` below
    /// it, or comes nearest to that. `None` if there are not two keys to separate.
    pub fn boundary(&self, range: &Range, low: f64, high: f64) -> Option<Key> {
        let load = |summary: &Summary| summary.load(self.settings.load_unit);
        let key_at = |below: u64| self.store.key_at(range, below, load);
        let total = load(&self.store.summary(range));
        let mut above = key_at((high as u64).min(total.checked_sub(1)?))?;
        let mut below = key_at((low.ceil().min(high.floor()) as u64).min(total - 1).saturating_sub(1))?;
        if below == above {
            // One key spans the whole window: cut after it, or else before it.
            let after = range.from(&below.successor());
            match after.and_then(|after| self.store.key_at(&after, 0, load)) {
                Some(next) => above = next,
                None => below = key_at(load(&self.store.summary(&range.until(&above)?)).checked_sub(1)?)?,
            }
        }
        Some(shortest_between(&below, &above))
    }

    /// What this peer remembers of type `T`, if [`Self::state_mut`] has been called for it.
    pub fn state<T: Any>(&self) -> Option<&T> {
        self.memory.get()
    }

    /// The same, starting from the default. A peer forgets it when it restarts or its rules change.
    pub fn state_mut<T: Any + Send + Default>(&mut self) -> &mut T {
        self.memory.get_mut()
    }

    /// Whole rounds since the overlay was founded, by the clock that its peers share.
    pub fn round(&self) -> u64 {
        self.round
    }

    /// The peers in `p`'s routing table, each with a range that it owned when `p` last heard.
    pub fn references(&self) -> impl Iterator<Item = (PeerId, &'a Range)> + use<'a> {
        self.table.all().iter().map(|reference| (reference.peer, &reference.range))
    }

    /// The place that a visit was for. For any other invitation, it is a bound of one of the guest's ranges.
    pub fn visited(&self) -> Option<&'a Key> {
        self.occasion.focus.as_ref()
    }

    /// The range without an owner, if the event is `gap`.
    pub fn gap(&self) -> Option<&'a Range> {
        self.occasion.gap.as_ref()
    }

    /// The note that raised the event, and its writer, if it can be read as a `T`.
    pub fn note<T: DeserializeOwned>(&self) -> Option<(PeerId, T)> {
        let (writer, body) = self.occasion.note.as_ref()?;
        Some((*writer, rmp_serde::from_slice(body).ok()?))
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.p().busy || self.q().is_some_and(|q| q.busy)
    }

    pub(crate) fn usual(&self) -> Usual {
        *self.usual.get_or_init(|| self.sample.usual(self.p()))
    }

    /// The same scene with another cast, and other dice.
    pub(super) fn recast<'b>(&'b mut self, cast: Cast<'b>, rng: &'b mut Random) -> Scene<'b> {
        Scene { cast, memory: self.memory, rng, ..*self }
    }
}
