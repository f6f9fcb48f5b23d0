//! How long requests wait when one node of five fails.

use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::client::{Target, block_on};
use crate::cluster::{Cluster, Node};
use crate::words::{Words, names};
use crate::writer::Writer;
use crate::{data, laggard, load};

type Fault = fn(&Node);

/// A frozen node is cut off as the others see it: its connections stay open, and nothing comes.
const FAULTS: [(&str, Fault); 3] = [
    ("killed", |node| node.process.signal(Signal::KILL)),
    ("frozen", |node| node.process.signal(Signal::STOP)),
    ("crawling", laggard::crawl),
];
const KEYS: u64 = 50_000;
/// Their keys are evenly spaced, and several times as many as there are ranges.
const WRITERS: u64 = 200;
const PAUSE: Duration = Duration::from_millis(100);
const BEFORE_FAULT: Duration = Duration::from_secs(2);
const TRIAL: Duration = Duration::from_secs(12);
/// A write that takes longer counts as held up.
const PROMPT: Duration = Duration::from_millis(250);

/// Of one writer, or the worst of several.
#[derive(Default)]
struct Trouble {
    longest_wait: Duration,
    /// From the fault to the end of the last write that was held up or failed.
    lasted: Duration,
    errors: usize,
}

pub(crate) fn words() -> Vec<&'static str> {
    names(&FAULTS)
}

pub(crate) fn run(words: &Words) {
    println!("one of five  longest wait s  all prompt after s  errors");
    for (name, fault) in words.choose(&FAULTS) {
        let cluster = Cluster::start(5, "");
        let mut healthy = cluster.target();
        load::fill(&healthy, 0..KEYS);
        cluster.await_spread(KEYS);
        healthy.addresses.remove(0);
        let trouble = std::thread::scope(|scope| {
            scope.spawn(|| {
                sleep(BEFORE_FAULT);
                fault(&cluster.nodes[0]);
            });
            block_on(write_everywhere(&healthy))
        });
        let [wait, lasted] = [trouble.longest_wait, trouble.lasted].map(|span| span.as_secs_f64());
        println!("{name:<11}{wait:>16.2}{lasted:>20.2}{:>8}", trouble.errors);
    }
}

async fn write_everywhere(target: &Target) -> Trouble {
    let start = Instant::now();
    let writers = (0..WRITERS).map(|nth| {
        let writer = Writer::new(target, nth as usize);
        tokio::task::spawn_local(write_one_key(writer, nth * KEYS / WRITERS, start))
    });
    let mut worst = Trouble::default();
    for writer in Vec::from_iter(writers) {
        let Trouble { longest_wait, lasted, errors } = writer.await.expect("a writer");
        worst.longest_wait = worst.longest_wait.max(longest_wait);
        worst.lasted = worst.lasted.max(lasted);
        worst.errors += errors;
    }
    worst
}

async fn write_one_key(mut writer: Writer, number: u64, start: Instant) -> Trouble {
    let mut trouble = Trouble::default();
    while start.elapsed() < TRIAL {
        let sent = Instant::now();
        writer.put(&data::key(number), b"value").await;
        trouble.longest_wait = trouble.longest_wait.max(sent.elapsed());
        if sent.elapsed() > PROMPT || writer.errors.len() > trouble.errors {
            trouble.lasted = start.elapsed().saturating_sub(BEFORE_FAULT);
        }
        trouble.errors = writer.errors.len();
        tokio::time::sleep(PAUSE).await;
    }
    trouble
}
