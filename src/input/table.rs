//! Named columns of a CSV or TSV file. The header gives away the delimiter, and where the table starts.

use std::collections::BTreeSet;

use super::cells::{self, Cell, Quotes};
use super::text::{Text, is_line_end};
use super::{InputError, Notes, Remark};
use crate::rules::unknown;

const DELIMITERS: [u8; 4] = [b'|', b';', b'\t', b','];
/// How far down the header may be, below titles and notes.
const HEADER_LINES: usize = 50;
const MAX_HEADER_LEN: usize = 1 << 20;
const MARK: &[u8] = "\u{feff}".as_bytes();

/// A row's line, and its key and value.
type Pair = (u64, [Vec<u8>; 2]);

pub(super) struct Table {
    text: Text,
    delimiter: u8,
    header: Vec<String>,
    header_line: u64,
    key_column: usize,
    value_column: usize,
}

/// The next row as it would be read with one delimiter, were it the header.
struct Reading {
    delimiter: u8,
    cells: Vec<Cell>,
    names: Vec<String>,
}

impl Table {
    /// The header is the first row that has the column `key`, which gives the values too until another is
    /// chosen. The `likely` delimiter wins if no other gives more columns.
    pub(super) fn open(mut text: Text, key: &str, likely: u8, notes: &mut Notes) -> Result<Self, InputError> {
        let (mut seen, mut titles) = (BTreeSet::new(), 0);
        while titles < HEADER_LINES && !text.is_spent()? {
            let len = text.line_len(MAX_HEADER_LEN)?;
            if !text.ahead()[..len].trim_ascii().is_empty() {
                let has_key = |reading: &Reading| find(&reading.names, key).is_some();
                let best = Reading::all(&mut text)?.into_iter().max_by_key(|reading| {
                    (has_key(reading), reading.names.len(), reading.delimiter == likely)
                });
                match best {
                    Some(header) if has_key(&header) => return Self::below(header, text, key, notes),
                    Some(title) if seen.len() < 2 => seen.extend(title.names),
                    _ => {}
                }
                notes.add(Remark::AboveHeader, text.line_at(0));
                titles += 1;
            }
            text.pass_line(len)?;
        }
        Err(InputError::new(unknown("column", key, seen.iter().map(String::as_str))))
    }

    /// A table that has two columns, and no header.
    pub(super) fn of_pairs(text: Text, delimiter: u8) -> Self {
        Self {
            text,
            delimiter,
            header: vec![String::new(); 2],
            header_line: 0,
            key_column: 0,
            value_column: 1,
        }
    }

    /// Unless it is named, the value is the column `value`, or else the only other one, or else the key.
    pub(super) fn choose_value(&mut self, name: Option<&str>) -> Result<(), InputError> {
        let is_other = |&column: &usize| column != self.key_column && !self.header[column].is_empty();
        let others: Vec<usize> = (0..self.header.len()).filter(is_other).collect();
        self.value_column = match (name, &others[..]) {
            (Some(name), _) => self.column(name)?,
            (None, []) => self.key_column,
            (None, [only]) => *only,
            (None, _) => self.column("value")?,
        };
        Ok(())
    }

    /// The next row that is not blank.
    pub(super) fn read_row(&mut self, notes: &mut Notes) -> Result<Option<Pair>, InputError> {
        while !self.text.is_spent()? {
            let cells = cells::split(&mut self.text, 0, self.delimiter)?;
            self.check(&cells, notes)?;
            let is_blank = cells.iter().all(|cell| self.is_blank(cell));
            let pair = if is_blank { None } else { Some(self.pair_in(&cells, notes)?) };
            self.text.pass_line(cells::end_of(&cells))?;
            if pair.is_some() {
                return Ok(pair);
            }
        }
        Ok(None)
    }

    fn below(header: Reading, text: Text, key: &str, notes: &mut Notes) -> Result<Self, InputError> {
        let Reading { delimiter, cells, names } = header;
        let header_line = text.line_at(0);
        let mut table = Self { text, delimiter, header: names, header_line, key_column: 0, value_column: 0 };
        table.text.check(0..cells::end_of(&cells))?;
        table.check(&cells, notes)?;
        table.text.pass_line(cells::end_of(&cells))?;
        let key_column = table.column(key)?;
        Ok(Self { key_column, value_column: key_column, ..table })
    }

