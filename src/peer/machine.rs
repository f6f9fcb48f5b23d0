//! The parts of a peer, and what each is handed of the others.

use super::client::{Clients, Requests};
use super::data::Data;
use super::io::Io;
use super::meet::{Host, Meetings};
use super::members::Members;
use super::ranges::{Ranges, Seam};
use super::route::Router;
use crate::rules::Random;

pub(crate) struct Peer {
    pub(super) io: Io,
    pub(super) rng: Random,
    pub(super) members: Members,
    pub(super) router: Router,
    pub(super) data: Data,
    pub(super) ranges: Ranges,
    pub(super) meetings: Meetings,
    /// Most peers of a large simulation never have one.
    pub(super) clients: Option<Box<Clients>>,
    pub(super) has_left: bool,
}

impl Peer {
    pub(super) fn seam(&mut self) -> Seam<'_> {
        self.ranges.open(&mut self.io, &mut self.rng, &mut self.members, &mut self.router, &mut self.data)
    }

    pub(super) fn host(&mut self) -> Host<'_> {
        self.meetings.open(
            &mut self.io,
            &mut self.rng,
            &mut self.members,
            &mut self.router,
            &self.data,
            &self.ranges,
        )
    }

    pub(super) fn requests(&mut self) -> Requests<'_> {
        let clients = self.clients.get_or_insert_default();
        clients.open(&mut self.io, &mut self.rng, &mut self.members, &mut self.router, &self.ranges)
    }
}
