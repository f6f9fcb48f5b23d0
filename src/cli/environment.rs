//! Variables that look like settings, and are none.

use std::collections::BTreeSet;
use std::fmt;

use clap::Command;

use crate::rules::nearest;

const PREFIX: &str = "PGRID_";

pub(super) struct Unknown {
    name: String,
    /// The setting that it is surely a misspelling of.
    meant: Option<String>,
}

impl Unknown {
    /// Those in the environment that no part of `command` reads.
    pub(super) fn variables(command: &Command) -> Vec<Self> {
        let names = std::env::vars_os().map(|(name, _)| name.to_string_lossy().into_owned());
        Self::among(names, &settings_of(command))
    }

    pub(super) fn is_misspelt(&self) -> bool {
        self.meant.is_some()
    }

    fn among(names: impl Iterator<Item = String>, known: &BTreeSet<String>) -> Vec<Self> {
        let looks_like_ours = |name: &String| name.to_ascii_uppercase().starts_with(PREFIX);
        let unknown =
            names.filter(|name| looks_like_ours(name) && !known.contains(name) && !is_service_link(name));
        let judge = |name: String| {
            let allowed_edits = if name.len() - PREFIX.len() < 6 { 1 } else { 2 };
            let near =
                nearest(&name, known.iter().map(String::as_str)).filter(|&(edits, _)| edits <= allowed_edits);
            Self { meant: near.map(|(_, meant)| meant.to_owned()), name }
        };
        unknown.map(judge).collect()
    }
}

impl fmt::Display for Unknown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the variable {} is not a setting", self.name.escape_debug())?;
        self.meant.iter().try_for_each(|meant| write!(f, "; did you mean {meant}?"))
    }
}

fn settings_of(command: &Command) -> BTreeSet<String> {
    let own = command.get_arguments().filter_map(|argument| Some(argument.get_env()?.to_str()?.to_owned()));
    own.chain(command.get_subcommands().flat_map(settings_of)).collect()
}

/// Kubernetes makes these for each service whose name begins with `pgrid`.
fn is_service_link(name: &str) -> bool {
    name.split('_').skip(1).any(|word| ["SERVICE", "PORT"].contains(&word))
}

#[test]
fn only_a_near_miss_is_taken_for_a_misspelling() {
    let known = BTreeSet::from(
        ["PGRID_JOIN", "PGRID_PASSWORD", "PGRID_PASSWORD_FILE", "PGRID_HTTP"].map(String::from),
    );
    let names = "PGRID_JOIN PGRID_JOINS pgrid_join PGRID_PASSWD PGRID_PASSWORDFILE PGRID_BIN PGRID_ PATH PGRID_PORT \
                 PGRID_PORT_7379_TCP_ADDR PGRID_SERVICE_HOST PGRID_HTTP_SERVICE_PORT_HTTP PGRID_HTTP_PORT";
    let found = Unknown::among(names.split(' ').map(String::from), &known);
    assert_eq!(
        Vec::from_iter(found.iter().map(|unknown| (&*unknown.name, unknown.meant.as_deref()))),
        [
            ("PGRID_JOINS", Some("PGRID_JOIN")),
            ("pgrid_join", Some("PGRID_JOIN")),
            ("PGRID_PASSWD", Some("PGRID_PASSWORD")),
            ("PGRID_PASSWORDFILE", Some("PGRID_PASSWORD_FILE")),
            ("PGRID_BIN", None),
            ("PGRID_", None),
        ]
    );
}
