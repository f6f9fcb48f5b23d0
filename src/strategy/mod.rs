//! Facts and actions, a module for each paper, and the library of rule files.

mod adaptive;
pub(crate) mod buckets;
mod common;
mod deal;
mod facts;
pub(crate) mod further_copies;
mod items;
pub(crate) mod library;
pub(crate) mod migration;
mod needs;
pub(crate) mod partitions;
mod pgrid;
mod ranges;
mod replica_set;
pub(crate) mod review;
mod ring;
mod slots;
mod sole_owner;
mod virtual_servers;

use crate::rules::Catalog;

impl Catalog {
    /// Every event, fact and action that comes with the crate.
    pub fn standard() -> Self {
        let mut catalog = Self::bare();
        for register in [
            library::register,
            facts::register,
            common::register,
            pgrid::register,
            migration::register,
            adaptive::register,
            replica_set::register,
            ranges::register,
            further_copies::register,
            sole_owner::register,
            ring::register,
            slots::register,
            items::register,
            virtual_servers::register,
            partitions::register,
            buckets::register,
            needs::register,
        ] {
            register(&mut catalog);
        }
        catalog
    }
}
