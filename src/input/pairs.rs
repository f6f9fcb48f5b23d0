//! Keys with their values, read a row at a time from a file of any format.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::json::{self, Object};
use super::table::Table;
use super::text::{Text, is_line_end};
use super::{Encoding, InputError, Notes, Remark};
use crate::key::{Bytes, Key, MAX_KEY_LEN, MAX_VALUE_LEN};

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
    pub key: Option<&'a str>,
    pub value: ValueColumn<'a>,
    pub has_header: bool,
}

/// Which column or field has the values.
#[derive(Clone, Copy)]
pub(crate) enum ValueColumn<'a> {
    Named(&'a str),
    /// The one called `value`, or a table's only other one.
    Evident,
    /// Only keys are wanted, so the file need have no values.
    Unwanted,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Row {
    /// Where the row starts.
    pub line: u64,
    pub key: Key,
    pub value: Bytes,
    /// When the key expires, in Unix milliseconds.
    pub deadline: Option<u64>,
}

pub(crate) struct Reader {
    source: Source,
    notes: Notes,
}

enum Source {
    List(Text),
    Json { text: Text, key: String, value: String },
    Table(Table),
}

impl Reader {
    /// The file at `path`, or standard input for `-`.
    pub(crate) fn open(path: &Path, layout: Layout<'_>) -> Result<Self, InputError> {
        let file: Box<dyn Read> =
            if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        Self::new(file, Layout { format: layout.format.or(Format::of_path(path)), ..layout })
    }

    pub(super) fn new(file: Box<dyn Read>, layout: Layout<'_>) -> Result<Self, InputError> {
        let (mut text, mut notes) = (Text::open(file, layout.encoding)?, Notes::default());
        let format = match layout.format {
            Some(format) => format,
            None => match Format::of_start(text.peek(Format::TELLING_LEN)?) {
                Format::Lines if layout.implies_columns() => Format::Csv,
                evident => evident,
            },
        };
        let delimiter = if format == Format::Tsv { b'\t' } else { b',' };
        let source = match format {
            Format::Lines => Source::List(text),
            Format::Jsonl => {
                let value = match layout.value {
                    ValueColumn::Named(name) => name,
                    ValueColumn::Evident => "value",
                    ValueColumn::Unwanted => layout.key_name(),
                };
                Source::Json { text, key: layout.key_name().to_owned(), value: value.to_owned() }
            }
            _ if layout.has_header => Source::Table(open_table(text, layout, delimiter, &mut notes)?),
            _ => Source::Table(Table::of_pairs(text, delimiter)),
        };
        Ok(Self { source, notes })
    }

    /// The next row, if there is one. An error ends the file.
    pub(crate) fn read(&mut self) -> Result<Option<Row>, InputError> {
        let row = match &mut self.source {
            Source::List(text) => list_row(text, &mut self.notes)?,
            Source::Json { text, key, value } => json_row(text, key, value)?,
            Source::Table(table) => table_row(table, &mut self.notes)?,
        };
        if let Some(row) = row.as_ref().filter(|row| row.key.trim_ascii().len() < row.key.len()) {
            self.notes.add(Remark::PaddedKey, row.line);
        }
        Ok(row)
    }

    /// About the rows that have been read.
    pub(crate) fn into_notes(self) -> Notes {
        self.notes
    }
}

impl Format {
    /// How much of a file [`Self::of_start`] should be shown.
    const TELLING_LEN: usize = 256;

    pub(crate) fn of_path(path: &Path) -> Option<Self> {
        match path.extension()?.to_ascii_lowercase().to_str()? {
            "csv" => Some(Self::Csv),
            "tsv" | "tab" => Some(Self::Tsv),
            "jsonl" | "ndjson" | "json" => Some(Self::Jsonl),
            _ => None,
        }
    }

    /// Tells what `export` writes from a plain list, for files with no telling name.
    fn of_start(start: &[u8]) -> Self {
        // A bracket alone says little, as keys such as `{user1}:name` show. Arrays count as JSON so that
        // they are refused, and not taken for a list.
        let dense: Vec<u8> = start.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
        if ["{\"", "{'", "[{\"", "[\"", "[[\""].iter().any(|json| dense.starts_with(json.as_bytes())) {
            return Self::Jsonl;
        }
        let first_line = start.trim_ascii_start().split(|&byte| is_line_end(byte)).next().unwrap_or_default();
        match first_line.to_ascii_lowercase().trim_ascii_end() {
            b"key,value" | b"key;value" => Self::Csv,
            b"key\tvalue" => Self::Tsv,
            _ => Self::Lines,
        }
    }
}

impl Layout<'_> {
    fn key_name(&self) -> &str {
        self.key.unwrap_or("key")
    }

    fn implies_columns(&self) -> bool {
        self.key.is_some() || matches!(self.value, ValueColumn::Named(_)) || !self.has_header
    }
}

impl Row {
    fn new(line: u64, key: &[u8], value: &[u8]) -> Result<Self, InputError> {
        for (what, len, limit) in [("key", key.len(), MAX_KEY_LEN), ("value", value.len(), MAX_VALUE_LEN)] {
            if len > limit {
                return Err(InputError::at(
                    line,
                    format!("this {what} is longer than the limit of {limit} bytes"),
                ));
            }
        }
        Ok(Self { line, key: key.into(), value: value.into(), deadline: None })
    }
}

fn open_table(text: Text, layout: Layout<'_>, delimiter: u8, notes: &mut Notes) -> Result<Table, InputError> {
    let advice = match layout.value {
        ValueColumn::Unwanted => "say which column holds the keys, with --column NAME",
        _ => "name the columns with --column and --value-column, or give --no-header",
    };
    let advise = |error: InputError| error.advising("unknown column", advice);
    let mut table = Table::open(text, layout.key_name(), delimiter, notes).map_err(advise)?;
    match layout.value {
        ValueColumn::Named(name) => table.choose_value(Some(name)).map_err(advise)?,
        ValueColumn::Evident => table.choose_value(None).map_err(advise)?,
        ValueColumn::Unwanted => {}
    }
    Ok(table)
}

fn list_row(text: &mut Text, notes: &mut Notes) -> Result<Option<Row>, InputError> {
    let Some((line, key)) = text.read_line(MAX_KEY_LEN)? else { return Ok(None) };
    if key.contains(&b'\t') {
        notes.add(Remark::TabInList, line);
    }
    Row::new(line, &key, &key).map(Some)
}

fn json_row(text: &mut Text, key: &str, value: &str) -> Result<Option<Row>, InputError> {
    let Some((line, typed)) = text.read_line(json::MAX_LINE_LEN)? else { return Ok(None) };
    let refuse = |problem: String| InputError::at(line, problem);
    let object = Object::parse(&typed).map_err(refuse)?;
    let row = Row::new(line, &object.bytes(key).map_err(refuse)?, &object.bytes(value).map_err(refuse)?)?;
    Ok(Some(Row { deadline: object.deadline().map_err(refuse)?, ..row }))
}

fn table_row(table: &mut Table, notes: &mut Notes) -> Result<Option<Row>, InputError> {
    while let Some((line, [key, value])) = table.read_row(notes)? {
        if !key.trim_ascii().is_empty() {
            return Row::new(line, &key, &value).map(Some);
        }
        notes.add(Remark::NoKey, line);
    }
    Ok(None)
}
