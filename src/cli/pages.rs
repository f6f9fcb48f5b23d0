//! `--report` and `--charts`.

use std::io;
use std::path::{Path, PathBuf};

use clap::Args;

use super::Failure;
use crate::lab::document::Document;
use crate::output::WholeFile;

#[derive(Args)]
pub(super) struct PageArgs {
    /// Write a report with charts, as one HTML file
    #[arg(long, value_name = "FILE.html", help_heading = "Output")]
    report: Option<PathBuf>,
    /// Write each of those charts to this directory, as SVG
    #[arg(long, value_name = "DIR", help_heading = "Output")]
    charts: Option<PathBuf>,
}

pub(super) struct Pages<'a> {
    report: Option<WholeFile>,
    charts: Option<&'a Path>,
}

impl PageArgs {
    /// `None` if neither is wanted.
    pub(super) fn open(&self, inputs: &[&Path]) -> Result<Option<Pages<'_>>, Failure> {
        if let Some(directory) = &self.charts {
            let refuse = |error| Failure::usage(format!("cannot create {}: {error}", directory.display()));
            std::fs::create_dir_all(directory).map_err(refuse)?;
        }
        let report = self.report.as_deref().map(|path| create(path, inputs)).transpose()?;
        Ok((report.is_some() || self.charts.is_some())
            .then_some(Pages { report, charts: self.charts.as_deref() }))
    }
}

impl Pages<'_> {
    pub(super) fn write(self, mut document: Document) -> io::Result<()> {
        let command: Vec<String> =
            std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
        document.listing(
            concat!("The command, in pgrid ", env!("CARGO_PKG_VERSION")),
            &format!("pgrid {}", command.join(" ")),
        );
        self.report.map(|file| file.finish_with(document.html())).transpose()?;
        let Some(directory) = self.charts else { return Ok(()) };
        if document.charts.iter().any(|(name, _)| directory.join(name).exists()) {
            eprintln!("note: replacing earlier charts in {}", directory.display());
        }
        document.charts.iter().try_for_each(|(name, svg)| WholeFile::write(&directory.join(name), svg))
    }
}

/// Opens an output file before the run, so that a bad path does not waste it.
pub(super) fn create(path: &Path, inputs: &[&Path]) -> Result<WholeFile, Failure> {
    let existing = path.canonicalize().ok().filter(|path| path.is_file());
    if existing.is_some() && inputs.iter().any(|input| input.canonicalize().ok() == existing) {
        return Err(Failure::usage(format!(
            "{} is the key file or another input; writing to it would destroy it",
            path.display()
        )));
    } else if existing.is_some() {
        eprintln!("note: {} exists, and will be replaced when the run has finished", path.display());
    }
    WholeFile::create(path).map_err(Failure::usage)
}
