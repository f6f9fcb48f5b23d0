//! A file's own names: its parameters and definitions, with the settings among them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use toml::de::DeValue;

use super::catalog::Catalog;
use super::condition::{self, Scope, Term};
use super::domain::Domain;
use super::entry::Entry;
use super::error::{RuleError, nearest, unknown};
use super::fact::Type;
use super::outline::Outline;
use super::settings::{CHOICES, SETTINGS, Settings};
use super::source::Source;
use super::value::Value;

pub(super) struct Names<'a> {
    pub scope: Scope<'a>,
    pub settings: Settings,
    /// The final value of each parameter.
    pub parameters: BTreeMap<String, Value>,
    /// Where each is declared, unless it was set from outside.
    origins: BTreeMap<&'a str, Entry<'a>>,
}

impl<'a> Names<'a> {
    pub(super) fn of(
        outline: &Outline<'a>,
        overrides: &[(String, String)],
        catalog: &'a Catalog,
    ) -> Result<Self, RuleError> {
        let parameters =
            SETTINGS.map(|setting| (setting.name.to_owned(), Value::Number(setting.default))).into();
        let scope = Scope { catalog, names: BTreeMap::new(), used: BTreeSet::new() };
        let mut names = Self { scope, settings: Settings::default(), parameters, origins: BTreeMap::new() };
        for choice in &outline.choices.0 {
            names.settings.choose(choice.key, choice.string()?).map_err(|message| choice.error(message))?;
        }
        outline.parameters.0.iter().try_for_each(|&parameter| names.declare(parameter))?;
        overrides.iter().try_for_each(|(parameter, value)| names.set(parameter, value))?;
        names.fix_parameters();
        outline.definitions.0.iter().try_for_each(|&definition| names.define(definition))?;
        outline.requirements.iter().try_for_each(|&requirement| names.require(requirement))?;
        Ok(names)
    }

    /// Compiles the expression `entry`, which must be of `kind` if one is given.
    pub(super) fn term(&mut self, entry: Entry<'_>, kind: Option<Type>) -> Result<Term, RuleError> {
        let text = entry.expression()?;
        let checked =
            |term: Term| condition::expect_type(0, term.kind, kind.unwrap_or(term.kind)).map(|()| term);
        condition::compile(text, &mut self.scope).and_then(checked).map_err(|(offset, message)| {
            // With escapes in the string, offsets no longer match the file: point at its start.
            let offset = entry.raw().find(text).map_or(0, |quotes| quotes + offset);
            entry.source.error(entry.value.span().start + offset, message)
        })
    }

    /// An error at the declaration of the parameter `name`, if it was not set from outside.
    pub(super) fn error_at(&self, name: &str, message: String) -> RuleError {
        match self.origins.get(name) {
            Some(origin) => origin.key_error(message),
            None => RuleError::new(message),
        }
    }

