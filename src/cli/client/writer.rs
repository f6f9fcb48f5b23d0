//! Writing rows, for `pgrid export` and `pgrid range`.

use std::io::{self, BufWriter, Write};

use clap::builder::TypedValueParser;

use super::rows::{Pages, Row};
use crate::cli::Failure;
use crate::cli::setup::named;
use crate::cli::style::count;
use crate::input::Format;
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
    /// Rows of a table whose deadlines are left out.
    expiring: usize,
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
            expiring: 0,
        }
    }

    /// Returns how many rows there were.
    pub(super) fn write_all(mut self, pages: &mut Pages, progress: impl Fn(usize)) -> Result<usize, Failure> {
        let mut rows = 0;
        for (nth, page) in pages.enumerate() {
            let page = page?;
            rows += page.len();
            match self.format {
                Some(Format::Csv) => self.write_table(&page, b',', nth == 0)?,
                Some(Format::Tsv) => self.write_table(&page, b'\t', nth == 0)?,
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
        if self.expiring > 0 {
            eprintln!(
                "note: {} of these keys expire, and a table does not say when; to keep that, use --format jsonl",
                count(self.expiring)
            );
        }
        Ok(rows)
    }

    fn write_object(&mut self, (key, value, deadline): &Row) -> io::Result<()> {
        let value = (!self.keys_only).then(|| field("value", value));
        let deadline = deadline.map(|deadline| format!("\"expires_at_ms\":{deadline}"));
        writeln!(
            self.out,
            "{{{}}}",
            Vec::from_iter([field("key", key)].into_iter().chain(value).chain(deadline)).join(",")
        )
    }

    fn write_table(&mut self, page: &[Row], delimiter: u8, with_header: bool) -> io::Result<()> {
        let mut rows = Vec::new();
        let mut table = csv::WriterBuilder::new().delimiter(delimiter).from_writer(&mut rows);
        let columns = if self.keys_only { 1 } else { 2 };
        with_header.then(|| table.write_record(&["key", "value"][..columns])).transpose()?;
        for (key, value, deadline) in page {
            let cells = &[key, value][..columns];
            self.expiring += usize::from(deadline.is_some() && !self.keys_only);
            self.formulas += cells.iter().filter(|cell| spreadsheet::looks_like_a_formula(cell)).count();
            self.awkward += usize::from(
                cells[0].trim_ascii().is_empty() || cells.iter().any(|cell| str::from_utf8(cell).is_err()),
            );
            table.write_record(
                cells
                    .iter()
                    .map(|&cell| if self.for_spreadsheet { spreadsheet::as_text(cell) } else { cell.into() }),
            )?;
        }
        drop(table);
        self.out.write_all(&rows)
    }
}

fn field(name: &str, bytes: &[u8]) -> String {
    match str::from_utf8(bytes) {
        Ok(text) => format!("\"{name}\":{}", serde_json::Value::from(text)),
        Err(_) => format!("\"{name}_hex\":\"{}\"", hex::encode(bytes)),
    }
}
