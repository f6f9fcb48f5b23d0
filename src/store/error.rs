//! Why a database could not be opened, read or written.

use std::io;
use std::path::Path;

#[derive(Debug, PartialEq)]
pub(crate) enum OpenError {
    /// Something that was synced cannot be read.
    Damaged(String),
    /// The machine refused something.
    System(String),
}

impl OpenError {
    /// For `map_err`, in reading a `file` that must be there and whole.
    pub(super) fn in_file(file: &Path) -> impl FnOnce(io::Error) -> Self {
        move |error| match error.kind() {
            io::ErrorKind::NotFound => Self::Damaged(format!("{} is missing", file.display())),
            io::ErrorKind::UnexpectedEof => Self::Damaged(format!("{} is cut short", file.display())),
            _ => Self::System(format!("{}: {error}", file.display())),
        }
    }
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        Self::System(error.to_string())
    }
}

impl From<fjall::Error> for OpenError {
    fn from(error: fjall::Error) -> Self {
        // A wrong offset in a file makes for an invalid seek.
        let is_refusal = |error: &io::Error| {
            error.raw_os_error().is_some()
                && ![io::ErrorKind::NotFound, io::ErrorKind::InvalidInput].contains(&error.kind())
        };
        match &error {
            fjall::Error::Io(cause) | fjall::Error::Storage(fjall::LsmError::Io(cause))
                if is_refusal(cause) =>
            {
                Self::System(describe(error))
            }
            _ => Self::Damaged(describe(error)),
        }
    }
}

pub(super) fn describe(error: fjall::Error) -> String {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error.to_string(),
        fjall::Error::Poisoned => {
            "the database could not write one of its files, and the log says why".to_owned()
        }
        other => format!("the database is damaged ({other:?})"),
    }
}
