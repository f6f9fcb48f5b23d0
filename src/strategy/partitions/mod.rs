//! Rufino, Pina, Alves and Exposto, "Toward a Dynamically Balanced Cluster Oriented DHT". Each peer
//! is an snode, and each of its ranges a partition.
//!
//! The paper assumes a barrier at which all snodes agree on the record. Here the owner of the
//! first partition is the *registrar*: it alone amends the record, which then spreads by gossip,
//! the greater version winning. Each snode hands over whatever its copy gives to another, and asks
//! again for as long as its copy shows the wrong number of its vnodes. So a lost amendment, or two
//! registrars for a moment, cost only some moves.

pub(crate) mod record;

use std::collections::BTreeMap;

use rand::seq::IteratorRandom;
use serde::{Deserialize, Serialize};

use super::deal::Deal;
use super::ring::count;
use crate::key::{Bytes, Key, KeySpace, Range, RangeSet};
use crate::routing::{Card, PeerId};
use crate::rules::{Addressee, Catalog, Domain, Plan, Scene, Step};
use record::Record;

const SCHEME: (&str, KeySpace) = ("partitions", KeySpace::Hashed);
const MAX_REQUESTS: usize = 65_536;
/// A registrar that has no record waits this long for gossip to bring one.
const RECORD_ROUNDS: u64 = 16;

const P_MIN: Domain = Domain {
    description: "a power of two from 1 to 256",
    allows: |x| x.fract() == 0.0 && x <= 256.0 && (x as u32).is_power_of_two(),
};

pub(super) fn register(catalog: &mut Catalog) {
    catalog.event("assignee");
    catalog.action("enrol", enrol).bounded_argument("level", Domain::COUNT).scheme(SCHEME);
    let amend = catalog.action("amendRecord", amend).scheme(SCHEME);
    amend.bounded_argument("p_min", P_MIN).bounded_argument("pace", Domain::NOT_NEGATIVE);
    catalog.action("compareRecords", compare).needs_partner().scheme(SCHEME);
    catalog.action("readNote", read_note).only_on(&["note"]).scheme(SCHEME);
    catalog.action("seekAssignee", seek_assignee).scheme(SCHEME);
    catalog.action("movePartitions", move_partitions).needs_partner().scheme(SCHEME);
}

/// A count of amendments, and who made the last.
type Version = (u64, PeerId);

#[derive(Serialize, Deserialize)]
enum Note {
    Enrol(PeerId, usize),
    Have(Option<Version>),
    /// The record stays encoded, since most copies are passed on or dropped unread.
    Record(Version, Bytes),
}

/// An snode's copy of the record.
#[derive(Default)]
struct Copy {
    version: Option<Version>,
    encoded: Bytes,
    level: usize,
    snodes: Vec<PeerId>,
    /// For each partition, an index into `snodes`.
    assignees: Vec<u32>,
}

/// The levels that the registrar has been asked for.
#[derive(Default)]
struct Requests(BTreeMap<PeerId, usize>);

impl Copy {
    fn read(version: Version, encoded: Bytes, reader: PeerId) -> Option<Self> {
        let record = rmp_serde::from_slice(&encoded).ok().filter(Record::keeps_the_invariants)?;
        let mut assignees = vec![0; record.partitions()];
        for (index, vnode) in (0..).zip(record.vnodes()) {
            vnode.partitions.iter().for_each(|&place| assignees[place as usize] = index);
        }
        let snodes = record.vnodes().iter().map(|vnode| vnode.name.0).collect();
        Some(Self { version: Some(version), encoded, level: record.level(reader), snodes, assignees })
    }

    /// The places of the partitions that `card` owns some of, each with its assignee.
    fn places<'a>(&'a self, card: &'a Card) -> impl Iterator<Item = (u64, PeerId)> + 'a {
        let place = |point: u64| ((u128::from(point) * self.assignees.len() as u128) >> 64) as u64;
        let span = move |range: &Range| {
            place(range.start().point())..=place(range.end().map_or(0, Key::point).wrapping_sub(1))
        };
        let assignee = |at: u64| Some((at, self.snodes[*self.assignees.get(at as usize)? as usize]));
        card.ranges.iter().flat_map(span).filter_map(assignee)
    }

    fn partition(&self, place: u64) -> Option<Range> {
        let bound = |place: u64| u64::try_from((u128::from(place) << 64) / self.assignees.len() as u128).ok();
        Range::new(Key::at_point(bound(place)?), bound(place + 1).map(Key::at_point))
    }
}

fn ask_registrar(snode: PeerId, level: usize) -> Step {
    Step::note(Addressee::OwnerOf(Key::default()), &Note::Enrol(snode, level))
}

