//! The events, facts and actions that rule files can name.

use std::sync::Arc;

use super::domain::Domain;
use super::error::unknown;
use super::fact::{Fact, QuestionFn, Reading, Type};
use super::plan::Plan;
use super::scene::{MAX_ARGUMENTS, Scene};
use super::turn::RangeAction;
use crate::key::{Bytes, KeySpace};

type ActionFn = Arc<dyn Fn(&mut Scene<'_>) -> Option<Plan> + Send + Sync>;

/// An event's place in its catalog. The constants are the events that every peer raises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EventId(pub(super) usize);

impl EventId {
    pub(crate) const ROUND: Self = Self(0);
    pub(crate) const INVITE: Self = Self(1);
    pub(crate) const INVITED: Self = Self(2);
    pub(crate) const REPLICA: Self = Self(3);
    pub(crate) const NEIGHBOUR: Self = Self(4);
    pub(crate) const GAP: Self = Self(5);
    pub(crate) const CHANGED: Self = Self(6);
    pub(crate) const WRITE: Self = Self(7);
    pub(crate) const VISITED: Self = Self(8);
    pub(crate) const NOTE: Self = Self(9);
    pub(crate) const RANGE: Self = Self(10);
    pub(crate) const CANDIDATE: Self = Self(11);
}

#[derive(Clone)]
pub(super) struct Event {
    pub name: &'static str,
    pub has_partner: bool,
}

/// What a family of actions needs each peer's ranges to be, and so keeps them. Each is a case of the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Shape {
    OnePath,
    OneRange,
    Any,
}

#[derive(Clone)]
pub(super) enum Body {
    Plan(ActionFn),
    Range(RangeAction),
}

#[derive(Clone)]
pub(super) struct Argument {
    pub name: String,
    pub kind: ArgumentKind,
}

#[derive(Clone, Copy)]
pub(super) enum ArgumentKind {
    /// Unless the rule gives it, it is the parameter of its name.
    Number(Domain),
    /// Unless the rule gives it, it is this.
    Optional(Domain, f64),
    /// One of these, by default the first. The action reads its place.
    Word(&'static [&'static str]),
}

/// An action in a [`Catalog`]. Its methods declare what a rule must give it.
#[derive(Clone)]
pub struct ActionSpec {
    pub(crate) name: String,
    pub(super) body: Body,
    pub(super) arguments: Vec<Argument>,
    pub(super) needs_partner: bool,
    /// The only events that it makes sense on, if there are such.
    pub(super) events: Vec<&'static str>,
    /// Actions of different families cannot share a rule file.
    pub(crate) family: Option<&'static str>,
    pub(super) key_space: Option<KeySpace>,
    pub(super) picks_first_owners: bool,
    pub(super) is_by_range: bool,
    pub(super) needs_loads: bool,
    pub(crate) restless: bool,
    pub(super) places: bool,
    pub(crate) need: Option<&'static str>,
}

impl ActionSpec {
    /// Declares the next argument, which the action reads with [`Scene::argument`]. A rule gives
    /// it under `with`, or else it is the parameter of the same name.
    ///
    /// # Panics
    /// If the action already has six.
    pub fn argument(&mut self, name: &str) -> &mut Self {
        self.bounded_argument(name, Domain::ANY)
    }

    /// Declares that the action can only be used on events that have a partner.
    pub fn needs_partner(&mut self) -> &mut Self {
        self.needs_partner = true;
        self
    }

    /// Says what the action needs, as in "two peers with the same path". A trace shows it where the action does not apply.
    pub fn needs(&mut self, need: &'static str) -> &mut Self {
        self.need = Some(need);
        self
    }

    pub(crate) fn is_on_a_range(&self) -> bool {
        matches!(self.body, Body::Range(_))
    }

    pub(crate) fn bounded_argument(&mut self, name: &str, domain: Domain) -> &mut Self {
        self.add_argument(name, ArgumentKind::Number(domain))
    }

    pub(crate) fn optional_argument(&mut self, name: &str, domain: Domain, default: f64) -> &mut Self {
        self.add_argument(name, ArgumentKind::Optional(domain, default))
    }

