//! Judging a run by the guarantees, once its faults have ended.

use std::collections::BTreeMap;

use super::clients::Clients;
use crate::key::Key;
use crate::peer::{Peer, ReplicaHealth};
use crate::sim::World;
use crate::sim::census::Census;
use crate::sim::tests::fairness;

/// Returns how many commands succeeded.
pub(super) fn judge(mut clients: Clients) -> Result<u64, String> {
    clients.finish();
    let healed = check_healed(&mut clients).map_err(|why| format!("{why}{}", layout(&clients.run.world)));
    let Clients { record, outage, .. } = clients;
    let commands = record.succeeded;
    record.check().map_err(|why| format!("guarantee 6: {why}"))?;
    healed?;
    outage.map_or(Ok(commands), |outage| Err(format!("guarantee 8: {outage}")))
}

fn check_healed(clients: &mut Clients) -> Result<(), String> {
    let run = &mut clients.run;
    if !run.settle(1000) || !run.accepted_loss.is_empty() {
        return Err(format!(
            "guarantee 4: {:?}, and {:?} was lost",
            run.report().unsettled,
            run.accepted_loss
        ));
    }
    fairness::check(&run.world.rules, &Census::of(&run.world))
        .map_err(|why| format!("guarantee 5: {why}"))?;
    let moved = |world: &World| (world.total.items_moved, world.total.reassignments());
    let before = moved(&run.world);
    run.pass(20);
    if moved(&run.world) != before {
        return Err("guarantee 5: keys or ranges moved with no change".to_owned());
    }
    let is_clean = |peer: &Peer| {
        peer.store().total().tombstones == 0 && peer.health().is_some_and(|it| it.counts.repairs == 0)
    };
    if !run.world.inspect(is_clean).into_iter().all(|is_clean| is_clean) {
        return Err("guarantee 4: a tombstone is left, or a scrub has found replicas that differ".to_owned());
    }
    clients.read_everything().map(drop)
}

/// Each descriptor, with how the replicas that have it stand.
fn layout(world: &World) -> String {
    let mut views: BTreeMap<(Key, String), String> = BTreeMap::new();
    for (peer, health) in world.inspect(|peer| (peer.id(), peer.health().cloned())) {
        for ReplicaHealth { descriptor, leader, last, state, .. } in
            health.into_iter().flat_map(|it| it.replicas)
        {
            let view =
                views.entry((descriptor.range.start().clone(), format!("{descriptor:?}"))).or_default();
            *view += &format!(" {peer} is {state:?} at {}/{} under {leader:?};", last.term, last.index);
        }
    }
    views.into_iter().map(|((_, descriptor), views)| format!("\n  {descriptor}:{views}")).collect()
}
