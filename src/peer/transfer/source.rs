//! The source's side of a pull. It keeps no state.

use super::{CHUNK, FEW, divide, is_few};
use crate::key::{Key, Range};
use crate::peer::Core;
use crate::peer::message::{Chunk, Have, Message, Pull};
use crate::routing::PeerId;
use crate::store::{Head, Reader, Summary, Take};

pub(in crate::peer) fn serve(core: &mut Core, to: PeerId, pull: Pull) {
    let Pull { id, range, have, newcomer, opening } = pull;
    let mut chunk = Chunk {
        id,
        served: core.held.serving().covers(&range),
        lost: core.held.lost().within(&range),
        removals: core.removals(),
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
    chunk.testimony = opening.map(|opening| core.testify(&range, &opening.joined));
    match have {
        Have::Few(prints) => add_entries(core, &range, &prints, &mut chunk),
        Have::Many(theirs) => {
            let ours = core.store.summary(&range);
            // Halving pays if it soon lets the receiver list what it has.
            let nearly_few = ours.entries() > 1 && theirs.entries() <= 4 * FEW;
            if ours != theirs && (nearly_few || !is_few(&ours)) {
                let summarised = |part: Range| (part.clone(), Some(core.store.summary(&part)));
                chunk.parts = divide(core, &range).into_iter().map(summarised).collect();
            } else if ours != theirs {
                chunk.whole = Some(ours);
                add_entries(core, &range, &[], &mut chunk);
            }
        }
    }
    core.send(to, Message::Chunk(Box::new(chunk)));
}

/// Adds the first of our entries that are not among the receiver's `prints`, and says which of those we lack.
fn add_entries(core: &Core, range: &Range, prints: &[u64], chunk: &mut Chunk) {
    let known = prints.to_vec();
    let job = move |reader: Reader<'_>| {
        let mut shared = vec![false; known.len()];
        let page = reader.page(CHUNK, |key: &Key, head: &Head| {
            let is_news = known.is_empty()
                || known.binary_search(&head.fingerprint(key)).map(|at| shared[at] = true).is_err();
            if is_news { Take::All } else { Take::Nothing }
        });
        (page, shared)
    };
    let ((entries, next), shared) =
        core.store.read(range, Summary::entries, CHUNK.entries + prints.len(), job).wait();
    chunk.entries = core.marked(entries);
    chunk.parts.extend(next.and_then(|next| range.from(&next)).map(|rest| (rest, None)));
    if core.knowledge.ledger.collected_in(range) > 0 {
        chunk.lacking =
            prints.iter().zip(shared).filter(|(_, shared)| !shared).map(|(&print, _)| print).collect();
    }
}
