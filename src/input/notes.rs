//! What was read in one way though it may have been meant in another, so that the user can be told.

use std::collections::BTreeMap;

/// How many lines are kept to show for each remark.
const EXAMPLES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Remark {
    AboveHeader,
    NoKey,
    PaddedKey,
    TabInList,
    StrayQuote,
    QuotesTakenOff,
    SeveralLines,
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
            Self::QuotesTakenOff => "rows with quotes around a cell, which were taken off",
            Self::SeveralLines => "rows in which quotes join several lines into one cell",
        }
    }

    /// How to get the other reading.
    pub(crate) fn advice(self) -> Option<&'static str> {
        match self {
            Self::TabInList => Some(
                "to read a key and a value, give --format tsv --no-header. Plain `pgrid range` escapes what it \
                 cannot print, so to copy keys use `pgrid range --format jsonl`",
            ),
            Self::QuotesTakenOff | Self::SeveralLines => {
                Some("if the quotes are data, double them and put quotes around the cell")
            }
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
pub(crate) struct Notes(BTreeMap<Remark, Tally>);

impl Notes {
    pub(super) fn add(&mut self, remark: Remark, line: u64) {
        self.0.entry(remark).or_default().add(line);
    }

    pub(crate) fn rows(&self, remark: Remark) -> usize {
        self.0.get(&remark).map_or(0, |tally| tally.rows)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Remark, &Tally)> {
        self.0.iter().map(|(&remark, tally)| (remark, tally))
    }
}
