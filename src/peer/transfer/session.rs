//! One pull of one range, from its first question to its last answer.

use super::{divide, is_few};
use crate::key::{Range, RangeSet};
use crate::peer::legacy::Collected;
use crate::peer::message::{Chunk, Have, Id, Message, Pull};
use crate::peer::round_trip::Attempts;
use crate::peer::{Core, Micros};
use crate::routing::PeerId;
use crate::store::Stamp;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// To start serving a range that we own.
    Fill,
    Repair,
    /// To confirm the source's offer.
    Inherit(Id),
}

pub(super) struct Session {
    pub source: PeerId,
    pub range: Range,
    pub purpose: Purpose,
    /// Still to pull. The last one is being asked for, under `id`.
    pub open: Vec<Range>,
    pub id: Id,
    /// None have been made while the next pull is being put off.
    pub attempts: Attempts,
    /// Since when that has been for the sake of writes.
    pub resting: Option<Micros>,
    pub began: Micros,
    /// Whether the source has left something out, or may itself have missed writes.
    pub is_partial: bool,
    pub is_behind: bool,
    /// Whether the source had a complete copy at every step.
    pub served: bool,
    pub lost: RangeSet,
    /// As of the source's first answer. `None` until then.
    collected: Option<Collected>,
    /// What we have held all along.
    held: RangeSet,
    /// One of the two copies has changed so that ours may have a key which the source has deleted.
    is_spoilt: bool,
}

impl Session {
    pub(super) fn new(core: &mut Core, source: PeerId, range: Range, purpose: Purpose) -> Self {
        Self {
            source,
            purpose,
            open: vec![range.clone()],
            id: core.ids.fresh(),
            attempts: Attempts::default(),
            resting: None,
            began: core.clock.now(),
            is_partial: false,
            is_behind: false,
            served: true,
            lost: RangeSet::default(),
            collected: None,
            held: core.held.within(&range),
            is_spoilt: false,
            range,
        }
    }

    pub(super) fn ask(&mut self, core: &mut Core) {
        let Some(range) = self.open.last().cloned() else { return };
        // A few are listed, so it is enough to know that they are few.
        let around = core.store.summary_around(&range);
        let summary = if is_few(&around) { around } else { core.store.summary(&range) };
        let have = if is_few(&summary) {
            let mut prints = Vec::with_capacity(summary.entries() as usize);
            core.store.scan(&range, |key, record| {
                prints.push(record.fingerprint(key));
                true
            });
            prints.sort_unstable();
            Have::Few(prints)
        } else {
            Have::Many(summary)
        };
        let newcomer =
            (self.collected.is_none() && self.purpose == Purpose::Fill).then(|| core.card().clone());
        let can_wait = self.purpose == Purpose::Repair && !core.freshness.is_catching_up();
        self.resting = None;
        self.attempts.add(core.clock.now());
        core.send(
            self.source,
            Message::Pull(Box::new(Pull { id: self.id, range, have, newcomer, can_wait })),
        );
    }

    /// Merges the answer to the pull of `asked`. Returns the stamp of the oldest value that it added.
    pub(super) fn take(&mut self, core: &mut Core, asked: &Range, chunk: Chunk) -> Stamp {
        self.is_spoilt |=
            self.collected.get_or_insert_with(|| chunk.collected.clone()).cut_to(asked) != chunk.collected;
        self.is_partial |= chunk.is_partial;
        self.is_behind |= chunk.is_behind;
        self.lost.extend(chunk.lost.iter().cloned());
        for card in &chunk.mates {
            core.hear_of(card);
            // One that is leaving may be gone before it has heard of us, and would count as a replica meanwhile.
            if !card.leaving {
                core.vouch_for(card.id);
            }
        }
        core.learn(chunk.references);
        if !chunk.demand.is_empty() {
            core.activity.demand.import(&self.range, chunk.demand, &core.held.card().ranges);
            core.portrait.forget_rates();
        }

        let rest = chunk.parts.first().map(|(rest, _)| rest.start());
        if !chunk.lacking.is_empty()
            && let Some(answered) = rest.map_or(Some(asked.clone()), |rest| asked.until(rest))
        {
            core.legacy.follow_deletes(
                &mut core.store,
                &answered,
                &chunk.collected,
                &chunk.lacking,
                &chunk.entries,
            );
        }
        let oldest = core.take_in(&chunk.entries);
        if !chunk.collected.is_empty()
            && chunk.whole.is_some_and(|theirs| theirs != core.store.summary(asked))
        {
            // We have too many to list, and the source may have deleted some.
            self.open.extend(divide(core, asked));
            return oldest;
        }
        let differing = chunk.parts.into_iter().rev().filter(|(part, theirs)| {
            asked.covers(part) && asked != part && *theirs != Some(core.store.summary(part))
        });
        self.open.extend(differing.map(|(part, _)| part));
        oldest
    }

    /// Another source has given us entries in `range`, as old as `oldest`. Ours may have deleted them.
    pub(super) fn note_intake(&mut self, range: &Range, oldest: Stamp) {
        self.is_spoilt |=
            self.collected.as_ref().is_some_and(|collected| collected.may_have_deleted(range, oldest));
    }

    /// Goes back to the start if it must. Little will differ by now.
    pub(super) fn repeat_if_spoilt(&mut self, core: &mut Core) {
        if self.is_spoilt && self.open.is_empty() {
            *self = Self::new(core, self.source, self.range.clone(), self.purpose);
        }
    }

    /// What we let go may be deleted, so the pull says nothing of it even if we take it again. Returns
    /// whether the pull can go on.
    pub(super) fn follow_holdings(&mut self, core: &Core) -> bool {
        let held = self.held.intersect(&core.held.within(&self.range));
        let has_shrunk = std::mem::replace(&mut self.held, held) != self.held;
        !has_shrunk || matches!(self.purpose, Purpose::Repair)
    }

    pub(super) fn is_wanted(&self, core: &Core) -> bool {
        match self.purpose {
            Purpose::Fill => core.held.filling().covers(&self.range),
            Purpose::Inherit(_) => core.held.serving().covers(&self.range),
            Purpose::Repair => core.held.serving().overlaps(&self.range),
        }
    }

    /// We now have all that the source had.
    pub(super) fn conclude(&self, core: &mut Core) {
        let full =
            if self.served { RangeSet::of(&self.range).minus(&self.lost) } else { RangeSet::default() };
        if let Some(collected) = &self.collected {
            self.held.iter().for_each(|range| core.absorb(range, &full, collected));
        }
    }
}
