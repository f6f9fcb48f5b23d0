//! The source's side of a pull. It keeps no state.

use super::{CHUNK, FEW, divide, is_few};
use crate::key::{Key, Range};
use crate::peer::message::{Chunk, Have, Message, Pull};
use crate::peer::{Core, Errand};
use crate::routing::PeerId;
use crate::store::{Head, LARGE_VALUE_LEN, Reader, Sought, Stamp, Take};

/// A large write that is older than this is no longer on its way.
const FRESH_ROUNDS: u64 = 8;

pub(in crate::peer) fn serve(core: &mut Core, to: PeerId, pull: Pull) {
    let Pull { id, range, have, newcomer, can_wait } = pull;
    let mut chunk = Chunk {
        id,
        served: core.held.serving().covers(&range),
        lost: core.held.lost().within(&range),
        collected: core.legacy.collected.cut_to(&range),
        is_behind: !core.is_current(),
        is_busy: core.has_clients(),
        ..Chunk::default()
    };
    if let Some(card) = &newcomer {
        // From here on every write reaches the newcomer; every earlier one is in our store.
        core.meet(card);
        core.known.mates.welcome(to, core.clock.now());
        if !chunk.served {
            return core.send(to, Message::Chunk(Box::new(chunk)));
        }
        let holders =
            core.known.mates.confirmed().filter(|mate| mate.held().any(|held| held.overlaps(&range)));
        chunk.mates = holders.cloned().collect();
        chunk.demand = core.activity.demand.export(&range);
        chunk.references = core.known.table.seen_from(&range);
        chunk.references.extend_from_slice(core.known.forwarding.surroundings());
    }
    let fresh_since = can_wait.then(|| core.clock.shared().saturating_sub(core.clock.rounds(FRESH_ROUNDS)));
    match have {
        Have::Few(prints) => return send_entries(core, to, range, prints, fresh_since, chunk),
        Have::Many(theirs) => {
            let ours = core.store.summary(&range);
            // Halving pays if it soon lets the receiver list what it has.
            let nearly_few = ours.entries() > 1 && theirs.entries() <= 4 * FEW;
            if ours != theirs && (nearly_few || !is_few(&ours)) {
                let summarised = |part: Range| (part.clone(), Some(core.store.summary(&part)));
                chunk.parts = divide(core, &range).into_iter().map(summarised).collect();
            } else if ours != theirs {
                chunk.whole = Some(ours);
                return send_entries(core, to, range, Vec::new(), fresh_since, chunk);
            }
        }
    }
    core.send(to, Message::Chunk(Box::new(chunk)));
}

/// Sends `chunk` with the first of our entries that are not among the receiver's `prints`, and says which of
/// those we lack. Large values that are `fresh_since` some time are left out.
fn send_entries(
    core: &mut Core,
    to: PeerId,
    range: Range,
    prints: Vec<u64>,
    fresh_since: Option<Stamp>,
    mut chunk: Chunk,
) {
    let (whole, enough) = (range.clone(), CHUNK.entries + prints.len());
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
    let read = core.store.read(&whole, Sought::Entries, enough, job);
    core.after(Errand::Read, read, move |core, chunk| {
        let entries = core.for_others(chunk.entries);
        core.send(to, Message::Chunk(Box::new(Chunk { entries, ..chunk })));
    });
}
