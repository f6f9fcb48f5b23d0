//! What was read in one way though it may have been meant in another, so that the user can be told.

use std::collections::{BTreeMap, BTreeSet};

/// How many lines are kept to show for each remark.
const EXAMPLES: usize = 5;
/// And how much is kept of the names of fields that are not used.
const MAX_UNUSED: usize = 32;
const MAX_NAME_LEN: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Remark {
    AboveHeader,
    NoKey,
    PaddedKey,
    TabInList,
    StrayQuote,
    Trimmed,
    TimeToLive,
}

impl Remark {
    /// What is counted.
    pub(crate) fn subject(self) -> &'static str {
        match self {
            Self::AboveHeader => "lines above the header left out",
            Self::NoKey => "rows with no key left out",
            Self::PaddedKey => "keys that start or end with a space, kept as they are",
            Self::TabInList => "lines with a tab, each taken whole as a key",
            Self::StrayQuote => "rows with a quote that opens a cell and does not end it, kept as typed",
            Self::Trimmed => "rows with spaces around a cell, which were taken off as in the header",
            Self::TimeToLive => "rows whose `ttl` was taken as the seconds until the key expires",
        }
    }

    /// How to get the other reading.
    pub(crate) fn advice(self) -> Option<&'static str> {
        match self {
            Self::TabInList => Some(
                "to read a key and a value, give --format tsv --no-header. Plain `pgrid range` escapes what it \
                 cannot print, so to copy keys use `pgrid range --format jsonl`",
            ),
            Self::Trimmed => Some("to keep them, take those out of the header"),
            Self::TimeToLive => Some("to leave it unused, name the values with --value-column"),
            _ => None,
        }
    }
}

/// How many rows are of some kind, and where the first few are.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    pub rows: usize,
    pub first_lines: Vec<u64>,
    last_line: u64,
}

impl Tally {
    /// A row counts once, however many of its cells are of the kind.
    pub(crate) fn add(&mut self, line: u64) {
        if line == self.last_line {
            return;
        }
        self.last_line = line;
        self.rows += 1;
        if self.first_lines.len() < EXAMPLES {
            self.first_lines.push(line);
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Notes {
    remarks: BTreeMap<Remark, Tally>,
    unused: BTreeSet<String>,
}

impl Notes {
    pub(super) fn add(&mut self, remark: Remark, line: u64) {
        self.remarks.entry(remark).or_default().add(line);
    }

    pub(super) fn add_unused(&mut self, name: &str) {
        let name = &name[..name.floor_char_boundary(MAX_NAME_LEN)];
        if self.unused.len() < MAX_UNUSED && !self.unused.contains(name) {
            self.unused.insert(name.to_owned());
        }
    }

    /// The first few columns or fields that nothing was taken from.
    pub(crate) fn unused(&self) -> impl Iterator<Item = &str> {
        self.unused.iter().map(String::as_str)
    }

    pub(crate) fn rows(&self, remark: Remark) -> usize {
        self.remarks.get(&remark).map_or(0, |tally| tally.rows)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Remark, &Tally)> {
        self.remarks.iter().map(|(&remark, tally)| (remark, tally))
    }
}
