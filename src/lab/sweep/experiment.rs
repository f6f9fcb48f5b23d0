//! What an experiment file may say.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::{Spanned, Value};

use crate::sim::{Distribution, Incident, Simulation, Values};

pub(super) type Section<T> = BTreeMap<Spanned<String>, T>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Experiment {
    #[serde(default)]
    pub description: String,
    pub rules: Spanned<Vec<Spanned<String>>>,
    /// How many, or a list.
    pub seeds: Option<Spanned<Value>>,
    #[serde(default)]
    pub setup: Section<Spanned<Value>>,
    #[serde(default)]
    pub workload: Section<Spanned<Value>>,
    #[serde(default)]
    pub set: Section<Spanned<Value>>,
    #[serde(default)]
    pub grid: Section<Spanned<Vec<Spanned<Value>>>>,
    #[serde(default)]
    pub timeline: Vec<Spanned<toml::Table>>,
}

/// Under `[workload]`, but not in a grid.
pub(super) const KEY_FILE: [&str; 4] = ["keys", "column", "encoding", "quotes"];
pub(super) const WORKLOAD: [&str; 6] = ["items", "distribution", "values", "ingest", "rate", "requests"];
pub(super) const SETUP: [&str; 11] = [
    "peers",
    "capacities",
    "zones",
    "ready_made",
    "max_rounds",
    "lookups",
    "network",
    "loss",
    "duplicate",
    "reorder",
    "skew",
];

/// A run's set-up, while settings are being applied to it.
#[derive(Clone)]
pub(super) struct Draft {
    pub simulation: Simulation,
    pub items: Option<usize>,
    pub distribution: Option<Distribution>,
    pub timeline: Vec<toml::Table>,
}

impl Draft {
    /// Returns whether `name` is a setting of the simulation, as opposed to one of the rules. A
    /// field of the timeline's events is called as in `crash_share`.
    pub(super) fn apply(&mut self, name: &str, value: &Value) -> Result<bool, String> {
        let simulation = self.simulation.clone();
        self.simulation = match name {
            "peers" => simulation.peers(typed(value)?),
            "capacities" => simulation.capacities(typed(value)?),
            "zones" => simulation.zones(typed(value)?),
            "requests" => simulation.requests(typed(value)?),
            "ready_made" => simulation.ready_made(typed(value)?),
            "max_rounds" => simulation.max_rounds(typed(value)?),
            "lookups" => simulation.lookups(typed(value)?),
            "network" => simulation.network(typed(value)?),
            "loss" => simulation.loss(typed(value)?),
            "duplicate" => simulation.duplicate(typed(value)?),
            "reorder" => simulation.reorder(typed(value)?),
            "skew" => simulation.skew(typed(value)?),
            "values" => simulation.values(typed::<Values>(value)?),
            "ingest" => simulation.ingest(typed(value)?),
            "rate" => simulation.rate(typed(value)?),
            "items" => simulation.workload(crate::sim::Workload::generated(
                Distribution::Zipf,
                *self.items.insert(typed(value)?),
            )),
            "distribution" => {
                self.distribution = Some(typed(value)?);
                simulation
            }
            _ => return self.amend_timeline(name, value),
        };
        self.simulation.check().map(|()| true).map_err(|error| error.to_string())
    }

    pub(super) fn timeline_fields(&self) -> Vec<String> {
        let fields = |event: &toml::Table| {
            event.keys().filter_map(|field| field_name(event, field)).collect::<Vec<_>>()
        };
        self.timeline.iter().flat_map(fields).collect()
    }

    fn amend_timeline(&mut self, name: &str, value: &Value) -> Result<bool, String> {
        let mut found = false;
        for event in &mut self.timeline {
            if let Some(field) =
                event.keys().find(|field| field_name(event, field).as_deref() == Some(name)).cloned()
            {
                event.insert(field, value.clone());
                found = incident(event).map(|_| true)?;
            }
        }
        Ok(found)
    }
}

fn field_name(event: &toml::Table, field: &str) -> Option<String> {
    Some(format!("{}_{field}", event.get("event")?.as_str()?)).filter(|_| field != "event")
}

pub(super) fn incident(event: &toml::Table) -> Result<Incident, String> {
    let incident: Incident = typed(&Value::Table(event.clone()))?;
    incident.check().map(|()| incident)
}

pub(super) fn typed<T: serde::de::DeserializeOwned>(value: &Value) -> Result<T, String> {
    value.clone().try_into().map_err(|error| crate::rules::rephrase(error.message()))
}

/// As `--set` would be given it.
pub(super) fn plain(value: &Value) -> String {
    value.as_str().map_or(value.to_string(), str::to_owned)
}
