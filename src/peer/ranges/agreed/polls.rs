//! The polls that confirm reads, and the reads that wait for them. `reads` says how that works.

use std::collections::{BTreeMap, VecDeque};

use super::context::Context;
use super::descriptor::RangeId;
use super::message::{Lead, Message};
use super::post::Post;
use crate::peer::data::Lookup;
use crate::peer::io::Micros;
use crate::peer::io::timeouts::APPEND_BEATS;
use crate::routing::PeerId;

/// Those that wait at one replica, and what it has heard.
#[derive(Default)]
pub(super) struct Reads {
    /// Each with the least serial of a poll that counts for it, and when it came.
    pub unconfirmed: VecDeque<(u64, Lookup, Micros)>,
    /// Each with the index that must be applied.
    pub confirmed: VecDeque<(u64, Lookup, Micros)>,
    /// For each voter, the serial of the last poll that it has answered, and its term then.
    pub terms: Vec<(PeerId, u64, u64)>,
    /// The same of the leader, with what it said.
    pub lead: Option<(u64, u64, Lead)>,
}

/// The polls of all ranges.
#[derive(Default)]
pub(super) struct Polls {
    /// Of the last that was sent.
    serial: u64,
    channels: BTreeMap<PeerId, Channel>,
}

#[derive(Default)]
struct Channel {
    /// The serial of the poll that is under way, and when it was sent.
    open: Option<(u64, Micros)>,
    wanted: Vec<RangeId>,
}

impl Polls {
    /// Serials must not repeat after a restart, or a late answer could pass for a new one.
    pub(super) fn after(serial: u64) -> Self {
        Self { serial, channels: BTreeMap::new() }
    }

    /// Any poll that is sent from now on has this or a greater one.
    pub(super) fn next_serial(&self) -> u64 {
        self.serial + 1
    }

    pub(super) fn is_active(&self) -> bool {
        !self.channels.is_empty()
    }

    /// Returns whether `serial` is that of a poll which is under way, or was until lately.
    pub(super) fn close(&mut self, peer: PeerId, serial: u64) -> bool {
        self.channels.entry(peer).and_modify(|channel| _ = channel.open.take_if(|(open, _)| *open == serial));
        self.serial.checked_sub(serial).is_some_and(|since| since < 1 << 24)
    }

    pub(super) fn send(&mut self, cx: &Context, post: &mut Post) {
        self.channels.retain(|&peer, channel| {
            if channel.open.is_none() && !channel.wanted.is_empty() {
                self.serial += 1;
                channel.open = Some((self.serial, cx.io.now()));
                post.send(peer, Message::Poll(self.serial, std::mem::take(&mut channel.wanted)));
            }
            channel.open.is_some()
        });
    }

    pub(super) fn beat(&mut self, cx: &mut Context) {
        for (&peer, channel) in &mut self.channels {
            if channel.open.take_if(|(_, sent)| cx.io.since(*sent) > cx.io.beats(APPEND_BEATS)).is_some() {
                cx.suspect(peer);
            }
        }
    }

    pub(super) fn want(&mut self, peer: PeerId, range: RangeId) {
        let wanted = &mut self.channels.entry(peer).or_default().wanted;
        if !wanted.contains(&range) {
            wanted.push(range);
        }
    }
}

impl Reads {
    pub(super) fn is_empty(&self) -> bool {
        self.unconfirmed.is_empty() && self.confirmed.is_empty()
    }
}
