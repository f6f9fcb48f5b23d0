//! The source's side of a pull. It keeps no state.

use super::parts::{FEW, divide, is_few};
use crate::key::{Key, Range};
use crate::peer::data::CHUNK;
use crate::peer::io::Errand;
use crate::peer::ranges::eventual::context::Context;
use crate::peer::ranges::eventual::message::{Chunk, Have, Message, Pull};
use crate::routing::PeerId;
use crate::store::{Head, LARGE_VALUE_LEN, Reader, Sought, Stamp, Take};

/// A large write that is older than this is no longer on its way.
const FRESH_ROUNDS: u64 = 8;

pub(in crate::peer::ranges::eventual) fn serve(cx: &mut Context, to: PeerId, pull: Pull) {
    let Pull { id, range, have, newcomer, can_wait } = pull;
    let mut chunk = Chunk {
        id,
        served: cx.holdings.serving().covers(&range),
        lost: cx.holdings.lost().within(&range),
        collected: cx.mode.legacy.collected().cut_to(&range),
        is_behind: cx.is_catching_up(),
        is_busy: cx.data.has_clients(cx.io),
        ..Chunk::default()
    };
    if let Some(card) = &newcomer {
        // From here on every write reaches the newcomer; every earlier one is in our store.
        cx.meet(card);
        cx.members.welcome(cx.io, to);
        if !chunk.served {
            return cx.send(to, Message::Chunk(Box::new(chunk)));
        }
        let holders =
            cx.members.mates().confirmed().filter(|mate| mate.held().any(|held| held.overlaps(&range)));
        chunk.mates = holders.cloned().collect();
        chunk.demand = cx.data.demand().export(&range);
        chunk.references = cx.router.references_for(&range);
    }
    let fresh_since = can_wait.then(|| cx.io.clock().shared().saturating_sub(cx.io.rounds(FRESH_ROUNDS)));
    match have {
        Have::Few(prints) => return send_entries(cx, to, range, prints, fresh_since, chunk),
        Have::Many(theirs) => {
            let ours = cx.data.store().summary(&range);
            // Halving pays if it soon lets the receiver list what it has.
            let nearly_few = ours.entries() > 1 && theirs.entries() <= 4 * FEW;
            if ours != theirs && (nearly_few || !is_few(&ours)) {
                let summarised = |part: Range| (part.clone(), Some(cx.data.store().summary(&part)));
                chunk.parts = divide(cx.data.store(), &range).into_iter().map(summarised).collect();
            } else if ours != theirs {
                chunk.whole = Some(ours);
                return send_entries(cx, to, range, Vec::new(), fresh_since, chunk);
            }
        }
    }
    cx.send(to, Message::Chunk(Box::new(chunk)));
}

/// Sends `chunk` with the first of our entries that are not among the receiver's `prints`, and says which of
/// those we lack. Large values that are `fresh_since` some time are left out.
fn send_entries(
    cx: &mut Context,
    to: PeerId,
    range: Range,
    prints: Vec<u64>,
    fresh_since: Option<Stamp>,
    mut chunk: Chunk,
) {
    let (whole, enough) = (range.clone(), CHUNK.entries + prints.len());
    let legacy = cx.mode.legacy.cut_to(&range);
    let job = move |reader: Reader<'_>| {
        let mut shared = vec![false; prints.len()];
        let take = |key: &Key, head: &Head| {
            let is_fresh = || fresh_since.is_some_and(|since| head.changed_at() > since);
            match (!prints.is_empty()).then(|| prints.binary_search(&head.fingerprint(key))) {
                Some(Ok(at)) => shared[at] = true,
                _ if head.value_len() >= LARGE_VALUE_LEN && is_fresh() => chunk.is_partial = true,
                _ => return Take::All,
            }
            Take::Nothing
        };
        let (entries, next) = reader.page(CHUNK, take);
        chunk.entries = entries;
        legacy.rename(&mut chunk.entries);
        chunk.parts.extend(next.and_then(|next| range.from(&next)).map(|rest| (rest, None)));
        // The receiver would take a key that was left out for one that we have deleted.
        if chunk.is_partial {
            chunk.whole = None;
        } else if !chunk.collected.is_empty() {
            chunk.lacking =
                prints.iter().zip(shared).filter(|(_, shared)| !shared).map(|(&print, _)| print).collect();
        }
        chunk
    };
    let read = cx.data.store().read(&whole, Sought::Entries, enough, job);
    cx.mode.outbox.send_after(Errand::Read, read, move |chunk| Some((to, Message::Chunk(Box::new(chunk)))));
}
