//! How near the disk is to its end, and what the node does about it.

use std::path::Path;

use crate::peer::Micros;

/// For the journals, and for writes that are under way when the node begins to refuse them. A small
/// disk keeps a quarter of itself.
const RESERVE_BYTES: u64 = 256 << 20;
/// While the disk is low, the node's capacity is cut by this at every step, down to a twentieth.
const CUT: f64 = 0.8;
const MAX_CUTS: i32 = 14;

#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(super) enum Level {
    #[default]
    Ample,
    /// The node sheds ranges.
    Low,
    /// It also refuses values.
    Full,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Space {
    pub level: Level,
    pub size: u64,
    pub free: u64,
    /// What must stay free: the reserve, and room to rewrite the tables.
    pub needed: u64,
    pub tables: u64,
    cuts: i32,
    last_step: Micros,
}

/// What the file system has.
#[derive(Clone, Copy)]
pub(super) struct Volume {
    pub free: u64,
    pub size: u64,
}

impl Volume {
    #[cfg(unix)]
    pub(super) fn of(path: &Path) -> Option<Self> {
        let volume = rustix::fs::statvfs(path).ok().filter(|volume| volume.f_blocks > 0)?;
        let bytes = |blocks: u64| blocks.saturating_mul(volume.f_frsize);
        Some(Self { free: bytes(volume.f_bavail), size: bytes(volume.f_blocks) })
    }

    #[cfg(not(unix))]
    pub(super) fn of(_: &Path) -> Option<Self> {
        None
    }

    pub(super) fn usual_reserve(self) -> u64 {
        RESERVE_BYTES.min(self.size / 4)
    }
}

impl Space {
    /// What the node's capacity is multiplied by.
    pub(super) fn share(&self) -> f64 {
        CUT.powi(self.cuts)
    }

    pub(super) fn measure(&mut self, Volume { free, size }: Volume, needed: u64, tables: u64) {
        (self.size, self.free, self.needed, self.tables) = (size, free, needed, tables);
        // Or a full node would take a write with every block that comes free.
        let slack = if self.level == Level::Full { self.margin() / 8 } else { 0 };
        self.level = match free.checked_sub(needed.saturating_add(slack)) {
            None => Level::Full,
            Some(spare) if spare < self.margin() => Level::Low,
            Some(_) => Level::Ample,
        };
    }

    /// Changes the share, if the last change is `interval` ago. It grows again only if the keys that
    /// would come back leave the disk ample.
    pub(super) fn step(&mut self, now: Micros, interval: Micros) {
        let has_room_to_grow =
            self.free.saturating_sub(self.needed) > self.margin().saturating_add(self.tables);
        let change = if self.level > Level::Ample { 1 } else { -i32::from(has_room_to_grow) };
        let cuts = (self.cuts + change).clamp(0, MAX_CUTS);
        if cuts != self.cuts && now.saturating_sub(self.last_step) >= interval {
            (self.cuts, self.last_step) = (cuts, now);
        }
    }

    pub(super) fn warning(&self) -> Option<String> {
        let [free, needed] = [self.free, self.needed].map(|bytes| bytes >> 20);
        let consequence = match self.level {
            Level::Ample => return None,
            Level::Low => "low on space, so it hands ranges to other nodes if it can",
            Level::Full => "nearly full, so writes to its ranges are refused, and deletes are not",
        };
        Some(format!(
            "this node's disk is {consequence}: {free} MiB are free, and it keeps {needed} in reserve"
        ))
    }

    fn margin(&self) -> u64 {
        (self.needed / 2).min(RESERVE_BYTES + self.tables / 2)
    }
}

#[test]
fn a_filling_disk_sheds_then_refuses_and_takes_ranges_back_only_with_room_for_them() {
    let mut space = Space::default();
    let mut now = 0;
    let mut at = |free, tables| {
        now += 10;
        space.measure(Volume { free, size: 10_000 }, 1000, tables);
        space.step(now, 10);
        (space.level, space.cuts)
    };
    assert_eq!(
        [at(5000, 800), at(1400, 800), at(999, 800)],
        [(Level::Ample, 0), (Level::Low, 1), (Level::Full, 2)]
    );
    assert_eq!([at(1010, 800), at(1100, 700)], [(Level::Full, 3), (Level::Low, 4)]);
    assert_eq!(
        [at(1600, 500), at(1600, 500), at(9000, 500)],
        [(Level::Ample, 4), (Level::Ample, 4), (Level::Ample, 3)]
    );
}
