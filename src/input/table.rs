//! Named columns of a CSV or TSV file. The header gives away the delimiter, and where the table starts.

use std::collections::BTreeSet;
use std::io::{self, BufRead, Read, Take};

use csv::{ByteRecord, Reader, ReaderBuilder};

use super::{Encoding, InputError, Lines};
use crate::key::{MAX_KEY_LEN, MAX_VALUE_LEN};
use crate::rules::unknown;

/// A line number and the cells that start on it.
type Row = (u64, Vec<Vec<u8>>);

const DELIMITERS: [u8; 4] = [b'|', b';', b'\t', b','];
/// How far down the header may be, below titles and notes.
const HEADER_LINES: usize = 50;
const MAX_HEADER_LEN: usize = 1 << 20;
/// Room for the longest key and value, even if they are all quotes.
const MAX_ROW_LEN: u64 = 3 * (MAX_KEY_LEN + MAX_VALUE_LEN) as u64;

/// The rows of a table that are not blank: the line of each, and its cells in the columns asked for.
pub(crate) struct Table {
    rows: Reader<Take<Feed>>,
    encoding: Encoding,
    header: Vec<String>,
    header_line: u64,
    columns: Vec<usize>,
    row: ByteRecord,
}

impl Table {
    pub(crate) fn open(
        source: Box<dyn Read>,
        encoding: Encoding,
        names: &[&str],
    ) -> Result<Self, InputError> {
        let mut lines = Lines::open(source, encoding, MAX_HEADER_LEN)?;
        let mut seen = BTreeSet::new();
        for _ in 0..HEADER_LINES {
            let Some((number, line)) = lines.next().transpose()? else { break };
            let readings = DELIMITERS.into_iter().map(|delimiter| (delimiter, cells(&line, delimiter)));
            let readings: Vec<(u8, Vec<String>)> = readings.collect();
            let fitting =
                readings.iter().filter(|(_, cells)| names.iter().all(|name| find(cells, name).is_some()));
            let Some((delimiter, header)) = fitting.max_by_key(|(_, cells)| cells.len()).cloned() else {
                if seen.len() < 2 {
                    seen.extend(
                        readings.into_iter().map(|(_, cells)| cells).max_by_key(Vec::len).unwrap_or_default(),
                    );
                }
                continue;
            };
            let mut table = Self::below(header, number, delimiter, lines, encoding);
            return names.iter().try_for_each(|name| table.select(name)).map(|()| table);
        }
        let missing = names.iter().find(|name| !seen.contains(**name)).unwrap_or(&names[0]);
        Err(InputError::new(unknown("column", missing, seen.iter().map(String::as_str))))
    }

    /// Both columns of a table that has two, and no header.
    pub(crate) fn of_pairs(
        source: Box<dyn Read>,
        encoding: Encoding,
        delimiter: u8,
    ) -> Result<Self, InputError> {
        let table =
            Self::below(vec![String::new(); 2], 0, delimiter, Lines::open(source, encoding, 0)?, encoding);
        Ok(Self { columns: vec![0, 1], ..table })
    }

    pub(crate) fn header(&self) -> &[String] {
        &self.header
    }

    /// Adds a column to those that each row returns.
    pub(crate) fn select(&mut self, name: &str) -> Result<(), InputError> {
        let refuse = |problem| InputError::at(self.header_line, problem);
        let at = find(&self.header, name)
            .ok_or_else(|| refuse(unknown("column", name, self.header.iter().map(String::as_str))))?;
        if self.header[at + 1..].contains(&self.header[at]) {
            return Err(refuse(format!("two columns are called `{}`", self.header[at].escape_debug())));
        }
        self.columns.push(at);
        Ok(())
    }

    fn below(header: Vec<String>, header_line: u64, delimiter: u8, lines: Lines, encoding: Encoding) -> Self {
        let rows = reader(delimiter).from_reader(Feed::below(header_line, lines.into_rest()).take(0));
        Self { rows, encoding, header, header_line, columns: Vec::new(), row: ByteRecord::new() }
    }

    fn read_row(&mut self) -> Result<Option<Row>, InputError> {
        loop {
            self.rows.get_mut().set_limit(MAX_ROW_LEN);
            let more = self
                .rows
                .read_byte_record(&mut self.row)
                .map_err(|error| InputError::new(error.to_string()))?;
            let feed = self.rows.get_mut().get_mut();
            let (line, is_spent) = (feed.row_line.take().unwrap_or(feed.line), feed.is_spent);
            if self.rows.get_ref().limit() == 0 {
                return Err(InputError::at(line, "this row is longer than the longest key and value"));
            } else if !more {
                return Ok(None);
            } else if is_spent {
                return Err(InputError::at(line, "a quote opens here and is never closed"));
            } else if self.row.iter().any(|cell| !cell.trim_ascii().is_empty()) {
                return self.cells_of_row(line).map(|cells| Some((line, cells)));
            }
        }
    }

