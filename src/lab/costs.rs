//! The table of what each incident cost.

use super::document::{Document, Table, add_column};
use super::figures::{Estimate, column};
use crate::sim::{Cost, Report};

pub(crate) const HEADING: &str = "What each incident cost";
pub(crate) const LEGEND: &str = "Rounds: from the incident's end to the last change. Least: the copies that must move \
    to restore those that are missing, or to give new and resized peers their shares.";

type Read = fn(&Cost) -> Option<f64>;

const COLUMNS: [(&str, Read); 4] = [
    ("Rounds", |cost| Some(cost.rounds as f64)),
    ("Moved", |cost| Some(cost.items_moved as f64)),
    ("Least", |cost| Some(cost.least_moved as f64)),
    ("Over the least", Cost::over_least),
];

/// A row for each incident under each set-up, with the means of its runs. `None` if there were no incidents.
pub(crate) fn table(setups: &[(impl AsRef<str>, &[Report])]) -> Option<Table> {
    let incidents = |runs: &[Report]| runs.first().map_or(0, |run| run.incidents.len());
    let mut rows: Vec<(String, Vec<&Cost>)> = Vec::new();
    for nth in 0..setups.iter().map(|(_, runs)| incidents(runs)).max().unwrap_or(0) {
        for (name, runs) in setups {
            let costs: Vec<&Cost> = runs.iter().filter_map(|run| run.incidents.get(nth)).collect();
            let Some(first) = costs.first() else { continue };
            let under =
                if name.as_ref().is_empty() { String::new() } else { format!(", under {}", name.as_ref()) };
            rows.push((format!("{}{under}", first.incident.name()), costs));
        }
    }
    let mut table = vec![vec!["Incident".to_owned()]];
    table.extend(rows.iter().map(|(name, _)| vec![name.clone()]));
    for (heading, read) in COLUMNS {
        let estimates =
            rows.iter().map(|(_, costs)| Estimate::of(costs.iter().filter_map(|cost| read(cost))));
        add_column(&mut table, heading, column(estimates));
    }
    (!rows.is_empty()).then_some(table)
}

pub(super) fn add_section(document: &mut Document, setups: &[(impl AsRef<str>, &[Report])]) {
    if let Some(table) = table(setups) {
        document.heading(HEADING).table(&table).text(LEGEND);
    }
}
