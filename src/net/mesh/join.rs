//! Finding the other nodes behind a `--join` name, which may have many addresses and gain more.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::outbound::{FIRST_BACK_OFF, LAST_BACK_OFF, Purpose, founding_delay};
use super::{Arrival, HANDSHAKE_TIME, Mesh};
use crate::net::port::within;
use crate::net::wire::Membership;
use crate::routing::PeerId;

/// A name is looked at again this often, in case another node has come to live there.
const REJOIN: Duration = Duration::from_secs(15);
const MAX_ADDRESSES: usize = 256;
const CALLS_AT_ONCE: usize = 32;

/// What it means if a name leads to nobody but the node that calls it.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::net) enum IfAlone {
    /// The name is the node's own, and it has no other to join.
    Found,
    /// The name is the node's own, in a list that all the nodes are given.
    Ignore,
    /// Others may yet start behind the name.
    Wait,
}

impl Mesh {
    /// Calls every address of `name` until the node is in a cluster, and now and then afterwards.
    pub(in crate::net) async fn join(self: Rc<Self>, name: String, if_alone: IfAlone) {
        let (own, mut met, mut back_off) = (self.own_id(), BTreeMap::new(), FIRST_BACK_OFF);
        loop {
            let failures = self.call_all(&name, &mut met).await;
            let is_refusal = |error: &&io::Error| error.kind() == io::ErrorKind::PermissionDenied;
            // Nodes come and go behind a name, so an address that is merely down is no news while another answers.
            if let Some(error) =
                failures.iter().find(is_refusal).or(failures.first().filter(|_| met.is_empty()))
            {
                self.complain(format!("cannot join {name}, and will keep trying: {error}"));
            }
            let (membership, _) = self.standing.get();
            let is_alone = !met.is_empty() && met.values().all(|&peer| peer == own);
            let may_rest = match if_alone {
                _ if !is_alone => !met.is_empty() && membership == Membership::Member,
                IfAlone::Found => {
                    sleep(founding_delay(self.credentials.terms.round)).await;
                    (self.intake.deliver)(Arrival::Met(own));
                    true
                }
                IfAlone::Ignore => true,
                IfAlone::Wait => {
                    if membership == Membership::New && back_off == LAST_BACK_OFF {
                        self.complain(format!(
                            "only this node answers at {name}, so it waits for a second; to run alone, start it without --join"
                        ));
                    }
                    false
                }
            };
            if may_rest {
                // An address can lead to many nodes, as a load balancer's does, so one is always called again.
                met.pop_first();
            }
            sleep(if may_rest { REJOIN } else { back_off }).await;
            back_off = LAST_BACK_OFF.min(2 * back_off);
        }
    }

    /// Brings up to date who is `met` at each address of `name`. Returns why the others did not answer.
    async fn call_all(self: &Rc<Self>, name: &str, met: &mut BTreeMap<SocketAddr, PeerId>) -> Vec<io::Error> {
        let (mut addresses, mut failures) = match within(HANDSHAKE_TIME, tokio::net::lookup_host(name)).await
        {
            Ok(found) => (Vec::from_iter(found.take(MAX_ADDRESSES)), Vec::new()),
            Err(error) => (Vec::new(), vec![error]),
        };
        let own = self.own_id();
        met.retain(|address, &mut peer| addresses.contains(address) && self.reaches(peer));
        addresses.retain(|address| !met.contains_key(address));
        let call =
            async |address: SocketAddr| (address, self.dial(&address.to_string(), Purpose::Join).await);
        let mut calls = stream::iter(addresses).map(call).buffer_unordered(CALLS_AT_ONCE);
        while let Some((address, answer)) = calls.next().await {
            match answer.map(|(_, greeting, _)| greeting.sender) {
                Ok(sender) if sender.address.is_none() => {
                    failures.push(io::Error::other("that node has left"))
                }
                Ok(sender) => {
                    met.insert(address, sender.id);
                    if sender.id != own {
                        (self.intake.deliver)(Arrival::Met(sender.id));
                    }
                }
                Err(error) => failures.push(error),
            }
        }
        failures
    }
}
