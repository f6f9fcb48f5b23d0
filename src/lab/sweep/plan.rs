//! From an experiment file to its runs, every one of which is checked before any starts.

use std::path::{Path, PathBuf};

use toml::{Spanned, Value};

use super::experiment::{self, Draft, Experiment, KEY_FILE, SETUP, WORKLOAD, plain, typed};
use crate::rules::{RuleError, Rules, parse_toml, read_text, unknown};
use crate::sim::{Encoding, Simulation, Workload};

/// Its value on each axis that applies, and the set-up that they make.
type GridPoint = (Vec<Option<Value>>, Draft);

const MAX_CELLS: usize = 10_000;
const MAX_RUNS: usize = 1_000_000;
const DEFAULT_SEEDS: u64 = 5;

pub(crate) struct Plan {
    pub description: String,
    pub text: String,
    /// With the names that they have in the results.
    pub rule_sets: Vec<(String, Rules)>,
    pub key_file: Option<PathBuf>,
    /// The grid's names, in file order.
    pub axes: Vec<String>,
    pub cells: Vec<Cell>,
    pub seeds: Vec<u64>,
}

/// One rule set at one point of the grid.
pub(crate) struct Cell {
    pub rule_set: usize,
    /// For each axis; `None` if the rule set has no such parameter.
    pub values: Vec<Option<Value>>,
    pub simulation: Simulation,
}

struct Reader<'a> {
    path: &'a Path,
    text: &'a str,
    file: &'a Experiment,
}

type Axis<'a> = (&'a Spanned<String>, &'a [Spanned<Value>]);

impl Plan {
    pub(crate) fn read(path: &Path) -> Result<Self, RuleError> {
        let text = read_text(path)?;
        let file: Experiment = parse_toml(&path.to_string_lossy(), &text)?;
        let reader = Reader { path, text: &text, file: &file };
        let (rule_sets, seeds, draft) = (reader.rule_sets()?, reader.seeds()?, reader.draft()?);
        let (key_file, keys) = reader.key_file()?.unzip();
        let axes = reader.axes(&draft, &rule_sets)?;
        let size = axes.iter().fold(rule_sets.len(), |size, (_, values)| size.saturating_mul(values.len()));
        if size > MAX_CELLS || size * seeds.len() > MAX_RUNS {
            return Err(reader.error(
                &file.rules,
                format!("a sweep may have {MAX_CELLS} combinations and {MAX_RUNS} runs at most"),
            ));
        }
        let mut cells = Vec::new();
        for (rule_set, (_, rules)) in rule_sets.iter().enumerate() {
            for (values, draft) in reader.points(&draft, rules, &axes)? {
                cells.push(Cell { rule_set, values, simulation: reader.finish(draft, keys.clone())? });
            }
        }
        let axes = axes.iter().map(|(name, _)| name.get_ref().clone()).collect();
        Ok(Self {
            description: file.description.clone(),
            text: text.clone(),
            rule_sets,
            key_file,
            axes,
            cells,
            seeds,
        })
    }

    pub(crate) fn runs(&self) -> usize {
        self.cells.len() * self.seeds.len()
    }

    pub(super) fn run(&self, number: usize) -> (&Cell, u64) {
        (&self.cells[number / self.seeds.len()], self.seeds[number % self.seeds.len()])
    }

    /// The cell's rule set and its place on the grid, but for the axis `without`.
    pub(super) fn label(&self, cell: &Cell, without: Option<usize>) -> String {
        let axes = self.axes.iter().zip(&cell.values).enumerate().filter(|&(axis, _)| Some(axis) != without);
        let values =
            axes.filter_map(|(_, (name, value))| Some(format!(" {name}={}", plain(value.as_ref()?))));
        self.rule_sets[cell.rule_set].0.clone() + &values.collect::<String>()
    }

    pub(crate) fn describe(&self, run: usize) -> String {
        let (cell, seed) = self.run(run);
        format!("{}, seed {seed}", self.label(cell, None))
    }
}

