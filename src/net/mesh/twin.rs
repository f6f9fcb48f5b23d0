//! Two nodes with one identity, as when a data directory has been copied.
//!
//! A node that restarts at a new address first calls its old one. If that finds nobody, the two meet
//! later: whoever sees a node move tells its old address, and a twin there calls the new one. Greetings
//! say how long each has run, and the one that started later stops.

use std::rc::Rc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;

use super::outbound::Purpose;
use super::{Arrival, Credentials, HANDSHAKE_TIME, Mesh};
use crate::net::book::Listing;
use crate::net::port::within;
use crate::net::wire::{self, Frame, Greeting};
use crate::peer::Micros;

/// Greetings take time to arrive, so two runs that began this close together are ordered by their ids.
const SAME_MOMENT: Micros = 1_000_000;

/// How long a start waits for an old address that does not answer at all.
const CALL_TIME: Duration = Duration::from_secs(2);

/// What a node says as it stops for its twin at `address`.
pub(in crate::net) fn explain_twin(address: &str) -> String {
    format!(
        "the node at {address} has the same identity and has been running for longer, so this data directory \
         is a copy of its own. To add a node, start it on an empty directory, with --join"
    )
}

impl Credentials {
    /// Whether the node that `listing` is of still answers at its address.
    pub(in crate::net) async fn is_running(&self, listing: &Listing) -> bool {
        let Some(address) = &listing.address else { return false };
        let greeting = self.greeting(listing.clone(), 0, Default::default());
        within(CALL_TIME, self.dial(address, &greeting))
            .await
            .is_ok_and(|(_, theirs)| theirs.sender.id == listing.id)
    }
}

impl Mesh {
    /// `listing` has replaced one that had the address `before`.
    pub(super) fn note_move(self: &Rc<Self>, before: Option<String>, listing: &Listing) {
        let (mesh, listing) = (self.clone(), listing.clone());
        let is_of_us = listing.id == self.own_id();
        if is_of_us && listing.since != self.own.borrow().since {
            actix_rt::spawn(async move {
                mesh.look_for_twin(listing.address).await;
                mesh.renew();
            });
        } else if let Some(before) =
            before.filter(|before| !is_of_us && listing.address.as_ref().is_some_and(|now| now != before))
        {
            actix_rt::spawn(async move { mesh.tell_of_move(&before, listing).await });
        }
    }

    /// Calls an address that goes by our identity.
    pub(in crate::net) async fn look_for_twin(self: &Rc<Self>, address: Option<String>) {
        if let Some(address) = address {
            let _ = self.dial(&address, Purpose::FindTwin).await;
        }
    }

    /// Takes a greeting that has our own id in it.
    pub(super) fn face_twin(self: &Rc<Self>, theirs: &Greeting) {
        let ours = self.run();
        let are_we_later = if ours.uptime.abs_diff(theirs.run.uptime) < SAME_MOMENT {
            ours.id > theirs.run.id
        } else {
            ours.uptime < theirs.run.uptime
        };
        if theirs.run.id == ours.id {
            return;
        }
        if are_we_later {
            (self.intake.deliver)(Arrival::Twin(theirs.sender.address.clone().unwrap_or_default()));
        } else {
            self.renew();
        }
    }

    async fn tell_of_move(self: &Rc<Self>, old_address: &str, listing: Listing) {
        let Ok((mut stream, greeting, _)) = self.dial(old_address, Purpose::FindTwin).await else { return };
        let mut frame = Vec::new();
        if greeting.sender.id == listing.id && wire::encode(&mut frame, &Frame::Listings(vec![listing])) {
            let _ =
                within(HANDSHAKE_TIME, async { stream.write_all(&frame).await.and(stream.shutdown().await) })
                    .await;
        }
    }
}
