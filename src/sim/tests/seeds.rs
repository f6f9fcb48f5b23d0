//! Running a fault simulation over many seeds.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

/// Runs `seeds`, or those in the variable `SEEDS`, on two threads. A failure says how the test `name` replays it.
pub(super) fn check<T: Send>(
    name: &str,
    seeds: std::ops::Range<u64>,
    trial: impl Fn(u64) -> Result<T, String> + Sync,
) -> Vec<T> {
    let chosen = std::env::var("SEEDS").ok().map(|text| {
        let (first, last) = text.split_once('-').unwrap_or((&text, &text));
        first.parse().unwrap()..last.parse::<u64>().unwrap() + 1
    });
    let seeds = chosen.unwrap_or(seeds);
    let (next, failures, results) =
        (AtomicU64::new(seeds.start), Mutex::new(Vec::new()), Mutex::new(Vec::new()));
    let work = || {
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
            .take_while(|&seed| seed < seeds.end)
        {
            match catch_unwind(AssertUnwindSafe(|| trial(seed))).unwrap_or(Err("it panicked".to_owned())) {
                Ok(result) => results.lock().unwrap().push(result),
                Err(why) => {
                    println!("SEEDS={seed} cargo test --lib {name}: {why}");
                    failures.lock().unwrap().push(seed);
                }
            }
        }
    };
    std::thread::scope(|scope| [scope.spawn(work), scope.spawn(work)].map(|thread| thread.join().unwrap()));
    assert_eq!(*failures.lock().unwrap(), [0; 0], "these seeds failed, and the lines above replay them");
    results.into_inner().unwrap()
}
