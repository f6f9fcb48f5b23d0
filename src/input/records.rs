//! The rows of a table, as the `csv` crate cuts them.
//!
//! That crate refuses nothing. It runs an unclosed quote to the end of the file, and drops the quotes of
//! `"big" screen`. So each cell that it gives is compared with the text that it came from.

use std::io::{self, Read};
use std::ops::Range;

use csv::ByteRecord;
use serde::Deserialize;

use super::InputError;
use super::text::{Text, is_line_end};
use crate::key::{MAX_KEY_LEN, MAX_VALUE_LEN};

/// Room for the longest key and value, even if they are all quotes.
const MAX_ROW_LEN: usize = 3 * (MAX_KEY_LEN + MAX_VALUE_LEN);
const MAX_CELLS: usize = 1 << 20;

/// What a quote at the start of a table's cell is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Quotes {
    /// Part of the cell.
    Keep,
    /// One of a pair around the cell, which may then have delimiters, line ends and doubled quotes.
    Strip,
}

pub(super) struct Records {
    reader: csv::Reader<Feed>,
    contents: ByteRecord,
    cells: Vec<Cell>,
    delimiter: u8,
    /// `None` if either could be meant.
    quotes: Option<Quotes>,
}

struct Cell {
    /// Where it lies in the text ahead, with its quotes.
    span: Range<usize>,
    is_enclosed: bool,
}

/// The row that was read last.
pub(super) struct Record<'a> {
    records: &'a Records,
    text: &'a Text,
}

/// Lets the reader read ahead, while the text stays at the start of the row.
struct Feed {
    text: Text,
    /// How much of the text ahead the reader has had. `None` before its first read.
    fed: Option<usize>,
}

impl Quotes {
    /// CSV has quotes by definition. TSV is written both with and without.
    fn or_usual(named: Option<Self>, delimiter: u8) -> Option<Self> {
        named.or((delimiter != b'\t').then_some(Self::Strip))
    }
}

impl Records {
    pub(super) fn new(text: Text, delimiter: u8, quotes: Option<Quotes>) -> Self {
        let quotes = Quotes::or_usual(quotes, delimiter);
        let reader = reader(delimiter, quotes).from_reader(Feed { text, fed: None });
        Self { reader, contents: ByteRecord::new(), cells: Vec::new(), delimiter, quotes }
    }

    pub(super) fn read(&mut self) -> Result<Option<Record<'_>>, InputError> {
        self.reader.get_mut().pass(self.cells.last().map_or(0, |cell| cell.span.end));
        self.cells.clear();
        let outcome = self.reader.read_byte_record(&mut self.contents);
        let feed = self.reader.get_mut();
        feed.pass_line_ends();
        let refuse = |problem: String| InputError::at(feed.text.line_at(0), problem);
        if !outcome.map_err(|error| refuse(error.to_string()))? {
            return Ok(None);
        } else if self.contents.len() > MAX_CELLS {
            return Err(refuse(format!("this row has more than {MAX_CELLS} cells")));
        }
        let mut start = 0;
        for content in &self.contents {
            let cell = self.locate(content, start)?;
            start = cell.span.end + 1;
            self.cells.push(cell);
        }
        let text = &self.reader.get_ref().text;
        // A bad character of several bytes may have taken a delimiter or a line end with it.
        if text.encoding().is_converted() {
            text.check(0..start.saturating_sub(1))?;
        }
        Ok(Some(Record { records: self, text }))
    }

    /// Finds how `content` was typed, from `start` on.
    fn locate(&self, content: &[u8], start: usize) -> Result<Cell, InputError> {
        let text = &self.reader.get_ref().text;
        let typed = text.ahead().get(start..).unwrap_or_default();
        let refuse = |problem: &str| Err(InputError::at(text.line_at(start), problem));
        let ends_a_cell = |byte: &u8| *byte == self.delimiter || is_line_end(*byte);
        let bare = typed.split(ends_a_cell).next().unwrap_or_default();
        if bare.starts_with(b"\"") && self.quotes != Some(Quotes::Keep) {
            let enclosed = enclose(content);
            if self.quotes.is_none() {
                return refuse(
                    "a cell opens with a quote, which in TSV may or may not be part of it. Give --quotes keep if it is, \
                     or --quotes strip if cells are quoted as in CSV, as a spreadsheet or `pgrid export` does",
                );
            } else if typed.strip_prefix(&*enclosed).is_some_and(|rest| rest.first().is_none_or(ends_a_cell))
            {
                return Ok(Cell { span: start..start + enclosed.len(), is_enclosed: true });
            } else if bare.iter().filter(|&&byte| byte == b'"').count() % 2 == 1 {
                return refuse(
                    "a quote opens here and is never closed at the end of a cell; to keep a quote, double it and \
                     put quotes around the cell, or give --quotes keep",
                );
            }
        }
        Ok(Cell { span: start..start + bare.len(), is_enclosed: false })
    }
}

