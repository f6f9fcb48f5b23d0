//! Whether disk space comes back after deletes, expiry and a hand-off.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rand::SeedableRng;

use crate::cluster::{Cluster, POLL};
use crate::data::{self, MIB, Random};
use crate::figures::mib;
use crate::load::{Batches, CLIENTS};
use crate::status::Status;
use crate::words::{Words, names};

const CASES: [(&str, fn()); 4] = [
    ("deletes", || delete(1000)),
    ("large-deletes", || delete(MIB)),
    ("expiry", expire),
    ("hand-off", hand_off),
];
const DELETED_BYTES: usize = 200_000_000;
const SPREAD_BYTES: usize = 400_000_000;
const WATCH: Duration = Duration::from_secs(60);
/// Tables may take 1.5 times the live data, and this much.
const ALLOWANCE: u64 = 32 << 20;
const EXPIRING_KEYS: u64 = 60_000;
const EXPIRING_VALUE_LEN: usize = 2000;
/// From the first write, so that all are stored before any expires.
const LIFETIME: Duration = Duration::from_secs(30);
const LONGEST_COLLECTION: Duration = Duration::from_secs(180);

/// A node's, in bytes.
struct Usage {
    live: u64,
    /// All but the journals.
    tables: u64,
    journals: u64,
}

pub(crate) fn words() -> Vec<&'static str> {
    names(&CASES)
}

pub(crate) fn run(words: &Words) {
    let mut failure = None;
    for (name, case) in words.choose(&CASES) {
        println!("{name:<14}live MiB  tables MiB  bound MiB  journals MiB");
        // Each case has its own cluster, so the next can run whatever became of this one.
        failure = failure.or(std::panic::catch_unwind(case).err());
    }
    if let Some(failure) = failure {
        std::panic::resume_unwind(failure);
    }
}

fn delete(value_len: usize) {
    let cluster = Cluster::start(3, "");
    let keys = store(&cluster, DELETED_BYTES, value_len, |number| data::key(number).into());
    batches(value_len).run(&cluster.target(), 0..keys, async |client, batch| {
        client.delete_many(&Vec::from_iter(batch.map(|number| data::key(number).into()))).await
    });
    let statuses = await_empty(&cluster);
    watch(&cluster, &statuses, Instant::now(), "the last delete");
}

fn expire() {
    let (cluster, expiry) = (Cluster::start(3, ""), Instant::now() + LIFETIME);
    let batches = Batches { clients: CLIENTS, keys_each: 1 };
    batches.run(&cluster.target(), 0..EXPIRING_KEYS, async move |client, batch| {
        let value = data::value(batch.start, EXPIRING_VALUE_LEN, &mut Random::seed_from_u64(batch.start));
        client.put_expiring(&data::key(batch.start), &value, expiry - Instant::now()).await
    });
    watch(&cluster, &await_empty(&cluster), expiry, "the keys expired");
}

fn hand_off() {
    let mut cluster = Cluster::start(3, "");
    let keys = store(&cluster, SPREAD_BYTES, 1000, data::random_key);
    cluster.grow_to(6);
    let (start, (last_move, statuses)) = (Instant::now(), cluster.await_spread(keys));
    watch(
        &cluster,
        &statuses,
        last_move,
        &format!("keys stopped moving, which took {:.0?}", last_move - start),
    );
}

/// Gentle, since overload is the business of another part.
fn batches(value_len: usize) -> Batches {
    Batches { clients: 3, keys_each: (200_000 / value_len).max(1) as u64 }
}

/// Returns the number of keys.
fn store(cluster: &Cluster, bytes: usize, value_len: usize, key: fn(u64) -> Vec<u8>) -> u64 {
    let keys = bytes.div_ceil(value_len) as u64;
    batches(value_len).store(&cluster.target(), 0..keys, key, value_len);
    keys
}

fn await_empty(cluster: &Cluster) -> Vec<Status> {
    let (start, is_empty) = (Instant::now(), |node: &Status| node.key_count + node.tombstones == 0);
    loop {
        if let Some(statuses) = cluster.statuses().filter(|nodes| nodes.iter().all(is_empty)) {
            return statuses;
        }
        assert!(start.elapsed() < LONGEST_COLLECTION, "not every node reports that its keys are gone");
        std::thread::sleep(POLL);
    }
}

/// The live data no longer changes, so only the directories are looked at, and the nodes are left alone.
fn watch(cluster: &Cluster, statuses: &[Status], since: Instant, event: &str) {
    loop {
        let nodes = cluster.nodes.iter().zip(statuses);
        let usages = Vec::from_iter(nodes.map(|(node, status)| Usage::of(&node.data, status.bytes)));
        let is_within = usages.iter().all(|usage| usage.tables <= usage.bound());
        if is_within || since.elapsed() > WATCH {
            print(&usages);
            let verdict = if is_within { "All were" } else { "Not all were" };
            return println!("{verdict} within the bound {} s after {event}.", since.elapsed().as_secs());
        }
        std::thread::sleep(POLL);
    }
}

fn print(usages: &[Usage]) {
    for (nth, usage) in usages.iter().enumerate() {
        let [live, tables, bound, journals] =
            [usage.live, usage.tables, usage.bound(), usage.journals].map(mib);
        println!("  node {nth}{live:>14.1}{tables:>12.1}{bound:>11.1}{journals:>14.1}");
    }
}

impl Usage {
    fn of(directory: &Path, live: u64) -> Self {
        let mut usage = Self { live, tables: 0, journals: 0 };
        usage.add_files(directory);
        usage
    }

    /// Counts blocks, since a journal is sparse. A file that goes meanwhile is left out.
    fn add_files(&mut self, directory: &Path) {
        for entry in std::fs::read_dir(directory).into_iter().flatten().flatten() {
            let (path, Ok(metadata)) = (entry.path(), entry.metadata()) else { continue };
            if metadata.is_dir() {
                self.add_files(&path);
            } else if path.extension().is_some_and(|extension| extension == "jnl") {
                self.journals += 512 * metadata.blocks();
            } else {
                self.tables += 512 * metadata.blocks();
            }
        }
    }

    fn bound(&self) -> u64 {
        self.live * 3 / 2 + ALLOWANCE
    }
}