fn enrol(scene: &mut Scene<'_>) -> Option<Plan> {
    let p = scene.p().card();
    let level = if p.leaving { 0 } else { count(scene.argument(0)) };
    // A registrar that has restarted may have given our copy's version to a record without us.
    let is_left_out = level > 0 && p.ranges.is_empty() && scene.p().calm >= RECORD_ROUNDS;
    let is_enrolled = scene.memory.get_mut::<Copy>().level == level && !is_left_out;
    Plan::of_steps((!is_enrolled).then(|| ask_registrar(p.id, level)))
}

/// Creates and deletes vnodes: one in a round, or `pace` times their number if that is more.
fn amend(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, p_min, pace) = (scene.p(), scene.argument(0) as usize, scene.argument(1));
    let Requests(requests) = std::mem::take(scene.memory.get_mut());
    p.card.owned_around(&Key::default()).filter(|_| !requests.is_empty())?;
    let copy = scene.memory.get_mut::<Copy>();
    let is_founder = RangeSet::from_iter(p.card.ranges.iter().cloned()).covers(&Range::all());
    let mut record = match copy.version {
        Some(_) => rmp_serde::from_slice(&copy.encoded).ok()?,
        None if is_founder || p.calm >= RECORD_ROUNDS => Record::new(p.card.id, p_min),
        None => return None,
    };
    let allowed = ((pace * record.vnodes().len() as f64) as usize).max(1);
    let mut changes = 0;
    for (snode, level) in requests {
        while changes < allowed && record.level(snode) != level {
            let done = if record.level(snode) < level {
                record.create(snode).map(drop)
            } else {
                record.delete(snode)
            };
            let Some(()) = done else { break };
            changes += 1;
        }
    }
    let version = (copy.version.map_or(1, |(count, _)| count.saturating_add(1)), p.card.id);
    // Whoever still asks long after has another record under our version, which a new one replaces.
    (changes > 0 || copy.version.is_none() || p.calm >= RECORD_ROUNDS).then_some(())?;
    *copy = Copy::read(version, rmp_serde::to_vec_named(&record).ok()?.into(), p.card.id)?;
    Some(Plan::new())
}

fn compare(scene: &mut Scene<'_>) -> Option<Plan> {
    let partner = Addressee::Peer(scene.q()?.card.id);
    Plan::of_steps([Step::note(partner, &Note::Have(scene.memory.get_mut::<Copy>().version))])
}

fn read_note(scene: &mut Scene<'_>) -> Option<Plan> {
    let (reader, (writer, note)) = (scene.p().card.id, scene.note()?);
    let reply = |note: Note| Plan::of_steps([Step::note(Addressee::Peer(writer), &note)]);
    let copy = scene.memory.get_mut::<Copy>();
    match note {
        Note::Have(theirs) if theirs < copy.version => {
            return reply(Note::Record(copy.version?, copy.encoded.clone()));
        }
        Note::Have(theirs) => return (theirs > copy.version).then(|| reply(Note::Have(copy.version)))?,
        Note::Record(version, encoded) => {
            *copy = (Some(version) > copy.version).then(|| Copy::read(version, encoded, reader))??;
        }
        Note::Enrol(snode, level) => {
            let Requests(requests) = scene.memory.get_mut();
            (requests.len() < MAX_REQUESTS).then(|| requests.insert(snode, level.min(256)))?;
        }
    }
    Some(Plan::new())
}

/// Invites the assignee of a partition that we hold, or has it struck out if it is dead. With
/// nothing to hand over, cuts our ranges at the partitions' bounds.
fn seek_assignee(scene: &mut Scene<'_>) -> Option<Plan> {
    let (p, copy) = (scene.p().card(), scene.memory.get::<Copy>()?);
    match copy.places(p).map(|(_, assignee)| assignee).filter(|&assignee| assignee != p.id).choose(scene.rng)
    {
        Some(dead) if (scene.is_missing)(dead) => Plan::of_steps([ask_registrar(dead, 0)]),
        Some(assignee) => Some(Plan::new().invite(assignee, "assignee")),
        None => {
            let size = 1.0 / copy.assignees.len() as f64;
            p.ranges.iter().any(|range| range.width() != size).then(|| hand_over(copy, p, p))?
        }
    }
}

fn move_partitions(scene: &mut Scene<'_>) -> Option<Plan> {
    hand_over(scene.memory.get()?, scene.p().card(), scene.q().filter(|q| !q.card.leaving)?.card())
}

/// Gives `to` what `from` has of its partitions, joined to what it has of them already.
fn hand_over(copy: &Copy, from: &std::sync::Arc<Card>, to: &std::sync::Arc<Card>) -> Option<Plan> {
    let both: RangeSet = from.ranges.iter().chain(&to.ranges).cloned().collect();
    let mut deal = Deal::default();
    for (place, _) in copy.places(from).filter(|&(_, assignee)| assignee == to.id) {
        both.within(&copy.partition(place)?).iter().for_each(|part| _ = deal.transfer(from, to, part));
    }
    deal.plan()
}
