//! One pull of one range, from its first question to its last answer.

use super::parts::{divide, is_few};
use crate::key::{Range, RangeSet};
use crate::peer::io::{Attempts, Id, Micros};
use crate::peer::ranges::eventual::context::Context;
use crate::peer::ranges::eventual::legacy::Collected;
use crate::peer::ranges::eventual::message::{Chunk, Have, Message, Pull};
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
    pub(super) fn new(cx: &mut Context, source: PeerId, range: Range, purpose: Purpose) -> Self {
        Self {
            source,
            purpose,
            open: vec![range.clone()],
            id: cx.io.fresh_id(),
            attempts: Attempts::default(),
            resting: None,
            began: cx.io.now(),
            is_partial: false,
            is_behind: false,
            served: true,
            lost: RangeSet::default(),
            collected: None,
            held: cx.card().holdings_within(&range),
            is_spoilt: false,
            range,
        }
    }

    pub(super) fn ask(&mut self, cx: &mut Context) {
        let Some(range) = self.open.last().cloned() else { return };
        // A few are listed, so it is enough to know that they are few.
        let around = cx.data.store().summary_around(&range);
        let summary = if is_few(&around) { around } else { cx.data.store().summary(&range) };
        let have = if is_few(&summary) {
            let mut prints = Vec::with_capacity(summary.entries() as usize);
            cx.data.store().scan(&range, |key, record| {
                prints.push(record.fingerprint(key));
                true
            });
            prints.sort_unstable();
            Have::Few(prints)
        } else {
            Have::Many(summary)
        };
        let newcomer = (self.collected.is_none() && self.purpose == Purpose::Fill).then(|| cx.card().clone());
        let can_wait = self.purpose == Purpose::Repair && !cx.is_catching_up();
        self.resting = None;
        self.attempts.add(cx.io.now());
        cx.send(self.source, Message::Pull(Box::new(Pull { id: self.id, range, have, newcomer, can_wait })));
    }

    /// Merges the answer to the pull of `asked`. Returns the stamp of the oldest value that it added.
    pub(super) fn take(&mut self, cx: &mut Context, asked: &Range, chunk: Chunk) -> Stamp {
        self.is_spoilt |=
            self.collected.get_or_insert_with(|| chunk.collected.clone()).cut_to(asked) != chunk.collected;
        self.is_partial |= chunk.is_partial;
        self.is_behind |= chunk.is_behind;
        self.lost.extend(chunk.lost.iter().cloned());
        for card in &chunk.mates {
            cx.hear_of(card);
            // One that is leaving may be gone before it has heard of us, and would count as a replica meanwhile.
            if !card.leaving {
                cx.members.vouch_for(cx.io, card.id);
            }
        }
        cx.learn(chunk.references);
        if !chunk.demand.is_empty() {
            cx.data.inherit_demand(cx.members.card(), &self.range, chunk.demand);
        }

        let rest = chunk.parts.first().map(|(rest, _)| rest.start());
        if !chunk.lacking.is_empty()
            && let Some(answered) = rest.map_or(Some(asked.clone()), |rest| asked.until(rest))
        {
            cx.mode.legacy.follow_deletes(
                cx.data.store_mut(),
                &answered,
                &chunk.collected,
                &chunk.lacking,
                &chunk.entries,
            );
        }
        let oldest = cx.take_in(&chunk.entries);
        if !chunk.collected.is_empty()
            && chunk.whole.is_some_and(|theirs| theirs != cx.data.store().summary(asked))
        {
            // We have too many to list, and the source may have deleted some.
            self.open.extend(divide(cx.data.store(), asked));
            return oldest;
        }
        let differing = chunk.parts.into_iter().rev().filter(|(part, theirs)| {
            asked.covers(part) && asked != part && *theirs != Some(cx.data.store().summary(part))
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
    pub(super) fn repeat_if_spoilt(&mut self, cx: &mut Context) {
        if self.is_spoilt && self.open.is_empty() {
            *self = Self::new(cx, self.source, self.range.clone(), self.purpose);
        }
    }

    /// What we let go may be deleted, so the pull says nothing of it even if we take it again. Returns
    /// whether the pull can go on.
    pub(super) fn follow_holdings(&mut self, cx: &Context) -> bool {
        let held = self.held.intersect(&cx.card().holdings_within(&self.range));
        let has_shrunk = std::mem::replace(&mut self.held, held) != self.held;
        !has_shrunk || matches!(self.purpose, Purpose::Repair)
    }

    pub(super) fn is_wanted(&self, cx: &Context) -> bool {
        match self.purpose {
            Purpose::Fill => cx.holdings.filling().covers(&self.range),
            Purpose::Inherit(_) => cx.holdings.serving().covers(&self.range),
            Purpose::Repair => cx.holdings.serving().overlaps(&self.range),
        }
    }

    /// We now have all that the source had.
    pub(super) fn conclude(&self, cx: &mut Context) {
        let full =
            if self.served { RangeSet::of(&self.range).minus(&self.lost) } else { RangeSet::default() };
        if let Some(collected) = &self.collected {
            self.held.iter().for_each(|range| cx.absorb(range, &full, collected));
        }
    }
}
