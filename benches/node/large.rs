//! Writers of large values: what they get through, what the mesh carries, and what a bystander suffers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use rand::SeedableRng;

use crate::client::{Outcome, Target, block_on};
use crate::cluster::{Cluster, POLL};
use crate::data::{self, MIB, Random};
use crate::figures::{mib, ratio};
use crate::words::{Words, names};
use crate::writer::{Writer, write_small};

const SIZES: [(&str, usize); 3] = [("100KiB", 100 << 10), ("1MiB", MIB), ("4MiB", 4 * MIB)];
const WRITERS: [(&str, usize); 5] = [("1", 1), ("4", 4), ("12", 12), ("24", 24), ("50", 50)];
const TRIAL: Duration = Duration::from_secs(4);
/// Writers overwrite their own keys, so that the live data is bounded.
const KEYS_EACH: u64 = 2;
/// The bystander is to feel the load, and not add to it.
const BYSTANDER_PAUSE: Duration = Duration::from_millis(4);

struct Trial {
    writers: usize,
    /// The bystander's too.
    errors: Vec<String>,
    mib_a_second: f64,
    mesh_over_least: Option<f64>,
    bystander_p99_ms: f64,
}

pub(crate) fn words() -> Vec<&'static str> {
    [names(&SIZES), names(&WRITERS)].concat()
}

pub(crate) fn run(words: &Words) {
    println!("value   writers  errors  MiB a second  of the best  mesh/least  bystander p99 ms  over idle");
    for (size, len) in words.choose(&SIZES) {
        let cluster = Cluster::start(3, "");
        let value = Bytes::from(data::value(0, len, &mut Random::seed_from_u64(0)));
        let idle = write_small(&cluster.target(), BYSTANDER_PAUSE, |elapsed| elapsed > TRIAL);
        assert_eq!(idle.errors.first(), None, "an idle cluster failed a write");
        let trials = words.choose(&WRITERS).into_iter().map(|(_, writers)| trial(&cluster, writers, &value));
        print(size, &Vec::from_iter(trials), idle.figures.p99_ms);
    }
}

fn print(size: &str, trials: &[Trial], idle_p99_ms: f64) {
    println!("{size:<8}{:>7}{idle_p99_ms:>65.1}", 0);
    let best = trials.iter().map(|trial| trial.mib_a_second).fold(0.0, f64::max);
    for trial in trials {
        println!(
            "{size:<8}{:>7}{:>8}{:>14.1}{:>13}{:>12}{:>18.1}{:>11.1}",
            trial.writers,
            trial.errors.len(),
            trial.mib_a_second,
            ratio(Some(trial.mib_a_second / best)),
            ratio(trial.mesh_over_least),
            trial.bystander_p99_ms,
            trial.bystander_p99_ms / idle_p99_ms,
        );
    }
    if let Some(error) = trials.iter().find_map(|trial| trial.errors.first()) {
        println!("{size:<8}first error: {error}");
    }
}

fn trial(cluster: &Cluster, count: usize, value: &Bytes) -> Trial {
    let (target, sent_before, is_over) = (cluster.target(), bytes_sent(cluster), AtomicBool::new(false));
    let (writers, elapsed, bystander) = std::thread::scope(|scope| {
        // On a thread of its own, or it would wait while the writers' values are copied to their sockets.
        let bystander =
            scope.spawn(|| write_small(&target, BYSTANDER_PAUSE, |_| is_over.load(Ordering::Relaxed)));
        let start = Instant::now();
        let writers = block_on(write_large(&target, count, value));
        is_over.store(true, Ordering::Relaxed);
        (writers, start.elapsed(), bystander.join().expect("a bystander"))
    });
    let sent = bytes_sent_when_quiet(cluster).zip(sent_before).map(|(after, before)| after - before);
    let stored = writers.iter().map(|writer| writer.acknowledged).sum::<u64>() * value.len() as u64;
    let mut errors =
        Vec::from_iter(writers.into_iter().flat_map(|writer| writer.errors).chain(bystander.errors));
    if errors.is_empty() {
        errors.extend(block_on(read_back(&target, count, value)).err().map(|error| error.to_string()));
    }
    Trial {
        writers: count,
        errors,
        mib_a_second: mib(stored) / elapsed.as_secs_f64(),
        // The node that is given a value must send it to the other two.
        mesh_over_least: sent.map(|sent| sent as f64 / (2 * stored) as f64),
        bystander_p99_ms: bystander.figures.p99_ms,
    }
}

fn key(writer: usize, turn: u64) -> Vec<u8> {
    format!("large{writer:02}-{turn}").into()
}

/// Writes that are under way at the end are waited for, and count with the time that they take.
async fn write_large(target: &Target, count: usize, value: &Bytes) -> Vec<Writer> {
    let start = Instant::now();
    let tasks = (0..count).map(|nth| {
        let (mut writer, value) = (Writer::new(target, nth), value.clone());
        actix_rt::spawn(async move {
            for turn in (0..KEYS_EACH).cycle().take_while(|_| start.elapsed() < TRIAL) {
                writer.put(&key(nth, turn), &value).await;
            }
            writer
        })
    });
    futures_util::future::try_join_all(tasks).await.expect("writers that end")
}

/// Each writer's first value, through another node than took it.
async fn read_back(target: &Target, writers: usize, value: &[u8]) -> Outcome {
    for nth in 0..writers {
        let mut is_right = false;
        target.connect(nth + 1).await?.read(&key(nth, 0), None, |found| is_right = found == value).await?;
        if !is_right {
            return Err("an acknowledged value was not read back".into());
        }
    }
    Ok(())
}

fn bytes_sent(cluster: &Cluster) -> Option<u64> {
    Some(cluster.statuses()?.iter().map(|node| node.counters.bytes_sent).sum())
}

/// Third copies and repeats may still be on their way after the last acknowledgement.
fn bytes_sent_when_quiet(cluster: &Cluster) -> Option<u64> {
    const LONGEST_WAIT: Duration = Duration::from_secs(15);
    const GOSSIP: u64 = 64 << 10;
    let (start, mut sent) = (Instant::now(), bytes_sent(cluster));
    while start.elapsed() < LONGEST_WAIT {
        std::thread::sleep(2 * POLL);
        let earlier = std::mem::replace(&mut sent, bytes_sent(cluster));
        if sent.zip(earlier).is_some_and(|(sent, earlier)| sent - earlier < GOSSIP) {
            break;
        }
    }
    sent
}
