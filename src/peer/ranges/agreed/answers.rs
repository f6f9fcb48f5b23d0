//! Answering a read from the store as it is.

use super::context::Context;
use crate::key::{Range, RangeSet};
use crate::peer::data::{Found, Lookup, Message, Operation, Outcome, Reach, Reading};
use crate::peer::io::Errand;
use crate::routing::Owners;

/// For the range of `owners`. Of one that `is_lost` a scan gets what there is.
pub(super) fn from_store(cx: &mut Context, mut lookup: Lookup, owners: Owners, is_lost: bool) {
    let (own, reading) = (cx.id, lookup.passage.reading);
    let date = if let Reading::AfterExpiry(Some(date)) = reading { date } else { cx.likely_date() };
    let lost = if is_lost { RangeSet::of(&owners.range) } else { RangeSet::default() };
    let found =
        Reach { served: Some(&owners.range), lost: &lost }.find(cx.data.store(), &lookup.operation, date);
    cx.data.note_read(cx.io, cx.members.card(), &lookup);
    cx.data.send_after(Errand::Read, found, move |Found { outcome, passed }| {
        if passed == 0 || is_lost || reading == Reading::Stale {
            return Some(lookup.sender().reply(outcome, Some(Box::new(owners))));
        }
        lookup.passage.reading = Reading::AfterExpiry(None);
        (reading == Reading::Confirmed).then(|| (own, Message::Lookup(lookup.rerouted())))
    });
}

/// For a stretch that is lost, and of which we have no replica.
pub(super) fn from_gap(cx: &mut Context, lookup: Lookup, gap: &Range) {
    let owners = Owners { range: gap.clone(), peers: Vec::new(), leader: None };
    match lookup.operation {
        Operation::Scan { .. } => from_store(cx, lookup, owners, true),
        _ => cx.data.reply(lookup.sender(), Outcome::lost(gap), None),
    }
}
