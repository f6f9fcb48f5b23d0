//! `pgrid export`, and the pages and formats that it shares with `pgrid range`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::TypedValueParser;

use super::remote::{Remote, Target};
use crate::cli::Failure;

use crate::cli::setup::named;
use crate::cli::style::{count, spinner};
use crate::input::Format;
use crate::key::{Range, RangeSet};
use crate::net::status::{printable, span};
use crate::output::{WholeFile, spreadsheet};

const FORMATS: &str = "export writes JSON Lines (.jsonl), CSV (.csv) or TSV (.tsv)";
/// Extensions that promise a format which is none of ours.
const FOREIGN: [&str; 25] = [
    "7z", "arrow", "avro", "bz2", "gz", "htm", "html", "numbers", "ods", "parquet", "pdf", "rdb", "sql",
    "sqlite", "tar", "tgz", "xls", "xlsm", "xlsx", "xml", "xz", "yaml", "yml", "zip", "zst",
];

#[derive(Args)]
#[command(after_help = "\
Examples:
  pgrid export backup.jsonl
  pgrid export --format csv --spreadsheet > to-look-at.csv")]
pub(in crate::cli) struct ExportArgs {
    /// By default standard output. A file appears only once it is whole
    file: Option<PathBuf>,
    /// By default from the file's extension, or else jsonl, which holds any bytes
    #[arg(long, value_parser = formats())]
    format: Option<Format>,
    /// Put an apostrophe before any cell that a spreadsheet would run as a formula
    #[arg(long)]
    spreadsheet: bool,
    /// If some ranges are lost, take what there is and list them, instead of failing
    #[arg(long)]
    partial: bool,
    #[command(flatten)]
    target: Target,
}

type Page = Vec<(Vec<u8>, Vec<u8>)>;

pub(super) fn formats() -> impl TypedValueParser<Value = Format> {
    named(&["csv", "tsv", "jsonl"])
}

pub(super) fn run(args: &ExportArgs, stdout: &mut impl Write) -> Result<(), Failure> {
    let path = args.file.as_deref().filter(|path| path.as_os_str() != "-");
    let format = match (args.format, path) {
        (Some(format), _) => format,
        (None, Some(path)) => format_for(path)?,
        (None, None) => Format::Jsonl,
    };
    let (mut file, progress) = (path.map(WholeFile::create).transpose().map_err(Failure::usage)?, spinner());
    let writer = Writer::new(
        file.as_mut().map_or(stdout as &mut dyn Write, |file| file),
        Some(format),
        args.spreadsheet,
    );
    let show = |rows| progress.set_message(format!("{} rows", count(rows)));
    let (mut remote, mut lost) = (args.target.connect()?, RangeSet::default());
    let key_space = args.partial.then(|| remote.status()).transpose()?.unwrap_or_default().key_space;
    let rows = if args.partial {
        writer.write_all(salvaged_pages(remote, &mut lost), usize::MAX, show)?
    } else {
        writer.write_all(pages(remote, Vec::new(), None), usize::MAX, show).map_err(suggest_partial)?
    };
    drop(progress);
    for range in &lost {
        let ends = span(&key_space.hex_bounds(range), key_space).join(" .. ");
        eprintln!("warning: keys are missing from the lost range {ends}");
    }
    if let Some(file) = file {
        file.finish()?;
        writeln!(stdout, "Wrote {} rows.", count(rows))?;
    }
    Ok(())
}

fn format_for(path: &Path) -> Result<Format, Failure> {
    if let Some(format) = Format::of_path(path) {
        return Ok(format);
    }
    let name = path.display();
    match path.extension() {
        Some(extension) if FOREIGN.iter().any(|foreign| extension.eq_ignore_ascii_case(foreign)) => {
            return Err(Failure::usage(format!(
                "cannot write {name} in the format that its name says: {FORMATS}. Change the name, or give --format"
            )));
        }
        Some(_) => eprintln!("note: {name} will hold JSON Lines; by the name or --format, {FORMATS}"),
        None => {}
    }
    Ok(Format::Jsonl)
}

