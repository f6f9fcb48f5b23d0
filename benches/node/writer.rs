//! A client for clusters in trouble: it counts its errors and carries on.

use std::time::{Duration, Instant};

use rand::SeedableRng;

use crate::client::{Client, Outcome, Target, block_on};
use crate::data::{self, Random, SMALL};
use crate::figures::Figures;

/// So that a server which refuses at once is not asked in a tight loop.
const REST_AFTER_ERROR: Duration = Duration::from_millis(20);

pub(crate) struct Writer {
    target: Target,
    nth: usize,
    client: Option<Client>,
    pub acknowledged: u64,
    pub errors: Vec<String>,
}

pub(crate) struct SmallWrites {
    /// The rate is of acknowledged writes, and the latencies are of all.
    pub figures: Figures,
    pub errors: Vec<String>,
}

impl Writer {
    pub(crate) fn new(target: &Target, nth: usize) -> Self {
        Self { target: target.clone(), nth, client: None, acknowledged: 0, errors: Vec::new() }
    }

    pub(crate) async fn put(&mut self, key: &[u8], value: &[u8]) {
        match self.try_put(key, value).await {
            Ok(()) => self.acknowledged += 1,
            Err(error) => {
                self.errors.push(error.to_string());
                tokio::time::sleep(REST_AFTER_ERROR).await;
            }
        }
    }

    /// A connection that failed is dropped, since a late reply may still come over it.
    async fn try_put(&mut self, key: &[u8], value: &[u8]) -> Outcome {
        let mut client = match self.client.take() {
            Some(client) => client,
            None => self.target.connect(self.nth).await?,
        };
        client.put(key, value).await?;
        self.client = Some(client);
        Ok(())
    }
}

/// One client writes through the first server, with a `pause` after each write.
pub(crate) fn write_small(
    target: &Target,
    pause: Duration,
    is_over: impl Fn(Duration) -> bool,
) -> SmallWrites {
    const KEYS: u64 = 10_000;
    let (mut writer, mut random, mut latencies) =
        (Writer::new(target, 0), Random::seed_from_u64(0), Vec::new());
    let start = Instant::now();
    block_on(async {
        for number in (0..KEYS).cycle().take_while(|_| !is_over(start.elapsed())) {
            let (value, sent) = (data::value(number, SMALL, &mut random), Instant::now());
            writer.put(&data::key(number), &value).await;
            latencies.push(sent.elapsed());
            // The thread has no other client to serve.
            std::thread::sleep(pause);
        }
    });
    let elapsed = start.elapsed();
    let rate = writer.acknowledged as f64 / elapsed.as_secs_f64();
    SmallWrites { figures: Figures { rate, ..Figures::new(latencies, elapsed) }, errors: writer.errors }
}
