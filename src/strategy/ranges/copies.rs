//! Adding, dropping and moving a copy of a range, and moving its lead.

use crate::rules::{Change, Hindrance, Proposal, RangeView, Turn};

/// As many as `replicas` can be.
const MAX_COPIES: usize = 32;

pub(super) fn add(turn: &mut Turn<'_, '_>) -> Result<Proposal, Hindrance> {
    let range = turn.range;
    if range.replicas.len() >= MAX_COPIES {
        return Err(Hindrance::Because("no range may have more than 32 copies"));
    } else if range.replicas.len() >= turn.scene.settings.replicas {
        require_steady(range)?;
    }
    let taker = turn.choose(range, turn.outsiders(), |_| None).map_err(|why| lacking_takers(turn, why))?;
    Ok(Proposal::with_taker(Change::to_keepers(range, range.keepers().chain([taker.id()])), taker))
}

/// Moves `p`'s own copy.
pub(super) fn hand_over(turn: &mut Turn<'_, '_>) -> Result<Proposal, Hindrance> {
    let (range, own) = (require_whole(turn)?, turn.scene.p().card.id);
    let taker =
        turn.choose(range, turn.outsiders(), |_| Some(own)).map_err(|why| lacking_takers(turn, why))?;
    let keepers = range.keepers().filter(|&keeper| keeper != own).chain([taker.id()]);
    Ok(Proposal::with_taker(Change::to_keepers(range, keepers), taker))
}

pub(super) fn drop(turn: &mut Turn<'_, '_>) -> Result<Proposal, Hindrance> {
    let (range, mut replicas) = (require_steady(turn.range)?, turn.replicas());
    if range.replicas.len() <= turn.scene.settings.replicas {
        let has_no_other_place = is_everywhere(turn);
        replicas.retain(|replica| replica.card.leaving && has_no_other_place);
    }
    if replicas.is_empty() {
        return Err(Hindrance::Because("no range may have fewer copies than `replicas`"));
    }
    let leaver = turn.choose(range, &replicas, |replica| Some(replica.card.id))?;
    let keepers = range.keepers().filter(|&keeper| keeper != leaver.id());
    Ok(Proposal::of(Change::to_keepers(range, keepers), Some(leaver)))
}

pub(super) fn move_lead(turn: &mut Turn<'_, '_>) -> Result<Proposal, Hindrance> {
    let (range, mut replicas) = (turn.range, turn.replicas());
    replicas.retain(|replica| !replica.card.leaving && !(turn.scene.is_silent)(replica.card.id));
    // Of equals, the one that has been chosen before stays so.
    replicas.sort_by_key(|replica| replica.card.id != range.chosen_leader.unwrap_or(range.leader));
    let successor = turn.choose(range, &replicas, |_| None)?;
    if range.chosen_leader == Some(successor.id()) {
        return Err(Hindrance::Done("the best replica has been chosen already"));
    }
    let change = Change { leader: Some(successor.id()), ..Change::to_keepers(range, range.keepers()) };
    Ok(Proposal::of(change, Some(successor)))
}

/// A range with a silent replica is left as it is, for that replica to return to.
pub(super) fn require_steady(range: &RangeView) -> Result<&RangeView, Hindrance> {
    if range.silent == 0 { Ok(range) } else { Err(Hindrance::Because("a replica of the range is silent")) }
}

/// The same, and it has its copies. Any change of its replicas would cost one that has been given up its place.
pub(super) fn require_whole<'t>(turn: &Turn<'t, '_>) -> Result<&'t RangeView, Hindrance> {
    if turn.range.replicas.len() < turn.scene.settings.replicas {
        return Err(Hindrance::Because("the range has fewer copies than `replicas`"));
    }
    require_steady(turn.range)
}

/// Whether some peers stay, and each that we know of has all the keys.
fn is_everywhere(turn: &Turn<'_, '_>) -> bool {
    let mut staying = turn.range.replicas.iter().filter(|replica| !replica.leaving).peekable();
    let is_sure = turn.scene.sample.is_ripe(turn.scene.now);
    is_sure
        && staying.peek().is_some()
        && staying.all(|replica| replica.keeps_everything())
        && knows_no_outsider(turn)
}

fn knows_no_outsider(turn: &Turn<'_, '_>) -> bool {
    turn.scene.sample.peers().all(|peer| turn.range.is_kept_by(peer.card.id))
}

fn lacking_takers(turn: &Turn<'_, '_>, otherwise: Hindrance) -> Hindrance {
    if knows_no_outsider(turn) {
        Hindrance::Because("every peer that is known has a copy already")
    } else {
        otherwise
    }
}
