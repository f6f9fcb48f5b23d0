//! From the text of a rule file, and of those that it extends, to compiled rules.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::catalog::{ActionSpec, Catalog, EventId};
use super::condition::{self, Term};
use super::entry::{Entries, Entry};
use super::error::{RuleError, unknown};
use super::explain::Explanation;
use super::expression::Expression;
use super::fact::Type;
use super::flat;
use super::names::Names;
use super::outline::{Draft, Outline};
use super::settings::{Consistency, Settings};
use super::source::{MAX_FILE_LEN, Source};
use super::value::Value;

pub(super) struct Compiled {
    /// The file, then the one that it extends, and so on.
    pub files: Vec<Arc<Source>>,
    /// All that as one file.
    pub text: String,
    pub overrides: Vec<(String, String)>,
    pub catalog: Catalog,
    pub description: String,
    pub settings: Settings,
    pub parameters: BTreeMap<String, Value>,
    pub rules: Vec<Rule>,
    /// How many of them are the file's. The others keep further copies.
    pub own_rules: usize,
    /// For each event, its rules in file order.
    pub by_event: Vec<Vec<usize>>,
    pub needs_survey: bool,
    pub needs_loads: bool,
    pub is_by_range: bool,
    pub warnings: Vec<String>,
}

pub(super) struct Rule {
    pub condition: Option<Expression>,
    pub action: usize,
    pub arguments: Vec<Expression>,
    pub explanation: Option<Explanation>,
    /// Its own name, or else its action's.
    pub name: String,
    /// What it says on one line, whatever its layout was.
    pub gist: String,
    /// The file that last changed it, and where it starts there.
    pub place: (Arc<Source>, usize),
}

/// There is at least one of `files`, and each extends the next.
pub(super) fn compile(
    files: Vec<Arc<Source>>,
    overrides: Vec<(String, String)>,
    catalog: &Catalog,
) -> Result<Compiled, RuleError> {
    let tables = files.iter().map(|file| file.parse()).collect::<Result<Vec<_>, _>>()?;
    let entries = |at: usize| Entries::of(&files[at], &tables[at]);
    let (own, base) = (&files[0], files.len() - 1);
    let mut outline = Outline::of(&entries(base))?;
    (0..base).rev().try_for_each(|at| outline.extend(&entries(at)))?;
    let description = outline.description.map(|entry| entry.string()).transpose()?;

    let mut compiler = Compiler {
        catalog,
        names: Names::of(&outline, &overrides, catalog)?,
        rules: Vec::new(),
        by_event: vec![Vec::new(); catalog.events.len()],
        family: None,
        needs_survey: false,
        is_by_range: false,
    };
    let is_empty_on_purpose = base == 0 && entries(0).get("rule").is_some();
    if outline.rules.is_empty() && !is_empty_on_purpose {
        return Err(own.error(0, "there is no `[[rule]]` in this file"));
    }
    outline.rules.iter().try_for_each(|draft| compiler.add(draft))?;
    let warnings = compiler.names.unused_parameters(own)?;
    compiler.add_copy_rules()?;

    let text = if base == 0 { own.text.clone() } else { flat::text(&outline)? };
    if text.len() > MAX_FILE_LEN {
        return Err(RuleError::too_long(&format!("{}, with what it extends", own.name)));
    }
    let Compiler { names, rules, by_event, needs_survey, is_by_range, .. } = compiler;
    Ok(Compiled {
        files: files.clone(),
        text,
        overrides,
        catalog: catalog.clone(),
        description: description.unwrap_or_default().to_owned(),
        settings: names.settings,
        parameters: names.parameters,
        needs_loads: rules.iter().any(|rule| catalog.actions[rule.action].needs_loads),
        is_by_range,
        own_rules: outline.rules.len(),
        rules,
        by_event,
        needs_survey,
        warnings,
    })
}

