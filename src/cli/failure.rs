//! How a command fails, and with which exit code.

use std::fmt::Display;
use std::io;
use std::process::ExitCode;

use crate::net::NodeError;
use crate::rules::RuleError;
use crate::sim::{InputError, SetupError};

pub(super) enum Failure {
    /// Bad usage or input.
    Usage(String),
    /// A node did not answer, and may later.
    Unreachable(String),
    Other(String),
    /// Whoever read our output has stopped, as `head` does.
    Unread,
}

impl Failure {
    pub(super) fn usage(cause: impl Display) -> Self {
        Self::Usage(cause.to_string())
    }

    pub(super) fn other(cause: impl Display) -> Self {
        Self::Other(cause.to_string())
    }

    pub(super) fn report(self) -> ExitCode {
        if !matches!(self, Self::Unread) {
            eprintln!("error: {self}");
        }
        self.exit_code()
    }

    pub(super) fn exit_code(&self) -> ExitCode {
        ExitCode::from(match self {
            Self::Usage(_) => 2,
            Self::Unreachable(_) | Self::Other(_) => 1,
            Self::Unread => 0,
        })
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Usage(message) | Self::Unreachable(message) | Self::Other(message) => f.write_str(message),
            Self::Unread => Ok(()),
        }
    }
}

impl From<NodeError> for Failure {
    fn from(error: NodeError) -> Self {
        if matches!(error, NodeError::Setting(_)) { Self::usage(error) } else { Self::other(error) }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe { Self::Unread } else { Self::other(error) }
    }
}

macro_rules! usage_errors {
    ($($error:ty),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::usage(error)
            }
        }
    )*};
}

usage_errors!(RuleError, InputError, SetupError);
