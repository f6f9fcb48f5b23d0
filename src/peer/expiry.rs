//! Letting keys expire, so that none is seen again.
//!
//! Replicas reach a deadline a moment apart. So before a peer lets on that a key has expired, it *announces*
//! its date to its mates, and waits until all that answer have moved up to it. From then on none of them shows
//! the key. Only then does it answer the reads that have passed over the key, and put a tombstone in its place.
//!
//! Each replica does that by itself. If it has missed a change of the deadline, the change wins over the tombstone.

use super::message::{Id, Message};
use super::{Core, Micros, free_if_empty};
use crate::routing::PeerId;
use crate::store::Date;

/// Further answers are dropped, and their origins ask again.
const MAX_HELD: usize = 4096;
const MAX_HELD_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(super) struct Expiries {
    /// Our mates go by this date or a later one.
    agreed: Date,
    announcement: Option<Box<Announcement>>,
    held: Vec<Held>,
    /// Some values may have expired by `agreed`, and are still stored.
    has_backlog: bool,
}

struct Announcement {
    id: Id,
    date: Date,
    awaited: Vec<PeerId>,
    sent: Micros,
}

/// An answer that takes a deadline to have `passed`.
struct Held {
    passed: Date,
    origin: PeerId,
    answer: Message,
    since: Micros,
}

impl Expiries {
    pub(super) fn is_active(&self) -> bool {
        self.announcement.is_some() || self.has_backlog
    }

    fn has_room(&self) -> bool {
        let bytes = || self.held.iter().map(|held| held.answer.payload()).sum::<usize>();
        self.held.len() < MAX_HELD && bytes() < MAX_HELD_BYTES
    }
}

/// Sends `answer` once no mate will show a value whose deadline is `passed` or earlier.
pub(super) fn send_once_agreed(core: &mut Core, passed: Date, origin: PeerId, answer: Message) {
    if passed <= core.expiries.agreed {
        core.send(origin, answer);
    } else if core.expiries.has_room() {
        core.expiries.held.push(Held { passed, origin, answer, since: core.clock.now() });
        announce(core);
    }
}

pub(super) fn round(core: &mut Core) {
    if core.store.has_due(core.likely_date()) && core.is_current() {
        core.expiries.has_backlog = true;
        announce(core);
    }
}

pub(super) fn beat(core: &mut Core) {
    let deadline = core.query_deadline();
    core.expiries.held.retain(|held| core.clock.since(held.since) < deadline);
    if let Some(mut announcement) = core.expiries.announcement.take() {
        announcement.awaited.retain(|&mate| may_answer_reads(core, mate));
        if core.clock.since(announcement.sent) >= core.clock.beats(1) {
            announcement.awaited.iter().for_each(|&mate| core.suspect(mate));
            announcement.send(core);
        }
        go_on_with(core, announcement);
    }
    if core.expiries.has_backlog {
        let date = core.expiries.agreed.min(core.likely_date());
        core.store.expire(date, core.clock.shared());
        core.expiries.has_backlog = core.store.has_due(date) || core.expiries.announcement.is_some();
    }
}

/// `mate` has heard the announcement `id`.
pub(super) fn hear_echo(core: &mut Core, mate: PeerId, id: Id) {
    if let Some(mut announcement) = core.expiries.announcement.take_if(|announcement| announcement.id == id) {
        announcement.awaited.retain(|&awaited| awaited != mate);
        go_on_with(core, announcement);
    }
}

/// Unless one is under way.
fn announce(core: &mut Core) {
    if core.expiries.announcement.is_some() {
        return;
    }
    let Some(date) = core.date() else { return core.expiries.held.clear() };
    // These went by a clock that has since been outvoted.
    core.expiries.held.retain(|held| held.passed <= date);
    let mates = core.known.mates.cards().map(|mate| mate.id);
    let awaited = mates.filter(|&mate| may_answer_reads(core, mate)).collect();
    let mut announcement = Box::new(Announcement { id: core.ids.fresh(), date, awaited, sent: 0 });
    announcement.send(core);
    go_on_with(core, announcement);
}

fn go_on_with(core: &mut Core, announcement: Box<Announcement>) {
    if !announcement.awaited.is_empty() {
        core.expiries.announcement = Some(announcement);
        return;
    }
    let agreed = announcement.date;
    core.expiries.agreed = agreed;
    let due: Vec<Held> = core.expiries.held.extract_if(.., |held| held.passed <= agreed).collect();
    due.into_iter().for_each(|held| core.send(held.origin, held.answer));
    free_if_empty(&mut core.expiries.held);
    if !core.expiries.held.is_empty() {
        announce(core);
    }
}

/// One that has been left behind hears the date as it catches up.
fn may_answer_reads(core: &Core, peer: PeerId) -> bool {
    core.known.mates.get(peer).is_some() && !core.is_silent(peer) && !core.laggards.has_left_behind(peer)
}

impl Announcement {
    /// The date itself is on every envelope.
    fn send(&mut self, core: &mut Core) {
        self.sent = core.clock.now();
        core.tell_each(self.awaited.clone(), &Message::Date(self.id));
    }
}
