//! Keeping the peer's thread from waiting for the disk.
//!
//! An event whose keys are not in memory waits while another thread fetches them, and other events pass it.
//! So does one with large values, while those are written ahead. Scans and large values are read by yet another, from a snapshot.

use actix::{Addr, AsyncContext, Context, Handler, Message};

use super::NodeActor;
use crate::actor::Deliver;
use crate::net::mesh::Permit;
use crate::peer::{Errand, Event, Sequel};
use crate::store::Records;

/// An event from a client or another node.
pub(in crate::net) struct Arrive(pub Option<Permit>, pub Event);

impl Message for Arrive {
    type Result = ();
}

impl Handler<Arrive> for NodeActor {
    type Result = ();

    fn handle(&mut self, Arrive(permit, event): Arrive, context: &mut Context<Self>) {
        // A peer that can store nothing more takes nothing more.
        if self.home.commits.is_abandoned() || !self.lets_in(&event, context) {
            return;
        }
        let (disk, mut cold) = (&self.home.commits.disk, Vec::new());
        let Some(queues) = &self.home.commits.queues else { return };
        self.peer.keys_read_by(&event, |key| cold.extend((!disk.is_at_hand(key)).then(|| key.clone())));
        let has_large_values = event.entries_stored().any(|entry| entry.record.belongs_apart());
        let writes_ahead = has_large_values && !self.peer.card().is_full;
        let queue = if writes_ahead { &queues.large_writes } else { &queues.lookups };
        if (cold.is_empty() && !writes_ahead) || queue.is_full() {
            return self.step(permit, event, context);
        }
        let (disk, actor) = (disk.clone(), context.address());
        let _ = queue.try_send(Box::new(move || {
            cold.iter().for_each(|key| drop(disk.head(key)));
            if writes_ahead {
                event.entries_stored().for_each(|entry| disk.write_value_of(entry));
            }
            actor.do_send(Deliver(permit, event));
        }));
    }
}

impl super::Networked {
    pub(super) fn run_errand(
        &self,
        errand: Errand,
        work: Box<dyn FnOnce() -> Sequel + Send>,
        actor: Addr<NodeActor>,
    ) {
        let Some(queues) = &self.commits.queues else { return };
        let queue = match errand {
            Errand::Read => &queues.long_reads,
            Errand::WriteAhead => &queues.large_writes,
        };
        let _ = queue.try_send(Box::new(move || actor.do_send(Deliver(None, Event::Resume(work())))));
    }
}
