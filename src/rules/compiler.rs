//! Checking and compiling one rule after another.

use std::collections::BTreeSet;

use super::catalog::{ActionSpec, Argument, ArgumentKind, Catalog, EventId};
use super::condition::{self, Term};
use super::domain::Domain;
use super::entry::Entry;
use super::error::{RuleError, unknown};
use super::explain::Explanation;
use super::expression::Expression;
use super::fact::Type;
use super::names::Names;
use super::outline::Draft;
use super::rule::Rule;
use super::settings::Consistency;
use super::turn::{MAX_SCORES, Selection};
use crate::key::{KeySpace, MAX_BOUND_LEN, Range};

/// What every action on a range takes, beside its own arguments.
const SELECTION_KEYS: [&str; 3] = ["where", "best", "choices"];
const MAX_PREFIXES: usize = 256;
/// They are evaluated for each range and candidate, in every round.
const MAX_TERMS_ON_RANGES: usize = 20_000;

/// What peers must gather or keep for the rules.
#[derive(Default)]
pub(super) struct Needs {
    pub survey: bool,
    pub loads: bool,
    pub is_by_range: bool,
    /// The catalog's facts that are read.
    pub facts: BTreeSet<usize>,
    /// The keys under each prefix that is asked about.
    pub prefixes: Vec<Range>,
    /// In the expressions of all the rules about a range.
    pub terms_on_ranges: usize,
}

pub(super) struct Compiler<'a> {
    catalog: &'a Catalog,
    pub names: Names<'a>,
    pub rules: Vec<Rule>,
    pub by_event: Vec<Vec<usize>>,
    pub needs: Needs,
    /// The first action that belongs to a family.
    family: Option<&'a ActionSpec>,
    /// These three are of the rule at hand.
    events: Vec<EventId>,
    explanation: Explanation,
    size: usize,
}

/// Whether an expression is evaluated for each candidate, who is then `q`.
#[derive(Clone, Copy, PartialEq)]
enum Per {
    Event,
    Candidate,
}

impl<'a> Compiler<'a> {
    pub(super) fn new(catalog: &'a Catalog, names: Names<'a>) -> Self {
        let (rules, needs, family, events, explanation, size) = Default::default();
        let by_event = vec![Vec::new(); catalog.events.len()];
        Self { catalog, names, rules, by_event, needs, family, events, explanation, size }
    }

    pub(super) fn add(&mut self, draft: &Draft<'_>) -> Result<(), RuleError> {
        let action = self.action_named(draft.action)?;
        let spec = &self.catalog.actions[action];
        (self.events, self.size) = (self.events(draft.on)?, 1);
        self.admit(draft.action, spec)?;
        let condition = self.condition(draft)?;
        let arguments = self.arguments(draft, spec)?;
        let selection = if spec.is_on_a_range() { self.selection(draft)? } else { Selection::default() };
        self.needs.terms_on_ranges += if spec.is_on_a_range() { self.size } else { 0 };
        if self.needs.terms_on_ranges > MAX_TERMS_ON_RANGES {
            return Err(draft.header.error(format!(
                "together the rules on `range` may have {MAX_TERMS_ON_RANGES} terms at most"
            )));
        }
        self.events.iter().for_each(|event| self.by_event[event.0].push(self.rules.len()));
        self.rules.push(Rule {
            guards: condition.iter().flat_map(Expression::guards).collect(),
            is_demand: spec.places && condition.as_ref().is_some_and(Expression::reads_range),
            condition,
            action,
            arguments,
            selection,
            explanation: std::mem::take(&mut self.explanation),
            name: draft.known_as().to_owned(),
            gist: draft.gist()?,
            place: (draft.header.source.clone(), draft.header.value.span().start),
        });
        Ok(())
    }

    fn events(&self, on: Entry<'_>) -> Result<Vec<EventId>, RuleError> {
        let mut events = Vec::new();
        for entry in on.elements() {
            let (name, known) = (entry.string()?, self.catalog.events.iter().map(|event| event.name));
            let unknown = || entry.error(self.catalog.unknown("event", name, known));
            let event = self.catalog.event_named(name).ok_or_else(unknown)?;
            events.extend(Some(event).filter(|event| !events.contains(event)));
        }
        if events.is_empty() { Err(on.error("`on` names no event")) } else { Ok(events) }
    }

