//! Reading files as people save them: lists with a key a line, and CSV or TSV tables.
//!
//! What a file declares, by a byte-order mark or a header, is honoured. What would be a guess,
//! such as a code page, is an error that names the line and the option that settles it.

#[cfg(fuzzing)]
pub(crate) mod fuzz;
mod lines;
pub(crate) mod pairs;
mod table;
mod text;

use std::fs::File;
use std::io;
use std::path::Path;

pub(crate) use lines::Lines;
pub(crate) use table::Table;
pub use text::Encoding;

use crate::key::{Key, MAX_KEY_LEN};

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
    pub(crate) fn advising(self, kind: &str, advice: &str) -> Self {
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

/// The file at `path`, or standard input for `-`.
pub(crate) fn open(path: &Path) -> Result<Box<dyn io::Read>, InputError> {
    Ok(if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) })
}

pub(crate) fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension()
        .is_some_and(|found| extensions.iter().any(|extension| found.eq_ignore_ascii_case(extension)))
}

pub(crate) fn to_key(line: u64, bytes: &[u8]) -> Result<Key, InputError> {
    if bytes.len() > MAX_KEY_LEN {
        return Err(InputError::at(
            line,
            format!("this key is longer than the limit of {MAX_KEY_LEN} bytes"),
        ));
    }
    Ok(bytes.into())
}

/// The keys of a file in its order, and how many rows had an empty key.
pub(crate) fn read_keys(
    path: &Path,
    column: Option<&str>,
    encoding: Encoding,
) -> Result<(Vec<Key>, usize), InputError> {
    let read = || {
        let source = open(path)?;
        let keys: Vec<Key> = match column {
            Some(column) => Table::open(source, encoding, &[column])?
                .map(|row| row.and_then(|(line, cells)| to_key(line, &cells[0])))
                .collect::<Result<_, _>>()?,
            None if has_extension(path, &["csv", "tsv"]) => {
                return Err(InputError::new(
                    "this is a table; say which column holds the keys, with --column NAME",
                ));
            }
            None => Lines::open(source, encoding, MAX_KEY_LEN)?
                .map(|line| line.and_then(|(line, bytes)| to_key(line, &bytes)))
                .collect::<Result<_, _>>()?,
        };
        let rows = keys.len();
        let keys: Vec<Key> = keys.into_iter().filter(|key| !key.trim_ascii().is_empty()).collect();
        let empty = rows - keys.len();
        if keys.is_empty() {
            Err(InputError::new("there are no keys in this file"))
        } else {
            Ok((keys, empty))
        }
    };
    read().map_err(|error| error.in_file(path))
}