fn suggest_partial(failure: Failure) -> Failure {
    match failure {
        Failure::Other(why) if why.starts_with("LOST") => {
            Failure::Other(format!("{why}. To export the rest, add --partial"))
        }
        other => other,
    }
}

/// Everything that can be had. The ranges that are not whole are added to `lost`.
fn salvaged_pages(mut remote: Remote, lost: &mut RangeSet) -> impl Iterator<Item = Result<Page, Failure>> {
    type Ends = (Vec<u8>, Option<Vec<u8>>);
    let mut from = Some(Vec::new());
    std::iter::from_fn(move || {
        let answer = remote
            .ask::<(Option<Vec<u8>>, Page, Option<Ends>)>(redis::cmd("PGRID.SALVAGE").arg(from.take()?));
        Some(answer.map(|(next, page, ends)| {
            lost.extend(ends.and_then(|(start, end)| Range::new(start.into(), end.map(Into::into))));
            from = next;
            page
        }))
    })
}

/// Without an `end`, everything, in whatever order the keys are placed.
pub(super) fn pages(
    mut remote: Remote,
    start: Vec<u8>,
    end: Option<Vec<u8>>,
) -> impl Iterator<Item = Result<Page, Failure>> {
    let mut from = Some(start);
    std::iter::from_fn(move || {
        let answer =
            remote.ask::<(Option<Vec<u8>>, Page)>(redis::cmd("PGRID.PAGE").arg(from.take()?).arg(&end));
        Some(answer.map(|(next, page)| {
            from = next;
            page
        }))
    })
}

pub(super) struct Writer<'a> {
    out: BufWriter<&'a mut dyn Write>,
    /// `None` is for a terminal.
    format: Option<Format>,
    for_spreadsheet: bool,
    formulas: usize,
    /// Rows that `import` would not take back as they are.
    awkward: usize,
}

impl<'a> Writer<'a> {
    pub(super) fn new(out: &'a mut dyn Write, format: Option<Format>, for_spreadsheet: bool) -> Self {
        Self { out: BufWriter::new(out), format, for_spreadsheet, formulas: 0, awkward: 0 }
    }

    /// Returns how many rows there were.
    pub(super) fn write_all(
        mut self,
        pages: impl Iterator<Item = Result<Page, Failure>>,
        limit: usize,
        progress: impl Fn(usize),
    ) -> Result<usize, Failure> {
        let mut rows = 0;
        for (nth, page) in pages.enumerate() {
            let mut page = page?;
            page.truncate(limit - rows);
            rows += page.len();
            match self.format {
                Some(Format::Csv) => self.write_table(&page, b',', nth == 0)?,
                Some(Format::Tsv) => self.write_table(&page, b'\t', nth == 0)?,
                Some(_) => page.iter().try_for_each(|(key, value)| {
                    writeln!(self.out, "{{{},{}}}", field("key", key), field("value", value))
                })?,
                None => page.iter().try_for_each(|(key, value)| {
                    writeln!(self.out, "{}\t{}", printable(key), printable(value))
                })?,
            }
            progress(rows);
            if rows == limit {
                break;
            }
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
        Ok(rows)
    }

    fn write_table(&mut self, page: &Page, delimiter: u8, with_header: bool) -> io::Result<()> {
        let mut rows = Vec::new();
        let mut table = csv::WriterBuilder::new().delimiter(delimiter).from_writer(&mut rows);
        with_header.then(|| table.write_record(["key", "value"])).transpose()?;
        for cells in page.iter().map(|(key, value)| [key, value]) {
            self.formulas += cells.iter().filter(|cell| spreadsheet::looks_like_a_formula(cell)).count();
            self.awkward += usize::from(
                cells[0].trim_ascii().is_empty() || cells.iter().any(|cell| str::from_utf8(cell).is_err()),
            );
            table.write_record(
                cells.map(|cell| if self.for_spreadsheet { spreadsheet::as_text(cell) } else { cell.into() }),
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
