//! `pgrid export`.

use std::io::Write;
use std::path::{Path, PathBuf};

use clap::Args;

use super::remote::Target;
use super::rows::{Pages, Wanted};
use super::writer::{Writer, formats};
use crate::cli::Failure;
use crate::cli::style::{count, spinner};
use crate::input::Format;
use crate::net::status::span;
use crate::output::{WholeFile, standard_output_at};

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
    /// By default standard output. A file appears only once it is whole, and only you can read it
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

pub(super) fn run(args: &ExportArgs, stdout: &mut impl Write) -> Result<(), Failure> {
    let path = args.file.as_deref().filter(|path| path.as_os_str() != "-");
    let format = match (args.format, path) {
        (Some(format), _) => format,
        (None, Some(path)) => format_for(path)?,
        (None, None) => Format::Jsonl,
    };
    let path = path.filter(|path| standard_output_at(path).is_none());
    let (mut file, progress) =
        (path.map(WholeFile::create_private).transpose().map_err(Failure::usage)?, spinner());
    let mut writer = Writer::new(file.as_mut().map_or(stdout as &mut dyn Write, |file| file), Some(format));
    writer.for_spreadsheet = args.spreadsheet;
    let show = |rows| progress.set_message(format!("{} rows", count(rows)));
    let mut remote = args.target.connect()?;
    let key_space = args.partial.then(|| remote.status()).transpose()?.unwrap_or_default().key_space;
    let mut pages =
        Pages::new(remote, Wanted { in_any_order: true, is_partial: args.partial, ..Wanted::default() });
    let rows = writer.write_all(&mut pages, show).map_err(suggest_partial)?;
    drop(progress);
    for range in &pages.lost {
        let ends = span(&key_space.hex_bounds(range), key_space);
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
