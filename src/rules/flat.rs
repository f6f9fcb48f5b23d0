//! An outline written out as one rule file that extends nothing, with the comments of its parts.
//!
//! This is what nodes store and send, so a cluster's rules never depend on a file, or on a release's built-in ones.

use super::entry::{Entries, Entry};
use super::error::RuleError;
use super::outline::{Draft, Outline};

pub(super) fn text(outline: &Outline<'_>) -> Result<String, RuleError> {
    let mut text: String = outline.description.iter().chain(&outline.choices.0).map(line).collect();
    if !outline.requirements.is_empty() {
        let conditions: Vec<&str> = outline.requirements.iter().map(Entry::raw).collect();
        text += &format!("require = [{}]\n", conditions.join(", "));
    }
    text += &section("params", &outline.parameters);
    text += &section("define", &outline.definitions);
    for draft in &outline.rules {
        text += &rule(draft)?;
    }
    Ok(text.trim_start().to_owned())
}

fn section(title: &str, entries: &Entries<'_>) -> String {
    if entries.0.is_empty() {
        return String::new();
    }
    let commented = |entry: &Entry<'_>| comments_above(entry, entry.key_at) + &line(entry);
    format!("\n[{title}]\n{}", entries.0.iter().map(commented).collect::<String>())
}

fn rule(draft: &Draft<'_>) -> Result<String, RuleError> {
    let quoted = |text: &str| toml::Value::from(text).to_string();
    let mut text = format!("\n{}[[rule]]\n", comments_above(&draft.header, draft.header.value.span().start));
    if let Some(name) = draft.name {
        text += &format!("name = {}\n", quoted(name));
    }
    text += &line(&draft.on);
    match draft.conditions.as_slice() {
        [only] => text += &line(&Entry { key: "if", ..*only }),
        _ => text.extend(draft.condition()?.map(|all| format!("if = {}\n", quoted(&all)))),
    }
    text += &line(&draft.action);
    text.extend(
        draft.arguments.0.iter().map(|argument| format!("with.{} = {}\n", argument.key, argument.raw())),
    );
    Ok(text)
}

/// With the comment that ends its line.
fn line(entry: &Entry<'_>) -> String {
    let rest = entry.source.text[entry.value.span().end..].lines().next().unwrap_or_default();
    let comment = if rest.trim_start().starts_with('#') { rest } else { "" };
    format!("{} = {}{comment}\n", entry.key, entry.raw())
}

/// The comments between the line at `offset` and whatever is before it.
fn comments_above(entry: &Entry<'_>, offset: usize) -> String {
    let before = entry.source.text[..offset].trim_end_matches([' ', '\t']);
    let is_comment = |line: &&str| line.starts_with('#') || line.is_empty();
    let mut lines: Vec<&str> = before.lines().rev().map(str::trim).take_while(is_comment).collect();
    lines.reverse();
    lines.into_iter().skip_while(|line| line.is_empty()).map(|line| format!("{line}\n")).collect()
}
