//! Reading files as people save them: lists with a key a line, CSV and TSV tables, and JSON Lines.
//!
//! What a file declares, by a byte-order mark or a header, is honoured. What would be a guess,
//! such as a code page, is an error that names the line and the option that settles it. What has one
//! likely reading gets that reading and a note. `import` and the simulator both go through [`Reader`].

mod deadline;
mod encoding;
#[cfg(fuzzing)]
pub(crate) mod fuzz;
mod json;
mod layout;
mod notes;
mod reader;
mod records;
mod repeats;
mod row;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::io;
use std::path::Path;

pub(crate) use deadline::{Deadline, EXPIRES_AT};
pub use encoding::Encoding;
pub(crate) use layout::{Format, Layout, ValueColumn};
pub(crate) use notes::{Notes, Remark, Tally};
pub(crate) use reader::Reader;
pub use records::Quotes;
pub(crate) use repeats::Repeats;
pub(crate) use row::Row;

/// Why an input file was refused.
#[derive(Debug, thiserror::Error)]
#[error("{}{problem}", place(file, *line))]
pub struct InputError {
    file: String,
    line: Option<u64>,
    problem: String,
}

fn place(file: &str, line: Option<u64>) -> String {
    line.map_or(format!("{file}: "), |line| format!("{file}:{line}: "))
}

impl InputError {
    pub(crate) fn new(problem: impl Into<String>) -> Self {
        Self { file: String::new(), line: None, problem: problem.into() }
    }

    pub(crate) fn at(line: u64, problem: impl Into<String>) -> Self {
        Self { line: Some(line), ..Self::new(problem) }
    }

    /// Adds `advice`, if the problem is of the `kind` that it starts with.
    fn advising(self, kind: &str, advice: &str) -> Self {
        if self.problem.starts_with(kind) {
            Self { problem: format!("{} ({advice})", self.problem), ..self }
        } else {
            self
        }
    }

    pub(crate) fn in_file(self, path: &Path) -> Self {
        Self { file: path.display().to_string(), ..self }
    }
}

impl From<io::Error> for InputError {
    fn from(error: io::Error) -> Self {
        Self::new(error.to_string())
    }
}