    fn action_named(&self, entry: Entry<'_>) -> Result<usize, RuleError> {
        let (actions, name) = (&self.catalog.actions, entry.string()?);
        let known = actions.iter().map(|action| action.name.as_str());
        let found = actions.iter().rposition(|action| action.name == name);
        found.ok_or_else(|| entry.error(self.catalog.unknown("action", name, known)))
    }

    /// Checks that the action goes with the rule's events, the file's settings and its other actions.
    fn admit(&mut self, entry: Entry<'_>, spec: &'a ActionSpec) -> Result<(), RuleError> {
        let (catalog, name, settings) = (self.catalog, &spec.name, &self.names.settings);
        let is_agreed = settings.consistency == Consistency::Agreed;
        if self.events.contains(&EventId::RANGE) && !spec.is_on_a_range() {
            let known =
                Vec::from_iter(catalog.actions.iter().filter(|it| it.is_on_a_range()).map(|it| &*it.name));
            return Err(entry
                .error(format!("`{name}` does not work on `range`, which takes `{}`", known.join("`, `"))));
        } else if spec.is_on_a_range() && !is_agreed {
            return Err(entry.error(format!("`{name}` needs `consistency = \"agreed\"`")));
        } else if spec.needs_partner {
            self.require_partner(entry, name)?;
        }
        if !spec.events.is_empty()
            && self.events.iter().any(|it| !spec.events.contains(&catalog.events[it.0].name))
        {
            return Err(entry.error(format!("`{name}` only works on `{}`", spec.events.join("` or `"))));
        }
        if let Some(space) = spec.key_space.filter(|&space| space != settings.key_space) {
            return Err(entry.error(format!("`{name}` needs `keys = \"{space}\"`")));
        }
        if let Some(family) = spec.family {
            if is_agreed {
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
        self.needs.is_by_range |= spec.is_by_range;
        self.needs.loads |= spec.needs_loads;
        Ok(())
    }

    fn condition(&mut self, draft: &Draft<'_>) -> Result<Option<Expression>, RuleError> {
        // Each part by itself first, so that a fault is shown in the file that has it.
        for &part in &draft.conditions {
            self.expression(part, Some(Type::Truth), Per::Event)?;
        }
        let Some(text) = draft.condition()? else { return Ok(None) };
        let scope = &mut self.names.scope;
        let term = condition::compile(&text, scope).map_err(|(_, message)| draft.header.error(message))?;
        self.explanation.add("if", &text, &term, scope);
        Ok(Some(term.expression))
    }

    fn arguments(&mut self, draft: &Draft<'_>, spec: &ActionSpec) -> Result<Vec<Expression>, RuleError> {
        let shared = if spec.is_on_a_range() { &SELECTION_KEYS[..] } else { &[] };
        let known =
            Vec::from_iter(spec.arguments.iter().map(|it| it.name.as_str()).chain(shared.iter().copied()));
        draft.arguments.allow_only(&format!("argument of `{}`:", spec.name), &known)?;
        spec.arguments.iter().map(|argument| self.argument(draft, spec, argument)).collect()
    }

    fn argument(
        &mut self,
        draft: &Draft<'_>,
        spec: &ActionSpec,
        Argument { name, kind }: &Argument,
    ) -> Result<Expression, RuleError> {
        let given = draft.arguments.get(name);
        let (term, domain) = match (*kind, given) {
            (ArgumentKind::Word(_), None) => return Ok(Expression::Constant(0.0)),
            (ArgumentKind::Word(words), Some(entry)) => {
                let word = entry.string()?;
                let unknown =
                    || entry.error(unknown(&format!("value for `{name}`:"), word, words.iter().copied()));
                return Ok(Expression::Constant(
                    words.iter().position(|&it| it == word).ok_or_else(unknown)? as f64,
                ));
            }
            (ArgumentKind::Optional(_, default), None) => return Ok(Expression::Constant(default)),
            (ArgumentKind::Number(domain), None) => (self.default_argument(draft, spec, name)?, domain),
            (ArgumentKind::Number(domain) | ArgumentKind::Optional(domain, _), Some(entry)) => {
                (self.expression(entry, Some(Type::Number), Per::Event)?, domain)
            }
        };
        if let Some(Err(message)) = term.expression.constant().map(|value| domain.check(name, value)) {
            let message = format!("{message} (for `{}`)", spec.name);
            return Err(match given {
                Some(entry) => entry.error(message),
                None => self.names.error_at(name, message),
            });
        }
        Ok(term.expression)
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
        self.provide_for(draft.action, &term)?;
        Ok(term)
    }

    fn selection(&mut self, draft: &Draft<'_>) -> Result<Selection, RuleError> {
        let [filter, best, choices] = SELECTION_KEYS.map(|key| draft.arguments.get(key));
        let filter = filter.map(|entry| self.criterion(entry, Some(Type::Truth))).transpose()?;
        let best = best.map_or(Vec::new(), |best| best.elements());
        if let Some(excess) = best.get(MAX_SCORES) {
            return Err(excess.error(format!("`best` may list {MAX_SCORES} expressions at most")));
        }
        let scores = best.into_iter().map(|entry| self.criterion(entry, None)).collect::<Result<_, _>>()?;
        let choices = choices.map(|entry| self.choices(entry)).transpose()?;
        Ok(Selection { filter, scores, choices })
    }

    /// An expression that is evaluated for each candidate.
    fn criterion(&mut self, entry: Entry<'_>, kind: Option<Type>) -> Result<Expression, RuleError> {
        let term = self.expression(entry, kind, Per::Candidate)?;
        if term.kind == Type::Text {
            return Err(entry.error("type error: a score is a number, or true or false, but this is text"));
        }
        self.explanation.add(entry.key, entry.expression()?, &term, &self.names.scope);
        Ok(term.expression)
    }

    fn choices(&mut self, entry: Entry<'_>) -> Result<Expression, RuleError> {
        let choices = self.expression(entry, Some(Type::Number), Per::Event)?.expression;
        let checked = choices.constant().map_or(Ok(()), |count| Domain::AT_LEAST_ONE.check(entry.key, count));
        checked.map(|()| choices).map_err(|message| entry.error(message))
    }

    fn expression(&mut self, entry: Entry<'_>, kind: Option<Type>, per: Per) -> Result<Term, RuleError> {
        let term = self.names.term(entry, kind)?;
        self.provide_for(entry, &term)?;
        for fact in term.facts.iter().map(|&fact| &self.catalog.facts[fact]) {
            if fact.needs_range && self.events != [EventId::RANGE] {
                return Err(
                    entry.error(format!("`{}` is about a range, and needs `on = \"range\"`", fact.name))
                );
            } else if fact.needs_partner && per == Per::Event {
                self.require_partner(entry, &fact.name)?;
            }
        }
        Ok(term)
    }

    /// Has peers gather what the facts in `term` are read from.
    fn provide_for(&mut self, entry: Entry<'_>, term: &Term) -> Result<(), RuleError> {
        self.size += term.size;
        self.needs.facts.extend(&term.facts);
        for fact in term.facts.iter().map(|&fact| &self.catalog.facts[fact]) {
            self.needs.survey |= fact.needs_survey;
            self.needs.is_by_range |= fact.is_by_range;
        }
        for (written, question) in
            term.questions.iter().filter(|(_, it)| self.catalog.facts[it.fact].takes_prefix)
        {
            let noted = self.note_prefix(&question.about);
            noted.map_err(|why| entry.error(format!("in `{}`, {why}", written.escape_debug())))?;
        }
        Ok(())
    }

    fn note_prefix(&mut self, prefix: &Expression) -> Result<(), String> {
        let prefix = prefix.constant_text().ok_or("the prefix cannot depend on facts")?;
        let (keys, prefixes) = (Range::prefix(prefix), &mut self.needs.prefixes);
        if self.names.settings.key_space != KeySpace::Ordered {
            return Err("a prefix needs `keys = \"ordered\"`".to_owned());
        } else if prefix.len() > MAX_BOUND_LEN {
            return Err(format!("a prefix may have {MAX_BOUND_LEN} bytes at most"));
        } else if !prefixes.contains(&keys) {
            prefixes.push(keys);
        }
        (prefixes.len() <= MAX_PREFIXES)
            .then_some(())
            .ok_or(format!("a file may name {MAX_PREFIXES} prefixes at most"))
    }

    fn require_partner(&self, entry: Entry<'_>, name: &str) -> Result<(), RuleError> {
        let Some(&lonely) = self.events.iter().find(|event| !self.catalog.events[event.0].has_partner) else {
            return Ok(());
        };
        Err(entry.error(match self.catalog.events[lonely.0].name {
            _ if lonely == EventId::RANGE => {
                format!("`{name}` is about a candidate, so it belongs in `with = {{ where = …, best = … }}`")
            }
            event => format!("`{name}` needs a partner, and the event `{event}` has none"),
        }))
    }
}
