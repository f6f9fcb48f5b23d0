//! Rates, the time to start, and memory, as the data grows tenfold.

use crate::cluster::{CACHE_MIB, Cluster};
use crate::figures::{self, Figures, mib};
use crate::load::{self, CLIENTS, Load};
use crate::words::{Words, names};
use crate::workload::Workload;

const SIZES: [(&str, u64); 2] = [("500k", 500_000), ("5m", 5_000_000)];
const WORKLOADS: [(&str, Workload); 3] =
    [("put", Workload::Put), ("get", Workload::Get), ("scan", Workload::Scan)];
const MEMORY_BOUND_MIB: u64 = CACHE_MIB + 200;

struct Stage {
    /// For each workload that was chosen.
    rates: Vec<f64>,
    start_seconds: f64,
}

pub(crate) fn words() -> Vec<&'static str> {
    [names(&SIZES), names(&WORKLOADS)].concat()
}

pub(crate) fn run(words: &Words) {
    let (mut cluster, workloads) = (Cluster::start(3, ""), words.choose(&WORKLOADS));
    let (mut stored, mut stages) = (0, Vec::new());
    println!("{:>9}{:7}{}", "keys", "", Figures::HEADING);
    for (_, keys) in words.choose(&SIZES) {
        load::fill(&cluster.target(), stored..keys);
        stored = keys;
        stages.push(measure(&mut cluster, keys, &workloads));
    }
    if let [small, large] = &stages[..] {
        for (nth, (name, _)) in workloads.iter().enumerate() {
            println!("{name}: {:.2} of the rate is left.", large.rates[nth] / small.rates[nth]);
        }
        println!("A start takes {:.2} times as long.", large.start_seconds / small.start_seconds);
    }
}

fn measure(cluster: &mut Cluster, keys: u64, workloads: &[(&str, Workload)]) -> Stage {
    let rates = Vec::from_iter(workloads.iter().map(|&(name, workload)| {
        let figures = Load { workload, clients: CLIENTS, keys }.measure(&cluster.target());
        println!("{keys:>9}  {name:<5}{figures}");
        figures.rate
    }));
    // Each node once, since a second restart could profit from what the first has tidied.
    let start_seconds = figures::median([0, 1, 2].map(|nth| cluster.nodes[nth].time_restart().as_secs_f64()));
    println!("{keys:>9}  a killed node answers {start_seconds:.3} s after its start");
    let peak = mib(cluster.peak_memory());
    println!(
        "{keys:>9}  peak memory is {peak:.0} MiB, {:.2} of the cache plus 200 MiB",
        peak / MEMORY_BOUND_MIB as f64
    );
    Stage { rates, start_seconds }
}
