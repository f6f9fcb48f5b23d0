//! How a file is laid out, as far as the user says or the file shows.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::records::{Quotes, first_row};
use super::text::is_line_end;
use super::{Encoding, InputError};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Format {
    Csv,
    Tsv,
    Jsonl,
    /// A key on each line, which is also its value.
    Lines,
}

/// How to read a file. What is not given follows from the file.
#[derive(Clone, Copy)]
pub(crate) struct Layout<'a> {
    pub format: Option<Format>,
    pub encoding: Encoding,
    pub quotes: Option<Quotes>,
    /// With no header, columns go by their numbers, from 1.
    pub key: Option<&'a str>,
    pub value: ValueColumn<'a>,
    pub has_header: bool,
}

/// Which column or field has the values.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ValueColumn<'a> {
    Named(&'a str),
    /// The one called `value`, or a table's only other one.
    Evident,
    /// Only keys are wanted, so the file need have no values, and its deadlines are not read.
    Unwanted,
}

impl Format {
    pub(crate) fn of_path(path: &Path) -> Option<Self> {
        match path.extension()?.to_ascii_lowercase().to_str()? {
            "csv" => Some(Self::Csv),
            "tsv" | "tab" => Some(Self::Tsv),
            "jsonl" | "ndjson" | "json" => Some(Self::Jsonl),
            _ => None,
        }
    }

    pub(crate) fn delimiter(self) -> Option<u8> {
        match self {
            Self::Csv => Some(b','),
            Self::Tsv => Some(b'\t'),
            Self::Jsonl | Self::Lines => None,
        }
    }
}

impl Layout<'_> {
    /// How much of a file [`Self::format_of`] should be shown.
    pub(super) const TELLING_LEN: usize = 4096;

    pub(super) fn key_name(&self) -> &str {
        self.key.unwrap_or("key")
    }

    /// In a file that was made for another purpose, a `ttl` may be data like any other.
    pub(super) fn reads_ttl(&self) -> bool {
        self.key.is_none() && self.value == ValueColumn::Evident
    }

    /// Tells what `export` writes from a plain list, for files with no telling name.
    pub(super) fn format_of(&self, start: &[u8]) -> Result<Format, InputError> {
        // A bracket alone says little, as keys such as `{user1}:name` show. Arrays count as JSON so that
        // they are refused, and not taken for a list.
        let dense: Vec<u8> = start.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
        if ["{\"", "{'", "[{\"", "[\"", "[[\""].iter().any(|json| dense.starts_with(json.as_bytes())) {
            return Ok(Format::Jsonl);
        }
        let mut lines = Vec::from_iter(start.split(|&byte| is_line_end(byte)));
        lines.pop_if(|_| start.len() == Self::TELLING_LEN);
        lines.retain(|line| !line.trim_ascii().is_empty());
        let kinds =
            [(b'\t', Format::Tsv, "tab"), (b',', Format::Csv, "comma"), (b';', Format::Csv, "semicolon")];
        if let Some((_, format, _)) =
            kinds.iter().find(|(by, ..)| lines.iter().any(|line| is_header(line, *by)))
        {
            return Ok(*format);
        }
        if self.key.is_some() || matches!(self.value, ValueColumn::Named(_)) || !self.has_header {
            return Ok(Format::Csv);
        }
        // Keys that all have a comma do no harm in a simulation.
        let is_in_each = |by: &u8| !lines.is_empty() && lines.iter().all(|line| line.contains(by));
        match kinds.iter().find(|(by, ..)| self.value == ValueColumn::Evident && is_in_each(by)) {
            None => Ok(Format::Lines),
            Some((_, format, name)) => Err(InputError::new(format!(
                "each line has a {name}, so this may be a table or a list of keys. For a key and a value on each line, \
                 give --format {} --no-header, and for a list --format lines",
                if *format == Format::Tsv { "tsv" } else { "csv" }
            ))),
        }
    }
}

fn is_header(line: &[u8], delimiter: u8) -> bool {
    if !line.contains(&delimiter) {
        return false;
    }
    let cells = first_row(line, delimiter, Some(Quotes::Strip));
    ["key", "value"]
        .iter()
        .all(|name| cells.iter().any(|cell| cell.trim_ascii().eq_ignore_ascii_case(name.as_bytes())))
}
