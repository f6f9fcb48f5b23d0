//! Dropping what we no longer own: a surplus range, or stray keys.
//!
//! One piece at a time, we offer what we have to `replicas` of its new owners. When all
//! confirm, we stop serving the piece. We delete its keys only if they are still the ones that
//! were offered; otherwise we offer them again, and now nothing can change them.
//!
//! We own none of the piece from the offer to the last confirmation, and a new owner confirms only what
//! it owns. So however late a confirmation comes, no ring of peers can each drop it on the next one's word.

use std::sync::Arc;

use rand::seq::SliceRandom;

use super::context::Context;
use super::legacy::Collected;
use super::message::{Message, Offer, Receipt};
use crate::key::{Key, Range, RangeSet};
use crate::peer::io::timeouts::JOIN_ROUNDS;
use crate::peer::io::{Id, Micros, Timer};
use crate::peer::route::Question;
use crate::routing::{Card, PeerId};
use crate::store::{Budget, Reader, Sought, Summary, Take};

/// Stray keys up to this go inside the offer.
const INLINE: Budget = Budget { entries: 32, bytes: 64 << 10 };
/// So many keys are deleted in one go, lest queries wait.
const DISCARD_STEP: usize = 8192;
/// A new owner says at every beat that it is working on an offer. After so many without a word it is a suspect.
const UNHEARD_BEATS: u64 = 4;
/// One that works on an offer for longer than this is probed as well.
const SLOW_OWNER_ROUNDS: u64 = 2;

#[derive(Default)]
pub(super) struct HandOver {
    /// Where to look for the next piece, so that one which is stuck cannot block the rest.
    cursor: Key,
    stage: Option<Box<Stage>>,
}

enum Stage {
    Locating { part: Range, since: Micros },
    Offering(Offering),
    Discarding(Range),
}

struct Offering {
    id: Id,
    piece: Range,
    summary: Summary,
    collected: Collected,
    /// Where our copy was a full one.
    full: RangeSet,
    unconfirmed: Vec<PeerId>,
    sent: Micros,
    /// When a new owner last said that it was working on it.
    progress: Micros,
    since: Micros,
}

impl HandOver {
    pub(super) fn advance(&mut self, cx: &mut Context) {
        self.take_next_piece(cx);
        let has_more = cx.holdings.has_leftovers() && !waits_to_join(cx);
        cx.io.arm_if(Timer::HandOver, self.stage.is_some() || has_more);
    }

    fn take_next_piece(&mut self, cx: &mut Context) {
        // Once the piece is ours again, a new owner that has confirmed it may drop it on our word.
        self.stage.take_if(|stage| stage.awaited().is_some_and(|piece| is_ours(cx, piece)));
        if self.stage.is_some() || !cx.holdings.has_leftovers() || waits_to_join(cx) {
            return;
        }
        let next = next_part(cx, &self.cursor).or_else(|| next_part(cx, &Key::default()));
        let Some(part) = next else {
            cx.holdings.rule_out_leftovers();
            cx.router.note_hand_over();
            return;
        };
        if !self.offer(cx, &part, Vec::new()) {
            cx.ask(Question::Holders, part.start().clone());
            self.stage = Some(Box::new(Stage::Locating { part, since: cx.io.now() }));
        }
    }

    pub(super) fn found_holders(&mut self, cx: &mut Context, holders: Vec<Arc<Card>>) {
        if let Some(Stage::Locating { part, .. }) = self.stage.as_deref() {
            self.offer(cx, &part.clone(), holders);
        }
    }

    pub(super) fn receive(&mut self, cx: &mut Context, from: PeerId, id: Id, receipt: Receipt) {
        let Some(Stage::Offering(offering)) = self.stage.as_deref_mut() else { return };
        match receipt {
            _ if offering.id != id => {}
            Receipt::NotYet => offering.progress = cx.io.now(),
            Receipt::NotMine(card) => {
                cx.meet(&card);
                // It may just not have heard of the commit yet; the next beat tries again.
                if cx.io.since(offering.since) >= cx.io.beats(1) {
                    self.stage = None;
                }
            }
            Receipt::Held => {
                offering.unconfirmed.retain(|&new_owner| new_owner != from);
                if offering.unconfirmed.is_empty() {
                    let (piece, summary) = (offering.piece.clone(), offering.summary);
                    self.confirmed(cx, piece, summary);
                }
            }
        }
    }

