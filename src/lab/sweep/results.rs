//! A finished sweep as tables, files and a report.

use std::io;

use serde_json::json;

use super::directory::Outcome;
use super::experiment::plain;
use super::plan::Cell;
use super::{Directory, Plan};
use crate::lab::chart::Chart;
use crate::lab::costs;
use crate::lab::document::{Document, Table};
use crate::lab::figures::Estimate;
use crate::lab::metrics::{
    self, COPIES, HOPS, IMBALANCE, LOST, MESSAGES, MOVED_PER_COPY, Metric, RECOVERY, REPLICA_VARIANCE,
    ROUNDS, SETTLED,
};
use crate::output::{WholeFile, spreadsheet};
use crate::sim::Report;

/// More series or bars than this make no chart that anyone could read.
const MAX_SERIES: usize = 16;
const MAX_BARS: usize = 60;

pub(crate) struct Results<'a> {
    plan: &'a Plan,
    outcomes: Vec<Outcome>,
    /// Each cell that has a successful run, with those runs.
    cells: Vec<(&'a Cell, Vec<Report>)>,
}

impl<'a> Results<'a> {
    /// `None` until every run has been tried.
    pub(crate) fn gather(plan: &'a Plan, directory: &Directory) -> Option<Self> {
        let outcomes: Vec<Outcome> =
            (0..plan.runs()).map(|run| directory.load(run)).collect::<Option<_>>()?;
        let reports =
            outcomes.chunks(plan.seeds.len()).map(|runs| runs.iter().flatten().cloned().collect::<Vec<_>>());
        let cells = plan.cells.iter().zip(reports).filter(|(_, runs)| !runs.is_empty()).collect();
        Some(Self { plan, outcomes, cells })
    }

    pub(crate) fn failures(&self) -> Vec<String> {
        let failure = |(run, outcome): (usize, &Outcome)| {
            Some(format!("The run {} failed: {}.", self.plan.describe(run), outcome.as_ref().err()?))
        };
        self.outcomes.iter().enumerate().filter_map(failure).collect()
    }

    pub(crate) fn write(&self, directory: &Directory) -> io::Result<()> {
        let words = |words: &[&str]| words.iter().map(|&word| word.to_owned()).collect::<Vec<_>>();
        let names: Vec<&str> = metrics::ALL.iter().map(|metric| metric.name).collect();
        let mut runs =
            vec![[self.header("rules"), words(&["seed"]), words(&names), words(&["error"])].concat()];
        let mut summary =
            vec![[self.header("rules"), words(&["metric", "runs", "mean", "ci_low", "ci_high"])].concat()];
        let (mut run_objects, mut summary_objects) = (Vec::new(), Vec::new());
        for (run, outcome) in self.outcomes.iter().enumerate() {
            let ((cell, seed), report, error) =
                (self.plan.run(run), outcome.as_ref().ok(), outcome.as_ref().err());
            let figures = metrics::ALL.iter().map(|metric| digits(report.map(metric.read))).collect();
            runs.push(
                [self.place(cell), vec![seed.to_string()], figures, vec![error.cloned().unwrap_or_default()]]
                    .concat(),
            );
            run_objects.push(json!({"rules": self.place(cell)[0], "grid": self.grid(cell), "seed": seed, "report": report, "error": error}));
        }
        for ((cell, reports), metric) in
            self.cells.iter().flat_map(|cell| metrics::ALL.iter().map(move |metric| (cell, metric)))
        {
            let estimate = metric.estimate(reports);
            let [mean, low, high] = [Some(0.0), estimate.margin.map(|margin| -margin), estimate.margin]
                .map(|offset| Some(estimate.mean + offset?));
            summary.push(
                [
                    self.place(cell),
                    vec![metric.name.to_owned(), reports.len().to_string()],
                    [mean, low, high].map(digits).to_vec(),
                ]
                .concat(),
            );
            summary_objects.push(json!({
                "rules": self.place(cell)[0], "grid": self.grid(cell), "metric": metric.name,
                "runs": reports.len(), "mean": mean, "ci_low": low, "ci_high": high,
            }));
        }
        let all = json!({"manifest": directory.manifest, "description": self.plan.description, "summary": summary_objects, "runs": run_objects});
        WholeFile::write(&directory.path.join("runs.csv"), to_csv(&runs)?)?;
        WholeFile::write(&directory.path.join("summary.csv"), to_csv(&summary)?)?;
        WholeFile::write(&directory.path.join("results.json"), serde_json::to_vec_pretty(&all)?)
    }

    pub(crate) fn table(&self) -> Table {
        let places = self.cells.iter().map(|(cell, _)| self.place(cell));
        let mut table: Table = [self.header("Rules")].into_iter().chain(places).collect();
        metrics::add_columns(&mut table, &self.shown(), &Vec::from_iter(self.groups().map(|(_, runs)| runs)));
        table
    }