impl<'a> Record<'a> {
    pub(super) fn line(&self) -> u64 {
        self.text.line_at(0)
    }

    pub(super) fn len(&self) -> usize {
        self.records.cells.len()
    }

    /// Without the quotes that enclose it, and empty if the row is too short.
    pub(super) fn content(&self, column: usize) -> &'a [u8] {
        match self.records.cells.get(column) {
            Some(Cell { is_enclosed: true, .. }) => &self.records.contents[column],
            Some(Cell { span, .. }) => &self.text.ahead()[span.clone()],
            None => &[],
        }
    }

    /// The same, if that is valid text.
    pub(super) fn text(&self, column: usize) -> Result<&'a [u8], InputError> {
        self.records.cells.get(column).map(|cell| self.text.check(cell.span.clone())).transpose()?;
        Ok(self.content(column))
    }

    /// Whether it starts or ends with a space that is not within quotes.
    pub(super) fn is_padded(&self, column: usize) -> bool {
        !self.is_enclosed(column) && self.content(column).trim_ascii() != self.content(column)
    }

    fn is_enclosed(&self, column: usize) -> bool {
        self.records.cells.get(column).is_some_and(|cell| cell.is_enclosed)
    }

    /// Whether, spaces aside, it opens with a quote that was expected to enclose it and does not.
    pub(super) fn has_stray_quote(&self, column: usize) -> bool {
        self.records.quotes != Some(Quotes::Keep)
            && !self.is_enclosed(column)
            && self.content(column).trim_ascii_start().starts_with(b"\"")
    }
}

impl Feed {
    fn pass(&mut self, len: usize) {
        self.text.pass(len);
        self.fed = self.fed.map(|fed| fed.saturating_sub(len));
    }

    /// Those before a row, which the reader has skipped.
    fn pass_line_ends(&mut self) {
        let fed = self.text.ahead().iter().take(self.fed.unwrap_or(0));
        self.pass(fed.take_while(|&&byte| is_line_end(byte)).count());
    }
}

impl Read for Feed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(fed) = self.fed else {
            // The reader would drop a byte-order mark from the start of the first key.
            self.fed = Some(0);
            return (&b"\n"[..]).read(buffer);
        };
        if fed > MAX_ROW_LEN {
            return Err(io::Error::other(
                "this row is longer than the longest key and value, or a quote is never closed",
            ));
        }
        self.text.peek(fed + 1)?;
        let ahead = self.text.ahead();
        let len = (&ahead[fed..ahead.len().min(MAX_ROW_LEN + 1)]).read(buffer)?;
        self.fed = Some(fed + len);
        Ok(len)
    }
}

/// The cells of the row that `start` begins with, unchecked.
pub(super) fn first_row(start: &[u8], delimiter: u8, quotes: Option<Quotes>) -> ByteRecord {
    reader(delimiter, Quotes::or_usual(quotes, delimiter))
        .from_reader(start)
        .into_byte_records()
        .flatten()
        .next()
        .unwrap_or_default()
}

fn reader(delimiter: u8, quotes: Option<Quotes>) -> csv::ReaderBuilder {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).quoting(quotes == Some(Quotes::Strip)).has_headers(false).flexible(true);
    builder
}

fn enclose(content: &[u8]) -> Vec<u8> {
    let pieces = Vec::from_iter(content.split(|&byte| byte == b'"'));
    [&b"\""[..], &pieces.join(&b"\"\""[..]), b"\""].concat()
}
