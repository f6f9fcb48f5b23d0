//! One load generator for every server. Each client has one request under way. A trial allows no error.

use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use rand::SeedableRng;

use crate::client::{Client, Outcome, Target, block_on};
use crate::data::{self, Random, SMALL};
use crate::figures::Figures;
use crate::workload::{Requests, Workload};

pub(crate) const CLIENTS: usize = 50;
const TRIAL: Duration = Duration::from_secs(3);
/// Batches only set the scene, so a busy node may refuse one now and then.
const ATTEMPTS: usize = 5;

#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub workload: Workload,
    pub clients: usize,
    pub keys: u64,
}

/// How to get through many keys.
#[derive(Clone, Copy)]
pub(crate) struct Batches {
    pub clients: usize,
    pub keys_each: u64,
}

impl Load {
    /// The median of three trials.
    pub(crate) fn measure(self, target: &Target) -> Figures {
        Figures::median([0, 1, 2].map(|trial| self.drive(target, trial, |elapsed| elapsed > TRIAL)))
    }

    pub(crate) fn drive(
        self,
        target: &Target,
        trial: usize,
        is_over: impl Fn(Duration) -> bool + Clone + 'static,
    ) -> Figures {
        // A lone client tries each server in turn, since only one of etcd's members leads.
        let mut target = target.clone();
        let servers = target.addresses.len();
        target.addresses.rotate_left(trial % servers);
        let requests = Rc::new(Requests::new(self.workload, self.keys));
        let (latencies, elapsed) = each_client(&target, self.clients, async move |nth, mut client| {
            let (mut random, mut latencies, start) = (self.random(trial, nth), Vec::new(), Instant::now());
            while !is_over(start.elapsed()) {
                let (request, sent) = (requests.draw(&mut random), Instant::now());
                request.send(&mut client).await?;
                latencies.push(sent.elapsed());
            }
            Ok(latencies)
        });
        Figures::new(latencies.concat(), elapsed)
    }

    /// Each trial draws other keys, or reads would find what was just written in memory.
    fn random(self, trial: usize, client: usize) -> Random {
        let occasion = [self.workload as u64, self.clients as u64, self.keys, trial as u64, client as u64];
        Random::seed_from_u64(xxhash_rust::xxh3::xxh3_64(occasion.map(u64::to_le_bytes).as_flattened()))
    }
}

impl Batches {
    pub(crate) fn run(
        self,
        target: &Target,
        keys: Range<u64>,
        send: impl AsyncFn(&mut Client, Range<u64>) -> Outcome + Clone + 'static,
    ) {
        each_client(target, self.clients, async move |nth, mut client| {
            for first in keys.clone().step_by(self.keys_each as usize).skip(nth).step_by(self.clients) {
                let (batch, mut failures) = (first..keys.end.min(first + self.keys_each), 0);
                while let Err(error) = send(&mut client, batch.clone()).await {
                    failures += 1;
                    if failures == ATTEMPTS || !is_refusal(&error.to_string()) {
                        return Err(error);
                    }
                    println!("repeating the batch from key {first}: {error}");
                }
            }
            Ok(())
        });
    }

    pub(crate) fn store(self, target: &Target, keys: Range<u64>, key: fn(u64) -> Vec<u8>, value_len: usize) {
        self.run(target, keys, async move |client, batch| {
            let mut random = Random::seed_from_u64(batch.start);
            let pairs = batch.map(|number| (key(number), data::value(number, value_len, &mut random)));
            client.put_many(&Vec::from_iter(pairs)).await
        });
    }
}

/// After these the connection is sound, and a write is safe to repeat.
fn is_refusal(error: &str) -> bool {
    ["-TRYAGAIN", "-NOREPLICAS"].iter().any(|code| error.starts_with(code))
}

/// Stores the keys that the workloads read.
pub(crate) fn fill(target: &Target, keys: Range<u64>) {
    Batches { clients: CLIENTS, keys_each: 100 }.store(
        target,
        keys,
        |number| data::key(number).into(),
        SMALL,
    );
}

/// Also returns how long the work took, which starts once all have connected.
fn each_client<T: 'static>(
    target: &Target,
    count: usize,
    work: impl AsyncFn(usize, Client) -> Outcome<T> + Clone + 'static,
) -> (Vec<T>, Duration) {
    block_on(async {
        let (mut clients, mut results) = (Vec::new(), Vec::new());
        for nth in 0..count {
            clients.push((nth, target.connect(nth).await.expect("a connection"), work.clone()));
        }
        let start = Instant::now();
        let tasks = clients
            .into_iter()
            .map(|(nth, client, work)| actix_rt::spawn(async move { work(nth, client).await }));
        for task in Vec::from_iter(tasks) {
            results.push(task.await.expect("a client that ends").expect("every request succeeds"));
        }
        (results, start.elapsed())
    })
}
