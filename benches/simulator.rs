//! How long the simulator takes to build an overlay.
#![allow(missing_docs, reason = "criterion's macros make public items")]

use criterion::{Criterion, criterion_group, criterion_main};
use pgrid::Rules;
use pgrid::sim::Simulation;

fn construction(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("construction");
    group.sample_size(10);
    for name in ["pgrid", "pgrid-paper"] {
        let simulation = Simulation::new(Rules::built_in(name).expect("built in"));
        group.bench_function(name, |bencher| bencher.iter(|| simulation.run().expect("a valid set-up")));
    }
}

criterion_group!(benches, construction);
criterion_main!(benches);
