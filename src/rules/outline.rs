//! What a rule file says, once it is laid over the files that it extends.
//!
//! Nothing is compiled here. Every entry still knows its own file, so that an error can point into it.

use std::collections::BTreeSet;

use super::catalog::Catalog;
use super::condition::on_one_line;
use super::entry::{Entries, Entry};
use super::error::RuleError;
use super::settings::CHOICES;

const TOP_KEYS: [&str; 11] = [
    "description",
    "extends",
    "remove",
    "consistency",
    "keys",
    "load",
    "merging",
    "require",
    "params",
    "define",
    "rule",
];
const RULE_KEYS: [&str; 8] = ["name", "on", "if", "and", "do", "with", "before", "after"];
/// The most parameters, definitions and rules, where one file extends another. Each is looked for among the rest.
const MAX_ENTRIES: usize = 4096;

pub(super) struct Outline<'a> {
    pub description: Option<Entry<'a>>,
    pub choices: Entries<'a>,
    pub requirements: Vec<Entry<'a>>,
    pub parameters: Entries<'a>,
    pub definitions: Entries<'a>,
    pub rules: Vec<Draft<'a>>,
}

/// A rule that is yet to be compiled.
#[derive(Clone)]
pub(super) struct Draft<'a> {
    /// The `[[rule]]` that last changed it.
    pub header: Entry<'a>,
    pub name: Option<&'a str>,
    pub on: Entry<'a>,
    /// All must hold.
    pub conditions: Vec<Entry<'a>>,
    pub action: Entry<'a>,
    pub arguments: Entries<'a>,
}

impl<'a> Outline<'a> {
    /// Of a file that extends none.
    pub(super) fn of(file: &Entries<'a>) -> Result<Self, RuleError> {
        file.allow_only("key", &TOP_KEYS)?;
        needs_a_base(file, &["remove"])?;
        let mut drafts = Vec::new();
        for (header, rule) in rules_of(file)? {
            needs_a_base(&rule, &["and", "before", "after"])?;
            drafts.push(Draft::whole(header, &rule)?);
        }
        Ok(Self {
            description: file.get("description"),
            choices: choices_of(file),
            requirements: file.list("require"),
            parameters: file.table("params")?,
            definitions: file.table("define")?,
            rules: drafts,
        })
    }

    /// Lays `file`, which extends this, over it.
    pub(super) fn extend(&mut self, file: &Entries<'a>, catalog: &Catalog) -> Result<(), RuleError> {
        file.allow_only("key", &TOP_KEYS)?;
        let (parameters, definitions, rules) =
            (file.table("params")?, file.table("define")?, rules_of(file)?);
        let inherited = self.parameters.0.len() + self.definitions.0.len() + self.rules.len();
        if inherited + parameters.0.len() + definitions.0.len() + rules.len() > MAX_ENTRIES {
            let why = format!(
                "together these files may have {MAX_ENTRIES} parameters, definitions and rules at most"
            );
            return Err(file.get("extends").map_or(RuleError::new(&why), |extends| extends.error(&why)));
        }
        self.description = file.get("description");
        choices_of(file).0.into_iter().for_each(|choice| self.choices.put(choice));
        self.requirements.extend(file.list("require"));
        self.redefine(&definitions);
        for &parameter in &parameters.0 {
            if definitions.get(parameter.key).is_none() {
                self.definitions.remove(parameter.key);
            }
            self.parameters.put(parameter);
        }
        for name in file.list("remove") {
            let at = self.place_of(name, catalog)?;
            self.rules.remove(at);
        }
        rules.into_iter().try_for_each(|(header, rule)| self.add_or_change(header, &rule, catalog))
    }

    /// A definition may use only those above it. So one that replaces another takes its place, one that replaces a
    /// parameter comes first, and new ones stay just above whichever follows them in their own file.
    fn redefine(&mut self, definitions: &Entries<'a>) {
        let (mut new, mut top) = (Vec::new(), 0);
        for &definition in &definitions.0 {
            new.push(definition);
            if let Some(at) = self.definitions.position(definition.key) {
                self.definitions.0.splice(at..=at, new.drain(..));
            } else if self.parameters.remove(definition.key).is_some() {
                let at = top;
                top += new.len();
                self.definitions.0.splice(at..at, new.drain(..));
            }
        }
        self.definitions.0.extend(new);
    }

    fn add_or_change(
        &mut self,
        header: Entry<'a>,
        rule: &Entries<'a>,
        catalog: &Catalog,
    ) -> Result<(), RuleError> {
        let (name, is_whole) = (rule.get("name"), rule.get("do").is_some());
        let inherited = match name {
            Some(name) if !is_whole || !self.called(name.string()?).is_empty() => {
                Some(self.place_of(name, catalog)?)
            }
            _ => None,
        };
        let mut draft = match inherited.map(|at| self.rules.remove(at)) {
            Some(old) if !is_whole => old.changed(header, rule)?,
            _ => Draft::whole(header, rule)?,
        };
        draft.conditions.extend(rule.get("and"));
        let place = match (rule.get("before"), rule.get("after")) {
            (Some(_), Some(after)) => {
                return Err(after.key_error("a rule may have `before` or `after`, not both"));
            }
            (Some(before), None) => self.place_of(before, catalog)?,
            (None, Some(after)) => self.place_of(after, catalog)? + 1,
            (None, None) => inherited.unwrap_or(self.rules.len()),
        };
        self.rules.insert(place, draft);
        Ok(())
    }

