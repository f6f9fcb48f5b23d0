//! Several strategies on the same keys, seeds and faults.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::chart::Chart;
use super::document::{Document, Table, add_column};
use super::figures::{Estimate, column, fixed};
use super::history::{History, Sample};
use super::metrics::{
    self, COPIES, FEWEST_COPIES, FOUND_PERCENT, HOPS, IMBALANCE, LOST, MESSAGES, MOVED, MOVED_PER_COPY,
    Metric, ROUNDS,
};
use super::{costs, single};
use crate::key::KeySpace;
use crate::rules::Rules;
use crate::sim::{Outcome, Report, SetupError, Simulation};

const COLUMNS: [Metric; 10] =
    [IMBALANCE, FOUND_PERCENT, LOST, COPIES, FEWEST_COPIES, HOPS, MESSAGES, MOVED, MOVED_PER_COPY, ROUNDS];

pub(crate) struct Comparison(pub Vec<Entrant>);

pub(crate) struct Entrant {
    pub rules: Rules,
    /// One for each seed.
    pub runs: Vec<Report>,
    /// Of the first seed.
    history: History,
}

impl Comparison {
    /// Runs on all cores. `finished` gets each outcome, with the index of its rules and of its seed.
    pub(crate) fn run(
        base: &Simulation,
        entrants: &[Rules],
        seeds: u64,
        finished: impl Fn(&Outcome, usize, u64) + Sync,
    ) -> Result<Self, SetupError> {
        let enter = |(index, rules): (usize, &Rules)| {
            let run = |nth: u64| {
                let (simulation, mut history) =
                    (base.clone().rules(rules.clone()).seed(base.seed.wrapping_add(nth)), History::default());
                let outcome = simulation.run_watched(|progress| {
                    if nth == 0 {
                        history.record(progress);
                    }
                })?;
                finished(&outcome, index, nth);
                Ok((outcome.report, history))
            };
            let (runs, histories): (Vec<Report>, Vec<History>) =
                (0..seeds).into_par_iter().map(run).collect::<Result<_, _>>()?;
            Ok(Entrant {
                rules: rules.clone(),
                runs,
                history: histories.into_iter().next().unwrap_or_default(),
            })
        };
        entrants.par_iter().with_max_len(1).enumerate().map(enter).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn headline(&self) -> String {
        let runs = self.0.first().map_or(&[][..], |entrant| &entrant.runs);
        let Some(run) = runs.first() else { return String::new() };
        let size = format!("{} peers, {} keys", fixed(run.peers as f64, 0), fixed(run.items as f64, 0));
        match runs.len() {
            1 => format!("{size}, seed {}", run.seed),
            seeds => format!("{size}; means of {seeds} seeds, with 95% confidence intervals"),
        }
    }

    pub(crate) fn table(&self) -> Table {
        let names = ["Rules"].into_iter().chain(self.0.iter().map(|entrant| entrant.rules.name()));
        let mut table: Table = names.map(|name| vec![name.to_owned()]).collect();
        metrics::add_columns(&mut table, &COLUMNS, &Vec::from_iter(self.groups().map(|(_, runs)| runs)));
        table[0].extend(["Settled", "Scans"].map(str::to_owned));
        for (row, Entrant { rules, runs, .. }) in table[1..].iter_mut().zip(&self.0) {
            let settled = if runs.iter().all(|run| run.converged) { "yes" } else { "NO" };
            let scans = if rules.key_space() == KeySpace::Ordered { "yes" } else { "no" };
            row.extend([settled, scans].map(str::to_owned));
        }
        table
    }

    /// `None` if there were no incidents.
    pub(crate) fn costs(&self) -> Option<Table> {
        costs::table(&Vec::from_iter(self.groups()))
    }

    pub(crate) fn legend() -> String {
        COLUMNS.map(|metric| format!("{}: {}.", metric.heading, metric.meaning)).join(" ")
    }

    /// Where the figures mislead if they are read side by side.
    pub(crate) fn caveats(&self) -> Vec<String> {
        let names = |picks: &dyn Fn(&Entrant) -> bool| {
            let picked: Vec<&str> =
                self.0.iter().filter(|entrant| picks(entrant)).map(|entrant| entrant.rules.name()).collect();
            (!picked.is_empty() && picked.len() < self.0.len()).then(|| picked.join(", "))
        };
        let copies = |entrant: &Entrant| COPIES.estimate(&entrant.runs).mean;
        let most_copies = self.0.iter().map(copies).fold(0.0, f64::max);
        let single = names(&|entrant| {
            FEWEST_COPIES.estimate(&entrant.runs).mean < 2.0 && copies(entrant) < most_copies
        });
        let fewer = names(&|entrant| copies(entrant) < 0.8 * most_copies).filter(|_| single.is_none());
        let unit = |entrant: &Entrant| entrant.rules.settings().load_unit;
        let has_capacities =
            self.0.iter().flat_map(|entrant| &entrant.runs).any(|run| run.load_by_capacity.len() > 1);
        let caveats = [
            single.map(|names| format!(
                "Not comparable: some or all keys have one copy under {names}, and more under the others. More copies cost \
                 messages and moves, shorten routes and survive crashes; moves per copy are the fairer measure of movement."
            )),
            fewer.map(|names| format!("Not comparable: {names} keep fewer copies of a key than the others, which costs fewer messages and moves.")),
            names(&|entrant| unit(entrant) != unit(&self.0[0])).map(|names| format!("Load is counted in another unit under {names}; `--set load=keys` makes it the same for all.")),
            has_capacities.then(|| "Capacities differ, so max/mean is of the load for each unit of capacity.".to_owned()),
        ];
        let failures = self.0.iter().flat_map(|entrant| {
            entrant.runs.iter().map(single::warnings).find(|warnings| !warnings.is_empty())
        });
        caveats.into_iter().flatten().chain(failures.flatten()).collect()
    }

    pub(crate) fn document(&self) -> Document {
        let bars = |metric: &Metric| metric.bars(self.groups());
        let over_time = |title: &str, metric: &Metric, figure: fn(&Sample) -> f64| {
            let add = |chart: Chart, entrant: &Entrant| {
                chart.with(entrant.rules.name(), entrant.history.over_time(figure))
            };
            self.0.iter().fold(Chart::lines(title, "round", metric.meaning), add).logarithmic()
        };

        let mut document = Document::new("Strategies compared");
        document.text(&format!("{}.", self.headline()));
        for Entrant { rules, .. } in
            self.0.iter().filter(|entrant| single::is_a_users_variant(&entrant.rules))
        {
            document.quotation(rules.name(), rules.as_written());
        }
        document.table(&self.table()).text(&Self::legend()).warnings(&self.caveats());
        for Entrant { rules, runs, .. } in &self.0 {
            let idle = single::idle_rules(rules, runs).into_iter();
            document.warnings(&Vec::from_iter(
                idle.map(|label| format!("Under {}, {label} never fired.", rules.name())),
            ));
        }
        costs::add_section(&mut document, &Vec::from_iter(self.groups()));
        document.charts(&[IMBALANCE, HOPS, MESSAGES, MOVED_PER_COPY].each_ref().map(bars)).charts(&[
            metrics::trade_off(self.groups()),
            over_time("Balance over time", &IMBALANCE, |sample| sample.imbalance),
            over_time("Replicas over time", &COPIES, |sample| sample.replicas.mean),
            bars(&ROUNDS),
        ]);
        document.heading("How often each action was carried out").table(&self.firings());
        for Entrant { rules, .. } in &self.0 {
            document.listing(&format!("All the rules of {}", rules.name()), rules.text());
        }
        document
    }

    fn groups(&self) -> impl Iterator<Item = (String, &[Report])> {
        self.0.iter().map(|entrant| (entrant.rules.name().to_owned(), &entrant.runs[..]))
    }

    /// A row for each action that ever fired, and a column of whole numbers for each rule set.
    fn firings(&self) -> Table {
        let fired = self.0.iter().flat_map(|entrant| &entrant.runs).flat_map(|run| &run.rules_fired);
        let actions: BTreeSet<&String> =
            fired.filter(|&(_, &times)| times > 0).map(|(action, _)| action).collect();
        let mut table = vec![vec!["Action".to_owned()]];
        table.extend(actions.iter().map(|&action| vec![action.clone()]));
        for (name, runs) in self.groups() {
            let times = |&action: &&String| {
                let each = runs.iter().filter_map(|run| run.rules_fired.get(action));
                let estimate = Estimate::of(each.map(|&times| times as f64));
                Estimate { mean: estimate.mean.round(), ..estimate }
            };
            add_column(&mut table, name, column(actions.iter().map(times)));
        }
        table
    }
}