    pub(super) fn beat(&mut self, cx: &mut Context) {
        match self.stage.take().map(|stage| *stage) {
            Some(Stage::Locating { part, since }) => {
                let waited = cx.io.since(since);
                if waited >= cx.io.rounds(1) {
                    self.skip(cx, &part);
                } else if waited < cx.io.beats(1) || !self.offer(cx, &part, Vec::new()) {
                    if (waited / cx.io.beats(1)) % 2 == 1 {
                        cx.ask(Question::Holders, part.start().clone());
                    }
                    self.stage = Some(Box::new(Stage::Locating { part, since }));
                }
            }
            Some(Stage::Offering(mut offering)) => {
                if cx.io.since(offering.sent) >= cx.io.beats(1) {
                    offering.send(cx);
                }
                let unheard = cx.io.since(offering.progress) >= cx.io.beats(UNHEARD_BEATS);
                if unheard || cx.io.since(offering.since) >= cx.io.rounds(SLOW_OWNER_ROUNDS) {
                    offering.unconfirmed.iter().for_each(|&new_owner| cx.suspect(new_owner));
                }
                if !offering.unconfirmed.iter().any(|&new_owner| cx.is_silent(new_owner)) {
                    self.stage = Some(Box::new(Stage::Offering(offering)));
                }
            }
            Some(Stage::Discarding(piece)) => self.discard(cx, piece),
            None => {}
        }
        self.advance(cx);
    }

    /// Offers the start of `part`, if enough of its owners are known.
    fn offer(&mut self, cx: &mut Context, part: &Range, located: Vec<Arc<Card>>) -> bool {
        let start = part.start();
        let mut new_owners: Vec<Arc<Card>> =
            located.into_iter().chain(cx.members.mates().confirmed().cloned()).collect();
        new_owners.retain(|new_owner| {
            new_owner.id != cx.id && new_owner.kept_around(start).is_some() && !cx.is_silent(new_owner.id)
        });
        new_owners.sort_by_key(|new_owner| new_owner.id);
        new_owners.dedup_by_key(|new_owner| new_owner.id);
        // The latest to change are the likeliest to have been part of our own move.
        new_owners.shuffle(cx.rng);
        new_owners.sort_by_key(|new_owner| std::cmp::Reverse(new_owner.version));
        // No copies are restored during a conversion, which makes those that there are equal.
        let needed = if cx.io.rules().is_agreed() { 1 } else { cx.io.settings().replicas };
        new_owners.truncate(needed);
        let owned = || new_owners.iter().filter_map(|new_owner| new_owner.kept_around(start));
        // An overlay that has not split is one group, and cannot find more members.
        let is_one_group =
            || cx.card().keeps_nothing() && new_owners.iter().all(|new_owner| new_owner.keeps_everything());
        if new_owners.is_empty() || (new_owners.len() < needed && !is_one_group()) {
            return false;
        }
        let Some(piece) = owned().try_fold(part.clone(), |piece, owned| piece.intersect(owned)) else {
            return false;
        };
        let now = cx.io.now();
        let mut offering = Offering {
            id: cx.io.fresh_id(),
            summary: cx.data.store().summary(&piece),
            collected: cx.mode.legacy.collected().cut_to(&piece),
            full: cx.holdings.serving().within(&piece).minus(cx.holdings.lost()),
            piece,
            unconfirmed: new_owners.iter().map(|new_owner| new_owner.id).collect(),
            sent: now,
            progress: now,
            since: now,
        };
        offering.send(cx);
        self.stage = Some(Box::new(Stage::Offering(offering)));
        true
    }

