//! One load generator for every server: fifty clients, each with one request under way.

use std::time::Instant;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::client::Client;
use crate::servers::Servers;

const CLIENTS: u64 = 50;
const SCAN_KEYS: u64 = 1000;
const FILL_BATCH: u64 = 100;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Operation {
    Put,
    Get,
    Scan,
    /// Puts and gets by turns.
    Mixed,
}

pub(crate) struct Figures {
    /// A second.
    pub rate: f64,
    /// In seconds.
    pub p99: f64,
}

fn key(number: u64) -> Vec<u8> {
    format!("key{number:09}").into()
}

/// A hundred bytes that do not compress.
fn value(rng: &mut Xoshiro256PlusPlus) -> Vec<u8> {
    let mut value = vec![0; 100];
    rng.fill(&mut value[..]);
    value
}

/// Runs `work` for each client, spread over the servers.
async fn each_client<T: 'static>(
    servers: &Servers,
    work: impl AsyncFn(u64, Client, Xoshiro256PlusPlus) -> T + Clone + 'static,
) -> Vec<T> {
    let (mut tasks, mut results) = (Vec::new(), Vec::new());
    for (nth, address) in (0..CLIENTS).zip(servers.addresses.iter().cycle()) {
        let (client, work) = (Client::connect(address, servers.name == "etcd").await, work.clone());
        tasks.push(actix_rt::spawn(async move {
            work(nth, client, Xoshiro256PlusPlus::seed_from_u64(nth)).await
        }));
    }
    for task in tasks {
        results.push(task.await.expect("every request succeeds"));
    }
    results
}

pub(crate) async fn fill(servers: &Servers, keys: std::ops::Range<u64>) {
    let work = async move |nth, mut client: Client, mut rng| {
        for first in (keys.start + nth * FILL_BATCH..keys.end).step_by((CLIENTS * FILL_BATCH) as usize) {
            client
                .put_many(
                    (first..keys.end.min(first + FILL_BATCH))
                        .map(|number| (key(number), value(&mut rng)))
                        .collect(),
                )
                .await;
        }
    };
    each_client(servers, work).await;
}

/// Every answer is checked for the number of keys that it should have.
pub(crate) async fn drive(
    servers: &Servers,
    operation: Operation,
    keys: u64,
    is_over: impl Fn() -> bool + Clone + 'static,
) -> Figures {
    let work = async move |nth: u64, mut client: Client, _| {
        // Each kind of trial draws other keys, or reads would find what was just written in memory.
        let (mut rng, mut latencies) =
            (Xoshiro256PlusPlus::seed_from_u64(nth + CLIENTS * (keys + operation as u64)), Vec::new());
        while !is_over() {
            let (number, start) = (rng.random_range(0..keys - SCAN_KEYS), Instant::now());
            match (operation, latencies.len() % 2) {
                (Operation::Put, _) | (Operation::Mixed, 0) => client.put(key(number), value(&mut rng)).await,
                (Operation::Scan, _) => {
                    assert_eq!(client.scan(key(number), key(number + SCAN_KEYS)).await, SCAN_KEYS as usize)
                }
                _ => assert_eq!(client.get(key(number)).await, 1),
            }
            latencies.push(start.elapsed().as_secs_f64());
        }
        latencies
    };
    let start = Instant::now();
    let mut latencies = each_client(servers, work).await.concat();
    let rate = latencies.len() as f64 / start.elapsed().as_secs_f64();
    latencies.sort_by(f64::total_cmp);
    Figures { rate, p99: latencies[latencies.len() * 99 / 100] }
}

impl std::fmt::Display for Figures {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:>7.0} a second, p99 {:.1} ms", self.rate, 1000.0 * self.p99)
    }
}
