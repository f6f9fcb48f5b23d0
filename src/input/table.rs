//! The columns of a CSV or TSV file. The header gives away the delimiter, and where the table starts.

use std::collections::BTreeSet;

use csv::ByteRecord;

use super::deadline::{Deadline, EXPIRES_AT, TTL};
use super::layout::{Layout, ValueColumn};
use super::records::{Quotes, Record, Records, first_row};
use super::text::Text;
use super::{InputError, Notes, Remark, Row};
use crate::rules::unknown;

const DELIMITERS: [u8; 4] = [b'|', b';', b'\t', b','];
/// How far down the header may be, below titles and notes.
const HEADER_LINES: usize = 50;
const MAX_HEADER_LEN: usize = 1 << 20;
const MARK: &[u8] = "\u{feff}".as_bytes();

pub(super) struct Table {
    records: Records,
    columns: Columns,
}

/// Where things are in a row.
#[derive(Default)]
struct Columns {
    count: usize,
    key: usize,
    value: usize,
    expires_at: Option<usize>,
    ttl: Option<usize>,
    /// The header has spaces around its names, so those around a cell are no part of it either.
    are_padded: bool,
}

struct Header {
    names: Vec<String>,
    line: u64,
}

impl Table {
    /// The `likely` delimiter wins if no other gives more columns.
    pub(super) fn open(
        mut text: Text,
        layout: &Layout<'_>,
        likely: u8,
        notes: &mut Notes,
    ) -> Result<Self, InputError> {
        if !layout.has_header {
            let (delimiter, first) = find_delimiter(&mut text, likely, layout.quotes)?;
            let columns = Columns::by_number(layout, &first)
                .map_err(|problem| InputError::at(text.line_at(0), problem))?;
            return Ok(Self { records: Records::new(text, delimiter, layout.quotes), columns });
        }
        let delimiter = seek_header(&mut text, layout.key_name(), likely, notes)?;
        let mut records = Records::new(text, delimiter, layout.quotes);
        let row = records.read()?.ok_or_else(|| InputError::new("there is no header"))?;
        let names = (0..row.len()).map(|column| row.text(column).map(name_in)).collect::<Result<_, _>>()?;
        let header = Header { names, line: row.line() };
        let columns = Columns {
            are_padded: (0..row.len()).any(|column| row.is_padded(column)),
            ..header.columns(layout)?
        };
        if layout.value != ValueColumn::Unwanted {
            let used = [Some(columns.key), Some(columns.value), columns.expires_at, columns.ttl];
            let unused = header
                .names
                .iter()
                .enumerate()
                .filter(|(at, name)| !used.contains(&Some(*at)) && !name.is_empty());
            unused.for_each(|(_, name)| notes.add_unused(name));
        }
        Ok(Self { records, columns })
    }

    /// The next row that has a key.
    pub(super) fn read_row(&mut self, notes: &mut Notes) -> Result<Option<Row>, InputError> {
        while let Some(row) = self.records.read()? {
            if (0..row.len()).all(|column| row.content(column).trim_ascii().is_empty()) {
                continue;
            }
            self.columns.check(&row)?;
            let key = self.columns.cell(&row, self.columns.key, notes)?;
            if key.trim_ascii().is_empty() {
                notes.add(Remark::NoKey, row.line());
                continue;
            }
            let pair = Row::new(row.line(), key, self.columns.cell(&row, self.columns.value, notes)?)?;
            let deadline =
                self.columns.deadline(&row).map_err(|problem| InputError::at(row.line(), problem))?;
            return Ok(Some(Row { deadline, ..pair }));
        }
        Ok(None)
    }
}

impl Columns {
    /// Unless one is named, there are two: the key and the value.
    fn by_number(layout: &Layout<'_>, first_row: &ByteRecord) -> Result<Self, String> {
        let count = first_row.len().max(2);
        let number = |typed: &str| match typed.parse::<usize>() {
            Ok(number) if (1..=count).contains(&number) => Ok(number - 1),
            _ => Err(format!(
                "with no header, a column is a number from 1 to {count}, and not `{}`",
                typed.escape_debug()
            )),
        };
        let key = layout.key.map_or(Ok(0), number)?;
        let is_a_pair = key < 2 && first_row.iter().skip(2).all(|cell| cell.trim_ascii().is_empty());
        let (value, count) = match layout.value {
            ValueColumn::Named(typed) => (number(typed)?, count),
            ValueColumn::Unwanted => (key, count),
            ValueColumn::Evident if is_a_pair => (1 - key, 2),
            ValueColumn::Evident => {
                return Err(format!(
                    "the first row has {count} cells; say which hold the keys and the values, as in --column 1 --value-column 2"
                ));
            }
        };
        Ok(Self { count, key, value, ..Self::default() })
    }

    /// Looks in every column for what could shift the cells.
    fn check(&self, row: &Record<'_>) -> Result<(), InputError> {
        let refuse = |problem: String| Err(InputError::at(row.line(), problem));
        if self.are_padded && (0..row.len()).any(|column| row.has_stray_quote(column)) {
            return refuse(
                "a quote has a space beside it, so it does not enclose its cell; take out the spaces around the \
                 delimiters, or give --quotes keep"
                    .to_owned(),
            );
        }
        let has_surplus = (self.count..row.len()).any(|column| !row.content(column).trim_ascii().is_empty());
        if has_surplus || row.len() <= self.key.max(self.value) {
            return refuse(format!(
                "this row has {} cells, and the table has {} columns",
                row.len(),
                self.count
            ));
        }
        Ok(())
    }