    fn confirmed(&mut self, cx: &mut Context, piece: Range, offered: Summary) {
        self.stage = None;
        if !is_ours(cx, &piece) {
            cx.stop_serving(&piece);
            self.cursor = piece.start().clone();
            if cx.data.store().summary(&piece).digest == offered.digest {
                self.discard(cx, piece);
            }
        }
        self.advance(cx);
    }

    fn discard(&mut self, cx: &mut Context, piece: Range) {
        if cx.card().held().any(|held| held.overlaps(&piece)) {
            return;
        }
        cx.io.save_if(cx.mode.legacy.erase(&piece));
        if let Some(rest) = cx.data.store_mut().discard(&piece, DISCARD_STEP) {
            self.stage = Some(Box::new(Stage::Discarding(rest)));
        }
    }

    fn skip(&mut self, cx: &Context, part: &Range) {
        // Go on from the next range that we know of, or half-way through the keys.
        let next_known = cx
            .router
            .table()
            .within(part)
            .iter()
            .map(|known| known.range.start())
            .find(|&start| start > part.start());
        let middle =
            || cx.data.store().key_at(part, cx.data.store().summary(part).entries() / 2, Summary::entries);
        let next = next_known.cloned().or_else(middle).filter(|next| next > part.start());
        self.cursor = next.or(part.end().cloned()).unwrap_or_default();
    }
}

impl Stage {
    /// What we are waiting to find new owners for, or to hear from them about.
    fn awaited(&self) -> Option<&Range> {
        match self {
            Self::Locating { part, .. } => Some(part),
            Self::Offering(offering) => Some(&offering.piece),
            Self::Discarding(_) => None,
        }
    }
}

impl Offering {
    fn send(&mut self, cx: &mut Context) {
        let is_small =
            self.summary.entries() <= INLINE.entries as u64 && self.summary.bytes <= INLINE.bytes as u64;
        let everything = |reader: Reader<'_>| reader.page(INLINE, |_, _| Take::All);
        let entries = (is_small && !cx.holdings.serving().overlaps(&self.piece))
            .then(|| cx.data.store().read(&self.piece, Sought::Entries, INLINE.entries, everything).wait());
        let mut entries = entries.and_then(|(entries, more)| more.is_none().then_some(entries));
        entries.iter_mut().for_each(|entries| cx.mode.legacy.rename(entries));
        let offer = Offer {
            id: self.id,
            card: cx.card().clone(),
            range: self.piece.clone(),
            summary: self.summary,
            entries,
            collected: self.collected.clone(),
            full: self.full.clone(),
        };
        self.sent = cx.io.now();
        for &new_owner in &self.unconfirmed {
            cx.send(new_owner, Message::Offer(Box::new(offer.clone())));
        }
    }
}

/// Keys that arrive with their peers keep every range's load level as an overlay grows. If they
/// all came first, they would pile up on its first few members and move again at every split.
fn waits_to_join(cx: &Context) -> bool {
    let joining = cx.card().held().next().is_none() && !cx.card().leaving;
    joining && cx.io.since(cx.holdings.calm_since()) < cx.io.rounds(JOIN_ROUNDS)
}

fn is_ours(cx: &Context, piece: &Range) -> bool {
    cx.card().keeps_some_of(piece)
}

/// From `cursor` on, the first surplus range, or else the first stretch that starts with a stray key
/// or with collected tombstones. Those may be all that is left to say that some keys were deleted.
fn next_part(cx: &Context, cursor: &Key) -> Option<Range> {
    let surplus = cx.card().surplus.at_or_after(cursor).and_then(|range| range.from(cursor));
    surplus.or_else(|| {
        let outside = cx.card().holdings().complement();
        let first_leftover = |range: &Range| {
            let collected = cx.mode.legacy.collected().ranges().find_map(|known| known.intersect(range));
            collected
                .map(|part| part.start().clone())
                .into_iter()
                .chain(cx.data.store().first_key(range))
                .min()
        };
        outside
            .iter()
            .filter_map(|range| range.from(cursor))
            .find_map(|range| range.from(&first_leftover(&range)?))
    })
}