struct Compiler<'a> {
    catalog: &'a Catalog,
    names: Names<'a>,
    rules: Vec<Rule>,
    by_event: Vec<Vec<usize>>,
    /// The first action that belongs to a family.
    family: Option<&'a ActionSpec>,
    needs_survey: bool,
    is_by_range: bool,
}

impl Compiler<'_> {
    fn add(&mut self, draft: &Draft<'_>) -> Result<(), RuleError> {
        let events = self.events(draft.on)?;
        let action = self.action(draft.action, &events)?;
        let (condition, explanation) = self.condition(draft, &events)?.unzip();
        let arguments = self.arguments(draft, &self.catalog.actions[action], &events)?;
        events.iter().for_each(|event| self.by_event[event.0].push(self.rules.len()));
        self.rules.push(Rule {
            condition,
            action,
            arguments,
            explanation,
            name: draft.known_as().to_owned(),
            gist: gist(draft)?,
            place: (draft.header.source.clone(), draft.header.value.span().start),
        });
        Ok(())
    }

    /// If the file needs them. They see the settings, and none of the file's own names.
    fn add_copy_rules(&mut self) -> Result<(), RuleError> {
        let picks_first_owners =
            self.rules.iter().any(|rule| self.catalog.actions[rule.action].picks_first_owners);
        let are_needed = picks_first_owners && self.names.settings.replicas > 1;
        let Some(shared) = self.catalog.copy_rules.filter(|_| are_needed) else { return Ok(()) };
        self.names.keep_only_settings();
        let source = Source::new(shared.name, shared.text)?;
        let table = source.parse()?;
        Outline::of(&Entries::of(&source, &table))?.rules.iter().try_for_each(|draft| self.add(draft))
    }

    fn events(&self, on: Entry<'_>) -> Result<Vec<EventId>, RuleError> {
        let mut events = Vec::new();
        for entry in on.elements() {
            let (name, known) = (entry.string()?, self.catalog.events.iter().map(|event| event.name));
            let event =
                self.catalog.event_named(name).ok_or_else(|| entry.error(unknown("event", name, known)))?;
            events.extend(Some(event).filter(|event| !events.contains(event)));
        }
        if events.is_empty() { Err(on.error("`on` names no event")) } else { Ok(events) }
    }

    fn action(&mut self, entry: Entry<'_>, events: &[EventId]) -> Result<usize, RuleError> {
        let (catalog, name) = (self.catalog, entry.string()?);
        let known = catalog.actions.iter().map(|action| action.name.as_str());
        let found = catalog.actions.iter().rposition(|action| action.name == name);
        let index = found.ok_or_else(|| entry.error(unknown("action", name, known)))?;
        let spec = &catalog.actions[index];
        self.is_by_range |= spec.is_by_range;
        if spec.needs_partner {
            self.require_partner(entry, name, events)?;
        }
        if !spec.events.is_empty()
            && events.iter().any(|event| !spec.events.contains(&catalog.events[event.0].name))
        {
            return Err(entry.error(format!("`{name}` only works on `{}`", spec.events.join("` or `"))));
        }
        if let Some(space) = spec.key_space.filter(|&space| space != self.names.settings.key_space) {
            return Err(entry.error(format!("`{name}` needs `keys = \"{space}\"`")));
        }
        if let Some(family) = spec.family {
            if self.names.settings.consistency == Consistency::Agreed && !spec.is_by_range {
                return Err(entry
                    .error(format!("`{name}` works on {family}, and needs `consistency = \"eventual\"`")));
            }
            let first = *self.family.get_or_insert(spec);
            if let Some(other) = first.family.filter(|&other| other != family) {
                return Err(entry.error(format!(
                    "`{name}` works on {family} and cannot be mixed with `{}`, which works on {other}",
                    first.name
                )));
            }
        }
        Ok(index)
    }

    fn condition(
        &mut self,
        draft: &Draft<'_>,
        events: &[EventId],
    ) -> Result<Option<(Expression, Explanation)>, RuleError> {
        // Each part by itself first, so that a fault is shown in the file that has it.
        draft.conditions.iter().try_for_each(|&part| self.expression(part, Type::Truth, events).map(drop))?;
        let Some(text) = draft.condition()? else { return Ok(None) };
        let scope = &mut self.names.scope;
        let term = condition::compile(&text, scope).map_err(|(_, message)| draft.header.error(message))?;
        let explanation = Explanation::of(&text, &term, scope);
        Ok(Some((term.expression, explanation)))
    }

    fn arguments(
        &mut self,
        draft: &Draft<'_>,
        spec: &ActionSpec,
        events: &[EventId],
    ) -> Result<Vec<Expression>, RuleError> {
        let known: Vec<&str> = spec.arguments.iter().map(|(name, _)| name.as_str()).collect();
        draft.arguments.allow_only(&format!("argument of `{}`:", spec.name), &known)?;
        let mut arguments = Vec::new();
        for (name, domain) in &spec.arguments {
            let given = draft.arguments.get(name);
            let term = match given {
                Some(entry) => self.expression(entry, Type::Number, events)?,
                None => self.default_argument(draft, spec, name)?,
            };
            if let Some(Err(message)) = term.expression.constant().map(|value| domain.check(name, value)) {
                let message = format!("{message} (for `{}`)", spec.name);
                return Err(match given {
                    Some(entry) => entry.error(message),
                    None => self.names.error_at(name, message),
                });
            }
            arguments.push(term.expression);
        }
        Ok(arguments)
    }

    /// The parameter or definition called `name`.
    fn default_argument(
        &mut self,
        draft: &Draft<'_>,
        spec: &ActionSpec,
        name: &str,
    ) -> Result<Term, RuleError> {
        let missing =
            || format!("`{}` needs `{name}`: declare it under `[params]` or give it in `with`", spec.name);
        let term = self.names.scope.names.get(name).cloned().ok_or_else(|| draft.action.error(missing()))?;
        if term.kind == Type::Text {
            return Err(self
                .names
                .error_at(name, format!("`{name}` must be a number (for `{}`)", spec.name)));
        }
        self.names.scope.used.insert(name.to_owned());
        self.provide_for(&term);
        Ok(term)
    }

    fn expression(&mut self, entry: Entry<'_>, kind: Type, events: &[EventId]) -> Result<Term, RuleError> {
        let term = self.names.term(entry, Some(kind))?;
        self.provide_for(&term);
        for fact in term.facts.iter().map(|&fact| &self.catalog.facts[fact]).filter(|fact| fact.needs_partner)
        {
            self.require_partner(entry, &fact.name, events)?;
        }
        Ok(term)
    }

    /// Has peers gather what the facts in `term` are read from.
    fn provide_for(&mut self, term: &Term) {
        for fact in term.facts.iter().map(|&fact| &self.catalog.facts[fact]) {
            self.needs_survey |= fact.needs_survey;
            self.is_by_range |= fact.is_by_range;
        }
    }

    fn require_partner(&self, entry: Entry<'_>, name: &str, events: &[EventId]) -> Result<(), RuleError> {
        let lonely =
            events.iter().map(|event| &self.catalog.events[event.0]).find(|event| !event.has_partner);
        lonely.map_or(Ok(()), |event| {
            Err(entry.error(format!("`{name}` needs a partner, and the event `{}` has none", event.name)))
        })
    }
}

fn gist(draft: &Draft<'_>) -> Result<String, RuleError> {
    let quoted = |text: &str| format!("\"{}\"", text.split_whitespace().collect::<Vec<_>>().join(" "));
    let events =
        draft.on.elements().iter().map(|event| event.string().map(quoted)).collect::<Result<Vec<_>, _>>()?;
    let mut parts = vec![format!("on = [{}]", events.join(", "))];
    parts.extend(draft.condition()?.map(|text| format!("if = {}", quoted(&text))));
    parts.push(format!("do = {}", quoted(draft.action.string()?)));
    for argument in &draft.arguments.0 {
        parts.push(format!("with.{} = {}", argument.key, quoted(argument.expression()?)));
    }
    Ok(parts.join(", "))
}
