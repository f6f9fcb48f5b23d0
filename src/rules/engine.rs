//! Compiled rules, and running them for an event.

use std::collections::BTreeMap;
use std::mem::take;
use std::path::Path;
use std::sync::Arc;

use super::ancestry;
use super::catalog::{ActionSpec, Body, Catalog, EventId};
use super::error::RuleError;
use super::explain::{Observer, Verdict};
use super::expression::Expression;
use super::file::{self, Compiled};
use super::plan::{Plan, Step};
use super::rule::Rule;
use super::scene::Scene;
use super::settings::{CHOICES, Consistency, Settings};
use super::source::{Source, read_text};
use super::value::Value;
use crate::key::{KeySpace, Range};

/// A strategy: a rule file, checked and compiled. Cheap to clone.
#[derive(Clone)]
pub struct Rules(pub(super) Arc<Compiled>);

impl Rules {
    /// Compiles the rule file `text`, which may extend a built-in one. Errors call it `name`.
    pub fn parse(name: &str, text: &str, catalog: &Catalog) -> Result<Self, RuleError> {
        Self::compile(ancestry::trace(Source::new(name, text)?, None, catalog)?, Vec::new(), catalog)
    }

    /// Compiles the rule file at `path`, which may extend a built-in one or another file.
    pub fn read(path: impl AsRef<Path>, catalog: &Catalog) -> Result<Self, RuleError> {
        let path = path.as_ref();
        let source = Source::new(&path.to_string_lossy(), &read_text(path)?)?;
        Self::compile(ancestry::trace(source, Some(path), catalog)?, Vec::new(), catalog)
    }

    /// The same rules with one parameter changed, as by `--set`.
    pub fn set(&self, parameter: &str, value: impl ToString) -> Result<Self, RuleError> {
        let mut overrides = self.0.overrides.clone();
        overrides.push((parameter.to_owned(), value.to_string()));
        self.with_overrides(overrides)
    }

    /// The name of the built-in rule set, or of the file.
    pub fn name(&self) -> &str {
        &self.0.files[0].name
    }

    /// The file's own description of itself.
    pub fn description(&self) -> &str {
        &self.0.description
    }

    /// The text of the file. If it extends another, this is the two as one file that needs no other.
    pub fn text(&self) -> &str {
        &self.0.text
    }

    /// Whether keys keep their order or are hashed.
    pub fn key_space(&self) -> KeySpace {
        self.0.settings.key_space
    }

    /// Whether each range is a Raft group, which makes commands linearizable. If not, replicas agree only eventually.
    pub fn is_agreed(&self) -> bool {
        self.0.settings.consistency == Consistency::Agreed
    }

    /// The value of a parameter. Switches are 0 or 1, and text is `None`.
    pub fn parameter(&self, name: &str) -> Option<f64> {
        self.0.parameters.get(name)?.number()
    }

    /// What is legal but probably not meant.
    pub fn warnings(&self) -> &[String] {
        &self.0.warnings
    }

    pub(super) fn compile(
        files: Vec<Arc<Source>>,
        overrides: Vec<(String, String)>,
        catalog: &Catalog,
    ) -> Result<Self, RuleError> {
        file::compile(files, overrides, catalog).map(|compiled| Self(Arc::new(compiled)))
    }

    /// The text of the file alone.
    pub(crate) fn as_written(&self) -> &str {
        &self.0.files[0].text
    }

    pub(crate) fn extends_another(&self) -> bool {
        self.0.files.len() > 1
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.0.settings
    }

    pub(crate) fn parameters(&self) -> &BTreeMap<String, Value> {
        &self.0.parameters
    }

    /// Each with its expression, on one line.
    pub(crate) fn definitions(&self) -> &[(String, String)] {
        &self.0.definitions
    }

    pub(crate) fn rule_count(&self) -> usize {
        self.0.rules.len()
    }

    pub(crate) fn action_of(&self, rule: usize) -> &ActionSpec {
        &self.0.catalog.actions[self.0.rules[rule].action]
    }

    /// As in "rule 4 (split, line 52)", or "line 52 of pgrid" if it comes from another file.
    pub(crate) fn label_of(&self, rule: usize) -> String {
        let Rule { name, place: (file, offset), .. } = &self.0.rules[rule];
        let line = 1 + file.text[..*offset].matches('\n').count();
        let of_file =
            if Arc::ptr_eq(file, &self.0.files[0]) { String::new() } else { format!(" of {}", file.name) };
        format!("rule {} ({}, line {line}{of_file})", rule + 1, name.escape_debug())
    }

    /// What another file calls each rule.
    pub(crate) fn rule_names(&self) -> impl Iterator<Item = &str> {
        self.0.rules[..self.0.own_rules].iter().map(|rule| rule.name.as_str())
    }

    /// Its own name, or else its action's.
    pub(crate) fn name_of_rule(&self, rule: usize) -> &str {
        &self.0.rules[rule].name
    }

    /// As in `on = ["invite"], do = "join"`.
    pub(crate) fn gist_of(&self, rule: usize) -> &str {
        &self.0.rules[rule].gist
    }

    /// Whether the parameters alone make its condition false.
    pub(crate) fn is_switched_off(&self, rule: usize) -> bool {
        self.0.rules[rule].condition.as_ref().is_some_and(Expression::is_never_true)
    }

