//! What other rules would do to a running cluster.

use std::io::{self, Write};

use serde::Serialize;

use super::remote::Remote;
use super::{changes, layout};
use crate::cli::Failure;
use crate::cli::style::{count, spinner, write_table};
use crate::net::status::{Cluster, printable};
use crate::rules::Rules;
use crate::sim::forecast::{self, Forecast, Placement};

#[derive(Serialize)]
pub(super) struct Preview {
    differences: Vec<String>,
    #[serde(flatten)]
    forecast: Option<Forecast>,
    #[serde(skip_serializing_if = "Option::is_none")]
    why_no_forecast: Option<&'static str>,
    /// The ways in which keys would be less safe.
    pub risks: Vec<String>,
}

impl Preview {
    pub(super) fn of(
        present: &Rules,
        rules: &Rules,
        cluster: &Cluster,
        remote: &mut Remote,
    ) -> Result<Self, Failure> {
        let _spinner = spinner().with_message("trying the rules in the simulator");
        let prefixes = [present.prefixes(), rules.prefixes()].concat();
        let mut risks = changes::risks(present, rules, cluster);
        let forecast =
            layout::of(cluster, &prefixes, remote)?.and_then(|layout| forecast::of(&layout, present, rules));
        // The built-in rules give every key `replicas` copies, so their risks show without a forecast.
        let has_a_policy = [present, rules].iter().any(|it| !Rules::is_built_in(it.name()));
        if forecast.is_err() && present.is_agreed() && has_a_policy && rules.digest() != present.digest() {
            risks.push("Where these rules would put the copies could not be tried.".to_owned());
        }
        risks.extend(forecast.iter().flat_map(|forecast| foreseen_risks(forecast, present, rules)));
        let (differences, why_no_forecast) =
            (changes::differences(present, rules), forecast.as_ref().err().copied());
        Ok(Self { differences, forecast: forecast.ok(), why_no_forecast, risks })
    }

    pub(super) fn print(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(
            out,
            "{}",
            if self.differences.is_empty() { "The rules are the same." } else { "What changes:" }
        )?;
        self.differences.iter().try_for_each(|line| writeln!(out, "  {line}"))?;
        self.why_no_forecast
            .iter()
            .try_for_each(|why| writeln!(out, "\nThere is no forecast, since {why}."))?;
        self.forecast.iter().try_for_each(|forecast| print_forecast(forecast, out))?;
        if self.risks.is_empty() { Ok(()) } else { writeln!(out, "\n{}", self.risks.join("\n")) }
    }
}

fn foreseen_risks(
    forecast: &Forecast,
    present: &Rules,
    rules: &Rules,
) -> impl Iterator<Item = String> + use<> {
    let &Forecast { settles, rounds, keys_with_fewer_copies: fewer, keys_in_fewer_zones: narrower, .. } =
        forecast;
    // A lower `replicas` is a risk of its own, and explains both. An eventual range has spare copies only by chance.
    let is_by_policy = present.is_agreed() && rules.settings().replicas >= present.settings().replicas;
    let risks = [
        (is_by_policy && fewer > 0)
            .then(|| format!("Keys that will have fewer copies than now: {}.", count(fewer))),
        (is_by_policy && narrower > 0)
            .then(|| format!("Keys that will be in fewer zones than now: {}.", count(narrower))),
        (!settles).then(|| {
            format!("These rules do not come to rest: ranges were still changing after {rounds} rounds.")
        }),
    ];
    risks.into_iter().flatten()
}

fn print_forecast(forecast: &Forecast, out: &mut impl Write) -> io::Result<()> {
    let Forecast { items_moved, bytes_moved, before, after, .. } = forecast;
    let text = |text: &str| printable(text.as_bytes());
    writeln!(
        out,
        "\nIn a simulation of this cluster, {} copies of keys move, with {} bytes.",
        count(*items_moved),
        count(*bytes_moved)
    )?;
    let mut rows = vec![["", "Now", "Afterwards"].map(str::to_owned).to_vec()];
    let mut add = |name: String, [now, then]: [String; 2]| rows.push(vec![name, now, then]);
    add("Ranges".into(), [before, after].map(|it| count(it.ranges).to_string()));
    add("Fullest node over its share".into(), [before, after].map(|it| format!("{:.2}", it.imbalance)));
    let has_zones = before.nodes.iter().any(|node| node.zone.is_some());
    for (now, then) in before.placements.iter().zip(&after.placements) {
        let of_keys = match &now.prefix {
            Some(prefix) => format!("of a key under {}", text(prefix)),
            None if before.placements.len() > 1 => "of any other key".to_owned(),
            None => "of a key".to_owned(),
        };
        if let Some(prefix) = &now.prefix {
            add(format!("Keys under {}", text(prefix)), [now, then].map(|it| count(it.keys).to_string()));
        }
        if now.keys > 0 {
            add(format!("Copies {of_keys}"), [now, then].map(|it| from_to(it.copies)));
        }
        if now.keys > 0 && has_zones {
            add(format!("Zones {of_keys}"), [now, then].map(zones_of));
        }
    }
    for (now, then) in before.nodes.iter().zip(&after.nodes) {
        let zone = now.zone.as_deref().map(|zone| format!(", in zone {}", text(zone))).unwrap_or_default();
        add(format!("Keys on {}{zone}", text(&now.name)), [now, then].map(|it| count(it.keys).to_string()));
    }
    writeln!(out)?;
    write_table(out, &rows)?;
    forecast.warnings.iter().try_for_each(|warning| writeln!(out, "\nWarning: {}.", text(warning)))
}

fn zones_of(placement: &Placement) -> String {
    match &placement.zones_used[..] {
        [only] => format!("only zone {}", printable(only.as_bytes())),
        _ => from_to(placement.zones),
    }
}

fn from_to([fewest, most]: [usize; 2]) -> String {
    if fewest == most { most.to_string() } else { format!("{fewest} to {most}") }
}