impl<'a> Reader<'a> {
    fn rule_sets(&self) -> Result<Vec<(String, Rules)>, RuleError> {
        let mut sets: Vec<(String, Rules)> = Vec::new();
        for entry in self.file.rules.get_ref() {
            let (name, beside) = (entry.get_ref(), self.path.with_file_name(entry.get_ref()));
            let is_file = !Rules::is_built_in(name) && (name.contains(['/', '.']) || beside.is_file());
            let rules = if is_file { Rules::open(&beside) } else { Rules::built_in(name) };
            // A fault inside a rule file has a place of its own.
            let rules = rules.map_err(|error| {
                if error.position().is_some() { error } else { self.error(entry, error.to_string()) }
            })?;
            let stem = beside.file_stem().unwrap_or_default().to_string_lossy();
            let mut labels =
                (1..).map(|nth| if nth == 1 { stem.to_string() } else { format!("{stem}-{nth}") });
            sets.push((
                labels.find(|label| sets.iter().all(|(taken, _)| taken != label)).unwrap_or_default(),
                rules,
            ));
        }
        if sets.is_empty() {
            Err(self.error(&self.file.rules, "`rules` names no rule set"))
        } else {
            Ok(sets)
        }
    }

    fn seeds(&self) -> Result<Vec<u64>, RuleError> {
        let Some(given) = &self.file.seeds else { return Ok((1..=DEFAULT_SEEDS).collect()) };
        let counted = typed::<u64>(given.get_ref())
            .ok()
            .filter(|&count| count <= MAX_RUNS as u64)
            .map(|count| (1..=count).collect());
        let seeds: Vec<u64> = counted.or(typed(given.get_ref()).ok()).unwrap_or_default();
        let distinct = std::collections::BTreeSet::from_iter(&seeds).len();
        if seeds.is_empty() || distinct < seeds.len() {
            return Err(self.error(
                given,
                format!("`seeds` must be a count from 1 to {MAX_RUNS}, or a list of different seeds"),
            ));
        }
        Ok(seeds)
    }

    fn draft(&self) -> Result<Draft, RuleError> {
        for event in &self.file.timeline {
            experiment::incident(event.get_ref()).map_err(|message| {
                // The event's span is its header. A word that the message quotes is on the faulty line.
                let rest = self.text.get(event.span().end..).and_then(|rest| rest.split("\n[").next());
                let quoted = message.split('`').nth(1).filter(|_| message.starts_with("unknown"));
                let at = rest.zip(quoted).and_then(|(rest, word)| rest.find(word));
                let at = at.map_or(event.span().start, |at| event.span().end + at);
                self.error(&Spanned::new(at..at, ()), message)
            })?;
        }
        let timeline = self.file.timeline.iter().map(|event| event.get_ref().clone()).collect();
        let mut draft = Draft {
            simulation: Simulation::new(Rules::default()),
            items: None,
            distribution: None,
            timeline,
        };
        let of_workload = [&WORKLOAD[..], &KEY_FILE].concat();
        for (section, known, others, elsewhere) in [
            (&self.file.setup, &SETUP[..], &of_workload[..], "workload"),
            (&self.file.workload, &of_workload, &SETUP, "setup"),
        ] {
            for (name, value) in section {
                match name.get_ref().as_str() {
                    word if others.contains(&word) => {
                        return Err(self.error(name, format!("`{word}` belongs under `[{elsewhere}]`")));
                    }
                    word if !known.contains(&word) => {
                        return Err(self.error(name, unknown("setting", word, known.iter().copied())));
                    }
                    word => {
                        draft.apply(word, value.get_ref()).map_err(|message| self.error(value, message))?
                    }
                };
            }
        }
        Ok(draft)
    }