    fn column(&self, name: &str) -> Result<usize, InputError> {
        let refuse = |problem| InputError::at(self.header_line, problem);
        let at = find(&self.header, name)
            .ok_or_else(|| refuse(unknown("column", name, self.header.iter().map(String::as_str))))?;
        if self.header[at + 1..].contains(&self.header[at]) {
            return Err(refuse(format!("two columns are called `{}`", self.header[at].escape_debug())));
        }
        Ok(at)
    }

    /// Looks in every column for what could shift the cells or hide a row.
    fn check(&self, cells: &[Cell], notes: &mut Notes) -> Result<(), InputError> {
        let row = 0..cells::end_of(cells);
        // A bad character of several bytes may have taken a delimiter or a line end with it.
        if self.text.encoding().is_converted() {
            self.text.check(row.clone())?;
        }
        // Many programs write TSV with no quoting at all, so there a quote is no error. But one that opens
        // a cell and one that ends a later line look just like what `export` writes for a line end.
        if self.is_tsv() {
            if self.text.ahead()[row].iter().any(|&byte| is_line_end(byte)) {
                notes.add(Remark::SeveralLines, self.text.line_at(0));
            }
            return Ok(());
        }
        let is_open = |cell: &&Cell| cell.quotes == Quotes::Stray && self.quotes_in(cell) % 2 == 1;
        match cells.iter().find(is_open) {
            Some(cell) => Err(InputError::at(
                self.text.line_at(cell.span.start),
                "a quote opens here and is never closed at the end of a cell; to keep a quote, double it and \
                 put quotes around the cell",
            )),
            None => Ok(()),
        }
    }

    fn pair_in(&self, cells: &[Cell], notes: &mut Notes) -> Result<Pair, InputError> {
        let (line, columns) = (self.text.line_at(0), self.header.len());
        let has_surplus = cells.iter().skip(columns).any(|cell| !self.is_blank(cell));
        let (Some(key), Some(value), false) =
            (cells.get(self.key_column), cells.get(self.value_column), has_surplus)
        else {
            let problem = format!("this row has {} cells, and the table has {columns} columns", cells.len());
            return Err(InputError::at(line, problem));
        };
        for cell in [key, value] {
            self.text.check(cell.span.clone())?;
            // Doubled quotes within show that the writer was quoting. Without them, the pair may be data.
            let may_be_data = self.is_tsv() && self.quotes_in(cell) == 2;
            match cell.quotes {
                Quotes::Stray => notes.add(Remark::StrayQuote, line),
                Quotes::Enclosing if may_be_data => notes.add(Remark::QuotesTakenOff, line),
                _ => {}
            }
        }
        Ok((line, [key, value].map(|cell| cell.content(&self.text))))
    }

    fn is_tsv(&self) -> bool {
        self.delimiter == b'\t'
    }

    fn is_blank(&self, cell: &Cell) -> bool {
        cell.content(&self.text).trim_ascii().is_empty()
    }

    fn quotes_in(&self, cell: &Cell) -> usize {
        cell.as_typed(&self.text).iter().filter(|&&byte| byte == b'"').count()
    }
}

impl Reading {
    fn all(text: &mut Text) -> Result<Vec<Self>, InputError> {
        // `--encoding bytes` leaves the mark in, but it is no part of a column's name.
        let start = if text.peek(MARK.len())? == MARK { MARK.len() } else { 0 };
        let read = |delimiter| {
            let cells = cells::split(text, start, delimiter)?;
            let names = cells.iter().map(|cell| name_in(cell, text)).collect();
            Ok(Self { delimiter, cells, names })
        };
        DELIMITERS.into_iter().map(read).collect()
    }
}

/// Bytes that are not UTF-8 are spelt as in `\xff`, so that names which differ stay apart.
fn name_in(cell: &Cell, text: &Text) -> String {
    let mut name = String::new();
    for chunk in cell.content(text).utf8_chunks() {
        name += chunk.valid();
        name += &chunk.invalid().escape_ascii().to_string();
    }
    // A space beside the quotes does not hide a column.
    let within_quotes = name.trim().strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    within_quotes.filter(|inner| !inner.contains('"')).unwrap_or(&name).trim().to_owned()
}

fn find(header: &[String], name: &str) -> Option<usize> {
    let exact = header.iter().position(|cell| cell == name);
    exact.or_else(|| header.iter().position(|cell| cell.to_lowercase() == name.to_lowercase()))
}
