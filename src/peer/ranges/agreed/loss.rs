//! Starting a range anew after an operator has accepted the loss of its majority.
//!
//! The most advanced survivor becomes the one voter of a new group, with what it has. The group's epoch is of a new
//! generation, so its descriptor ends any old replica that hears of it.

use rand::RngExt;

use super::context::Context;
use super::descriptor::{Descriptor, Epoch, Members, Position, RangeId};
use super::entry::{State, Write};
use super::group::Ballot;
use super::groups::Groups;
use super::health::{Health, ReplicaHealth};
use super::message::Message;
use super::replica::Replica;
use super::results::Results;
use crate::key::{Range, RangeSet};
use crate::peer::ranges::holdings::ReplicaState;
use crate::routing::PeerId;

/// What one peer has of some range, as it tells an operator.
#[derive(Clone, Debug)]
pub(crate) struct Remnant {
    pub peer: PeerId,
    pub range: Range,
    pub has_leader: bool,
    /// How advanced it is. `None` for keys that belong to no replica.
    pub rank: Option<(Epoch, Position)>,
    pub is_complete: bool,
}

impl Health {
    /// Of the peer whose health it is.
    pub(crate) fn remnants(&self, peer: PeerId) -> Vec<Remnant> {
        let of_replica = |replica: &ReplicaHealth| Remnant {
            peer,
            range: replica.descriptor.range.clone(),
            has_leader: replica.leader == Some(peer),
            rank: Some((replica.descriptor.epoch, replica.last)),
            is_complete: replica.state != ReplicaState::Copying,
        };
        let of_strays = |range: &Range| Remnant {
            peer,
            range: range.clone(),
            has_leader: false,
            rank: None,
            is_complete: false,
        };
        self.replicas.iter().map(of_replica).chain(self.strays.iter().map(of_strays)).collect()
    }
}

/// Who is to start each part of the `lost` ranges anew. A part that nobody has any keys of goes to `last_resort`.
/// Whatever has a leader somewhere is not lost, and is left out.
pub(crate) fn choose_new_owners(
    lost: &RangeSet,
    mut remnants: Vec<Remnant>,
    last_resort: PeerId,
) -> Vec<(PeerId, Range)> {
    let led = RangeSet::from_iter(remnants.iter().filter(|it| it.has_leader).map(|it| it.range.clone()));
    let mut rest = lost.minus(&led);
    remnants.sort_by_key(|it| std::cmp::Reverse((it.is_complete, it.rank, it.peer)));
    let mut new_owners = Vec::new();
    for Remnant { peer, range, rank, .. } in remnants {
        // A replica that has missed a split shares its id with the first piece. Ending it would fence its peer out of
        // that piece for good, so the rest waits until it has caught up.
        let is_of_a_live_group = rank.is_some() && led.contains(range.start());
        if !is_of_a_live_group {
            new_owners.extend(rest.within(&range).into_iter().map(|part| (peer, part)));
        }
        rest.remove(&range);
    }
    new_owners.extend(rest.into_iter().map(|part| (last_resort, part)));
    new_owners
}

impl Groups {
    pub(super) fn reclaim(&mut self, cx: &mut Context, range: &Range) {
        let old = Vec::from_iter(self.replicas.overlapping(range).map(Replica::id));
        if old.iter().any(|&id| self.replicas.get(id).is_some_and(|replica| replica.leader(cx).is_some())) {
            return;
        }
        let epoch = Epoch { generation: cx.io.stamp(), changes: 0 };
        let id = RangeId(cx.rng.random());
        let descriptor = Descriptor { epoch, ..Descriptor::new(id, range.clone(), Members::of([cx.id])) };
        for id in old {
            let Some(replica) = self.replicas.get_mut(id) else { continue };
            // Any of these may have been acknowledged.
            let unapplied =
                replica.group.run(replica.state.applied.index, replica.group.last().index, |_| true);
            for entry in unapplied.iter().flat_map(|run| &run.entries) {
                match entry.write() {
                    Some(Write::Clear(cleared)) => cleared
                        .intersect(range)
                        .into_iter()
                        .for_each(|it| _ = cx.data.store_mut().discard(&it, usize::MAX)),
                    Some(write) if range.contains(write.key()) => _ = replica.apply_write(cx, write),
                    _ => {}
                }
            }
            for other in replica.other_replicas(cx) {
                self.post.send(other, Message::Described(vec![descriptor.clone()]));
            }
            self.retire(cx, id, &descriptor);
        }
        let state = State::new(descriptor, Results::refusing_up_to(epoch.generation));
        self.add(Replica::new(cx, state, Ballot::default(), RangeSet::default()));
    }
}

#[test]
fn a_replica_from_before_a_split_inherits_nothing_until_it_has_left_the_live_piece() {
    let (live, lost) = Range::all().split_at(&"m".into()).unwrap();
    let remnant = |peer, range: &Range, has_leader, is_replica: bool| Remnant {
        peer: PeerId(peer),
        range: range.clone(),
        has_leader,
        rank: is_replica.then(Default::default),
        is_complete: is_replica,
    };
    let new_owners = |other| {
        choose_new_owners(&RangeSet::of(&lost), vec![remnant(0, &live, true, true), other], PeerId(0))
    };
    assert_eq!(new_owners(remnant(1, &Range::all(), false, true)), []);
    assert_eq!(new_owners(remnant(1, &lost, false, false)), [(PeerId(1), lost.clone())]);
}
