//! The file that `pgrid rules new` writes.

use super::style::wrapped;
use crate::rules::Rules;

const POLICY: &str = r#"
# Change the policy: how many copies the range `r` has. `p_fits` and `q_fits` say where they belong.
[define]
# r_wanted = "if(r_under('sys/'), 5, replicas)"
"#;

/// A variant of `base`, which is to be `path`. It changes nothing until its comments are taken up.
pub(super) fn variant_of(base: &Rules, path: &str) -> String {
    let name = base.name();
    let names: Vec<&str> = base.rule_names().collect();
    let example = names
        .iter()
        .find(|rule| ["shift", "shedToLighter"].contains(rule))
        .or(names.last())
        .copied()
        .unwrap_or_default();
    let comment =
        |text: &str| wrapped(text, 98).lines().map(|line| format!("# {line}\n")).collect::<String>();
    let parameters: String = parameter_lines(base).map(|line| format!("# {line}\n")).collect();
    let policy = if base.is_agreed() { POLICY } else { "" };
    format!(
        r#"# Take the `#` off a line below, and see what changes:
#   pgrid rules check {path} --try
#   pgrid compare {name} {path} --report compared.html

description = "A variant of {name}"
extends = "{name}"   # `pgrid rules show {name}` prints its rules

# Drop rules by name:
# remove = ["{example}"]

[params]
{parameters}{policy}
{}# [[rule]]
# name = "{example}"
# and = "random() < 0.5"   # narrows its condition; `if` replaces it, and `on` its events

# Add a rule. It comes last, unless it has `before` or `after`.
# [[rule]]
# on = "neighbour"
# if = "round % 10 == 0"
# do = "refExchange"
"#,
        comment(&format!("Change a rule by its name. They are {}.", names.join(", "))),
        path = path.escape_debug(),
    )
}

/// A built-in file has one on each line of `[params]`, with what it is for.
fn parameter_lines(base: &Rules) -> impl Iterator<Item = &str> {
    let section = base.text().lines().skip_while(|line| *line != "[params]").skip(1);
    section.take_while(|line| line.contains('='))
}
