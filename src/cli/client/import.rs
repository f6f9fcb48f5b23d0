//! `pgrid import`. Rows are stored in file order, so one line number says how far it got.

use std::io::Write;
use std::path::{Path, PathBuf};

use clap::Args;

use super::remote::{Remote, Target};
use crate::actor::WallClock;
use crate::cli::Failure;
use crate::cli::setup::{input_formats, print_notes, quotes, with_lines};
use crate::cli::style::{count, spinner};
use crate::input::{
    Deadline, Encoding, Format, InputError, Layout, Quotes, Reader, Repeats, Row, ValueColumn,
};

const BATCH_ROWS: usize = 1024;
const BATCH_BYTES: usize = 1 << 20;
/// How many keys are remembered, to count their repeats. They take about 70 MB.
const REMEMBERED_KEYS: usize = 4_000_000;

#[derive(Args)]
#[command(after_help = "\
Examples:
  pgrid import /usr/share/dict/words                      each line is a key, and its own value
  pgrid import users.csv --column id --value-column name
  pgrid import log.tsv --no-header --column 3 --value-column 7 --quotes keep
  pgrid export --node old:7379 | pgrid import - --node new:7379")]
pub(in crate::cli) struct ImportArgs {
    /// - is standard input
    file: PathBuf,
    /// By default from the file's extension, or else its first line
    #[arg(long, value_parser = input_formats())]
    format: Option<Format>,
    /// The column or field with the keys [default: key]
    #[arg(long, value_name = "NAME", visible_alias = "key-column")]
    column: Option<String>,
    /// The one with the values [default: value, or the only other column]
    #[arg(long, value_name = "NAME")]
    value_column: Option<String>,
    /// The table has no header. Its columns are a key and a value, or go by their numbers, from 1
    #[arg(long)]
    no_header: bool,
    /// Whether a quote that opens a cell is part of it, or encloses it [default: strip in CSV]
    #[arg(long, value_name = "WHAT", value_parser = quotes())]
    quotes: Option<Quotes>,
    /// The file's encoding, if it is not UTF-8 and has no byte-order mark; `bytes` takes it as it is
    #[arg(long, value_name = "NAME")]
    encoding: Option<Encoding>,
    #[command(flatten)]
    target: Target,
}

#[derive(Default)]
struct Import {
    batch: Vec<Row>,
    bytes: usize,
    stored: usize,
    last_line: u64,
}

pub(super) fn run(args: &ImportArgs, out: &mut impl Write) -> Result<(), Failure> {
    let layout = Layout {
        format: args.format,
        encoding: args.encoding.unwrap_or_default(),
        quotes: args.quotes,
        key: args.column.as_deref(),
        value: args.value_column.as_deref().map_or(ValueColumn::Evident, ValueColumn::Named),
        has_header: !args.no_header,
    };
    let refuse = |error: InputError, extent: String| {
        Failure::usage(format!("{}\n{extent}", error.in_file(&args.file)))
    };
    let mut import = Import::default();
    let mut reader = Reader::open(&args.file, layout).map_err(|error| refuse(error, import.extent()))?;
    let (mut remote, progress) = (args.target.connect()?, spinner());
    let mut repeats = Repeats::among_first(REMEMBERED_KEYS);
    let (now, mut expired) = (WallClock::date() / 1000, 0);
    let bad_row = loop {
        match reader.read() {
            Ok(Some(row)) => {
                repeats.add(&row);
                expired += usize::from(matches!(row.deadline, Some(Deadline::At(millis)) if millis <= now));
                import.add(row);
            }
            Ok(None) => break None,
            Err(error) => break Some(error),
        }
        if import.batch.len() >= BATCH_ROWS || import.bytes >= BATCH_BYTES {
            import.store(&mut remote)?;
            progress.set_message(format!("{} rows stored", count(import.stored)));
        }
    };
    import.store(&mut remote)?;
    drop(progress);
    print_notes(&args.file, &reader.into_notes());
    note_repeats(&args.file, &repeats);
    if expired > 0 {
        eprintln!(
            "note: {}: rows that had already expired, and leave their keys absent: {}",
            args.file.display(),
            count(expired)
        );
    }
    match bad_row {
        Some(error) => Err(refuse(error, import.extent())),
        None => Ok(writeln!(out, "Stored {}.", rows_in_words(import.stored))?),
    }
}

impl Import {
    fn add(&mut self, row: Row) {
        self.bytes += row.key.len() + row.value.len();
        self.batch.push(row);
    }

    fn store(&mut self, remote: &mut Remote) -> Result<(), Failure> {
        let (Some(&Row { line: first, .. }), Some(&Row { line: last, .. })) =
            (self.batch.first(), self.batch.last())
        else {
            return Ok(());
        };
        let mut writes = redis::pipe();
        if self.batch.iter().all(|row| row.deadline.is_none()) {
            writes.cmd("MSET").arg(Vec::from_iter(self.batch.iter().map(|row| (&*row.key, &*row.value))));
        } else {
            // A node runs a pipeline's writes side by side, and those to one key in order.
            for Row { key, value, deadline, .. } in &self.batch {
                let expiry = deadline.map(|deadline| match deadline {
                    Deadline::At(millis) => ("PXAT", millis),
                    Deadline::After(millis) => ("PX", millis),
                });
                writes.cmd("SET").arg(&**key).arg(&**value).arg(expiry);
            }
        }
        remote.ask_all(&writes).map_err(|failure| {
            let stored = count(self.stored);
            Failure::other(format!(
                "{failure}\nThe {stored} rows before line {first} were stored, those from there to line {last} may have been, \
                 and no later one was. Importing the file again is safe."
            ))
        })?;
        *self = Self { stored: self.stored + self.batch.len(), last_line: last, ..Self::default() };
        Ok(())
    }

    fn extent(&self) -> String {
        match self.stored {
            0 => "Nothing was stored.".to_owned(),
            stored => format!(
                "Stored {} up to line {}, and nothing after. Importing the mended file is safe.",
                rows_in_words(stored),
                self.last_line
            ),
        }
    }
}

fn note_repeats(path: &Path, repeats: &Repeats) {
    let path = path.display();
    if repeats.tally().rows > 0 {
        eprintln!(
            "note: {path}: rows that repeat a key, and replace its value: {}",
            with_lines(repeats.tally())
        );
    }
    if repeats.is_overfull() {
        eprintln!("note: {path}: only repeats of the first {} keys were counted", count(REMEMBERED_KEYS));
    }
}

fn rows_in_words(rows: usize) -> String {
    format!("{} row{}", count(rows), if rows == 1 { "" } else { "s" })
}