    fn place_of(&self, name: Entry<'a>, catalog: &Catalog) -> Result<usize, RuleError> {
        let word = name.string()?;
        match self.called(word).as_slice() {
            &[at] => Ok(at),
            [] => Err(name.error(catalog.unknown("rule", word, self.rules.iter().map(Draft::known_as)))),
            several => Err(name.error(format!(
                "{} rules do `{}`; give each a `name` in its own file, to tell them apart",
                several.len(),
                word.escape_debug()
            ))),
        }
    }

    /// The rule with this `name`, or else those that have none and do the action of this name.
    fn called(&self, name: &str) -> Vec<usize> {
        match self.rules.iter().position(|rule| rule.name == Some(name)) {
            Some(at) => vec![at],
            None => (0..self.rules.len()).filter(|&at| self.rules[at].known_as() == name).collect(),
        }
    }
}

impl<'a> Draft<'a> {
    pub(super) fn known_as(&self) -> &'a str {
        self.name.or(self.action.string().ok()).unwrap_or_default()
    }

    /// The conditions as one, if there are any.
    pub(super) fn condition(&self) -> Result<Option<String>, RuleError> {
        let texts = self.conditions.iter().map(Entry::expression).collect::<Result<Vec<_>, _>>()?;
        Ok(match texts.as_slice() {
            [] => None,
            &[only] => Some(only.to_owned()),
            _ => Some(format!("({})", texts.join(") && ("))),
        })
    }

    /// What it says on one line, whatever its layout was.
    pub(super) fn gist(&self) -> Result<String, RuleError> {
        let quoted = |text: &str| format!("\"{}\"", on_one_line(text));
        let listed = |entry: &Entry<'_>| {
            let elements =
                entry.elements().iter().map(|it| it.expression().map(quoted)).collect::<Result<Vec<_>, _>>();
            elements.map(|elements| elements.join(", "))
        };
        let mut parts = vec![format!("on = [{}]", listed(&self.on)?)];
        parts.extend(self.condition()?.map(|text| format!("if = {}", quoted(&text))));
        parts.push(format!("do = {}", quoted(self.action.string()?)));
        for argument in &self.arguments.0 {
            let (open, close) = if argument.value.get_ref().is_array() { ("[", "]") } else { ("", "") };
            parts.push(format!("with.{} = {open}{}{close}", argument.key, listed(argument)?));
        }
        Ok(parts.join(", "))
    }

    fn whole(header: Entry<'a>, rule: &Entries<'a>) -> Result<Self, RuleError> {
        let required = |key| rule.get(key).ok_or_else(|| header.error(format!("this rule has no `{key}`")));
        Ok(Self {
            header,
            name: rule.get("name").map(|name| name.string()).transpose()?,
            on: required("on")?,
            conditions: rule.get("if").into_iter().collect(),
            action: required("do")?,
            arguments: rule.table("with")?,
        })
    }

    /// With what `rule` gives in place of its own.
    fn changed(mut self, header: Entry<'a>, rule: &Entries<'a>) -> Result<Self, RuleError> {
        (self.header, self.on) = (header, rule.get("on").unwrap_or(self.on));
        if let Some(condition) = rule.get("if") {
            self.conditions = vec![condition];
        }
        rule.table("with")?.0.into_iter().for_each(|argument| self.arguments.put(argument));
        Ok(self)
    }
}

fn choices_of<'a>(file: &Entries<'a>) -> Entries<'a> {
    Entries(CHOICES.iter().filter_map(|(key, _)| file.get(key)).collect())
}

/// Each `[[rule]]`, and its entries.
fn rules_of<'a>(file: &Entries<'a>) -> Result<Vec<(Entry<'a>, Entries<'a>)>, RuleError> {
    if let Some(list) = file.get("rule").filter(|list| !list.value.get_ref().is_array()) {
        return Err(list.wrong_type("a list, written `[[rule]]`"));
    }
    let (mut rules, mut names) = (Vec::new(), BTreeSet::new());
    for header in file.list("rule") {
        let rule = header.table()?;
        if let Some(stray) = ["extends", "remove", "require"].into_iter().find_map(|key| rule.get(key)) {
            return Err(stray.key_error(format!("`{}` belongs at the top of the file", stray.key)));
        }
        rule.allow_only("key", &RULE_KEYS)?;
        if let Some(name) = rule.get("name")
            && !names.insert(name.string()?)
        {
            return Err(name.error("an earlier rule of this file has the same name"));
        }
        rules.push((header, rule));
    }
    Ok(rules)
}

fn needs_a_base(entries: &Entries<'_>, keys: &[&str]) -> Result<(), RuleError> {
    let Some(entry) = keys.iter().find_map(|key| entries.get(key)) else { return Ok(()) };
    Err(entry.key_error(format!(
        "`{}` is for the rules of another file, and this one has no `extends`",
        entry.key
    )))
}
