//! Letting keys expire, so that none is seen again.
//!
//! Replicas reach a deadline a moment apart. So before a peer lets on that a key has expired, it *announces*
//! its date to its mates, and waits until all that answer have moved up to it, and have finished any change of such a
//! deadline that they had begun. From then on none of them shows the key. Only then does it take up again the reads that
//! have passed over the key, and put a tombstone in its place.
//!
//! Each replica does that by itself. If it has missed a change of the deadline, the change wins over the tombstone.

use super::message::{Id, Lookup, Message};
use super::{Core, Micros, free_if_empty};
use crate::routing::PeerId;
use crate::store::Date;

/// Further reads are dropped, and their origins ask again.
const MAX_HELD: usize = 4096;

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

/// A read that has passed over a value, going by `date`.
struct Held {
    lookup: Lookup,
    date: Date,
    since: Micros,
}

impl Expiries {
    pub(super) fn is_active(&self) -> bool {
        self.announcement.is_some() || self.has_backlog
    }

    pub(super) fn agreed(&self) -> Date {
        self.agreed
    }

    /// A read that can now be served as of the date that comes with it.
    pub(super) fn next_released(&mut self) -> Option<(Lookup, Date)> {
        let at = self.held.iter().rposition(|held| held.date <= self.agreed)?;
        let Held { lookup, date, .. } = self.held.swap_remove(at);
        free_if_empty(&mut self.held);
        Some((lookup, date))
    }
}

/// Keeps `lookup` until no mate will show a value that has expired by `date`.
pub(super) fn hold(core: &mut Core, lookup: Lookup, date: Date) {
    if core.expiries.held.len() < MAX_HELD {
        core.expiries.held.push(Held { lookup, date, since: core.clock.now() });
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
    core.expiries.held.retain(|held| held.date <= date);
    let mates = core.known.mates.cards().map(|mate| mate.id);
    let awaited = mates.chain([core.id]).filter(|&peer| may_answer_reads(core, peer)).collect();
    let mut announcement = Box::new(Announcement { id: core.ids.fresh(), date, awaited, sent: 0 });
    announcement.send(core);
    core.expiries.announcement = Some(announcement);
}

fn go_on_with(core: &mut Core, announcement: Box<Announcement>) {
    if !announcement.awaited.is_empty() {
        core.expiries.announcement = Some(announcement);
        return;
    }
    core.expiries.agreed = announcement.date;
    if core.expiries.held.iter().any(|held| held.date > announcement.date) {
        announce(core);
    }
}

/// One that has been left behind hears the date as it catches up.
fn may_answer_reads(core: &Core, peer: PeerId) -> bool {
    (peer == core.id || core.known.mates.get(peer).is_some())
        && !core.is_silent(peer)
        && !core.laggards.has_left_behind(peer)
}

impl Announcement {
    fn send(&mut self, core: &mut Core) {
        self.sent = core.clock.now();
        core.tell_each(self.awaited.clone(), &Message::Date(self.id, self.date));
    }
}
