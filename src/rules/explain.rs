//! Saying why a rule did or did not fire.

use super::condition::{Scope, Term, on_one_line};
use super::expression::Expression;
use super::fact::Type;
use super::scene::Scene;
use super::value::Value;

/// What became of a rule at one event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    ConditionFalse,
    /// The action does not apply, and its catalog says what it needs.
    Inapplicable,
    /// The same, for this reason.
    Hindered(&'static str),
    Busy,
    /// An earlier rule had already changed ranges or invited.
    Preempted,
    /// It would change a range, and must first hear from another peer.
    AsksFirst,
    Proposed,
    /// What it had proposed for an agreed range.
    Refused,
    Fired,
}

/// Hears what becomes of each rule.
pub(crate) trait Observer {
    /// If not, it need not be told everything.
    fn is_watching(&self) -> bool;

    fn observe(&mut self, rule: usize, verdict: Verdict, scene: &mut Scene<'_>);
}

/// A rule's expressions as they were written, and the values behind them.
#[derive(Default)]
pub(super) struct Explanation {
    clauses: Vec<String>,
    values: Vec<Shown>,
}

struct Shown {
    name: String,
    kind: Type,
    expression: Expression,
    needs_partner: bool,
}

impl Explanation {
    /// `term` was written as `text`, under `key`.
    pub(super) fn add(&mut self, key: &str, text: &str, term: &Term, scope: &Scope<'_>) {
        self.clauses.push(format!("{key} {}", on_one_line(text)));
        let facts = &scope.catalog.facts;
        let named = term.names.iter().filter_map(|name| Some((name, scope.names.get(name)?)));
        let named = named.map(|(name, term)| {
            (
                name,
                term.kind,
                term.expression.clone(),
                term.facts.iter().any(|&fact| facts[fact].needs_partner),
            )
        });
        let read = term.facts.iter().map(|&fact| &facts[fact]);
        let read = read
            .filter_map(|fact| Some((&fact.name, fact.kind, Expression::of_fact(fact)?, fact.needs_partner)));
        // What is asked may be about the partner.
        let may_need_partner = term.facts.iter().any(|&fact| facts[fact].needs_partner);
        let asked = term
            .questions
            .iter()
            .map(|(written, asked)| (written, asked.kind, asked.whole(), may_need_partner));
        for (name, kind, expression, needs_partner) in named.chain(read).chain(asked) {
            // Drawing a random number again would change the run that is being explained.
            if !expression.is_random() && self.values.iter().all(|known| known.name != *name) {
                self.values.push(Shown { name: name.clone(), kind, expression, needs_partner });
            }
        }
    }

    /// As in "p_load = 12, full = true".
    pub(super) fn facts(&self, scene: &mut Scene<'_>) -> String {
        let has_partner = scene.q().is_some();
        let known = self.values.iter().filter(|shown| has_partner || !shown.needs_partner);
        let values = known.map(|Shown { name, kind, expression, .. }| match expression.value(*kind, scene) {
            Value::Number(number) => format!("{name} = {}", (number * 1000.0).round() / 1000.0),
            value => format!("{name} = {value}"),
        });
        Vec::from_iter(values).join(", ")
    }

    /// A line for each expression, and one for the facts.
    pub(super) fn lines(&self, scene: &mut Scene<'_>) -> impl Iterator<Item = String> {
        let facts = Some(self.facts(scene)).filter(|facts| !facts.is_empty());
        self.clauses.iter().cloned().chain(facts.map(|facts| format!("saw {facts}")))
    }
}
