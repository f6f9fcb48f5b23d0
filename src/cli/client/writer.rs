//! Writing rows, for `pgrid export` and `pgrid range`.

use std::io::{self, BufWriter, Write};

use clap::builder::TypedValueParser;

use super::rows::{Pages, Row};
use crate::cli::Failure;
use crate::cli::setup::named;
use crate::cli::style::count;
use crate::input::{EXPIRES_AT, Format};
use crate::net::status::printable;
use crate::output::spreadsheet;

pub(super) fn formats() -> impl TypedValueParser<Value = Format> {
    named(&["csv", "tsv", "jsonl"])
}

pub(super) struct Writer<'a> {
    out: BufWriter<&'a mut dyn Write>,
    /// `None` is for a terminal.
    format: Option<Format>,
    pub for_spreadsheet: bool,
    pub keys_only: bool,
    formulas: usize,
    /// Rows that `import` would not take back as they are.
    awkward: usize,
    /// Rows of TSV with a cell in quotes.
    quoted: usize,
    /// Whether a table has a column for them.
    has_deadlines: bool,
}

impl<'a> Writer<'a> {
    pub(super) fn new(out: &'a mut dyn Write, format: Option<Format>) -> Self {
        Self {
            out: BufWriter::new(out),
            format,
            for_spreadsheet: false,
            keys_only: false,
            formulas: 0,
            awkward: 0,
            quoted: 0,
            has_deadlines: false,
        }
    }

    /// Returns how many rows there were.
    pub(super) fn write_all(mut self, pages: &mut Pages, progress: impl Fn(usize)) -> Result<usize, Failure> {
        let (mut rows, mut is_first) = (0, true);
        while let Some(page) = pages.next().transpose()? {
            rows += page.len();
            match self.format {
                Some(format) if let Some(delimiter) = format.delimiter() => {
                    if std::mem::take(&mut is_first) {
                        self.write_header(&page, pages, delimiter)?;
                    }
                    self.write_table(&page, delimiter)?
                }
                Some(_) => page.iter().try_for_each(|row| self.write_object(row))?,
                None if self.keys_only => {
                    page.iter().try_for_each(|(key, ..)| writeln!(self.out, "{}", printable(key)))?
                }
                None => page.iter().try_for_each(|(key, value, _)| {
                    writeln!(self.out, "{}\t{}", printable(key), printable(value))
                })?,
            }
            progress(rows);
        }
        self.out.flush()?;
        if self.formulas > 0 && !self.for_spreadsheet {
            eprintln!(
                "note: a spreadsheet would run {} of these cells as formulas; to open the file in one, export with --spreadsheet",
                count(self.formulas)
            );
        }
        if self.awkward > 0 {
            eprintln!(
                "note: {} rows have a blank key or bytes that are not UTF-8; for a backup, use --format jsonl",
                count(self.awkward)
            );
        }
        if self.quoted > 0 {
            eprintln!(
                "note: {} rows have a cell in quotes; import them with --quotes strip",
                count(self.quoted)
            );
        }
        Ok(rows)
    }

    fn write_object(&mut self, (key, value, deadline): &Row) -> io::Result<()> {
        let value = (!self.keys_only).then(|| field("value", value));
        let deadline = deadline.map(|deadline| format!("\"{EXPIRES_AT}\":{deadline}"));
        writeln!(
            self.out,
            "{{{}}}",
            Vec::from_iter([field("key", key)].into_iter().chain(value).chain(deadline)).join(",")
        )
    }

    fn write_header(&mut self, first_page: &[Row], rest: &mut Pages, delimiter: u8) -> Result<(), Failure> {
        self.has_deadlines = !self.keys_only
            && (first_page.iter().any(|(.., deadline)| deadline.is_some()) || rest.may_expire()?);
        let names = &["key", "value", EXPIRES_AT][..self.columns()];
        Ok(writeln!(self.out, "{}", names.join(&char::from(delimiter).to_string()))?)
    }

    fn write_table(&mut self, page: &[Row], delimiter: u8) -> Result<(), Failure> {
        let mut rows = Vec::new();
        let mut table = csv::WriterBuilder::new().delimiter(delimiter).from_writer(&mut rows);
        for (key, value, deadline) in page {
            if deadline.is_some() && !self.has_deadlines && !self.keys_only {
                return Err(Failure::other(
                    "a key has been given a deadline since this began, and the table has no column for that; run it again",
                ));
            }
            let deadline = deadline.map(|millis| millis.to_string()).unwrap_or_default();
            let cells = &[key, value, deadline.as_bytes()][..self.columns()];
            let needs_quotes = |cell: &&[u8]| cell.iter().any(|byte| b"\"\t\r\n".contains(byte));
            self.quoted += usize::from(delimiter == b'\t' && cells.iter().any(needs_quotes));
            self.formulas += cells.iter().filter(|cell| spreadsheet::looks_like_a_formula(cell)).count();
            self.awkward += usize::from(
                key.trim_ascii().is_empty() || cells.iter().any(|cell| str::from_utf8(cell).is_err()),
            );
            let as_written =
                |&cell| if self.for_spreadsheet { spreadsheet::as_text(cell) } else { cell.into() };
            table.write_record(cells.iter().map(as_written)).map_err(Failure::other)?;
        }
        drop(table);
        Ok(self.out.write_all(&rows)?)
    }

    fn columns(&self) -> usize {
        1 + usize::from(!self.keys_only) + usize::from(self.has_deadlines)
    }
}

fn field(name: &str, bytes: &[u8]) -> String {
    match str::from_utf8(bytes) {
        Ok(text) => format!("\"{name}\":{}", serde_json::Value::from(text)),
        Err(_) => format!("\"{name}_hex\":\"{}\"", hex::encode(bytes)),
    }
}