    /// Warnings for the parameters of `file` that no rule reads; an error if one looks like a misspelt other.
    pub(super) fn unused_parameters(&self, file: &Arc<Source>) -> Result<Vec<String>, RuleError> {
        let (own, inherited): (Vec<&Entry<'_>>, Vec<_>) =
            self.origins.values().partition(|origin| Arc::ptr_eq(origin.source, file));
        let settings = SETTINGS.map(|setting| setting.name).to_vec();
        let inherited: Vec<&str> = inherited.iter().map(|origin| origin.key).collect();
        let mut warnings = Vec::new();
        for unused in own.into_iter().filter(|origin| !self.scope.used.contains(origin.key)) {
            for (kind, known, edits) in [("setting", &settings, 2), ("parameter", &inherited, 1)] {
                if nearest(unused.key, known.iter().copied()).is_some_and(|(found, _)| found <= edits) {
                    return Err(unused.key_error(unknown(kind, unused.key, known.iter().copied())));
                }
            }
            warnings.push(format!("no rule uses the parameter `{}`", unused.key));
        }
        Ok(warnings)
    }

    pub(super) fn keep_only_settings(&mut self) {
        self.scope.names.retain(|name, _| SETTINGS.iter().any(|setting| setting.name == name));
    }

    fn declare(&mut self, parameter: Entry<'a>) -> Result<(), RuleError> {
        let name = own_name(parameter)?;
        let value = match parameter.value.get_ref() {
            _ if ["extends", "remove", "require"].contains(&name) => {
                return Err(parameter.key_error(format!("`{name}` belongs at the top of the file")));
            }
            DeValue::Integer(int) => Value::Number(
                i64::from_str_radix(int.as_str(), int.radix()).map_or(f64::NAN, |int| int as f64),
            ),
            DeValue::Float(float) => Value::Number(float.as_str().parse().unwrap_or(f64::NAN)),
            DeValue::Boolean(truth) => Value::Truth(*truth),
            DeValue::String(text) => Value::Text(text.as_bytes().into()),
            _ => return Err(parameter.wrong_type("a number, text, true or false")),
        };
        self.assign(name, value).map_err(|message| parameter.error(message))?;
        self.origins.insert(name, parameter);
        Ok(())
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), RuleError> {
        let refused = |message| RuleError::new(format!("cannot set `{}`: {message}", name.escape_debug()));
        if CHOICES.iter().any(|(choice, _)| *choice == name) {
            return self.settings.choose(name, value).map_err(refused);
        }
        let Some(kind) = self.parameters.get(name).map(Value::kind) else {
            let known = self.parameters.keys().map(String::as_str).chain(CHOICES.map(|(choice, _)| choice));
            return Err(refused(unknown("parameter", name, known)));
        };
        let wrong_type =
            || refused(format!("expected {}, found `{}`", kind.describe(), value.escape_debug()));
        self.origins.remove(name);
        self.assign(name, Value::parse(value, kind).ok_or_else(wrong_type)?).map_err(refused)
    }

    fn assign(&mut self, name: &str, value: Value) -> Result<(), String> {
        let settings = SETTINGS.iter().map(|setting| (setting.name, setting.domain));
        let domain =
            settings.chain(self.scope.catalog.domains.iter().copied()).find(|(known, _)| *known == name);
        let number = value.number().unwrap_or_default();
        if let Some((_, domain)) = domain {
            condition::expect_type(0, value.kind(), Type::Number).map_err(|(_, message)| message)?;
            domain.check(name, number)?;
        }
        Domain::ANY.check(name, number)?;
        self.parameters.insert(name.to_owned(), value);
        Ok(())
    }

    /// Lets expressions use the parameters' final values, and applies the settings among them.
    fn fix_parameters(&mut self) {
        for (name, value) in &self.parameters {
            self.scope.names.insert(name.clone(), Term::constant(value));
            if let Some((setting, number)) = SETTINGS.iter().find(|it| it.name == name).zip(value.number()) {
                (setting.apply)(&mut self.settings, number);
                self.scope.used.insert(name.clone());
            }
        }
    }

    fn define(&mut self, definition: Entry<'_>) -> Result<(), RuleError> {
        let name = own_name(definition)?;
        if self.scope.names.contains_key(name) {
            return Err(definition.key_error(format!("`{name}` is already a parameter")));
        }
        let term = self.term(definition, None)?;
        self.scope.names.insert(name.to_owned(), term);
        Ok(())
    }

    /// One that depends on facts is not checked: a file may have put a definition in the place of a parameter.
    fn require(&mut self, requirement: Entry<'_>) -> Result<(), RuleError> {
        let used = std::mem::take(&mut self.scope.used);
        let term = self.term(requirement, Some(Type::Truth))?;
        self.scope.used = used;
        if term.expression.constant() != Some(0.0) {
            return Ok(());
        }
        let condition = requirement.expression()?;
        let Some((name, value)) = self.parameters.iter().find(|(name, _)| term.names.contains(*name)) else {
            return Err(requirement.error("this requirement is not met"));
        };
        Err(self.error_at(
            name,
            format!("`{name}` is out of range: it is {value}, and the rules need `{condition}`"),
        ))
    }
}

/// A file's own names hide facts, so that a new fact never breaks an old file.
fn own_name(entry: Entry<'_>) -> Result<&str, RuleError> {
    if !entry.key.starts_with(|first: char| first.is_ascii_alphabetic())
        || !entry.key.chars().all(|next| next.is_ascii_alphanumeric() || next == '_')
    {
        return Err(entry.key_error("a name is a letter followed by letters, digits and `_`"));
    }
    Ok(entry.key)
}
