//! From the text of a rule file, and of those that it extends, to compiled rules.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use super::catalog::Catalog;
use super::compiler::{Compiler, Needs};
use super::condition::on_one_line;
use super::entry::{Entries, Entry};
use super::error::RuleError;
use super::flat;
use super::names::Names;
use super::outline::Outline;
use super::rule::Rule;
use super::settings::Settings;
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
    pub definitions: Vec<(String, String)>,
    pub rules: Vec<Rule>,
    /// How many of them are the file's. The others keep further copies.
    pub own_rules: usize,
    /// For each event, its rules in file order.
    pub by_event: Vec<Vec<usize>>,
    pub needs: Needs,
    pub warnings: Vec<String>,
    /// Made when it is first wanted.
    pub digest: OnceLock<u64>,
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
    (0..base).rev().try_for_each(|at| outline.extend(&entries(at), catalog))?;
    let description = outline.description.map(|entry| entry.string()).transpose()?;

    let mut compiler = Compiler::new(catalog, Names::of(&outline, &overrides, catalog)?);
    let is_empty_on_purpose = base == 0 && entries(0).get("rule").is_some();
    if outline.rules.is_empty() && !is_empty_on_purpose {
        return Err(own.error(0, "there is no `[[rule]]` in this file"));
    }
    outline.rules.iter().try_for_each(|draft| compiler.add(draft))?;
    let warnings = compiler.names.unused_parameters(own)?;
    add_copy_rules(&mut compiler, catalog)?;

    let text = if base == 0 { own.text.clone() } else { flat::text(&outline)? };
    if text.len() > MAX_FILE_LEN {
        return Err(RuleError::too_long(&format!("{}, with what it extends", own.name)));
    }
    let Compiler { names, rules, by_event, needs, .. } = compiler;
    Ok(Compiled {
        files: files.clone(),
        text,
        overrides,
        catalog: catalog.clone(),
        description: description.unwrap_or_default().to_owned(),
        settings: names.settings,
        parameters: names.parameters,
        definitions: outline.definitions.0.iter().map(name_and_text).collect::<Result<_, _>>()?,
        own_rules: outline.rules.len(),
        rules,
        by_event,
        needs,
        warnings,
        digest: OnceLock::new(),
    })
}

fn name_and_text(definition: &Entry<'_>) -> Result<(String, String), RuleError> {
    Ok((definition.key.to_owned(), on_one_line(definition.expression()?)))
}

/// If the file needs them. They see the settings, and none of the file's own names.
fn add_copy_rules(compiler: &mut Compiler<'_>, catalog: &Catalog) -> Result<(), RuleError> {
    let picks_first_owners =
        compiler.rules.iter().any(|rule| catalog.actions[rule.action].picks_first_owners);
    let are_needed = picks_first_owners && compiler.names.settings.replicas > 1;
    let Some(shared) = catalog.copy_rules.filter(|_| are_needed) else { return Ok(()) };
    compiler.names.keep_only_settings();
    let source = Source::new(shared.name, shared.text)?;
    let table = source.parse()?;
    Outline::of(&Entries::of(&source, &table))?.rules.iter().try_for_each(|draft| compiler.add(draft))
}
