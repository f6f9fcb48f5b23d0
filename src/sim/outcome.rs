//! A finished run, with its peers still there to look at.

use std::io::{self, Write};

use serde::Serialize;

use super::census::{self, Census};
use super::{Report, World};
use crate::key::{Key, Range};

/// The end of a simulation.
pub struct Outcome {
    pub(crate) world: World,
    pub(crate) report: Report,
}

impl Outcome {
    /// The figures.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// Each distinct range in key order, with the load of its fullest owner and its number of owners.
    pub fn ranges(&self) -> Vec<(Range, f64, usize)> {
        let Census { peers, ranges, .. } = Census::of(&self.world);
        let fullest = |owners: &[usize]| owners.iter().map(|&at| peers[at].load).fold(0.0, f64::max);
        ranges.into_iter().map(|(range, owners)| (range, fullest(&owners), owners.len())).collect()
    }

    /// Writes a JSON line for each live peer, with its ranges and keys in hex.
    pub fn dump(&self, mut out: impl Write) -> io::Result<()> {
        #[derive(Serialize)]
        struct Line {
            peer: u64,
            ranges: Vec<(String, Option<String>)>,
            keys: Vec<String>,
            capacity: f64,
            zone: Option<u64>,
        }

        let space = self.world.rules.key_space();
        for (peer, keys) in Census::of(&self.world).peers.into_iter().zip(self.world.inspect(census::keys_of))
        {
            let ranges = peer.kept.iter().map(|(range, _)| space.hex_bounds(range)).collect();
            let keys = keys.iter().map(hex::encode::<&Key>).collect();
            let zone = peer.card.zone().and_then(|zone| zone.parse().ok());
            serde_json::to_writer(
                &mut out,
                &Line { peer: peer.card.id.0, ranges, keys, capacity: peer.card.capacity, zone },
            )?;
            out.write_all(b"\n")?;
        }
        out.flush()
    }
}