    fn cell<'a>(&self, row: &Record<'a>, column: usize, notes: &mut Notes) -> Result<&'a [u8], InputError> {
        let content = row.text(column)?;
        if row.has_stray_quote(column) {
            notes.add(Remark::StrayQuote, row.line());
        }
        if self.are_padded && row.is_padded(column) {
            notes.add(Remark::Trimmed, row.line());
            return Ok(content.trim_ascii());
        }
        Ok(content)
    }

    fn deadline(&self, row: &Record<'_>) -> Result<Option<Deadline>, String> {
        let [expires_at, ttl] =
            [self.expires_at, self.ttl].map(|column| Some(String::from_utf8_lossy(row.content(column?))));
        if let Some(typed) = expires_at.as_ref().filter(|typed| typed.contains("E+")) {
            return Err(format!(
                "`{EXPIRES_AT}` is {}, as a spreadsheet rounds it; give that column a format with all its digits",
                typed.escape_debug()
            ));
        }
        Deadline::read(expires_at.as_deref(), ttl.as_deref())
    }
}

impl Header {
    /// Unless it is named, the value is the column `value`, or else the only other one, or else the key.
    fn columns(&self, layout: &Layout<'_>) -> Result<Columns, InputError> {
        let (count, key) = (self.names.len(), self.column(layout.key_name())?);
        let beside_the_key =
            |name| Ok::<_, InputError>(self.optional_column(name)?.filter(|&column| column != key));
        let (value, expires_at, ttl) = match layout.value {
            ValueColumn::Unwanted => (key, None, None),
            ValueColumn::Named(name) => (self.column(name)?, beside_the_key(EXPIRES_AT)?, None),
            ValueColumn::Evident => {
                let expires_at = beside_the_key(EXPIRES_AT)?;
                let is_other =
                    |&at: &usize| at != key && Some(at) != expires_at && !self.names[at].is_empty();
                let value = match Vec::from_iter((0..count).filter(is_other))[..] {
                    [] => key,
                    [only] => only,
                    _ => self.column("value")?,
                };
                (value, expires_at, if layout.reads_ttl() { beside_the_key(TTL)? } else { None })
            }
        };
        let [expires_at, ttl] = [expires_at, ttl].map(|column| column.filter(|&column| column != value));
        Ok(Columns { count, key, value, expires_at, ttl, are_padded: false })
    }

    fn column(&self, name: &str) -> Result<usize, InputError> {
        let refusal = || unknown("column", name, self.names.iter().map(String::as_str));
        self.optional_column(name)?.ok_or_else(|| InputError::at(self.line, refusal()))
    }

    fn optional_column(&self, name: &str) -> Result<Option<usize>, InputError> {
        match find(&self.names, name) {
            Some(at) if self.names[at + 1..].contains(&self.names[at]) => Err(InputError::at(
                self.line,
                format!("two columns are called `{}`", self.names[at].escape_debug()),
            )),
            found => Ok(found),
        }
    }
}

/// Moves to the first row that has the column `key`, and returns its delimiter.
fn seek_header(text: &mut Text, key: &str, likely: u8, notes: &mut Notes) -> Result<u8, InputError> {
    // `--encoding bytes` leaves the mark in, but it is no part of a column's name.
    if text.peek(MARK.len())? == MARK {
        text.pass(MARK.len());
    }
    let (mut seen, mut titles) = (BTreeSet::new(), 0);
    while titles < HEADER_LINES && !text.is_spent()? {
        let len = text.line_len(MAX_HEADER_LEN)?;
        if !text.ahead()[..len].trim_ascii().is_empty() {
            let start = text.peek(MAX_HEADER_LEN)?;
            let readings = DELIMITERS.map(|by| {
                (by, Vec::from_iter(first_row(start, by, Some(Quotes::Strip)).iter().map(name_in)))
            });
            let has_key = |names: &[String]| find(names, key).is_some();
            match readings.into_iter().max_by_key(|(by, names)| (has_key(names), names.len(), *by == likely))
            {
                Some((delimiter, names)) if has_key(&names) => return Ok(delimiter),
                Some((_, names)) if seen.len() < 2 => seen.extend(names),
                _ => {}
            }
            notes.add(Remark::AboveHeader, text.line_at(0));
            titles += 1;
        }
        text.pass_line(len)?;
    }
    Err(InputError::new(unknown("column", key, seen.iter().map(String::as_str))))
}

/// Of a table with no header: the `likely` one, unless its first row has only another. Also returns that row.
fn find_delimiter(
    text: &mut Text,
    likely: u8,
    quotes: Option<Quotes>,
) -> Result<(u8, ByteRecord), InputError> {
    let start = text.peek(MAX_HEADER_LEN)?;
    let mut readings = [likely, b'\t', b';'].into_iter().map(|by| (by, first_row(start, by, quotes)));
    Ok(readings.find(|(_, cells)| cells.len() > 1).unwrap_or((likely, ByteRecord::new())))
}

/// Bytes that are not UTF-8 are spelt as in `\xff`, so that names which differ stay apart.
fn name_in(cell: &[u8]) -> String {
    let mut name = String::new();
    for chunk in cell.utf8_chunks() {
        name += chunk.valid();
        name += &chunk.invalid().escape_ascii().to_string();
    }
    // A space beside the quotes does not hide a column.
    let within_quotes = name.trim().strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    within_quotes.filter(|inner| !inner.contains('"')).unwrap_or(&name).trim().to_owned()
}

/// Unless one is spelt just so, case and what parts the words do not count.
fn find(header: &[String], name: &str) -> Option<usize> {
    let exact = header.iter().position(|cell| cell == name);
    let plain = |name: &str| name.to_lowercase().replace([' ', '_', '-'], "");
    exact.or_else(|| header.iter().position(|cell| plain(cell) == plain(name)))
}