    pub(crate) fn word_argument(&mut self, name: &str, words: &'static [&'static str]) -> &mut Self {
        self.add_argument(name, ArgumentKind::Word(words))
    }

    /// Declares that the action places the copies or the lead of a range.
    pub(crate) fn places(&mut self) -> &mut Self {
        self.places = true;
        self
    }

    /// Declares the only events that the action makes sense on.
    pub fn only_on(&mut self, events: &[&'static str]) -> &mut Self {
        self.events = events.to_vec();
        self
    }

    pub(crate) fn family(&mut self, family: &'static str) -> &mut Self {
        self.family = Some(family);
        self
    }

    /// Declares that the action takes no care of `replicas`, so that shared rules must keep further copies.
    pub fn picks_first_owners(&mut self) -> &mut Self {
        self.picks_first_owners = true;
        self
    }

    /// Declares that the action looks at the replicas, load or requests of single ranges.
    pub(crate) fn by_range(&mut self) -> &mut Self {
        self.is_by_range = true;
        self
    }

    /// Declares a scheme's action: its family, which picks first owners for keys placed in `key_space`.
    pub(crate) fn scheme(&mut self, (family, key_space): (&'static str, KeySpace)) -> &mut Self {
        self.key_space = Some(key_space);
        self.family(family).picks_first_owners()
    }

    pub(crate) fn needs_loads(&mut self) -> &mut Self {
        self.needs_loads = true;
        self.needs_partner()
    }

    /// Declares that the action goes by samples, so that chance keeps it firing in a balanced overlay. The
    /// simulator does not wait for it to stop.
    pub fn restless(&mut self) -> &mut Self {
        self.restless = true;
        self
    }

    fn add_argument(&mut self, name: &str, kind: ArgumentKind) -> &mut Self {
        assert!(self.arguments.len() < MAX_ARGUMENTS, "`{}` has too many arguments", self.name);
        self.arguments.push(Argument { name: name.to_owned(), kind });
        self
    }
}

/// The vocabulary of rule files. Start from [`Catalog::standard`] and add your own words; a later
/// registration hides an earlier one of the same name.
#[derive(Clone)]
pub struct Catalog {
    pub(super) events: Vec<Event>,
    pub(super) facts: Vec<Fact>,
    pub(super) actions: Vec<ActionSpec>,
    pub(super) domains: Vec<(&'static str, Domain)>,
    /// Of the families that need one.
    pub(super) shapes: Vec<(&'static str, Shape)>,
    /// What `extends` can name.
    pub(super) files: Vec<BuiltInFile>,
    /// The rules that keep further copies, which follow those of any file that needs them.
    pub(super) copy_rules: Option<BuiltInFile>,
    /// The names of actions, rules and events that a release had, each with what to write in its place.
    pub(super) retired: &'static [(&'static str, &'static str)],
}

/// A rule file that is part of the program.
#[derive(Clone, Copy)]
pub(crate) struct BuiltInFile {
    pub name: &'static str,
    pub text: &'static str,
}

impl Catalog {
    /// Only the peer's own events, in the order of [`EventId`]'s constants.
    pub(crate) fn bare() -> Self {
        let events = [
            ("round", false),
            ("invite", true),
            ("invited", true),
            ("replica", true),
            ("neighbour", true),
            ("gap", false),
            ("changed", false),
            ("write", false),
            ("visited", true),
            ("note", false),
            ("range", false),
            ("candidate", true),
        ];
        let events = events.map(|(name, has_partner)| Event { name, has_partner }).to_vec();
        Self {
            events,
            facts: Vec::new(),
            actions: Vec::new(),
            domains: Vec::new(),
            shapes: Vec::new(),
            files: Vec::new(),
            copy_rules: None,
            retired: &[],
        }
    }

    /// Adds a numeric fact.
    pub fn number(
        &mut self,
        name: &str,
        read: impl Fn(&Scene<'_>) -> f64 + Send + Sync + 'static,
    ) -> &mut Self {
        self.fact(name, Type::Number, Reading::Number(Arc::new(read)))
    }

    /// Adds a fact that is true or false.
    pub fn truth(
        &mut self,
        name: &str,
        read: impl Fn(&Scene<'_>) -> bool + Send + Sync + 'static,
    ) -> &mut Self {
        self.fact(name, Type::Truth, Reading::Number(Arc::new(move |scene| f64::from(read(scene)))))
    }

    /// Adds a fact that is text.
    pub fn text(
        &mut self,
        name: &str,
        read: impl Fn(&Scene<'_>) -> Bytes + Send + Sync + 'static,
    ) -> &mut Self {
        self.fact(name, Type::Text, Reading::Text(Arc::new(read)))
    }

    /// Adds an action. `plan` returns `None` when the action's necessary condition does not hold.
    pub fn action(
        &mut self,
        name: &str,
        plan: impl Fn(&mut Scene<'_>) -> Option<Plan> + Send + Sync + 'static,
    ) -> &mut ActionSpec {
        self.add_action(name, Body::Plan(Arc::new(plan)))
    }

    /// Adds an action for the event `range`.
    pub(crate) fn range_action(&mut self, name: &str, action: RangeAction) -> &mut ActionSpec {
        self.add_action(name, Body::Range(action)).only_on(&["range"]).by_range()
    }

    /// Adds a fact about the range that is asked about a text, and is a number.
    pub(crate) fn count_of(&mut self, name: &str, ask: QuestionFn) -> &mut Self {
        self.fact(name, Type::Number, Reading::Question(ask)).of_range()
    }

    /// The same for one that is 1 if it is true, and else 0.
    pub(crate) fn truth_of(&mut self, name: &str, ask: QuestionFn) -> &mut Self {
        self.fact(name, Type::Truth, Reading::Question(ask)).of_range()
    }

    /// Marks the fact added last as one that is asked about a prefix of keys.
    pub(crate) fn of_prefix(&mut self) -> &mut Self {
        self.facts.last_mut().into_iter().for_each(|fact| fact.takes_prefix = true);
        self
    }

    /// Marks the fact added last as one about the range, so that it is refused on any other event.
    pub(crate) fn of_range(&mut self) -> &mut Self {
        self.facts.last_mut().into_iter().for_each(|fact| fact.needs_range = true);
        self.by_range()
    }

    pub(crate) fn actions_mut(&mut self) -> impl Iterator<Item = &mut ActionSpec> {
        self.actions.iter_mut()
    }

    pub(crate) fn retire(&mut self, names: &'static [(&'static str, &'static str)]) {
        self.retired = names;
    }

    /// As [`unknown`], unless `name` is one that a release had.
    pub(super) fn unknown<'k>(
        &self,
        kind: &str,
        name: &str,
        known: impl IntoIterator<Item = &'k str>,
    ) -> String {
        match self.retired.iter().find(|(retired, _)| *retired == name) {
            Some((_, advice)) => format!("the {kind} `{name}` is gone; {advice}"),
            None => unknown(kind, name, known),
        }
    }

    fn add_action(&mut self, name: &str, body: Body) -> &mut ActionSpec {
        self.actions.push_mut(ActionSpec {
            name: name.to_owned(),
            body,
            arguments: Vec::new(),
            needs_partner: false,
            events: Vec::new(),
            family: None,
            key_space: None,
            picks_first_owners: false,
            is_by_range: false,
            needs_loads: false,
            restless: false,
            places: false,
            need: None,
        })
    }

    /// Marks the fact added last as one about the partner, so that it is refused on events that have none.
    pub fn of_partner(&mut self) -> &mut Self {
        self.facts.last_mut().into_iter().for_each(|fact| fact.needs_partner = true);
        self
    }

    /// Marks the fact added last as one that reads a survey of the partner's keys.
    pub(crate) fn surveyed(&mut self) -> &mut Self {
        self.facts.last_mut().into_iter().for_each(|fact| fact.needs_survey = true);
        self.of_partner()
    }

    /// Marks the fact added last as one about the replicas, load or requests of single ranges.
    pub(crate) fn by_range(&mut self) -> &mut Self {
        self.facts.last_mut().into_iter().for_each(|fact| fact.is_by_range = true);
        self
    }

    pub(crate) fn file(&mut self, file: BuiltInFile) {
        self.files.push(file);
    }

    pub(crate) fn copy_rules(&mut self, rules: BuiltInFile) {
        self.copy_rules = Some(rules);
    }

    /// Adds an event for [`Plan::invite`] and [`Plan::visit`] to raise. Its partner is the peer that answers.
    pub fn event(&mut self, name: &'static str) -> &mut Self {
        self.events.push(Event { name, has_partner: true });
        self
    }

    /// Limits the values of any parameter called `name`.
    pub(crate) fn parameter(&mut self, name: &'static str, domain: Domain) {
        self.domains.push((name, domain));
    }

    /// Declares what the actions of `family` need a peer's ranges to be.
    pub(crate) fn shape(&mut self, family: &'static str, shape: Shape) {
        self.shapes.push((family, shape));
    }

    pub(super) fn event_named(&self, name: &str) -> Option<EventId> {
        self.events.iter().position(|event| event.name == name).map(EventId)
    }

    /// The name of every event, fact and action.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let events = self.events.iter().map(|event| event.name);
        let facts = self.facts.iter().map(|fact| fact.name.as_str());
        events.chain(facts).chain(self.actions.iter().map(|action| action.name.as_str()))
    }

    fn fact(&mut self, name: &str, kind: Type, read: Reading) -> &mut Self {
        self.facts.push(Fact {
            name: name.to_owned(),
            kind,
            read,
            needs_partner: false,
            needs_range: false,
            needs_survey: false,
            is_by_range: false,
            takes_prefix: false,
        });
        self
    }
}