    fn cells_of_row(&self, line: u64) -> Result<Vec<Vec<u8>>, InputError> {
        let miscount = || {
            InputError::at(
                line,
                format!(
                    "this row has {} cells, and the table has {} columns",
                    self.row.len(),
                    self.header.len()
                ),
            )
        };
        if self.row.iter().skip(self.header.len()).any(|cell| !cell.trim_ascii().is_empty()) {
            return Err(miscount());
        }
        let cell = |&column: &usize| {
            let cell = self.row.get(column).ok_or_else(miscount)?;
            self.encoding.check(line, cell).map(|()| cell.to_vec())
        };
        self.columns.iter().map(cell).collect()
    }
}

impl Iterator for Table {
    type Item = Result<Row, InputError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_row().transpose()
    }
}

/// Gives the CSV reader a line at a time, and so knows where it is. Its own count misses lines that end in `\r`.
struct Feed {
    text: Box<dyn BufRead>,
    line: u64,
    after_return: bool,
    /// Where the row that is being read starts.
    row_line: Option<u64>,
    /// The text ends with a line end, so a row that reads past it has a quote open.
    is_spent: bool,
}

impl Feed {
    fn below(line: u64, text: Box<dyn BufRead>) -> Self {
        // The line end in front keeps the reader from taking the start of the first key for a byte-order mark.
        let text = Box::new(b"\n".chain(text).chain(&b"\n"[..]));
        Self { text, line, after_return: false, row_line: None, is_spent: false }
    }
}

impl Read for Feed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let text = self.text.fill_buf()?;
        self.is_spent = text.is_empty();
        let text = &text[..text.len().min(buffer.len())];
        let end = text.iter().position(|byte| b"\r\n".contains(byte));
        let piece = end.map_or(text, |end| &text[..=end]);
        if end != Some(0) {
            self.row_line.get_or_insert(self.line);
        }
        self.line += u64::from(end.is_some() && !(self.after_return && piece == b"\n"));
        self.after_return = piece.ends_with(b"\r");
        let len = piece.len();
        buffer[..len].copy_from_slice(piece);
        self.text.consume(len);
        Ok(len)
    }
}

fn reader(delimiter: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true);
    builder
}

fn cells(line: &[u8], delimiter: u8) -> Vec<String> {
    let row =
        reader(delimiter).from_reader(line).byte_records().next().and_then(Result::ok).unwrap_or_default();
    row.iter().map(|cell| String::from_utf8_lossy(cell).trim().to_owned()).collect()
}

fn find(header: &[String], name: &str) -> Option<usize> {
    let exact = header.iter().position(|cell| cell == name);
    exact.or_else(|| header.iter().position(|cell| cell.to_lowercase() == name.to_lowercase()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each row of the column `k` as its line and cell, or its error.
    fn rows(text: &str) -> Vec<String> {
        let table = Table::open(Box::new(io::Cursor::new(text.to_owned())), Encoding::default(), &["k"]);
        let show = |(line, cells): Row| format!("{line} {}", String::from_utf8_lossy(&cells[0]));
        table.unwrap().map(|row| row.map_or_else(|error| error.to_string(), show)).collect()
    }

    #[test]
    fn rows_have_their_lines_however_those_end() {
        for end in ["\n", "\r\n", "\r"] {
            let text = "k,v\na,1\nb,\"2\n2\"\n\nc,3\n\n\"d,4\ne,5".replace('\n', end);
            let expected = ["2 a", "3 b", "6 c", ":8: a quote opens here and is never closed"];
            assert_eq!(rows(&text), expected, "{end:?}");
        }
    }

    #[test]
    fn a_first_key_may_start_like_a_byte_order_mark() {
        assert_eq!(rows("k,name\n\u{feff}a\n"), ["2 \u{feff}a"]);
    }

    #[test]
    fn no_cell_passes_for_the_end_of_the_file() {
        assert_eq!(rows("k,name\n\0end\0\n\"\n\0end\0\n\"\nb"), ["2 \0end\0", "3 \n\0end\0\n", "6 b"]);
    }
}
