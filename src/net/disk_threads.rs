//! The threads that wait for the disk, so that the peer's need not: one commits, a few read or write large
//! values, and two give back space.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use flume::{Receiver, RecvTimeoutError, Sender};

use super::space::{Space, Volume};
use super::workers::cores;
use crate::actor::WallClock;
use crate::peer::Micros;
use crate::store::{Batch, Disk, Summary};

const ORPHANS_AT_ONCE: usize = 4096;
const MAX_WAITING_JOBS: usize = 4096;
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A sweep is followed by a rest of so many times its length, within these bounds.
const REST_FACTOR: u32 = 4;
const REST: [Duration; 2] = [Duration::from_secs(3), Duration::from_secs(600)];
/// Time for the rules to move some ranges, before the node's share changes again.
const STEP_ROUNDS: u64 = 16;

pub(super) type Job = Box<dyn FnOnce() + Send>;

/// The way to the threads, which end when this is dropped.
pub(super) struct DiskQueues {
    /// With all that the store has, the batch included.
    pub batches: Sender<(Batch, Summary)>,
    /// Apart, so that they do not wait behind scans and large values.
    pub lookups: Sender<Job>,
    pub long_reads: Sender<Job>,
    pub large_writes: Sender<Job>,
}

/// What the committing thread reports.
pub(super) enum News {
    Committed(Result<(), String>),
    Space(Space),
}

pub(super) struct DiskThreads {
    pub disk: Disk,
    pub path: PathBuf,
    pub reserve: Option<u64>,
    pub round: Micros,
    /// What the store has.
    pub live: Mutex<Summary>,
}

impl DiskThreads {
    pub(super) fn start(
        self,
        report: impl Fn(News) + Send + 'static,
    ) -> io::Result<(DiskQueues, Vec<JoinHandle<()>>)> {
        let (shared, mut threads) = (Arc::new(self), Vec::new());
        let mut spawn = |name: &str, work: Job| -> io::Result<()> {
            threads.push(thread::Builder::new().name(name.to_owned()).spawn(work)?);
            Ok(())
        };
        let mut pool = |name: &str, count: usize| -> io::Result<Sender<Job>> {
            let (sender, jobs) = flume::bounded::<Job>(MAX_WAITING_JOBS);
            for jobs in std::iter::repeat_n(jobs, count) {
                spawn(name, Box::new(move || jobs.iter().for_each(|job| job())))?;
            }
            Ok(sender)
        };
        let lookups = pool("pgrid-lookup", cores().clamp(2, 16))?;
        let long_reads = pool("pgrid-read", (cores() / 2).clamp(1, 8))?;
        let large_writes = pool("pgrid-write", cores().clamp(2, 8))?;
        // Group commit has one batch under way at a time.
        let ((batches, sealed), (running, stopped)) = (flume::unbounded(), flume::bounded::<()>(0));
        let (sweeper, reaper, also_stopped) = (shared.clone(), shared.clone(), stopped.clone());
        spawn("pgrid-reap", Box::new(move || reaper.keep_reaping(&also_stopped)))?;
        spawn("pgrid-sweep", Box::new(move || sweeper.keep_sweeping(&stopped)))?;
        spawn("pgrid-disk", Box::new(move || drop((shared.keep_committing(&sealed, report), running))))?;
        Ok((DiskQueues { batches, lookups, long_reads, large_writes }, threads))
    }

    /// It looks at the free space after every batch, since a disk can fill faster than any timer.
    fn keep_committing(&self, sealed: &Receiver<(Batch, Summary)>, report: impl Fn(News)) {
        let (clock, mut space, mut reported) = (WallClock::start(), Space::default(), None);
        loop {
            if let Some(volume) = Volume::of(&self.path) {
                let (before, reserve) = (space.level, self.reserve.unwrap_or(volume.usual_reserve()));
                let needed = reserve.saturating_add(self.disk.room_to_sweep(self.live()));
                space.measure(volume, needed, self.disk.table_bytes());
                space.step(clock.now(), STEP_ROUNDS * self.round);
                let is_due = reported.is_none_or(|at| clock.now() - at >= LOOK_EVERY.as_micros() as Micros);
                if is_due || space.level != before {
                    reported = Some(clock.now());
                    report(News::Space(space));
                }
            }
            match sealed.recv_timeout(LOOK_EVERY) {
                Ok((batch, live)) => {
                    report(News::Committed(self.disk.commit(batch)));
                    *self.live.lock().unwrap_or_else(PoisonError::into_inner) = live;
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn keep_sweeping(&self, stopped: &Receiver<()>) {
        let mut rest = REST[0];
        while stopped.recv_timeout(rest) == Err(RecvTimeoutError::Timeout) {
            let (live, clock) = (self.live(), WallClock::start());
            let has_room =
                Volume::of(&self.path).is_none_or(|volume| volume.free > self.disk.room_to_sweep(live));
            if has_room {
                self.disk.sweep(live);
            }
            let took = Duration::from_micros(clock.uptime());
            rest = (REST_FACTOR * took).clamp(REST[0], REST[1]);
        }
    }

    fn keep_reaping(&self, stopped: &Receiver<()>) {
        let mut orphans = self.disk.look_for_orphans();
        while stopped.recv_timeout(LOOK_EVERY) == Err(RecvTimeoutError::Timeout) {
            orphans.by_ref().take(ORPHANS_AT_ONCE).for_each(drop);
            self.disk.reap();
        }
    }

    fn live(&self) -> Summary {
        *self.live.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