    pub(crate) fn name_of(&self, event: EventId) -> &'static str {
        self.0.catalog.events[event.0].name
    }

    /// Whether `name` is something that [`Self::set`] can change.
    pub(crate) fn has_setting(&self, name: &str) -> bool {
        self.setting_names().any(|known| known == name)
    }

    pub(crate) fn setting_names(&self) -> impl Iterator<Item = &str> {
        self.0.parameters.keys().map(String::as_str).chain(CHOICES.map(|(choice, _)| choice))
    }

    pub(crate) fn event_named(&self, name: &str) -> Option<EventId> {
        self.0.catalog.event_named(name)
    }

    pub(crate) fn handles(&self, event: EventId) -> bool {
        !self.0.by_event[event.0].is_empty()
    }

    /// Whether a fact in use needs a [`Survey`](super::Survey) of the partner's keys.
    pub(crate) fn needs_survey(&self) -> bool {
        self.0.needs.survey
    }

    /// Whether an action in use needs the load of each of the partner's ranges.
    pub(crate) fn needs_loads(&self) -> bool {
        self.0.needs.loads || self.is_by_range()
    }

    /// Whether the rules look at the replicas, load or requests of single ranges.
    pub(crate) fn is_by_range(&self) -> bool {
        self.0.needs.is_by_range
    }

    /// The keys under each prefix that the rules ask about.
    pub(crate) fn prefixes(&self) -> &[Range] {
        &self.0.needs.prefixes
    }

    pub(crate) fn reads_fact(&self, name: &str) -> bool {
        self.0.needs.facts.iter().any(|&fact| self.0.catalog.facts[fact].name == name)
    }

    /// Whether the file picks first owners, and shared rules keep the other copies.
    pub(crate) fn keeps_further_copies(&self) -> bool {
        self.0.rules.len() > self.0.own_rules
    }

    /// Whether the file has a scheme that picks first owners, with further copies or without.
    pub(crate) fn picks_first_owners(&self) -> bool {
        (0..self.rule_count()).any(|rule| self.action_of(rule).picks_first_owners)
    }

    /// How many owners the file's own rules give a range.
    pub(crate) fn owners_per_range(&self) -> usize {
        if self.keeps_further_copies() { 1 } else { self.settings().replicas }
    }

    /// What became of `rule` at `event`, and on further lines its expressions and the values in them.
    pub(crate) fn explain(
        &self,
        event: EventId,
        rule: usize,
        verdict: Verdict,
        scene: &mut Scene<'_>,
    ) -> String {
        let range = scene.cast.r.map(|range| format!(" {:?}", range.bounds)).unwrap_or_default();
        let partner = scene.q().map(|q| format!(" with peer {}", q.card.id)).unwrap_or_default();
        let outcome = match verdict {
            Verdict::ConditionFalse => "its condition is false".to_owned(),
            Verdict::Inapplicable => {
                let need = self.action_of(rule).need.map(|need| format!(": it needs {need}"));
                format!("the action does not apply{}", need.unwrap_or_default())
            }
            Verdict::Hindered(why) => format!("the action does not apply: {why}"),
            Verdict::Busy => "a peer is busy with another change, or with copying".to_owned(),
            Verdict::Preempted => "an earlier rule came first".to_owned(),
            Verdict::AsksFirst => "would change it, and must first hear from the other peer".to_owned(),
            Verdict::Proposed if scene.cast.r.is_some() => "asks its leader for the change".to_owned(),
            Verdict::Proposed => "proposes new ranges".to_owned(),
            Verdict::Refused => "is refused".to_owned(),
            Verdict::Fired => "fires".to_owned(),
        };
        let headline =
            format!("on {}{range}{partner}, {}: {outcome}", self.name_of(event), self.label_of(rule));
        Vec::from_iter([headline].into_iter().chain(self.0.rules[rule].explanation.lines(scene))).join("\n")
    }

    /// Runs the rules for `event` in file order, and returns the plans with their rules' indices.
    /// Only one plan can change ranges: the first that wants to, and none if either peer is too busy.
    /// Likewise only the first can invite, so that a chain of invitations does not branch.
    pub(crate) fn fire(
        &self,
        event: EventId,
        scene: &mut Scene<'_>,
        observer: &mut impl Observer,
    ) -> Vec<(usize, Plan)> {
        let mut plans: Vec<(usize, Plan)> = Vec::new();
        let (mut may_assign, mut may_forward) = (true, true);
        let mut consider = |index: usize, scene: &mut Scene<'_>| {
            let rule = &self.0.rules[index];
            if !rule.prepare(rule.condition.as_ref(), scene) {
                return Verdict::ConditionFalse;
            }
            let Body::Plan(action) = &self.action_of(index).body else { return Verdict::Inapplicable };
            let Some(plan) = action(scene) else { return Verdict::Inapplicable };
            let assigns = !plan.assignments.is_empty();
            let forwards = plan.steps.iter().any(|step| matches!(step, Step::Invite(_, "invite")));
            if assigns && scene.is_busy() {
                return Verdict::Busy;
            } else if (assigns && !take(&mut may_assign)) || (forwards && !take(&mut may_forward)) {
                return Verdict::Preempted;
            }
            plans.push((index, plan));
            if assigns { Verdict::Proposed } else { Verdict::Fired }
        };
        for &index in &self.0.by_event[event.0] {
            let verdict = consider(index, scene);
            observer.observe(index, verdict, scene);
        }
        plans
    }
}

impl std::fmt::Debug for Rules {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Rules").field("name", &self.name()).field("set", &self.0.overrides).finish()
    }
}