    fn key_file(&self) -> Result<Option<(PathBuf, Workload)>, RuleError> {
        let text = |name: &str| {
            let read = |value: &'a Spanned<Value>| {
                Ok((value, typed::<String>(value.get_ref()).map_err(|message| self.error(value, message))?))
            };
            self.file.workload.get(name).map(read).transpose()
        };
        let (column, encoding, quotes) = (text("column")?, text("encoding")?, text("quotes")?);
        let Some((place, keys)) = text("keys")? else {
            return column
                .or(encoding)
                .or(quotes)
                .map_or(Ok(None), |(place, _)| Err(self.error(place, "this needs a file of `keys`")));
        };
        let encoding = encoding
            .map(|(place, label)| label.parse::<Encoding>().map_err(|message| self.error(place, message)))
            .transpose()?;
        let quotes =
            quotes.map(|(place, _)| typed(place.get_ref()).map_err(|message| self.error(place, message)));
        let path = self.path.with_file_name(keys);
        let workload = Workload::from_table(
            &path,
            column.as_ref().map(|(_, name)| name.as_str()),
            encoding.unwrap_or_default(),
            quotes.transpose()?,
        );
        Ok(Some((path, workload.map_err(|error| self.error(place, error.to_string()))?)))
    }

    fn axes(&self, draft: &Draft, rule_sets: &[(String, Rules)]) -> Result<Vec<Axis<'a>>, RuleError> {
        let fields = draft.timeline_fields();
        let parameters = || rule_sets.iter().flat_map(|(_, rules)| rules.setting_names());
        let variables = || parameters().chain(SETUP).chain(WORKLOAD).chain(fields.iter().map(String::as_str));
        if let Some(name) =
            self.file.set.keys().find(|name| parameters().all(|known| known != name.get_ref()))
        {
            return Err(self.error(name, unknown("parameter", name.get_ref(), parameters())));
        }
        for (name, values) in &self.file.grid {
            let list = values.get_ref();
            if variables().all(|known| known != name.get_ref()) {
                let hint = unknown("parameter or setting", name.get_ref(), variables());
                return Err(
                    self.error(name, format!("{hint} None of this file's rule sets or events has it"))
                );
            } else if list.is_empty()
                || list.len() > 1000
                || (1..list.len()).any(|at| list[..at].contains(&list[at]))
            {
                return Err(self.error(values, "an axis needs from 1 to 1000 different values"));
            }
        }
        let mut axes: Vec<Axis<'a>> =
            self.file.grid.iter().map(|(name, values)| (name, &values.get_ref()[..])).collect();
        axes.sort_by_key(|(name, _)| name.span().start);
        Ok(axes)
    }

    /// The grid's points for one rule set. An axis that it has no parameter for does not multiply them.
    fn points(&self, draft: &Draft, rules: &Rules, axes: &[Axis<'_>]) -> Result<Vec<GridPoint>, RuleError> {
        let set = |draft: &mut Draft, name: &str, value: &Spanned<Value>| {
            let changed = draft.simulation.rules.set(name, plain(value.get_ref()));
            draft.simulation.rules = changed
                .map_err(|error| self.error(value, format!("{error}, in the rules `{}`", rules.name())))?;
            Ok(())
        };
        let mut first = Draft { simulation: draft.simulation.clone().rules(rules.clone()), ..draft.clone() };
        for (name, value) in self.file.set.iter().filter(|(name, _)| rules.has_setting(name.get_ref())) {
            set(&mut first, name.get_ref(), value)?;
        }
        let mut points = vec![(Vec::new(), first)];
        for &(name, values) in axes {
            let (name, mut next) = (name.get_ref(), Vec::new());
            for (so_far, draft) in points {
                for value in values {
                    let mut draft = draft.clone();
                    let is_setting =
                        draft.apply(name, value.get_ref()).map_err(|message| self.error(value, message))?;
                    let applies = is_setting || rules.has_setting(name);
                    (applies && !is_setting).then(|| set(&mut draft, name, value)).transpose()?;
                    next.push(([&so_far[..], &[applies.then(|| value.get_ref().clone())]].concat(), draft));
                    if !applies {
                        break;
                    }
                }
            }
            points = next;
        }
        Ok(points)
    }

    fn finish(&self, draft: Draft, keys: Option<Workload>) -> Result<Simulation, RuleError> {
        let Draft { simulation, items, distribution, timeline } = draft;
        let place = self.file.workload.get("keys").map_or(self.file.rules.span(), Spanned::span);
        let refuse = |message: String| self.error(&Spanned::new(place.clone(), ()), message);
        if keys.is_some() && (items.is_some() || distribution.is_some()) {
            return Err(refuse(
                "with a file of `keys`, there can be no `items` and no `distribution`".to_owned(),
            ));
        }
        let workload = keys.unwrap_or(Workload::generated(
            distribution.unwrap_or_default(),
            items.unwrap_or(15 * simulation.peers),
        ));
        let incidents =
            timeline.iter().map(experiment::incident).collect::<Result<Vec<_>, _>>().map_err(refuse)?;
        let simulation = incidents.into_iter().fold(simulation.workload(workload), Simulation::then);
        simulation.check().map(|()| simulation).map_err(|error| refuse(error.to_string()))
    }

    fn error<T>(&self, place: &Spanned<T>, message: impl Into<String>) -> RuleError {
        RuleError::at(&self.path.to_string_lossy(), self.text, place.span().start, message)
    }
}
