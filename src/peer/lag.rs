//! Being left behind. This is the replica's side, and `laggards` the coordinator's.
//!
//! A replica that has been given notice answers no reads until each such mate has readmitted it, and it has
//! then caught up. One that has been frozen for long enough to count as silent first asks its mates
//! whether a notice is waiting for it.

use super::message::{Id, Message};
use super::{Core, Micros, free_if_empty};
use crate::routing::PeerId;

const MAX_PROMISES: usize = 4096;
/// A mate that has left our question open for so long is of the first release, and cannot tell.
const QUESTION_ROUNDS: u64 = 2;
const REPEAT_BEATS: u64 = 4;

#[derive(Default)]
pub(super) struct Lag {
    promises: Vec<Promise>,
    may_have_missed_writes: bool,
    /// When we last began to catch up for that reason.
    pub ended: Micros,
}

/// To answer no reads until `mate` readmits us under `id`.
struct Promise {
    mate: PeerId,
    id: Id,
    /// When we asked, if it was we who did.
    asked: Option<Micros>,
    sent: Micros,
}

impl Lag {
    pub(super) fn is_behind(&self) -> bool {
        !self.promises.is_empty()
    }

    /// Whether a mate has given notice, which is more than our asking.
    pub(super) fn has_notice(&self) -> bool {
        self.may_have_missed_writes
    }
}

pub(super) fn heed(core: &mut Core, mate: PeerId, id: Id) {
    let promises = &mut core.lag.promises;
    promises.retain(|promise| promise.mate != mate || (promise.id != id && promise.asked.is_none()));
    if promises.len() < MAX_PROMISES {
        core.lag.may_have_missed_writes = true;
        // The answer then waits for a sync, as that to a write would, and so shows a slow disk.
        core.outbox.save();
        promise(core, mate, id, None);
    }
}

pub(super) fn ask_mates(core: &mut Core) {
    core.lag.promises.retain(|promise| promise.asked.is_none());
    // Also the silent, since it may be our own pause that makes them seem so.
    for mate in core.known.mates.cards().map(|mate| mate.id).collect::<Vec<_>>() {
        let id = core.ids.fresh();
        promise(core, mate, id, Some(core.clock.now()));
    }
}

pub(super) fn readmitted(core: &mut Core, mate: PeerId, id: Id) {
    core.lag.promises.retain(|promise| (promise.mate, promise.id) != (mate, id));
    catch_up_if_free(core);
}

pub(super) fn beat(core: &mut Core) {
    let mut promises = std::mem::take(&mut core.lag.promises);
    promises.retain_mut(|Promise { mate, id, asked, sent }| {
        let has_lapsed =
            asked.is_some_and(|asked| core.clock.since(asked) > core.clock.rounds(QUESTION_ROUNDS));
        if has_lapsed || core.is_silent(*mate) {
            core.lag.may_have_missed_writes = true;
            return false;
        }
        if core.clock.since(*sent) >= core.clock.beats(REPEAT_BEATS) {
            *sent = core.clock.now();
            core.suspect(*mate);
            say_behind(core, *mate, *id);
        }
        true
    });
    core.lag.promises = promises;
    catch_up_if_free(core);
}

fn promise(core: &mut Core, mate: PeerId, id: Id, asked: Option<Micros>) {
    core.lag.promises.push(Promise { mate, id, asked, sent: core.clock.now() });
    say_behind(core, mate, id);
}

fn say_behind(core: &mut Core, mate: PeerId, id: Id) {
    let newcomers = core.known.mates.newcomers().cloned().collect();
    core.send(mate, Message::Behind { id, newcomers });
}

fn catch_up_if_free(core: &mut Core) {
    free_if_empty(&mut core.lag.promises);
    if !core.lag.is_behind() && std::mem::take(&mut core.lag.may_have_missed_writes) {
        core.lag.ended = core.clock.now();
        core.catch_up();
    }
}
