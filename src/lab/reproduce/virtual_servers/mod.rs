//! Godfrey et al.: sections V-A to V-G.

mod trial;

use std::cell::LazyCell;

use super::claim::Tolerance::{AtLeast, AtMost, UpTo};
use super::claim::{Experiment, Findings};
use super::size::{Size, each, highest};
use crate::lab::chart::Chart;
use crate::sim::Values;
use trial::{Figures, Trial};

pub(super) const EXPERIMENTS: &[Experiment] = &[
    ("V-A", emergency_action),
    ("V-B", high_utilisation),
    ("V-B-scale", objects_and_directories),
    ("V-C", servers_per_node),
    ("V-D", capacities),
    ("V-E", impulses),
    ("V-F", churn),
    ("V-G", movement_costs),
];

fn trade_off(title: &str) -> Chart {
    Chart::lines(title, "load movement factor", "99.9th percentile utilisation")
}

fn points(figures: &[Figures]) -> impl Iterator<Item = (f64, f64)> {
    figures.iter().map(|figures| (figures.movement, figures.utilisation))
}

fn emergency_action(size: Size) -> Findings {
    let periods = size.pick([30.0, 120.0], [60.0, 300.0]);
    let [with, without] = [true, false].map(|emergencies| {
        each(&periods, |period| Trial { period, emergencies, ..Trial::of(size) }.measure())
    });
    let mut found = Findings::default();
    let claim = format!("V-A: utilisation at T = {} s with emergency action, against without", periods[1]);
    found.compare(claim, AtMost, without[1].utilisation, with[1].utilisation);
    found.compare(
        "V-A: utilisation at the shorter period, against the longer",
        AtMost,
        without[1].utilisation,
        without[0].utilisation,
    );
    found.compare(
        "V-A: movement at the shorter period, against the longer",
        AtLeast,
        without[1].movement,
        without[0].movement,
    );
    found.charts.push(
        trade_off("V-A: two periods")
            .with("periodic and emergency", points(&with))
            .with("periodic only", points(&without)),
    );
    found
}

fn high_utilisation(size: Size) -> Findings {
    let periods = [60.0, 180.0];
    let results = each(&periods, |period| Trial { period, utilisation: 0.9, ..Trial::large(size) }.measure());
    let other_assumptions = LazyCell::new(|| {
        let longer = each(&[10.0, 100.0], |clip| {
            Trial { period: 600.0, utilisation: 0.9, clip, ..Trial::of(size) }.measure()
        });
        let [narrow, wide] = [0, 1].map(|nth| {
            format!("{:.3} at a utilisation of {:.2}", longer[nth].movement, longer[nth].utilisation)
        });
        format!(
            "The paper reaches this at some period up to 1,200 s, and its clipping of capacities is illegible. With T = 600 s, \
             {} nodes move {narrow}. With capacities clipped at 100 in place of 10, they move {wide}.",
            Trial::of(size).nodes
        )
    });
    let mut found = Findings::default();
    for (period, figures) in periods.into_iter().zip(&results) {
        let claim = format!("V-B: 99.9th percentile utilisation at 0.9, T = {period} s");
        found.claim(claim, UpTo(0.02), 1.0, figures.utilisation);
        found
            .claim(format!("V-B: movement factor at 0.9, T = {period} s"), AtMost, 0.08, figures.movement)
            .follow_up(size, || other_assumptions.clone());
    }
    found.charts.push(trade_off("V-B: two periods at utilisation 0.9").with("", points(&results)));
    found
}

fn objects_and_directories(size: Size) -> Findings {
    let usual = Trial { directories: size.pick(4, 16), ..Trial::of(size) };
    let trials = [usual, Trial { objects: usual.objects / 4, ..usual }, Trial { directories: 1, ..usual }];
    let results = each(&trials, Trial::measure);
    let mut found = Findings::default();
    found.compare(
        "V-B: movement with a quarter of the objects, against all",
        AtLeast,
        results[0].movement,
        results[1].movement,
    );
    let claim = format!("V-B: utilisation with {} directories, against one", usual.directories);
    found.compare(claim, UpTo(0.03), results[2].utilisation, results[0].utilisation);
    found
}

