//! Saying why a rule did or did not fire.

use super::condition::{Scope, Term};
use super::expression::Expression;
use super::fact::Type;
use super::scene::Scene;
use super::value::Value;

/// What became of a rule at one event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    ConditionFalse,
    ActionInapplicable,
    /// A peer was busy, or an earlier rule had already changed ranges or invited.
    Preempted,
    Proposed,
    Fired,
}

/// A condition as it was written, and the values behind it.
pub(super) struct Explanation {
    text: String,
    values: Vec<(String, Type, Expression)>,
}

impl Explanation {
    pub(super) fn of(text: &str, term: &Term, scope: &Scope<'_>) -> Self {
        let named = term.names.iter().filter_map(|name| Some((name, scope.names.get(name)?)));
        let named = named.map(|(name, term)| (name.clone(), term.kind, term.expression.clone()));
        let facts = term.facts.iter().map(|&fact| &scope.catalog.facts[fact]);
        let facts = facts.filter_map(|fact| Some((fact.name.clone(), fact.kind, Expression::of_fact(fact)?)));
        let questions =
            term.questions.iter().map(|(written, asked)| (written.clone(), asked.kind, asked.whole()));
        // Drawing a random number again would change the run that is being explained.
        let values = named.chain(facts).chain(questions).filter(|(.., expression)| !expression.is_random());
        Self { text: text.split_whitespace().collect::<Vec<_>>().join(" "), values: values.collect() }
    }

    pub(super) fn given(&self, scene: &mut Scene<'_>) -> String {
        let show =
            |(name, kind, expression): &(String, Type, Expression)| match expression.value(*kind, scene) {
                Value::Number(number) => format!("{name} = {}", (number * 1000.0).round() / 1000.0),
                value => format!("{name} = {value}"),
            };
        let values: Vec<String> = self.values.iter().map(show).collect();
        format!("if {}{}{}", self.text, if values.is_empty() { "" } else { "\nsaw " }, values.join(", "))
    }
}

impl Verdict {
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::ConditionFalse => "its condition is false",
            Self::ActionInapplicable => "the action does not apply",
            Self::Preempted => "a peer is busy, or an earlier rule came first",
            Self::Proposed => "proposes new ranges",
            Self::Fired => "fires",
        }
    }
}
