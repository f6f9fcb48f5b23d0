//! Where each peer can be dialled.
//!
//! Peers name each other by id alone, so that one can move. Each node announces its address at every
//! start and every hour, and passes on what is new to it. The book is only for dialling; the peer
//! never sees it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::affiliation::Affiliation;
use super::cluster_rules::Stance;
use crate::peer::Micros;
use crate::routing::PeerId;

/// Beyond this, the listing that was renewed longest ago goes.
pub(super) const MAX_LISTINGS: usize = 16_384;
/// A node that has not renewed its listing for so long is taken to be gone.
pub(super) const FORGOTTEN: Micros = 24 * 3600 * 1_000_000;
/// A host name and a port.
pub(super) const MAX_ADDRESS_LEN: usize = 260;
/// It is on every card too.
pub(super) const MAX_ZONE_LEN: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Listing {
    pub id: PeerId,
    /// `None` once it has left for good.
    pub address: Option<String>,
    /// When the peer itself said so. It never goes back, whatever that peer's clock does.
    pub since: Micros,
    /// `None` while it is starting.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rules: Option<Stance>,
    /// Where it was, if it has not left but was removed or replaced. It is listed there again if it speaks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub removed_from: Option<String>,
    /// It lets the dashboard place a node that is down.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// `None` until it has founded or joined a cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub affiliation: Option<Affiliation>,
    /// It began at another address. Whoever had this one may have moved too, and has not been replaced.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_moved: bool,
}

impl Listing {
    /// Of a node that is starting.
    pub(super) fn new(id: PeerId, address: String) -> Self {
        Self {
            id,
            address: Some(address),
            since: 0,
            rules: None,
            removed_from: None,
            zone: None,
            affiliation: None,
            has_moved: false,
        }
    }

    /// The next listing of a node that is being removed, or that was and is back.
    pub(super) fn with_removal_toggled(self) -> Self {
        Self {
            address: self.removed_from,
            removed_from: self.address,
            since: self.since.saturating_add(1),
            ..self
        }
    }
}

#[derive(Default)]
pub(super) struct Book(BTreeMap<PeerId, Listing>);

impl Book {
    pub(super) fn get(&self, peer: PeerId) -> Option<&Listing> {
        self.0.get(&peer)
    }

    pub(super) fn listings(&self) -> Vec<Listing> {
        self.0.values().cloned().collect()
    }

    /// The nodes other than `own` that have not left or been removed, and are of no other cluster. By address.
    pub(super) fn others(&self, own: PeerId) -> Vec<Listing> {
        let is_present = |it: &&Listing| it.id != own && it.address.is_some() && !self.is_foreign(it, own);
        let mut present = Vec::from_iter(self.0.values().filter(is_present).cloned());
        present.sort_by(|a, b| a.address.cmp(&b.address));
        present
    }

    pub(super) fn is_foreign(&self, listing: &Listing, own: PeerId) -> bool {
        let ours = self.get(own).and_then(|own| own.affiliation);
        ours.zip(listing.affiliation).is_some_and(|(ours, theirs)| ours.origin != theirs.origin)
    }

    /// Returns whether it was news.
    pub(super) fn file(&mut self, listing: &Listing) -> bool {
        let is_address = |address: &String| {
            address.len() <= MAX_ADDRESS_LEN && address.bytes().all(|byte| byte.is_ascii_graphic())
        };
        if !listing.address.iter().chain(&listing.removed_from).all(is_address)
            || listing.zone.as_ref().is_some_and(|zone| zone.len() > MAX_ZONE_LEN)
            || self.get(listing.id).is_some_and(|known| known.since >= listing.since)
        {
            return false;
        }
        self.0.insert(listing.id, listing.clone());
        let oldest = || self.0.values().min_by_key(|known| known.since).map(|known| known.id);
        if let Some(oldest) = (self.0.len() > MAX_LISTINGS).then(oldest).flatten() {
            self.0.remove(&oldest);
        }
        self.0.contains_key(&listing.id)
    }

    pub(super) fn digest(&self) -> u64 {
        self.0
            .values()
            .fold(0, |digest, known| digest ^ xxh3_64_with_seed(&known.id.0.to_be_bytes(), known.since))
    }
}