fn servers_per_node(size: Size) -> Findings {
    let cases = [(12, 0.5), (12, 0.7), (12, 0.9), (3, 0.9)];
    let results =
        each(&cases, |(servers, utilisation)| Trial { servers, utilisation, ..Trial::of(size) }.measure());
    let mut found = Findings::default();
    let midway = results[0].utilisation.midpoint(results[2].utilisation);
    let linear = "V-C: utilisation at 0.7, against the line from 0.5 to 0.9";
    found.compare(linear, super::claim::Tolerance::Within(0.1), midway, results[1].utilisation);
    found.compare(
        "V-C: movement at 0.9 with 12 servers a node, against 3",
        AtMost,
        results[3].movement,
        results[2].movement,
    );
    let curve = cases.iter().zip(&results).take(3).map(|(case, figures)| (case.1, figures.utilisation));
    found.charts.push(
        Chart::lines("V-C: 12 servers a node", "system utilisation", "99.9th percentile utilisation")
            .with("", curve),
    );
    found
}

fn capacities(size: Size) -> Findings {
    let results = each(&[true, false], |equal_capacities| {
        Trial { equal_capacities, servers: 2, ..Trial::of(size) }.measure()
    });
    let mut found = Findings::default();
    let claim = "V-D: utilisation with 2 servers a node, mixed capacities against equal";
    found.compare(claim, AtMost, results[0].utilisation, results[1].utilisation);
    found
}

fn impulses(size: Size) -> Findings {
    let strike = |(trial, spread): (Trial, f64)| {
        let mut running = trial.start();
        running.periods(5);
        running.impulse(spread)
    };
    let [usual, few_servers] = [12, 3].map(|servers| Trial { servers, ..Trial::large(size) });
    let results = each(&[(usual, 0.1), (usual, 1.0), (few_servers, 0.1)], strike);
    let [narrow, wide, on_few] = [results[0], results[1], results[2]];
    let cause = LazyCell::new(|| {
        let unchecked = each(&[few_servers, usual], |trial| strike((Trial { aborts: false, ..trial }, 0.1)));
        format!(
            "A server that fits on no other node stays, so with 3 a node the utilisation is still {:.2}. If no transfer \
             is aborted, the load moved is {:.2} times the impulse's with 3 a node, and {:.2} with 12.",
            on_few.utilisation, unchecked[0].movement, unchecked[1].movement
        )
    });
    let mut found = Findings::default();
    let utilisation = highest([narrow.utilisation, wide.utilisation]);
    found.claim("V-E: utilisation a period after an impulse", UpTo(0.02), 1.0, utilisation);
    found.compare(
        "V-E: emergency calls for a narrow impulse, against a wide one",
        AtLeast,
        wide.emergency_calls,
        narrow.emergency_calls,
    );
    found
        .claim("V-E: load moved for a narrow impulse, over the impulse's", AtLeast, 1.0, on_few.movement)
        .follow_up(size, || cause.clone());
    found
        .compare("V-E: that load with 12 servers a node, against 3", AtMost, on_few.movement, narrow.movement)
        .follow_up(size, || cause.clone());
    found
}

fn churn(size: Size) -> Findings {
    // In a small ring, arrivals at the paper's rate are too few to measure.
    let node_arrivals = Some(size.pick(2.5, 10.0));
    let results = each(&[12, 3], |servers| {
        Trial { servers, node_arrivals, ..Trial::large(size) }.measure().movement_over_churn
    });
    let mut found = Findings::default();
    found.claim("V-F: load moved by the balancer, over that moved by churn", AtMost, 0.6, results[0]);
    found.compare("V-F: that share with 12 servers a node, against 3", AtMost, results[1], results[0]);
    found
}

fn movement_costs(size: Size) -> Findings {
    let usual = Trial::of(size);
    let results = each(&[Values::Weighted, Values::Independent], |values| {
        Trial { values, objects: usual.objects / 4, ..usual }.measure()
    });
    let mut found = Findings::default();
    found.compare(
        "V-G: movement with costs independent of loads, against equal",
        UpTo(0.25),
        results[0].movement,
        results[1].movement,
    );
    found
}