    pub(crate) fn legend(&self) -> String {
        let meanings: String =
            self.shown().iter().map(|metric| format!(" {}: {}.", metric.heading, metric.meaning)).collect();
        format!("Means of {} seeds, with 95% confidence intervals.{meanings}", self.plan.seeds.len())
    }

    pub(crate) fn document(&self) -> Document {
        let mut charts: Vec<Chart> = self.shown().iter().filter_map(|metric| self.chart(metric)).collect();
        charts.extend((self.cells.len() <= MAX_BARS).then(|| metrics::trade_off(self.groups())));
        let mut document =
            Document::new(if self.plan.description.is_empty() { "A sweep" } else { &self.plan.description });
        document.warnings(&self.failures()).text(&self.legend()).table(&self.table()).charts(&charts);
        costs::add_section(&mut document, &Vec::from_iter(self.groups()));
        document.listing("The experiment", &self.plan.text);
        document
    }

    fn groups(&self) -> impl Iterator<Item = (String, &[Report])> {
        self.cells.iter().map(|(cell, runs)| (self.plan.label(cell, None), &runs[..]))
    }

    /// Figures that say nothing in this sweep are left to the files.
    fn shown(&self) -> Vec<Metric> {
        let varies = |metric: &Metric, usual: f64| {
            self.cells.iter().flat_map(|(_, runs)| runs).any(|run| (metric.read)(run) != usual)
        };
        let optional = [
            (REPLICA_VARIANCE, 0.0),
            (RECOVERY, 0.0),
            (LOST, 0.0),
            (metrics::FOUND_PERCENT, 100.0),
            (SETTLED, 1.0),
        ];
        let telling =
            optional.into_iter().filter(|(metric, usual)| varies(metric, *usual)).map(|(metric, _)| metric);
        [IMBALANCE, COPIES, HOPS, MESSAGES, MOVED_PER_COPY, ROUNDS].into_iter().chain(telling).collect()
    }

    /// Lines along the first axis if it is a number, and otherwise bars. A rule set that the axis
    /// does not concern is a level line.
    fn chart(&self, metric: &Metric) -> Option<Chart> {
        let x_of = |cell: &Cell| cell.values.first()?.clone()?.try_into::<f64>().ok();
        let mut xs: Vec<f64> = self.cells.iter().filter_map(|(cell, _)| x_of(cell)).collect();
        xs.sort_by(f64::total_cmp);
        xs.dedup();
        let mut names: Vec<String> = Vec::new();
        for name in self.cells.iter().map(|(cell, _)| self.plan.label(cell, Some(0))) {
            names.extend((names.len() <= MAX_SERIES && !names.contains(&name)).then_some(name));
        }
        if xs.len() < 2 || names.len() > MAX_SERIES {
            return (self.cells.len() <= MAX_BARS).then(|| metric.bars(self.groups()));
        }
        Some(names.into_iter().fold(
            Chart::lines(metric.title(), &self.plan.axes[0], metric.heading),
            |chart, name| {
                let members: Vec<_> =
                    self.cells.iter().filter(|(cell, _)| self.plan.label(cell, Some(0)) == name).collect();
                let point = |&x: &f64| {
                    let estimate = metric
                        .estimate(&members.iter().find(|(cell, _)| x_of(cell).is_none_or(|own| own == x))?.1);
                    Some((Estimate::exactly(x), estimate))
                };
                chart.with_estimates(name, xs.iter().filter_map(point))
            },
        ))
    }

    fn header(&self, rules: &str) -> Vec<String> {
        [rules.to_owned()].into_iter().chain(self.plan.axes.iter().cloned()).collect()
    }

    fn place(&self, cell: &Cell) -> Vec<String> {
        let values = cell.values.iter().map(|value| value.as_ref().map(plain).unwrap_or_default());
        [self.plan.rule_sets[cell.rule_set].0.clone()].into_iter().chain(values).collect()
    }

    fn grid(&self, cell: &Cell) -> serde_json::Value {
        self.plan.axes.iter().zip(&cell.values).map(|(name, value)| (name.clone(), json!(value))).collect()
    }
}

/// Six decimals, which hides the last bit in which machines may differ.
fn digits(figure: Option<f64>) -> String {
    figure.map(|figure| ((figure * 1e6).round() / 1e6 + 0.0).to_string()).unwrap_or_default()
}

fn to_csv(table: &Table) -> io::Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    table.iter().try_for_each(|row| {
        writer.write_record(row.iter().map(|cell| spreadsheet::as_text(cell.as_bytes())))
    })?;
    writer.into_inner().map_err(|error| error.into_error())
}
